"""Stations, buffers and blocking as variables and guarded rules."""

from tqdsl.compiler.lowering.applicability import CLOCKED, LOWERED, why_not_lowered
from tqdsl.compiler.lowering.rule_system import lower

__all__ = ["CLOCKED", "LOWERED", "lower", "why_not_lowered"]

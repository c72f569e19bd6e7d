"""The standard figures and the statistics of a job's time, as a measure names them."""

from __future__ import annotations

from tqdsl.errors import did_you_mean
from tqdsl.model.expressions.tree import ZERO, Expr
from tqdsl.model.figures import CLASS_FIGURES, STATION_CLASS_FIGURES, STATION_FIGURES, Figure
from tqdsl.model.job_times import JobTime, Percentile, TimeShare
from tqdsl.model.resolution.diagnostics import listed, shown
from tqdsl.model.resolution.folding import fold, value_of
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.resources import RESOURCE_FIGURES
from tqdsl.model.syntax import Attribute, Call, Infix, Name, Node

_TIMES = "A job's times are response_time, A.response_time, A.wait and Class.response_time."
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}


def figure_of(env: Environment, node: Attribute, owner: str) -> Figure:
    """The figure that `node` names of the station or class `owner`."""
    known: tuple[str, ...]
    if owner in env.scope.names["station"]:
        noun = "a station, for one class," if node.job_class else "a station"
        known = STATION_CLASS_FIGURES if node.job_class else STATION_FIGURES
    elif owner in env.scope.names["class"]:
        noun, known = "a class", CLASS_FIGURES
        if node.job_class:
            raise env.mistake("a class's figure takes no class", "Remove the brackets.", node)
    elif node.owner.name in env.scope.families["resource"]:
        env.resource_reading(node, owner)
        noun, known = "a resource", RESOURCE_FIGURES
    else:
        raise env.scope.unknown(node.owner, owner, ("station", "class"))
    if node.what not in known:
        mend = did_you_mean(node.what, known) or f"It has {listed(known)}."
        if node.what == "wait":
            mend = f"A wait belongs to a station: write A.wait[{owner}]."
        raise env.mistake(f"{noun} has no figure '{node.what}'", mend, node)
    suffix = f"[{env.member(node.job_class, 'class')}]" if node.job_class else ""
    return Figure(f"{owner}.{node.what}{suffix}")


def percentile(env: Environment, node: Call) -> Expr:
    if len(node.arguments) != 2:
        mend = "Write percentile(T, 99), where T is a time such as response_time or A.wait."
        raise env.mistake("percentile takes a job's time and a percentage", mend, node)
    time = job_time(env, node.arguments[0])
    level = env.for_constant("a percentage").expression(node.arguments[1])
    if not 0 < (value := value_of(level, "this percentage", env.place)) < 100:
        cause = f"a percentile must lie strictly between 0 and 100, but this is {shown(value)}"
        raise env.mistake(cause, "For the time that 99% keep to, give 99.", node.arguments[1])
    return Percentile(time, env.scope.keep_symbolic(level))


def share(env: Environment, node: Call) -> Expr:
    """`share(T <= t)`, the other comparisons, and `share(s < T <= t)`."""
    match node.arguments:
        case [Infix((sign,), (left, right))] if sign in _MIRRORED:
            if _is_time(env, right) and not _is_time(env, left):
                left, sign, right = right, _MIRRORED[sign], left
            time, level = job_time(env, left), duration(env, right)
            if sign == "==":
                return TimeShare(time, level, "<=") - TimeShare(time, level, "<")
            return TimeShare(time, level, sign)
        case [Infix(signs, (low, middle, high))] if set(signs) <= {"<", "<="}:
            time, below = job_time(env, middle), "<=" if signs[0] == "<" else "<"
            upper = TimeShare(time, duration(env, high), signs[1])
            lower = TimeShare(time, duration(env, low), below)
            return fold("max", [upper - lower, ZERO], env.place)
    mend = (
        "Write share(A.wait <= 20) or share(5 < A.wait <= 20). "
        "For a condition on the state, write prob(...)."
    )
    raise env.mistake("share takes a job's time, compared with a number", mend, node)


def duration(env: Environment, node: Node) -> Expr:
    """A constant time that is not negative."""
    time = env.for_constant("a time").expression(node)
    if (value := value_of(time, "this time", env.place)) < 0:
        raise env.mistake(f"this time is negative: {shown(value)}", "Give 0 or more.", node)
    return env.scope.keep_symbolic(time)


def job_time(env: Environment, node: Node) -> JobTime:
    """The time that `node` names. Nothing else can stand there, so no declared name hides it."""
    if not _is_time(env, node):
        if isinstance(node, Attribute):
            cause = f"{figure_of(env, node, env.spelling(node.owner)).name} is no time of a job"
            mend = f"{_TIMES} For a count of jobs, write prob(...)."
        elif isinstance(node, Name) and node.name == "wait":
            cause, mend = "a wait belongs to a station", "Name it: A.wait."
        else:
            cause, mend = "a job's time is needed here", _TIMES
        raise env.mistake(cause, mend, node)
    if not env.scope.families["station"]:
        cause = "a model without stations has no jobs, and so no job's time"
        raise env.mistake(cause, "For the time until a condition holds, write time_to(...).", node)
    if not isinstance(node, Attribute):
        return JobTime()
    figure = figure_of(env, node, env.spelling(node.owner))
    if figure.owner in env.scope.names["station"]:
        return JobTime(figure.owner, figure.job_class, figure.what == "wait")
    return JobTime(None, figure.owner)


def _is_time(env: Environment, node: Node) -> bool:
    if isinstance(node, Attribute):
        return node.what in ("wait", "response_time")
    return env.is_word(node, "response_time")

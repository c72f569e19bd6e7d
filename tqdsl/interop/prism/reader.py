"""Reading a PRISM model and its properties as a model of variables, rules and measures."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

from tqdsl.errors import Finding, ModelError, Place, TqWarning
from tqdsl.interop.prism import export_comments
from tqdsl.interop.prism import program as prism
from tqdsl.interop.prism.constants import Constants
from tqdsl.interop.prism.modules import initialised, instances, variable
from tqdsl.interop.prism.parallel import ComposedRules, compose
from tqdsl.interop.prism.parsing import parse
from tqdsl.interop.prism.properties import PropertyTranslator, parts_of
from tqdsl.interop.prism.scope import Context, PrismScope, unused_name
from tqdsl.interop.prism.tokens import entries, name_time_bounds, tokenize
from tqdsl.language.lexer import is_name
from tqdsl.language.source_files import read_source, source_name
from tqdsl.model.description import MeasureDeclaration, Model, RuleDeclaration, VariableDeclaration
from tqdsl.model.gc_pause import collector_paused
from tqdsl.model.resolution.diagnostics import Findings, GivingUpError, mistake
from tqdsl.model.resolve import resolve
from tqdsl.model.syntax import Node, is_reserved

_Kind = TypeVar("_Kind")
_Path = str | os.PathLike[str]


def load_prism(
    path: _Path,
    props: _Path | None,
    parameters: Mapping[str, object],
    keep_open: bool = False,
    fallbacks: Mapping[str, object] | None = None,
) -> Model:
    """The checked model in a PRISM file, with `parameters` as the values of its constants.

    Its measures are the properties in `props`, or else those that an export left in its comments.
    One that cannot be translated is skipped with a TqWarning. Raises ModelError for mistakes and
    for what is not supported, and UsageError for a file that cannot be read or a wrong parameter.
    With `keep_open`, constants without a value become open parameters, for symbolic work.
    The `fallbacks` are values for those constants alone that would otherwise have none.
    """
    source = read_source(path), source_name(path)
    properties = None if props is None else (read_source(props), source_name(props))
    model, remarks = read_prism(source, properties, parameters, keep_open, fallbacks)
    for remark in remarks:
        warnings.warn(remark, TqWarning, stacklevel=3)
    return model


@collector_paused()
def read_prism(
    source: tuple[str, str],
    properties: tuple[str, str] | None,
    parameters: Mapping[str, object],
    keep_open: bool = False,
    fallbacks: Mapping[str, object] | None = None,
) -> tuple[Model, list[str]]:
    """The model and the warnings, from cleaned texts that are each paired with a file's name."""
    text, file = source
    remarks: list[str] = []
    program = _program(text, file)
    queries = list(_entries(*(properties or (_properties_in(text), file)), program, remarks))
    scope, findings = PrismScope(), Findings()
    for declaration in (*program, *queries):
        if isinstance(declaration, prism.Constant | prism.Formula | prism.Label):
            with findings:
                scope.declare(declaration)
    variables, composed = _modules(program, scope, findings)
    unset = {c.name.name for c in _all(prism.Constant, (*program, *queries)) if c.value is None}
    filled = {name: value for name, value in (fallbacks or {}).items() if name in unset}
    constants = Constants(scope, {**filled, **parameters}, findings)
    if findings:
        raise ModelError(*findings.in_order())
    composed = replace(composed, rules=list(_with_instant_start(composed.rules, text)))
    constants.check_types()
    if keep_open and not constants.are_all_given:
        from tqdsl.interop.prism.open_constants import leave_open

        leave_open(constants, variables, composed.rules)
    constants.require(_expressions(variables, composed.rules))
    remarks += [
        f"{declared.name.place}: '{name}' is a word of .tq, and becomes {scope.spelling(name)}"
        for name, declared in scope.declared.items()
        if is_reserved(name) and not isinstance(declared, prism.Formula)
    ]
    if any(v.high == scope.infinite for v in variables):
        from tqdsl.interop.prism.ranges import with_floors

        variables = with_floors(Model((*constants.parameters, *variables, *composed.rules)))
    translator = PropertyTranslator(scope, variables, composed, _all(prism.Rewards, program))
    measures = _measures(_all(prism.Property, queries), translator, constants, remarks)
    base = Model((*constants.parameters, *variables, *composed.rules), text, file)
    return _checked(base, measures, remarks), remarks


def _all(kind: type[_Kind], declarations: Iterable[object]) -> list[_Kind]:
    return [declaration for declaration in declarations if isinstance(declaration, kind)]


def _program(text: str, file: str) -> Sequence[object]:
    tokens = tokenize(text, file)
    if not tokens:
        raise ModelError(Finding(f"{file} is empty", "Begin it with the word ctmc."))
    program: Sequence[object] = parse(tokens, "program")
    if not _all(prism.ModelType, program):
        cause = "the model has no type, which to PRISM means mdp, and only a ctmc can be read"
        raise mistake(cause, "If its numbers are rates, begin it with ctmc.", tokens[0].place)
    return program


def _properties_in(text: str) -> str:
    """The properties in the last comments of an exported file, at their lines and columns."""
    before, found, after = text.partition(f"{export_comments.PROPERTIES}\n")
    lines = [f"  {line[2:]}" if line.startswith("//") else "" for line in after.split("\n")]
    for number, line in enumerate(lines):
        for_prism, marked, plain = line.partition(export_comments.FROM_THE_START)
        if marked:
            lines[number] = f"{for_prism.partition(':')[0]}: {plain}"
    return "\n" * (before.count("\n") + 1) + "\n".join(lines) if found else ""


def _with_instant_start(rules: list[RuleDeclaration], text: str) -> Iterator[RuleDeclaration]:
    """`rules`, with the action that draws an exported model's random start made instant again."""
    noted = re.search(rf"^{re.escape(export_comments.INSTANT)}(\w+)", text, re.MULTILINE)
    for rule in rules:
        is_instant = noted and rule.name == noted[1]
        yield replace(rule, rate=None, weight=rule.rate) if is_instant else rule


def _entries(
    text: str, file: str, program: Sequence[object], remarks: list[str]
) -> Iterator[object]:
    """An entry that cannot be read is a property without a value, so that it keeps its number."""
    declared = _declared_names(program)
    written = list(entries(tokenize(text, file)))
    for tokens in written:
        if tokens[0].word in ("const", "formula"):
            declared.update(a.text for a, b in pairwise(tokens[:4]) if b.text in ("=", ";"))
    for tokens in written:
        first = tokens[0]
        name_time_bounds(tokens, declared)
        try:
            yield parse(tokens, "entry", declared)
        except ModelError as error:
            if first.word in ("const", "formula", "label"):
                raise
            name = first.text if tokens[1].text == ":" else "this property"
            remarks.append(_skipped(name, first.place, error))
            yield prism.Property(None, Node())


def _declared_names(program: Sequence[object]) -> set[str]:
    local = [own for module in _all(prism.Module, program) for own in module.variables]
    kinds = (prism.Constant, prism.Formula, prism.StateVariable)
    return {part.name.name for part in (*program, *local) if isinstance(part, kinds)}


def _skipped(name: str, place: Place | None, error: ModelError) -> str:
    finding = error.findings[0]
    return f"{place}: skipped {name}: {finding.cause}. {finding.mend}".rstrip()


def _modules(
    program: Sequence[object], scope: PrismScope, findings: Findings
) -> tuple[list[VariableDeclaration], ComposedRules]:
    kinds = (prism.Module, prism.RenamedModule)
    modules = instances([part for part in program if isinstance(part, kinds)], scope)
    shared = _all(prism.StateVariable, program)
    declared = [(own, Context()) for own in shared]
    declared += [(own, module.context) for module in modules for own in module.variables]
    if not declared:
        place = _all(prism.ModelType, program)[0].place
        raise mistake("the model has no variable", "Add: module M x : [0..1]; endmodule", place)
    for own, _ in declared:
        with findings:
            scope.declare(own)
    variables = []
    for own, context in declared:
        with findings:
            variables.append(variable(own, scope, context))
    for initial in _all(prism.InitialStates, program):
        with findings:
            variables = initialised(scope.condition(initial.condition, Context()), variables)
    systems, writable = _all(prism.System, program), {own.name.name for own in shared}
    return variables, compose(modules, systems, writable, scope, findings)


def _expressions(
    variables: Iterable[VariableDeclaration], rules: Iterable[RuleDeclaration]
) -> Iterator[Node]:
    for own in variables:
        yield from filter(None, (own.low, own.high, own.start))
    for rule in rules:
        yield from filter(None, (rule.guard, rule.rate, rule.weight))
        yield from (update.value for update in rule.updates)


def _measures(
    properties: list[prism.Property],
    translator: PropertyTranslator,
    constants: Constants,
    remarks: list[str],
) -> list[MeasureDeclaration]:
    for other in properties:
        translator.register(other)
    taken = {parameter.name for parameter in constants.parameters}
    measures = []
    numbered = ((n, *part) for n, p in enumerate(properties, 1) for part in parts_of(p).items())
    for number, suffix, asked in numbered:
        if asked.value == Node():
            continue
        place = (asked.name or asked.value).place
        wanted = (asked.name.name if asked.name else f"property_{number}") + suffix
        try:
            value = translator.measure(asked)
            constants.require([value])
        except GivingUpError:
            raise
        except ModelError as error:
            remarks.append(_skipped(f'"{wanted}"' if asked.name else "this property", place, error))
            continue
        name = unused_name(_as_name(wanted), taken.__contains__)
        if name != wanted:
            remarks.append(f'{place}: "{wanted}" cannot name a measure here, and becomes {name}')
        taken.add(name)
        measures.append(MeasureDeclaration(name, value, place=place))
    return measures


def _checked(base: Model, measures: list[MeasureDeclaration], remarks: list[str]) -> Model:
    """`base` with those of `measures` that pass the checks of .tq, found by bisection.

    Raises ModelError for the mistakes of `base` itself.
    """
    model = replace(base, statements=(*base.statements, *measures))
    try:
        resolve(model)
    except GivingUpError:
        raise
    except ModelError as error:
        resolve(base)
        if not measures[1:]:
            remarks.append(_skipped(f'"{measures[0].name}"', measures[0].place, error))
            return base
        half = len(measures) // 2
        return _checked(_checked(base, measures[:half], remarks), measures[half:], remarks)
    return model


def _as_name(text: str) -> str:
    name = "".join(character if is_name(f"_{character}") else "_" for character in text)
    return name if is_name(name) else f"_{name}"

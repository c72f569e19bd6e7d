"""Building a model from Python."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any, Self, cast

from tqdsl.errors import ModelError, UsageError
from tqdsl.language.parsing import parse_piece
from tqdsl.language.reader import parse_description
from tqdsl.language.unit_spellings import unit_advice
from tqdsl.language.writer import dumps
from tqdsl.model.description import (
    Block,
    Blocking,
    MeasureDeclaration,
    Model,
    Parameter,
    Route,
    RuleDeclaration,
    Setting,
    Statement,
    Table,
    Unit,
    Update,
    VariableDeclaration,
)
from tqdsl.model.limits import check_nesting
from tqdsl.model.overrides import value_node
from tqdsl.model.resolve import resolve
from tqdsl.model.source_text import clean
from tqdsl.model.syntax import Choice, ListOf, Name, Node, Range, Share, Size, Sizes, Span, Text
from tqdsl.model.tables import one_line
from tqdsl.model.units import SECONDS

# A number, or an expression in the language's own words.
Quantity = int | float | Fraction | str
# The same for every class, or by class. The key None stands for all other classes.
ByClass = Quantity | Mapping[Any, Quantity] | None


class Builder:
    """Build a model from Python, one statement at a time.

    Statements may come in any order, and each method returns the builder, so that calls chain.

    A *quantity* is a number, or an expression as text, such as ``"mu * (1 + A.jobs / 10)"``. A
    quantity *by class* may also be a mapping from class names to quantities, in which the key None
    stands for all other classes. A name may declare a family, as ``"M[i in 1..K]"`` does.

    Raises
    ------
    ModelError
        From any method, if text does not parse. All other mistakes wait for `build`.
    UsageError
        From any method, if an argument has the wrong type.

    Examples
    --------
    >>> import tqdsl
    >>> builder = tqdsl.Builder().param("mu", 2).source("S", rate=1)
    >>> model = builder.station("A", rate="mu", capacity=2).route("S", "A", "exit").build()
    >>> round(tqdsl.solve(model).throughput, 4)
    0.8571
    """

    def __init__(self) -> None:
        self._statements: list[Statement] = []

    def build(self, /, **parameters: object) -> Model:
        """Check the statements and make a model of them. The builder stays usable.

        Parameters
        ----------
        **parameters
            Values in place of the parameters' defaults, as for `Model.with_parameters`.

        Returns
        -------
        Model
            The checked model.

        Raises
        ------
        ModelError
            With all of the model's mistakes. Their places are in the text of `tqdsl.dumps`.
        UsageError
            If a name is no parameter of the model, or a value does not fit it.

        Examples
        --------
        >>> tqdsl.Builder().param("n", 3).var("x", 0, "n").build(n=5)
        <Model of 2 statements>
        """
        model = Model(tuple(self._statements)).with_parameters(parameters)
        try:
            resolve(model)
        except ModelError as error:
            raise _with_places(model, error) from None
        return model

    def unit(self, name: str) -> Self:
        """Set the unit of time of all bare numbers and all results.

        Quantities may then have units of their own, as ``"52 s"`` and ``"30 per h"`` have.

        Parameters
        ----------
        name : {"us", "ms", "s", "min", "h", "d"}
            The unit.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().unit("h").source("S", rate=30).station("A", mean="52 s")
        """
        if (word := str(name).lower()) not in SECONDS:
            raise UsageError(f"there is no unit '{name}'. {unit_advice(word)}")
        return self._add(Unit(word))

    def param(self, name: str, value: Quantity | Iterable[Any]) -> Self:
        """Declare a parameter.

        Parameters
        ----------
        name : str
            Its name, without an index.
        value : quantity or list
            Its default. The elements of a list are read as ``name[1]``, ``name[2]`` and so on.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().param("mu", 2).param("sizes", [4, 2, 4]).param("load", "1 / mu")
        """
        head = _parsed(name, "a parameter's name", "name")
        if head.indices:
            raise UsageError(f"a parameter's name takes no index. Give {head.name} a list instead.")
        return self._add(Parameter(head.name, _quantity(value, f"param {name}")))

    def table(self, name: str, data: Any, **options: str) -> Self:
        """Declare a table, whose cells quantities read as ``line.cycle_time[i]``.

        Parameters
        ----------
        name : str
            Its name.
        data : str, path-like, data frame or mapping
            A CSV, TSV or xlsx file, or the columns by their headers. `build` reads it.
        **options : str
            ``sheet``, ``decimal`` and ``encoding``, for a file that leaves them in doubt.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().table("line", {"Machine": ["Saw", "Drill"], "Cycle": [52, 48]})
        >>> b = b.station("M[i in 1..line.rows]", mean="line.cycle[i]", label="line.machine[i]")
        """
        head = _parsed(name, "a table's name", "name")
        if head.indices:
            raise UsageError("a table's name takes no index. Declare each table by itself.")
        return self._add(Table(head.name, data=data, options=tuple(options.items())))

    def source(
        self,
        name: str,
        *,
        rate: ByClass = None,
        mean: ByClass = None,
        arrivals: ByClass = None,
        saturated: bool | str | Iterable[str] = False,
        batch: Quantity | Mapping[Any, Quantity] | None = None,
        job_class: str | None = None,
        label: str | None = None,
    ) -> Self:
        """Declare a source of jobs.

        Each class that it emits needs one of `rate`, `mean`, `arrivals` and `saturated`.

        Parameters
        ----------
        name : str
            Its name, or a family of names.
        rate : quantity by class, optional
            The rate of Poisson arrivals.
        mean : quantity by class, optional
            The mean time between Poisson arrivals.
        arrivals : str or mapping, optional
            The distribution of the time between arrivals, such as ``"erlang(2, 0.5)"``, by class.
        saturated : bool, str or iterable of str, default False
            Whether the source never runs out, or the classes for which it never does.
        batch : quantity or mapping, optional
            The number of jobs that arrive together, or a mapping from such numbers to their
            probabilities. The rate is then that of the groups.
        job_class : str, optional
            The class that it emits. By default that is the only open class, if there is one.
        label : str, optional
            The name shown in tables and pictures: any text, or a cell such as
            ``"line.machine[i]"``.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().source("Calls", rate={"Gold": 1, "Plain": 4})
        >>> b = tqdsl.Builder().source("Raw", saturated=True)
        """
        times = {"rate": rate, "mean": mean, "arrivals": arrivals}
        settings = [*_batch(batch, name), *_settings(name, times), *_label(label)]
        if saturated is True:
            settings.append(Setting("saturated"))
        elif saturated:
            settings += [Setting("saturated", None, *_looped(text)) for text in _texts(saturated)]
        return self._block("source", name, settings, job_class)

    def station(
        self,
        name: str,
        *,
        rate: ByClass = None,
        mean: ByClass = None,
        service: ByClass = None,
        servers: Quantity | None = None,
        capacity: Quantity | None = None,
        buffer: Quantity | None = None,
        discipline: str | None = None,
        priority: ByClass = None,
        prepare_rate: Quantity | None = None,
        prepare_mean: Quantity | None = None,
        mttf: Quantity | None = None,
        mttr: Quantity | None = None,
        fails: str | None = None,
        patience: ByClass = None,
        startup: Quantity | None = None,
        batch: Quantity | tuple[Quantity, Quantity] | None = None,
        assembles: Mapping[str, Quantity] | None = None,
        setup: ByClass = None,
        uses: str | None = None,
        repair_uses: str | None = None,
        setup_uses: str | None = None,
        start: ByClass = None,
        label: str | None = None,
    ) -> Self:
        """Declare a station: servers and their buffer.

        Each class that visits it needs one of `rate`, `mean` and `service`.

        Parameters
        ----------
        name : str
            Its name, or a family of names.
        rate : quantity by class, optional
            The rate of exponential service, per server. It may read the state.
        mean : quantity by class, optional
            The mean time of exponential service.
        service : str or mapping, optional
            The distribution of the service time, such as ``"erlang(2, 1)"``, by class.
        servers : quantity, optional
            The number of servers, by default 1. It may be `math.inf`, or read variables.
        capacity : quantity, optional
            The number of places, servers included. By default there is no limit.
        buffer : quantity, optional
            The number of waiting places, in place of `capacity`.
        discipline : str, optional
            ``"fcfs"``, which is the default; ``"ps"``, processor sharing; ``"priority"``, without
            preemption; ``"preemptive"``; ``"lcfs"``, newest first; ``"random"``; or
            ``"exhaustive"``, one class until it has no job.
        priority : mapping, optional
            The priority of each class here, in place of its own. 1 is served before 2.
        prepare_rate, prepare_mean : quantity, optional
            The rate, or the mean time, of a first phase of service that may run while the server
            is idle.
        mttf, mttr : quantity, optional
            Each server's time to failure, and its time to repair. Each is a distribution such as
            ``"lognormal(mean 5, cv 0.4)"``, or the mean of an exponential time.
        fails : {"while_working", "any_time"}, optional
            Whether only a working server fails, which is the default, or an idle one too.
        patience : quantity by class, optional
            The time that a waiting job stays before it abandons the queue, as for `mttf`.
        startup : quantity, optional
            The time that a server takes to start, as for `mttf`. It is off while it has no job.
        batch : quantity or pair of quantities, optional
            The number of jobs that a server takes and finishes together, or the least and the
            greatest number, as in ``(2, 4)`` or ``"2..4"``.
        assembles : mapping of str to quantity, optional
            The parts that make one job, by the station that they come from. Each has a `buffer`.
        setup : quantity by class, optional
            The time before a job of another class than the server's last, as for `mttf`.
        uses, repair_uses, setup_uses : str, optional
            The resource of which each service, each repair or each setup holds a unit.
        start : quantity by class, optional
            The open jobs that are there at time 0.
        label : str, optional
            The name shown in tables and pictures: any text, or a cell such as
            ``"line.machine[i]"``.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().station("Desk", mean=4, servers=3, buffer=10, patience=20)
        >>> b = tqdsl.Builder().station("M[i in 1..3]", service="erlang(2, 1)", capacity="i + 1")
        """
        given = {
            "rate": rate,
            "mean": mean,
            "service": service,
            "priority": priority,
            "servers": servers,
            "capacity": capacity,
            "buffer": buffer,
            "patience": patience,
            "prepare rate": prepare_rate,
            "prepare mean": prepare_mean,
            "mttf": mttf,
            "mttr": mttr,
            "startup": startup,
            "setup": setup,
            "start": start,
        }
        words = {"discipline": discipline, "fails": fails}
        chosen = [Setting(key, Name(str(word).lower())) for key, word in words.items() if word]
        chosen += _batch(batch, name)
        used = {"uses": uses, "repair uses": repair_uses, "setup uses": setup_uses}
        chosen += [Setting(key, _name(resource)) for key, resource in used.items() if resource]
        if assembles is not None:
            chosen.append(Setting("assembles", _choice(assembles, f"assembles of {name}")))
        return self._block("station", name, [*_settings(name, given), *chosen, *_label(label)])

    def queue(
        self,
        name: str,
        *,
        capacity: Quantity | None = None,
        discipline: str | None = None,
        priority: ByClass = None,
        patience: ByClass = None,
        start: ByClass = None,
        label: str | None = None,
    ) -> Self:
        """Declare a place where jobs only wait. Each moves on as soon as its route has room.

        Parameters
        ----------
        name : str
            Its name, or a family of names.
        capacity : quantity, optional
            The number of places. By default there is no limit.
        discipline, priority, patience, start, label : optional
            As for `station`. A queue has no servers to share or to preempt.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().queue("Lobby", capacity=20).route("Lobby", "first(Fast, Slow)")
        """
        given = {"capacity": capacity, "priority": priority, "patience": patience, "start": start}
        chosen = [Setting("discipline", Name(str(discipline).lower()))] if discipline else []
        return self._block("queue", name, [*_settings(name, given), *chosen, *_label(label)])

    def sink(self, name: str, *, label: str | None = None) -> Self:
        """Declare a way out with a name. The system's throughput leaves its jobs out.

        Parameters
        ----------
        name : str
            Its name, or a family of names. ``throughput(name)`` is its rate.
        label : str, optional
            As for `station`.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().sink("Scrap").route("A", {"exit": 0.95, "Scrap": 0.05})
        """
        return self._block("sink", name, _label(label))

    def resource(
        self, name: str, *, units: Quantity | None = None, label: str | None = None
    ) -> Self:
        """Declare units that stations share, first asked first served.

        Parameters
        ----------
        name : str
            Its name, or a family of names. A station names it in `uses`, `repair_uses` or
            `setup_uses`.
        units : quantity, optional
            The number of units, by default 1.
        label : str, optional
            As for `station`.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().resource("Crew", units=2)
        >>> b = b.station("M[i in 1..5]", rate=1, mttf=50, mttr=10, repair_uses="Crew")
        """
        return self._block("resource", name, [*_settings(name, {"units": units}), *_label(label)])

    def job_class(
        self,
        name: str,
        *,
        population: Quantity | None = None,
        at: str | None = None,
        visits: Mapping[str, Quantity] | None = None,
        priority: Quantity | None = None,
        label: str | None = None,
    ) -> Self:
        """Declare a class of jobs, which is closed if it has a population and otherwise open.

        Parameters
        ----------
        name : str
            Its name, or a family of names.
        population : quantity, optional
            The number of jobs of a closed class.
        at : str, optional
            The reference station of a closed class, where its jobs start and are counted.
        visits : mapping of str to quantity, optional
            The visit count of a closed class at each station, in place of routes.
        priority : quantity, optional
            Its rank at stations that serve by priority. 1 is served before 2.
        label : str, optional
            The name shown in tables and pictures: any text, or a cell such as
            ``"line.machine[i]"``.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().job_class("T", population=20, at="A", visits={"A": 1, "B": 8})
        """
        settings = [*_settings(name, {"priority": priority}), *_label(label)]
        if population is not None:
            count = _quantity(population, f"population of {name}")
            settings.append(Setting("population", count, at=_name(at) if at else None))
        elif at is not None:
            raise UsageError(f"the class {name} has 'at' but no population. Give it one.")
        if visits is not None:
            settings.append(Setting("visits", _choice(visits, f"visits of {name}")))
        return self._block("class", name, settings)

    def limit(self, name: str, *, capacity: Quantity, stations: str | Iterable[str]) -> Self:
        """Limit the jobs in several stations together, as kanban cards or a CONWIP loop do.

        Parameters
        ----------
        name : str
            Its name, or a family of names.
        capacity : quantity
            The most jobs. At the limit, the stations are full to jobs from outside.
        stations : str or iterable of str
            The stations. A name may be a range, such as ``"M[1..K]"``.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().limit("Cards", capacity=10, stations=["A", "M[1..3]"])
        """
        members = [Setting("stations", ListOf(tuple(map(_name, _texts(stations)))))]
        return self._block("limit", name, [*_settings(name, {"capacity": capacity}), *members])

    def route(
        self,
        *steps: str | Mapping[str, Quantity],
        job_class: str | None = None,
        each: str | None = None,
    ) -> Self:
        """Add a path that jobs follow.

        Parameters
        ----------
        *steps : str or mapping
            Each step is a source, a station, a queue, a sink, ``"exit"``, a policy such as
            ``"shortest(W[1..K])"``, or a random choice as a mapping from names to probabilities,
            which may read the state. After ``"A as T"`` the job is of class T. A step such as
            ``"fork(A -> B, C)"`` sends a part down each branch, and waits for them all.
        job_class : str, optional
            The class that takes the route. By default it is each that has no route of its own.
        each : str, optional
            A range over which the route is repeated, such as ``"i in 1..K - 1"``.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().route("S", "A", {"A": 0.1, "exit": 0.9})
        >>> b = tqdsl.Builder().route("M[i]", "M[i + 1]", each="i in 1..K - 1")
        """
        if not steps:
            raise UsageError('a route needs steps, as in route("S", "A", "exit").')
        nodes = [_choice(s, "a choice") if isinstance(s, Mapping) else _step(s) for s in steps]
        return self._add(Route(tuple(nodes), _name(job_class) if job_class else None, _loops(each)))

    def blocking(self, rule: str, *path: str, each: str | None = None) -> Self:
        """Say what a job does when its next station is full.

        Parameters
        ----------
        rule : {"after_service", "before_service", "repeat", "loss"}
            The job finishes and holds its server; its service pauses; it is served again; or it
            leaves the system.
        *path : str
            Stations along whose links the rule holds. Without them it is the model's rule.
        each : str, optional
            A range over which `path` is repeated, such as ``"i in 1..K - 1"``.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().blocking("after_service").blocking("loss", "A", "B")
        """
        if each and not path:
            raise UsageError("'each' repeats the links of a blocking rule. Name them first.")
        return self._add(Blocking(str(rule).lower(), tuple(map(_name, path)), _loops(each)))

    def var(self, name: str, low: Quantity, high: Quantity, start: Quantity | None = None) -> Self:
        """Declare a state variable, which is a whole number.

        Parameters
        ----------
        name : str
            Its name, or a family of names.
        low, high : quantity
            The ends of its range, both included.
        start : quantity, optional
            Its initial value, by default `low`.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().var("up", 0, 2, start=2)
        """
        head, what = _head(name), f"var {name}"
        ends = _quantity(low, what), _quantity(high, what)
        return self._add(
            VariableDeclaration(head.name, *ends, _optional(start, what), indices=head.indices)
        )

    def rule(
        self,
        name: str,
        *,
        when: Quantity | None = None,
        rate: Quantity | None = None,
        do: str | Iterable[str] | None = None,
        weight: Quantity | None = None,
        priority: Quantity | None = None,
        after: str | None = None,
        on: str | None = None,
        move: str | None = None,
    ) -> Self:
        """Declare a guarded rule. It is timed by a `rate` or by `after`, and instant by a `weight`.

        Parameters
        ----------
        name : str
            Its name, or a family of names.
        when : quantity, optional
            The condition under which it can fire. By default it always can.
        rate : quantity, optional
            The rate at which a timed rule fires.
        do : str or iterable of str, optional
            Updates such as ``"a = b, b += 1"``. All happen at once, and read the state before.
        weight : quantity, optional
            The weight by which an instant rule is drawn from the enabled ones of its priority.
        priority : quantity, optional
            The priority of an instant rule, by default 1. The highest fires first.
        after : str, optional
            The distribution of the time until the rule fires, such as ``"deterministic(0.1)"``.
            It begins when the condition becomes true or the rule has fired.
        on : str, optional
            The event with which the rule fires, in place of a rate: ``"enter A"``, ``"finish A"``,
            ``"lost A"`` or ``"abandon A"``.
        move : str, optional
            Where the rule takes the last waiting job of a station, such as ``"A -> B"``.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().rule("fail", when="up > 0", rate="up / 100", do="up -= 1")
        """
        head, what = _head(name), f"rule {name}"
        texts = _texts(do) if do else []
        updates: list[Update] = [u for text in texts for u in _parsed(text, what, "updates")]
        guard, speed, share, rank, time = (
            _optional(v, what) for v in (when, rate, weight, priority, after)
        )
        rule = RuleDeclaration(
            head.name, guard, speed, tuple(updates), share, rank, time, indices=head.indices,
            on=_clause("on", on, what), move=_clause("move", move, what),
        )  # fmt: skip
        return self._add(rule)

    def measure(self, name: str, value: Quantity) -> Self:
        """Declare a measure, which results report beside the standard figures.

        Parameters
        ----------
        name : str
            Its name, or a family of names.
        value : quantity
            Arithmetic over parameters, other measures and aggregates such as ``mean`` and ``prob``.

        Returns
        -------
        Builder
            This builder.

        Examples
        --------
        >>> b = tqdsl.Builder().measure("full", "prob(A.jobs == 5)")
        """
        head, node = _head(name), _quantity(value, f"measure {name}")
        return self._add(MeasureDeclaration(head.name, node, indices=head.indices))

    def _block(
        self, kind: str, name: str, settings: list[Setting], job_class: str | None = None
    ) -> Self:
        head, owner = _head(name), _name(job_class) if job_class else None
        return self._add(Block(head.name, kind, tuple(settings), owner, indices=head.indices))

    def _add(self, statement: Statement) -> Self:
        self._statements.append(statement)
        return self


def _with_places(model: Model, error: ModelError) -> ModelError:
    """The same mistakes, found in the model's written text so that each has a line and a column."""
    try:
        written = parse_description(dumps(model), "<builder>")
        # The model's own tables know from which file and row each cell came.
        rest = (statement for statement in written.statements if not isinstance(statement, Table))
        tables = (replace(table, is_bound=False) for table in model.statements_of(Table))
        resolve(replace(written, statements=(*tables, *rest)).with_parameters({}))
    except ModelError as in_text:
        return in_text
    return error


def _clause(keyword: str, text: str | None, what: str) -> Any:
    return None if text is None else _parsed(f"{keyword} {text}", what, "clause")[1]


def _parsed(text: object, what: str, symbol: str) -> Any:
    if not isinstance(text, str):
        raise UsageError(f"{what} must be text, not {type(text).__name__}.")
    return parse_piece(text, f"<{what}>", symbol)


def _head(text: str) -> Name:
    return cast(Name, _parsed(text, "a name", "declared"))


def _name(text: str) -> Name:
    return cast(Name, _parsed(text, f"the name {str(text)[:40]}", "name"))


def _step(text: str) -> Node:
    return cast(Node, _parsed(text, f"the name {str(text)[:40]}", "route_step"))


def _looped(text: str) -> tuple[Name, tuple[Range, ...]]:
    name, loops = _parsed(text, f"the name {str(text)[:40]}", "looped_name")
    return name, loops


def _loops(text: str | None) -> tuple[Range, ...]:
    return tuple(_parsed(f"for {text}", "each", "loops")) if text else ()


def _texts(given: str | Iterable[str]) -> list[str]:
    texts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not texts:
        raise UsageError("this list of names is empty. Give at least one.")
    return texts


def _quantity(value: object, what: str, depth: int = 0) -> Node:
    check_nesting(depth, None)
    if isinstance(value, str):
        return cast(Node, _parsed(value, what, "expression"))
    if isinstance(value, bool):
        return Name(str(value).lower())
    if isinstance(value, float) and value == math.inf:
        return Name("infinite")
    if isinstance(value, list | tuple) and value:
        return ListOf(tuple(_quantity(item, what, depth + 1) for item in value))
    return value_node(value, what)


def _label(label: str | None) -> list[Setting]:
    if label is None:
        return []
    is_cell = re.fullmatch(r"\w+\.\w+\[.+\]", text := one_line(clean(str(label))))
    return [Setting("label", _quantity(text, "a label") if is_cell else Text(text))]


def _optional(value: object, what: str) -> Node | None:
    return None if value is None else _quantity(value, what)


def _settings(owner: str, given: Mapping[str, object]) -> Iterator[Setting]:
    for keyword, values in given.items():
        if values is None:
            continue
        for key, value in values.items() if isinstance(values, Mapping) else [(None, values)]:
            node = _quantity(value, f"{keyword} of {owner}")
            yield Setting(keyword, node) if key is None else Setting(keyword, node, *_looped(key))


def _batch(size: object, owner: str) -> list[Setting]:
    what = f"batch of {owner}"
    if size is None:
        return []
    if isinstance(size, Mapping) and size:
        keys = (_parsed(str(key), what, "size_key") for key in size)
        pairs = zip(keys, size.values(), strict=True)
        node: Node = Sizes(tuple(Size(n, _quantity(p, what), loops) for (n, loops), p in pairs))
    elif isinstance(size, tuple) and len(size) == 2:
        node = Span(_quantity(size[0], what), _quantity(size[1], what))
    else:
        node = _parsed(size, what, "batch_size") if isinstance(size, str) else _quantity(size, what)
    return [Setting("batch", node)]


def _choice(amounts: object, what: str) -> Choice:
    if not isinstance(amounts, Mapping) or not amounts:
        raise UsageError(f'{what} must map names to numbers, as {{"A": 0.7, "B": 0.3}} does.')
    shares = []
    for key, amount in amounts.items():
        target, becomes, loops = _parsed(key, f"the name {str(key)[:40]}", "branch_key")
        shares.append(Share(target, _quantity(amount, what), loops, becomes))
    return Choice(tuple(shares))

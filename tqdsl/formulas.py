"""`formula` and `closed_form`, which join the symbolic derivations and their numeric check."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from tqdsl.errors import UsageError
from tqdsl.model.description import Model
from tqdsl.solvers.formulas.routes import checked_formula
from tqdsl.symbolic.closed_form import ClosedForm
from tqdsl.symbolic.formula import Value, split_keywords

if TYPE_CHECKING:
    import sympy

    from tqdsl.symbolic.general_form import Formula
    from tqdsl.symbolic.series.expansion import Expansion


def formula(
    model: Model,
    /,
    figure: str = "throughput",
    *,
    symbolic: Sequence[str] | None = None,
    series: str | Mapping[str, Value] | None = None,
    order: int | None = None,
    budget: float | None = None,
    max_states: int | None = None,
    max_terms: int | None = None,
    **fixed: Value,
) -> sympy.Expr:
    """Return a figure in closed form, as a SymPy expression in the model's parameters.

    A finite chain gives one rational function in lowest terms, by elimination [1]_. An unlimited
    buffer, a size that stays a symbol or a product-form network may add powers, sums and roots.
    `closed_form` also tells where the formula holds, and gives the case of equal rates. For a
    finite chain only `closed_form` writes it in abbreviations such as ``param rho = lam / mu``.

    Parameters
    ----------
    model : Model
    figure : str, default "throughput"
        A standard figure, a measure, a state's probability such as ``p(1, 0)``,
        ``max_arrival_rate``, ``transform(T, s)``, ``moment(T, k)`` or ``variance(T)`` of a job's
        time T, or arithmetic on those.
    symbolic : sequence of str, optional
        The sizes to keep as symbols, such as a capacity or a number of servers.
    series : dict or str, optional
        A parameter and a value, as ``{"lam": 0}`` or ``"lam=0"``, about which to give the figure's
        Taylor series. In light traffic that needs only the states with few jobs.
    order : int, optional
        The highest power in the series; 4 by default.
    budget : float, optional
        The most seconds to spend on the derivation; 60 by default.
    max_states : int, optional
        The most states to explore; 20,000 by default.
    max_terms : int, optional
        The most terms that the formula may have; 100,000 by default.
    **fixed : number, str or list
        Values for parameters. All others stay symbols, unless they shape the state space. A
        keyword that the model declares as a parameter always sets that parameter.

    Returns
    -------
    sympy.Expr
        In plain symbols that have the parameters' names. It has been checked against the numeric
        solver at random points. A series ends in SymPy's ``O(...)``.

    Raises
    ------
    ModelError
        If the model or the figure is wrong.
    LimitError
        If the work is past one of the limits.
    UnanswerableError
        If the figure is infinite, has no value, or has no closed form that can be derived.
    UsageError
        If a keyword names no parameter, or its value is not valid.

    Examples
    --------
    >>> import tqdsl
    >>> model = tqdsl.parse('''
    ...     param lam = 1; param mu = 2; var up in 0..1
    ...     rule repair { rate mu; do up = 1 }
    ...     rule fail { rate lam; do up = 0 }
    ... ''')
    >>> tqdsl.formula(model, "prob(up == 1)")
    mu/(lam + mu)
    >>> tqdsl.formula(model, "prob(up == 1)", lam=3)
    mu/(mu + 3)

    References
    ----------
    .. [1] E. H. Bareiss, "Sylvester's identity and multistep integer-preserving Gaussian
       elimination", Mathematics of Computation 22 (1968), 565-578.
    """
    options = {
        "symbolic": symbolic,
        "budget": budget,
        "max_states": max_states,
        "max_terms": max_terms,
    }
    model, names, given = split_keywords(model, fixed, options | {"series": series, "order": order})
    if "series" in given or "order" in given:
        return series_of(model, figure, names, **given).to_sympy()
    found = checked_formula(model, figure, names, **given)
    return (
        found.quotient.to_sympy(found.symbols)
        if isinstance(found, ClosedForm)
        else found.expression
    )


def closed_form(
    model: Model,
    /,
    figure: str = "throughput",
    *,
    symbolic: Sequence[str] | None = None,
    budget: float | None = None,
    max_states: int | None = None,
    max_terms: int | None = None,
    **fixed: Value,
) -> Formula:
    """Return a figure's formula together with its condition and its special cases.

    Parameters
    ----------
    model : Model
    figure : str, default "throughput"
        Any figure that `formula` takes.
    symbolic : sequence of str, optional
        The sizes to keep as symbols.
    budget : float, optional
        The most seconds to spend on the derivation; 60 by default.
    max_states : int, optional
        The most states to explore; 20,000 by default.
    max_terms : int, optional
        The most terms that the formula may have; 100,000 by default.
    **fixed : number, str or list
        Values for parameters, as in `formula`.

    Returns
    -------
    Formula

    Raises
    ------
    TqError
        As `formula` does.

    Examples
    --------
    >>> import tqdsl
    >>> queue = tqdsl.parse('''
    ...     param lam = 1; param mu = 2
    ...     source S { rate lam }; station Q { rate mu }; route S -> Q -> exit
    ... ''')
    >>> found = tqdsl.closed_form(queue, "jobs")
    >>> found.expression, found.condition
    (lam/(-lam + mu), lam < mu)
    """
    from tqdsl.symbolic.general_form import Formula

    options = {
        "symbolic": symbolic,
        "budget": budget,
        "max_states": max_states,
        "max_terms": max_terms,
    }
    model, names, given = split_keywords(model, fixed, options)
    found = checked_formula(model, figure, names, **given)
    if not isinstance(found, ClosedForm):
        return found
    short = found.short or found
    expression = short.quotient.to_sympy(short.symbols)
    return Formula(
        found.figure,
        expression,
        short=expression,
        symbols=short.symbols,
        values=found.values,
        value=None if found.value is None else float(found.value),
        checked=found.checked,
        warnings=found.warnings,
    )


def series_of(
    model: Model,
    figure: str,
    fixed: Collection[str],
    series: object = None,
    order: int | None = None,
    symbolic: Sequence[str] = (),
    **limits: Any,
) -> Expansion:
    """The series of `figure`, with the closed form to fall back on."""
    from tqdsl.symbolic.series.expansion import expansion

    if series is None:
        raise UsageError("--order is that of a series. Add --series NAME=VALUE, such as lam=0.")
    if symbolic:
        raise UsageError("a series needs its sizes as numbers. Leave out --symbolic or --series.")

    def closed(model: Model, names: Collection[str]) -> tuple[Any, Any, Any]:
        found = checked_formula(model, figure, names, **limits)
        if isinstance(found, ClosedForm):
            return found.quotient.to_sympy(found.symbols), None, found.warnings
        return found.expression, found.condition, found.warnings

    return expansion(model, figure, fixed, series, closed, 4 if order is None else order, **limits)

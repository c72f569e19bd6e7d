"""`formula` and `closed_form`, which join the symbolic derivations and their numeric check."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from tqdsl.model.description import Model
from tqdsl.solvers.formulas.routes import checked_formula
from tqdsl.symbolic.closed_form import ClosedForm
from tqdsl.symbolic.formula import Value, split_keywords

if TYPE_CHECKING:
    import sympy

    from tqdsl.symbolic.general_form import Formula


def formula(
    model: Model,
    /,
    figure: str = "throughput",
    *,
    symbolic: Sequence[str] | None = None,
    budget: float | None = None,
    max_states: int | None = None,
    max_terms: int | None = None,
    **fixed: Value,
) -> sympy.Expr:
    """Return a figure in closed form, as a SymPy expression in the model's parameters.

    A finite chain gives one rational function in lowest terms, by elimination [1]_. An unlimited
    buffer, a size that stays a symbol or a product-form network may add powers, sums and roots.
    `closed_form` also tells where the formula holds, and gives the case of equal rates.

    Parameters
    ----------
    model : Model
    figure : str, default "throughput"
        A standard figure, a measure, a state's probability such as ``p(1, 0)``,
        ``max_arrival_rate``, ``transform(T, s)``, ``moment(T, k)`` or ``variance(T)`` of a job's
        time T, or arithmetic on those.
    symbolic : sequence of str, optional
        The sizes to keep as symbols, such as a capacity or a number of servers.
    budget : float, optional
        The most seconds to spend on the derivation; 60 by default.
    max_states : int, optional
        The most states to explore; 20,000 by default.
    max_terms : int, optional
        The most terms that the formula may have; 50,000 by default.
    **fixed : number, str or list
        Values for parameters. All others stay symbols, unless they shape the state space. A
        keyword that the model declares as a parameter always sets that parameter.

    Returns
    -------
    sympy.Expr
        In plain symbols that have the parameters' names. It has been checked against the numeric
        solver at random points.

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
    found = _found(model, figure, fixed, options)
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
        The most terms that the formula may have; 50,000 by default.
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
    found = _found(model, figure, fixed, options)
    if not isinstance(found, ClosedForm):
        return found
    expression = found.quotient.to_sympy(found.symbols)
    return Formula(
        found.figure,
        expression,
        short=expression,
        symbols=found.symbols,
        values=found.values,
        value=None if found.value is None else float(found.value),
        checked=found.checked,
        warnings=found.warnings,
    )


def _found(
    model: Model, figure: str, fixed: dict[str, Value], options: dict[str, Any]
) -> ClosedForm | Formula:
    model, names, given = split_keywords(model, fixed, options)
    return checked_formula(model, figure, names, **given)

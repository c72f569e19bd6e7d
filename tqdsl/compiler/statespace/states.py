"""States as tuples whose entries can also be read by the names of their variables."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
from numpy.typing import NDArray

from tqdsl.compiler.arrays import Column, Floats, UndefinedError, evaluate
from tqdsl.model.expressions.tree import Expr, Var

if TYPE_CHECKING:
    from tqdsl.compiler.statespace.distribution import Distribution

# One row a state, one column a variable.
Coordinates = NDArray[np.signedinteger[Any]]


class State(tuple[int, ...]):
    """A state of a chain: a tuple with the value of each variable.

    It equals the plain tuple, and hashes like it. An index may also be the name of a variable.

    Parameters
    ----------
    values : iterable of int
        The values of the variables.
    names : tuple of str
        Their names, in the same order.

    Attributes
    ----------
    names : tuple of str
        The names of the variables.

    Examples
    --------
    >>> state = tqdsl.State([2, 0], ("A.jobs", "B.jobs"))
    >>> state
    (A.jobs=2, B.jobs=0)
    >>> state["A.jobs"], state[1], state == (2, 0)
    (2, 0, True)
    """

    names: tuple[str, ...]

    def __new__(cls, values: Iterable[int], names: tuple[str, ...] = ()) -> Self:
        state = super().__new__(cls, values)
        state.names = names
        return state

    def __getitem__(self, key: Any) -> Any:
        return self.to_dict()[key] if isinstance(key, str) else super().__getitem__(key)

    def to_dict(self) -> dict[str, int]:
        """The state as a dictionary.

        Returns
        -------
        dict of str to int
            The value of each variable, by name.
        """
        return dict(zip(self.names, self, strict=True))

    def __repr__(self) -> str:
        return "(" + ", ".join(f"{name}={value}" for name, value in self.to_dict().items()) + ")"


class States(Sequence[State]):
    """The states of a chain, made from its coordinates as they are asked for."""

    def __init__(self, names: tuple[str, ...], coordinates: Coordinates) -> None:
        self._names, self._coordinates = names, coordinates
        self._columns = {name: column for column, name in enumerate(names)}

    def __len__(self) -> int:
        return len(self._coordinates)

    @overload
    def __getitem__(self, index: int) -> State: ...

    @overload
    def __getitem__(self, index: slice) -> list[State]: ...

    def __getitem__(self, index: int | slice) -> State | list[State]:
        if isinstance(index, slice):
            return [State(row, self._names) for row in self._coordinates[index].tolist()]
        return State(self._coordinates[index].tolist(), self._names)

    def __iter__(self) -> Iterator[State]:
        for start in range(0, len(self), 4096):
            yield from self[start : start + 4096]

    def __repr__(self) -> str:
        return repr(self[:]) if len(self) <= 20 else f"<{len(self):,} states from {self[0]}>"

    def column(self, leaf: Expr) -> Coordinates:
        """The values of a variable."""
        assert isinstance(leaf, Var)
        return self._coordinates[:, self._columns[leaf.name]]

    def evaluate(self, expression: Expr, column: Column, where: Any) -> Floats:
        """As `arrays.evaluate`, but an UndefinedError names the state at fault."""
        try:
            return evaluate(expression, column, len(self), where)
        except UndefinedError as error:
            cause = f"{error.cause} in state {self[error.row]}"
            raise UndefinedError(cause, error.row, error.operator) from None

    def pieces(
        self, names: Collection[str], *weights: Floats
    ) -> Iterator[tuple[States, Sequence[Floats]]]:
        """Lists of states with their `weights`, which together serve a reader of `names`."""
        yield self, weights

    def weighted(self, probabilities: Floats, errors: Floats | None = None) -> Distribution:
        """The distribution with these probabilities."""
        from tqdsl.compiler.statespace.distribution import Distribution

        return Distribution(self._names, self._coordinates, probabilities, errors)


def smallest_int_type(low: int, high: int) -> type[np.signedinteger[Any]]:
    """The smallest integer type that holds `low..high`."""
    types = (np.int8, np.int16, np.int32)
    return next((t for t in types if np.iinfo(t).min <= low and high <= np.iinfo(t).max), np.int64)

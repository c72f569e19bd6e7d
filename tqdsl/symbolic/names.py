"""What parameters, indices and probabilities are called in formulas."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from itertools import chain, count, islice

# Each may stand for a state's probability in a figure, in any letter case.
PROBABILITY_NAMES = ("p", "pi", "pr")


def symbol_names(parameters: Collection[str]) -> dict[str, str]:
    """The symbol of each parameter: its name, but `speeds_1` for `speeds[1]` if that is free."""
    taken, symbols = set(parameters), {}
    for name in parameters:
        symbol = name.replace("[", "_").replace(",", "_").removesuffix("]")
        while symbol != name and symbol in taken:
            symbol += "_"
        taken.add(symbol)
        symbols[name] = symbol
    return symbols


def probability_name(taken: Collection[str]) -> str:
    return next(_free(("p", "P", "pi", "Pr"), "p", taken))


def step_name(taken: Collection[str]) -> str:
    return next(_free(("h", "x", "t"), "h", taken))


def index_names(how_many: int, taken: Collection[str]) -> tuple[str, ...]:
    letters = [letter for letter in "ijkmnrstuvw" if letter not in taken]
    return tuple(islice(_free(letters if how_many <= len(letters) else (), "i", taken), how_many))


def _free(preferred: Iterable[str], stem: str, taken: Collection[str]) -> Iterator[str]:
    names = chain(preferred, (f"{stem}{number}" for number in count(1)))
    return (name for name in names if name not in taken)

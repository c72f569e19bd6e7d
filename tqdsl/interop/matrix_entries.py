"""The entries of a Matrix Market file. Each line is read whole, or refused by its number.

SciPy's reader takes as much of a number as it can, and so reads 1,5 and 1/3 as 1.
"""

from __future__ import annotations

import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tqdsl.compiler.arrays import Floats
from tqdsl.errors import Finding, ModelError, Place
from tqdsl.interop.labelled_matrix import check_shape
from tqdsl.model.source_text import clean, plain_signs

_BANNER = re.compile(
    r"%%?matrixmarket +matrix +(coordinate|array) +(real|double|(?:unsigned-)?integer|pattern|"
    r"complex) +(general|symmetric|hermitian|skew-symmetric)"
)
_BANNER_ADVICE = "Begin it with: %%MatrixMarket matrix coordinate real general"
# Fortran writes D for a double's exponent, and leaves the letter out before three digits.
_NUMBER = re.compile(
    r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[ed]([-+]?\d+))?|([-+]?\d*\.\d+)([-+]\d{3})",
    re.ASCII | re.IGNORECASE,
)
_LONG_EXPONENT = re.compile(rb"[eE]-\d{3}")


def parse_matrix(data: bytes, name: str) -> sparse.coo_array:
    """The square matrix in UTF-8 `data`, whose lines end in a line feed. Raises ModelError."""
    file = _File(data, name)
    layout, field, symmetry = file.banner()
    size, count = file.sizes(layout, symmetry)
    entries = file.entries(count, 3 if layout == "coordinate" else 1)
    values = entries[:, -1]
    if field.endswith("integer"):
        mend = "Write 'real' in the first line."
        file.refuse(values % 1 != 0, "this is no integer, as the first line promises", mend)
    if layout == "coordinate":
        rows, columns = _places(file, entries[:, :2], size)
    elif symmetry == "general":
        columns, rows = np.divmod(np.arange(count), size)
    else:
        columns, rows = np.triu_indices(size, symmetry == "skew-symmetric")
    if symmetry != "general":
        mirrored = rows != columns
        twice = (rows < columns) & np.isin(rows * size + columns, columns * size + rows)
        mend = "Write 'general' in the first line, or give only one of the two."
        file.refuse(twice, f"this entry of a {symmetry} matrix has its mirror image too", mend)
        sign = -1 if symmetry == "skew-symmetric" else 1
        values = np.append(values, sign * values[mirrored])
        rows, columns = np.append(rows, columns[mirrored]), np.append(columns, rows[mirrored])
    return sparse.coo_array((values, (rows, columns)), (size, size))


def _places(file: _File, indices: Floats, size: int) -> NDArray[np.int64]:
    wrong = (indices < 1) | (indices > size) | (indices != np.floor(indices))
    cause = f"the row and the column must be whole numbers from 1 to {size}"
    file.refuse(wrong.any(axis=1), cause, "States count from 1 in this format.")
    return indices.T.astype(np.int64) - 1


class _File:
    def __init__(self, data: bytes, name: str) -> None:
        self._data, self._name = data, name

    def banner(self) -> tuple[str, ...]:
        """The layout, the field and the symmetry."""
        first = next((line for line in self._lines() if line.text.strip()), None)
        if first is None:
            raise ModelError(Finding(f"{self._name} is empty", _BANNER_ADVICE))
        if not (banner := _BANNER.match(first.text.strip().lower())):
            raise _mistake("this is not the first line of a matrix's file", _BANNER_ADVICE, first)
        if banner[2] in ("pattern", "complex"):
            cause = f"a {banner[2]} matrix has no rates"
            raise _mistake(cause, "Write 'real' here, and give each entry one rate.", first)
        return banner.groups()

    def sizes(self, layout: str, symmetry: str) -> tuple[int, int]:
        """The number of states, and that of the entries that follow."""
        mend = "Give the numbers of rows and of columns, as in: 3 3"
        if layout == "coordinate":
            mend = "Give the numbers of rows, of columns and of entries, as in: 3 3 8"
        if (line := next(self._content(), None)) is None:
            raise ModelError(Finding(f"{self._name} ends before the line with its size", mend))
        numbers = _numbers(line)
        if len(numbers) != 2 + (layout == "coordinate") or any(n < 0 or n % 1 for n in numbers):
            raise _mistake("this is not the size of the matrix", mend, line)
        size, columns, *count = map(int, numbers)
        check_shape((size, columns))
        side = size - (symmetry == "skew-symmetric")
        return size, (*count, size**2 if symmetry == "general" else side * (side + 1) // 2)[0]

    def entries(self, count: int, width: int) -> Floats:
        """The `count` lines after the size, each as `width` finite numbers."""
        sizes = next(self._content())
        entries = self._at_once(sizes.line, width)
        if entries is None:
            lines = itertools.islice(self._content(), 1, None)
            numbers = itertools.chain.from_iterable(_entry(line, width) for line in lines)
            entries = np.fromiter(numbers, float).reshape(-1, width)
        if len(entries) != count:
            cause = f"this line promises {count:,} entries, and the file has {len(entries):,}"
            raise _mistake(cause, "Check that the file is whole, or correct the count.", sizes)
        return entries

    def refuse(self, faulty: NDArray[np.bool_], cause: str, mend: str) -> None:
        """Raises ModelError at the line of the first entry that is `faulty`, if any is."""
        if faulty.any():
            line = next(itertools.islice(self._content(), int(faulty.argmax()) + 1, None))
            raise _mistake(cause, mend, line)

    def _at_once(self, skipped: int, width: int) -> Floats | None:
        """The entries by NumPy's quick and strict reader; None if a line needs a closer look."""
        with suppress(ValueError, UserWarning), warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            stream = io.BytesIO(self._data)
            found = np.loadtxt(stream, comments="%", skiprows=skipped, ndmin=2, encoding="utf-8")
            underflow = not found.all() and _LONG_EXPONENT.search(self._data)
            if found.shape[1] == width and np.isfinite(found).all() and not underflow:
                return found
        return None

    def _lines(self) -> Iterator[Place]:
        for number, line in enumerate(io.BytesIO(self._data), 1):
            text = line.decode().rstrip()
            is_plain = text.isascii() and text.isprintable()
            yield Place(self._name, number, 1, text if is_plain else plain_signs(clean(text)))

    def _content(self) -> Iterator[Place]:
        return (line for line in self._lines() if line.text.partition("%")[0].strip())


def _entry(line: Place, width: int) -> list[float]:
    if len(numbers := _numbers(line)) != width:
        wanted = "a row, a column and a rate" if width == 3 else "one number"
        cause = f"an entry is {wanted}, and this line has {len(numbers)} numbers"
        raise _mistake(cause, "Give each entry a line, with no space inside a number.", line)
    return numbers


def _numbers(line: Place) -> list[float]:
    numbers = []
    for word in line.text.partition("%")[0].split():
        if not (parts := _NUMBER.fullmatch(word)):
            mend = "Write a decimal such as 1500.25 or 1e-3, with spaces between the numbers."
            raise _mistake(f"'{word[:40]}' is not a number", mend, line, word)
        digits, exponent = parts[1] or parts[3], parts[2] or parts[4] or 0
        value = float(f"{digits}e{exponent}")
        if math.isinf(value) or (not value and digits.strip("+-0.")):
            cause = f"{word[:40]} is beyond the range of floating point"
            raise _mistake(cause, "Use another unit of time.", line, word)
        numbers.append(value)
    return numbers


def _mistake(cause: str, mend: str, line: Place, word: str = "") -> ModelError:
    column = line.text.index(word) + 1
    return ModelError(Finding(cause, mend, Place(line.file, line.line, column, line.text)))

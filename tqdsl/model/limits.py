"""The limits on input. Each is far above real use, and stops a huge input before it costs much."""

from __future__ import annotations

from fractions import Fraction

from tqdsl.errors import Finding, ModelError, Place
from tqdsl.model.expressions.operators import Exact, exact
from tqdsl.model.expressions.rounding import error_of, rounded

MAX_FILE_BYTES = 8 * 2**20
# The same with the columns of numbers that `dumps` writes, which cost far less to read.
MAX_FILE_BYTES_WITH_COLUMNS = 64 * 2**20
MAX_TOKENS = 1_000_000
MAX_NAME = 200
MAX_NESTING = 100
MAX_FAMILY = 100_000
# The terms, members and links of a model once its families are written out.
MAX_STEPS = 2_000_000
MAX_PHASES = 1000
MAX_WHOLE = 10**15
MAX_EXPONENT = 300
MAX_DIGITS = 1000
MAX_FINDINGS = 50
MAX_TABLE_ROWS = 2_000_000
MAX_TABLE_CELLS = 30_000_000
MAX_TABLE_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 512 * 2**20

_LARGEST = 10**MAX_EXPONENT
# A fraction whose halves differ in length by fewer bits than this is surely within the limits.
_SURELY_IN_RANGE_BITS = _LARGEST.bit_length() - 2
# A longer fraction is rounded to a float: its further digits cost time and change no figure.
_EXACT_BITS = 4096


def check_nesting(depth: int, place: Place | None) -> None:
    """Raises ModelError if an expression of this depth is past MAX_NESTING."""
    if depth > MAX_NESTING:
        cause = f"this expression is nested more than {MAX_NESTING} deep, which is the limit"
        raise ModelError(Finding(cause, "Write it with fewer levels.", place))


def out_of_range(place: Place | None) -> ModelError:
    """The error for a number that is too large or too near to 0."""
    cause = (
        "this number is too large or too small: "
        f"the limits are 1e-{MAX_EXPONENT} and 1e{MAX_EXPONENT}"
    )
    return ModelError(Finding(cause, "Check the exponents, or choose another unit.", place))


def bounded(value: Exact, place: Place | None = None) -> Exact:
    """`value`, rounded if it is a very long fraction.

    Raises ModelError unless it is 0 or its size is within MAX_EXPONENT powers of ten of 1.
    """
    above, below = value.numerator.bit_length(), value.denominator.bit_length()
    is_near_a_limit = abs(above - below) >= _SURELY_IN_RANGE_BITS
    if is_near_a_limit and not Fraction(1, _LARGEST) <= abs(Fraction(value)) <= _LARGEST:
        raise out_of_range(place)
    if max(above, below) <= _EXACT_BITS:
        return value
    return rounded(exact(float(value)), error_of(value) + error_of(float(value)))


def read_number(text: str, place: Place | None = None) -> Exact:
    """The exact value of a decimal number such as `12`, `.5` or `1e-3`.

    Raises ModelError if it is past the limits.
    """
    if len(text) > MAX_DIGITS:
        cause = f"this number has more than {MAX_DIGITS} digits, which is the limit"
        raise ModelError(Finding(cause, "Round it.", place))
    mantissa, _, exponent = text.lower().partition("e")
    whole, _, decimals = mantissa.partition(".")
    shift = int(exponent or 0) - len(decimals)
    if abs(shift) > MAX_EXPONENT + MAX_DIGITS:
        raise out_of_range(place)
    digits = int(whole + decimals)
    return bounded(digits * 10**shift if shift >= 0 else exact(Fraction(digits, 10**-shift)), place)

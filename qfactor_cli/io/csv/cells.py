"""Turning cells of text into the narrowest type that holds all of them."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from qfactor_cli.expressions.values import EXACT_INTEGERS
from qfactor_cli.io.csv.layout import NO_VALUE

NUMBERS = (pa.int64(), pa.uint64(), pa.float64())
_TRIAL_CELLS = 64


def wider(first: Any, second: Any) -> Any:
    """The first type worth trying for a column whose parts have these two."""
    if first == second or pa.null() in (first, second):
        return second if first == pa.null() else first
    if first in NUMBERS and second in NUMBERS:
        return max(first, second, key=NUMBERS.index)
    return pa.string()


def convert(cells: Any, least: Any, *, decimal_comma: bool) -> Any:
    """The cells as the type `least` or, if that cannot hold them, as the next that can."""
    if least == pa.string():
        return pc.utf8_trim_whitespace(cells)
    kinds = NUMBERS[NUMBERS.index(least) :] if least in NUMBERS else NUMBERS
    if least != pa.bool_() and not decimal_comma and len(cells):
        # The usual case needs no cleaning. Failing casts are slow, so try a few cells first.
        trial = _cast(cells[:_TRIAL_CELLS], kinds)
        if trial is not None and (numbers := _cast(cells, (trial.type,))) is not None:
            return numbers
    cleaned = as_plain_numbers(cells, decimal_comma=decimal_comma)
    if cleaned.null_count == len(cleaned):
        return pa.nulls(len(cells), least)
    if least != pa.bool_() and (numbers := _cast(cleaned, kinds)) is not None:
        return numbers
    if least not in NUMBERS and set(pc.ascii_lower(cleaned).unique().to_pylist()) <= {
        "true",
        "false",
        None,
    }:
        return pc.equal(pc.ascii_lower(cleaned), "true")
    return pc.utf8_trim_whitespace(cells)


def as_plain_numbers(cells: Any, *, decimal_comma: bool) -> Any:
    """Respell numbers as Arrow parses them, and make null what stands for no value."""
    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.if_else(pc.is_in(cells, pa.array(NO_VALUE)), None, cells)
    if decimal_comma:
        # Here a point could only separate thousands. Swapping the marks makes such a cell fail.
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "!"), ",", ".")
    data = cells.buffers()[2]
    raw = b"" if data is None else data.to_pybytes()
    if not raw.isascii():
        cells = pc.replace_substring(cells, "−", "-")
    if b"+" in raw:
        cells = pc.replace_substring_regex(cells, r"^\+([\d.])", r"\1")
    if b"D" in raw or b"d" in raw:  # Fortran's exponent
        cells = pc.replace_substring_regex(cells, r"^(-?\d*\.\d*)[dD]([-+]?\d+)$", r"\1e\2")
    return cells


def first_word(cells: Any, *, decimal_comma: bool) -> int | None:
    """The position of the first cell that is not a number."""
    cleaned = as_plain_numbers(cells, decimal_comma=decimal_comma)
    number = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)$"
    position: int = pc.index(pc.match_substring_regex(cleaned, number), False).as_py()
    return None if position < 0 else position


def has_leading_zeros(cells: Any) -> bool:
    """Whether there are codes such as 007, which a number could not keep."""
    return bool(pc.any(pc.match_substring_regex(cells, r"^\s*0\d+\s*$")).as_py())


def is_huge(values: Any) -> bool:
    """Whether these are floats among which an integer would have lost digits."""
    is_float = values.type == pa.float64()
    return is_float and (pc.max(pc.abs(values)).as_py() or 0) >= EXACT_INTEGERS


def are_integers(cells: Any) -> bool:
    cleaned = as_plain_numbers(cells, decimal_comma=False)
    return bool(
        pc.all(pc.match_substring_regex(cleaned, r"(?i)^-?(\d+|nan)$"), min_count=0).as_py()
    )


def _cast(cells: Any, kinds: tuple[Any, ...]) -> Any:
    for kind in kinds:
        try:
            cells[:_TRIAL_CELLS].cast(kind)
            return cells.cast(kind)
        except pa.ArrowInvalid:
            continue
    return None

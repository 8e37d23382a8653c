"""Working out the delimiter, header and decimal mark of a text table from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from qfactor_cli.errors import InputError

_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!")
# What stands for no value in a column of numbers. In a column of text, nothing does.
NO_VALUE = ("", "NA", "N/A", "n/a", "<NA>", "null", "NULL", "None", *_SPREADSHEET_ERRORS)
COMMENT = rf"[ \t]*(?!{'|'.join(map(re.escape, _SPREADSHEET_ERRORS))})#"
# In the order of preference when several fit. A space stands for any run of spaces and tabs.
DELIMITERS = ("\t", ";", ",", "|", " ")
SAMPLE_ROWS = 200

_NUMBER = re.compile(r"[-+−]?((\d+[.,]?\d*|[.,]\d+)([eEdD][-+−]?\d+)?|nan|inf(inity)?)", re.I)
_OPENING_QUOTE = re.compile(r'(^|[\t;,| ])"')
# TTree::ReadFile takes its names as `mass/D:run/I`.
_LEAF = re.compile(r"([A-Za-z_][\w.]*)(/[A-Za-z])?")
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class TableLayout:
    """The way in which one text table is written."""

    delimiter: str
    header: str
    names: list[str]
    skipped_lines: int  # up to and including the header
    decimal_comma: bool
    starts_with_text: bool
    trailing_delimiter: bool  # the rows have one more cell than there are names, and it is empty


def find_layout(lines: list[str], location: str) -> TableLayout:
    """Work out a text table's delimiter, header and decimal mark from its first lines."""
    numbered = [(number, line) for number, line in _records(lines) if line.strip()]
    # A rule such as `# -----` may stand between the names and the data.
    comments = [p for p in numbered if re.match(COMMENT, p[1]) and any(map(str.isalnum, p[1]))]
    content = [pair for pair in numbered if not re.match(COMMENT, pair[1])][:SAMPLE_ROWS]
    if content and re.fullmatch(r'"?sep=."?', content[0][1]):
        del content[0]
    if not content:
        raise InputError(f"'{location}' holds no table. Check the step that makes it.")
    splits = [_TrialSplit(delimiter, content) for delimiter in DELIMITERS]
    splits.sort(key=lambda split: split.score, reverse=True)
    best = splits[0]
    if best.numeric and (layout := best.special_layout(location)):
        return layout
    for split in splits:
        # Where there are numbers, a split that finds none would mistake data for a header.
        plausible = split.numeric or not any(other.numeric for other in splits)
        if plausible and (layout := split.layout(comments)):
            return layout
    if best.numeric and (above := best.line_above(comments)):
        if layout := best.loose_layout(*above):
            return layout
        raise InputError(
            f"'{location}' has no header that fits: line {above[0]} names "
            f"{len(_split(above[1], best.delimiter))} column(s), but line {best.first_line} holds "
            f"{best.width} cells. Give every column a name, even one of row labels, and use the "
            "same delimiter as the data."
        )
    raise InputError(
        f"'{location}' has no header: line {best.first_line} holds {best.width} "
        "cells of data, and no line above it names as many columns. Add or correct the line of "
        "names, with the same delimiter as the data."
    )


def _records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Yield (line number, text) for each row, joining lines where a quoted cell spans several."""
    start = 0
    while start < len(lines):
        line, end = lines[start], start
        if line.count('"') % 2 and _OPENING_QUOTE.search(line) and not re.match(COMMENT, line):
            closing = (i for i in range(start + 1, len(lines)) if lines[i].count('"') % 2)
            end = next(closing, start)
        yield end + 1, "\n".join(lines[start : end + 1])
        start = end + 1


def _split(line: str, delimiter: str) -> list[str]:
    """Split a line into stripped cells, respecting quotes."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _word_ends(line: str) -> list[int]:
    """Return the position at which each word of the line ends."""
    return [word.end() for word in re.finditer(r"\S+", line)]


def _aligned_names(header: str, rows: list[str]) -> list[str]:
    """Return the names in a right-aligned header as pandas prints it, or else an empty list."""
    if not rows or not header.startswith(" "):
        return []
    ends = _word_ends(rows[0])[1:]
    is_aligned = set(ends) <= set(_word_ends(header)) and ends[-1:] == _word_ends(header)[-1:]
    if not is_aligned or any(_word_ends(row)[1:] != ends for row in rows):
        return []
    names = [header[start:stop].strip() for start, stop in pairwise([0, *ends])]
    above_labels = header[: max(_word_ends(row)[0] for row in rows)]
    return [] if above_labels.strip() or any("  " in name for name in names) else names


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _is_word(cell: str) -> bool:
    """Return whether a cell is text: neither a number nor a mark for a missing value."""
    return cell not in NO_VALUE and not _is_number(cell)


class _TrialSplit:
    """A table's first lines split at one candidate delimiter, with a `score` for the result."""

    def __init__(self, delimiter: str, content: list[tuple[int, str]]) -> None:
        self.delimiter = delimiter
        self.lines = dict(content)
        split = [(number, _split(line, delimiter)) for number, line in content]
        self.rows = [(number, cells) for number, cells in split if any(cells)] or split
        # Counted from the end, so that in a tie the data decide rather than a title.
        self.width = Counter(len(cells) for _, cells in self.rows[::-1]).most_common(1)[0][0]
        full = [(number, cells) for number, cells in self.rows if len(cells) == self.width]
        self.body = [cells for _, cells in full[1:] or full]
        self.numeric = [
            i
            for i, cells in enumerate(zip(*self.body, strict=True))
            if sum(map(_is_number, cells)) >= max(1, sum(map(_is_word, cells)))
        ]
        data = [n for n, cells in full if self.numeric and self._is_data(cells)]
        self.first_line = data[0] if data else self.rows[-1][0] + 1
        # Splitting `a; b` at spaces, or `0,5;0,25` at commas, leaves the true delimiter in cells.
        others = [other for other in DELIMITERS[:3] if other != delimiter]
        strays = sum(
            not _is_number(cell) and any(other in cell for other in others)
            for cell in self.body[-1]
        )
        clean = bool(self.numeric) and strays < max(1, len(self.numeric) / 2)
        self.score = (clean, bool(self.numeric), self.width > 1)

    def _count_words(self, cells: list[str]) -> int:
        """Count the cells of a row that hold text although their column is numeric."""
        return sum(_is_word(cells[i]) for i in self.numeric if i < len(cells))

    def _is_data(self, cells: list[str]) -> bool:
        """Return whether a row has more numbers than text in the numeric columns."""
        return sum(_is_number(cells[i]) for i in self.numeric) > self._count_words(cells)

    def layout(self, comments: list[tuple[int, str]]) -> TableLayout | None:
        """Return the layout if a line or comment above the data has a name for each column."""
        above = [(number, cells) for number, cells in self.rows if number < self.first_line]
        # numpy.savetxt writes its header as a comment.
        commented = [
            (number, _split(line.lstrip(" \t#"), self.delimiter))
            for number, line in comments
            if number < self.first_line
        ]
        open_ended = not any(cells[-1] for cells in self.body)
        for candidates in (above, commented[-1:]):
            headers = [
                (number, cells)
                for number, cells in candidates
                if len(cells) in (self.width, self.width - open_ended)
                and 2 * self._count_words(cells) >= len(self.numeric)
            ]
            if headers:
                # A spreadsheet pads a title with empty cells, so the fullest line is the header.
                number, cells = max(headers, key=lambda header: sum(map(bool, header[1])))
                if self.width == 1 and self.numeric:
                    number, cells = headers[-1]
                return self._with_header(number, cells)
        return None

    def line_above(self, comments: list[tuple[int, str]]) -> tuple[int, str] | None:
        """Return (number, text) of the line or comment above the data, if it may hold names."""
        for lines in (self.lines.items(), comments):
            if above := [pair for pair in lines if pair[0] < self.first_line]:
                number, line = above[-1]
                line = line.lstrip("#")
                cells = _split(line, self.delimiter)
                return (number, line) if any(cells) and not any(map(_is_number, cells)) else None
        return None

    def special_layout(self, location: str) -> TableLayout | None:
        """Return the layout if the header is in the style of pandas, R or TTree::ReadFile."""
        if not (above := self.line_above([])):
            return None
        number, line = above
        rows = [text for at, text in self.lines.items() if at >= self.first_line]
        if self.delimiter == " " and (names := _aligned_names(line, rows)):
            return self._with_header(number, ["", *names])
        if self._has_quoted_labels(line, rows):
            if not any(cells[-1] for cells in self.body):
                raise InputError(
                    f"'{location}' can be read in two ways: its rows may begin with a label or end "
                    f"with a spare delimiter. Give every column a name in line {number}."
                )
            return self._with_header(number, ["", *_split(line, self.delimiter)])
        leaves = [_LEAF.fullmatch(cell) for cell in line.strip().split(":")]
        names = [leaf[1] for leaf in leaves if leaf]
        if len(names) == len(leaves) == self.width > 1:
            return self._with_header(number, names)
        return None

    def _has_quoted_labels(self, header: str, rows: list[str]) -> bool:
        """Return whether each row starts with a quoted label that has no heading, as R writes."""
        names = _split(header, self.delimiter)
        labels = [tuple(_split(row, self.delimiter)[:1]) for row in rows]
        numbers = [self.body[-1][i] for i in self.numeric if i]
        return (
            len(names) == self.width - 1
            and all(f'"{name}"' in header for name in names)
            and all(row.startswith('"') for row in rows)
            and len(set(labels)) == len(labels)
            and any(f'"{number}"' not in rows[-1][1:] for number in numbers)
        )

    def loose_layout(self, number: int, line: str) -> TableLayout | None:
        """Return the layout if the header has spare empty cells or a delimiter of its own."""
        cells = _split(line, self.delimiter)
        if len(cells) > self.width and not any(cells[self.width :]):
            return self._with_header(number, cells[: self.width])
        for names in (_split(line, other) for other in DELIMITERS):
            if len(cells) == 1 and len(names) == self.width and all(map(_is_word, names)):
                return self._with_header(number, names)
        return None

    def _with_header(self, number: int, cells: list[str]) -> TableLayout:
        """Return the layout whose header is line `number`, with these cells as the names."""
        if self.delimiter == " " and all(cell.endswith(",") for cell in cells[:-1]):
            cells = [*(cell[:-1] for cell in cells[:-1]), cells[-1]]
        if len(cells) == self.width and not cells[-1] and not any(row[-1] for row in self.body):
            cells = cells[:-1]
        unambiguous_numbers = [
            cell
            for row in self.body
            for cell in row
            if _is_number(cell) and not _MAYBE_THOUSANDS.fullmatch(cell)
        ]
        commas, points = (sum(mark in cell for cell in unambiguous_numbers) for mark in ",.")
        return TableLayout(
            delimiter=self.delimiter,
            header=self.lines.get(number, ""),
            names=[cell or f"column_{i + 1}" for i, cell in enumerate(cells)],
            skipped_lines=number,
            decimal_comma=commas > points,
            starts_with_text=0 not in self.numeric,
            trailing_delimiter=len(cells) < self.width,
        )

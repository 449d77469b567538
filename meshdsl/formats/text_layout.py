"""Find a table of numbers in text: its separator, its first and last rows, and its headings."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from meshdsl.formats.numbers import is_missing, real_cell
from meshdsl.formats.tables import SEPARATORS, body_rows, is_comment, split_cells, too_many_cells
from meshdsl.formats.units import is_row_of_units, split_reading

_SAMPLED_LINES = 200
_SHORTEST_SERIES = 8


class Sample(NamedTuple):
    """Rows of numbers from all over a text, split by the separator that suits them best."""

    separator: str
    rows: list[list[str]]
    width: int  # the commonest
    is_by_rows: bool  # a few long ones, each of which is a series


class TextTable(NamedTuple):
    label: str
    lines: list[str]  # up to the last row
    start: int
    separator: str
    headings: list[str]  # one for each column, like `units`, which stand beneath them
    units: list[str]
    numeric_width: int  # up to the last column of numbers

    def rows(self) -> Iterator[tuple[str, list[str]]]:
        return body_rows(self.label, self.lines, self.start, self.separator, len(self.headings))


def sample_of(lines: list[str]) -> Sample:
    lines = [line for line in lines if line and not is_comment(line)]
    lines = lines[:: len(lines) // _SAMPLED_LINES + 1]
    separator = max(SEPARATORS, key=lambda mark: sum(_numeric_share(split_cells(line, mark)) for line in lines))
    rows = [cells for line in lines if _numeric_share(cells := split_cells(line, separator))]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    is_headed = any(len(split_cells(line, separator)) == width for line in lines[: len(lines) - len(rows)])
    return Sample(separator, rows, width, len(rows) < _SHORTEST_SERIES <= width and not is_headed)


def find_table(lines: list[str], sample: Sample, label: str) -> TextTable | None:
    separator, rows, width, _ = sample
    tally = Counter(k for cells in rows for k, cell in enumerate(cells) if _number(cell) is not None)
    numeric = sorted(k for k, times in tally.items() if times >= min(len(rows) / 2, 6))

    def numeric_cells(numbers: Iterable[int]) -> Iterator[tuple[int, list[str]]]:
        for number in numbers:
            if lines[number] and not is_comment(lines[number]):
                cells = split_cells(lines[number], separator)
                yield number, [cell_at(cells, k) for k in numeric]

    if not numeric or (start := _first_data_line(numeric_cells(range(len(lines))))) is None:
        return None
    last = next(number for number, own in numeric_cells(reversed(range(len(lines)))) if _is_row(own))
    headings, units = _headings([_heading_cells(line, separator, width) for line in lines[:start] if line], numeric)
    if len(headings) > 1 and any(split_cells(lines[start], separator)[len(headings) :]):
        raise too_many_cells(f"{label}:{start + 1}")
    headings, units = ([cell_at(row, k) for k in range(max(width, len(headings)))] for row in (headings, units))
    return TextTable(label, lines[: last + 1], start, separator, headings, units, numeric[-1] + 1)


def _number(cell: str) -> float | None:
    value = real_cell(cell)
    return real_cell(split_reading(cell)[0]) if value is None else value


def cell_at(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _numeric_share(cells: list[str]) -> float:
    """0 for a line with fewer than two numbers, which is no row of a table."""
    numbers = sum(_number(cell) is not None for cell in cells)
    return numbers / sum(map(bool, cells)) if numbers > 1 else 0.0


def _kind(own: list[str]) -> str:
    """By a row's cells in the columns of numbers. What might be damaged data is data, so that it is reported."""
    values = [_number(cell) for cell in own]
    if all(value is None for value in values):
        return "text"
    has_decimals = any(value is not None and math.isfinite(value) and value % 1 for value in values)
    is_numbering = not own[0] and values[1:] == list(range(len(own) - 1))  # pandas: ",0,1"
    starts_with_a_word = values[0] is None and not is_missing(own[0])
    if is_numbering or (starts_with_a_word and not has_decimals):
        return "text"
    return "setting" if starts_with_a_word else "data"


def _is_row(own: list[str]) -> bool:
    """Beneath a table, `Total,1.5` is none, and `O.5,1.5` is a damaged one."""
    return _kind(own) == "data" or (_kind(own) == "setting" and any(map(str.isdigit, own[0])))


def _first_data_line(rows: Iterable[tuple[int, list[str]]]) -> int | None:
    """The top of the first run of three rows of data. Settings such as `Wavelength,1550.1` may stand above it."""
    run: list[int] = []
    under_headings, data_rows = False, 0
    for number, own in rows:
        kind = _kind(own)
        if kind == "text" or (kind == "setting" and not under_headings):
            run, under_headings, data_rows = [], all(map(is_word, own)), 0
        else:
            run.append(number)
            if (data_rows := data_rows + (kind == "data")) == 3:
                break
    return run[0] if data_rows else None


def is_word(cell: str) -> bool:
    return bool(cell) and _number(cell) is None


def _heading_cells(line: str, separator: str, width: int) -> list[str]:
    """Above numbers that are set apart by spaces, the headings may hold spaces too."""
    line = re.sub(r'^("?)\s*[#%]+ *', r"\1", line)
    splits = [split_cells(line, separator)]
    if separator == " ":
        splits = [re.split(r" {2,}|\t", line.strip()), split_cells(line, ",")]
        splits += [re.findall(r"[^\s(\[]+(?: *[(\[][^)\]]*[)\]])*", line), split_cells(line, " ")]
        splits += [re.split(r"(?<=[)\]]) +", line.strip())]
    return next((cells for cells in splits if len(cells) == width), splits[0] if separator != " " else [line])


def _headings(above: list[list[str]], numeric: list[int]) -> tuple[list[str], list[str]]:
    """The last row that names the columns, and the row of units, if one stands beneath it."""

    def is_names(cells: list[str]) -> bool:
        """The first may be blank, above an index. `Wavelength,1550` is a setting, and `Current,0,1` names outputs."""
        own = [cell_at(cells, k) for k in numeric]
        is_setting = len(own) == 2 and own[0] != "" and real_cell(own[1]) is not None
        return all(own[1:]) and not is_setting

    names = [k for k, cells in enumerate(above) if is_names(cells)]
    units = [k for k, cells in enumerate(above) if is_row_of_units(cells)]
    if units and units[-1] >= len(above) - 2 and (higher := [k for k in names if k == units[-1] - 1]):
        return above[higher[0]], above[units[-1]]
    if not names:  # too few headings for the row beneath: that is reported
        return (above[-1] if above and len(above[-1]) > 1 and all(map(is_word, above[-1])) else []), []
    return above[names[-1]], []

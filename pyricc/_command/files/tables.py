"""One matrix in rows of cells, as spreadsheets and other programs write it."""

import csv
import dataclasses
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from .common import Readings, Table

# The first of those that make equally much of the text numbers is taken.
_SEPARATORS = ";\t|, "
_SAMPLED_LINES, _SAMPLED_LENGTH = 100, 1000
# Minus signs, and marks that can only group digits.
_PLAIN = str.maketrans("\u2212\u2013", "--", "\u00a0\u202f\u2009'\u2019")
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
# Julia writes 1.5f0 in single precision, and its imaginary unit is im.
_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:[eEdDf][-+]?\d+)?|(?i:nan|inf)(?:32)?)"
_IMAGINARY = rf"{_UNSIGNED}\*?(?:im|[ij])"
_WITH_POINT = re.compile(
    rf"[-+]?(?:[1-9]\d?\d?(?:,\d\d\d)+(?:\.\d*)?|{_UNSIGNED})"
    rf"|\(?(?:[-+]?{_UNSIGNED} ?[-+] ?|[-+])?{_IMAGINARY}\)?"
)
# The sign in 1.5 - 2i parts no columns, though that in 1.5 -2i may.
_INNER_SIGN = re.compile(rf"(?<=[\d.fN]) +([-+]) +(?={_IMAGINARY})")
_WITH_COMMA = re.compile(
    rf"[-+]?(?:[1-9]\d?\d?(?:[. ]\d\d\d)+|\d+)(?:,\d+)?{_EXPONENT}|(?i:nan|inf)"
)
# What stands for a missing number, and what is left of numbers that were split at the wrong
# separator. Neither is ever a title or a comment.
_MISSING = re.compile(r"(?i:n/?a|null)|#(?:N/A|[A-Z/0]+[!?])")
_GARBLED = re.compile(rf"(?!\d{{4}}-\d\d-\d\d)(?=.*\d)[-+\d.,;|\seE]+|{_MISSING.pattern}")
_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T][\d:.]+\w*)?")
# Words of which a number can be made, as in 2*pi or sqrt(2).
_MATHEMATICAL = re.compile(
    r"(?i:\b(?:(?:np|numpy|math)\.)?(?:(?:pi|\u03c0|eps|inf|infinity|nan|true|false)\b"
    r"|(?:sqrt|exp|log|log10|ln|abs|a?(?:sin|cos|tan)[dh]?|float(?:32|64)?)(?=\()))"
)
# Labels that begin with no letter: ordinals, and R's [1,] and [,1].
_NUMBERED = re.compile(r"\d+(?:st|nd|rd|th)\b.*|\[\d*,\d*\]")
NO_NUMBERS = "it is not a .mat file or another format that can be read, and has no row of numbers"


@dataclasses.dataclass
class Dialect:
    """The separator that the user has named, and whether earlier files suggest decimal commas."""

    separator: str | None
    expects_commas: bool = False


class Row(NamedTuple):
    place: str
    cells: list[Any]


def read_table(text: str, dialect: Dialect) -> Any:
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip()
        if _MISSING.match(line) or not line.lstrip().startswith(("#", "%", "sep="))
    }
    sample = {number: lines[number][:_SAMPLED_LENGTH] for number in [*lines][:_SAMPLED_LINES]}

    def numeric_length(separator: str) -> int:
        rows = _rows(sample, separator)
        return sum(len(cell) for row in rows for cell in row.cells if _is_number(cell))

    separator = dialect.separator or max(_SEPARATORS, key=numeric_length)
    rows = _rows(lines, separator)
    is_split = any(sum(map(_is_number, row.cells)) > 1 for row in rows)
    has_commas = any("," in line for line in lines.values())
    if separator != "," and (is_split or dialect.separator):
        dialect.expects_commas |= separator == ";" or has_commas
    expects_commas = dialect.expects_commas and separator == ";"
    if is_split or dialect.separator or separator == "," or not has_commas:
        return matrix_in(rows, NO_NUMBERS, expects_commas)
    try:
        by_commas = matrix_in(_rows(lines, ","), NO_NUMBERS)
    except InputError:
        return matrix_in(rows, NO_NUMBERS, expects_commas)
    try:
        column = matrix_in(rows, NO_NUMBERS, expects_commas)
    except InputError as error:
        return Readings(by_commas, error)
    if column.shape == by_commas.shape:
        return column
    return Readings(column, by_commas) if expects_commas else Readings(by_commas, column)


def matrix_in(rows: list[Row], if_empty: str, expects_commas: bool = False) -> Any:
    """The numbers, without titles, notes, empty rows, and the labels of rows and columns."""
    given = rows = [row for row in rows if any(cell != "" for cell in row.cells)]
    first = next((k for k, row in enumerate(rows) if not _is_prose(row.cells)), None)
    if first is None:
        raise InputError(if_empty)
    last = max(k for k, row in enumerate(rows) if not _is_prose(row.cells))
    heading, rows = rows[first - 1].cells if first else [], rows[first : last + 1]
    heading_of_numbers = None
    if len(rows) > 1 and rows[0].cells[0] == "" and _is_numbering(rows[0].cells[1:]):
        first_column = [row.cells[0] for row in rows[1:]]
        if _is_numbering(first_column) or _are_labels(first_column):
            heading = heading_of_numbers = rows[0].cells
            rows = rows[1:]
    places = {row.place for row in rows}
    around = [row for row in given if row.place not in places]
    width = max(len(row.cells) for row in rows)
    columns = [*zip(*((row.cells + [""] * width)[:width] for row in rows), strict=True)]
    filled = [k for k, cells in enumerate(columns) if any(cell != "" for cell in cells)]
    start, end = filled[0], filled[-1] + 1
    titles = heading + [""] * width
    is_index = titles[start] == "" != titles[end - 1] and _is_numbering([*columns[start]])
    # Labels stand in the first column, or else under a title.
    labels = [k for k in range(start, end) if (k == start or titles[k]) and _are_labels(columns[k])]
    kept = [k for k in range(start + is_index, end) if k not in labels] or [start]
    skipped = [row.place for row in around]
    skipped += [
        f"column {k + 1}" for k in range(start, width) if k not in kept and (k < end or titles[k])
    ]
    rows = [Row(row.place, [columns[k][i] for k in kept]) for i, row in enumerate(rows)]
    has_commas = _has_decimal_commas(rows, expects_commas)
    for row in around:
        # A row that fills the matrix's columns, and has a number, belongs to it and has a fault.
        cells = [row.cells[k] for k in kept if k < len(row.cells)]
        fills = len(cells) == len(kept) and "" not in cells and row.cells is not heading_of_numbers
        are_dates = len(cells) > 1 and all(_DATE.fullmatch(str(cell)) for cell in cells)
        for cell in cells if fills and (are_dates or any(map(_is_number, cells))) else ():
            _number(cell, has_commas, row)
    numbers = [[_number(cell, has_commas, row) for cell in row.cells] for row in rows]
    table = np.array(numbers).view(Table)
    table.skipped = tuple(skipped)
    table.has_inner_labels = kept[0] == start and len(kept) < end - start
    return table


def plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text.translate(_PLAIN))


def _rows(lines: dict[int, str], separator: str) -> list[Row]:
    def cells(line: str) -> list[str]:
        line = _INNER_SIGN.sub(r"\1", plain(line))
        if separator == " ":
            return line.rstrip("; ").split()
        split = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        return [cell.strip() for cell in split]

    return [Row(f"line {number}", cells(line)) for number, line in lines.items()]


def _is_number(cell: Any) -> bool:
    return isinstance(cell, float) or any(p.fullmatch(cell) for p in (_WITH_POINT, _WITH_COMMA))


def _is_word(cell: Any) -> bool:
    """False of all that may stand for a number, such as 1/2, 50%, 3 kg, -k/m, sqrt(2) or =A1."""
    if cell == "" or _is_number(cell) or _GARBLED.fullmatch(cell):
        return False
    if _DATE.fullmatch(cell) or _NUMBERED.fullmatch(cell):
        return True
    rest, constants = _MATHEMATICAL.subn("0", cell)
    if constants and not re.search(r"[^\W\d]", rest):
        return False
    if re.match(r"[(\[{\"#% ]*[^\W\d]", cell):
        return True
    if re.match(r"[-+=][\w(.$]", cell):
        return False
    # A title may begin with a year, and a rule has no digits at all.
    return len(re.findall(r"[^\W\d]{3,}", rest)) > 1 or not re.search(r"\d", cell)


def _are_labels(cells: Sequence[Any]) -> bool:
    """A spreadsheet turns 1/2 into a date, so those are none."""
    return all(_is_word(cell) and not _DATE.fullmatch(cell) for cell in cells)


def _is_prose(cells: list[Any]) -> bool:
    """A row with more numbers than that has a mistake in it, and must not be dropped."""
    filled = [cell for cell in cells if cell != ""]
    numbers = sum(not _is_word(cell) for cell in filled)
    return (2 if _is_word(filled[0]) else 4) * numbers < len(filled)


def _is_numbering(cells: list[Any]) -> bool:
    """Whether they are 0, 1, 2 or 1, 2, 3, as pandas and R number rows and columns."""
    written = [f"{cell:g}" if isinstance(cell, float) else cell for cell in cells]
    return any(written == [str(k + start) for k in range(len(cells))] for start in (0, 1))


def _has_decimal_commas(rows: list[Row], expects_commas: bool) -> bool:
    marked = [
        (row.place, cell, bool(_WITH_POINT.fullmatch(cell)), bool(_WITH_COMMA.fullmatch(cell)))
        for row in rows
        for cell in row.cells
        if isinstance(cell, str) and ("," in cell or "." in cell or " " in cell)
    ]
    for _, _, with_point, with_comma in marked:
        if with_point != with_comma:
            return with_comma
    for place, cell, is_number, _ in marked:
        if is_number and "," in cell:
            if expects_commas:
                return True
            raise InputError(
                f"{place} has {cell}, whose comma may be decimal or may group thousands; write it "
                "with a decimal point and no grouping"
            )
    return False


def _number(cell: Any, has_commas: bool, row: Row) -> complex:
    if isinstance(cell, float):
        return cell
    if cell == "":
        raise InputError(f"{row.place} has an empty cell, or is shorter than others; write 0 for 0")
    if not (_WITH_COMMA if has_commas else _WITH_POINT).fullmatch(cell):
        why = "which is not a number; a table holds one matrix"
        if cell.startswith("="):
            why = "a formula with no stored value; open and save the file in a spreadsheet"
        elif re.fullmatch(r"[-+]?[\d.,]+ ?(%|[/\u2044] ?[\d.]+)", cell):
            why = "which is not a plain number; write it as a decimal"
        elif _is_number(cell):
            why = f"but other numbers have a decimal {'comma' if has_commas else 'point'}"
        raise InputError(f"{row.place} has {cell!r:.40}, {why}")
    text = cell.replace(".", "").replace(",", ".") if has_commas else cell.replace(",", "")
    text = re.sub(r"[ ()*]|(?<=nan|inf)32", "", text.lower())
    text, is_complex = re.subn(r"(?:im|i|j)$", "j", re.sub(r"d|(?<!n)f", "e", text))
    return complex(text) if is_complex else float(text)

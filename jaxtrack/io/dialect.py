"""How a text table is laid out, from its first lines: header, separator and decimal mark."""

import csv
import re
from dataclasses import dataclass, replace

from jaxtrack.errors import InputError
from jaxtrack.io.lines import blocks, decoded
from jaxtrack.io.source import Accept
from jaxtrack.tables.units import ANGLES, is_unit

COMMENTS = ("#", "//", "%")
HEADER_LINES = 1000
MOST_COLUMNS = 10_000

_SEPARATORS = ("\t", ";", ",", "|", " ")  # " " stands for any run of blanks
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)([eEdD][-+]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?[\d. \u00a0\u202f']*,\d+([eE][-+]?\d+)?")
_UNIT_NOTE = re.compile(r"(?i)[#%/\s]*((?:\w+[ _])?units?) *[:=] *(.*?)[\s,;]*")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Dialect:
    """The layout of a text table.

    Attributes:
        names: the header, or "1", "2", ... if there is none.
        start: the byte at which the rows begin.
        commas: the columns that are written with decimal commas.
        doubtful: those among them whose commas could just as well separate thousands.
        lists: the columns of a Geant4 ntuple that hold vectors, and what separates their items.
        notes: what lines above the table say about units, such as `# units: mm`.
    """

    names: tuple[str, ...]
    separator: str
    start: int
    line_bytes: float
    commas: frozenset[str] = frozenset()
    doubtful: frozenset[str] = frozenset()
    lists: tuple[tuple[str, str], ...] = ()
    notes: tuple[tuple[str, str], ...] = ()
    geant4: bool = False


def find_dialect(path: str, accept: Accept) -> Dialect:
    lines, ends = _first_lines(path)
    if not any(lines):
        raise InputError("The file is empty: give one with hits.")
    if lines[0].startswith("#class tools::wcsv::ntuple"):
        return _geant4(lines, ends)
    index, names, separator = _header(lines, accept)
    body = [i for i in range(index + 1, len(lines)) if _is_row(lines[i])]
    if body:
        separator = _row_separator(lines[body[0]], len(names), separator)
        first = cells(lines[body[0]], separator)
        if len(first) > len(names) and not any(first[len(names) :]):
            names += [""] * (len(first) - len(names))  # rows end with a separator
        while len(names) > len(first) and not names[-1]:
            names.pop()
        units = [cell.strip("[]()") for cell in first]
        if sum(map(is_unit, units)) >= 2 and not any(map(_NUMBER.fullmatch, first)):
            pairs = zip(names[::-1], units[::-1] + [""] * len(names), strict=False)
            known = {u for u in units if is_unit(u) or u.lower() in (*ANGLES, "deg")}
            names = [f"{name} [{u}]" if u in known else name for name, u in pairs][::-1]
            index = body.pop(0)
    if len(names) > MOST_COLUMNS:
        raise InputError(f"It has over {MOST_COLUMNS} columns: write one hit on each line.")
    start = ends[index] if index >= 0 else 0
    dialect = Dialect(tuple(names), separator, start, (ends[-1] - start) / max(len(body), 1))
    notes = (_UNIT_NOTE.fullmatch(line) for line in lines[: body[0] if body else None])
    dialect = replace(dialect, notes=tuple((note[1], note[2]) for note in notes if note))
    return _with_decimal_marks(dialect, [cells(lines[i], separator) for i in body[:300]])


def cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        row = line.split(separator)
    return [cell.strip() for cell in row]


def _first_lines(path: str) -> tuple[list[str], list[int]]:
    lines, ends = [], []
    for end, block in blocks(path, size=1 << 16):
        for line in block.splitlines(keepends=True):
            end += len(line)
            lines.append(decoded(line).strip(" \r\n\x1a"))
            ends.append(end)
        if len(lines) > HEADER_LINES + 300 or end > 1 << 20:
            break
    return lines, ends


def _is_row(line: str) -> bool:
    return bool(line.strip(' \t,;|"-=+:')) and not line.lstrip().startswith(COMMENTS)


def _header(lines: list[str], accept: Accept) -> tuple[int, list[str], str]:
    """The line that names the wanted columns. It may be a comment, as NumPy writes it."""
    found = None
    for index, line in enumerate(lines[:HEADER_LINES]):
        if len(line) > 1 << 18:
            raise InputError(
                "A line is too long for a header or a hit: write one hit on each line."
            )
        text = line if _is_row(line) else re.sub(r"^\s*(#|//|%)+ *(columns *:)?", "", line)
        splits = [(_names(text, mark), mark) for mark in _SEPARATORS if mark in text]
        if _is_row(line) and found and _is_hit(line, len(found[1])):
            break
        for names, separator in splits:
            if len(names) <= MOST_COLUMNS and accept(names):
                if found is None or _is_row(line) or not _is_row(lines[found[0]]):
                    found = index, names, separator
                break
    if found:
        return found
    rows = [index for index, line in enumerate(lines) if _is_row(line)]
    if not rows:
        raise InputError("It holds only comments and empty lines: give a table of hits.")
    last = lines[rows[min(len(rows) - 1, 20)]]
    separator = next((mark for mark in _SEPARATORS if mark in last), ",")
    width = len(cells(last, separator))
    index = next(i for i in rows if len(cells(lines[i], separator)) == width)
    if _is_hit(lines[index], width):
        if (
            index > rows[0]
            and not _is_hit(lines[rows[0]], 0)
            and len(_names(lines[rows[0]], separator)) > 2
        ):
            return rows[0], _names(lines[rows[0]], separator), separator
        return rows[0] - 1, [str(number + 1) for number in range(width)], separator
    return index, _names(lines[index], separator), separator


def _is_hit(line: str, width: int) -> bool:
    rows = (cells(line, separator) for separator in _SEPARATORS)
    return any(len(r) >= width and sum(bool(_NUMBER.fullmatch(c)) for c in r) > 1 for r in rows)


def _names(line: str, separator: str) -> list[str]:
    names: list[str] = []
    for cell in cells(line, separator):
        if separator == " " and names and cell[:1] in "[(":
            names[-1] += f" {cell}"  # the unit of the name before it
        else:
            names.append(cell)
    return names


def _row_separator(row: str, width: int, of_header: str) -> str:
    for separator in (of_header, *_SEPARATORS):
        found = cells(row, separator)
        if separator == " " and any(cell.endswith((",", ";")) for cell in found):
            continue
        if len(found) == width or (len(found) > width and not any(found[width:])):
            return separator
    return of_header


def _with_decimal_marks(dialect: Dialect, rows: list[list[str]]) -> Dialect:
    commas, doubtful = set(), set()
    for name, *column in zip(
        dialect.names, *(r for r in rows if len(r) == len(dialect.names)), strict=True
    ):
        with_comma = [cell for cell in column if _DECIMAL_COMMA.fullmatch(cell)]
        grouped = all(map(_THOUSANDS.fullmatch, with_comma))
        if with_comma and not (grouped and any("." in cell for cell in column)):
            commas.add(name)
            if (
                grouped
                and dialect.separator != ";"
                and any(c.lstrip("-").isdigit() for c in column)
            ):
                doubtful.add(name)
    return replace(dialect, commas=frozenset(commas), doubtful=frozenset(doubtful))


def _geant4(lines: list[str], ends: list[int]) -> Dialect:
    """Geant4 declares the separators by their character codes, then `#column TYPE NAME`."""
    count = next((i for i, line in enumerate(lines) if not line.startswith("#")), len(lines))
    marks, columns = {"#separator": ",", "#vector_separator": ";"}, []
    for line in lines[:count]:
        word, _, rest = line.partition(" ")
        if word in marks:
            marks[word] = chr(int(rest))
        elif word == "#column":
            columns.append(rest.partition(" ")[::2])
    lists = [name for kind, name in columns if "vector" in kind or kind.endswith("[]")]
    return Dialect(
        names=tuple(name for _, name in columns),
        separator=marks["#separator"],
        start=ends[count - 1],
        line_bytes=10 * len(columns)
        if lists
        else (ends[-1] - ends[count - 1]) / max(len(lines) - count, 1),
        lists=tuple((name, marks["#vector_separator"]) for name in lists),
        geant4=True,
    )

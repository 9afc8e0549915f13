"""CSV and other text tables, Geant4's ntuples among them."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from jaxtrack.errors import InputError, InputWarning
from jaxtrack.io.cells import MISSING, NotANumber, escaped, looks_cut_off, numbers_of, unescaped
from jaxtrack.io.dialect import Dialect, cells, find_dialect
from jaxtrack.io.lines import blocks, decoded, is_utf8, line_number, unpacked_size
from jaxtrack.io.source import Accept, Chunks, Source, Tables
from jaxtrack.tables.arrow import as_lists, lengths, whole
from jaxtrack.tables.units import stated_units

_COMMENT = re.compile(rb"^[ \t]*(?:#(?!N/A|NUM!)|//|%).*\n", re.MULTILINE)
_EMPTY_ROW = re.compile(rb'^[ \t,;|"=+:\x1a-]*\n', re.MULTILINE)


@dataclass(frozen=True, kw_only=True)
class TextSource(Source):
    dialect: Dialect

    def chunks(self, names: Sequence[str], numbers: Sequence[str] = (), at: int = 0) -> Chunks:
        commas = self.dialect.commas.intersection(numbers)
        if commas and commas <= self.dialect.doubtful:
            raise InputError(
                f"The commas in column {min(commas)!r} could mark decimals or thousands: save it"
                " with decimal points and no grouping."
            )
        start, table, tail = at or self.dialect.start, None, b""
        for place, block in blocks(self.path, start):
            table = self._table(self._tidied(block), place, names, numbers, "," if commas else ".")
            tail = tail[-8192:] + block[-8192:]
            if looks_cut_off(tail, self.dialect.separator):
                self._warn("its last line seems cut off: check that the file is complete")
            if not is_utf8(block) and any(map(_has_accents, table.columns)):
                self._warn("its text is not UTF-8 and was read as Windows-1252: check the ids")
            yield place, table
        if table is None:
            yield start, self._table(b"", start, names, numbers, ".")

    def _tidied(self, block: bytes) -> bytes:
        """UTF-8 lines without comments, each ending in a line feed."""
        separator = self.dialect.separator
        if not block.endswith((b"\n", b"\r")):
            block += b"\n"
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if any(mark in block for mark in (b"#", b"/", b"%")):
            if any(self._is_commented_row(line) for line in _COMMENT.findall(block)):
                self._warn("rows that start with # or % are skipped: quote ids that start so")
            block = _COMMENT.sub(b"", block)
        if not block.isascii():
            block = "\n".join(map(decoded, block.split(b"\n"))).encode()
        if separator == " ":
            block = block.replace(b"\t", b" ")
            while b"  " in block:
                block = block.replace(b"  ", b" ")
            block = block.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")
        elif b'"' in block:
            block = re.sub(rb'(?<=[,;\t|]) +"', b'"', block) if b' "' in block else block
        return block

    def _table(
        self, block: bytes, place: int, names: Sequence[str], numbers: Sequence[str], decimal: str
    ) -> pa.Table:
        lists = dict(self.dialect.lists)
        floats = [name for name in numbers if name not in lists]
        try:
            columns = self._parsed(block, names, floats, decimal)
            # A row of empty vectors is an event without hits, which keeps its number.
            if len(lists) == len(self.names) or not _may_have_empty_rows(columns):
                return self._finished(columns, block, place, numbers, decimal)
        except pa.ArrowInvalid:
            pass
        block = _EMPTY_ROW.sub(b"", block)
        try:
            columns = self._parsed(block, names, floats, decimal)
        except pa.ArrowInvalid:
            try:
                columns = self._parsed(block, names, (), decimal)
            except pa.ArrowInvalid as error:
                raise self._uneven_row(block, place) from error
        return self._finished(columns, block, place, numbers, decimal)

    def _parsed(
        self, block: bytes, names: Sequence[str], floats: Sequence[str], decimal: str
    ) -> dict[str, pa.Array]:
        types = {name: pa.float64() if name in floats else pa.string() for name in names}
        if not block.strip(b"\n"):
            return {name: pa.array([], kind) for name, kind in types.items()}
        position = {name: str(self.names.index(name)) for name in names}
        table = csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(
                column_names=[str(index) for index in range(len(self.names))],
                block_size=len(block) + 1,
                use_threads=False,
            ),
            csv.ParseOptions(delimiter=self.dialect.separator),
            csv.ConvertOptions(
                column_types={position[name]: kind for name, kind in types.items()},
                include_columns=list(position.values()),
                null_values=MISSING,
                decimal_point=decimal,
            ),
        )
        if b'"' in block and len(table) != sum(map(bool, block.split(b"\n"))):
            raise pa.ArrowInvalid("A quotation runs over the end of its line")
        return {name: whole(table[position[name]]) for name in names}

    def _finished(
        self,
        columns: dict[str, pa.Array],
        block: bytes,
        place: int,
        numbers: Sequence[str],
        decimal: str,
    ) -> pa.Table:
        lists = dict(self.dialect.lists)
        for name, column in columns.items():
            if column.type != pa.string():
                continue
            if b" " in block or b"\t" in block:
                column = pc.utf8_trim_whitespace(column)
            if b"'" in block:
                column = unescaped(column)
            if pc.min(pc.binary_length(column)).as_py() == 0:
                column = pc.if_else(pc.equal(column, ""), None, column)
            if name in lists:
                items = pc.split_pattern(column, lists[name])
                values = items.flatten().cast(pa.float64() if name in numbers else pa.string())
                column = as_lists(values, lengths(items))
            elif name in numbers:
                try:
                    column = numbers_of(column, decimal)
                except NotANumber as error:
                    line = [line for line in block.split(b"\n") if line][error.row]
                    raise self._not_a_number(name, column[error.row], line, place) from None
            columns[name] = column
        return pa.table(columns)

    def _not_a_number(self, name: str, cell: pa.Scalar, line: bytes, place: int) -> InputError:
        value, cure = cell.as_py(), "correct it, or leave the cell empty"
        if value == name:
            cure = "it repeats the header, so give the joined files one by one"
        elif re.fullmatch(r"[-+\d.,]+", value):
            cure = "use one decimal mark throughout, and do not group digits"
        return InputError(
            f"{self._where(line, place)} has {value[:40]!r} for {name!r}, not a number: {cure}."
        )

    def _uneven_row(self, block: bytes, place: int) -> InputError:
        for line in filter(None, block.split(b"\n")):
            found = len(cells(decoded(line), self.dialect.separator))
            if line.count(b'"') % 2:
                return InputError(f"{self._where(line, place)} leaves a quotation open: close it.")
            if found != len(self.names):
                cure = "complete or remove it, and check that the file is not cut off"
                if found > len(self.names):
                    cure = "name every column, and keep the separator out of numbers and ids"
                return InputError(
                    f"{self._where(line, place)} has {found} cells for {len(self.names)} columns:"
                    f" {cure}."
                )
        return InputError("Its rows cannot be divided into cells: save it again as plain CSV.")

    def _where(self, line: bytes, place: int) -> str:
        number = line_number(self.path, line, place)
        return f"Line {number}" if number else f"The line {decoded(line)[:60]!r}"

    def _is_commented_row(self, line: bytes) -> bool:
        row = cells(decoded(line).strip(), self.dialect.separator)
        return len(row) == len(self.names) and bool(re.fullmatch(r"[-+\d.,eE]+", row[-1]))

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}.", InputWarning, stacklevel=2)


def _has_accents(column: pa.ChunkedArray) -> bool:
    return column.type == pa.string() and not pc.all(pc.string_is_ascii(column)).as_py()


def _may_have_empty_rows(columns: dict[str, pa.Array]) -> bool:
    first = next(iter(columns.values()))
    if first.type != pa.string():
        return first.null_count > 0
    return pc.min(pc.binary_length(pc.ascii_trim(first, ' \t,;|"=+:\x1a-'))).as_py() == 0


def open_tables(path: str, name: str | None, accept: Accept) -> Tables:
    dialect = find_dialect(path, accept)
    source = TextSource(
        path=path,
        names=dialect.names,
        hits=round(max(unpacked_size(path) - dialect.start, 0) / max(dialect.line_bytes, 1)),
        lists=frozenset(dict(dialect.lists)),
        units=stated_units(dict(dialect.notes), dialect.names),
        geant4=dialect.geant4,
        dialect=dialect,
    )
    return {"": source}


def write(path: Path, tables: Iterable[pa.Table], schema: pa.Schema, metadata: str) -> None:
    """Plain CSV has no room for the metadata: a comment would trip most readers."""
    header = pa.table([[name] for name in schema.names], names=schema.names)
    with open(path, "wb") as stream:
        _write_rows(stream, header)
        for table in tables:
            _write_rows(stream, table)


def _write_rows(stream: object, table: pa.Table) -> None:
    columns, quote = table.columns, False
    for index, column in enumerate(columns):
        if pa.types.is_fixed_size_list(column.type):  # as JSON, which pandas and others can parse
            joined = pc.binary_join(column.cast(pa.list_(pa.string())), ",")
            columns[index], quote = pc.binary_join_element_wise("[", joined, "]", ""), True
        if column.type == pa.string():
            words = column.unique()
            if not escaped(words).equals(words):
                columns[index] = escaped(column)
            quote |= pc.match_substring_regex(words, '[",;\t\r\n]|^[#%/]').true_count > 0
    options = csv.WriteOptions(include_header=False, quoting_style="needed" if quote else "none")
    csv.write_csv(pa.table(columns, names=table.column_names), stream, options)

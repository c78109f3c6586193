"""Tables as people save them: CSV, TSV, whitespace tables, xlsx and Parquet.

Cells stay text until a column is asked for, so a fault in a column that the fit does not use does no
harm. What the reader skips or assumes goes in `Table.notes`, and rows dropped on request in
`Table.doubts`; what is ambiguous is refused.
"""

import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from deepfid.base import limits
from deepfid.base.doubts import Doubt, announce
from deepfid.base.errors import InputError, naming_memory
from deepfid.base.progress import stage
from deepfid.base.spelling import respell
from deepfid.files.table.decoding import as_utf8, check_shape, read_bytes
from deepfid.files.table.grid import Grid, normalised
from deepfid.files.table.layout import HEAD_LINES, Layout, find_layout
from deepfid.files.table.numbers import Marks, is_number, marks_shown, read_numbers, tidy
from deepfid.files.table.parquet import is_parquet, parquet_as_text
from deepfid.files.table.rows import WHITESPACE
from deepfid.files.table.units import is_units_row, unit_of, without_percent
from deepfid.files.table.xlsx import UNCALCULATED, is_workbook, sheet_as_text, uncalculated
from deepfid.frames.binary import outcome_words
from deepfid.frames.cells import SAMPLE_ROWS, is_missing, mostly, split_sign
from deepfid.frames.columns import (
    LIMIT_ELSEWHERE,
    UNITS,
    dropped_rows,
    listing,
    loose_matches,
    missing_column,
    refuse_labels,
)
from deepfid.frames.dates import is_date
from deepfid.frames.elapsed import is_elapsed
from deepfid.frames.times import HOURS, read_times

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}
_ROW_NUMBERS = ("column 1", "rownames", "index", "Unnamed: 0")
_DATE_OR_TIME = re.compile(r"\d+([-/.])\d+\1\d+|\d+:\d\d")
_LIMIT_SIGNS = re.compile("[<>≤≥]")
_RESPONSE_WORDS = 3  # two outcomes, and a stray word that a message can then name
_DROP = "or leave such rows out with --drop-invalid."


@naming_memory()
@stage("reading the table")
def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    skip: int | None = None,
    names: Sequence[str] | None = None,
    stack: Mapping[str, Sequence[str]] | None = None,
    where: str | None = None,
) -> "Table":
    """Read a CSV, TSV, whitespace, xlsx or Parquet table. Its layout is found from the file unless given.

    Args:
        path: the file, which may be gzipped, or "-" for standard input.
        encoding: of a text file, such as "cp1252".
        delimiter: one sign, "tab" or "space".
        decimal: "." or ",".
        sheet: the name of a workbook's sheet.
        skip: the number of lines above the header.
        names: the columns of a file with no header.
        stack: for a new column, the replicate columns to put end to end in it. The column `replicate`
            then says from which each row came.
        where: a condition that chooses the rows, such as `dose > 0 & state == "treated"`.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("doses.csv").write_text("dose;response\\n1;0,25\\n2;0,5\\n")
        >>> deepfid.read_table("doses.csv").numbers(["response"]).to_dict("list")
        {'response': [0.25, 0.5]}
        >>> _ = Path("wide.csv").write_text("t,y1,y2\\n0,5,6\\n1,3,4\\n")
        >>> deepfid.read_table("wide.csv", stack={"y": ["y1", "y2"]}, where="t > 0").frame().to_dict("list")
        {'t': [1.0, 1.0], 'y': [3.0, 4.0], 'replicate': ['y1', 'y2']}
    """
    delimiter = _DELIMITER_NAMES.get(delimiter or "", delimiter)
    _check_arguments(path, delimiter, decimal, skip, names)
    notes: list[str] = []
    text = read_bytes(Path(path))
    last_percentages: dict[int, int] = {}
    if is_workbook(text):
        text, last_percentages = sheet_as_text(text, sheet, decimal or ".", notes)
        delimiter = "\t"
    elif sheet is not None:
        raise InputError(f"{Path(path).name!r} is not a workbook, so it has no sheets.", "Leave out --sheet.")
    elif is_parquet(text):
        text, delimiter, decimal = parquet_as_text(text), "\t", "."
        skip = 0 if names is None else 1  # Given names replace the file's header.
    else:
        text = as_utf8(text, encoding, notes)
    check_shape(rows=text.count(b"\n") - HEAD_LINES)
    layout = _find_layout(text, delimiter, skip, None if names is None else list(names))
    if layout.delimiter != WHITESPACE:
        check_shape(cells=text.count(layout.delimiter.encode()))
    if skip is None and (layout.header_line or 0) > 1:
        notes.append(f"The header is on line {layout.header_line}; the lines above it were skipped.")
    table = Table(text, layout, decimal, notes)
    in_body = [column for column, line in last_percentages.items() if line > layout.header_end]
    table._fractions = {name for column, name in enumerate(table._grid.names) if column in in_body}
    if stack:
        table._stack(stack)
    if where is not None:
        table._keep_where(where)
    return table


class Table:
    """The cells of a file, which stay text until a column is asked for.

    Attributes:
        notes: what the reader skipped or assumed.
        units: of the columns that have one. A frame carries them in `attrs["units"]`.
        doubts: about rows that were dropped on request, or that `where` missed by their spelling.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("gaps.csv").write_text("t,y\\n1,0.5\\n2,NA\\n3,0.9\\n")
        >>> table = deepfid.read_table("gaps.csv")
        >>> table.numbers(["t", "y"], drop_invalid=True).index.tolist(), len(table.doubts)
        ([2, 4], 1)
    """

    def __init__(self, text: bytes, layout: Layout, decimal: str | None, notes: list[str]) -> None:
        self._grid, self._header_line = Grid(text, layout), layout.header_line
        self.notes = [*map(respell, notes), *self._grid.notes]
        self.doubts: list[Doubt] = []
        self.units: dict[str, str] = {}
        self._time_units: dict[str, str] = {}  # so that dates keep their origin when rows are left out
        self._fractions: set[str] = set()  # columns that a workbook shows as percentages
        self._marks = Marks(decimal, _likely_mark(layout))
        self._read_units_row()

    @property
    def lines(self) -> list[int]:
        """The line of the file on which each row starts."""
        return self._grid.lines

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return [name for name in self._grid.names if name]

    def cells(self, column: str) -> pd.Series:
        """A column's cells as written, less the spaces around them, indexed by line."""
        cells = self._cells(column)
        if UNCALCULATED in cells:
            raise uncalculated(f"Line {self.lines[cells.index(UNCALCULATED)]}, column {column!r}")
        return pd.Series([cell.strip() for cell in cells], self._index(), name=column)

    def as_numbers(self, column: str, cells: list[str] | None = None) -> np.ndarray:
        """A column as floats, with NaN for a bad value. `cells`, one for each row, stand in for its own."""
        name, cells = self._name(column), self._cells(column) if cells is None else cells
        if (times := read_times(cells, name, self._time_units.get(name, ""))) is not None:
            values, unit = times
            self.units[name] = self._time_units[name] = unit
            kind, example = ("times", ": 1:30:00 is 1.5") if unit == HOURS else ("dates", "")
            self.note(f"The {kind} in column {name!r} were read as {unit}{example}.")
            return values
        if name in self._fractions:
            self.note(f"Column {name!r} is shown as percentages, and holds fractions: 50% was read as 0.5.")
        if (plain := without_percent(cells)) is not None:
            cells, self.units[name] = plain, "%"
            self.note(f"Column {name!r} holds percentages: 50% was read as 50.")
        values, mark = read_numbers(cells, self._marks, column, self.lines)
        if mark == "," and self._marks.stated is None:
            self.note("Commas in numbers were read as decimal marks.")
        return values

    @stage("reading the columns")
    def numbers(
        self, columns: Sequence[str], drop_invalid: bool = False, by: str | None = None
    ) -> pd.DataFrame:
        """These columns as finite floats, indexed by line. A bad value is an error, or drops its row.

        The column `by` comes along as text, and must name a group on every row.
        """
        return self._checked(columns, drop_invalid, [by])[0]

    @stage("reading the columns")
    def for_fit(
        self,
        columns: Sequence[str],
        labelled: Sequence[str],
        responses: Mapping[str, bool],
        drop_invalid: bool = False,
        spare: int = 0,
    ) -> pd.DataFrame:
        """`numbers`, with columns of labels, with `responses`, and with up to `spare` others as text.

        A response keeps its limits, such as "<0.5", or its words. `responses[name]` allows empty cells.
        """
        for column in columns:
            if self._holds_words(column):
                refuse_labels(column, self.cells(column))
        frame, kept = self._checked(columns, drop_invalid, labelled, responses)
        used = {self._name(name) for name in frame}
        others = [name for name in self.columns if name not in used and self.columns.count(name) == 1]
        for name in others[:spare]:
            frame[name] = self.labels(name)[kept].array
        return frame

    def _as_response(self, column: str) -> np.ndarray:
        """Numbers, with any limits such as "<0.5" as text; or the words of a binary outcome."""
        cells = self._cells(column)
        if self._holds_words(column):
            words = self.labels(column)
            if len(set(outcome_words(words).values())) <= _RESPONSE_WORDS:
                return words.where(words != "").to_numpy(dtype=object)
        if not _LIMIT_SIGNS.search("".join(cells)):
            return self.as_numbers(column)
        signs, unsigned = zip(*map(split_sign, cells), strict=True)
        pairs = zip(signs, self.as_numbers(column, list(unsigned)).tolist(), strict=True)
        return np.array(
            [f"{sign}{x!r}" if sign and math.isfinite(x) else x for sign, x in pairs], dtype=object
        )

    def _checked(
        self,
        columns: Sequence[str],
        drop_invalid: bool,
        labelled: Sequence[str | None],
        responses: Mapping[str, bool] | None = None,
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """These columns without their bad rows, and a mask of the rows that were kept."""
        responses, groups = responses or {}, [name for name in labelled if name is not None]
        for column in [*responses, *columns, *groups]:
            self.cells(column)  # Refuses an unknown column or an uncalculated formula.
        values = {column: self._as_response(column) for column in responses}
        values |= {column: self.as_numbers(column) for column in columns}
        faults = {name: _is_missing_or_infinite(column) for name, column in values.items()}
        for name in (name for name in responses if responses[name]):
            open_end = self.cells(name).map(_is_open_end).to_numpy(dtype=bool)
            faults[name] = faults[name] & (~open_end | self._grid.is_ragged())
        for name in (name for name in groups if name not in values):
            values[name] = self.labels(name).to_numpy()
            faults[name] = values[name] == ""
        frame = pd.DataFrame(values, self._index())
        invalid = pd.DataFrame(faults, frame.index).to_numpy(dtype=bool)
        bad = invalid.any(axis=1)
        for row, label in self._grid.summary_rows().items():
            if not drop_invalid:
                raise InputError(
                    f"Line {self.lines[row]} is labelled {label!r}, so it seems to sum up the rows above it.",
                    f"Remove it, relabel it if it is an observation, {_DROP}",
                )
            bad[row] = True
        if bad.any() and (not drop_invalid or bad.all()):
            row = int(bad.argmax())
            raise self._bad_value(row, frame.columns[invalid[row].argmax()], int(bad.sum()))
        if bad.any() and (doubt := dropped_rows(frame, bad)) not in self.doubts:
            self.doubts.append(doubt)
        return self._with_units(frame[~bad]), ~bad

    def labels(self, column: str) -> pd.Series:
        """A column as text, indexed by line. An empty cell, or a row of the wrong width, gives ""."""
        cells = self._cells(column)
        spelling = {cell: normalised(cell) for cell in set(cells)}
        return pd.Series([spelling[cell] for cell in cells], self._index(), name=column)

    @stage("reading the columns")
    def frame(
        self,
        checked: Sequence[str] = (),
        drop_invalid: bool = False,
        by: str | None = None,
        responses: Sequence[str] = (),
    ) -> pd.DataFrame:
        """Every column, as floats if it is mostly numbers and as text otherwise.

        `checked` and `by` are read as `numbers` reads them. Elsewhere a bad value is NaN, with a note.
        `responses` keep their limits, such as "<0.5", for `fit_curve` and `fit_family`.
        """
        kept, chosen = self._checked(checked, drop_invalid, [by], dict.fromkeys(responses, False))
        columns = {}
        for column in dict.fromkeys([*self.columns, *kept]):
            if column in kept or not self._holds_numbers(column):
                columns[column] = (kept[column] if column in kept else self.labels(column)[chosen]).array
                continue
            columns[column] = self.as_numbers(column)[chosen]
            if len(bad := kept.index[~np.isfinite(columns[column])]):
                self.note(f"Column {column!r} has no finite number on {listing('line', bad)}.")
            if len(bad) and _LIMIT_SIGNS.search("".join(self._cells(column))):
                message = f"Column {column!r} holds limits such as <0.5, which were read as NaN."
                remedy = f"Dropping them would bias a fit. Keep them with frame(responses=[{column!r}])."
                announce([Doubt("dropped-rows", message, remedy)])
        return self._with_units(pd.DataFrame(columns, kept.index))

    def number_columns(self, apart_from: Collection[str | None] = ()) -> list[str]:
        """The columns that are mostly numbers, row numbers aside."""
        numeric = [name for name in self.columns if name not in apart_from and self._holds_numbers(name)]
        return numeric[1:] if len(numeric) > 1 and numeric[0] in _ROW_NUMBERS else numeric

    def value_column(self, apart_from: Collection[str | None] = ()) -> str:
        """The table's only column of numbers."""
        numeric = self.number_columns(apart_from)
        if len(numeric) != 1:
            raise InputError(
                f"The table has {len(numeric)} columns of numbers.",
                f"Name the one to fit with --column: {', '.join((numeric or self.columns)[:20])}.",
            )
        return numeric[0]

    def note(self, note: str) -> None:
        """Add to `notes`, once."""
        if (note := respell(note)) not in self.notes:
            self.notes.append(note)

    def _with_units(self, frame: pd.DataFrame) -> pd.DataFrame:
        spelt = {name: self._name(name) for name in frame}
        frame.attrs[UNITS] = {name: self.units[spelt[name]] for name in frame if spelt[name] in self.units}
        return frame

    def _read_units_row(self) -> None:
        heads, names = self._grid.heads(SAMPLE_ROWS), self._grid.names
        first, numeric = [head[0] for head in heads], [mostly(is_number, head[1:]) for head in heads]
        if self._header_line is None or not is_units_row(first, numeric, names):
            return
        self.units = {name: unit for name, cell in zip(names, first, strict=True) if (unit := unit_of(cell))}
        units = ", ".join(self.units.values()) or "none, as it holds only dashes"
        self.note(f"Line {self.lines[0]} was read as units: {units}.")
        self._grid.keep(np.arange(1, len(self.lines)))

    def _stack(self, stack: Mapping[str, Sequence[str]]) -> None:
        sets = list(stack.values()) if isinstance(stack, Mapping) else [""]
        if not all(_is_list_of_names(each) and 2 <= len(each) == len(sets[0]) for each in sets):
            raise InputError(
                "A stack needs two or more columns, and as many in each.", "Write it as y=y1,y2,y3."
            )
        sources = {normalised(new): [self._name(name) for name in old] for new, old in stack.items()}
        lines_with_gaps = self._grid.stack(sources)
        for new, old in sources.items():
            if len(units := {self.units[name] for name in old if name in self.units}) > 1:
                raise InputError(f"The columns {', '.join(old)} have unlike units.", "Convert them to one.")
            if units:
                self.units[new] = units.pop()
            if self._fractions.intersection(old):
                self._fractions.add(new)
            self.note(f"The columns {', '.join(old)} were stacked as {new!r}.")
        if lines_with_gaps:
            self.note(f"Skipped as empty replicates: cells on {listing('line', lines_with_gaps)}.")

    def _keep_where(self, condition: str) -> None:
        from deepfid.formula.syntax.conditions import rows_where  # This loads PyTorch.

        rows = pd.DataFrame(index=self._index())
        kept, note, doubts = rows_where(condition, rows, self.as_numbers, self.labels)
        self.doubts += doubts
        self.note(note)
        # A row of the wrong width has no cells to judge by, so it stays, to be reported.
        self._grid.keep(np.flatnonzero(kept | self._grid.is_ragged()))

    def _index(self) -> pd.Index:
        return pd.Index(self.lines, name="line")

    def _holds_words(self, column: str) -> bool:
        cells = self._cells(column)
        return not (any(map(is_number, cells)) or mostly(is_date, cells) or mostly(is_elapsed, cells))

    def _holds_numbers(self, column: str) -> bool:
        cells = [cell for cell in self._cells(column)[:HEAD_LINES] if cell.strip()]
        return 2 * (sum(map(is_number, cells)) + cells.count(UNCALCULATED)) > len(cells)

    def _name(self, column: str) -> str:
        """The column's name as the table spells it."""
        name, columns = normalised(column), self.columns
        if name not in columns:
            if len(matches := loose_matches(name, columns)) != 1:
                line = self._header_line
                raise missing_column(
                    f"The header, on line {line}, has" if line else "The table has", name, columns
                )
            self.note(f"{name!r} was taken to be the column {matches[0]!r}.")
            return matches[0]
        if columns.count(name) > 1:
            raise InputError(f"Several columns are named {column!r}.", "Give each its own name.")
        return name

    def _cells(self, column: str) -> list[str]:
        return self._grid.column(self._name(column))

    def _bad_value(self, row: int, column: str, count: int) -> InputError:
        line = self.lines[row]
        others = f" {count:,} of {len(self.lines):,} rows have a bad value." if count > 1 else ""
        if line in self._grid.ragged:
            return InputError(
                f"Line {line} has {self._grid.ragged[line]} cell(s) in place of {len(self.columns)}.{others}",
                f"Look for a missing cell or a stray delimiter, {_DROP}",
            )
        cell = self._cells(column)[row].strip()
        problem = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
        remedy = f"Correct it, {_DROP}"
        if split_sign(cell)[0] and is_number(cell):
            remedy = LIMIT_ELSEWHERE
        elif _DATE_OR_TIME.match(cell):
            remedy = "Write dates as 2024-03-01 14:30, and a time alone as 14:30:00 or a number of hours."
        elif is_number(cell) and "%" in "".join(self._cells(column)):
            problem = f"{cell[:40]!r} is unlike the others"
            remedy = "Write % on all of its numbers, or on none."
        elif not "".join(self._cells(column)).strip():
            remedy = "Fill the column in, or choose another."
        elif count == len(self.lines):
            remedy = "Give a column of plain numbers, without units, and check --decimal."
        elif row == 0 and not any(is_number(first) for (first,) in self._grid.heads(1)):
            remedy += f" If the line holds units, remove it; if it is the header, give --skip {line - 1}."
        return InputError(f"Line {line}, column {column!r}: {problem}.{others}", remedy)


def _check_arguments(path: object, delimiter: object, decimal: object, skip: object, names: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"The path is a {type(path).__name__}.",
            "Give the name of a file. A table that is in memory goes straight to the fit.",
        )
    is_sign = isinstance(delimiter, str) and len(delimiter) == 1 and not delimiter.isalnum()
    if delimiter is not None and (not is_sign or delimiter in tuple('"\r\n.-+')):
        raise InputError(f"The delimiter is {delimiter!r}.", "Give one sign such as ';', or tab or space.")
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is {decimal!r}.", "Give '.' or ','.")
    if skip is not None:
        limits.whole_number("skip", skip, 0, limits.ROWS)
    if names is not None and not _is_list_of_names(names):
        raise InputError(f"names is {names!r}.", 'Give a list, such as ["x", "y"].')


def _is_list_of_names(names: object) -> bool:
    if isinstance(names, str) or not isinstance(names, Collection):
        return False
    return all(isinstance(name, str) for name in names)


def _find_layout(text: bytes, delimiter: str | None, skip: int | None, names: list[str] | None) -> Layout:
    """As `find_layout`, with uncalculated formulas taken for numbers, and refused in the header."""
    formula = UNCALCULATED.encode()
    if formula not in text:
        return find_layout(text, delimiter, skip, names)
    with suppress(InputError):
        layout = find_layout(text.replace(formula, b"0"), delimiter, skip, names)
        if not layout.header_line or formula not in text.split(b"\n")[layout.header_line - 1]:
            return layout
    line = text.count(b"\n", 0, text.index(formula)) + 1
    raise uncalculated(f"Line {line}")


def _likely_mark(layout: Layout) -> str | None:
    shown = marks_shown(tidy(split_sign(cell)[1]) for row in layout.sample for cell in row.cells)
    if shown:
        return next(iter(shown)) if len(shown) == 1 else None
    # Semicolons come from places that write a decimal comma, so there a point proves nothing.
    return None if layout.delimiter == ";" else "."


def _is_open_end(cell: str) -> bool:
    return is_missing(cell) or cell.casefold() in ("inf", "-inf", "+inf", "∞")


def _is_missing_or_infinite(values: np.ndarray) -> np.ndarray:
    """Unlike `np.isfinite`, this takes an array that holds text."""
    return pd.isna(values) | (values == math.inf) | (values == -math.inf)

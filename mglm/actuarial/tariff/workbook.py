"""A tariff as a workbook. Each sheet is one table with its headers in the first row, and no cell is a formula."""

import io
import re
from collections.abc import Iterator, Sequence
from datetime import datetime, time
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

from mglm._version import __version__
from mglm.actuarial.tariff.axes import REST, BandAxis, LevelAxis, PointAxis
from mglm.actuarial.tariff.cells import CellValue, cells_of, look_up_warnings
from mglm.actuarial.tariff.tables import Key, Rates, RelativityTable
from mglm.data.columns import MISSING_LEVEL
from mglm.design.encodings import POOL
from mglm.errors import MglmError, listing, shorten, warn

# Excel's limits.
_MOST_ROWS = 1_048_575
_LONGEST_TEXT = 32_767
_LONGEST_NAME = 31
# The widths of columns, in characters.
_WIDEST = 100
_OF_A_NUMBER = 12
_ROWS_MEASURED = 2000
_LONG_NUMBER = 1e9
_HEADER = {"bold": True, "font_color": "#FFFFFF", "bg_color": "#1F5FA8", "num_format": "@"}
_BASE_ROW = {"bold": True, "bg_color": "#E8F0FA"}
_OWN_SHEETS = ("Base", "Terms", "Notes")
_KINDS = {LevelAxis: "level", BandAxis: "band", PointAxis: "curve"}
RULES = (
    "A rate is its base rate times one relativity from each term's sheet that has its column. A premium is the rate "
    "times the exposure. The sheet Terms lists each sheet's keys, and the column or expression that each one reads.",
    "Level: take the row with the policy's label. A label that is not listed counts as (other), where there is one. "
    "Numbers, dates and truth values are cells of those types. Codes such as 01 or 1.10 are text.",
    "Band: take the row with lower < value <= upper. Those two columns follow the key; an empty cell is no limit.",
    "Curve: the log of the relativity is a straight line between neighbouring rows. The first and last lines go on.",
    "A missing value takes the row (missing). A combination that is not listed takes the row (rest). Without such a "
    "row, or where the relativity is empty, the policy has no rate.",
)


def workbook(rates: Rates) -> bytes:
    """Return the content of the .xlsx file, and warn of levels that a spreadsheet would take for one another."""
    warnings = _warnings(rates)
    names = list(_sheet_names(rates.tables))
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True, "nan_inf_to_errors": True}) as book:
        book.set_properties({"title": "Tariff", "comments": f"Made by mglm {__version__}"})
        _Sheet(book, "Base").write(rates.base_frame().reset_index(), {"base": "#,##0.000000"})
        _Sheet(book, "Terms").write(_terms(names, rates.tables), {})
        for name, table in zip(names, rates.tables, strict=True):
            _Sheet(book, name).write(_with_cells(table), dict.fromkeys(table.logs, "0.0000"), _base_row(table))
        _Sheet(book, "Notes").write(_notes(rates, warnings), {})
    for text in warnings:
        warn(text)
    return content.getvalue()


def _warnings(rates: Rates) -> list[str]:
    """Return the warnings of levels that a reader of the workbook could take for other rows."""
    keeps_missing = rates.book.margins[0].rows.missing == "keep"
    texts: list[str] = []
    for table in rates.tables:
        for key in table.keys:
            if not isinstance(key.axis, LevelAxis):
                continue
            texts += look_up_warnings(key.reads, key.axis.labels)
            is_special = {POOL: key.axis.takes_others, MISSING_LEVEL: keeps_missing, REST: False}
            if namesakes := [
                label for label, special in is_special.items() if not special and label in key.axis.labels
            ]:
                texts.append(
                    f"{key.reads!r} has ordinary levels with the names of special rows: {listing(namesakes)}. "
                    "Such a row is only for policies with its label. Do not use it for new levels or missing values."
                )
    return list(dict.fromkeys(texts))


def _cells_of(key: Key) -> dict[Any, CellValue]:
    """Return the cell of each label of a key. The names of bands stay text."""
    return cells_of(key.axis.labels) if isinstance(key.axis, LevelAxis) else {}


def _terms(names: Sequence[str], tables: Sequence[RelativityTable]) -> pd.DataFrame:
    rows = []
    for name, table in zip(names, tables, strict=True):
        for key in table.keys:
            base = _cells_of(key).get(key.base, key.base)
            rows.append((name, table.text, key.header, key.reads, _KINDS[type(key.axis)], base))
    return pd.DataFrame(rows, columns=["sheet", "term", "key", "reads", "kind", "base"], dtype=object)


def _with_cells(table: RelativityTable) -> pd.DataFrame:
    """Return the table with its levels as a spreadsheet holds them."""
    frame = table.frame()
    for key in table.keys:
        if cells := _cells_of(key):
            frame[key.header] = pd.Series([cells.get(label, label) for label in frame[key.header]], dtype=object)
    return frame


def _notes(rates: Rates, warnings: Sequence[str]) -> pd.DataFrame:
    margins = [f"{spec.formula}; {spec.family.name}, {spec.link} link" for spec in rates.book.model.specs]
    topics = {"rule": RULES, "margin": margins, "warning": [*warnings, *rates.notes]}
    rows = [(topic, shorten(text, _LONGEST_TEXT)) for topic, texts in topics.items() for text in texts]
    return pd.DataFrame(rows, columns=["topic", "note"])


def _base_row(table: RelativityTable) -> int | None:
    bases: Any = table.bases
    return None if None in bases else int(np.ravel_multi_index(bases, [axis.size for axis in table.axes]))


def _sheet_names(tables: Sequence[RelativityTable]) -> Iterator[str]:
    """Excel forbids some characters, keeps "History" for itself, and does not tell capitals apart."""
    taken = {name.lower() for name in (*_OWN_SHEETS, "History")}
    for table in tables:
        plain = " × ".join(key.reads for key in table.keys)
        plain = "".join(c if c.isprintable() and c <= "\uffff" else "_" for c in re.sub(r"[][:*?/\\']", "_", plain))
        name, number = plain[:_LONGEST_NAME].strip() or "_", 1
        while name.lower() in taken:
            suffix = f" ({(number := number + 1)})"
            name = plain[: _LONGEST_NAME - len(suffix)] + suffix
        taken.add(name.lower())
        yield name


def _number_format(value: CellValue, of_numbers: str) -> str:
    if isinstance(value, str):
        return "@"
    if isinstance(value, bool):
        # In the general format, LibreOffice may show 1 and 0.
        return '"TRUE";"TRUE";"FALSE"'
    if isinstance(value, datetime):
        return "yyyy-mm-dd" if value.time() == time() else "yyyy-mm-dd hh:mm:ss"
    # The general format would show a long key as 1.23457E+11.
    if of_numbers == "General" and abs(value) >= _LONG_NUMBER and float(value).is_integer():
        return "0"
    return of_numbers


class _Sheet:
    def __init__(self, book: Any, name: str) -> None:
        self.book = book
        self.sheet = book.add_worksheet(name)

    def write(self, frame: pd.DataFrame, formats: dict[str, str], marked: int | None = None) -> None:
        """`formats` are those of numbers, by column. The row that is `marked` stands out."""
        sheet = self.sheet
        if len(frame) > _MOST_ROWS:
            raise MglmError(f"The table {sheet.name!r} has {len(frame):,} rows, too many for a sheet. Use to_sql.")
        for column, (header, values) in enumerate(frame.items()):
            self._write_column(column, header, values, formats.get(header, "General"), marked)
        sheet.freeze_panes(1, 0)
        sheet.repeat_rows(0)
        sheet.fit_to_pages(1, 0)
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})

    def _write_column(self, column: int, header: str, values: pd.Series, of_numbers: str, marked: int | None) -> None:
        style: dict[str, Any] = {"valign": "top"}
        if values.dtype.kind == "f":
            style |= {"align": "right"}
            width = max(len(header) + 3, _OF_A_NUMBER)
        else:
            style |= {"align": "left", "indent": min(column, 1)}
            width = 3 + max(len(str(value)) for value in [header, *values[:_ROWS_MEASURED]])
        self.sheet.set_column(column, column, min(width, _WIDEST))
        self._cell(0, column, header, self.book.add_format(style | _HEADER))
        style["text_wrap"] = width > _WIDEST

        @cache
        def look(number_format: str, is_marked: bool) -> Any:
            return self.book.add_format(style | {"num_format": number_format} | (_BASE_ROW if is_marked else {}))

        for row, value in enumerate(values.tolist()):
            self._cell(row + 1, column, value, look(_number_format(value, of_numbers), row == marked))
            if width > _WIDEST and isinstance(value, str) and len(value) > _WIDEST:
                # Only Excel works out the height of wrapped text.
                self.sheet.set_row(row + 1, 15 * min(len(value) // _WIDEST + 1, 25))

    def _cell(self, row: int, column: int, value: CellValue, look: Any) -> None:
        if isinstance(value, bool):
            self.sheet.write_boolean(row, column, value, look)
        elif isinstance(value, datetime):
            self.sheet.write_datetime(row, column, value, look)
        elif not isinstance(value, str):
            if np.isfinite(value):
                self.sheet.write_number(row, column, value, look)
            else:
                self.sheet.write_blank(row, column, None, look)
        elif len(value) > _LONGEST_TEXT:
            raise MglmError(f"The label {shorten(value)!r} is too long for a cell. Shorten it, or use to_sql.")
        elif value.startswith("<r>") and value.endswith("</r>"):
            # XlsxWriter would copy such text into the file as markup.
            self.sheet.write_rich_string(row, column, value[0], value[1], value[2:], look)
        else:
            self.sheet.write_string(row, column, value, look)

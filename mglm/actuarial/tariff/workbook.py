"""A tariff as a workbook. Each sheet is one table with its headers in the first row, and no cell is a formula."""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, time
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter
from xlsxwriter.format import Format

from mglm._version import __version__
from mglm.actuarial.tariff.axes import REST, BandAxis, LevelAxis, PointAxis
from mglm.actuarial.tariff.cells import CellValue, cell_values, look_up_warnings
from mglm.actuarial.tariff.tables import LookupColumn, RelativityTable, TariffTables
from mglm.data.columns import MISSING_LEVEL
from mglm.design.encodings import POOLED_LEVEL
from mglm.errors import MglmError, listing, shorten, warn

# Excel's limits on the rows below a header, on the text in a cell, and on the name of a sheet.
_MAX_ROWS = 1_048_575
_MAX_CELL_LENGTH = 32_767
_MAX_SHEET_NAME_LENGTH = 31

# The widths of columns, in characters. Text that is wider than the maximum is wrapped.
_MAX_COLUMN_WIDTH = 100
_NUMBER_COLUMN_WIDTH = 12
_COLUMN_PADDING = 3
# The width of a column of text is judged from this many rows, so that a long table is not read twice.
_N_ROWS_MEASURED = 2000
# The height of a line of text, in points, and a number of lines that stays within Excel's limit on a row's height.
_LINE_HEIGHT = 15
_MAX_LINES_IN_ROW = 25
# A whole number of this size gets a format that shows all its digits.
_MIN_LONG_NUMBER = 1e9

_HEADER_STYLE = {"bold": True, "font_color": "#FFFFFF", "bg_color": "#1F5FA8", "num_format": "@"}
_BASE_ROW_STYLE = {"bold": True, "bg_color": "#E8F0FA"}
# Every workbook has the first three sheets, and Excel keeps "History" for itself.
_RESERVED_SHEET_NAMES = ("Base", "Terms", "Notes", "History")
_AXIS_KINDS = {LevelAxis: "level", BandAxis: "band", PointAxis: "curve"}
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


def workbook_bytes(rates: TariffTables) -> bytes:
    """Return the tariff as the content of an .xlsx file, and warn of levels that a spreadsheet would confuse.

    The sheets are the base rates, a list of the terms, one table of relativities for each term, and notes.
    """
    warnings = _level_warnings(rates)
    sheet_names = list(_sheet_names(rates.tables))

    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True, "nan_inf_to_errors": True}) as excel_book:
        excel_book.set_properties({"title": "Tariff", "comments": f"Made by mglm {__version__}"})
        base_rates = rates.base_frame().reset_index()
        _SheetWriter(excel_book, "Base").write(base_rates, number_formats={"base": "#,##0.000000"})
        _SheetWriter(excel_book, "Terms").write(_terms_frame(sheet_names, rates.tables), number_formats={})

        for name, table in zip(sheet_names, rates.tables, strict=True):
            number_formats = dict.fromkeys(table.log_relativities, "0.0000")
            _SheetWriter(excel_book, name).write(_relativities_frame(table), number_formats, _base_row(table))

        _SheetWriter(excel_book, "Notes").write(_notes_frame(rates, warnings), number_formats={})

    for text in warnings:
        warn(text)
    return content.getvalue()


def _level_warnings(rates: TariffTables) -> list[str]:
    """Return the warnings about levels that a look-up in the tariff's workbook, or a reader, could confuse."""
    keeps_missing = rates.book.margins[0].rows.missing == "keep"
    warnings: list[str] = []
    for table in rates.tables:
        for column in table.lookup_columns:
            if not isinstance(column.axis, LevelAxis):
                continue
            labels = column.axis.labels
            warnings += look_up_warnings(column.expression, labels)

            # The data may have a level with the name of a special row, in a table where that row is not special.
            has_special_meaning = {
                POOLED_LEVEL: column.axis.takes_new_levels,
                MISSING_LEVEL: keeps_missing,
                REST: False,
            }
            namesakes = [name for name, is_special in has_special_meaning.items() if not is_special and name in labels]
            if namesakes:
                warnings.append(
                    f"{column.expression!r} has ordinary levels with the names of special rows: {listing(namesakes)}. "
                    "Such a row is only for policies with its label. Do not use it for new levels or missing values."
                )

    # A factor may be in several tables, but is warned of once.
    return list(dict.fromkeys(warnings))


def _cell_values_of(column: LookupColumn) -> dict[Any, CellValue]:
    """Return the spreadsheet's value for each label in a column of levels. Bands and points need no conversion."""
    if isinstance(column.axis, LevelAxis):
        return cell_values(column.axis.labels)
    return {}


def _terms_frame(sheet_names: Sequence[str], tables: Sequence[RelativityTable]) -> pd.DataFrame:
    """Return the sheet "Terms", which has a row for each column that a table is looked up by, with its base."""
    rows = []
    for sheet_name, table in zip(sheet_names, tables, strict=True):
        for column in table.lookup_columns:
            kind = _AXIS_KINDS[type(column.axis)]
            base = _cell_values_of(column).get(column.base, column.base)
            rows.append((sheet_name, table.text, column.header, column.expression, kind, base))
    return pd.DataFrame(rows, columns=["sheet", "term", "key", "reads", "kind", "base"], dtype=object)


def _relativities_frame(table: RelativityTable) -> pd.DataFrame:
    """Return the sheet of one term, in which levels that spell numbers, dates or truth values have those types."""
    frame = table.frame()
    for column in table.lookup_columns:
        value_of_label = _cell_values_of(column)
        if value_of_label:
            values = [value_of_label.get(label, label) for label in frame[column.header]]
            frame[column.header] = pd.Series(values, dtype=object)
    return frame


def _notes_frame(rates: TariffTables, level_warnings: Sequence[str]) -> pd.DataFrame:
    """Return the sheet "Notes": the rules for rating a policy, each margin's model, and all warnings."""
    margins = [f"{spec.formula}; {spec.family.name}, {spec.link} link" for spec in rates.book.model.specs]
    notes_by_topic = {"rule": RULES, "margin": margins, "warning": [*level_warnings, *rates.notes]}

    rows = []
    for topic, notes in notes_by_topic.items():
        rows += [(topic, shorten(note, _MAX_CELL_LENGTH)) for note in notes]
    return pd.DataFrame(rows, columns=["topic", "note"])


def _base_row(table: RelativityTable) -> int | None:
    """Return the index of the base policy's row in a table, or None if it is against the mean of all levels."""
    base_cell: Any = table.bases
    if None in base_cell:
        return None
    return int(np.ravel_multi_index(base_cell, [axis.size for axis in table.axes]))


def _sheet_names(tables: Sequence[RelativityTable]) -> Iterator[str]:
    """Yield a distinct name for the sheet of each table, such as "age × zone", within Excel's rules.

    Excel forbids some characters, limits the length, and takes names that differ only in case to be the same.
    """
    taken = {name.lower() for name in _RESERVED_SHEET_NAMES}
    for table in tables:
        full_name = _replace_forbidden_characters(" × ".join(column.expression for column in table.lookup_columns))
        name = full_name[:_MAX_SHEET_NAME_LENGTH].strip() or "_"

        copy_number = 1
        while name.lower() in taken:
            copy_number += 1
            suffix = f" ({copy_number})"
            name = full_name[: _MAX_SHEET_NAME_LENGTH - len(suffix)] + suffix
        taken.add(name.lower())
        yield name


def _replace_forbidden_characters(name: str) -> str:
    """Return a name with an underscore for each character that is not safe in the name of a sheet."""
    name = re.sub(r"[][:*?/\\']", "_", name)
    # Excel would count a character beyond U+FFFF as two.
    return "".join(character if character.isprintable() and character <= "\uffff" else "_" for character in name)


def _cell_format(value: CellValue, number_format: str) -> str:
    """Return Excel's format code for a cell, by the type of its value. `number_format` is its column's for numbers."""
    if isinstance(value, str):
        return "@"
    if isinstance(value, bool):
        # In the general format, LibreOffice may show 1 and 0.
        return '"TRUE";"TRUE";"FALSE"'
    if isinstance(value, datetime):
        is_midnight = value.time() == time()
        return "yyyy-mm-dd" if is_midnight else "yyyy-mm-dd hh:mm:ss"
    # The general format would show a long key as 1.23457E+11.
    if number_format == "General" and abs(value) >= _MIN_LONG_NUMBER and float(value).is_integer():
        return "0"
    return number_format


class _SheetWriter:
    """A new sheet in an XlsxWriter workbook, which takes one table."""

    def __init__(self, excel_book: xlsxwriter.Workbook, name: str) -> None:
        self.excel_book = excel_book
        self.sheet = excel_book.add_worksheet(name)

    def write(self, frame: pd.DataFrame, number_formats: Mapping[str, str], base_row: int | None = None) -> None:
        """Write a table to the sheet, with headers that stay in view on the screen and on each printed page.

        Args:
            frame: The table. Its index is not written.
            number_formats: Excel's format code for the numbers in some columns, by header.
            base_row: The index of a row that is to stand out.
        """
        sheet = self.sheet
        if len(frame) > _MAX_ROWS:
            raise MglmError(f"The table {sheet.name!r} has {len(frame):,} rows, too many for a sheet. Use to_sql.")
        for column, (header, values) in enumerate(frame.items()):
            self._write_column(column, header, values, number_formats.get(header, "General"), base_row)

        sheet.freeze_panes(1, 0)
        sheet.repeat_rows(0)
        # A print is one page wide, and as long as it needs to be.
        sheet.fit_to_pages(width=1, height=0)
        # Codes such as 01 are text on purpose, so Excel is not to flag them anywhere on the sheet.
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})

    def _write_column(
        self, column: int, header: str, values: pd.Series, number_format: str, base_row: int | None
    ) -> None:
        """Write a header and the values below it, in a column that is wide enough for them.

        Args:
            column: The index of the column in the sheet.
            header: The text of the first row.
            values: The values of the other rows.
            number_format: Excel's format code for the values that are numbers.
            base_row: The index of a value that is to stand out.
        """
        style: dict[str, Any] = {"valign": "top"}
        if values.dtype.kind == "f":
            style |= {"align": "right"}
            width = max(len(header) + _COLUMN_PADDING, _NUMBER_COLUMN_WIDTH)
        else:
            # An indent keeps text apart from the numbers to its left. The first column needs none.
            style |= {"align": "left", "indent": min(column, 1)}
            width = _COLUMN_PADDING + max(len(str(value)) for value in [header, *values[:_N_ROWS_MEASURED]])
        self.sheet.set_column(column, column, min(width, _MAX_COLUMN_WIDTH))
        self._write_cell(0, column, header, self.excel_book.add_format(style | _HEADER_STYLE))

        wraps_text = width > _MAX_COLUMN_WIDTH
        style["text_wrap"] = wraps_text

        @cache
        def shared_format(format_code: str, is_base_row: bool) -> Format:
            """Return one object for all the column's cells that look alike."""
            cell_style = style | {"num_format": format_code}
            if is_base_row:
                cell_style |= _BASE_ROW_STYLE
            return self.excel_book.add_format(cell_style)

        for index, value in enumerate(values.tolist()):
            row = index + 1
            self._write_cell(row, column, value, shared_format(_cell_format(value, number_format), index == base_row))
            if wraps_text and isinstance(value, str) and len(value) > _MAX_COLUMN_WIDTH:
                # Only Excel works out the height of wrapped text. Other programs need to be told.
                n_lines = min(len(value) // _MAX_COLUMN_WIDTH + 1, _MAX_LINES_IN_ROW)
                self.sheet.set_row(row, _LINE_HEIGHT * n_lines)

    def _write_cell(self, row: int, column: int, value: CellValue, cell_format: Format) -> None:
        """Write one value as a cell of its type. A number that is infinite or NaN leaves the cell empty."""
        if isinstance(value, str):
            self._write_text(row, column, value, cell_format)
        elif isinstance(value, bool):
            self.sheet.write_boolean(row, column, value, cell_format)
        elif isinstance(value, datetime):
            self.sheet.write_datetime(row, column, value, cell_format)
        elif np.isfinite(value):
            self.sheet.write_number(row, column, value, cell_format)
        else:
            self.sheet.write_blank(row, column, None, cell_format)

    def _write_text(self, row: int, column: int, text: str, cell_format: Format) -> None:
        """Write text to one cell exactly as it is, and never as a formula or as markup."""
        if len(text) > _MAX_CELL_LENGTH:
            raise MglmError(f"The label {shorten(text)!r} is too long for a cell. Shorten it, or use to_sql.")

        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would copy such text into the file as markup. In three pieces, it is escaped.
            self.sheet.write_rich_string(row, column, text[0], text[1], text[2:], cell_format)
        else:
            self.sheet.write_string(row, column, text, cell_format)

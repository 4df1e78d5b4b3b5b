"""A tariff as a workbook. Each sheet is one table with its headers in the first row, and no cell is a formula."""

import io
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

from mglm._version import __version__
from mglm.errors import MglmError, shorten
from mglm.tariff.axes import Bands, Levels, Points
from mglm.tariff.tables import Rates, Table

_MOST_ROWS, _LONGEST_TEXT, _LONGEST_NAME = 1_048_575, 32_767, 31
_WIDEST = 100
_OWN_SHEETS = ("Base", "Terms", "Notes")
_KINDS = {Levels: "level", Bands: "band", Points: "curve"}
RULES = (
    "A rate is its base rate times one relativity from each term's sheet that has its column. A premium is the rate "
    "times the exposure. The sheet Terms lists each sheet's keys, and the column or expression that each one reads.",
    "Level: take the row with the policy's label. A label that is not listed counts as (other), where there is one.",
    "Band: take the row with lower < value <= upper. Those two columns follow the key; an empty cell is no limit.",
    "Curve: the log of the relativity is a straight line between neighbouring rows. The first and last lines go on.",
    "A missing value takes the row (missing). A combination that is not listed takes the row (rest). Without such a "
    "row, or where the relativity is empty, the policy has no rate.",
)


def workbook(rates: Rates) -> bytes:
    content, names = io.BytesIO(), list(_sheet_names(rates.tables))
    with xlsxwriter.Workbook(content, {"in_memory": True, "nan_inf_to_errors": True}) as book:
        book.set_properties({"title": "Tariff", "comments": f"Made by mglm {__version__}"})
        _Sheet(book, "Base").write(rates.base_frame().reset_index(), {"base": "#,##0.000000"})
        keys = [
            (name, table.text, key.header, key.reads, _KINDS[type(key.axis)], key.base)
            for name, table in zip(names, rates.tables, strict=True)
            for key in table.keys
        ]
        _Sheet(book, "Terms").write(pd.DataFrame(keys, columns=["sheet", "term", "key", "reads", "kind", "base"]), {})
        for name, table in zip(names, rates.tables, strict=True):
            _Sheet(book, name).write(table.frame(), dict.fromkeys(table.logs, "0.0000"), _base_row(table))
        _Sheet(book, "Notes").write(_notes(rates), {})
    return content.getvalue()


def _notes(rates: Rates) -> pd.DataFrame:
    margins = [f"{spec.formula}; {spec.family.name}, {spec.link} link" for spec in rates.book.specs]
    topics = {"rule": RULES, "margin": margins, "warning": rates.notes}
    rows = [(topic, shorten(text, _LONGEST_TEXT)) for topic, texts in topics.items() for text in texts]
    return pd.DataFrame(rows, columns=["topic", "note"])


def _base_row(table: Table) -> int | None:
    bases: Any = table.bases
    return None if None in bases else int(np.ravel_multi_index(bases, [axis.size for axis in table.axes]))


def _sheet_names(tables: Sequence[Table]) -> Iterator[str]:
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


class _Sheet:
    def __init__(self, book: Any, name: str) -> None:
        self.book, self.sheet = book, book.add_worksheet(name)

    def write(self, frame: pd.DataFrame, formats: dict[str, str], marked: int | None = None) -> None:
        """`formats` are those of numbers, by column. The row that is `marked` stands out."""
        sheet = self.sheet
        if len(frame) > _MOST_ROWS:
            raise MglmError(f"The table {sheet.name!r} has {len(frame):,} rows, too many for a sheet. Use to_sql.")
        for column, (header, values) in enumerate(frame.items()):
            numeric = values.dtype.kind == "f"
            look: dict[str, Any] = {"num_format": formats.get(header, "General") if numeric else "@", "valign": "top"}
            look |= {"align": "right" if numeric else "left", "indent": 0 if numeric or not column else 1}
            width = max([len(header) + 3, 12 * numeric, *(len(x) + 3 for x in values[:2000] if isinstance(x, str))])
            usual = self.book.add_format(look | {"text_wrap": width > _WIDEST})
            base = self.book.add_format(look | {"bold": True, "bg_color": "#E8F0FA"})
            sheet.set_column(column, column, min(width, _WIDEST))
            top = look | {"bold": True, "font_color": "#FFFFFF", "bg_color": "#1F5FA8", "num_format": "@"}
            self._cell(0, column, header, self.book.add_format(top))
            for row, value in enumerate(values.tolist()):
                self._cell(row + 1, column, value, base if row == marked else usual)
                if width > _WIDEST and isinstance(value, str) and len(value) > _WIDEST:
                    # Only Excel works out the height of wrapped text.
                    sheet.set_row(row + 1, 15 * min(len(value) // _WIDEST + 1, 25))
        sheet.freeze_panes(1, 0)
        sheet.repeat_rows(0)
        sheet.fit_to_pages(1, 0)
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})

    def _cell(self, row: int, column: int, value: Any, look: Any) -> None:
        if not isinstance(value, str):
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

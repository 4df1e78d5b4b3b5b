"""The formulas of an .xlsx sheet that no spreadsheet has worked out. calamine reads them as empty cells or as 0."""

import re
import zipfile
from io import BytesIO
from pathlib import Path
from xml.etree import ElementTree

from xlsxwriter.utility import xl_cell_to_rowcol

UNSAVED = "formula without a saved value (open the workbook in Excel, and save it)"


def unsaved_formulas(path: Path, sheet: str, columns: set[int]) -> list[tuple[int, int]]:
    """Return the row and the column of each such formula in these columns, counting from 0.

    Some programs save no value. Others save 0 for every formula, and ask for the workbook to be worked out on opening.
    """
    content, asks_to_be_worked_out = _sheet_xml(path, sheet)
    if not re.search(rb"<(?:\w+:)?f\b", content):
        return []
    values: dict[tuple[int, int], str | None] = {}
    row = -1
    for _, element in ElementTree.iterparse(BytesIO(content)):
        if element.tag.rpartition("}")[2] == "row":
            row = int(element.get("r", row + 2)) - 1
            column = -1
            for cell in element:
                column = xl_cell_to_rowcol(cell.get("r"))[1] if cell.get("r") else column + 1
                if column in columns and cell.find("{*}f") is not None:
                    # A formula that gives text may rightly give none.
                    values[row, column] = cell.findtext("{*}v") or ("" if cell.get("t") == "str" else None)
            element.clear()
    trusted = {column for (_, column), value in values.items() if value not in (None, "0") or not asks_to_be_worked_out}
    return [cell for cell, value in values.items() if value is None or cell[1] not in trusted]


def _sheet_xml(path: Path, sheet: str) -> tuple[bytes, bool]:
    """Return the sheet's XML, which is empty for other formats, and whether the workbook sets `fullCalcOnLoad`."""
    if not zipfile.is_zipfile(path):
        return b"", False
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return b"", False
        book = ElementTree.XML(archive.read("xl/workbook.xml"))
        links = ElementTree.XML(archive.read("xl/_rels/workbook.xml.rels"))
        entry = next(entry for entry in book.iterfind(".//{*}sheet") if entry.get("name") == sheet)
        link_id = next(value for key, value in entry.items() if key.endswith("}id"))
        target = next(link.get("Target", "") for link in links if link.get("Id") == link_id)
        content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    return content, any(settings.get("fullCalcOnLoad") in ("1", "true") for settings in book.iterfind("{*}calcPr"))

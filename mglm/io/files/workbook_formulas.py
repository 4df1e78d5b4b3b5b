"""The formulas of an .xlsx sheet that no spreadsheet has calculated. calamine reads them as empty cells or as 0."""

import re
import zipfile
from io import BytesIO
from pathlib import Path
from xml.etree import ElementTree

from xlsxwriter.utility import xl_cell_to_rowcol

UNSAVED = "formula without a saved value (open the workbook in Excel, and save it)"


def unsaved_formulas(
    path: Path, sheet: str, columns: set[int], has_empty_cells: bool
) -> tuple[list[tuple[int, int]], int]:
    """Return the row and column, from 0, of each formula without a true value; and a count of doubtful zeros.

    Some programs save no value. Others save 0, and ask for the workbook to be calculated when it is opened. Such zeros
    are only doubtful if another formula of their column has a value, since the program may have calculated them all.
    """
    content, asks_to_be_calculated = _sheet_xml(path, sheet)
    # Parsing is slow, and a formula without a value shows as an empty cell.
    if not (has_empty_cells or asks_to_be_calculated) or not re.search(rb"<(?:\w+:)?f\b", content):
        return [], 0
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
    zeros = [cell for cell, value in values.items() if value == "0" and asks_to_be_calculated]
    calculated = {column for (_, column), value in values.items() if value not in (None, "0")}
    placeholders = [(row, column) for row, column in zeros if column not in calculated]
    return [cell for cell, value in values.items() if value is None] + placeholders, len(zeros) - len(placeholders)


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

"""The formulas of an .xlsx sheet that no spreadsheet has calculated. calamine reads them as empty cells or as 0."""

import re
import zipfile
from io import BytesIO
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from xlsxwriter.utility import xl_cell_to_rowcol

# The text that a message shows for the cell of such a formula.
UNCALCULATED_FORMULA = "formula without a saved value (open the workbook in Excel, and save it)"

# The start of the XML element of a formula. Examples: the "<f" of "<f>A1*2</f>", and "<x:f".
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f\b")


class CellAddress(NamedTuple):
    """The row and the column of a cell in a sheet, both from 0."""

    row: int
    column: int


class UncalculatedFormulas(NamedTuple):
    """The formulas of a sheet whose saved values cannot be trusted.

    Attributes:
        without_value: The formulas that have no saved value, or a 0 that is only a placeholder.
        n_doubtful_zeros: The number of other formulas whose saved 0 may or may not have been calculated.
    """

    without_value: list[CellAddress]
    n_doubtful_zeros: int


class _SheetXml(NamedTuple):
    """The XML of a sheet, and whether its workbook asks to be calculated when it is opened (`fullCalcOnLoad`)."""

    content: bytes
    asks_to_be_calculated: bool


def find_uncalculated_formulas(
    path: Path, sheet_name: str, columns: set[int], has_empty_cells: bool
) -> UncalculatedFormulas:
    """Return the formulas in some columns of a sheet that have no true value, and a count of doubtful zeros.

    Some programs save no value for a formula. Others save 0, and ask for the workbook to be calculated when it is
    opened. Such a 0 is taken for a placeholder, unless another formula in its column has some other value. Then it is
    only doubtful, since the program may have calculated them all.

    Args:
        path: The workbook.
        sheet_name: The name of the sheet.
        columns: The positions, from 0, of the columns to search.
        has_empty_cells: Whether some cell in those columns was read as empty.
    """
    sheet_xml = _read_sheet_xml(path, sheet_name)
    # Parsing the XML is slow, and a formula without a value shows as an empty cell.
    may_be_uncalculated = has_empty_cells or sheet_xml.asks_to_be_calculated
    if not may_be_uncalculated or not _FORMULA_TAG.search(sheet_xml.content):
        return UncalculatedFormulas(without_value=[], n_doubtful_zeros=0)

    saved_values = _saved_values_of_formulas(sheet_xml.content, columns)
    unsaved = [cell for cell, value in saved_values.items() if value is None]
    if not sheet_xml.asks_to_be_calculated:
        return UncalculatedFormulas(unsaved, n_doubtful_zeros=0)

    zeros = [cell for cell, value in saved_values.items() if value == "0"]
    calculated_columns = {cell.column for cell, value in saved_values.items() if value not in (None, "0")}
    placeholders = [cell for cell in zeros if cell.column not in calculated_columns]
    return UncalculatedFormulas(unsaved + placeholders, n_doubtful_zeros=len(zeros) - len(placeholders))


def _saved_values_of_formulas(sheet_xml: bytes, columns: set[int]) -> dict[CellAddress, str | None]:
    """Return the saved value, as text, of each formula in some columns of a sheet; or None where none was saved.

    In the XML of a sheet, a cell has its formula in an element <f> and its value in an element <v>. The attribute "r"
    is the address of a row or a cell. Without it, the row or cell comes directly after the one before.
    """
    saved_values: dict[CellAddress, str | None] = {}
    row = -1
    for _, element in ElementTree.iterparse(BytesIO(sheet_xml)):
        # A tag starts with its namespace, in braces.
        tag = element.tag.rsplit("}", maxsplit=1)[-1]
        if tag != "row":
            continue
        row_number = element.get("r")
        row = row + 1 if row_number is None else int(row_number) - 1

        column = -1
        for cell in element:
            address = cell.get("r")
            if address:
                _, column = xl_cell_to_rowcol(address)
            else:
                column += 1
            if column in columns and cell.find("{*}f") is not None:
                saved_values[CellAddress(row, column)] = _saved_value(cell)

        # Free the cells of the row, since a sheet may be large.
        element.clear()
    return saved_values


def _saved_value(cell: ElementTree.Element) -> str | None:
    """Return the value that was saved in the XML element of a formula's cell, or None if there is none."""
    value = cell.findtext("{*}v")
    if value:
        return value
    # A formula that gives text may rightly give empty text.
    gives_text = cell.get("t") == "str"
    return "" if gives_text else None


def _read_sheet_xml(path: Path, sheet_name: str) -> _SheetXml:
    """Return the XML of a sheet of an .xlsx workbook, and whether the workbook asks to be calculated when it is opened.

    For a workbook of any other format, the XML is empty.
    """
    no_xml = _SheetXml(content=b"", asks_to_be_calculated=False)
    if not zipfile.is_zipfile(path):
        return no_xml

    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return no_xml
        workbook = ElementTree.XML(archive.read("xl/workbook.xml"))
        links = ElementTree.XML(archive.read("xl/_rels/workbook.xml.rels"))

        # The workbook gives each sheet the id of a link, and the link gives the sheet's file in the archive.
        sheet = next(entry for entry in workbook.iterfind(".//{*}sheet") if entry.get("name") == sheet_name)
        link_id = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
        target = next(link.get("Target", "") for link in links if link.get("Id") == link_id)
        member = target.removeprefix("/") if target.startswith("/") else f"xl/{target}"
        content = archive.read(member)

    calculation_settings = workbook.iterfind("{*}calcPr")
    asks_to_be_calculated = any(settings.get("fullCalcOnLoad") in ("1", "true") for settings in calculation_settings)
    return _SheetXml(content, asks_to_be_calculated)

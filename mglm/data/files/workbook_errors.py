"""The cells of an .xlsx sheet that calamine reads as empty, though they are not."""

import re
import zipfile
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from xml.etree import ElementTree

UNSAVED = "formula without a saved value"


def error_cells(path: Path, sheet: str) -> Iterator[tuple[int, int, str]]:
    """The row and the column, counting from 0, and what is there."""
    if not (content := _sheet_xml(path, sheet)) or not re.search(rb"""t=["']e["']|<(?:\w+:)?f\b""", content):
        return
    row = -1
    for _, element in ElementTree.iterparse(BytesIO(content)):
        if element.tag.rpartition("}")[2] == "row":
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element:
                column = _column(cell.get("r", "")) if cell.get("r") else column + 1
                value = cell.findtext("{*}v")
                if cell.get("t") == "e":
                    yield row, column, value or "error"
                elif not value and cell.get("t") != "str" and cell.find("{*}f") is not None:
                    yield row, column, UNSAVED
            element.clear()


def _column(reference: str) -> int:
    number = 0
    for letter in reference.rstrip("0123456789"):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _sheet_xml(path: Path, sheet: str) -> bytes | None:
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return None
        sheets, links = (ElementTree.XML(archive.read(f"xl/{n}")) for n in ("workbook.xml", "_rels/workbook.xml.rels"))
        keys = [
            v for s in sheets.iterfind(".//{*}sheet") if s.get("name") == sheet for k, v in s.items() if k[-3:] == "}id"
        ]
        target = next((link.get("Target", "") for link in links if link.get("Id") in keys), None)
        return None if target is None else archive.read(target[1:] if target.startswith("/") else f"xl/{target}")

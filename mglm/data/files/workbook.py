"""Excel workbooks, through calamine. Formulas are never run: a cell's saved value is read."""

import zipfile
from pathlib import Path
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from mglm.data.block import Block
from mglm.data.columns import Uses, label_of
from mglm.data.files.cells import Reader, decimal_of
from mglm.data.files.headers import MOST_TITLE_ROWS, header_row, likeness, match
from mglm.data.options import DataFile, setting
from mglm.data.source import Memory, Source
from mglm.errors import MglmError, check_choice, listing

_MOST_BYTES, _MOST_CELLS = 2**30, 50_000_000


def _text(cell: Any) -> str:
    return cell if isinstance(cell, str) else label_of(cell).removesuffix(" 00:00:00")


def open_workbook(path: Path, file: DataFile, uses: Uses, threads: int) -> Source[Block]:
    try:
        name, rows, start = _sheet(path, file, uses)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise MglmError(f"{path} cannot be read as a workbook: {error}. Save it again as .xlsx or CSV.") from None
    holder = f"{path}, sheet {name!r}"
    places = match([_text(cell) for cell in rows[start]], uses, file, holder)
    filled = [
        i for i in range(start + 1, len(rows)) if any(not isinstance(cell, str) or cell.strip() for cell in rows[i])
    ]
    block = Block({}, range(len(filled)), lambda place: f"{path.name} row {filled[place] + 1}")
    typed = [[row[i] for row in rows[start + 1 : start + 500] if isinstance(row[i], str)] for i in places.values()]
    for column, place in places.items():
        cells = [rows[i][place] for i in filled]
        # Cells that Excel holds as numbers are spelt with a point; the decimal option is for those typed as text.
        mark = "." if any(isinstance(cell, float) and not cell.is_integer() for cell in cells) else file.decimal
        reader = Reader(column, uses[column], mark, decimal_of(typed), plain=True)
        block.columns[column] = reader(pa.array(map(_text, cells), pa.string(), size=len(cells)), block)
    return Memory(block.split(), threads)


def _sheet(path: Path, file: DataFile, uses: Uses) -> tuple[str, list[list[Any]], int]:
    """The sheet that has the model's columns, its rows, and its header's position."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise MglmError(f"{path} unpacks to more than 1 GB. Save the sheet as CSV or Parquet.")
    with path.open("rb") as stream:
        workbook = CalamineWorkbook.from_filelike(stream)
    if file.sheet is not None:
        check_choice("sheet", file.sheet, workbook.sheet_names)
    found = []
    for name in workbook.sheet_names if file.sheet is None else [file.sheet]:
        sheet = workbook.get_sheet_by_name(name)
        if (sheet.total_height + 1) * (sheet.total_width + 1) > _MOST_CELLS:
            raise MglmError(f"{path}, sheet {name!r} spans more than {_MOST_CELLS:,} cells. Save it as CSV or Parquet.")
        top = [list(map(_text, row)) for row in sheet.to_python(False, max(MOST_TITLE_ROWS, file.header_row or 0))]
        if len(top) >= (file.header_row or 1):
            start = header_row(top, uses, file) if file.header_row is None else file.header_row - 1
            found.append((likeness(top[start], uses, file), name, sheet, start))
    if not found:
        raise MglmError(f"{path} has no sheet with a header row. Check the workbook, and header_row if it is set.")
    if len(complete := [name for merit, name, *_ in found if merit == len(uses)]) > 1:
        raise MglmError(
            f"In {path}, the sheets {listing(complete)} all have the model's columns. "
            + setting("sheet", f'"{complete[0]}"')
        )
    _, name, sheet, start = max(found, key=lambda option: option[0])
    return name, sheet.to_python(False), start

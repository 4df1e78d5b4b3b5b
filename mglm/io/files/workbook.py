"""Excel workbooks, through calamine. Formulas are never run: a cell's saved value is read."""

import zipfile
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, CellError

from mglm.data.block import Block
from mglm.data.columns import Column, label_of
from mglm.data.uses import to_copy
from mglm.errors import MglmError, check_choice, counted, listing
from mglm.findings import Finding, Kind
from mglm.io.files.headers import MOST_TITLE_ROWS, Wanted
from mglm.io.files.workbook_formulas import UNSAVED, unsaved_formulas
from mglm.io.frames.columns import mixed_cells
from mglm.io.options import setting
from mglm.io.reading.census import MARKED_ERROR
from mglm.io.reading.marks import end_places
from mglm.io.reading.opened import Opened, in_memory
from mglm.io.reading.rule import Clues

_MOST_BYTES, _MOST_CELLS = 2**30, 50_000_000


def _text(cell: Any) -> str:
    if isinstance(cell, CellError):
        return MARKED_ERROR + cell.value
    return cell if isinstance(cell, str) else label_of(cell).removesuffix(" 00:00:00")


def open_workbook(path: Path, wanted: Wanted) -> Opened:
    try:
        name, rows, start = _sheet(path, wanted)
        uses = wanted.uses(headers := [_text(cell) for cell in rows[start]])
        places = wanted.places(headers, uses, f"{path}, sheet {name!r}")
        in_use = set(places.values())
        has_empty_cells = any(row[place] == "" for row in rows[start + 1 :] for place in in_use)
        unsaved, doubtful_zeros = unsaved_formulas(path, name, in_use, has_empty_cells)
        for row, column in unsaved:
            if start < row < len(rows):
                rows[row][column] = MARKED_ERROR + UNSAVED
    except (CalamineError, zipfile.BadZipFile, ParseError, KeyError) as error:
        raise MglmError(f"{path} cannot be read as a workbook: {error}. Save it again as .xlsx or CSV.") from None
    filled = [
        i for i in range(start + 1, len(rows)) if any(not isinstance(cell, str) or cell.strip() for cell in rows[i])
    ]
    columns = {name: _column([rows[i][place] for i in filled]) for name, place in places.items()}
    copies = {}
    for name in to_copy(uses):
        copies[name] = _column([_text(rows[i][places[name]]).removeprefix(MARKED_ERROR) for i in filled])
    block = Block(columns, range(len(filled)), lambda place: f"{path.name} row {filled[place] + 1}", copies=copies)
    end_rows = {place: rows[filled[place]] for place in end_places(len(filled))}
    opened = in_memory([block], uses, Clues(wanted.file, wanted.fit), wanted.threads, lambda: end_rows)
    if not doubtful_zeros:
        return opened
    doubt = (
        f"{path.name} has the value 0 for {counted(doubtful_zeros, 'formula')}, which no spreadsheet has calculated. "
        "The program that wrote it may have saved 0 in place of a value. Open the workbook in Excel, and save it."
    )
    return opened.with_warnings(Finding(Kind.READING, doubt))


def _column(cells: list[Any]) -> Column:
    values = [cell if type(cell) in (int, float) else _text(cell) or None for cell in cells]
    codes, distinct = pd.factorize(np.array(values, object))
    return mixed_cells(codes, list(distinct), "cells")


def _sheet(path: Path, wanted: Wanted) -> tuple[str, list[list[Any]], int]:
    """The sheet that has the model's columns, its rows, and its header's position."""
    file = wanted.file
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
        sheet = workbook.get_sheet_by_name(name, load_merged_cells=False)
        if (sheet.total_height + 1) * (sheet.total_width + 1) > _MOST_CELLS:
            raise MglmError(f"{path}, sheet {name!r} spans more than {_MOST_CELLS:,} cells. Save it as CSV or Parquet.")
        top = [list(map(_text, row)) for row in sheet.to_python(False, max(MOST_TITLE_ROWS, file.header_row or 0))]
        if len(top) >= (file.header_row or 1):
            start = wanted.header_row(top) if file.header_row is None else file.header_row - 1
            found.append((wanted.lacking(top[start]), name, sheet, start))
    if not found:
        raise MglmError(f"{path} has no sheet with a header row. Check the workbook, and header_row if it is set.")
    if len(complete := [name for lacking, name, *_ in found if not lacking]) > 1:
        raise MglmError(
            f"In {path}, the sheets {listing(complete)} all have the model's columns. "
            + setting("sheet", f'"{complete[0]}"')
        )
    _, name, sheet, start = min(found, key=lambda option: option[0])
    return name, sheet.to_python(False, preserve_errors=True), start

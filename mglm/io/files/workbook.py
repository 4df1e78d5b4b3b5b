"""Excel workbooks, through calamine. Formulas are never run: a cell's saved value is read."""

import zipfile
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, CellError

from mglm.data.block import Block
from mglm.data.columns import Column, label_of
from mglm.data.uses import Uses, columns_to_copy
from mglm.errors import MglmError, check_choice, counted, listing
from mglm.findings import Finding, FindingKind
from mglm.io.files.headers import MAX_TITLE_ROWS, FileRequest
from mglm.io.files.workbook_formulas import UNCALCULATED_FORMULA, find_uncalculated_formulas
from mglm.io.frames.columns import column_of_mixed_cells
from mglm.io.options import advice_to_set
from mglm.io.reading.census import WORKBOOK_ERROR_PREFIX
from mglm.io.reading.opened import OpenedData, open_in_memory
from mglm.io.reading.rule import ReadingContext
from mglm.io.reading.total_marks import end_row_positions

# A sheet is held in memory whole, with its empty cells. These limits refuse a small file that would fill the memory.
_MAX_UNPACKED_BYTES = 2**30
_MAX_CELLS = 50_000_000


class _SheetContents(NamedTuple):
    """The contents of the sheet that holds the table.

    Attributes:
        name: The sheet's name.
        rows: The cells of every row, from the cell A1. An empty cell is "".
        header_index: The index of the header among the rows.
    """

    name: str
    rows: list[list[Any]]
    header_index: int


class _SheetCandidate(NamedTuple):
    """A sheet that may hold the table.

    Attributes:
        name: The sheet's name.
        sheet: calamine's handle on the sheet.
        header_index: The index, from 0, of the row that would be the header.
        n_missing_columns: How many of the model's columns that row does not name.
    """

    name: str
    sheet: CalamineSheet
    header_index: int
    n_missing_columns: int


def open_workbook(path: Path, request: FileRequest) -> OpenedData:
    """Return the requested columns of a workbook, from the sheet that has them, as one block in memory.

    A formula without a saved value counts as an error cell. Formulas whose saved 0 may be false give a warning.
    """
    try:
        sheet = _read_sheet(path, request)
        headers = [_cell_text(cell) for cell in sheet.rows[sheet.header_index]]
        uses = request.uses(headers)
        positions = request.locate_columns(headers, uses, table_name=f"{path}, sheet {sheet.name!r}")
        n_doubtful_zeros = _mark_uncalculated_formulas(path, sheet, set(positions.values()))
    except (CalamineError, zipfile.BadZipFile, ParseError, KeyError) as error:
        raise MglmError(f"{path} cannot be read as a workbook: {error}. Save it again as .xlsx or CSV.") from None

    opened = _open_rows(path, sheet, positions, uses, request)
    if not n_doubtful_zeros:
        return opened

    warning = (
        f"{path.name} has the value 0 for {counted(n_doubtful_zeros, 'formula')}, which no spreadsheet has calculated. "
        "The program that wrote it may have saved 0 in place of a value. Open the workbook in Excel, and save it."
    )
    return opened.with_file_warnings(Finding(FindingKind.READING, warning))


def _mark_uncalculated_formulas(path: Path, sheet: _SheetContents, columns_in_use: set[int]) -> int:
    """Turn each formula without a true value into an error cell, in place in the sheet's rows below the header.

    Such a formula has no saved value, or a 0 that was saved in place of one. Only the columns at the positions
    `columns_in_use` are searched, in the workbook at `path`. Return the number of other formulas whose saved value 0 is
    doubtful, and is left as it is.
    """
    rows = sheet.rows
    data_rows = rows[sheet.header_index + 1 :]
    has_empty_cells = any(row[position] == "" for row in data_rows for position in columns_in_use)

    formulas = find_uncalculated_formulas(path, sheet.name, columns_in_use, has_empty_cells)
    for cell in formulas.without_value:
        if sheet.header_index < cell.row < len(rows):
            rows[cell.row][cell.column] = WORKBOOK_ERROR_PREFIX + UNCALCULATED_FORMULA
    return formulas.n_doubtful_zeros


def _open_rows(
    path: Path, sheet: _SheetContents, positions: dict[str, int], uses: Uses, request: FileRequest
) -> OpenedData:
    """Return a sheet's rows below the header, without the blank ones, as one block with its text converted.

    Args:
        path: The workbook, which messages name.
        sheet: The cells of the sheet.
        positions: The position in the sheet of each column in use.
        uses: How the model uses each column.
        request: The user's options, how any training data was read, and the threads.
    """
    below_header = range(sheet.header_index + 1, len(sheet.rows))
    indices_in_sheet = [index for index in below_header if not _is_blank(sheet.rows[index])]
    rows = [sheet.rows[index] for index in indices_in_sheet]

    columns = {name: _column_of_cells([row[position] for row in rows]) for name, position in positions.items()}
    copies = {}
    for name in columns_to_copy(uses):
        # The output shows an error cell as the sheet does.
        texts = [_cell_text(row[positions[name]]).removeprefix(WORKBOOK_ERROR_PREFIX) for row in rows]
        copies[name] = _column_of_cells(texts)

    def locate_row(row_position: int) -> str:
        """Return the words for a row in a message, with the row's number in the sheet."""
        return f"{path.name} row {indices_in_sheet[row_position] + 1}"

    block = Block(columns, range(len(rows)), locate_row, output_copies=copies)
    end_rows = {position: rows[position] for position in end_row_positions(len(rows))}
    context = ReadingContext(request.file, request.fit_readings)
    return open_in_memory([block], uses, context, request.threads, end_rows=lambda: end_rows)


def _is_blank(row: list[Any]) -> bool:
    """Return whether all the cells of a sheet's row are empty, or hold only spaces."""
    return all(isinstance(cell, str) and not cell.strip() for cell in row)


def _cell_text(cell: Any) -> str:
    """Return a workbook's cell as text. An error gets a prefix that tells it from a label, and midnight is dropped."""
    if isinstance(cell, CellError):
        return WORKBOOK_ERROR_PREFIX + cell.value
    if isinstance(cell, str):
        return cell
    return label_of(cell).removesuffix(" 00:00:00")


def _column_of_cells(cells: list[Any]) -> Column:
    """Return a sheet's column as floats if it has only numbers, and otherwise as labels. An empty cell is missing."""
    values: list[Any] = []
    for cell in cells:
        # Compare the exact type, because a truth value is also an integer in Python.
        if type(cell) in (int, float):
            values.append(cell)
        else:
            values.append(_cell_text(cell) or None)

    codes, distinct_values = pd.factorize(np.array(values, object))
    return column_of_mixed_cells(codes, list(distinct_values), "cells")


def _read_sheet(path: Path, request: FileRequest) -> _SheetContents:
    """Return the cells of the sheet that the user named, or else of the sheet with the most of the model's columns.

    A workbook is refused if several of its sheets have all the columns.
    """
    workbook = _load_workbook(path)
    sheet_names = workbook.sheet_names
    if request.file.sheet is not None:
        check_choice("sheet", request.file.sheet, sheet_names)
        sheet_names = [request.file.sheet]

    candidates = []
    for name in sheet_names:
        candidate = _examine_sheet(path, workbook, name, request)
        if candidate is not None:
            candidates.append(candidate)
    if not candidates:
        raise MglmError(f"{path} has no sheet with a header row. Check the workbook, and header_row if it is set.")

    complete_sheets = [candidate.name for candidate in candidates if not candidate.n_missing_columns]
    if len(complete_sheets) > 1:
        remedy = advice_to_set("sheet", f'"{complete_sheets[0]}"')
        raise MglmError(f"In {path}, the sheets {listing(complete_sheets)} all have the model's columns. {remedy}")

    best = min(candidates, key=lambda candidate: candidate.n_missing_columns)
    rows = best.sheet.to_python(skip_empty_area=False, preserve_errors=True)
    return _SheetContents(best.name, rows, best.header_index)


def _load_workbook(path: Path) -> CalamineWorkbook:
    """Return calamine's handle on a workbook. Refuse one that would unpack to too many bytes."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            n_unpacked_bytes = sum(member.file_size for member in archive.infolist())
        if n_unpacked_bytes > _MAX_UNPACKED_BYTES:
            raise MglmError(f"{path} unpacks to more than 1 GB. Save the sheet as CSV or Parquet.")

    with path.open("rb") as stream:
        return CalamineWorkbook.from_filelike(stream)


def _examine_sheet(path: Path, workbook: CalamineWorkbook, name: str, request: FileRequest) -> _SheetCandidate | None:
    """Return the sheet `name`, the index of its header row, and how many of the requested columns that row lacks.

    Return None if the sheet is too short to have a header. A sheet with too many cells is refused, by the `path` of its
    workbook.
    """
    sheet = workbook.get_sheet_by_name(name, load_merged_cells=False)
    if (sheet.total_height + 1) * (sheet.total_width + 1) > _MAX_CELLS:
        raise MglmError(f"{path}, sheet {name!r} spans more than {_MAX_CELLS:,} cells. Save it as CSV or Parquet.")

    # The user counts rows from 1.
    given_header_row = request.file.header_row
    n_rows_needed = 1 if given_header_row is None else given_header_row
    top_cells = sheet.to_python(skip_empty_area=False, nrows=max(MAX_TITLE_ROWS, n_rows_needed))
    top_rows = [list(map(_cell_text, row)) for row in top_cells]
    if len(top_rows) < n_rows_needed:
        return None

    header_index = request.find_header_row(top_rows) if given_header_row is None else given_header_row - 1
    return _SheetCandidate(name, sheet, header_index, request.count_missing_columns(top_rows[header_index]))

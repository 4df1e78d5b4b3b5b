"""Finds the header row of a file, and the model's columns in it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from mglm.data.uses import Readings, Uses
from mglm.errors import MglmError, NoColumn, listing, suggestion
from mglm.io.names import ColumnChoice, Headers
from mglm.io.options import ClaimsFile, DataFile, advice_to_set

# The header is looked for in this many rows at the top of a file, since titles and notes may stand above it.
MAX_TITLE_ROWS = 100


@dataclass
class FileRequest:
    """What is to be read from a file, and how.

    Attributes:
        choose_columns: A function from a table's headers to the columns to read, each with its use.
        file: The path, with the user's options.
        fit_readings: How the training data was read, if this is new data for a fitted model. Otherwise it is empty.
        threads: The number of threads for reading, and for later passes.
        headers: The headers from which the columns were chosen. They are empty until `locate_columns` is called.
    """

    choose_columns: ColumnChoice
    file: DataFile
    fit_readings: Readings
    threads: int
    headers: Headers = field(default_factory=Headers)

    def uses(self, header_row: Sequence[str]) -> Uses:
        """Return the columns that the model needs from a file with these headers, each with its use."""
        return self.choose_columns(self._headers_of(header_row))

    def _headers_of(self, header_row: Sequence[str]) -> Headers:
        """Return a row of a file as headers, with the user's mapping from the model's names to headers.

        The mapping that was given for the training data serves here too, as far as this row has its headers. The
        mapping that is given for this file wins over it.
        """
        from_fit = {name: header for name, header in self.fit_readings.headers.items() if header in header_row}
        from_option = dict(self.file.columns or {})
        if isinstance(self.file, ClaimsFile):
            # The option was written for policies and claims together, and some of its headers are only in the policies.
            present = Headers(header_row, is_from_file=True)
            from_option = {name: header for name, header in from_option.items() if present.has_column(header)}
        return Headers(header_row, renamed=from_fit | from_option, is_from_file=True)

    def count_missing_columns(self, row: Sequence[str]) -> int:
        """Return how many of the model's columns a file would lack, if this row were its header."""
        headers = self._headers_of(row)
        return sum(not headers.has_column(name) for name in self.choose_columns(headers))

    def find_header_row(self, rows: Sequence[Sequence[str]]) -> int:
        """Return the index of the header among a file's top rows: the row that lacks the fewest of the model's columns.

        Among equals, the row with the most filled cells wins, because a title is narrower than the header below it.
        After that, the earliest row wins.
        """
        n_filled_cells = [sum(1 for cell in row if cell.strip()) for row in rows[:MAX_TITLE_ROWS]]
        widest_first = sorted(range(len(n_filled_cells)), key=lambda index: -n_filled_cells[index])

        # Usually some row has all the columns, and the search can stop there.
        for index in widest_first:
            if not self.count_missing_columns(rows[index]):
                return index
        return min(widest_first, key=lambda index: self.count_missing_columns(rows[index]))

    def locate_columns(self, header_row: Sequence[str], uses: Uses, table_name: object) -> dict[str, int]:
        """Return the position, from 0, of each column in `uses` in a file's header row. Refuse one that is not there.

        The first call also stores the headers in this request, since the columns of a folder are chosen from its first
        file. `table_name` is the path or the words by which a message names the table.
        """
        headers = self._headers_of(header_row)
        if not self.headers.row:
            self.headers = headers
        return {name: _position_of_column(headers, name, table_name) for name in uses}


def _position_of_column(headers: Headers, name: str, table_name: object) -> int:
    """Return the position, from 0, of the one header that matches a name which the model uses.

    The name is refused if no header matches it, or if several do. `table_name` is the path or the words by which the
    message names the table.
    """
    expected_header = headers.renamed.get(name, name)
    positions = headers.positions(name)
    if not positions:
        available = [header.strip() for header in headers.row if header.strip()]
        hint = suggestion(expected_header, available)
        raise NoColumn(f"{table_name} has no column {expected_header!r}. {hint}", name)

    matches = [headers.row[position] for position in positions]
    if len(set(matches)) > 1:
        remedy = advice_to_set("columns", f'{{ {name} = "{matches[0]}" }}')
        raise MglmError(
            f"{table_name} has the headers {listing(matches)}, which differ only in case or spaces, for {name!r}. "
            f"{remedy}"
        )
    if len(matches) > 1:
        raise MglmError(
            f"{table_name} has {len(matches)} columns named {expected_header!r}. Rename or remove all but one."
        )
    return positions[0]

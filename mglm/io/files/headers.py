"""Finds the header row of a file, and the model's columns in it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from mglm.data.uses import Readings, Uses
from mglm.errors import MglmError, NoColumn, listing, suggestion
from mglm.io.names import ColumnChoice, Headers
from mglm.io.options import DataFile, FileBeside, setting

# How far down a file its header is looked for.
MOST_TITLE_ROWS = 100


@dataclass
class Wanted:
    """What is to be read from a file, and how. `headers` are those from which the columns were chosen."""

    choose: ColumnChoice
    file: DataFile
    fit: Readings
    threads: int
    headers: Headers = field(default_factory=Headers)

    def uses(self, headers: Sequence[str]) -> Uses:
        return self.choose(self._headers(headers))

    def _headers(self, row: Sequence[str]) -> Headers:
        return Headers(row, self._renamed(row), of_a_file=True)

    def _renamed(self, headers: Sequence[str]) -> dict[str, str]:
        """The headers that the fit was told of serve here too, if this file has them."""
        remembered = {name: header for name, header in self.fit.headers.items() if header in headers}
        given = dict(self.file.columns or {})
        if isinstance(self.file, FileBeside):
            # The option was written for two files, and some of its headers are in the other one only.
            present = Headers(headers, of_a_file=True)
            given = {name: header for name, header in given.items() if present.has_column(header)}
        return remembered | given

    def lacking(self, row: Sequence[str]) -> int:
        """How many of the columns in use this row would not name."""
        headers = self._headers(row)
        return sum(not headers.has_column(name) for name in self.choose(headers))

    def header_row(self, rows: Sequence[Sequence[str]]) -> int:
        """The first row that lacks the fewest columns. Among equals, a title is narrower than the header below it."""
        filled = [sum(map(bool, map(str.strip, row))) for row in rows[:MOST_TITLE_ROWS]]
        widest = sorted(range(len(filled)), key=lambda i: -filled[i])
        complete = next((i for i in widest if not self.lacking(rows[i])), None)
        return min(widest, key=lambda i: self.lacking(rows[i])) if complete is None else complete

    def places(self, headers: Sequence[str], uses: Uses, holder: object) -> dict[str, int]:
        """Return the position of each column in use. In a folder, the columns were chosen from the first file."""
        of_this_file = self._headers(headers)
        if not self.headers.row:
            self.headers = of_this_file
        return {name: _place(of_this_file, name, holder) for name in uses}


def _place(columns: Headers, name: str, holder: object) -> int:
    """Return the position of the one header that matches the name."""
    headers = columns.row
    wanted = columns.renamed.get(name, name)
    found = columns.places(name)
    if not found:
        known = suggestion(wanted, [header.strip() for header in headers if header.strip()])
        raise NoColumn(f"{holder} has no column {wanted!r}. {known}", name)
    if len({headers[i] for i in found}) > 1:
        remedy = setting("columns", f'{{ {name} = "{headers[found[0]]}" }}')
        alike = listing(headers[i] for i in found)
        raise MglmError(
            f"{holder} has the headers {alike}, which differ only in case or spaces, for {name!r}. {remedy}"
        )
    if len(found) > 1:
        raise MglmError(f"{holder} has {len(found)} columns named {wanted!r}. Rename or remove all but one.")
    return found[0]

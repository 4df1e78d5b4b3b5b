"""Finds the header row of a file, and the model's columns in it."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from mglm.data.options import DataFile, setting
from mglm.data.uses import Readings, Request, Uses
from mglm.errors import MglmError, NoColumn, listing, suggestion

# How far down a file its header is looked for.
MOST_TITLE_ROWS = 100


def _loosely(name: str) -> str:
    return re.sub(r"[\s_\ufeff]+", "", unicodedata.normalize("NFC", name)).casefold()


@dataclass(frozen=True)
class Wanted:
    """What is to be read from a file, and how."""

    request: Request
    file: DataFile
    fit: Readings
    threads: int

    def uses(self, headers: Sequence[str]) -> Uses:
        return self.request({*map(str.strip, headers), *self._renamed(headers)})

    def _renamed(self, headers: Sequence[str]) -> dict[str, str]:
        """The headers that the fit was told of serve here too, if this file has them."""
        remembered = {name: header for name, header in self.fit.headers.items() if header in headers}
        return remembered | dict(self.file.columns or {})

    def lacking(self, row: Sequence[str]) -> int:
        """How many of the columns in use this row would not name."""
        cells, renamed = set(map(_loosely, row)), self._renamed(row)
        return sum(_loosely(renamed.get(name, name)) not in cells for name in self.uses(row))

    def header_row(self, rows: Sequence[Sequence[str]]) -> int:
        """The first row that lacks the fewest columns. Among equals, a title is narrower than the header below it."""
        filled = [sum(map(bool, map(str.strip, row))) for row in rows[:MOST_TITLE_ROWS]]
        widest = sorted(range(len(filled)), key=lambda i: -filled[i])
        complete = next((i for i in widest if not self.lacking(rows[i])), None)
        return min(widest, key=lambda i: self.lacking(rows[i])) if complete is None else complete

    def places(self, headers: Sequence[str], uses: Uses, holder: object) -> dict[str, int]:
        renamed = self._renamed(headers)
        return {name: _place(headers, name, renamed.get(name, name), holder) for name in uses}


def _place(headers: Sequence[str], name: str, wanted: str, holder: object) -> int:
    """An exact header wins; otherwise letter case, spaces and underscores do not count."""
    for spelling in (str, str.strip, _loosely):
        if found := [i for i, header in enumerate(headers) if spelling(header) == spelling(wanted)]:
            break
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

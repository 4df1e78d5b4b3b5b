"""Finds the header row of a file, and the model's columns in it."""

import re
import unicodedata
from collections.abc import Sequence

from mglm.data.columns import Uses
from mglm.data.options import DataFile, setting
from mglm.errors import MglmError, listing, suggestion

# How far down a file its header is looked for.
MOST_TITLE_ROWS = 100


def _loosely(name: str) -> str:
    return re.sub(r"[\s_\ufeff]+", "", unicodedata.normalize("NFC", name)).casefold()


def likeness(row: Sequence[str], uses: Uses, file: DataFile) -> int:
    """How many of the columns in use this row would name."""
    cells = set(map(_loosely, row))
    return sum(_loosely((file.columns or {}).get(name, name)) in cells for name in uses)


def header_row(rows: Sequence[Sequence[str]], uses: Uses, file: DataFile) -> int:
    """The first row that names the most columns. Among equals, a title is narrower than the header below it."""

    def merit(i: int) -> tuple[int, int, int]:
        return likeness(rows[i], uses, file), sum(bool(cell.strip()) for cell in rows[i]), -i

    return max(range(min(len(rows), MOST_TITLE_ROWS)), key=merit)


def match(headers: Sequence[str], uses: Uses, file: DataFile, holder: object) -> dict[str, int]:
    """Each column's position. An exact header wins; otherwise letter case, spaces and underscores do not count."""
    places = {}
    for name in uses:
        wanted = (file.columns or {}).get(name, name)
        for spelling in (str, str.strip, _loosely):
            if found := [i for i, header in enumerate(headers) if spelling(header) == spelling(wanted)]:
                break
        if not found:
            known = suggestion(wanted, [header.strip() for header in headers if header.strip()])
            raise MglmError(f"{holder} has no column {wanted!r}. {known}")
        if len({headers[i] for i in found}) > 1:
            remedy = setting("columns", f'{{ {name} = "{headers[found[0]]}" }}')
            alike = listing(headers[i] for i in found)
            raise MglmError(
                f"{holder} has the headers {alike}, which differ only in case or spaces, for {name!r}. {remedy}"
            )
        if len(found) > 1:
            raise MglmError(f"{holder} has {len(found)} columns named {wanted!r}. Rename or remove all but one.")
        places[name] = found[0]
    return places

"""Which columns of a text file Arrow may parse as numbers itself. That is many times quicker than `reading.rule`,
and is done only where, if it succeeds on every row, the rule could not have read the column otherwise.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from mglm.data.uses import Use, Uses
from mglm.io.reading.census import MISSING
from mglm.numerics import Array

CELLS = pa.dictionary(pa.int32(), pa.binary())
# Whole numbers whose digits must first be looked at, since a leading zero would make them codes.
DIGITS = pa.string()

_PLAIN = {mark: re.compile(rf"-?[0-9]+(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?") for mark in ".,"}
_WHOLE = re.compile("-?(?:0|[1-9][0-9]{0,14})")
# With fewer distinct values in the sample, the rule has few cells to read.
_MANY = 200


class Parsing:
    """The type to read each column as, by its place. It rests on the first rows, and on later ones that differ."""

    def __init__(self, rows: Sequence[Sequence[str]], places: Mapping[str, int], uses: Uses, mark: str | None) -> None:
        self._places, self._given = list(places.values()), mark
        self._uses = {
            place: uses[name]
            for name, place in places.items()
            if not uses[name] & (Use.LABEL | Use.WRITTEN) and self._places.count(place) == 1
        }
        self._samples = {i: {row[i] for row in rows if i < len(row)}.difference(MISSING) for i in self._uses}
        self._choose()

    def _fractions(self, mark: str) -> list[int]:
        plain = [place for place, cells in self._samples.items() if all(map(_PLAIN[mark].fullmatch, cells))]
        return [place for place in plain if any(_tells(cell, mark) for cell in self._samples[place])]

    def _choose(self) -> None:
        self.mark = self._given or max(".,", key=lambda mark: len(self._fractions(mark)))
        self.types = dict.fromkeys(self._places, CELLS) | dict.fromkeys(self._fractions(self.mark), pa.float64())
        for place, cells in self._samples.items():
            if cells and all(map(_WHOLE.fullmatch, cells)):
                self.types[place] = (
                    pa.int64() if self._uses[place] == Use.NUMBER else DIGITS if len(cells) > _MANY else CELLS
                )

    @property
    def marks(self) -> tuple[str, ...]:
        return (self.mark,) if pa.float64() in self.types.values() else ()

    def revise_types(self, batches: Iterable[Any]) -> bool:
        """Add cells of other forms to the samples until that changes a type, and return whether it did."""
        before = (self.types, self.mark)
        parsed = [place for place in self._samples if self.types[place] != CELLS]
        for batch in batches:
            for place in parsed:
                cells = batch.column(str(place))
                cells = cells.filter(pc.invert(pc.is_in(cells, pa.array(MISSING, pa.binary()))))
                for form in (_WHOLE, _PLAIN[self.mark]):
                    others = cells.filter(pc.invert(pc.match_substring_regex(cells, f"^(?:{form.pattern})$")))
                    self._samples[place].update(cell.decode(errors="replace") for cell in others[:10].to_pylist())
            self._choose()
            if (self.types, self.mark) != before:
                return True
        return False


def _tells(cell: str, mark: str) -> bool:
    """Whether a plain number's mark cannot be one of thousands."""
    whole, found, fraction = cell.lstrip("-").partition(mark)
    return bool(found) and (len(fraction) != 3 or not fraction.isdigit() or len(whole) > 3 or whole.startswith("0"))


def whole_numbers(digits: Any) -> Array:
    """Fails as Arrow's own parser does, if some cell is not a whole number or may be a code."""
    lengths = pc.binary_length(digits)
    padded = pc.and_(pc.starts_with(digits, "0"), pc.greater(lengths, 1))
    if not pc.any(padded).as_py() and pc.max(lengths).as_py() < 16:
        with suppress(pa.ArrowInvalid):
            return digits.cast(pa.int64()).to_numpy(zero_copy_only=False)
        with suppress(pa.ArrowInvalid):
            present = pc.if_else(pc.is_in(digits, pa.array(MISSING)), pa.scalar(None, DIGITS), digits)
            return present.cast(pa.int64()).to_numpy(zero_copy_only=False)
    raise pa.ArrowInvalid("A cell is not a plain whole number.")

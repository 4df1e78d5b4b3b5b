"""Patterns over many cells at once."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mglm.numerics import Array

# Arrow compiles a pattern in every call, which takes as long as Python does for this many cells.
_FEW = 200


class TextCells:
    """Texts, without the spaces around them."""

    def __init__(self, texts: Sequence[str]) -> None:
        self.texts = texts

    def __len__(self) -> int:
        return len(self.texts)

    @cached_property
    def arrow(self) -> Any:
        try:
            texts = pa.array(self.texts, pa.large_string())
        except UnicodeError:
            texts = pa.array([text.encode(errors="replace") for text in self.texts], pa.large_string())
        return pc.utf8_trim_whitespace(texts)

    def match(self, pattern: str, among: Array | None = None) -> Array:
        """Which cells the pattern matches in full. Only those `among` a mask are tried."""
        found = np.zeros(len(self), bool)
        rows = np.arange(len(self)) if among is None else np.flatnonzero(among)
        if rows.size <= _FEW:
            matches = re.compile(pattern, re.DOTALL).fullmatch
            found[rows] = [matches(self.texts[i].strip()) is not None for i in rows.tolist()]
        else:
            texts = self.arrow if rows.size == len(self) else self.arrow.take(rows)
            found[rows] = pc.match_substring_regex(texts, f"(?s)^(?:{pattern})$").to_numpy(zero_copy_only=False)
        return found


def any_of(words: Sequence[str]) -> str:
    return f"(?:{'|'.join(re.sub(r'([$.?])', lambda mark: f'[{mark[1]}]', word) for word in words)})"

"""Regular expressions that are matched against many cells at once.

Python matches a few cells, and Arrow matches many. So a pattern must use only the syntax that Python and RE2 share.
"""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mglm.numerics import Array

# Arrow compiles a pattern in every call, which takes as long as Python needs to match this many cells.
_MAX_CELLS_FOR_PYTHON = 200
# A character that `any_of` escapes. Example: the "$" of "US$".
_CHARACTER_TO_ESCAPE = re.compile(r"([$.?])")


class TextCells:
    """Some cells of text, to be matched against patterns without the spaces around each cell.

    Attributes:
        texts: The cells as they are written, with any spaces.
    """

    def __init__(self, texts: Sequence[str]) -> None:
        self.texts = texts

    def __len__(self) -> int:
        return len(self.texts)

    @cached_property
    def stripped_arrow_array(self) -> pa.Array:
        """Return the cells as an Arrow array, without the spaces around each."""
        try:
            texts = pa.array(self.texts, pa.large_string())
        except UnicodeError:
            # Python's text may hold characters that UTF-8 cannot encode. Each becomes a question mark.
            texts = pa.array([text.encode(errors="replace") for text in self.texts], pa.large_string())
        return pc.utf8_trim_whitespace(texts)

    def match(self, pattern: str, among: Array | None = None) -> Array:
        """Return a mask of the cells that a regular expression matches in full, apart from the spaces around them.

        With the mask `among`, only the cells in that mask are tried, and the others do not match.
        """
        is_match = np.zeros(len(self), bool)
        candidates = np.arange(len(self)) if among is None else np.flatnonzero(among)

        if candidates.size <= _MAX_CELLS_FOR_PYTHON:
            fullmatch = re.compile(pattern, re.DOTALL).fullmatch
            is_match[candidates] = [fullmatch(self.texts[i].strip()) is not None for i in candidates.tolist()]
            return is_match

        texts = self.stripped_arrow_array
        if candidates.size < len(self):
            texts = texts.take(candidates)
        # Arrow searches within a cell, so anchor the pattern. With (?s), a dot matches a line break too.
        whole_cell_pattern = f"(?s)^(?:{pattern})$"
        is_match[candidates] = pc.match_substring_regex(texts, whole_cell_pattern).to_numpy(zero_copy_only=False)
        return is_match


def any_of(words: Sequence[str]) -> str:
    """Return a regular expression that matches any one of the words: ["US$", "kr"] gives "(?:US[$]|kr)".

    Only dollar signs, dots and question marks are escaped. The caller must escape any other special character.
    """
    escaped_words = [_CHARACTER_TO_ESCAPE.sub(r"[\1]", word) for word in words]
    return f"(?:{'|'.join(escaped_words)})"

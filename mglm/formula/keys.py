"""Keys have too many labels to be carried along, so they become hashes: the same in every block and every process."""

from collections.abc import Sequence
from enum import Enum, auto

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mglm.data.columns import Labels, make_labels
from mglm.data.reductions import kinds_of
from mglm.numerics import Array


class Matching(Enum):
    """How a key finds itself in another table. `LOOSELY` is only for telling that it may have been misspelt."""

    AS_WRITTEN = auto()
    LOOSELY = auto()


# A column of whole numbers with a gap is written as 1.0. Each pattern keeps its two groups.
_WHOLE = r"((?:^|\x00)-?\d+)\.00?($|\x00)"
_PADDING = r"(^|\x00)\s*0*([^\x00])", r"(\.\d*[1-9])0+($|\x00)", r"(\S)\s+($|\x00)"


def combinations(columns: Sequence[Labels]) -> Labels:
    """Missing where any of them is."""
    index, first = kinds_of(columns, len(columns[0]))
    parts = zip(*(column[first].recoded(np.array(column.labels, object), None) for column in columns), strict=True)
    return make_labels(index, [None if None in own else "\0".join(own) for own in parts], "text")


def hashes(column: Labels, matching: Matching | None) -> Array:
    index, codes = pd.factorize(column.codes)
    labels = np.array([column.labels[code] if code >= 0 else "" for code in codes.tolist()], dtype=object)
    if matching is not None and column.kind != "number":
        labels = _plainer(labels, matching is Matching.LOOSELY)
    return pd.util.hash_array(labels, categorize=False).view(np.int64)[index]


def _plainer(labels: Array, loosely: bool) -> Array:
    texts = pa.array(labels, pa.large_string())
    # Twice, since two neighbouring parts of a key share their separator.
    for pattern in (*_PADDING * loosely, _WHOLE, _WHOLE):
        texts = pc.replace_substring_regex(texts, pattern, r"\1\2")
    return (pc.utf8_lower(texts) if loosely else texts).to_numpy(zero_copy_only=False)

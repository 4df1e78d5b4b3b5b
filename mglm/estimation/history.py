"""Earlier rows of the same keys, reduced to what they say of each key."""

import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mglm.base.bounds import EDGE
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.model.stack import Stack
from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.posterior import Posterior
from mglm.distributions.ties.processes import Process
from mglm.distributions.ties.specification import LOOSE_KEY, TIME, Across
from mglm.errors import MglmError, concerning, counted, warn
from mglm.estimation.book import Book, request_like_the_fit
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request
from mglm.numerics import Array
from mglm.system.paths import resolved
from mglm.system.progress import watched
from mglm.system.threads import computing

OWNER = "history"
# Its small matrices then stay in the cache.
_ROWS = 16_384
# Fewer rows may well all be new customers.
_MANY = 100
# Fewer rows with claims may repeat earlier ones by chance.
_COPIES = 5


@dataclass(frozen=True, eq=False)
class History:
    across: Across
    process: Process
    posterior: Posterior | None
    loose_keys: Array

    @classmethod
    @watched("Reading the history")
    def of(cls, book: Book, stack: Stack, history: Any, data: Any, threads: int | None = None) -> "History":
        """`data` are the rows that it is for."""
        if stack.across is None:
            raise MglmError(
                "history needs a model whose rows are tied. Fit with across=\"exchangeable(by='policy')\", or give "
                "such a dependence to with_copula."
            )
        across, process = replace(stack.across.across, is_matched=True), stack.across.process(stack.copula)
        with concerning(OWNER), computing():
            _refuse_the_same_rows(book, history, data)
            found = across.grouped(_rows(book, across, history, threads)).reduce(partial(_read, stack, process))
        parts, loose_keys, beyond = found or ([], [np.zeros(0, np.int64)], ())
        for name, count in zip(stack.names, beyond, strict=False):
            if count:
                warn(
                    f"{OWNER}: in {counted(count, 'row')}, {name!r} has a chance below {EDGE:g} under its margin, and "
                    "is taken to have that chance. What it says of its key is then understated, however far out it is. "
                    "Check those values, or give that margin a heavier tail."
                )
        return cls(across, process, Posterior.joined(parts) if parts else None, np.concatenate(loose_keys))

    def find(self, block: Block) -> tuple[Array, Array, Array]:
        """The rows that have a history, the places of their keys, and the time since their keys' last rows."""
        if self.posterior is None:
            return np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
        groups, keys = Groups.of(block), self.posterior.keys
        places = np.minimum(np.searchsorted(keys, groups.keys), keys.size - 1)
        found, lags = keys[places] == groups.keys, groups.times - self.posterior.times[places]
        if TIME in block.columns:
            fault = f"The history has a row of the same {self.across.key.name!r} at this {self.across.time!r} or later"
            remedy = (
                "A row cannot be priced from its own claims, or from later ones. Keep only earlier rows in history."
            )
            block.refuse(found & (lags <= 0), fault, remedy, groups.times)
        return np.flatnonzero(found), places[found], lags[found]

    def checked(self, frame: ModelFrame[Request]) -> ModelFrame[Request]:
        """Hands back the rows that it is for, after a look at their keys."""
        rows, found, alike = frame.source.reduce(self._counted)
        name = self.across.key.name
        if alike:
            warn(
                f"In {counted(alike, 'row')}, {name!r} is in the history only with other spaces, capitals or zeros, as "
                "007 is to 7. Those rows get the plain tariff. If they are the same keys, spell them alike in both "
                "tables, or read both as text."
            )
        elif rows >= _MANY and not found:
            warn(
                f"None of the {rows:,} rows has a {name!r} that is in the history, so all get the plain tariff. Unless "
                "they are all new, check that both tables spell the key alike."
            )
        return frame

    def _counted(self, block: Block) -> tuple[int, int, int]:
        found = self.find(block)[0]
        others = np.delete(np.asarray(block.columns[LOOSE_KEY]), found)
        return block.size, found.size, int(np.isin(others, self.loose_keys).sum()) if others.size else 0


def _rows(book: Book, across: Across, history: Any, threads: int | None) -> Source[Block]:
    """Missing values and repeat counts are treated as they were at the fit."""
    margins = [book.margins[i] for i in book.roles.joined]
    request = request_like_the_fit(margins, [margin.needs(response=True) for margin in margins])
    frame = ModelFrame.open(replace(request, arguments=across.arguments), history, threads=threads)
    source = frame.checked_rows(adding_up=True)
    dropped = source.reduce(_dropped) if request.missing == "drop" else 0
    if dropped:
        warn(f"{OWNER}: {counted(dropped, 'row')} dropped for missing values, as at the fit.")
    return source


def _dropped(block: Block) -> int:
    return int(block.outline.left_out.get("missing", 0))


def _read(stack: Stack, process: Process, block: Block) -> tuple[list[Posterior], list[Array], Array]:
    """Also the keys as they are loosely spelt, and how many values of each response lie beyond the copula's edge."""
    marginals = stack.of_joined
    for glm in (glm for marginal in marginals for glm in marginal.glms):
        glm.new_rows(glm.spec.rows(block).block)
    posteriors, beyond = [], np.zeros(len(marginals), int)
    for panel in (Panel.of(marginals, part) for part in block.split(_ROWS)):
        posteriors.append(Posterior.of(process, panel))
        beyond += [side.moved().size for side in panel.sides]
    return posteriors, [np.asarray(block.columns[LOOSE_KEY])[Groups.of(block).firsts]], beyond


def _refuse_the_same_rows(book: Book, history: Any, data: Any) -> None:
    responses = {name for i in book.roles.joined for name in book.specs[i].response.uses}
    if all(isinstance(own, pd.DataFrame) for own in (history, data)):
        same = responses <= set(data.columns) and (
            _share_rows(history, data) or _share_claims(history, data, responses)
        )
    elif all(isinstance(own, str | os.PathLike) for own in (history, data)):
        same = resolved(history) == resolved(data)
    else:
        same = history is data
    if same:
        raise MglmError(
            "it includes rows that are to be priced, and a row cannot be priced from its own claims. Keep only earlier "
            "rows in it. If last year's rows stand in for next year's, drop their responses."
        )


def _share_rows(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Whether some labels are in both indices, and all such rows agree in every column that both frames have."""
    if not all(axis.is_unique for frame in (first, second) for axis in frame.axes):
        return first is second
    rows, columns = first.index.intersection(second.index), first.columns.intersection(second.columns)
    return bool(rows.size) and all(first[name].loc[rows].equals(second[name].loc[rows]) for name in columns)


def _share_claims(first: pd.DataFrame, second: pd.DataFrame, responses: set[str]) -> bool:
    """Whether all rows of one frame that have a claim stand in the other too, under whatever index."""
    if not (first.columns.is_unique and second.columns.is_unique and responses <= set(first.columns)):
        return False
    columns, found = first.columns.intersection(second.columns), []
    for frame in (first, second):
        claiming = (frame[list(responses)].apply(pd.to_numeric, errors="coerce") > 0).any(axis=1)
        rows = frame.loc[claiming.to_numpy(bool), columns]
        # Cells that are lists or the like have no hash of their own.
        rows = rows.astype(dict.fromkeys(rows.columns[rows.dtypes == "object"], str))
        found.append(np.unique(pd.util.hash_pandas_object(rows, index=False)))
    fewer, more = sorted(found, key=len)
    return fewer.size >= _COPIES and bool(np.isin(fewer, more).all())

"""Each response's totals, deviance, log-likelihood and Gini index on observed rows."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.diagnostics.doubts import warn_of_no_mean
from mglm.diagnostics.lift import rate_of
from mglm.errors import MglmError, warn
from mglm.estimation.judged import Gaps, Judged, ObservedRows
from mglm.estimation.margins.result import MarginResult
from mglm.formula.syntax import Call, written
from mglm.numerics import Array

COLUMNS = ["actual", "expected", "deviance", "loglik", "gini"]


class ValidationSums(NamedTuple):
    """`totals` are those of the columns before the Gini. Each part of the `curve` has rates, exposures and actuals."""

    totals: Array
    curve: list[Array]

    @classmethod
    def of(cls, values: Array) -> "ValidationSums":
        """From each row's exposure, actual, expected, deviance and log-likelihood."""
        return cls(values[1:].sum(axis=1), [_by_rate(rate_of(values[2], values[0]), values[0], values[1])])


def _by_rate(rate: Array, exposure: Array, actual: Array) -> Array:
    """The distinct rates in order, with the sums of the others."""
    # A rate has 32 bits, so its row's number fits beside it, and sorting those is several times quicker than argsort.
    bits = (rate.astype(np.float32) + 0).view(np.int32).astype(np.int64)
    packed = np.sort(np.where(bits < 0, -(2**31) - bits, bits) << 32 | np.arange(rate.size))
    order, starts = packed & (2**32 - 1), np.flatnonzero(np.diff(packed >> 32, prepend=2**31))
    return np.array([rate[order[starts]], *(np.add.reduceat(x[order], starts) for x in (exposure, actual))])


def gini(rate: Array, exposure: Array, actual: Array) -> float:
    """One less twice the area under cumulative response against cumulative exposure, with ties pooled."""
    if not (np.isfinite(rate).all() and 0 < actual.sum() < np.inf):
        return np.nan
    _, widths, rises = _by_rate(rate, exposure, actual)
    return float(1 - 2 * np.sum(widths * (np.cumsum(rises) - rises / 2)) / widths.sum() / rises.sum())


def _sums(judged: Judged, whole: Block) -> ValidationSums:
    block, _, values, _ = judged.totals(whole)
    return ValidationSums.of(np.vstack([values, judged.measures(block)]))


def _of_block(responses: Sequence[Judged], block: Block) -> tuple[Gaps, dict[str, ValidationSums]]:
    return Gaps.of(responses, block), {judged.margin.name: _sums(judged, block) for judged in responses}


def warn_of_offsets(responses: Sequence[Judged]) -> None:
    for judged in responses:
        spec = judged.margin.specification.main
        logs = [own.node for own in spec.formula.offsets if isinstance(own.node, Call) and own.node.function == "log"]
        if logs and not judged.has_exposure:
            inner = written(logs[0].arguments[0])
            warn(
                f"{spec.owner} has no exposure, so its Gini ranks whole rows, and owes much to {inner}. If that is the "
                f"exposure, fit with exposure={inner!r} in place of the offset."
            )


def scores(observed: ObservedRows) -> pd.DataFrame:
    gaps, sums = observed.source.reduce(partial(_of_block, observed.responses))
    observed.warn_of(gaps)
    warn_of_offsets(observed.responses)
    for name in (name for name, own in sums.items() if np.isinf(own.totals[1])):
        warn_of_no_mean(f"Margin {name!r}")
    return score_table(sums)


def score_table(sums: Mapping[str, ValidationSums]) -> pd.DataFrame:
    rows = []
    for name, own in sums.items():
        if not (curve := np.hstack(own.curve)).size:
            raise MglmError(f"Margin {name!r} has no observed rows to be scored on. Check the data and where.")
        rows.append([*own.totals, gini(*curve)])
    return pd.DataFrame(rows, pd.Index([*sums], name="response"), COLUMNS)


def is_of_the_fit(table: pd.DataFrame, margins: Sequence[MarginResult]) -> bool:
    """Whether these scores are those of the very rows that the margins were fitted to.

    The deviance tells only where there is no likelihood, since a comparison may have put it on another scale.
    """
    logliks = np.array([margin.loglik for margin in margins])
    deviances = np.array([sum(fit.deviance for fit in margin.fits) for margin in margins])
    has_loglik = np.isfinite(logliks)
    of_fit = np.where(has_loglik, logliks, deviances)
    scored = np.where(has_loglik, table["loglik"], table["deviance"])
    known = np.isfinite(of_fit)
    return bool(known.any() and np.allclose(scored[known], of_fit[known], 1e-6, 0))

"""One model from parts fitted apart: the policies' margins with their copula, and margins of single claims."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from mglm.errors import counted
from mglm.estimation.margins.result import MarginResult, RowsUsed
from mglm.estimation.result import ModelResult
from mglm.numerics import Array
from mglm.numerics.information import Covariance


def with_rows(margins: Sequence[MarginResult], policies: RowsUsed) -> list[MarginResult]:
    """All with one account of the rows, which is that of the policies. The claims that were left out become notes."""
    columns = {name: own for margin in margins for name, own in margin.rows.readings.columns.items()}
    ranges = {key: own for margin in margins for key, own in margin.rows.ranges.items()} | dict(policies.ranges)
    rows = replace(policies, readings=replace(policies.readings, columns=columns), ranges=ranges)

    def noted(margin: MarginResult) -> MarginResult:
        (fit,) = margin.fits
        notes = [f"{counted(count, 'claim')} {reason}." for reason, count in margin.rows.left_out.items()]
        return replace(margin, fits=(replace(fit, notes=(*notes, *fit.notes)),))

    return [replace(own if own.specification.per_claim is None else noted(own), rows=rows) for own in margins]


def merged(whole: ModelResult, parts: Sequence[ModelResult], names: Sequence[str], rows: RowsUsed) -> ModelResult:
    """The claims' scores have a mean of zero whatever the counts are, so the parts' estimates are uncorrelated."""
    groups = [whole.margins, *(part.margins for part in parts)]
    margins = [margin for group in (_with_own_columns(groups) if rows.cluster else groups) for margin in group]
    order = sorted(range(len(margins)), key=lambda i: names.index(margins[i].name))
    estimate, results = whole.estimate, [whole, *parts]
    estimate = replace(estimate, findings=[*dict.fromkeys(f for own in results for f in own.estimate.findings)])
    more = sum(part.margins[0].aic for part in parts)
    return replace(
        whole,
        margins=tuple(with_rows([margins[i] for i in order], rows)),
        estimate=estimate,
        candidates=tuple(tried._replace(aic=tried.aic + more) for tried in whole.candidates),
        covariance=_covariance(results, margins, order),
    )


def _covariance(results: Sequence[ModelResult], margins: Sequence[MarginResult], order: Sequence[int]) -> Array | None:
    if any(own.covariance is None for own in results):
        return None
    matrix, first = linalg.block_diag(*(own.covariance for own in results)), len(results[0].margins)
    sizes = [margin.marginal.vector.size for margin in margins]
    sizes.insert(first, len(matrix) - sum(sizes))
    spans = np.split(np.arange(len(matrix)), np.cumsum(sizes)[:-1])
    of_copula = spans.pop(first)
    places = np.concatenate([*(spans[i] for i in order), of_copula])
    return matrix[np.ix_(places, places)]


def _with_own_columns(groups: Sequence[Sequence[MarginResult]]) -> list[list[MarginResult]]:
    """Clustered errors share one factor, in which each group now gets columns of its own."""
    widths = [group[0].fits[0].covariance.factor.shape[1] if group else 0 for group in groups]

    def widened(margin: MarginResult, i: int) -> MarginResult:
        room = ((0, 0), (sum(widths[:i]), sum(widths[i + 1 :])))
        own = (Covariance(fit.covariance.diagonal, np.pad(fit.covariance.factor, room)) for fit in margin.fits)
        return replace(margin, fits=tuple(replace(f, covariance=c) for f, c in zip(margin.fits, own, strict=True)))

    return [[widened(margin, i) for margin in group] for i, group in enumerate(groups)]

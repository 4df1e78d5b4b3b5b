"""One model from parts fitted apart: the policies' margins with their copula, and margins of single claims."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mglm.errors import counted
from mglm.estimation.margins.result import MarginResult, RowsUsed
from mglm.estimation.result import ModelResult
from mglm.numerics.covariance import Covariance


def with_rows(margins: Sequence[MarginResult], policies: RowsUsed) -> list[MarginResult]:
    """All with one account of the rows, which is that of the policies. The claims that were left out become notes."""
    columns = {name: own for margin in margins for name, own in margin.rows.readings.columns.items()}
    ranges = {key: own for margin in margins for key, own in margin.rows.ranges.items()} | dict(policies.ranges)
    rows = replace(policies, readings=replace(policies.readings, columns=columns), ranges=ranges)

    def noted(margin: MarginResult) -> MarginResult:
        fit, *others = margin.fits
        notes = [f"{counted(count, 'claim')} {reason}." for reason, count in margin.rows.left_out.items()]
        return replace(margin, fits=(replace(fit, notes=(*notes, *fit.notes)), *others))

    return [replace(own if own.specification.per_claim is None else noted(own), rows=rows) for own in margins]


def merged(whole: ModelResult, parts: Sequence[ModelResult], names: Sequence[str], rows: RowsUsed) -> ModelResult:
    """The claims' scores have a mean of zero whatever the counts are, so the parts' estimates are uncorrelated."""
    results = [whole, *parts]
    margins = [margin for result in results for margin in result.margins]
    order = sorted(range(len(margins)), key=lambda i: names.index(margins[i].name))
    findings = dict.fromkeys(finding for result in results for finding in result.estimate.findings)
    aic_of_claims = sum(part.margins[0].aic for part in parts)
    model = replace(
        whole,
        margins=tuple(with_rows([margins[i] for i in order], rows)),
        estimate=replace(whole.estimate, findings=list(findings)),
        candidates=tuple(tried._replace(aic=tried.aic + aic_of_claims) for tried in whole.candidates),
    )

    fitted = [result for result in results if result.margins]
    joint = [result.covariance for result in fitted if result.covariance is not None]
    if len(joint) == len(fitted):
        return model.with_covariance(_in_order(joint, fitted, names))
    return model.with_covariance_of_margins(_in_order([result.margins_covariance for result in fitted], fitted, names))


def _in_order(covariances: Sequence[Covariance], results: Sequence[ModelResult], names: Sequence[str]) -> Covariance:
    """Return the uncorrelated results' covariances as one: the margins in the order of `names`, and then the copula."""
    ranks = []
    for covariance, result in zip(covariances, results, strict=True):
        for margin in result.margins:
            ranks += [names.index(margin.name)] * margin.marginal.vector.size
        ranks += [len(names)] * (covariance.size - result.stack.margins_size)
    return Covariance.independent(covariances).take(np.argsort(ranks, kind="stable"))

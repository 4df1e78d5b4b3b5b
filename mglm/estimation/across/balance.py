"""Checks that experience rating keeps the total premium. It does under the model, but a margin's misfit tilts it."""

from functools import partial

import numpy as np

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.stack import Stack
from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.posterior import StatePosterior
from mglm.distributions.ties.specification import KEY, OWNER
from mglm.distributions.univariate.given_history import GivenHistory
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array
from mglm.system.progress import progress_stage

# To keep the check quick, about this many keys are looked at, and about this many of their rows are priced, besides one
# row for each key.
_SAMPLED_KEYS = 4000
_PRICED_ROWS = 2000
# Fewer keys cannot show what is chance.
_MIN_KEYS = 10
# A tilt is reported only if it matters, as a fraction of the total, and is too many standard errors to be chance.
_MIN_TILT = 0.02
_MIN_STANDARD_ERRORS = 3.0


@progress_stage("Checking the balance")
def experience_balance_findings(stack: Stack, source: Source[Block]) -> list[Finding]:
    """Return a finding for each response whose means given a history do not add up to the plain tariff's total.

    The plain tariff is the means without any history. Only a gap that is both material and significant is reported. The
    check takes a sample of the keys in `source`, the rows of the fit. It prices their rows once more under the fitted
    `stack`, as if they came after all the rows of their keys. It is skipped if the keys are few or all correlations are
    zero, and for a response with a negative or infinite total.
    """
    estimate = stack.across
    assert estimate is not None
    if estimate.n_keys < _MIN_KEYS or not estimate.values.any():
        return []

    sample = source.map(partial(_sample_of_keys, _SAMPLED_KEYS / estimate.n_keys))
    totals_by_block = estimate.across.group_by_key(sample).reduce(partial(_totals_by_key, stack))
    totals = np.concatenate(totals_by_block, axis=2)

    findings = []
    for name, (tariff, rated, actual) in zip(stack.joined_names, totals, strict=True):
        has_ratio = (tariff >= 0).all() and np.isfinite(rated.sum())
        if not has_ratio:
            continue
        ratio = _unexplained_ratio(tariff, rated, actual)
        if ratio:
            text = (
                f"{OWNER}: given their keys' history, the means of {name!r} total about {ratio:.2f} "
                "times the plain tariff's. That margin fits some rows badly, and every history reads it as the key's "
                "doing. Try another family, or if exposures differ their log as a term; or divide such means by "
                "that factor."
            )
            findings.append(Finding(FindingKind.OTHER, text))
    return findings


def _sample_of_keys(fraction: float, block: Block) -> Block:
    """Return all the rows of about this fraction of the block's keys.

    The keys' codes are spread evenly over the 64-bit integers, so the codes nearest to zero are a sample. Every block
    then keeps the same keys, and no random number is drawn.
    """
    codes = np.asarray(block.columns[KEY])
    is_sampled = np.abs(codes / 2.0**63) <= fraction
    return block.take(np.flatnonzero(is_sampled))


def _totals_by_key(stack: Stack, block: Block) -> list[Array]:
    """Return each key's total of each response: by the plain tariff, by experience rating, and as observed.

    The plain tariff is the means without any history. Experience rating takes all the rows of a key as its history, and
    looks ahead by the median lag between rows. Only a few rows of a key are priced so, and their ratio to the tariff
    stands for all its rows.

    The result is one array of (responses, 3, keys). It is in a list so that a pass joins the blocks' keys end to end.
    """
    assert stack.across is not None
    marginals = stack.joined_marginals
    process = stack.process()
    panel = Panel.of(marginals, block)
    groups = panel.groups

    max_rows_per_key = 1 + _PRICED_ROWS // min(stack.across.n_keys, _SAMPLED_KEYS)
    priced_rows = _evenly_spaced_rows(groups, max_rows_per_key)
    priced_groups = groups.take(priced_rows)

    has_later_rows = groups.n_rows > groups.first_rows.size
    median_lag = np.median(groups.lags[~groups.is_first]) if has_later_rows else 1.0
    posterior = StatePosterior.of(process, panel).take(groups.group_of_row[priced_rows])
    score_curves, _ = posterior.predict_later_row(process, np.full(priced_rows.size, median_lag))

    totals = []
    for j, marginal in enumerate(marginals):
        distribution = marginal.distribution(block)
        tariff_means = distribution.mean()
        rated_means = GivenHistory(distribution.take(priced_rows), score_curves[j]).mean()
        ratios = priced_groups.sum_by_group(rated_means) / priced_groups.sum_by_group(tariff_means[priced_rows])

        tariff = groups.sum_by_group(tariff_means)
        rated = tariff * np.where(np.isnan(ratios), 1, ratios)
        actual = groups.sum_by_group(_observed_or_mean(marginal, block, tariff_means))
        totals.append([tariff, rated, actual])
    return [np.array(totals)]


def _evenly_spaced_rows(groups: Groups, max_rows_per_key: int) -> Array:
    """Return the positions of at most so many rows of each key. They are evenly spaced, and start at its first row."""
    rows_per_key = groups.last_rows - groups.first_rows + 1
    strides = np.ceil(rows_per_key / max_rows_per_key)
    return np.flatnonzero(groups.positions % strides[groups.group_of_row] == 0)


def _observed_or_mean(marginal: Marginal, block: Block, means: Array) -> Array:
    """Return each row's observed response, with the fitted mean in place of one that is missing.

    A censored or truncated margin gives the `means` throughout, since they are not the means of what is observed.
    """
    spec = marginal.main_glm.spec
    if spec.censored is not None or spec.truncated is not None:
        return means
    y = np.asarray(block.columns[spec.response.key])
    return np.where(np.isnan(y), means, y)


def _unexplained_ratio(tariff: Array, rated: Array, actual: Array) -> float | None:
    """Return Σ rated / Σ tariff if it is further from 1 than the keys' claims explain, and otherwise None.

    Each argument has a total for each key: by the plain tariff, by experience rating, and as observed. A sample of keys
    with many claims is rightly rated above the tariff. So the adjustments, rated − tariff, are regressed through the
    origin on actual − tariff, and the test is on the total of the residuals.

    That total must be significant. It and the total of the adjustments must have the same sign, and each must exceed
    the share `_MIN_TILT` of the tariff.
    """
    adjustments = rated - tariff
    excess_claims = actual - tariff
    slope = np.nan_to_num(adjustments @ excess_claims / (excess_claims @ excess_claims))
    residuals = adjustments - excess_claims * slope

    total = tariff.sum()
    tilt = adjustments.sum() / total
    unexplained_tilt = residuals.sum() / total
    # The standard error of a ratio of two sums over independent keys.
    standard_error = np.linalg.norm(residuals - unexplained_tilt * tariff) / total
    # Among few keys that error is itself uncertain, so the test asks for more.
    critical_value = _MIN_STANDARD_ERRORS * (1 + _MIN_KEYS / tariff.size)

    have_same_sign = tilt * unexplained_tilt > 0
    is_material = min(abs(tilt), abs(unexplained_tilt)) > _MIN_TILT
    is_significant = abs(unexplained_tilt) > critical_value * standard_error
    if have_same_sign and is_material and is_significant:
        return 1 + float(tilt)
    return None

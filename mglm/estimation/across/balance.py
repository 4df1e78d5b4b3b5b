"""Whether experience rating keeps a book's total. Under the model it does, but a margin that fits badly tilts it."""

from functools import partial

import numpy as np

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.stack import Stack
from mglm.distributions.ties.panel import Panel
from mglm.distributions.ties.posterior import StatePosterior
from mglm.distributions.ties.specification import KEY, OWNER
from mglm.distributions.univariate.given_history import GivenHistory
from mglm.findings import Finding, Kind
from mglm.numerics import Array
from mglm.system.progress import watched

# About so many keys are looked at, and so many of their rows are priced. Fewer keys cannot show what is chance.
_KEYS, _PRICED, _FEWEST = 4000, 2000, 10
# As a share of the total, and in standard errors. Among few keys it takes more of those.
_MATTERS, _SURE = 0.02, 3.0


@watched("Checking the balance")
def off_balance(stack: Stack, source: Source[Block]) -> list[Finding]:
    """Prices the fitted rows once more, as if they came after all the rows of their keys."""
    assert stack.across is not None
    if stack.across.keys < _FEWEST or not stack.across.values.any():
        return []
    sample = source.map(partial(_some_keys, _KEYS / stack.across.keys))
    parts = stack.across.across.grouped(sample).reduce(partial(_totals, stack))
    findings = []
    for name, (tariff, rated, actual) in zip(stack.names, np.concatenate(parts, axis=2), strict=True):
        if (tariff >= 0).all() and np.isfinite(rated.sum()) and (ratio := _tilt(tariff, rated, actual)):
            text = (
                f"{OWNER}: given their keys' history, the means of {name!r} total about {ratio:.2f} "
                "times the plain tariff's. That margin fits some rows badly, and every history reads it as the key's "
                "doing. Try another family, or if exposures differ their log as a term; or divide such means by "
                "that factor."
            )
            findings.append(Finding(Kind.OTHER, text))
    return findings


def _some_keys(share: float, block: Block) -> Block:
    """The keys' codes are spread evenly, so their size draws a sample."""
    return block.take(np.flatnonzero(np.abs(np.asarray(block.columns[KEY]) / 2.0**63) <= share))


def _totals(stack: Stack, block: Block) -> list[Array]:
    """(responses, 3, keys): by the tariff, given the history, and as observed."""
    assert stack.across is not None
    marginals, process = stack.of_joined, stack.process()
    panel = Panel.of(marginals, block)
    groups, most = panel.groups, 1 + _PRICED // min(stack.across.keys, _KEYS)
    rows = np.flatnonzero(groups.positions % np.ceil((groups.lasts - groups.firsts + 1) / most)[groups.index] == 0)
    lags = np.full(rows.size, np.median(groups.lags[~groups.is_first]) if groups.size > groups.firsts.size else 1.0)
    curves, _ = StatePosterior.of(process, panel).take(groups.index[rows]).of_row(process, lags)
    priced, found = groups.take(rows), []
    for j, marginal in enumerate(marginals):
        plain = marginal.on(block)
        means = plain.mean()
        ratios = priced.summed(GivenHistory(plain.take(rows), curves[j]).mean()) / priced.summed(means[rows])
        tariff = groups.summed(means)
        found.append(
            [tariff, tariff * np.where(np.isnan(ratios), 1, ratios), groups.summed(_seen(marginal, block, means))]
        )
    return [np.array(found)]


def _seen(marginal: Marginal, block: Block, means: Array) -> Array:
    """The response, or its mean where that is not the mean of what is observed."""
    spec = marginal.main.spec
    if spec.censored is not None or spec.truncated is not None:
        return means
    values = np.asarray(block.columns[spec.response.key])
    return np.where(np.isnan(values), means, values)


def _tilt(tariff: Array, rated: Array, actual: Array) -> float | None:
    """The ratio of the totals, if it is far from 1 by more than the keys' own claims explain."""
    moves, surprises = rated - tariff, actual - tariff
    left = moves - surprises * np.nan_to_num(moves @ surprises / (surprises @ surprises))
    shares = np.array([moves.sum(), left.sum()]) / tariff.sum()
    noise = np.linalg.norm(left - shares[1] * tariff) / tariff.sum()
    is_tilted = (
        shares.prod() > 0
        and np.abs(shares).min() > _MATTERS
        and abs(shares[1]) > _SURE * (1 + _FEWEST / moves.size) * noise
    )
    return 1 + float(shares[0]) if is_tilted else None

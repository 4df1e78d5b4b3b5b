"""One shock's stage of a fit: its links, the posterior of its factors, and what casts doubt on them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mglm.base.copula import Copula
from mglm.base.parameters import with_values
from mglm.data.source import Source
from mglm.distributions.shocks.estimate import ShockEstimate
from mglm.distributions.shocks.specification import Shock
from mglm.distributions.ties.specification import OWNER
from mglm.errors import counted, listing
from mglm.estimation.shocks.keys import MIN_ROWS_PER_KEY
from mglm.estimation.shocks.links import (
    IntegratedKeys,
    LinkGroup,
    fit_links,
    integrate_keys,
    link_groups,
    starting_estimate,
)
from mglm.estimation.shocks.ranks import Ranks, gain_of_common_factor
from mglm.estimation.shocks.rows import KeyedBlock, RowsOfFit, blocks_by_key
from mglm.findings import Finding, FindingKind

# A likelihood that takes a row's responses as independent reads some of their dependence as the shock's. The bias is
# of the order of the factor's posterior variance, and the standard error of 1/√keys. Their ratio must be below this.
_MAX_BIAS_RATIO = 0.3
# The variance that a shock explains is estimated to about √(2/keys). With fewer keys, that is over a quarter.
MIN_KEYS = 30
# A shock that adds less than this to the log-likelihood has not been seen at all.
_NO_GAIN = 1e-3
# Two log-likelihoods that differ by a smaller share than this differ only by the error of their quadrature.
_SAME_LIKELIHOOD = 1e-5
# A search that ends below the likelihood of independence has found a local maximum. It starts again at this τ.
_TAU_OF_SECOND_START = 0.005
# The margins' shape passes for a shock if one factor for all keys gains this much, and this share of the shock's gain.
_MIN_GAIN_OF_SHAPE = 5.0
_MIN_SHARE_OF_SHAPE = 0.1


@dataclass(frozen=True, eq=False)
class ShockStage:
    """A fitted shock, with what the later stages and the standard errors need of its fit.

    Attributes:
        estimate: The links.
        groups: The groups of links that were estimated, each by one likelihood.
        has_converged: Whether all those searches converged.
        all_rows: The policies and the claims, as the earlier shocks leave them.
        blocks: The same rows by key.
        keys: The likelihood of all keys, and the posterior of their factors.
        gain: The log-likelihood of the links on what they were estimated from, relative to independence.
        ranks: The responses whose links were estimated from ranks. The other attributes have the uniforms themselves.
        integrates_copulas: Whether the row's copulas were fitted with the factor integrated out, and so are in `keys`.
            Otherwise the later stages take the factor as known, at its posterior mean.
        with_links_together: If each link was estimated from its own response, the fit to all responses together.
    """

    estimate: ShockEstimate
    groups: Sequence[LinkGroup]
    has_converged: bool
    all_rows: Sequence[RowsOfFit]
    blocks: Source[KeyedBlock]
    keys: IntegratedKeys
    gain: float
    ranks: Ranks = field(default_factory=Ranks)
    integrates_copulas: bool = False
    with_links_together: "ShockStage | None" = None

    @property
    def n_keys(self) -> int:
        """The number of distinct keys."""
        return self.keys.factors.codes.size

    @property
    def unexplained_share(self) -> float:
        """The share of a normal score's variance that the shock causes, and that its posterior mean does not explain.

        It is λ² times the factor's posterior variance, for the strongest link. λ = sin(πτ/2) is the link's correlation
        if it is Gaussian. Taking the factor as known leaves this much dependence between the rows of a key.
        """
        taus = np.array([link.kendall_tau() for link in self.estimate.links.values()], float)
        return float(np.sin(np.pi / 2 * np.abs(taus).max()) ** 2 * self.keys.mean_variance)


def fit_shock(
    shock: Shock,
    links: dict[int, Copula],
    all_rows: Sequence[RowsOfFit],
    joined_within_rows: Collection[int],
    misfit_margins: Collection[int],
) -> ShockStage:
    """Return one shock, with its open parameters estimated from what the earlier shocks leave.

    The estimate is that of maximum likelihood. If the margins' shape would distort it, it is found from ranks.

    Args:
        shock: The shock.
        links: The link of each response that it moves, by the position of its margin.
        all_rows: The policies, and each kind of claim.
        joined_within_rows: The margins that a copula joins to another within a row.
        misfit_margins: The margins whose own checks found that they do not fit.
    """
    blocks = blocks_by_key(shock, all_rows)
    stage = _maximum_likelihood(shock, links, all_rows, joined_within_rows, blocks)
    if not _needs_ranks(stage, misfit_margins):
        return stage

    ranks = Ranks.of(list(links), blocks)
    on_ranks = _maximum_likelihood(shock, links, all_rows, joined_within_rows, ranks.of_blocks(blocks))
    # The likelihood and the later stages are those of the stated model, which has no ranks. That likelihood still gains
    # from the margins' shape, so it must not choose between two sets of links.
    keys = integrate_keys(dict(on_ranks.estimate.links), blocks)
    return replace(on_ranks, blocks=blocks, keys=keys, ranks=ranks, with_links_together=None)


def _needs_ranks(stage: ShockStage, misfit_margins: Collection[int]) -> bool:
    """Return whether the shape of the margins would distort the estimated links of large keys.

    That is so if a link's margin is known to misfit, or if the links owe much of their likelihood to what all keys
    have in common.
    """
    estimate = stage.estimate
    size_of_a_rows_key = np.average(stage.keys.sizes, weights=stage.keys.sizes)
    if not estimate.estimated or size_of_a_rows_key < MIN_ROWS_PER_KEY:
        return False
    if any(estimate.margin_of_parameter[i] in misfit_margins for i in estimate.estimated):
        return True
    gain_of_shape = gain_of_common_factor(estimate.links, stage.blocks)
    return gain_of_shape > max(_MIN_GAIN_OF_SHAPE, _MIN_SHARE_OF_SHAPE * stage.gain)


def _maximum_likelihood(
    shock: Shock,
    links: dict[int, Copula],
    all_rows: Sequence[RowsOfFit],
    joined_within_rows: Collection[int],
    blocks: Source[KeyedBlock],
) -> ShockStage:
    """Return the shock that fits these `blocks` best. The other arguments are those of `fit_shock`.

    All responses are first taken as independent given the factor. That is exact if nothing joins them within a
    row, and is as good if the keys are large. Otherwise each link is estimated again from its own response.
    """
    roles = all_rows[0].reader.roles
    start = starting_estimate(shock, links)
    groups = link_groups(start, roles, one_by_one=False)
    together = _fit_groups(start, groups, all_rows, blocks)
    if start.estimated and together.gain < -_NO_GAIN:
        second_try = _fit_groups(starting_estimate(shock, links, _TAU_OF_SECOND_START), groups, all_rows, blocks)
        together = max(together, second_try, key=lambda stage: stage.gain)

    is_biased = together.keys.mean_variance * np.sqrt(together.n_keys) > _MAX_BIAS_RATIO
    if not (start.estimated and is_biased and len(links.keys() & joined_within_rows) > 1):
        return together
    # One response alone cannot tell the sign of a Gaussian link. From this start, it keeps the sign that it has.
    one_by_one = _fit_groups(together.estimate, link_groups(start, roles, one_by_one=True), all_rows, blocks)
    return replace(one_by_one, with_links_together=together)


def _fit_groups(
    start: ShockEstimate, groups: Sequence[LinkGroup], all_rows: Sequence[RowsOfFit], blocks: Source[KeyedBlock]
) -> ShockStage:
    """Return the shock with each group of links at its maximum likelihood, and with the posterior of its factors.

    Under Gaussian links, a factor and its mirror image are the same model. The one with positive links is reported.
    """
    estimate, has_converged = fit_links(start, groups, blocks)
    keys = integrate_keys(dict(estimate.links), blocks)
    mirrored = _mirrored_if_negative(estimate)
    if mirrored is not None:
        mirrored_keys = integrate_keys(dict(mirrored.links), blocks)
        if np.isclose(mirrored_keys.loglik, keys.loglik, rtol=_SAME_LIKELIHOOD):
            estimate = mirrored
            keys = mirrored_keys
    return ShockStage(estimate, groups, has_converged, all_rows, blocks, keys, keys.loglik)


def _mirrored_if_negative(estimate: ShockEstimate) -> ShockEstimate | None:
    """Return the shock with the sign of each link's first parameter changed, if most of them are negative.

    In a tie, the first link decides. The result is None unless every such parameter is estimated and may change sign.
    """
    margins, firsts = np.unique(estimate.margin_of_parameter, return_index=True)
    if not firsts.size or not set(firsts) <= set(estimate.estimated):
        return None
    signs = np.sign(estimate.values[firsts])
    can_change = all(estimate.ranges[i].contains(-estimate.values[i]) for i in firsts)
    if not can_change or signs.sum() + signs[0] / 2 >= 0:
        return None

    values = estimate.values.copy()
    values[firsts] *= -1
    links = dict(estimate.links)
    for margin in margins.tolist():
        links[margin] = with_values(links[margin], values[estimate.margin_of_parameter == margin], 2)
    return replace(estimate, links=links)


def findings_on_shock(stage: ShockStage, labels: Sequence[str]) -> list[Finding]:
    """Return the doubts about one fitted shock. `labels` are what tables call its parameters."""
    estimate = stage.estimate
    name = estimate.shock.key.name
    findings = []
    if estimate.estimated and stage.n_keys < MIN_KEYS:
        text = (
            f"The shock by {name!r} is estimated from only {counted(stage.n_keys, 'key')}, and so few keys cannot tell "
            "its strength. The estimate is very rough and tends to be too low, since a rare event may not have "
            "happened yet. So high quantiles of a portfolio are uncertain. Premiums without a history are not "
            "affected. Give the strength yourself, as in copula='gumbel(tau=0.1)' within the shock, and try several."
        )
        findings.append(Finding(FindingKind.FEW_CLUSTERS, text))

    if stage.ranks.cdfs:
        text = (
            f"The shock by {name!r} is estimated from the ranks of the responses. A margin does not fit its "
            "data, and that alone can look like a shock. Simulated risk still depends on that margin. Try another "
            "family, such as a heavier tail for a cost."
        )
        findings.append(Finding(FindingKind.OTHER, text))

    on_bound = [labels[i] for i in estimate.estimated if i not in estimate.free]
    in_formula = f"If {name!r} is in a formula too, that has taken up what its rows share."
    if estimate.estimated and stage.gain < _NO_GAIN and not stage.integrates_copulas:
        text = f"The data show no shock by {name!r}: the rows of a key are no more alike than any others. {in_formula}"
        findings.append(Finding(FindingKind.BOUNDARY, text))
    elif on_bound:
        text = (
            f"In the shock by {name!r}, {listing(on_bound, quote=False)} ended on a bound of its range, and has no "
            "error there. At independence, the response does not follow the shock, or moves against it: leave it out "
            f"of on, or use copula='gaussian', which allows both directions. {in_formula}"
        )
        findings.append(Finding(FindingKind.BOUNDARY, text))

    if not stage.has_converged:
        text = f"The fit of the shock by {name!r} did not converge. Check the margins, or give its strength."
        findings.append(Finding(FindingKind.NOT_CONVERGED, text))
    return [finding.with_subject(OWNER) for finding in findings]

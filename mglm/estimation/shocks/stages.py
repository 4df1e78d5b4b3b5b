"""One shock's stage of a fit: its links, the posterior of its factors, and what casts doubt on them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mglm.base.copula import Copula
from mglm.base.parameters import with_values
from mglm.data.source import Source
from mglm.distributions.shocks.estimate import ShockEstimate
from mglm.distributions.shocks.specification import Shock
from mglm.distributions.ties.specification import OWNER
from mglm.errors import counted, listing
from mglm.estimation.shocks.links import (
    IntegratedKeys,
    LinkGroup,
    fit_links,
    integrate_keys,
    link_groups,
    starting_estimate,
)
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
    shock: Shock, links: dict[int, Copula], all_rows: Sequence[RowsOfFit], joined_within_rows: Collection[int]
) -> ShockStage:
    """Return one shock, with its open parameters estimated from what the earlier shocks leave.

    All responses are first taken as independent given the factor. That is the full likelihood if nothing joins them
    within a row, and is as good if the keys are large. Otherwise each link is estimated again from its own response.

    Args:
        shock: The shock.
        links: The link of each response that it moves, by the position of its margin.
        all_rows: The policies, and each kind of claim.
        joined_within_rows: The margins that a copula joins to another within a row.
    """
    roles = all_rows[0].reader.roles
    start = starting_estimate(shock, links)
    blocks = blocks_by_key(shock, all_rows)
    together = _fit_groups(start, link_groups(start, roles, one_by_one=False), all_rows, blocks)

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
    return ShockStage(estimate, groups, has_converged, all_rows, blocks, keys)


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

    on_bound = [labels[i] for i in estimate.estimated if i not in estimate.free]
    in_formula = f"If {name!r} is in a formula too, that has taken up what its rows share."
    if estimate.estimated and stage.keys.loglik < _NO_GAIN and not stage.integrates_copulas:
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

"""A factor copula's uniforms where claims are rare. Only a claim is inverted, and any other uniform is set to zero.

A *cell* is one row in one draw. A response claims if its uniform exceeds its probability of no claim.
"""

import numpy as np

from mglm.base.bounds import MIN_UNIFORM, Bounds
from mglm.copulas.compiled import quick_conditional_cdf, quick_conditional_quantile
from mglm.copulas.factors.likelihood import FactorLinks
from mglm.distributions.factors.ties import log_cdf_given_factors, log_quantile_given_factors, ties_of
from mglm.numerics import Array

# A leader's 1 − u is kept above this, which is as small as a random number can resolve.
_MIN_SF = 2.0**-53


def _log_uniforms(rng: np.random.Generator, shape: int | tuple[int, int]) -> Array:
    """Return the logs of independent uniforms, none of which is 0 or 1."""
    return -np.maximum(rng.standard_exponential(shape), MIN_UNIFORM)


def _claims_given_factors(
    links: FactorLinks, claim_probabilities: Array, rows: Array, log_factors: Array, rng: np.random.Generator
) -> Array:
    """Return the uniforms in cells with these `rows` and factors, as (responses, cells), with 0 for no claim."""
    u = np.zeros((len(claim_probabilities), rows.size))
    for position, probabilities in enumerate(claim_probabilities):
        ties = ties_of(links, position)
        log_p = _log_uniforms(rng, rows.size)
        log_no_claim = log_cdf_given_factors(ties, np.log1p(-probabilities[rows]), log_factors)
        claims = np.flatnonzero(log_p > log_no_claim)
        u[position, claims] = np.exp(log_quantile_given_factors(ties, log_p[claims], log_factors, claims))
    return u


def uniforms_of_claims(links: FactorLinks, claim_probabilities: Array, rows: Array, rng: np.random.Generator) -> Array:
    """Return a factor copula's uniforms in cells with these `rows`, as (responses, cells), with 0 for no claim.

    `claim_probabilities` is (responses, rows), and is 1 for a response that is never zero.
    """
    log_factors = _log_uniforms(rng, (1 + len(links.second), rows.size))
    return _claims_given_factors(links, claim_probabilities, rows, log_factors, rng)


def uniforms_given_a_claim(
    links: FactorLinks, claim_probabilities: Array, rows: Array, rng: np.random.Generator
) -> Array:
    """Return a factor copula's uniforms in cells that were picked to claim, by Karp and Luby's (1983) method.

    A *leader* is chosen in proportion to the probabilities of a claim, and is made to claim. The factors are drawn
    given the leader, and the other responses given the factors. If a response before the leader claims too, the cell's
    uniforms are set to zero. The arguments and the result are as for `uniforms_of_claims`.
    """
    cumulative = np.cumsum(claim_probabilities[:, rows], axis=0)
    leaders = (rng.random(rows.size) * cumulative[-1] >= cumulative[:-1]).sum(axis=0)
    log_leader_u = np.log1p(-np.maximum(rng.random(rows.size) * claim_probabilities[leaders, rows], _MIN_SF))

    log_factors = _log_uniforms(rng, (1 + len(links.second), rows.size))
    for leader in np.unique(leaders).tolist():
        cells = np.flatnonzero(leaders == leader)
        log_u = log_leader_u[cells]
        for tie in ties_of(links, leader):
            log_factor = quick_conditional_quantile(tie.link, log_factors[tie.factor, cells], Bounds(log_u), which=1)
            log_factor = np.clip(log_factor, np.log(MIN_UNIFORM), -MIN_UNIFORM)
            log_factors[tie.factor, cells] = log_factor
            log_u = quick_conditional_cdf(tie.link, log_u, Bounds(log_factor), which=0)
            log_u = np.clip(log_u, np.log(MIN_UNIFORM), -MIN_UNIFORM)

    u = _claims_given_factors(links, claim_probabilities, rows, log_factors, rng)
    u[leaders, np.arange(rows.size)] = np.exp(log_leader_u)
    is_counted = (u > 0).argmax(axis=0) == leaders
    return np.where(is_counted, u, 0.0)

"""A pair copula's or a frailty copula's uniforms in cells that were picked to claim (Karp and Luby, 1983).

A *cell* is one row in one draw. In each cell one response, the *leader*, is made to claim, and the others are drawn
given the leader's uniform. A cell in which an earlier response claims too gets zeros, so no outcome is counted twice.
"""

from typing import NamedTuple

import numpy as np

from mglm.base.archimedean import Archimedean, generator_of
from mglm.base.bounds import Bounds
from mglm.base.copula import Copula, row_parameters
from mglm.base.redefined import is_redefined
from mglm.copulas.bb import BB1
from mglm.copulas.clayton import Clayton
from mglm.copulas.compiled import (
    inner_copula_and_flips,
    link_kernel_of,
    quick_conditional_cdf,
    quick_conditional_quantile,
)
from mglm.copulas.elliptical import Gaussian, Student
from mglm.copulas.frank import Frank
from mglm.copulas.gumbel import Gumbel
from mglm.copulas.joe import Joe
from mglm.copulas.rotation import Rotated, unrotated
from mglm.copulas.singular import singular_form
from mglm.kernels import native
from mglm.numerics import Array

# The step between NumPy's uniforms. A leader's tail probability is at least this, so that its uniform is below 1.
_MIN_SF = 2.0**-53
# The copulas that can draw their frailty given one uniform.
_FRAILTY_COPULAS = (Clayton, Frank, Gumbel, Joe)


class Leaders(NamedTuple):
    """For each cell, the number of the response that is made to claim, and 1 less that response's uniform."""

    responses: Array
    sf: Array


def choose_leaders(claim_probabilities: Array, uniforms: Array) -> Leaders:
    """Return each cell's leader, chosen in proportion to the (responses, cells) probabilities of a claim.

    The probabilities are laid end to end, and a uniform chooses a point. Its distance into its stretch is uniform below
    the leader's probability of a claim, and so serves as the leader's 1 − u.
    """
    distance = uniforms * claim_probabilities.sum(axis=0)
    leaders = np.zeros(uniforms.size, np.intp)
    is_further = np.ones(uniforms.size, bool)
    for probabilities in claim_probabilities[:-1]:
        is_further &= distance >= probabilities
        distance -= probabilities * is_further
        leaders += is_further
    return Leaders(leaders, np.maximum(distance, _MIN_SF))


def has_pair_shortcut(copula: Copula, dim: int) -> bool:
    """Return whether a copula joins two responses, and its own draws are known to follow its conditional cdf.

    That holds for the built-in copulas with kernels, and for an Archimedean copula that is drawn from its generator.
    """
    if dim != 2:
        return False
    inner = unrotated(copula)
    if type(inner) in (Gaussian, Student):
        return singular_form(inner, dim) is None
    # The four BB copulas share their sampler.
    is_drawn_from_generator = isinstance(inner, Archimedean) and type(inner).sample in (Archimedean.sample, BB1.sample)
    return type(inner) in _FRAILTY_COPULAS or (is_drawn_from_generator and not is_redefined(inner))


def has_frailty_shortcut(copula: Copula) -> bool:
    """Return whether a copula, which may be rotated, is a built-in frailty copula that is alike on all rows."""
    return type(unrotated(copula)) in _FRAILTY_COPULAS and not row_parameters(copula)


def pair_given_a_claim(copula: Copula, claim_probabilities: Array, rows: Array, independent_uniforms: Array) -> Array:
    """Return a pair copula's uniforms in the picked cells on these `rows`, as (2, cells).

    A response without a claim gets the uniform 0.

    The conditional cdf is inverted only where both responses claim. `claim_probabilities` is (2, rows), and
    `independent_uniforms` is (2, cells).
    """
    inner, flips = inner_copula_and_flips(copula)
    kernel = link_kernel_of(inner) if type(inner) in _FRAILTY_COPULAS else None
    if kernel is None:
        claims = _claims_of_pair(copula, claim_probabilities, rows, independent_uniforms)
    else:
        log_bounds = np.where(np.array(flips)[:, None], np.log(claim_probabilities), np.log1p(-claim_probabilities))
        bounds = np.array([kernel.scale(of_response) for of_response in log_bounds])
        claims = native().claims_of_pair(
            kernel.compiled, kernel.theta, flips, claim_probabilities, bounds, rows, independent_uniforms
        )

    first, second, p = claims
    both_claim = np.flatnonzero(p > 0)
    if both_claim.size:
        given = Bounds(np.log(first.take(both_claim)))
        log_u = quick_conditional_quantile(copula.on_rows(rows[both_claim]), np.log(p.take(both_claim)), given, which=1)
        second[both_claim] = np.exp(log_u)
    return claims[:2]


def _claims_of_pair(copula: Copula, claim_probabilities: Array, rows: Array, independent_uniforms: Array) -> Array:
    """Return which responses of a pair claim in the picked cells on these `rows`, as (3, cells).

    The first independent uniform chooses the leader. The other response claims if the second, p, exceeds its
    probability of no claim given the leader. The result has each response's uniform if it leads and the cell counts,
    and otherwise zero. Its third row has p where the first response leads and the second claims too.
    """
    choices, p = independent_uniforms
    probabilities = claim_probabilities.take(rows, axis=1)
    leaders = choose_leaders(probabilities, choices)

    claims = np.zeros((3, rows.size))
    for leader, other in ((0, 1), (1, 0)):
        cells = np.flatnonzero(leaders.responses == leader)
        u = 1 - leaders.sf.take(cells)
        log_bounds = np.log1p(-probabilities[other].take(cells))
        log_no_claim = quick_conditional_cdf(copula.on_rows(rows[cells]), log_bounds, Bounds(np.log(u)), other)
        both_claim = cells[p.take(cells) > np.exp(log_no_claim)]

        claims[leader, cells] = u
        if leader == 0:
            claims[2, both_claim] = p.take(both_claim)
        else:
            claims[leader, both_claim] = 0.0
    return claims


def frailty_given_a_claim(copula: Copula, claim_probabilities: Array, rows: Array, rng: np.random.Generator) -> Array:
    """Return a frailty copula's uniforms in the picked cells on these `rows`, as (responses, cells).

    The frailty V is drawn given the leader's uniform. Given V, each other uniform is ψ(E / V), for an independent
    standard exponential E (Marshall and Olkin, 1988). `claim_probabilities` is (responses, rows).
    """
    inner = unrotated(copula)
    assert isinstance(inner, _FRAILTY_COPULAS)
    probabilities = claim_probabilities.take(rows, axis=1)
    leaders = choose_leaders(probabilities, rng.random(rows.size))

    # Beyond two responses, the only rotation is the one that turns every u into 1 − u.
    is_flipped = isinstance(copula, Rotated)
    log_frailty = inner.log_frailty_given(rng, np.log(leaders.sf) if is_flipped else np.log1p(-leaders.sf))
    log_t = np.log(rng.standard_exponential(probabilities.shape)) - log_frailty
    log_u = generator_of(inner).log_derivative(0, log_t)
    uniforms = -np.expm1(log_u) if is_flipped else np.exp(log_u)
    uniforms[leaders.responses, np.arange(rows.size)] = 1 - leaders.sf

    is_earlier = np.arange(len(uniforms))[:, None] < leaders.responses
    has_earlier_claim = (is_earlier & (uniforms > 1 - probabilities)).any(axis=0)
    return uniforms * ~has_earlier_claim

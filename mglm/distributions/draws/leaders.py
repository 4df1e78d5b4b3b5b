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
from mglm.copulas.compiled import quick_conditional_cdf, quick_conditional_quantile
from mglm.copulas.elliptical import Gaussian, Student
from mglm.copulas.frank import Frank
from mglm.copulas.gumbel import Gumbel
from mglm.copulas.joe import Joe
from mglm.copulas.rotation import Rotated, unrotated
from mglm.copulas.singular import singular_form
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


def cells_led_in_pair(
    copula: Copula, claim_probabilities: Array, leader: int, rows: Array, rng: np.random.Generator
) -> Array:
    """Return a pair copula's uniforms in cells on these `rows` that have one `leader`, 0 or 1, as (2, cells).

    The other response claims if an independent uniform exceeds its conditional probability of no claim. Only then is
    the conditional cdf inverted, and otherwise its uniform comes back as zero. `claim_probabilities` is (2, rows).
    """
    other = 1 - leader
    on_cells = copula.on_rows(rows)
    uniforms = np.zeros((2, rows.size))
    sf = rng.random(rows.size) * claim_probabilities[leader].take(rows)
    np.subtract(1, np.maximum(sf, _MIN_SF), out=uniforms[leader])
    given = Bounds(np.log(uniforms[leader]))

    log_no_claim = np.log1p(-claim_probabilities[other]).take(rows)
    conditional_no_claim = np.exp(quick_conditional_cdf(on_cells, log_no_claim, given, other))
    p = rng.random(rows.size)
    both_claim = np.flatnonzero(p > conditional_no_claim)

    if other < leader:
        uniforms[leader, both_claim] = 0.0
    elif both_claim.size:
        log_p = np.log(p.take(both_claim))
        log_u = quick_conditional_quantile(on_cells.on_rows(both_claim), log_p, given.take(both_claim), other)
        uniforms[other, both_claim] = np.exp(log_u)
    return uniforms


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

"""What the shocks leave of earlier rows for exchangeable or AR(1) ties to read, if a shock's factor is undetermined.

The ties read the rows at the factors' posterior means. In a small history, such as one customer's five years, that
overstates what the rows say of the customer. A Gaussian shock that stands in for the ties shows by how much, since its
posterior is known both at those means and with the factors integrated out. The rows are shifted to close that gap.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds
from mglm.distributions.shocks.conditional import RowsByKey, ShockedRows
from mglm.distributions.shocks.posteriors import Messages, left_by_shocks
from mglm.numerics import Array
from mglm.numerics.factor_integral import FactorPosterior

# The two posteriors are made to agree on the chance of a later normal score above this, which is the top 15%.
_LARGE_SCORE = 1.0
# The shift of the stand-in's factor is sought within this distance of zero, by so many bisections.
_MAX_SHIFT = 2.0
_N_BISECTIONS = 24
# In a series, the stand-in cannot tell whether one extreme row is its year's or its customer's, since that turns on the
# rows next to it. A mean is within about 3% while a standard deviation of a factor moves no row's score by more.
_MAX_MOVE_IN_SERIES = 0.3
# Normal scores are cut here, so that the end of an interval at 0 or 1 does not move.
_MAX_SCORE = 40.0


def shifted_for_ties(left: ShockedRows, messages: Messages) -> ShockedRows:
    """Return the rows that the shocks have `left` at their means, with each key's normal scores shifted for the ties.

    The last shock of the `messages` is the stand-in for the ties. A key that meets only determined factors stays.
    """
    links, key_of_row = messages.keys.shocks[-1]
    rows = np.flatnonzero(~messages.is_determined[-1][key_of_row])
    if not rows.size:
        return left
    keys, unit_of_row = np.unique(key_of_row[rows], return_inverse=True)
    repeats = None if messages.keys.repeats is None else messages.keys.repeats[rows]
    at_means = RowsByKey(left.take(rows), unit_of_row, repeats).posterior(links, [], keys.size)

    rhos = {margin: np.sin(np.pi / 2 * float(link.kendall_tau())) for margin, link in links.items()}
    strongest = max(rhos.values(), key=abs)
    shifts = _matching_shifts(at_means, messages.posteriors[-1].take(keys), strongest)

    sides = dict(left.sides)
    for margin, rho in rhos.items():
        lower = np.array(sides[margin].lower)
        upper = np.array(sides[margin].upper)
        for end in (lower, upper):
            end[rows] = special.log_ndtr(special.ndtri_exp(end[rows]) + rho * shifts[unit_of_row])
        sides[margin] = Bounds.between(lower, upper)
    return replace(left, sides=sides)


def rows_too_blurred_for_series(messages: Messages) -> Array:
    """Return whether the shocks leave so uncertain a value of each row that an AR(1) series cannot be read from it."""
    *shocks, (tied_links, tied_keys) = messages.keys.shocks
    posteriors = messages.posteriors[:-1]
    moves = np.zeros(tied_keys.size)
    for number, posterior in enumerate(posteriors):
        scores = []
        for sign in (1, -1):
            means = [each.score_means for each in posteriors]
            means[number] = posterior.score_means + sign * np.sqrt(posterior.score_variances)
            sides = left_by_shocks(messages.keys.rows, shocks, means).sides
            uppers = [sides[margin].upper for margin in tied_links]
            scores.append(np.clip(special.ndtri_exp(uppers), -_MAX_SCORE, _MAX_SCORE))
        moves = np.maximum(moves, np.abs(scores[0] - scores[1]).max(axis=0) / 2)
    return (moves > _MAX_MOVE_IN_SERIES) & ~messages.is_determined[-1][tied_keys]


def _matching_shifts(at_means: FactorPosterior, integrated: FactorPosterior, rho: float) -> Array:
    """Return the shift of each key's likelihood that takes its chance of a large value `at_means` to the `integrated`.

    `rho` is the correlation of the response with the factor. A likelihood that is shifted by δ gives the posterior of
    s + δ, where s has the old posterior tilted by exp(−δs).
    """

    def chances(scores: Array) -> Array:
        return special.ndtr((rho * scores - _LARGE_SCORE) / np.sqrt(1 - rho**2))

    targets = integrated.mean(chances(integrated.nodes.scores))
    nodes = at_means.nodes
    shifts = np.zeros(nodes.n_units)
    for n_halvings in range(1, _N_BISECTIONS + 1):
        tilts = np.exp(-shifts[nodes.units] * nodes.scores)
        shifted = at_means.mean(tilts * chances(nodes.scores + shifts[nodes.units])) / at_means.mean(tilts)
        shifts += np.sign(rho * (targets - shifted)) * _MAX_SHIFT / 2**n_halvings
    return shifts

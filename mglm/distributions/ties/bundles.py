"""The part of a state's likelihood that is missed by correcting a key's intervals one at a time.

It is found by quasi-Monte Carlo on *bundles*, which are sets of consecutive rows of one key. The normal scores are
drawn one after another within their intervals (Genz, 1992), given the sites that expectation propagation has for the
scores still to come. The importance weights then hardly vary, and few points are enough.
"""

import numpy as np
from scipy import special

from mglm.base.bounds import group_by_pattern
from mglm.distributions.ties.panel import OPEN_END, Groups
from mglm.distributions.ties.processes import Autoregressive, Process
from mglm.distributions.ties.propagation import SiteApproximation
from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.quadrature import sobol

# The most normal scores in a bundle. Its covariance matrix is dense, so the work grows faster than its size.
MAX_SCORES_PER_BUNDLE = 48
# The entries of the covariance matrices that are held in memory at once.
_MAX_MATRIX_ENTRIES = 2**18
# A score with less variance than this is as good as a point, and need not be drawn.
_POINT_VARIANCE = 1e-4
# A site with more variance than this says nothing, so its score need not be drawn either.
_UNINFORMATIVE_VARIANCE = 1e8
# A state that is known exactly must not be a zero divisor.
_MIN_STATE_VARIANCE = 1e-12
# Multiples of the golden ratio spread evenly modulo 1. So each bundle of a key shifts the Sobol' points differently.
_GOLDEN_RATIO = 0.618

# The kernel takes a *score table*, whose last axis has six columns: the mean, the slope of that mean by the state, the
# two ends of the interval, the site's mean and the site's variance.
_SLOPE_COLUMN = 1
_SITE_VARIANCE_COLUMN = 5
# The six columns of a score that has no effect on the weights.
_NEUTRAL_SCORE = (0, 0, -OPEN_END, OPEN_END, 0, 1e30)


@compiled
def log_mean_weights(roots: Array, score_table: Array, state_offsets: Array, points: Array, shifts: Array) -> Array:
    """Return the log of the sum of importance weights over the `points`, as (bundles, state values).

    It is the log of their mean plus log(number of points), a constant that the caller does not need. A key, such as a
    customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. A *bundle* is some
    consecutive rows of one key, whose normal scores are known only to lie in intervals.

    Expectation propagation has replaced each interval by a noisy normal observation, its *site*. The mean weight
    estimates P(all intervals | state) over the density of all sites given the state, up to a factor that is free of the
    state. It serves to correct the state's normal posterior, at each of several values of one response's state.

    The scores are drawn one after another (Genz, 1992). Each has its own site divided out, and is then drawn within its
    interval, given the earlier draws and the later sites. Its factor in the weight is the probability of the interval
    over the density of the site.

    Args:
        roots: The Cholesky factors of the scores' covariances given the state and all sites, as (bundles, scores,
            scores).
        score_table: An array (bundles, scores, 6). It has each score's mean, the slope of that mean by the state, the
            two ends of its interval, and the mean and the variance of its site.
        state_offsets: The values of the state less its posterior mean, as (bundles, state values).
        points: Quasi-random uniforms, as (points, scores).
        shifts: A number for each bundle, by which its points are rotated modulo 1.
    """
    n_bundles, n_scores, _ = score_table.shape
    innovations = np.zeros((n_bundles, n_scores, state_offsets.shape[1], len(points)))
    log_weights = np.zeros((n_bundles, state_offsets.shape[1], len(points)))
    columns_by_score = np.moveaxis(score_table, 0, -1)[..., None, None]

    for i, (mean, slope, low, high, site_mean, site_variance) in enumerate(columns_by_score):
        # The score's normal distribution given the state, the earlier draws and the remaining sites.
        from_earlier_draws = np.einsum("bk,bkmp->bmp", roots[:, i, :i], innovations[:, :i])
        conditional_mean = mean + slope * state_offsets[..., None] + from_earlier_draws
        conditional_sd = roots[:, i, i, None, None]

        # Dividing out the score's own site leaves its cavity distribution.
        variance_ratio = 1 / (1 - conditional_sd**2 / site_variance)
        cavity_mean = site_mean + variance_ratio * (conditional_mean - site_mean)
        cavity_sd = conditional_sd * np.sqrt(variance_ratio)

        # An interval in the upper half is mirrored into the lower half, where the normal cdf keeps its digits.
        sign = np.where(low > -high, -1.0, 1.0)
        standard_low = sign * ((low - cavity_mean) / cavity_sd)
        standard_high = sign * ((high - cavity_mean) / cavity_sd)
        cdf_low = special.ndtr(np.minimum(standard_low, standard_high))
        cdf_high = special.ndtr(np.maximum(standard_low, standard_high))
        probability = cdf_high - cdf_low

        minus_site_log_density = (site_mean - cavity_mean) ** 2 / (2 * (cavity_sd**2 + site_variance))
        log_weights += np.log(np.maximum(probability, 1e-300)) + minus_site_log_density

        # Draw the score by inversion. The clip keeps the normal quantile finite.
        uniforms = (points[:, i] + (i + 1) ** 0.5 * shifts[:, None, None]) % 1
        cdf = np.clip(cdf_low + probability * uniforms, 1e-300, 1 - 1e-16)
        score = cavity_mean + sign * cavity_sd * special.ndtri(cdf)
        innovations[:, i] = (score - conditional_mean) / conditional_sd
    return special.logsumexp(log_weights, axis=2)


def bundle_corrections(
    process: Process,
    groups: Groups,
    approximation: SiteApproximation,
    state_offsets: Array,
    n_points: int,
    chosen_groups: Array,
) -> Array:
    """Return what the log-likelihood of each key's state gains if its intervals are taken jointly, and not one by one.

    A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. The
    intervals are those in which its rows' normal scores are known to lie. The rows are cut into *bundles* of
    consecutive rows, counted back from the last, and the gains of the bundles are added up. Under ar1, only the last
    bundle counts, since the state is the last row.

    Args:
        process: The prior of the normal scores of a key's rows.
        groups: The key and the time of each row.
        approximation: The result of expectation propagation on those rows.
        state_offsets: The values of each state less its posterior mean, as (responses, groups, state values).
        n_points: The number of quasi-Monte Carlo points.
        chosen_groups: The groups to work out. The others get zeros.

    Returns:
        An array in the shape of `state_offsets`. It is right up to a constant for each response and group.
    """
    dim = len(state_offsets)
    max_rows = max(MAX_SCORES_PER_BUNDLE // dim, 1)

    # Write out the rows of the chosen groups, once for each repeat.
    repeats = np.where(np.isin(groups.group_of_row, chosen_groups), groups.repeats.astype(np.intp), 0)
    rows = np.repeat(np.arange(groups.n_rows), repeats)
    group_of_row = groups.group_of_row[rows]
    last_of_group = np.cumsum(np.bincount(group_of_row)) - 1
    n_later_rows = last_of_group[group_of_row] - np.arange(rows.size)

    if isinstance(process, Autoregressive):
        bundle_ends = np.flatnonzero(n_later_rows == 0)
    else:
        bundle_ends = np.flatnonzero(n_later_rows % max_rows == 0)
    n_rows_up_to_end = groups.sizes[group_of_row[bundle_ends]] - n_later_rows[bundle_ends]
    bundle_lengths = np.minimum(n_rows_up_to_end, max_rows).astype(np.intp)

    corrections = np.zeros(state_offsets.shape)
    for (length,), bundles in group_by_pattern(bundle_lengths[None]):
        n_batches = 1 + bundles.size * (length * dim) ** 2 // _MAX_MATRIX_ENTRIES
        for ends in np.array_split(bundle_ends[bundles], n_batches):
            bundle_rows = rows[ends[:, None] - np.arange(length)]
            group_of_bundle = group_of_row[ends]
            offsets = state_offsets[:, group_of_bundle]
            shifts = _GOLDEN_RATIO * n_later_rows[ends]
            gains = _gains_by_bundle(process, groups, approximation, bundle_rows, offsets, n_points, shifts)
            np.add.at(corrections.swapaxes(0, 1), group_of_bundle, gains.swapaxes(0, 1))
    return corrections


def _gains_by_bundle(
    process: Process,
    groups: Groups,
    approximation: SiteApproximation,
    bundle_rows: Array,
    state_offsets: Array,
    n_points: int,
    shifts: Array,
) -> Array:
    """Return what each bundle of a key's rows adds to the state's log-likelihood, if its intervals are taken jointly.

    A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. A
    *bundle* is some consecutive rows of one key. Each of their normal scores is known only to lie in an interval.

    Each response's state is treated in turn: the bundle's normal scores are regressed on that state, and the residual
    covariance goes to a quasi-Monte Carlo integral over the intervals.

    Args:
        process: The prior of the normal scores of a key's rows.
        groups: The key and the time of each row.
        approximation: The result of expectation propagation on those rows.
        bundle_rows: The rows of each bundle, as (bundles, rows), with the latest first.
        state_offsets: The values of the state less its posterior mean, as (responses, bundles, state values). The
            result has the same shape.
        n_points: The number of quasi-Monte Carlo points.
        shifts: A number for each bundle, by which its points are rotated modulo 1.
    """
    dim = len(state_offsets)
    score_table = _score_table(approximation, bundle_rows)
    site_variances = score_table[..., _SITE_VARIANCE_COLUMN]
    joint_covariance = _posterior_covariance(process, groups, approximation, bundle_rows, site_variances)

    # The narrowest intervals are drawn first. In the joint covariance, the scores come after the `dim` states.
    order = np.argsort(site_variances, axis=1, kind="stable")
    bundles = np.arange(len(bundle_rows))[:, None]
    score_table = score_table[bundles, order]
    covariance_with_states = joint_covariance[bundles, dim + order, :dim]
    score_covariance = joint_covariance[bundles[..., None], dim + order[..., None], dim + order[:, None]]

    gains = np.empty(state_offsets.shape)
    for response, offsets in enumerate(state_offsets):
        state_variance = np.maximum(joint_covariance[:, response, response, None], _MIN_STATE_VARIANCE)
        slopes = covariance_with_states[..., response] / state_variance
        score_table[..., _SLOPE_COLUMN] = slopes
        residual_covariance = score_covariance - slopes[..., None] * covariance_with_states[:, None, :, response]
        gains[response] = _joint_less_separate_loglik(score_table, residual_covariance, offsets, n_points, shifts)
    return gains


def _score_table(approximation: SiteApproximation, bundle_rows: Array) -> Array:
    """Return what `log_mean_weights` needs of each normal score in these bundles of rows, as (bundles, scores, 6).

    A bundle is some consecutive rows of one key. The six columns are the score's posterior mean, its slope by the key's
    latent state, the two ends of its interval, and its site's mean and variance. A *site* is the noisy normal
    observation that expectation propagation puts in place of a score's interval. The scores are ordered by row and then
    by response. Their means are given all sites. Their slopes are still zero.
    """
    site_means = approximation.site_means
    site_variances = approximation.site_variances
    posterior_means = site_means - site_variances * approximation.smoothing.weighted_residuals
    slopes = np.zeros(posterior_means.shape)

    columns = []
    for column in (posterior_means, slopes, approximation.low, approximation.high, site_means, site_variances):
        by_bundle = np.moveaxis(column[:, bundle_rows], 0, 2)
        columns.append(by_bundle.reshape(len(bundle_rows), -1))
    return np.stack(columns, axis=2)


def _posterior_covariance(
    process: Process, groups: Groups, approximation: SiteApproximation, bundle_rows: Array, site_variances: Array
) -> Array:
    """Return each bundle's covariance of its key's state and then its normal scores, given noisy observations of them.

    This is Gaussian conditioning, Σ − Σ·ₛ(Σₛₛ + V)⁻¹Σₛ·, where s are the scores and V their `site_variances`, as
    (bundles, scores). `bundle_rows` is (bundles, rows), with the latest row first.

    A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. A
    *bundle* is some consecutive rows of one key. The result is (bundles, responses + scores, responses + scores).
    """
    dim = process.n_responses
    group_of_bundle = groups.group_of_row[bundle_rows[:, 0]]
    has_all_rows = groups.sizes[group_of_bundle] == bundle_rows.shape[1]
    state_covariance = np.moveaxis(approximation.smoothing.state_covariance[..., group_of_bundle], 2, 0)
    prior = process.covariance_with_state(groups.times[bundle_rows], state_covariance, has_all_rows[:, None, None])

    site_covariance = prior[:, dim:, dim:] + site_variances[..., None] * np.eye(site_variances.shape[1])
    return prior - prior[:, :, dim:] @ np.linalg.solve(site_covariance, prior[:, dim:])


def _joint_less_separate_loglik(
    score_table: Array, covariance: Array, state_offsets: Array, n_points: int, shifts: Array
) -> Array:
    """Return the log-likelihood of a bundle's intervals taken jointly, less that of each interval on its own.

    A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. A
    *bundle* is some consecutive rows of one key, whose normal scores lie in intervals. A *site* is the noisy normal
    observation that expectation propagation puts in place of a score's interval.

    Both log-likelihoods are functions of the state, and are taken relative to those of the sites. The result is right
    up to a constant for each bundle. Scores that are nearly exact, or whose sites say nothing, are left out.

    Args:
        score_table: The mean, slope, interval and site of each normal score, as `log_mean_weights` takes them.
        covariance: The covariance of the scores given the state and the sites, as (bundles, scores, scores).
        state_offsets: The values of the state less its posterior mean, as (bundles, state values). The result has the
            same shape.
        n_points: The number of Sobol' points for the joint integral.
        shifts: A number for each bundle, by which its points are rotated modulo 1.
    """
    n_scores = score_table.shape[1]
    variances = np.einsum("bii->bi", covariance)

    # Points and uninformative intervals need no correction. They become independent scores without bounds.
    is_drawn = (variances > _POINT_VARIANCE) & (score_table[..., _SITE_VARIANCE_COLUMN] < _UNINFORMATIVE_VARIANCE)
    score_table = np.where(is_drawn[..., None], score_table, _NEUTRAL_SCORE)
    covariance = np.where(is_drawn[..., None] & is_drawn[:, None], covariance, np.eye(n_scores))

    points = np.ascontiguousarray(sobol(n_points, n_scores).T)
    joint_loglik = log_mean_weights(np.linalg.cholesky(covariance), score_table, state_offsets, points, shifts)

    # Without correlations the weights do not depend on the draws, so one point is exact.
    diagonal_roots = np.sqrt(covariance * np.eye(n_scores))
    separate_loglik = log_mean_weights(diagonal_roots, score_table, state_offsets, points[:1], shifts)
    return joint_loglik - separate_loglik

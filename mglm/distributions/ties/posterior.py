"""What each key's rows say of its state, and so of the normal scores of a later row.

Expectation propagation gives a normal posterior. The marginal of each response's state is then corrected by the exact
probabilities of all the key's intervals given that state (Cseke and Heskes, 2011). This is exact for one exchangeable
response.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np
from scipy import interpolate, special

from mglm.distributions.ties.bundles import MAX_SCORES_PER_BUNDLE, bundle_corrections
from mglm.distributions.ties.panel import OPEN_END, Groups, Panel, is_bounded
from mglm.distributions.ties.processes import Autoregressive, Process
from mglm.distributions.ties.propagation import MIN_CAVITY_VARIANCE, SiteApproximation, expectation_propagation
from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves
from mglm.numerics.small_matrices import diagonal, stacked_cholesky
from mglm.numerics.special import normal_score
from mglm.numerics.truncated import log_masses_by_group, mixture_tails, normal_logpdf, truncated_normal_quantiles

# The grid on which a state's posterior is held: 24 normal scores under its base distribution, from −6.9 to 6.9.
_NODES = 0.6 * np.arange(-11.5, 12)
# The knots of a later row's predictive cdf, in predictive standard deviations from its mean.
_PREDICTIVE_KNOTS = np.linspace(-6, 6, 16)
# The normal scores at which a state's quantile function is tabulated for draws.
_QUANTILE_KNOTS = np.linspace(-5, 5, 21)

# The grid is made finer by this factor for each unit of (the state's SD / the SD of a row's noise). Neighbouring nodes
# are then at most 2/3 of the noise's SD apart, so the noise blurs them together.
_REFINEMENT_PER_SD_RATIO = 0.9
_MAX_REFINEMENT = 16
# Draws have no noise to blur the nodes, so their grid is always finer by this factor.
_REFINEMENT_FOR_DRAWS = 6

# Under ar1, a row that correlates with its key's last row by less than this is left out.
_MIN_PERSISTENCE = 1e-4
# A state that is known exactly must not be a zero divisor.
_MIN_STATE_VARIANCE = 1e-14
# Floors that keep a logarithm finite: of a predictive tail or density, and of a tail of the state.
_MIN_PREDICTIVE_TAIL = 1e-300
_MIN_STATE_TAIL = 1e-100

# Quasi-Monte Carlo is costly, so it runs only at every other one of the central nodes.
_SAMPLED_NODES = slice(5, 20, 2)
# It is first tried on about so many keys, with so many points.
_PILOT_KEYS = 100
_PILOT_POINTS = 32
# If the pilot changes no key's expected claims by this fraction, all keys go without it.
_NEGLIGIBLE_EFFECT = 4e-3
# Otherwise the number of points is a power of 2 near this multiple of the fraction, from 2⁶ to 2⁹.
_POINTS_PER_EFFECT = 4000
_MIN_LOG2_POINTS = 6
_MAX_LOG2_POINTS = 9
# The probability of a rare claim grows about as the exponential of this many times its normal score.
_CLAIM_LOG_SLOPE = 2.0


@dataclass(frozen=True, eq=False)
class StatePosterior:
    """The posterior of each key's state: its random effect, or under ar1 the normal scores of its last row.

    A response's state has a *base* distribution, which is a truncated normal. Its posterior density is the base density
    times exp(`log_corrections`). Every array has the keys on its last axis.

    Attributes:
        keys: The codes of the keys, sorted.
        last_times: The time of each key's last row.
        mean: The state's mean by expectation propagation, as (responses, keys).
        covariance: Its covariance, as (responses, responses, keys).
        base: The base normal's mean and SD, and the two ends at which it is cut, as (4, responses, keys).
        log_corrections: The corrections at the nodes, as (responses, nodes, keys).
        short_histories: Where several responses have a short history, each earlier row's time, the lower ends of its
            normal scores and their upper ends. It is (rows, 1 + 2 × responses, keys), and NaN elsewhere.
    """

    keys: Array
    last_times: Array
    mean: Array
    covariance: Array
    base: Array
    log_corrections: Array
    short_histories: Array

    @classmethod
    def of(cls, process: Process, panel: Panel) -> "StatePosterior":
        """Return the posterior of each key's state, given the key's rows in the panel.

        A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. The
        panel says in which interval each normal score lies. Expectation propagation gives a normal approximation. On a
        grid, each response's marginal is then corrected for each interval on its own (Cseke and Heskes, 2011), and by
        quasi-Monte Carlo for the intervals' joint effect.
        """
        panel = _recent_rows(process, panel)
        groups = panel.groups
        approximation = expectation_propagation(process, groups, *panel.score_bounds)
        is_series = isinstance(process, Autoregressive)
        responses = range(process.n_responses)

        base = _base_distribution(approximation, groups, is_series)
        states = np.array([_base_quantiles(base[:, j], _NODES) for j in responses])
        corrections = np.array(
            [_interval_corrections(approximation, groups, j, states[j], is_series) for j in responses]
        )
        # Only for one exchangeable response are the intervals independent given the state.
        if is_series or len(responses) > 1:
            corrections += _joint_corrections(process, groups, approximation, states, corrections)

        # Measured from the middle node, the corrections are small enough for single precision.
        corrections = corrections - corrections[..., [_NODES.size // 2]]
        # `take` would copy the whole of an array that is not contiguous.
        return cls(
            keys=np.ascontiguousarray(groups.keys[groups.last_rows]),
            last_times=np.ascontiguousarray(groups.times[groups.last_rows]),
            mean=np.ascontiguousarray(approximation.smoothing.state_mean),
            covariance=np.ascontiguousarray(approximation.smoothing.state_covariance),
            base=np.ascontiguousarray(base),
            log_corrections=np.ascontiguousarray(np.swapaxes(corrections, 1, 2), dtype=np.float32),
            short_histories=_short_histories(groups, approximation),
        )

    @classmethod
    def concatenate(cls, parts: Sequence["StatePosterior"]) -> "StatePosterior":
        """Return one posterior with the keys of all these parts, one part after another."""
        n_rows = max(len(part.short_histories) for part in parts)
        padded_parts = []
        for part in parts:
            padding = [(0, n_rows - len(part.short_histories)), (0, 0), (0, 0)]
            histories = np.pad(part.short_histories, padding, constant_values=np.nan)
            padded_parts.append(replace(part, short_histories=histories))

        arrays = []
        for field in fields(cls):
            arrays.append(np.concatenate([getattr(part, field.name) for part in padded_parts], axis=-1))
        return cls(*arrays)

    def take(self, key_indices: Array) -> "StatePosterior":
        """Return the posterior of the keys at these indices, which may repeat."""
        arrays = [getattr(self, field.name).take(key_indices, axis=-1) for field in fields(self)]
        return StatePosterior(*arrays)

    def _discretise(self, response: int, refinement: int) -> tuple[Array, Array]:
        """Return one response's posterior state as a discrete distribution: values and probabilities, as (keys, nodes).

        A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. Its
        posterior density is a truncated normal times a correction, which is stored on a grid. The new grid is
        `refinement` times as fine as the stored one. A cubic spline interpolates the log corrections.
        """
        nodes = np.linspace(_NODES[0], _NODES[-1], refinement * (_NODES.size - 1) + 1)
        log_corrections = self.log_corrections[response].T
        if refinement > 1:
            interpolation = interpolate.CubicSpline(_NODES, np.eye(_NODES.size))(nodes)
            log_corrections = log_corrections @ interpolation.T

        states = _base_quantiles(self.base[:, response], nodes)
        probabilities = special.softmax(log_corrections + normal_logpdf(nodes), axis=1)
        return states, probabilities

    def predict_later_row(self, process: Process, lags: Array) -> tuple[list[IncreasingCurves], Array]:
        """Return the predictive distribution of the normal scores of a row that comes `lags` after each key's last.

        A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. The
        later row's scores are z = φ·state + noise, where φ is 1 for a random effect, and ρ^lag under ar1.

        Returns:
            For each response, the curves z ↦ Φ⁻¹(G(z)), where G is the predictive cdf of z. They make z standard normal
            given the history. Then the predictive correlations of the scores, as (keys, responses, responses).
        """
        phi = process.persistence(lags)
        noise_covariance = process.within_row[..., None] - phi**2 * process.state_covariance[..., None]
        covariance = noise_covariance + phi**2 * self.covariance
        sds = np.sqrt(diagonal(covariance))
        noise_sds = np.sqrt(diagonal(noise_covariance))
        _, base_sds, _, _ = self.base

        curves = []
        for response, mean in enumerate(phi * self.mean):
            sd_ratio = (phi * base_sds[response] / noise_sds[response]).max()
            refinement = int(np.clip(np.ceil(_REFINEMENT_PER_SD_RATIO * sd_ratio), 1, _MAX_REFINEMENT))
            states, probabilities = self._discretise(response, refinement)
            knots = mean[:, None] + sds[response, :, None] * _PREDICTIVE_KNOTS
            curves.append(_predictive_curves(states, probabilities, phi[:, None], noise_sds[response, :, None], knots))

        correlations = covariance / sds / sds[:, None]
        return curves, np.moveaxis(correlations, 2, 0)

    def quantiles_and_copula(self) -> tuple[list[IncreasingCurves], Array]:
        """Return what is needed to draw each key's state: its marginal quantiles, joined by a Gaussian copula.

        A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row.

        Returns:
            For each response, the curves from a standard normal number to the state's quantile. Then the Cholesky
            factors of the states' posterior correlations, as (responses, responses, keys).
        """
        sds = np.sqrt(np.maximum(diagonal(self.covariance), 0))
        quantiles = []
        for response in range(len(sds)):
            states, probabilities = self._discretise(response, _REFINEMENT_FOR_DRAWS)
            quantiles.append(_quantile_curves(states, probabilities))

        # A state that is known exactly is uncorrelated with the others.
        correlations = np.nan_to_num(self.covariance / sds / sds[:, None], posinf=0.0, neginf=0.0)
        diagonal(correlations)[:] = 1
        return quantiles, stacked_cholesky(correlations)


def _recent_rows(process: Process, panel: Panel) -> Panel:
    """Return the panel without the rows whose AR(1) correlation with their key's last row is below 0.0001.

    A key is a unit such as a customer. Exchangeable rows are all kept.
    """
    groups = panel.groups
    ages = groups.times[groups.last_rows][groups.group_of_row] - groups.times
    is_recent = process.persistence(ages) >= _MIN_PERSISTENCE
    if is_recent.all():
        return panel
    return panel.take(np.flatnonzero(is_recent))


def _base_distribution(approximation: SiteApproximation, groups: Groups, is_series: bool) -> Array:
    """Return a first guess at each state's posterior: a normal's mean, SD and two ends, as (4, responses, keys).

    In an AR(1) series the state is the last row's normal score, so it is that score's cavity distribution, cut to its
    interval. The cavity is the score's normal distribution given all other scores, by expectation propagation. For
    exchangeable rows the state is the key's random effect. It has no bounds, and takes the normal posterior of
    expectation propagation.
    """
    if is_series:
        cavity_mean, cavity_sd = approximation.cavity
        by_row = (cavity_mean, cavity_sd, approximation.low, approximation.high)
        return np.array([parameter[:, groups.last_rows] for parameter in by_row])

    smoothing = approximation.smoothing
    sd = np.sqrt(np.abs(diagonal(smoothing.state_covariance)))
    return np.array(np.broadcast_arrays(smoothing.state_mean, sd, -OPEN_END, OPEN_END))


def _base_quantiles(base: Array, normal_scores: Array) -> Array:
    """Return the quantiles at Φ(`normal_scores`) of each key's truncated normal, as (keys, scores).

    `base` is (4, keys): the normal's mean and SD, and the two ends at which it is cut.
    """
    mean, sd, low, high = base
    standard_quantiles = normal_scores
    if is_bounded(low, high).any():
        standard_quantiles = truncated_normal_quantiles((low - mean) / sd, (high - mean) / sd, normal_scores)
    return mean[:, None] + sd[:, None] * standard_quantiles


def _interval_corrections(
    approximation: SiteApproximation, groups: Groups, response: int, states: Array, is_series: bool
) -> Array:
    """Return the log of the factor that corrects the normal posterior of one response's state, as (keys, nodes).

    A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. The
    nodes are a grid of values of that state.

    Expectation propagation has replaced each normal score's interval by a noisy normal observation, its *site*. Given
    the state and the other sites, the correction is the sum over a key's scores of log P(interval) − log density(site),
    up to a constant (Cseke and Heskes, 2011).

    Args:
        approximation: The result of expectation propagation.
        groups: The key of each row.
        response: The response whose state is corrected.
        states: The values of that state, as (keys, nodes).
        is_series: Whether the process is AR(1). The state's own interval is then in its base distribution already.
    """
    smoothing = approximation.smoothing
    state_offsets = states - smoothing.state_mean[response, :, None]
    state_variance = np.maximum(smoothing.state_covariance[response, response], _MIN_STATE_VARIANCE)[
        groups.group_of_row
    ]

    corrections = np.zeros(states.shape)
    # Minus the log-densities of the sites add up to a quadratic in the state's offset, with these coefficients.
    linear = np.zeros(len(states))
    quadratic = np.zeros(len(states))

    for i, gains in enumerate(smoothing.gains[response]):
        # The site of a point is exact, and the site of a response that was not observed says nothing.
        needs_correction = (approximation.site_variances[i] > 0) & is_bounded(
            approximation.low[i], approximation.high[i]
        )
        weights = needs_correction.astype(float)
        if is_series and i == response:
            weights[groups.last_rows] = 0

        # Each score's cavity given the state too. Its mean is linear in the state's offset.
        residuals = smoothing.weighted_residuals[i]
        scaled_gains = gains / state_variance
        predictive_variance = 1 / (smoothing.precisions[i] + gains * scaled_gains)
        cavity_mean = approximation.site_means[i] - residuals * predictive_variance
        cavity_sd = np.sqrt(np.maximum(predictive_variance - approximation.site_variances[i], MIN_CAVITY_VARIANCE))

        low = (approximation.low[i] - cavity_mean) / cavity_sd
        high = (approximation.high[i] - cavity_mean) / cavity_sd
        slopes = scaled_gains * predictive_variance / cavity_sd
        corrections += log_masses_by_group(
            low, high, slopes, weights * groups.repeats, groups.group_of_row, state_offsets
        )

        linear -= groups.sum_by_group(weights * predictive_variance * residuals * scaled_gains)
        quadratic += groups.sum_by_group(weights * predictive_variance * scaled_gains**2 / 2)

    corrections += state_offsets * (linear[:, None] + quadratic[:, None] * state_offsets)
    return corrections


def _joint_corrections(
    process: Process, groups: Groups, approximation: SiteApproximation, states: Array, corrections: Array
) -> Array | float:
    """Return the further log corrections to each state's posterior that come from taking its intervals jointly.

    A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. The
    intervals are those in which its rows' normal scores lie.

    The corrections need quasi-Monte Carlo. A pilot on some keys measures how much they change the expected number of a
    rare claim. The greater that effect, the more points are used. If it is below 0.4%, and the pilot did not already
    have all keys, the result is 0.

    `states` are the values of the states at the nodes, and `corrections` are the log corrections so far. They and the
    result are (responses, keys, nodes).
    """
    state_offsets = states - approximation.smoothing.state_mean[..., None]
    sampled_offsets = state_offsets[..., _SAMPLED_NODES]
    pilot_keys = np.arange(0, groups.n_groups, 1 + groups.n_groups // _PILOT_KEYS)

    def expected_claims(log_posterior: Array) -> Array:
        """Return the posterior mean of a rare claim's probability for each pilot key, up to a factor."""
        claim_probabilities = np.exp(_CLAIM_LOG_SLOPE * state_offsets[:, pilot_keys])
        return (special.softmax(log_posterior, axis=2) * claim_probabilities).sum(axis=2)

    pilot = bundle_corrections(process, groups, approximation, sampled_offsets, _PILOT_POINTS, pilot_keys)
    pilot_corrections = pilot[:, pilot_keys] @ _interpolation_matrix().T
    log_posterior = corrections[:, pilot_keys] + normal_logpdf(_NODES)
    ratios = expected_claims(log_posterior + pilot_corrections) / expected_claims(log_posterior)
    effect = np.abs(ratios - 1).max()
    if effect < _NEGLIGIBLE_EFFECT and pilot_keys.size < groups.n_groups:
        return 0.0

    wanted_points = max(effect * _POINTS_PER_EFFECT, 1)
    n_points = 2 ** int(np.clip(np.log2(wanted_points), _MIN_LOG2_POINTS, _MAX_LOG2_POINTS))
    all_keys = np.arange(groups.n_groups)
    at_sampled_nodes = bundle_corrections(process, groups, approximation, sampled_offsets, n_points, all_keys)
    return at_sampled_nodes @ _interpolation_matrix().T


@cache
def _interpolation_matrix() -> Array:
    """Return the matrix (nodes, sampled nodes) that interpolates by a cubic spline, and extrapolates by its tangent."""
    knots = _NODES[_SAMPLED_NODES]
    spline = interpolate.CubicSpline(knots, np.eye(knots.size))
    nearest_inside = np.clip(_NODES, knots[0], knots[-1])
    slopes = spline(nearest_inside, nu=1)
    return spline(nearest_inside) + slopes * (_NODES - nearest_inside)[:, None]


def _short_histories(groups: Groups, approximation: SiteApproximation) -> Array:
    """Return a table of the rows of each key that has few, as (rows of a key, 1 + 2 × responses, keys).

    A key is a unit such as a customer. Its rows are few if they have at most `MAX_SCORES_PER_BUNDLE` normal scores in
    all. A row has its time, the lower ends of its normal scores, and their upper ends. Unused entries are NaN. The
    table serves joint probabilities of several responses, so it is empty if there is only one.
    """
    dim = len(approximation.low)
    max_scores = MAX_SCORES_PER_BUNDLE if dim > 1 else 0
    short_rows = np.flatnonzero(groups.sizes[groups.group_of_row] * dim <= max_scores)
    rows = np.repeat(short_rows, groups.repeats[short_rows].astype(np.intp))
    positions = groups.take(rows).positions

    table = np.full((positions.max(initial=-1) + 1, 1 + 2 * dim, groups.n_groups), np.nan)
    times_and_ends = np.vstack([groups.times, approximation.low, approximation.high]).T
    table[positions, :, groups.group_of_row[rows]] = times_and_ends[rows]
    return table


def _predictive_curves(
    states: Array, probabilities: Array, phi: Array, noise_sd: Array, knots: Array
) -> IncreasingCurves:
    """Return each key's curve z ↦ Φ⁻¹(G(z)), where G is the cdf of φ·state + normal noise.

    The state is what a key, such as a customer, carries over to a later row, and z is that row's normal score. The
    state's posterior is discrete here, so G is a mixture of normals. The curve's slope is G′(z) over the normal density
    at its value.

    Args:
        states: The values of the state, as (keys, nodes).
        probabilities: Their posterior probabilities.
        phi: The coefficient of the state, as a column.
        noise_sd: The standard deviation of the noise, as a column.
        knots: Evenly spaced values of z, as (keys, knots), with G's mean in the middle.
    """
    # The cdf is worked out below the mean and the sf above it, so that both tails keep their digits.
    signs = -np.sign(_PREDICTIVE_KNOTS)
    tails_and_densities = mixture_tails(states * (phi / noise_sd), probabilities, knots / noise_sd, signs)
    tails, densities = np.maximum(tails_and_densities.reshape(2, *knots.shape), _MIN_PREDICTIVE_TAIL)

    values = signs * normal_score(np.log(tails))
    slopes = densities / noise_sd / np.exp(normal_logpdf(values))
    first_knot = knots[:, :1]
    spacing = knots[:, 1:2] - first_knot
    return IncreasingCurves(first_knot, spacing, values, slopes)


def _quantile_curves(states: Array, probabilities: Array) -> IncreasingCurves:
    """Return each key's curve from a standard normal number x to the quantile at Φ(x) of a distribution on a grid.

    `states` rise along the grid, and they and their `probabilities` are (keys, nodes). The cdf is known at the midpoint
    of each two nodes. Those midpoints are interpolated linearly against the normal scores of the cdf.
    """
    midpoints = (states[:, 1:] + states[:, :-1]) / 2
    cdf = np.cumsum(probabilities, axis=1)[:, :-1]
    sf = np.cumsum(probabilities[:, ::-1], axis=1)[:, -2::-1]
    smaller_tail = np.clip(np.minimum(cdf, sf), _MIN_STATE_TAIL, 0.5)
    scores = np.sign(sf - cdf) * normal_score(np.log(smaller_tail))

    # Each key's scores must reach beyond the knots on both sides.
    beyond_knots = _QUANTILE_KNOTS[-1] + 1
    scores[:, 0] = np.minimum(scores[:, 0], -beyond_knots)
    scores[:, -1] = np.maximum(scores[:, -1], beyond_knots)

    # One interpolation serves all keys, when each key is shifted to a stretch of the line that no other reaches.
    key_shifts = 100.0 * np.arange(len(states))[:, None]
    quantiles = np.interp(_QUANTILE_KNOTS + key_shifts, (scores + key_shifts).ravel(), midpoints.ravel())

    first_knot = np.full(key_shifts.shape, _QUANTILE_KNOTS[0])
    spacing = np.full(key_shifts.shape, _QUANTILE_KNOTS[1] - _QUANTILE_KNOTS[0])
    return IncreasingCurves(first_knot, spacing, quantiles, np.gradient(quantiles, axis=1) / spacing)

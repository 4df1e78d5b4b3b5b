"""Expectation propagation (Minka, 2001), for normal scores that are known only to lie in intervals.

Each interval is replaced by a *site*: a noisy observation of the score that says as nearly as possible the same. A
score's *cavity* distribution is normal, given the sites of all other scores. Its *tilted* distribution is the cavity
truncated to the score's interval. The method is exact for points, and its cost is linear in the rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.processes import Autoregressive, Exchangeable, GaussianSmoothing, Process
from mglm.numerics import Array
from mglm.numerics.truncated import TruncatedNormal

# An interval that says less than this is taken to say this much, which keeps the variance of its site finite.
_MIN_INFORMATION = 1e-9
# A cavity's variance is a difference, which rounding could make negative.
MIN_CAVITY_VARIANCE = 1e-8
# Is added to a state's variance before dividing by it, since a state may be known exactly.
_STATE_VARIANCE_GUARD = 1e-9
# In standard deviations. It can be loose, since what is made from the sites errs only by the square of their error.
_TOLERANCE = 0.02
# A sweep moves all sites at once, and may overshoot. After so many sweeps, the others take half steps.
_UNDAMPED_SWEEPS = 6
_MAX_SWEEPS = 200
# A longer series is taken in stretches of this many rows, which leaves out next to nothing of its likelihood.
_MAX_SERIES_LENGTH = 500


@dataclass(frozen=True, eq=False)
class SiteApproximation:
    """The normal approximation that expectation propagation makes to a panel. Arrays are (responses, rows).

    Attributes:
        low: The lower end of each normal score's interval.
        high: The upper end.
        site_means: The noisy observation that stands for each interval.
        site_variances: The variance of its noise.
        smoothing: The posterior of the process, given those observations.
    """

    low: Array
    high: Array
    site_means: Array
    site_variances: Array
    smoothing: GaussianSmoothing

    @property
    def cavity(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each normal score, given the sites of all other scores.

        They come from the leave-one-out prediction of the score's site, less the variance of that site's noise.
        """
        predictive_variance = 1 / self.smoothing.precisions
        mean = self.site_means - self.smoothing.weighted_residuals * predictive_variance
        variance = np.maximum(predictive_variance - self.site_variances, MIN_CAVITY_VARIANCE)
        return mean, np.sqrt(variance)

    def tilted(self) -> TruncatedNormal:
        """Return each score's cavity distribution truncated to its interval, in the cavity's standard units."""
        mean, sd = self.cavity
        return TruncatedNormal.on_intervals((self.low - mean) / sd, (self.high - mean) / sd)

    def loglik(self, groups: Groups) -> float:
        """Return expectation propagation's approximation to the log-probability of all intervals.

        It is the normal log-likelihood of the sites, plus a correction for each score: the log-probability of its
        interval under the cavity, less the leave-one-out log-density of its site.

        A *site* is the noisy normal observation that expectation propagation puts in place of a score's interval. A
        score's *cavity* is its normal distribution given the sites of all other scores.
        """
        residuals = self.smoothing.weighted_residuals
        precisions = self.smoothing.precisions
        minus_site_log_densities = (residuals**2 / precisions - np.log(precisions)) / 2
        corrections = self.tilted().log_probability + minus_site_log_densities
        return float(self.smoothing.loglik + corrections.sum(axis=0) @ groups.repeats)


def interval_information(tilted: TruncatedNormal) -> Array:
    """Return 1 − tilted variance / cavity variance, kept above zero so that it can be a divisor. A point has 1."""
    return np.clip(tilted.information, _MIN_INFORMATION, 1)


def _matching_sites(
    cavity_mean: Array | float, cavity_sd: Array | float, tilted: TruncatedNormal
) -> tuple[Array, Array]:
    """Return the means and the variances of the sites, by matching moments.

    A *site* is the noisy normal observation that expectation propagation puts in place of a score's interval. A score's
    *cavity* is its normal distribution given the sites of all other scores.

    The normal cavity times the site then has the mean and the variance of the `tilted` distribution, which is the
    cavity truncated to the score's interval, in the cavity's standard units.
    """
    information = interval_information(tilted)
    site_means = cavity_mean + cavity_sd * tilted.mean / information
    site_variances = cavity_sd**2 * (1 / information - 1)
    return site_means, site_variances


def _halfway_sites(old: SiteApproximation, new_means: Array, new_variances: Array) -> tuple[Array, Array]:
    """Return the means and the variances of normal sites whose natural parameters are the average of old and new."""
    # The small constant keeps the weight defined for a point, whose variances are both zero.
    new_weight = (old.site_variances + _MIN_INFORMATION) / (old.site_variances + new_variances + 2 * _MIN_INFORMATION)
    means = old.site_means + new_weight * (new_means - old.site_means)
    return means, 2 * new_weight * new_variances


def _largest_mismatch(
    approximation: SiteApproximation, groups: Groups, cavity_sd: Array, tilted: TruncatedNormal
) -> float:
    """Return how far expectation propagation is from its fixed point, in standard deviations.

    A *site* is the noisy normal observation that expectation propagation puts in place of a score's interval. A score's
    *tilted* mean is given its own interval and the other sites. At the fixed point, it equals the mean given all sites.
    The rows of a large group all miss the same way, so the move that their misses would together make in the group's
    state counts too. The state is the group's random effect, or under ar1 its last row. The result is the largest of
    all these misses.
    """
    smoothing = approximation.smoothing
    score_misses = tilted.mean - cavity_sd * smoothing.weighted_residuals

    site_changes = score_misses * cavity_sd / interval_information(tilted)
    state_changes = groups.sum_by_group(np.einsum("jin,in->jn", smoothing.gains, site_changes))
    state_variances = np.einsum("jjg->jg", smoothing.state_covariance)
    state_misses = state_changes / np.sqrt(state_variances + _STATE_VARIANCE_GUARD)
    return max(np.abs(score_misses).max(), np.abs(state_misses).max())


def expectation_propagation(
    process: Process, groups: Groups, low: Array, high: Array, tolerance: float = _TOLERANCE
) -> SiteApproximation:
    """Return a normal approximation to a Gaussian process whose values lie in intervals (Minka, 2001).

    Each interval is replaced by a noisy normal observation, its *site*. Each sweep smooths the process given the
    present sites, and then updates all sites at once by matching moments. Later sweeps take half steps. If 200 sweeps
    do not converge, the last approximation is returned without a warning.

    Args:
        process: The prior of the normal scores of a key's rows.
        groups: The key and the time of each row.
        low: The lower end of each score's interval, as (responses, rows).
        high: The upper end.
        tolerance: The sweeps stop once no mean misses by more than so many standard deviations.
    """
    # At the start, each cavity is the standard normal prior.
    site_means, site_variances = _matching_sites(0.0, 1.0, TruncatedNormal.on_intervals(low, high))

    for sweep in range(_MAX_SWEEPS):
        smoothing = process.smooth(groups, site_means, site_variances)
        approximation = SiteApproximation(low, high, site_means, site_variances, smoothing)
        cavity_mean, cavity_sd = approximation.cavity
        tilted = approximation.tilted()
        if _largest_mismatch(approximation, groups, cavity_sd, tilted) < tolerance:
            break

        site_means, site_variances = _matching_sites(cavity_mean, cavity_sd, tilted)
        if sweep >= _UNDAMPED_SWEEPS:
            site_means, site_variances = _halfway_sites(approximation, site_means, site_variances)
    return approximation


def gain_in_loglik(process: Process, panel: Panel) -> float:
    """Return the log-likelihood of the panel under the process, less its log-likelihood with independent rows.

    The first comes from expectation propagation. With several responses the second does too, so that errors cancel. The
    responses within a row keep their correlations in both. An AR(1) series is cut into independent stretches of at most
    500 rows.
    """
    groups = panel.groups
    low, high = panel.score_bounds
    if isinstance(process, Autoregressive):
        starts_a_stretch = groups.positions % _MAX_SERIES_LENGTH == 0
        groups = replace(groups, keys=np.cumsum(starts_a_stretch))
    tied_loglik = expectation_propagation(process, groups, low, high).loglik(groups)

    n_responses = len(low)
    if n_responses == 1:
        independent_loglik = float(TruncatedNormal.on_intervals(low, high).log_probability[0] @ groups.repeats)
    else:
        independent_rows = Exchangeable(process.within_row, shared=0 * process.within_row)
        independent_loglik = expectation_propagation(independent_rows, groups, low, high).loglik(groups)
    return tied_loglik - independent_loglik

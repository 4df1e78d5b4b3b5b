"""The normal scores of a key's rows as a Gaussian process: its draws, and its posterior given noisy observations.

All that a key's rows say of later ones goes through the key's *state*, which has one number for each response. For
exchangeable rows, the state is their shared random effect. Under ar1, it is the normal scores of the key's last row.

The noisy observations are the *sites* of expectation propagation: a site's mean is the observation of one normal score,
and its variance is that of the noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from mglm.distributions.ties.panel import Groups
from mglm.numerics import Array
from mglm.numerics.small_matrices import diagonal, inverse_with_added_diagonal, stacked_product, transposed

# In a draw of an ar1 series, an earlier row whose coefficient is below this no longer matters.
_NEGLIGIBLE_COEFFICIENT = 1e-12


class GaussianSmoothing(NamedTuple):
    """What noisy observations y of the normal scores say of the process. W is the inverse of the covariance of y.

    Wy and the diagonal of W give every leave-one-out prediction (Rasmussen and Williams, 2006, section 5.4).

    Attributes:
        weighted_residuals: Wy, as (responses, rows). It is each leave-one-out residual divided by its variance.
        precisions: The diagonal of W, as (responses, rows). It is the inverse of that variance.
        state_mean: The posterior mean of each group's state, as (responses, groups).
        state_covariance: The posterior covariance of the state, as (responses, responses, groups).
        gains: The derivative of `state_mean` by each observation, as (state's response, observed response, rows).
        loglik: The normal log-likelihood of y, without its constants.
    """

    weighted_residuals: Array
    precisions: Array
    state_mean: Array
    state_covariance: Array
    gains: Array
    loglik: float


def _covariance_root(covariance: Array) -> Array:
    """Return L with LLᵀ equal to the covariance. It comes from eigenvalues, since the matrix may be singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    return eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))


def _correlate(root: Array, normals: Array) -> Array:
    """Return L·z, for the root L of a covariance and independent normals z with the responses on the first axis."""
    # Not a matrix product, whose threads could round differently from one run to the next.
    return np.einsum("ij,j...->i...", root, normals)


@dataclass(frozen=True, eq=False)
class Exchangeable:
    """A random-effects model: a row's normal scores are z = a + e, with a ~ N(0, B) and e ~ N(0, R − B).

    All rows of a key share the state a. Each row has its own noise e.

    Attributes:
        within_row: R, the correlations of the responses within one row.
        shared: B, the correlations of the responses between two rows of a key.
    """

    within_row: Array
    shared: Array

    @property
    def n_responses(self) -> int:
        """The number of responses in a row."""
        return len(self.within_row)

    @property
    def state_covariance(self) -> Array:
        """The prior covariance of a key's random effect, which is B."""
        return self.shared

    @property
    def noise_covariance(self) -> Array:
        """The covariance of a row's normal scores given the key's random effect, which is R − B."""
        return self.within_row - self.shared

    def persistence(self, lags: Array) -> Array:
        """Return the coefficient of the key's state in a row that comes `lags` later. A random effect never fades."""
        return np.ones(lags.shape)

    def marginal(self, responses: Array) -> "Exchangeable":
        """Return the process of the chosen responses alone."""
        entries = np.ix_(responses, responses)
        return Exchangeable(self.within_row[entries], self.shared[entries])

    @cached_property
    def _state_root(self) -> Array:
        return _covariance_root(self.shared)

    @cached_property
    def _noise_root(self) -> Array:
        return _covariance_root(self.noise_covariance)

    def correlations(self, row_times: Array) -> Array:
        """Return the correlation matrix of all normal scores of each key: R within a row, and B between two rows.

        `row_times` is (keys, rows), and only its shape matters. The result is (keys, scores, scores), with the scores
        ordered by row and then by response.
        """
        n_keys, n_rows = row_times.shape
        noise = np.kron(np.eye(n_rows), self.noise_covariance)
        return noise + np.tile(self.shared, (n_keys, n_rows, n_rows))

    def covariance_with_state(self, row_times: Array, posterior_covariance: Array, has_all_rows: Array) -> Array:
        """Return the covariance of a key's random effect and the normal scores of some of its rows, before their data.

        Args:
            row_times: The times of the chosen rows, as (keys, rows). Only the shape matters.
            posterior_covariance: The random effect's covariance given all rows, as (keys, responses, responses).
            has_all_rows: Whether the chosen rows are all that the key has, as (keys, 1, 1). If so, the random effect
                has its prior covariance B. If not, the other rows say nearly all that is known of it, so it has
                `posterior_covariance`.

        Returns:
            A matrix for each key, with a block for the random effect and then a block for each row.
        """
        n_blocks = 1 + row_times.shape[1]
        is_row_block = np.arange(n_blocks) > 0
        noise = np.kron(np.diag(is_row_block), self.noise_covariance)
        state_covariance = np.where(has_all_rows, self.shared, posterior_covariance)
        return noise + np.tile(state_covariance, (1, n_blocks, n_blocks))

    def smooth(self, groups: Groups, site_means: Array, site_variances: Array) -> GaussianSmoothing:
        """Return the posterior of each group's random effect a ~ N(0, B), given noisy observations of its rows.

        The observations y are `site_means`, and their noise has the `site_variances` V. Both are (responses, rows).
        Given a, a row's y has the precision P = (R − B + V)⁻¹. With B = LLᵀ and sums over a group's rows, a has the
        covariance C = L(I + LᵀΣP L)⁻¹Lᵀ and the mean m = C ΣPy. This form needs no inverse of B, which may be singular.

        The result also has what gives each observation's leave-one-out prediction, the derivatives of m by y, and the
        log-likelihood of y without its constants.
        """
        row_precision, row_log_determinants = inverse_with_added_diagonal(
            self.noise_covariance[..., None], site_variances
        )
        weighted_sites = stacked_product(row_precision, site_means)
        group_totals = groups.sum_by_group(weighted_sites)

        root = self._state_root[..., None]
        whitened_information = stacked_product(
            transposed(root), stacked_product(groups.sum_by_group(row_precision), root)
        )
        unit_diagonal = np.ones((self.n_responses, 1))
        whitened_covariance, group_log_determinants = inverse_with_added_diagonal(whitened_information, unit_diagonal)
        state_covariance = stacked_product(root, stacked_product(whitened_covariance, transposed(root)))
        state_mean = stacked_product(state_covariance, group_totals)
        gains = stacked_product(state_covariance.take(groups.group_of_row, axis=2), row_precision)

        # Woodbury's identity splits the likelihood into a term for each group and a term for each row.
        group_terms = (state_mean * group_totals).sum() - group_log_determinants.sum()
        row_terms = row_log_determinants + (weighted_sites * site_means).sum(axis=0)
        loglik = (group_terms - groups.repeats @ row_terms) / 2

        # For each row, Wy = P(y − m), and its block of W is P − PCP.
        weighted_residuals = weighted_sites - stacked_product(
            row_precision, state_mean.take(groups.group_of_row, axis=1)
        )
        precisions = diagonal(row_precision) - np.einsum("kin,kin->in", row_precision, gains)
        return GaussianSmoothing(weighted_residuals, precisions, state_mean, state_covariance, gains, loglik)

    def states_from_normals(self, normals: Array) -> Array:
        """Return random effects with the covariance B, from independent standard normals as (responses, ...)."""
        return _correlate(self._state_root, normals)

    def scores_given_states(self, groups: Groups, states: Array, first_lags: Array, normals: Array) -> Array:
        """Return normal scores as (responses, draws, rows): each group's random effect plus each row's own noise.

        Args:
            groups: The key of each row.
            states: The random effects, as (responses, draws, groups).
            first_lags: The time from each state to its group's first row. It has no effect on exchangeable rows.
            normals: Independent standard normals for the noise, in the shape of the result.
        """
        return _correlate(self._noise_root, normals) + states.take(groups.group_of_row, axis=2)


class _KalmanStep(NamedTuple):
    """One step of a Kalman filter, for the rows that have the same position in their groups.

    Attributes:
        rows: The indices of the rows, which are the last axis of the other fields.
        persistence: φ = ρ^lag, the coefficient of the previous row.
        precision: F⁻¹, the inverse covariance of the prediction error v.
        weighted_error: F⁻¹v.
        prior_weight: I − K, for the Kalman gain K. It is the weight of the prediction in the filtered mean.
    """

    rows: Array
    persistence: Array
    precision: Array
    weighted_error: Array
    prior_weight: Array


@dataclass(frozen=True, eq=False)
class Autoregressive:
    """A stationary AR(1) series: a row's normal scores are z = φ·(previous z) + √(1 − φ²)·e, with e ~ N(0, R).

    Times may be uneven, so φ = ρ^lag. A key's state is the z of its last row.

    Attributes:
        within_row: R, the correlations of the responses within one row.
        rho: The correlation of a response with itself, one unit of time later.
    """

    within_row: Array
    rho: float

    @property
    def n_responses(self) -> int:
        """The number of responses in a row."""
        return len(self.within_row)

    @property
    def state_covariance(self) -> Array:
        """The prior covariance of the normal scores of a key's last row, which is R."""
        return self.within_row

    def persistence(self, lags: Array) -> Array:
        """Return ρ^lag, the coefficient of a row's normal scores in a row that comes `lags` later."""
        return self.rho**lags

    def marginal(self, responses: Array) -> "Autoregressive":
        """Return the process of the chosen responses alone."""
        return Autoregressive(self.within_row[np.ix_(responses, responses)], self.rho)

    def correlations(self, row_times: Array) -> Array:
        """Return the correlation matrix of all normal scores of each key: ρ^|s − t|·R between rows at times s and t.

        `row_times` is (keys, rows). The result is (keys, scores, scores), ordered by row and then by response.
        """
        lags = np.abs(row_times[:, None] - row_times[..., None])
        return np.kron(self.persistence(lags), self.within_row[None])

    def covariance_with_state(self, row_times: Array, posterior_covariance: Array, has_all_rows: Array) -> Array:
        """Return each key's prior covariance of its state and then the normal scores of its latest rows.

        `row_times` is (keys, rows), with the latest row first. The state of an AR(1) series is that latest row, so its
        time appears twice. The other arguments serve only the exchangeable process.
        """
        state_times = row_times[:, :1]
        return self.correlations(np.hstack([state_times, row_times]))

    def smooth(self, groups: Groups, site_means: Array, site_variances: Array) -> GaussianSmoothing:
        """Return the posterior of each group's AR(1) series, by Kalman's filter and de Jong's (1989) smoother.

        `site_means` are noisy observations of the normal scores, and `site_variances` are the variances of the noise.
        Both are (responses, rows). All groups are filtered together, one position at a time.

        The mean and the covariance in the result are those of each group's last row. The result also has what gives
        each observation's leave-one-out prediction, the derivatives of that mean by the observations, and their
        log-likelihood without its constants.
        """
        # With the longest groups first, the groups that reach a position come before the groups that do not.
        longest_first = np.argsort(groups.first_rows - groups.last_rows, kind="stable")
        steps, mean, covariance, loglik = self._kalman_filter(groups, longest_first, site_means, site_variances)
        weighted_residuals, precisions, gains = _de_jong_smoother(steps, *site_means.shape)

        original_order = np.argsort(longest_first)
        state_mean = mean[:, original_order]
        state_covariance = covariance[..., original_order]
        return GaussianSmoothing(weighted_residuals, precisions, state_mean, state_covariance, gains, loglik)

    def _kalman_filter(
        self, groups: Groups, longest_first: Array, site_means: Array, site_variances: Array
    ) -> tuple[list[_KalmanStep], Array, Array, float]:
        """Run Kalman's filter forwards through the AR(1) series of all groups at once.

        Args:
            groups: The key and the time of each row.
            longest_first: The groups, in order of falling length.
            site_means: Noisy observations of the normal scores, as (responses, rows).
            site_variances: The variances of their noise, in the same shape.

        Returns:
            The steps; the filtered mean and covariance of each group's last row, with the groups on the last axis in
            the order `longest_first`; and the log-likelihood of the observations, without its constants.
        """
        dim = len(site_means)
        stationary_covariance = self.within_row[..., None]
        persistence_by_row = self.persistence(groups.lags)
        mean = np.zeros((dim, groups.n_groups))
        covariance = np.zeros((dim, dim, groups.n_groups))
        loglik = 0.0
        steps = []

        for position, n_active in enumerate(np.bincount(groups.positions)):
            rows = groups.first_rows[longest_first[:n_active]] + position
            active = np.s_[..., : rows.size]
            phi = persistence_by_row[rows]

            # Predict. A group's first row has φ = 0, and so gets the stationary distribution.
            predicted_mean = phi * mean[active]
            predicted_covariance = stationary_covariance + phi**2 * (covariance[active] - stationary_covariance)
            errors = site_means[:, rows] - predicted_mean
            precision, log_determinants = inverse_with_added_diagonal(predicted_covariance, site_variances[:, rows])

            # Update.
            weighted_error = stacked_product(precision, errors)
            prior_weight = site_variances[:, None, rows] * precision
            mean[active] = predicted_mean + stacked_product(predicted_covariance, weighted_error)
            covariance[active] = stacked_product(prior_weight, predicted_covariance)

            loglik -= (log_determinants.sum() + (weighted_error * errors).sum()) / 2
            steps.append(_KalmanStep(rows, phi, precision, weighted_error, prior_weight))
        return steps, mean, covariance, loglik

    def states_from_normals(self, normals: Array) -> Array:
        """Return normal scores with the covariance R, from independent standard normals as (responses, ...)."""
        return _correlate(_covariance_root(self.within_row), normals)

    def scores_given_states(self, groups: Groups, states: Array, first_lags: Array, normals: Array) -> Array:
        """Return normal scores as (responses, draws, rows), by the recursion z = φ·(previous z) + √(1 − φ²)·e.

        The recursion is solved by doubling. After step k each row includes the 2ᵏ rows that end with it, so a long
        series takes few steps.

        Args:
            groups: The key and the time of each row.
            states: The z that comes before each group's first row, as (responses, draws, groups).
            first_lags: The time from each state to its group's first row. It is infinite if there is no history.
            normals: Independent standard normals for e, in the shape of the result.
        """
        phi = self.persistence(groups.lags)
        phi[groups.first_rows] = self.persistence(first_lags)
        scores = self.states_from_normals(normals) * np.sqrt(1 - phi**2)
        scores[..., groups.first_rows] += phi[groups.first_rows] * states

        # From here on, `phi` is the coefficient of the row that is `distance` rows back. It is 0 across two groups.
        phi[groups.first_rows] = 0.0
        distance = 1
        while phi.max() > _NEGLIGIBLE_COEFFICIENT:
            scores[..., distance:] += phi[distance:] * scores[..., :-distance]
            phi[distance:] = phi[distance:] * phi[:-distance]
            distance *= 2
        return scores


def _de_jong_smoother(steps: list[_KalmanStep], dim: int, n_rows: int) -> tuple[Array, Array, Array]:
    """Run de Jong's (1989) smoother backwards through the steps of a Kalman filter on `dim` responses.

    With the Kalman gain K, each row has the smoothing error u = F⁻¹v − Kᵀr, whose variance is D = F⁻¹ + KᵀNK. The
    vector r sums up what the later rows say, and N is its variance. One step back, r becomes φ(u + r), and N becomes
    φ²(F⁻¹ + (I − K)ᵀN(I − K)).

    Returns:
        u and the diagonal of D, each as (responses, rows); and the derivative of the filtered mean of a group's last
        row by each observation, as (responses, responses, rows).
    """
    smoothing_errors = np.empty((dim, n_rows))
    error_variances = np.empty((dim, n_rows))
    gains = np.empty((dim, dim, n_rows))

    n_groups = steps[0].rows.size if steps else 0
    identity = np.eye(dim)[..., None]
    r = np.zeros((dim, n_groups))
    r_variance = np.zeros((dim, dim, n_groups))
    # The derivative of the last row's filtered mean by the filtered mean of the current row.
    jacobian = identity + np.zeros((dim, dim, n_groups))

    for rows, phi, precision, weighted_error, prior_weight in reversed(steps):
        active = np.s_[..., : rows.size]
        kalman_gain = identity - prior_weight
        u = weighted_error - stacked_product(transposed(kalman_gain), r[active])
        variance_from_later_rows = np.einsum(
            "kin,kin->in", kalman_gain, stacked_product(r_variance[active], kalman_gain)
        )
        smoothing_errors[:, rows] = u
        error_variances[:, rows] = diagonal(precision) + variance_from_later_rows
        gains[..., rows] = stacked_product(jacobian[active], kalman_gain)

        r[active] = phi * (u + r[active])
        jacobian[active] = phi * stacked_product(jacobian[active], prior_weight)
        carried_variance = stacked_product(transposed(prior_weight), stacked_product(r_variance[active], prior_weight))
        r_variance[active] = phi**2 * (precision + carried_variance)
    return smoothing_errors, error_variances, gains


Process: TypeAlias = Exchangeable | Autoregressive

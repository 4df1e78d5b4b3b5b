"""A valid matrix of correlations, where the pairs' own estimates give none.

Each pair is estimated from its own likelihood. With rare claims or missing responses, some pairs have no estimate, and
the others are so noisy that their matrix need not be positive definite. The repair maximises

    the pairwise log-likelihood + κ log |R|.

The second term keeps the correlation matrix R away from singular ones. It moves a correlation by about its variance, so
a pair with many rows keeps its estimate. A pair without rows gets the value at which its partial correlation is zero,
which is the completion of largest determinant (Dempster, 1972).
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from mglm.base.parameters import labels_of, values_of, with_values
from mglm.base.structures import correlation_matrix_of
from mglm.engine.newton import Point, Solver, Stop
from mglm.errors import listing
from mglm.estimation.dependence.estimate import CopulaEstimate, convergence_findings
from mglm.estimation.dependence.pseudo_observations import PseudoObservations
from mglm.estimation.dependence.structures.by_pairs import PairwiseLikelihood, pairwise_likelihood
from mglm.estimation.dependence.structures.cholesky import MAX_DF, MIN_DF, MIN_EIGENVALUE
from mglm.estimation.dependence.structures.implicit_newton import ImplicitInformation, ImplicitPoint, hollow_matrix_of
from mglm.estimation.dependence.structures.pair_support import MIN_ROWS_FOR_ERROR, MIN_ROWS_FOR_ESTIMATE, PairSupport
from mglm.estimation.dependence.structures.parametric import ParametricStructure
from mglm.estimation.dependence.structures.search import NoLikelihood
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array

# κ. It is as much as one row of a Gaussian likelihood has of log |R|.
_WEIGHT_OF_DETERMINANT = 0.5
# A start is shrunk towards independence until its least eigenvalue is this, since Newton's steps are short near zero.
_MIN_STARTING_EIGENVALUE = 0.2
# A trial matrix with an eigenvalue as small as this is singular but for rounding.
_SINGULAR_EIGENVALUE = 1e-10
# The longest Newton step in a correlation, and in 1/df.
_MAX_STEP = 0.25
# The least information on 1/df that a step assumes. It is a standard error as large as the whole range.
_MIN_INFORMATION_ON_INVERSE_DF = 1.0
# The search has converged when it is this many standard errors from the maximum.
_TOLERANCE = 1e-2
# A correlation that the repair moves by more than this many standard errors contradicts the others.
_MAX_MOVE_IN_STANDARD_ERRORS = 3.0
# Half the 95% point of a chi-square. A pair that gains so much log-likelihood over independence is known to depend.
_SIGNIFICANT_LOGLIK = 1.92


class OwnEstimates(NamedTuple):
    """Each pair's correlation, from a Gaussian copula on that pair alone.

    Attributes:
        rhos: The estimates. A pair whose likelihood has no peak has 0.
        is_at_end: Whether the search ran to −1 or 1.
    """

    rhos: Array
    is_at_end: Array

    def least_eigenvalue(self, dim: int) -> float:
        """Return the least eigenvalue of the matrix of these correlations, for `dim` responses."""
        return float(np.linalg.eigvalsh(correlation_matrix_of(self.rhos, dim))[0])

    def are_valid(self, dim: int) -> bool:
        """Return whether these correlations lie inside their range, and make a positive definite matrix."""
        return not self.is_at_end.any() and self.least_eigenvalue(dim) > MIN_EIGENVALUE


class _PairsWithoutError(NamedTuple):
    """The pairs whose repaired correlations have no standard error, by cause. No pair is marked twice.

    Attributes:
        unobserved: The responses are observed together too seldom for an estimate.
        without_joint_claim: They have no joint claim, and that may well be chance.
        flat: Their likelihood rises towards −1 or 1, but hardly above that of independence.
        extreme: Their likelihood rises towards −1 or 1, and is clearly above that of independence.
        seldom_observed: They are observed together often enough for an estimate, but not for its error.
        contradicted: The repair has moved the correlation far from the pair's own estimate.
    """

    unobserved: Array
    without_joint_claim: Array
    flat: Array
    extreme: Array
    seldom_observed: Array
    contradicted: Array


def fit_repaired_matrix(
    structure: ParametricStructure, observations: PseudoObservations, support: PairSupport, own: OwnEstimates
) -> CopulaEstimate:
    """Return the Gaussian or Student copula that maximises the pairwise log-likelihood plus κ log |R|.

    The correlations that the rows determine keep their errors. The others are treated as fixed, and findings say why.
    The caller works out the full log-likelihood.

    Args:
        structure: Holds the copula. Student's degrees of freedom are estimated only if they have no value.
        observations: The margins' uniforms.
        support: What the rows lack for each pair. A pair with too few rows is left out of the likelihood.
        own: Each pair's own estimate, from which the search starts.
    """
    copula = structure.copula
    dim = observations.dim
    n_pairs = own.rhos.size
    given_df = values_of(copula, dim)[n_pairs:]
    estimates_df = bool(np.isnan(given_df).any())

    # Multiplying all correlations by c turns the least eigenvalue λ into 1 − c(1 − λ).
    start = own.rhos * (1 - _MIN_STARTING_EIGENVALUE) / (1 - min(own.least_eigenvalue(dim), _MIN_STARTING_EIGENVALUE))
    low = np.full(n_pairs, -np.inf)
    high = np.full(n_pairs, np.inf)
    if estimates_df:
        start = np.append(start, 1 / copula.start_from_tau(0)["df"])
        low = np.append(low, 1 / MAX_DF)
        high = np.append(high, 1 / MIN_DF)

    likelihood = partial(pairwise_likelihood, structure, observations, ~support.has_too_few_rows)
    solver = Solver(partial(_penalised_point, likelihood, dim), low=low, high=high, max_step_length=_MAX_STEP)
    point = solver.at(start)
    if point is None:
        raise NoLikelihood(f"The {copula.name} copula gives some rows no likelihood. Try another copula.")
    point = solver.run(point, _TOLERANCE)

    rhos, inverse_df = np.split(point.vector, [n_pairs])
    fitted = with_values(copula, np.append(rhos, 1 / inverse_df if estimates_df else given_df), dim)
    without_error = _pairs_without_error(likelihood(rhos, inverse_df), rhos, support, own)
    held = np.flatnonzero(np.any(without_error, axis=0)).tolist()
    on_bound = np.flatnonzero((point.vector <= low) | (point.vector >= high)).tolist()

    findings = convergence_findings(fitted, has_converged=point.stop == Stop.CONVERGED)
    findings += _findings(without_error, labels_of(fitted, observations.names), dim)
    if not findings:
        findings.append(_repair_finding(fitted.name, dim))
    return CopulaEstimate(
        fitted,
        loglik=np.nan,
        free=list(range(start.size)),
        without_standard_error=held + on_bound,
        findings=findings,
        held_inside_range=held,
    )


def _penalised_point(likelihood: Callable[[Array, Array], PairwiseLikelihood], dim: int, vector: Array) -> Point | None:
    """Return the pairwise log-likelihood plus κ log |R| with its derivatives, or None if R is not positive definite.

    `vector` has the correlations, and then 1/df if that is estimated. `likelihood` takes those two parts. With P the
    inverse of R, the second term has the score 2κP, and a change V of the correlations lowers that score by 2κPVP.
    """
    above_diagonal = np.triu_indices(dim, 1)
    n_pairs = above_diagonal[0].size
    rhos, inverse_df = np.split(vector, [n_pairs])
    matrix = correlation_matrix_of(rhos, dim)
    eigenvalues = np.linalg.eigvalsh(matrix)
    if not eigenvalues[0] > _SINGULAR_EIGENVALUE:
        return None

    pairs = likelihood(rhos, inverse_df).by_correlation(rhos)
    precision = np.linalg.inv(matrix)
    twice_kappa = 2 * _WEIGHT_OF_DETERMINANT
    value = pairs.logliks.sum() + _WEIGHT_OF_DETERMINANT * np.log(eigenvalues).sum()
    score = np.append(pairs.scores + twice_kappa * precision[above_diagonal], pairs.df_score)

    # Where a likelihood is not concave, the size of its curvature still gives a step of a fair length.
    pair_information = np.abs(pairs.hessians)
    df_information = np.maximum(np.abs(pairs.df_hessian), _MIN_INFORMATION_ON_INVERSE_DF)
    penalty_diagonal = (np.outer(np.diag(precision), np.diag(precision)) + precision**2)[above_diagonal]
    diagonal = np.append(pair_information + twice_kappa * penalty_diagonal, df_information)

    def times(change: Array) -> Array:
        rho_change, df_change = np.split(change, [n_pairs])
        penalty_part = twice_kappa * (precision @ hollow_matrix_of(rho_change, dim) @ precision)[above_diagonal]
        rho_part = pair_information * rho_change + penalty_part - df_change @ pairs.cross_hessians
        df_part = df_information * df_change - pairs.cross_hessians @ rho_change
        return np.append(rho_part, df_part)

    return ImplicitPoint(vector, value, score, ImplicitInformation(times, lambda residual: residual / diagonal))


def _pairs_without_error(
    likelihood: PairwiseLikelihood, rhos: Array, support: PairSupport, own: OwnEstimates
) -> _PairsWithoutError:
    """Return the pairs that get no standard error, by cause, from their `likelihood` at the repaired `rhos`."""
    pairs = likelihood.by_correlation(rhos)
    is_dependent = pairs.logliks > _SIGNIFICANT_LOGLIK
    has_no_peak = support.has_no_joint_claim | own.is_at_end
    has_ample_rows = support.has_peak & ~own.is_at_end & ~support.has_few_rows
    # A pair's own peak is about score / √information standard errors away.
    is_near_own_peak = pairs.scores**2 < -pairs.hessians * _MAX_MOVE_IN_STANDARD_ERRORS**2
    return _PairsWithoutError(
        unobserved=support.has_too_few_rows,
        without_joint_claim=support.has_no_joint_claim & ~is_dependent,
        flat=own.is_at_end & ~is_dependent,
        extreme=has_no_peak & is_dependent,
        seldom_observed=support.has_few_rows & ~own.is_at_end,
        contradicted=has_ample_rows & ~is_near_own_peak,
    )


def remedy_for_thin_pairs(dim: int) -> str:
    """Return what to do about correlations that the rows do not determine, in a copula of `dim` responses."""
    if dim == 2:
        return "Add rows, or give the correlation, as in 'gaussian(rho=0.3)'."
    return "Add rows, merge rare responses, or use a copula with one parameter for all pairs, such as 'gumbel'."


def _findings(pairs: _PairsWithoutError, labels: Sequence[str], dim: int) -> list[Finding]:
    """Return a finding for each cause that leaves some pairs without an error, or without an estimate too."""
    remedy = remedy_for_thin_pairs(dim)
    filled = "Simulations and prices take a moderate value in its place."
    others = "The margins are not affected."
    if dim > 2:
        filled = "Simulations and prices take values that suit the other correlations, and keep the matrix valid."
        others = "The margins are not affected, and the other correlations keep their estimates and errors."

    def labels_where(is_marked: Array) -> tuple[str, ...]:
        return tuple(compress(labels, is_marked))

    findings = []
    causes_of_no_estimate = [
        (pairs.unobserved, f"fewer than {MIN_ROWS_FOR_ESTIMATE} rows have both responses of the pair"),
        (pairs.without_joint_claim, "the pair has no joint claims, and its claims are so rare that this may be chance"),
        (pairs.flat, "the pair has so few joint claims that very different values fit as well"),
    ]
    for is_marked, cause in causes_of_no_estimate:
        names = labels_where(is_marked)
        if names:
            text = f"The data do not determine {listing(names)}: {cause}. {filled} {others} {remedy}"
            findings.append(Finding(FindingKind.UNDETERMINED, text, names))

    if pairs.seldom_observed.any():
        text = (
            f"There is no error for {listing(labels_where(pairs.seldom_observed))}: fewer than {MIN_ROWS_FOR_ERROR} "
            f"rows have both responses of the pair, so the estimate may be far from the truth. {others} {remedy}"
        )
        findings.append(Finding(FindingKind.UNDETERMINED, text))
    if pairs.extreme.any():
        text = (
            f"There is no error for {listing(labels_where(pairs.extreme))}: the pair's likelihood rises up to the "
            "boundary at -1 or 1, as when two responses have no joint claims, or one never claims without the other. "
            f"The estimate stops short of that, to keep the matrix valid. {others} If a rule of the data causes "
            "this, merge the two responses."
        )
        findings.append(Finding(FindingKind.BOUNDARY, text))
    if pairs.contradicted.any():
        text = (
            "The pairs' own estimates contradict one another: their matrix is not positive definite. The repair has "
            f"moved {listing(labels_where(pairs.contradicted))} so far that they have no errors, and the matrix is "
            "near the boundary of the valid ones. The margins are not affected. Check whether the pairs are observed "
            "on different kinds of rows, or use a 'vine', whose pairs cannot contradict one another."
        )
        findings.append(Finding(FindingKind.BOUNDARY, text))
    return findings


def _repair_finding(copula_name: str, dim: int) -> Finding:
    """Return the finding that a matrix was repaired, where every correlation has kept its error."""
    text = (
        f"The {copula_name} copula's correlations are estimated pair by pair, and their matrix was not positive "
        "definite, as happens with few joint claims or few rows in common. It was repaired by moving the least certain "
        "correlations most. Each stays near its own estimate, and keeps its error. The margins are not affected. "
        f"{remedy_for_thin_pairs(dim)}"
    )
    return Finding(FindingKind.BOUNDARY, text)

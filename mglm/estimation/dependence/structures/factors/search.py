"""Maximum likelihood over the parameters of all links together, whose families are given."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mglm.copulas.factors.factor import LinkPlace
from mglm.data.source import add_up
from mglm.engine.newton import Point, Solver, Stop
from mglm.errors import MglmError
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.structures.factors.cells import OpenLinks, PosteriorCells, ScoresOnCells, rows_of_box
from mglm.estimation.dependence.structures.factors.links import TrialLink, TrialLinks, in_order, opened
from mglm.estimation.dependence.structures.search import NoLikelihood
from mglm.numerics import MIN_DIVISOR, Array
from mglm.numerics.information import Information

# The steps end within so many standard errors of the maximum, or when they are this short on the free scale. One more
# step then leaves about the square of that. Going on would chase the quadrature's error.
_TOLERANCE = 0.1
_STEP_TOLERANCE = 2e-3
# A good start needs only one step, if that leaves the average parameter within this share of its standard error.
_ERROR_AFTER_STEP = 0.03
# A rough fit, which only serves to choose families, ends within this many standard errors, or with steps this short.
_ROUGH_TOLERANCE = 1.5
_ROUGH_STEP_TOLERANCE = 0.1
_MAX_STEPS = 60
# The longest move of a parameter on the free scale: in one step, and along one eigenvector of the information.
_MAX_STEP = 1.5
_MAX_STEP_ALONG_EIGENVECTOR = 0.7
# A direction with less information is flat to the quadrature's error.
_LEAST_INFORMATION = 1e-6
# Scores whose correlation matrix has a smaller eigenvalue are collinear. That tells something only if rows are enough.
_MAX_EIGENVALUE_OF_RIDGE = 1e-5
_MIN_ROWS_PER_PARAMETER = 2
# Towards an end of its range, a parameter takes steps of one length for ever. This is a little less than that length.
_STEP_TOWARDS_BOUND = 0.5
# A bound that loses less log-likelihood than this is within half a standard error of the maximum.
_NEGLIGIBLE_LOSS = 0.125
# A bound is not tried if it loses this much even after twice the gain that Newton's step promises from there.
_HOPELESS_LOSS = 1.5
# A search may stall on the error of its integrals. It still counts as converged within so many standard errors.
_MAX_DISTANCE_IF_STALLED = 0.5
# A parameter is put on a bound that loses so little only from this near on the free scale, as from a loading of 0.9.
_MAX_LENGTH_OF_PLATEAU = 4.0
# Coarse integrals may move a log-likelihood by this, and this for each row. The estimates then move by far less than
# their standard errors.
_COARSE_ERROR = 0.05
_COARSE_ERROR_PER_ROW = 1e-5


class LinksFit(NamedTuple):
    """The links at the end of a search.

    Attributes:
        links: The links, in the order of a factor copula's parts.
        loglik: Their log-likelihood.
        information: The observed information on their free parameters. On a ridge it is the sum of the scores' outer
            products, which shows the ridge exactly.
        has_converged: Whether the search reached a maximum.
    """

    links: dict[LinkPlace, TrialLink]
    loglik: float
    information: Array
    has_converged: bool = True


class _LikelihoodTerms(NamedTuple):
    """A log-likelihood with its gradient, its Hessian and the rows' Σ score · scoreᵀ. Those of blocks add up."""

    loglik: float
    score: Array
    hessian: Array
    score_products: Array


def _block_terms(links: OpenLinks, is_coarse: bool, block: UniformBlock) -> _LikelihoodTerms:
    """Return one block's log-likelihood, with its exact gradient and Hessian by the links' free parameters."""
    no_matrix = np.zeros((links.n_free, links.n_free))
    terms = _LikelihoodTerms(0.0, np.zeros(links.n_free), no_matrix, no_matrix)
    for batch in links.batches(block.sides):
        rows = rows_of_box(block.sides, batch, is_coarse)
        repeats = np.ones(batch.size) if block.count is None else block.count[batch]
        posterior = rows.posterior(links.copulas)
        cells = PosteriorCells.of(rows, links, posterior)
        scores = ScoresOnCells.of(rows, links, cells, repeats)
        of_batch = _LikelihoodTerms(
            float(posterior.logliks @ repeats),
            scores.by_row @ repeats,
            scores.hessian(cells, repeats),
            (scores.by_row * repeats) @ scores.by_row.T,
        )
        terms = add_up([terms, of_batch])
    return terms


def _block_loglik(links: OpenLinks, is_coarse: bool, block: UniformBlock) -> float:
    """Return one block's log-likelihood."""
    loglik = 0.0
    for batch in links.batches(block.sides):
        logliks = rows_of_box(block.sides, batch, is_coarse).posterior(links.copulas).logliks
        loglik += logliks.sum() if block.count is None else logliks @ block.count[batch]
    return float(loglik)


def _ridge_directions(score_products: Array) -> Array:
    """Return, as columns, the combinations of parameters whose score is zero on every row, scaled as the scores are."""
    scales = np.sqrt(np.maximum(score_products.diagonal(), MIN_DIVISOR))
    eigenvalues, eigenvectors = np.linalg.eigh(score_products / scales / scales[:, None])
    return eigenvectors[:, eigenvalues < _MAX_EIGENVALUE_OF_RIDGE] * scales[:, None]


def ascent_information(score: Array, hessian: Array, is_pinned: Array) -> Array:
    """Return a positive definite stand-in for minus the Hessian, whose Newton step is short along every eigenvector.

    It is minus the Hessian itself near a clear maximum. Elsewhere, one flat direction would otherwise ask for so long a
    step that cutting it down leaves nothing of the others. A parameter that `is_pinned` is cut off from the rest.
    """
    is_free = ~is_pinned
    eigenvalues, eigenvectors = np.linalg.eigh(-hessian * np.outer(is_free, is_free) + np.diag(is_pinned))
    slopes = np.abs(eigenvectors.T @ (score * is_free))
    for_short_step = slopes * np.abs(eigenvectors).max(axis=0) / _MAX_STEP_ALONG_EIGENVECTOR
    curvatures = np.maximum(np.abs(eigenvalues), np.maximum(for_short_step, _LEAST_INFORMATION))
    return (eigenvectors * curvatures) @ eigenvectors.T


def _is_one_step_away(point: Point) -> bool:
    """Return whether Newton's step ends at the maximum. It leaves about the distance times the length of the step."""
    remaining_distance = point.distance * np.abs(point.step).max()
    return remaining_distance <= _ERROR_AFTER_STEP * np.sqrt(point.vector.size)


class FactorLinksSearch:
    """The search for the maximum likelihood of given families of links, on all rows or on a subsample."""

    def __init__(self, links: TrialLinks, observations: PseudoObservations) -> None:
        """Lay the free parameters of these links out as one vector, whose start is their present values."""
        self._links = in_order(links)
        self._source = observations.source
        self._coarse_error = _COARSE_ERROR + _COARSE_ERROR_PER_ROW * observations.n_obs
        moving = [link for link in self._links.values() if link.free]
        self._start = np.concatenate([np.zeros(0), *(link.z for link in moving)])
        self._low = np.concatenate([np.zeros(0), *(link.family.low for link in moving)])
        self._high = np.concatenate([np.zeros(0), *(link.family.high for link in moving)])
        self._has_rows_for_products = observations.n_obs > _MIN_ROWS_PER_PARAMETER * self._start.size
        self._informations: dict[bytes, Array] = {}
        self._score_products: dict[bytes, Array] = {}

    def _links_at(self, z: Array) -> dict[LinkPlace, TrialLink]:
        """Return the links whose free parameters are the vector `z`."""
        links = {}
        start = 0
        for place, link in self._links.items():
            links[place] = link.family.at(z[start : start + len(link.free)]) if link.free else link
            start += len(link.free)
        return links

    def _loglik(self, z: Array, is_coarse: bool = False) -> float:
        """Return the log-likelihood at the vector `z`, from one pass. It is −∞ if a plugin refuses those values."""
        try:
            links = opened(self._links_at(z))
        except MglmError:
            return -np.inf
        return self._source.reduce(partial(_block_loglik, links, is_coarse))

    def _point(self, z: Array, is_coarse: bool) -> Point | None:
        """Return the log-likelihood with its derivatives at the vector `z`, from one pass, or None if it has none."""
        try:
            links = opened(self._links_at(z))
        except MglmError:
            return None
        loglik, score, hessian, score_products = self._source.reduce(partial(_block_terms, links, is_coarse))
        if not np.isfinite(loglik + score.sum() + hessian.sum()):
            return None

        # Second factors may leave a ridge on which the model does not change. The steps keep off it.
        ridges = np.zeros((z.size, 0))
        if links.second_factors and self._has_rows_for_products:
            ridges = _ridge_directions(score_products)
        self._informations[z.tobytes()] = score_products if ridges.size else -hessian
        self._score_products[z.tobytes()] = score_products + ridges @ ridges.T
        hessian = hessian - ridges @ ridges.T
        is_pinned = ((z <= self._low) & (score <= 0)) | ((z >= self._high) & (score >= 0))
        return Point(z, loglik, score, Information(ascent_information(score, hessian, is_pinned)))

    def _solver(self, step_tolerance: float, is_coarse: bool = True) -> Solver:
        """Return Newton's method on this likelihood."""
        return Solver(
            partial(self._point, is_coarse=is_coarse),
            partial(self._loglik, is_coarse=is_coarse),
            self._low,
            self._high,
            _MAX_STEP,
            step_tolerance,
            _MAX_STEPS,
            value_noise=self._coarse_error,
        )

    def _first_point(self, solver: Solver) -> Point:
        """Return the solver's point at the start, or refuse links that give some rows no likelihood."""
        point = solver.at(self._start)
        if point is None:
            raise NoLikelihood("The factor copula's links give some rows no likelihood. Try other families.")
        return point

    def _after_step(self, point: Point) -> Array:
        """Return the vector that Newton's step from this point leads to."""
        return np.clip(point.vector + point.step, self._low, self._high)

    def _without_parameters(self) -> LinksFit:
        """Return the fit of links that have nothing to estimate."""
        return LinksFit(self._links, self._loglik(self._start) if self._links else 0.0, np.zeros((0, 0)))

    def rough_fit(self) -> LinksFit:
        """Return links near the maximum. Their log-likelihood is that which the last step promises."""
        if not self._start.size:
            return self._without_parameters()
        solver = self._solver(_ROUGH_STEP_TOLERANCE)
        point = solver.run(self._first_point(solver), _ROUGH_TOLERANCE)
        information = self._informations[point.vector.tobytes()]
        if point.stop != Stop.CONVERGED:
            return LinksFit(self._links_at(point.vector), point.value, information, has_converged=False)
        return LinksFit(self._links_at(self._after_step(point)), point.value + point.decrement**2 / 2, information)

    def fit(self) -> LinksFit:
        """Return the links at the maximum of the likelihood.

        The steps take coarse integrals. If the precise likelihood at their end is not as promised, they go on with it.
        """
        if not self._start.size:
            return self._without_parameters()
        solver = self._solver(_STEP_TOLERANCE)
        point = self._first_point(solver)
        point = solver.run(point, np.inf if _is_one_step_away(point) else _TOLERANCE)
        point = self._with_parameters_on_bounds(solver, point)
        fit = self._after_last_step(point)
        if abs(fit.loglik - point.value - point.decrement**2 / 2) <= self._coarse_error:
            return fit

        solver = self._solver(_STEP_TOLERANCE, is_coarse=False)
        precise_point = solver.at(point.vector)
        return fit if precise_point is None else self._after_last_step(solver.run(precise_point, _TOLERANCE))

    def _after_last_step(self, point: Point) -> LinksFit:
        """Return the fit one step beyond the solver's last point, with its precise log-likelihood.

        A long step is along a flat direction, where a parabola cannot be trusted, and is not taken. A parameter on a
        bound stays there.
        """
        has_converged = point.stop == Stop.CONVERGED or point.distance < _MAX_DISTANCE_IF_STALLED
        is_short = has_converged and np.abs(point.step).max() < _STEP_TOWARDS_BOUND
        is_inside = (self._low < point.vector) & (point.vector < self._high)
        z = np.where(is_inside & is_short, self._after_step(point), point.vector)
        return LinksFit(self._links_at(z), self._loglik(z), self._informations[point.vector.tobytes()], has_converged)

    def _with_parameters_on_bounds(self, solver: Solver, point: Point) -> Point:
        """Return the maximum with some parameters put on their bounds, unless that fits worse.

        They are those that run towards a bound, and those on a plateau that reaches one. An error on the free scale
        would mean nothing there.
        """
        z = point.vector
        nearest_bounds = np.where(self._high - z < z - self._low, self._high, self._low)
        variances = point.information.inverse().matrix().diagonal()
        if self._has_rows_for_products:
            # What is left of the gradient bends a plateau's Hessian, but not the products of the scores.
            variances = np.fmax(variances, Information(self._score_products[z.tobytes()]).inverse().matrix().diagonal())
        is_on_plateau = (nearest_bounds - z) ** 2 < 2 * _NEGLIGIBLE_LOSS * variances
        is_running = np.abs(point.step) > _STEP_TOWARDS_BOUND
        moved = np.where(is_running, np.where(point.step > 0, self._high, self._low), z)
        moved = np.where(is_on_plateau & (np.abs(nearest_bounds - z) < _MAX_LENGTH_OF_PLATEAU), nearest_bounds, moved)
        is_moved = moved != z
        if not is_moved.any():
            return point

        solver = replace(solver, low=np.where(is_moved, moved, self._low), high=np.where(is_moved, moved, self._high))
        on_bounds = solver.at(moved)
        if on_bounds is None or on_bounds.value + on_bounds.decrement**2 < point.value - _HOPELESS_LOSS:
            return point
        on_bounds = solver.run(on_bounds, _TOLERANCE)
        return on_bounds if on_bounds.value >= point.value - _NEGLIGIBLE_LOSS else point

"""Maximum likelihood over positive definite correlation matrices."""

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from mglm.base.bounds import normal_scale
from mglm.base.copula import Copula
from mglm.base.evidence import CopulaEstimate, Evidence, Observed, not_converged
from mglm.engine.search import ascent
from mglm.errors import MglmError, listing
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# The least eigenvalue that a search allows, and the range in which it looks for the degrees of freedom.
_FLOOR = 1e-4
_LEAST_DF, _MOST_DF = 1.0, 1000.0


def matrix_of(values: Array, dim: int) -> Array:
    matrix = np.zeros((dim, dim))
    matrix[np.triu_indices(dim, 1)] = values
    return matrix + matrix.T + np.eye(dim)


def checked(value: Any) -> Array:
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    square = matrix.ndim == 2 and len(matrix) == matrix.shape[1] > 1 and np.isfinite(matrix).all()
    if not square or np.abs(matrix - matrix.T).max() > 1e-9 or np.abs(np.diag(matrix) - 1).max() > 1e-9:
        raise MglmError("rho must be one number, or a symmetric matrix with ones on its diagonal.")
    if (least := np.linalg.eigvalsh(matrix)[0]) <= 1e-12:
        raise MglmError(
            f"The correlations contradict one another: their matrix is not positive definite (its least eigenvalue is "
            f"{least:.3g}). Weaken them until they can all hold at once."
        )
    return matrix


def fit_gaussian(copula: Copula, evidence: Evidence) -> CopulaEstimate:
    dim = evidence.dim
    pairs = list(combinations(range(dim), 2))
    if evidence.all_points:
        matrix, loglik = _from_cross_products(
            evidence.weight * evidence.source.reduce(partial(_cross_products, evidence.is_large)), evidence
        )
        return CopulaEstimate(copula._at(matrix[np.triu_indices(dim, 1)], dim), loglik, list(range(len(pairs))))
    if dim == 2:
        return Copula._estimate(copula, evidence)
    # Each pair's likelihood has a correlation of its own, so they are maximised one by one if they agree.
    values = np.array([Copula._estimate(copula, evidence.select(pair)).copula.rho for pair in pairs])
    least = np.linalg.eigvalsh(matrix_of(values, dim))[0]
    if least > _FLOOR:
        return CopulaEstimate(copula._at(values, dim), np.nan, list(range(len(pairs))))
    return refine(copula, evidence, values * 0.95 / (1 - least))


def _cross_products(single: bool, block: Observed) -> Array:
    z = [side.on(normal_scale, single) for side in block.sides]
    sums = np.empty((len(z), len(z)))
    for i, first in enumerate(z):
        sums[i, i:] = sums[i:, i] = [weighted_sum(first * second, block.count) for second in z[i:]]
    return sums


def information(matrix: Array, products: Array, rows: float) -> Array:
    """A Gaussian copula's observed information on its correlations, from the cross products of normal scores."""
    p, (i, j) = np.linalg.inv(matrix), np.triu_indices(len(matrix), 1)
    q = p @ products @ p
    return np.asarray(sum(a[i][:, i] * b[j][:, j] + a[i][:, j] * b[j][:, i] for a, b in ((p, q - rows * p), (q, p))))


def _from_cross_products(sums: Array, evidence: Evidence) -> tuple[Array, float]:
    """Newton's method on the off-diagonal entries. It needs no further pass."""
    moments, dim = sums / evidence.n_obs, len(sums)
    matrix = moments / np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    if values[0] < 1e-9:
        names = listing(name for name, weight in zip(evidence.names, vectors[:, 0], strict=True) if abs(weight) > 1e-4)
        raise MglmError(f"The responses {names} determine one another, so their correlation is singular. Remove one.")

    def value(trial: Array) -> float:
        own = np.linalg.eigvalsh(trial)
        return (
            -np.inf if own[0] <= 0 else -0.5 * (np.log(own).sum() + np.trace(np.linalg.solve(trial, moments) - moments))
        )

    i, j = np.triu_indices(dim, 1)
    for _ in range(100):
        precision = np.linalg.inv(matrix)
        score = (precision @ moments @ precision - precision)[i, j]
        step = ascent(score, information(matrix, moments, 1.0))
        if score @ step < 1e-15:
            break
        move, now = matrix_of(step, dim) - np.eye(dim), value(matrix)
        matrix = next((m for m in (matrix + 0.5**k * move for k in range(40)) if value(m) >= now - 1e-14), matrix)
    return matrix, evidence.n_obs * value(matrix)


def refine(copula: Any, evidence: Evidence, start: Array) -> CopulaEstimate:
    """A quasi-Newton search over the rows of a Cholesky factor, and over 1/df if there is one."""
    from scipy import optimize

    if evidence.sample is not None:
        start = refine(copula, evidence.sample, start).copula._values(evidence.dim)
    dim, pairs = evidence.dim, evidence.dim * (evidence.dim - 1) // 2
    free = np.flatnonzero(np.isnan(copula._values(dim))).tolist()
    with_rho, with_df, below = 0 in free, pairs in free, np.tril_indices(dim, -1)
    pairwise = not copula._has_full_likelihood(evidence)
    # Scaled so that a unit is about one standard error.
    unit = evidence.n_obs**-0.5

    def unpack(x: Array) -> tuple[Any, Array, Array]:
        values, factor = start.copy(), np.eye(dim)
        factor[below] = x[:pairs] * unit if with_rho else 0
        norms = np.linalg.norm(factor, axis=1)[:, None]
        rows = factor / norms
        if with_rho:
            values[:pairs] = (1 - _FLOOR) * (rows @ rows.T)[np.triu_indices(dim, 1)]
        if with_df:
            values[-1] = 1 / (x[-1] * unit)
        fitted = copula._at(values, dim)
        fitted._pairwise = pairwise
        return fitted, rows, norms

    def loss(x: Array) -> tuple[float, Array]:
        fitted, rows, norms = unpack(x)
        sums = evidence.weight * evidence.source.reduce(lambda block: _value_and_scores(fitted, block, free, pairwise))
        gradient = []
        if with_rho:
            by_rho = sums[1 : 1 + pairs] * 2 / (1 - fitted._values(dim)[:pairs] ** 2)
            by_row = (1 - _FLOOR) * (matrix_of(by_rho, dim) - np.eye(dim)) @ rows
            gradient.append(((by_row - rows * (by_row * rows).sum(axis=1)[:, None]) / norms)[below])
        if with_df:
            gradient.append(-sums[-1:] * fitted.df)
        return (-sums[0], -np.concatenate(gradient) * unit) if np.isfinite(sums).all() else (1e100, np.zeros(x.size))

    root = np.linalg.cholesky(matrix_of(start[:pairs], dim))
    x = np.concatenate([(root / np.diag(root)[:, None])[below][: pairs * with_rho], 1 / start[pairs:][:with_df]]) / unit
    bounds = [(-1e3 / unit, 1e3 / unit)] * (pairs * with_rho) + [(1 / _MOST_DF / unit, 1 / _LEAST_DF / unit)] * with_df
    options = {"gtol": 1e-3 if evidence.weight == 1 else 0.3, "ftol": 1e-14, "maxfun": 300, "maxcor": 30}
    found = optimize.minimize(loss, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return _judged(CopulaEstimate(unpack(found.x)[0], -found.fun, free), dim, np.abs(found.jac))


def _judged(estimate: CopulaEstimate, dim: int, slopes: Array) -> CopulaEstimate:
    copula, pairs = estimate.copula, dim * (dim - 1) // 2
    held = [pairs] if pairs in estimate.free and not _LEAST_DF * 1.0001 < copula.df < _MOST_DF * 0.9999 else []
    if 0 in estimate.free and np.linalg.eigvalsh(copula._matrix(dim))[0] < 20 * _FLOOR:
        held = [*range(pairs), *held]
    if any(slope > 0.05 and index not in held for index, slope in zip(estimate.free, slopes, strict=True)):
        estimate.findings.append(not_converged(copula))
    return replace(estimate, held=held)


def _value_and_scores(copula: Any, block: Observed, free: list[int], pairwise: bool) -> Array:
    def sums(part: Observed) -> Array:
        terms = [copula._objective(part.sides, pairwise), *copula._scores(part.sides, free)]
        return np.array([weighted_sum(term, part.count) for term in terms])

    return np.sum([sums(part) for part in block.split(len(free))], axis=0)

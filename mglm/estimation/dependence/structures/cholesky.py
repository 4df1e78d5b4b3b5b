"""A search that keeps correlations positive definite: over the rows of a Cholesky factor, and over 1/df."""

from functools import partial
from typing import Any

import numpy as np

from mglm.base.parameters import values_of, with_values
from mglm.base.structures import matrix_of
from mglm.estimation.dependence.estimate import CopulaEstimate, not_converged
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# The least eigenvalue that the search allows, and the range in which it looks for the degrees of freedom.
FLOOR = 1e-4
LEAST_DF, MOST_DF = 1.0, 1000.0


def refine(structure: Any, observations: PseudoObservations, start: Array) -> CopulaEstimate:
    """Quasi-Newton steps from the values `start`, first on the sample: second derivatives by pairs cost too much."""
    from scipy import optimize

    dim, pairs = observations.dim, observations.dim * (observations.dim - 1) // 2
    if observations.sample is not None:
        start = values_of(refine(structure, observations.sample, start).copula, dim)
    free = np.flatnonzero(np.isnan(values_of(structure.copula, dim))).tolist()
    # The search is scaled so that a unit is about one standard error.
    root, unit = np.linalg.cholesky(matrix_of(start[:pairs], dim)), observations.n_obs**-0.5
    whole = np.append((root / np.diag(root)[:, None])[np.tril_indices(dim, -1)], 1 / start[pairs:])

    def at(x: Array) -> tuple[Any, Array]:
        vector, values = whole.copy(), start.copy()
        vector[free] = x * unit
        found, slopes = _unpacked(vector, dim)
        values[free] = found[free]
        return structure.of(with_values(structure.copula, values, dim)), slopes[np.ix_(free, free)] * unit

    def loss(x: Array) -> tuple[float, Array]:
        fitted, slopes = at(x)
        sums = observations.weight * observations.source.reduce(partial(_value_and_scores, fitted, free))
        return (-sums[0], -sums[1:] @ slopes) if np.isfinite(sums).all() else (1e100, np.zeros(x.size))

    bounds = np.array([*[(-1e3, 1e3)] * pairs, (1 / MOST_DF, 1 / LEAST_DF)])[free] / unit
    options = {"gtol": 1e-3 if observations.weight == 1 else 0.3, "ftol": 1e-14, "maxfun": 300, "maxcor": 30}
    best = optimize.minimize(loss, whole[free] / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    fitted = at(best.x)[0].copula
    held = list(range(pairs)) if 0 in free and np.linalg.eigvalsh(fitted.matrix(dim))[0] < 20 * FLOOR else []
    held += [pairs] if pairs in free and not LEAST_DF * 1.0001 < fitted.df < MOST_DF * 0.9999 else []
    stalled = any(abs(slope) > 0.05 and i not in held for i, slope in zip(free, best.jac, strict=True))
    value = -best.fun if best.fun < 1e100 else -np.inf
    return CopulaEstimate(fitted, value, free, held, findings=[not_converged(fitted)] * stalled)


def _unpacked(vector: Array, dim: int) -> tuple[Array, Array]:
    """The copula's values; and the derivatives by the vector of those values, each on its whole line."""
    (i, j), (row, column), pairs = np.triu_indices(dim, 1), np.tril_indices(dim, -1), dim * (dim - 1) // 2
    factor = np.eye(dim)
    factor[row, column] = vector[:pairs]
    norms = np.linalg.norm(factor, axis=1)[:, None]
    unit = factor / norms
    cosines = (unit @ unit.T)[i, j, None]
    rho, slopes = (1 - FLOOR) * cosines, np.diag(np.append(np.zeros(pairs), -1 / vector[pairs:]))
    for a, b in ((i, j), (j, i)):
        by_row = (unit[b] - cosines * unit[a]) / norms[a] * 2 * (1 - FLOOR) / (1 - rho**2)
        slopes[:pairs, :pairs] += (a[:, None] == row) * by_row[:, column]
    return np.append(rho, 1 / vector[pairs:]), slopes


def _value_and_scores(structure: Any, free: list[int], block: UniformBlock) -> Array:
    def sums(part: UniformBlock) -> Array:
        terms = [structure.objective(part.sides), *structure.scores(part.sides, free)]
        return np.array([weighted_sum(term, part.count) for term in terms])

    return np.sum([sums(part) for part in block.split(len(free))], axis=0)

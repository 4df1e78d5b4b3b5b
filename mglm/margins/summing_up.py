"""The last pass over a GLM's rows: deviance, dispersion, likelihood, and totals by level."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mglm.base.family import Chances, ExponentialFamily, ProperDispersion
from mglm.data.block import Block
from mglm.design.products import combine, totals
from mglm.findings import Finding
from mglm.margins.cells import Cells
from mglm.margins.checks.adequacy import misfits, weigh_by_variance
from mglm.margins.checks.plausibility import impossible_outcomes, unbalanced
from mglm.margins.estimators import Estimate
from mglm.margins.glm import Glm
from mglm.margins.parameters import Data, fit_parameters
from mglm.margins.rows import Rows
from mglm.numerics import Array
from mglm.numerics.information import Covariance
from mglm.numerics.special import product, weighted_sum, xlogy


@dataclass(frozen=True, eq=False)
class GlmFit:
    """`covariance` is that of the GLM's vector. `totals` has exposure, observed and fitted, by term.

    `pearson` is Pearson's dispersion, or NaN without a variance function.
    """

    glm: Glm
    covariance: Covariance
    loglik: float
    deviance: float
    pearson: float
    n_obs: int
    steps: int
    distance: float
    totals: dict[str, Array]
    notes: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()

    @property
    def n_parameters(self) -> int:
        return self.glm.beta.size + len(self.glm.estimated)

    def variances(self, rows: Any) -> Array:
        """Of linear combinations of the reported coefficients."""
        return self._of_beta.variances(rows @ self.glm.design.reporting)

    def matrix(self) -> Array:
        """The covariance of the reported coefficients."""
        reporting = self.glm.design.reporting
        return np.asarray(reporting @ (reporting @ self._of_beta.matrix()).T)

    @property
    def coefficients(self) -> Array:
        return self.glm.design.reporting @ self.glm.beta

    @property
    def _of_beta(self) -> Covariance:
        size = self.glm.beta.size
        return Covariance(self.covariance.diagonal[:size], self.covariance.factor[:size])


class _Sums(NamedTuple):
    """`squares` over `variances` is the dispersion of the book's total, in which large rows weigh more."""

    deviance: float
    pearson: float = 0.0
    base: float = 0.0
    size: float = 0.0
    squares: float = 0.0
    variances: float = 0.0


def compared(glm: Glm, rows: Rows) -> tuple[ExponentialFamily, Array, Array, Array | None, dict[str, float]]:
    """The family; the responses, means and weights on the scale of its variance function; and that one's parameters."""
    family = glm.spec.family
    assert isinstance(family, ExponentialFamily)
    if family.exposure_law == "rate" and rows.exposure is not None:
        y, mu, mass = rows.y, glm.mu(rows) * rows.exposure, product(rows.weights, rows.block.count)
    else:
        y, mu, mass = rows.rate, glm.mu(rows), rows.mass
    return family, y if family._transform is None else family._transform(y), mu, mass, family._shape(glm.parameters)


def _unit_deviances(glm: Glm, rows: Rows, family: ExponentialFamily, y: Array, mu: Array) -> Array:
    if not isinstance(family, Chances):
        return family.deviance(y, mu, **family._shape(glm.parameters))
    kernel = family._kernel_of_chances(y, glm.spec.link._log_chances(glm.eta(rows)))
    return 2 * (xlogy(y, y) + xlogy(1 - y, 1 - y) - kernel)


def row_deviances(glm: Glm, rows: Rows) -> Array:
    family, y, mu, mass, _ = compared(glm, rows)
    return np.asarray(product(_unit_deviances(glm, rows, family, y, mu), mass))


def _residual_sums(glm: Glm, block: Block) -> _Sums:
    rows = glm.spec.rows(block)
    family, y, mu, mass, shape = compared(glm, rows)
    variance, squares = family.variance(mu, **shape), (y - mu) ** 2
    sums = _Sums(weighted_sum(_unit_deviances(glm, rows, family, y, mu), mass), weighted_sum(squares / variance, mass))
    if family._has_dispersion:
        sums = sums._replace(size=weighted_sum(mu * mu / variance, mass))
    if isinstance(family, ProperDispersion) and glm.spec.by_two_sums:
        sums = sums._replace(base=family._row_sums(rows.y, rows.block.count)[1])
    if weigh_by_variance(glm.spec):
        precision = (
            rows.precision if family._has_dispersion else None if family.exposure_law == "rate" else rows.exposure
        )
        sums = sums._replace(
            squares=weighted_sum(squares, product(mass, precision)), variances=weighted_sum(variance, mass)
        )
    return sums


def _level_totals(glm: Glm, first: int, block: Block) -> tuple[Any, ...]:
    rows = glm.spec.rows(block)
    pieces, weights = glm.design.pieces(rows.block), product(rows.weights, rows.block.count)
    columns = (np.ones(rows.y.size) if rows.exposure is None else rows.exposure, rows.y, glm.law(rows).mean())
    return tuple(totals(pieces, np.asarray(product(column, weights))) for column in columns[first:])


def _cell_means(glm: Glm, cells: Cells) -> Array:
    return glm.spec.link._mean(combine(cells.pieces, glm.design.maps.tables(glm.beta), cells.mean.size))


def _cell_sums(glm: Glm, cells: Cells) -> _Sums:
    family = glm.spec.family
    assert isinstance(family, ProperDispersion) and cells.row_sums is not None
    within = 2 * (cells.row_sums[0] - family._convex_sum(cells.mean, cells.mass))
    between = weighted_sum(family.deviance(cells.mean, _cell_means(glm, cells)), cells.mass)
    return _Sums(within + between, base=cells.row_sums[1])


def _cell_totals(glm: Glm, cells: Cells) -> tuple[Any, ...]:
    mu = _cell_means(glm, cells)
    return tuple(totals(cells.pieces, column) for column in (cells.mass, cells.mass * cells.mean, cells.mass * mu))


def totals_by_term(glm: Glm, data: Data, cells: Cells | None = None, known: tuple[Any, ...] = ()) -> dict[str, Array]:
    """Exposure, observed and fitted. The first of them may be `known` from an earlier pass."""
    terms = [term for term in glm.design.terms if term.factors and not term.covariates]
    if not terms:
        return {}
    if cells is not None and glm.spec.family._transform is None:
        sums = _cell_totals(glm, cells)
    else:
        sums = (*known, *data.source.reduce(partial(_level_totals, glm, len(known))))
    return {term.text: np.array([glm.design.by_term(term, column) for column in sums]) for term in terms}


def _profile(glm: Glm, sums: _Sums, n_obs: float) -> tuple[Glm, float]:
    family = glm.spec.family
    assert isinstance(family, ProperDispersion)

    def value(dispersion: Any) -> Any:
        return n_obs * family._log_norm(dispersion) - sums.deviance / (2 * dispersion) + sums.base

    dispersion = family._fixed.get("dispersion")
    if dispersion is None:
        # Newton's method in log φ, from the root for a Gaussian, which is close for any family.
        dispersion, h = sums.deviance / n_obs, 1e-4
        for _ in range(50):
            behind, here, ahead = family._log_norm(dispersion * np.exp([-h, 0, h]))
            pull = sums.deviance / (2 * n_obs * dispersion)
            step = ((ahead - behind) / (2 * h) + pull) / (pull - (ahead - 2 * here + behind) / h**2)
            dispersion = float(dispersion * np.exp(np.clip(step, -1, 1)))
            if abs(step) < 1e-9:
                break
    return replace(glm, parameters={"dispersion": dispersion}), float(value(dispersion))


def residual_sums(glm: Glm, data: Data) -> _Sums:
    return data.source.reduce(partial(_residual_sums, glm))


def sum_up(estimate: Estimate, data: Data, n_obs: float, cells: Cells | None, checked: bool) -> GlmFit:
    """`cells` is the table, if it stands for the rows exactly. `checked` asks whether the family fits."""
    glm, value, family = estimate.glm, estimate.loglik, estimate.glm.spec.family
    sums, pearson, distance, notes = _Sums(np.nan), np.nan, estimate.distance, []
    if glm.spec.by_variance:
        residual_df = n_obs - glm.beta.size
        # The table's own Pearson statistic is a difference of sums, which cancels if the scatter is tiny.
        if cells is None or cells.row_sums is None or _cancels(cells):
            sums = residual_sums(glm, data)
        else:
            sums = _cell_sums(glm, cells)._replace(pearson=estimate.dispersion * max(residual_df, 1))
        sums = sums._replace(deviance=max(sums.deviance, 0.0))
        pearson = sums.pearson / residual_df if residual_df > 0 else np.nan
        if sums.size and sums.pearson <= 1e-24 * sums.size and "dispersion" in glm.estimated:
            glm = replace(glm, parameters={**glm.parameters, "dispersion": 0.0}, held=tuple(glm.estimated))
            value, distance = np.inf, 0.0
            notes.append("The model fits every row exactly, so there is no dispersion to estimate.")
        elif glm.spec.by_two_sums:
            glm, value = _profile(glm, sums, n_obs)
    if value is None:
        if glm.estimated == ["dispersion"] and isinstance(family, ProperDispersion):
            glm = replace(glm, parameters={"dispersion": sums.deviance / n_obs})
        glm, value = fit_parameters(glm, data, n_obs)
    notes += [_bound_note(glm, name) for name in glm.held if np.isfinite(value)]
    findings, by_term = estimate.findings, totals_by_term(glm, data, cells, estimate.known_totals)
    if checked and np.isfinite(value):
        findings = [*findings, *check_of_fit(glm, data, n_obs, sums, by_term)]
    figures = (value, sums.deviance, pearson, round(n_obs), estimate.steps, distance)
    return GlmFit(glm, _covariance(glm, estimate, pearson, n_obs), *figures, by_term, tuple(notes), tuple(findings))


def check_of_fit(glm: Glm, data: Data, n_obs: float, sums: _Sums, by_term: dict[str, Array]) -> list[Finding]:
    return [
        *misfits(glm, data, n_obs, _variance_ratio(glm, sums, n_obs)),
        *unbalanced(glm, data, by_term),
        *impossible_outcomes(glm, data, n_obs, sums.pearson / n_obs),
    ]


def _covariance(glm: Glm, estimate: Estimate, pearson: float, n_obs: float) -> Covariance:
    family, covariance = glm.spec.family, estimate.covariance
    if not glm.spec.by_variance:
        return covariance
    covariance = covariance.scaled(pearson if family._has_dispersion else 1.0)
    # Other parameters are orthogonal to the coefficients, and only a lognormal mean depends on one.
    others = np.full(len(glm.free), 0.0 if family._transform is None else 2 / n_obs)
    return Covariance(np.append(covariance.diagonal, others), np.pad(covariance.factor, ((0, others.size), (0, 0))))


def _variance_ratio(glm: Glm, sums: _Sums, n_obs: float) -> float | None:
    """The residuals' variance over the family's, where these sums give it."""
    family = glm.spec.family
    if not glm.spec.by_variance or family._transform is not None:
        return None
    found = sums.squares / sums.variances if weigh_by_variance(glm.spec) else sums.pearson / n_obs
    return found / glm.parameters["dispersion"] if family._has_dispersion else found


def _cancels(cells: Cells) -> bool:
    return cells.scatter is None or bool(cells.scatter.sum() <= 1e-6 * (cells.mass * cells.mean**2).sum())


def _bound_note(glm: Glm, name: str) -> str:
    meaning = glm.spec.family._limits.get((name, glm.parameters[name]))
    return f"The {name} is {glm.parameters[name]:.6g}, at the end of its range" + (f": {meaning}." if meaning else ".")

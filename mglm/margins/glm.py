"""A GLM with values for all its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.family import Chances, ExponentialFamily, ProperDispersion
from mglm.base.interval import POSITIVE, REAL, free_slope, from_free, holds_all, to_free
from mglm.data.block import Block
from mglm.design.design import Design
from mglm.design.products import ONES, Maps, Pieces, combine, multiply_out
from mglm.margins.channels import Bends, row_derivatives
from mglm.margins.distribution import Distribution, eta_unit
from mglm.margins.rows import GlmSpec, Rows
from mglm.numerics import Array

SCALAR = Maps.identity(1)


@dataclass(frozen=True, eq=False)
class Glm:
    """`beta` are working coefficients. `held` are estimated parameters that ended on a bound, and have no error.

    A row's likelihood depends on the parameters only through its *channels*: η, and each free parameter on the
    whole line. Derivatives by channel, summed through the design, give every score and information.
    """

    spec: GlmSpec
    design: Design
    beta: Array
    parameters: Mapping[str, float]
    held: tuple[str, ...] = ()
    spread: float = 1.0

    @property
    def estimated(self) -> list[str]:
        return [name for name in self.spec.family.parameters if name not in self.spec.family._fixed]

    @property
    def free(self) -> list[str]:
        return [name for name in self.estimated if name not in self.held]

    @cached_property
    def _tables(self) -> tuple[Array, ...]:
        return self.design.maps.tables(self.beta)

    @cached_property
    def _cell_means(self) -> Array | None:
        """μ for each key, where one key decides it."""
        groups = self.design.groups
        return self.spec.link._mean(self._tables[0]) if len(groups) == 1 and not groups[0].numeric else None

    def eta(self, rows: Rows) -> Array:
        eta = combine(self.design.pieces(rows.block), self._tables, rows.block.size)
        return eta if rows.offset is None else eta + rows.offset

    def mu(self, rows: Rows) -> Array:
        pieces, link = self.design.pieces(rows.block), self.spec.link
        if rows.offset is None and self._cell_means is not None and pieces[0].key is not None:
            return self._cell_means.take(pieces[0].key, mode="clip")
        quick = multiply_out(pieces, self._tables) if link.multiplicative and rows.offset is None else None
        return link._mean(self.eta(rows)) if quick is None else quick

    def law(self, rows: Rows) -> Distribution:
        law = Distribution.of(self.spec.family, self.mu(rows), self.parameters, rows)
        return law.from_predictor(self.spec.link, lambda: self.eta(rows))

    def new_rows(self, block: Block) -> Rows:
        """Rows to predict, checked against what the fit saw. Nothing is asked of a row without exposure."""
        exposure = self.spec.exposure
        asked = np.True_ if exposure is None else np.asarray(block.columns[exposure.key]) != 0
        exposed = block if asked.all() else block.take(np.flatnonzero(asked))
        self.design.check_seen(exposed)
        rows = self.spec.given(block if exposed is block else self._excused(block, exposed, asked))
        link, family, eta = self.spec.link, self.spec.family, self.eta(rows)
        mu = link._mean(eta)
        if not (holds_all(link.eta_range, eta) and holds_all(family.mu_range, mu)):
            valid = link.eta_range.contains(eta) & (family.mu_range.contains(mu) | (mu == family.mu_range.low))
            fault = f"{self.spec.owner}: the {link} link gives no valid mean so far from the data of the fit"
            block.refuse(~valid & asked, fault, "Check those rows' covariates, or fit with a link such as log.")
        return rows

    def _excused(self, block: Block, exposed: Block, asked: Any) -> Block:
        spec = self.spec
        columns = {key: e.excused(exposed, asked, spec.owner) for key, e in self.design.encodings.items()}
        for variable, usual in (*((offset, 0.0) for offset in spec.formula.offsets), (spec.weights, 1.0)):
            if variable is not None and variable.key in block.columns and variable != spec.exposure:
                columns[variable.key] = np.where(asked, np.asarray(block.columns[variable.key]), usual)
        return replace(block, columns=block.columns | columns, memo={})

    @property
    def vector(self) -> Array:
        ranges = self.spec.family.parameters
        return np.append(self.beta, [to_free(ranges[name], self.parameters[name]) for name in self.free])

    def at(self, vector: Array) -> "Glm":
        ranges, size = self.spec.family.parameters, self.beta.size
        moved = {name: float(from_free(ranges[name], z)) for name, z in zip(self.free, vector[size:], strict=True)}
        return replace(self, beta=vector[:size], parameters={**self.parameters, **moved})

    @property
    def slopes(self) -> Array:
        """The derivative of each free parameter by its value on the whole line."""
        return np.array([free_slope(self.spec.family.parameters[name], self.parameters[name]) for name in self.free])

    @property
    def channel_maps(self) -> list[Maps]:
        return [self.design.maps, *[SCALAR] * len(self.free)]


def _sharpness(glm: Glm, rows: Rows, eta: Array) -> float:
    """The sharpest row's standard deviation as a share of its mean, if that is small: steps must be smaller still."""
    family = glm.spec.family
    if not isinstance(family, ExponentialFamily) or family.mu_range != POSITIVE:
        return 1.0
    some = slice(None, None, max(eta.size // 200, 1))
    few = replace(rows, **{n: getattr(rows, n)[some] for n in ("exposure", "weights") if getattr(rows, n) is not None})
    law = Distribution.of(family, glm.spec.link._mean(eta[some]), glm.parameters, few)
    variance = family.variance(law.mu, **family._shape(law.parameters))
    shares = np.sqrt(variance * (law.parameters["dispersion"] if family._has_dispersion else 1)) / law.mu
    return float(np.min(shares, initial=1.0, where=shares > 1e-6))


class Nearby:
    """A GLM on some rows, at small moves along its channels. A move of 1 is a step of about `h` on a natural scale."""

    def __init__(self, glm: Glm, rows: Rows, h: float) -> None:
        self.glm, self.rows, self.eta, self.h = glm, rows, glm.eta(rows), h
        family = glm.spec.family
        unit = eta_unit(family, glm.spec.link, self.eta, glm.spread) * _sharpness(glm, rows, self.eta)
        self.steps: list[Any] = [h * unit, *[h] * len(glm.free)]
        self.pieces: list[Pieces] = [glm.design.pieces(rows.block), *[ONES] * len(glm.free)]
        self._means: dict[float, Array] = {}

    def law(self, move: Array) -> Distribution:
        glm, link = self.glm, self.glm.spec.link
        if move[0] not in self._means:
            eta = self.eta + move[0] * self.steps[0] if move[0] else self.eta
            mu = link._mean(eta) if move[0] else glm.mu(self.rows)
            inside = link.eta_range == REAL or holds_all(link.eta_range, eta)
            self._means[move[0]] = mu if inside and holds_all(glm.spec.family.mu_range, mu) else mu * np.nan
        parameters = glm.parameters
        if move[1:].any():
            parameters = glm.at(glm.vector + np.append(np.zeros(glm.beta.size), move[1:] * self.h)).parameters
        law = Distribution.of(glm.spec.family, self._means[move[0]], parameters, self.rows)
        return law.from_predictor(link, lambda: self.eta + move[0] * self.steps[0])

    def loglik(self, move: Array) -> Array:
        return self.law(move).loglik(self.rows.y, self.rows.censored)

    def orthogonal_derivatives(self) -> tuple[list[Array], Bends]:
        """Each row's scores and bends, where a variance function gives those of η in closed form.

        η's bend is the expected one, and it is orthogonal to the other parameters.
        """
        family, link, rows, still = self.glm.spec.family, self.glm.spec.link, self.rows, np.zeros(len(self.steps))
        assert isinstance(family, ExponentialFamily)
        law, mu = self.law(still), self._means[0]
        y = rows.y if family.exposure_law == "rate" else rows.rate
        if isinstance(family, Chances):
            (up, down), trials = link._chance_slopes(self.eta, law.log_chances), law.parameters.get("trials", 1.0)
            return [trials * (y * up - (1 - y) * down)], [((0, 0), -trials * up * down)]
        y = y if family._transform is None else family._transform(y)
        slope = (
            law.mu
            if link.multiplicative
            else link.inverse_derivative(self.eta) * (law.mu / mu if law.mu is not mu else 1)
        )
        precision = 1 / law.parameters["dispersion"] if family._has_dispersion else law.parameters.get("trials", 1.0)
        pull = slope / family.variance(law.mu, **family._shape(law.parameters))
        pull *= precision
        scores, bends = [pull * (y - law.mu)], [((0, 0), -pull * slope)]
        if isinstance(family, ProperDispersion) and self.glm.free:
            behind, here, ahead = (family._log_norm(np.exp(z) / precision) for z in (-self.h, 0, self.h))
            half = family.deviance(y, law.mu) * (precision / 2)
            return [*scores, half + (ahead - behind) / (2 * self.h)], [
                *bends,
                ((1, 1), (ahead - 2 * here + behind) / self.h**2 - half),
            ]
        if self.glm.free:
            _, others, turns = row_derivatives(lambda move: self.loglik(np.append(0.0, move)), self.steps[1:])
            scores, bends = scores + others, bends + [((i + 1, j + 1), turn) for (i, j), turn in turns]
        return scores, bends

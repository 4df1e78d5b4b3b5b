"""A GLM with values for all its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.family import fixed
from mglm.base.interval import holds_all
from mglm.base.link import mean_of
from mglm.data.block import Block
from mglm.design.design import Design
from mglm.design.products import Maps
from mglm.engine.predictor import Constant, Predictor, RangeLink, split
from mglm.margins.distribution import Distribution
from mglm.margins.rows import GlmSpec, Rows
from mglm.numerics import Array


@dataclass(frozen=True, eq=False)
class Glm:
    """`held` are estimated parameters that ended on a bound, and have no error.

    `spread` is the response's, which gives a scale to a mean on the whole line.
    """

    spec: GlmSpec
    mean: Predictor
    parameters: Mapping[str, float]
    held: tuple[str, ...] = ()
    spread: float = 1.0

    @property
    def design(self) -> Design:
        return self.mean.design

    @property
    def beta(self) -> Array:
        return self.mean.coefficients

    @property
    def estimated(self) -> list[str]:
        return [name for name in self.parameters if name not in fixed(self.spec.family)]

    @cached_property
    def others(self) -> dict[str, Predictor | Constant]:
        """The predictors of the parameters that are free to move."""
        ranges, free = self.spec.family.parameters, (name for name in self.estimated if name not in self.held)
        return {name: Constant(RangeLink(ranges[name]), self.parameters[name]) for name in free}

    @property
    def predictors(self) -> list[Predictor | Constant]:
        return [self.mean, *self.others.values()]

    @property
    def maps(self) -> list[Maps]:
        return [predictor.maps for predictor in self.predictors]

    @property
    def vector(self) -> Array:
        return np.concatenate([predictor.coefficients for predictor in self.predictors])

    def at(self, vector: Array) -> "Glm":
        beta, *parts = split(vector, self.maps)
        moved: Any = {name: own.at(part) for (name, own), part in zip(self.others.items(), parts, strict=True)}
        constants = {name: own.value for name, own in moved.items()}
        return replace(self, mean=self.mean.at(beta), parameters={**self.parameters, **constants})

    def eta(self, rows: Rows) -> Array:
        return self.mean.eta(rows.block, rows.offset)

    def mu(self, rows: Rows) -> Array:
        return self.mean.values(rows.block, rows.offset)

    def distribution(self, rows: Rows) -> Distribution:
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
        mu = mean_of(link, eta)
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

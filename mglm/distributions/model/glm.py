"""A GLM with values for all its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from mglm.base.family import fixed, has_dispersion
from mglm.base.interval import holds_all
from mglm.base.link import mean_of
from mglm.data.block import Block
from mglm.design.design import Design
from mglm.design.maps import Maps
from mglm.distributions.model.rows import GlmSpec, Rows
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.truncated import Truncated
from mglm.engine.penalty import Penalty
from mglm.engine.predictor import Constant, Predictor, RangeLink, split
from mglm.numerics import Array

GlmDistribution: TypeAlias = Parametric | Truncated


@dataclass(frozen=True, eq=False)
class Glm:
    """`parameters` are the same on every row, and `formulas` are the predictors of the others.

    `held` are estimated parameters that ended on a bound, and have no error.
    `spread` is the response's, which gives a scale to a mean on the whole line. A `penalty` is on the
    vector, and is known only during the fit. So is `has_corner`: the density is too sharp to have a curvature.
    """

    spec: GlmSpec
    mean: Predictor
    parameters: Mapping[str, float]
    held: tuple[str, ...] = ()
    spread: float = 1.0
    formulas: Mapping[str, Predictor] = field(default_factory=dict)
    penalty: Penalty | None = None
    has_corner: bool = False

    @property
    def design(self) -> Design:
        return self.mean.design

    @property
    def beta(self) -> Array:
        return self.mean.coefficients

    @property
    def estimated(self) -> list[str]:
        return [name for name in self.parameters if name not in fixed(self.spec.family)]

    @property
    def estimates_dispersion(self) -> bool:
        """Whether a dispersion that a factor can multiply is estimated, as a constant or by a formula."""
        interval = self.spec.family.parameters.get("dispersion")
        if interval is None or (interval.low, interval.high) != (0, np.inf) or "dispersion" not in self.others:
            return False
        formula = self.formulas.get("dispersion")
        return formula is None or formula.design.constant is not None

    @property
    def has_free_dispersion(self) -> bool:
        """Whether the variance is in proportion to such a dispersion, which a count's is not."""
        return has_dispersion(self.spec.family) and self.estimates_dispersion

    @cached_property
    def others(self) -> dict[str, Predictor | Constant]:
        """The predictors of the parameters that are free to move."""
        ranges, free = self.spec.family.parameters, (name for name in self.estimated if name not in self.held)
        return {**self.formulas, **{name: Constant(RangeLink(ranges[name]), self.parameters[name]) for name in free}}

    @property
    def regressions(self) -> list[Predictor]:
        """The predictors that have a formula. Their coefficients come first in the vector."""
        return [self.mean, *self.formulas.values()]

    @property
    def by_parameter(self) -> dict[str, Predictor]:
        """The same by name, which for μ is empty."""
        return {"": self.mean, **self.formulas}

    @property
    def names(self) -> list[str]:
        """Of the coefficients."""
        others = (f"{name}.{own}" for name, predictor in self.formulas.items() for own in predictor.design.names)
        return [*self.design.names, *others]

    @property
    def constants(self) -> list[str]:
        """The parameters that follow the coefficients in the vector."""
        return [name for name in self.others if name not in self.formulas]

    @cached_property
    def reporting(self) -> Any:
        """From the working coefficients of all formulas to the reported ones."""
        blocks = [predictor.reporting for predictor in self.regressions]
        return sparse.csr_array(sparse.block_diag(blocks)) if self.formulas else blocks[0]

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
        return replace(
            self,
            mean=self.mean.at(beta),
            parameters={**self.parameters, **{name: moved[name].value for name in self.constants}},
            formulas={name: moved[name] for name in self.formulas},
        )

    @property
    def penalty_on_loglik(self) -> Penalty | None:
        """The penalty that has the same maximum on the log-likelihood as this one has on the quasi-likelihood."""
        scaled = self.penalty is not None and self.spec.is_scaled and self.parameters.get("dispersion", 0) > 0
        return self.penalty.times(1 / self.parameters["dispersion"]) if self.penalty and scaled else self.penalty

    def with_dispersion_times(self, factor: float) -> "Glm":
        """Return the GLM with every row's dispersion multiplied by this factor."""
        if factor == 1:
            return self
        formula = self.formulas.get("dispersion")
        if formula is None:
            return replace(self, parameters={**self.parameters, "dispersion": factor * self.parameters["dispersion"]})
        assert formula.design.constant is not None
        shift = np.log(factor) * formula.design.constant[formula.design.kept]
        return replace(self, formulas={**self.formulas, "dispersion": formula.at(formula.coefficients + shift)})

    def for_new_rows(self) -> "Glm":
        formulas = {name: predictor.for_new_rows() for name, predictor in self.formulas.items()}
        return replace(self, mean=self.mean.for_new_rows(), formulas=formulas, penalty=None)

    def eta(self, rows: Rows) -> Array:
        return self.mean.eta(rows.block, rows.offset)

    def mu(self, rows: Rows) -> Array:
        return self.mean.values(rows.block, rows.offset)

    def parameters_on(self, rows: Rows) -> dict[str, Any]:
        """Each is one number, or one for every row."""
        return {**self.parameters, **{name: own.values(rows.block) for name, own in self.formulas.items()}}

    def distribution(self, rows: Rows) -> GlmDistribution:
        return self.distribution_at(rows, self.mu(rows), self.parameters_on(rows), lambda: self.eta(rows))

    def distribution_at(
        self, rows: Rows, mu: Array, parameters: Mapping[str, Any], eta: Callable[[], Array]
    ) -> GlmDistribution:
        whole = Parametric.of(self.spec.family, mu, parameters, rows).from_predictor(self.spec.link, eta)
        return whole if rows.threshold is None else Truncated.above(whole, rows.threshold)

    def new_rows(self, block: Block) -> Rows:
        """Rows to predict, checked against what the fit saw. Nothing is asked of a row without exposure."""
        volume = self.spec.volume
        asked = np.asarray(1.0 if volume is None else block.columns.get(volume.key, 1.0)) != 0
        exposed = block if asked.all() else block.take(np.flatnonzero(asked))
        for predictor in self.regressions:
            predictor.design.check_seen(exposed)
        rows = self.spec.given(block if exposed is block else self._excused(block, exposed, asked))
        link, family, eta = self.spec.link, self.spec.family, self.eta(rows)
        mu = mean_of(link, eta)
        if not (holds_all(link.eta_range, eta) and holds_all(family.mu_range, mu)):
            valid = link.eta_range.contains(eta) & (family.mu_range.contains(mu) | (mu == family.mu_range.low))
            fault = f"{self.spec.owner}: the {link} link gives no valid mean so far from the data of the fit"
            other = "." if link.multiplicative else ", or fit with a link such as log."
            block.refuse(~valid & asked, fault, f"Check those rows' covariates{other}")
        remedy = "Check those rows' covariates."
        for name, predictor in self.formulas.items():
            fault = f"{self.spec.owner}: the formula gives no valid {name} so far from the data of the fit"
            block.refuse(~family.parameters[name].contains(predictor.values(rows.block)) & asked, fault, remedy)
        if rows.threshold is not None:
            most = rows.exposure if family.exposure_law == "trials" else family.support.high
            fault = f"{self.spec.owner}: no response can exceed the truncation point"
            block.refuse((rows.threshold >= most) & asked, fault, "Lower it on those rows.", rows.threshold)
        return rows

    def _excused(self, block: Block, exposed: Block, asked: Any) -> Block:
        spec = self.spec
        encodings = (encoding for predictor in self.regressions for encoding in predictor.design.inputs)
        columns = {e.variable.key: e.excused(exposed, asked, spec.owner) for e in encodings}
        for variable, usual in (*((v, 0.0) for v in (*spec.offsets, spec.truncated)), (spec.weights, 1.0)):
            if variable is not None and variable.key in block.columns and variable != spec.volume:
                columns[variable.key] = np.where(asked, np.asarray(block.columns[variable.key]), usual)
        return replace(block, columns=block.columns | columns, memo={})

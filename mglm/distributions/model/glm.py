"""A GLM with values for all its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from mglm.base.family import fixed_parameters_of, has_dispersion
from mglm.base.interval import contains_all
from mglm.base.link import mean_of
from mglm.data.block import Block
from mglm.design.design import Design
from mglm.design.maps import CoefficientMaps
from mglm.distributions.model.rows import GlmRows, GlmSpec
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.truncated import Truncated
from mglm.engine.penalty import Penalty
from mglm.engine.predictor import Constant, Predictor, RangeLink, split_by_sizes
from mglm.numerics import Array

GlmDistribution: TypeAlias = Parametric | Truncated


@dataclass(frozen=True, eq=False)
class Glm:
    """A GLM with values for all its parameters: μ's coefficients, and the family's other parameters.

    Each of the other parameters is either one number or has a formula of its own. The GLM's `vector` has the
    coefficients of μ, then those of the other formulas, and last the constants that are free to move.

    Attributes:
        spec: What the user asked for: the formulas, the family, the link and so on.
        mean_predictor: The design, link and coefficients that give μ.
        parameters: The values of the family's parameters that are the same on every row, be they fixed or estimated.
        parameters_on_bound: The names of estimated parameters that ended on a bound of their range. They have no
            standard error.
        response_scale: The scale of the response. It sizes finite differences where μ can be any real number.
        formulas: The predictor of each parameter besides μ that has a formula, by the parameter's name.
        penalty: The penalty on the vector. It is known only during the fit.
        has_corner: Whether the density is too sharp to have a second derivative. It is known only during the fit.
    """

    spec: GlmSpec
    mean_predictor: Predictor
    parameters: Mapping[str, float]
    parameters_on_bound: tuple[str, ...] = ()
    response_scale: float = 1.0
    formulas: Mapping[str, Predictor] = field(default_factory=dict)
    penalty: Penalty | None = None
    has_corner: bool = False

    # The parameters, and their vector.

    @property
    def design(self) -> Design:
        """Return the design of the formula for μ."""
        return self.mean_predictor.design

    @property
    def beta(self) -> Array:
        """Return the coefficients of the formula for μ, on the design's working scale and not as they are reported."""
        return self.mean_predictor.coefficients

    @property
    def estimated_names(self) -> list[str]:
        """Return the names of the family's constant parameters that are estimated, because the user fixed no value."""
        return [name for name in self.parameters if name not in fixed_parameters_of(self.spec.family)]

    @property
    def estimates_dispersion(self) -> bool:
        """Return whether the GLM estimates a dispersion that could be multiplied by any factor, on all rows alike.

        The dispersion must range over all positive numbers, and be free to move. If it has a formula, that formula
        must be able to give a constant, as it can with an intercept.
        """
        dispersion_range = self.spec.family.parameters.get("dispersion")
        if dispersion_range is None or (dispersion_range.low, dispersion_range.high) != (0, np.inf):
            return False
        if "dispersion" not in self.other_predictors:
            return False
        predictor = self.formulas.get("dispersion")
        return predictor is None or predictor.design.constant_coefficients is not None

    @property
    def has_free_dispersion(self) -> bool:
        """Return whether the variance is φ·V(μ), with a dispersion φ whose overall level is estimated.

        A count's variance is not in proportion to its dispersion, so for a count this is false.
        """
        return has_dispersion(self.spec.family) and self.estimates_dispersion

    @cached_property
    def other_predictors(self) -> dict[str, Predictor | Constant]:
        """Return the predictor of each parameter besides μ that is free to move, by name.

        The parameters with a formula come first. The estimated constants follow, except those that are on a bound.
        """
        ranges = self.spec.family.parameters
        predictors: dict[str, Predictor | Constant] = dict(self.formulas)
        for name in self.estimated_names:
            if name not in self.parameters_on_bound:
                predictors[name] = Constant(RangeLink(ranges[name]), self.parameters[name])
        return predictors

    @property
    def formula_predictors(self) -> list[Predictor]:
        """Return the predictors that have a formula, μ's first. Their coefficients come first in the vector."""
        return [self.mean_predictor, *self.formulas.values()]

    @property
    def predictors_by_parameter(self) -> dict[str, Predictor]:
        """Return the predictors that have a formula, by the name of their parameter. The name for μ is empty."""
        return {"": self.mean_predictor, **self.formulas}

    @property
    def coefficient_names(self) -> list[str]:
        """Return the names of the coefficients of all formulas. Those not of μ start with their parameter's name."""
        coefficient_names = list(self.design.coefficient_names)
        for parameter, predictor in self.formulas.items():
            coefficient_names += [f"{parameter}.{coefficient}" for coefficient in predictor.design.coefficient_names]
        return coefficient_names

    @property
    def free_constant_names(self) -> list[str]:
        """Return the names of the parameters that are free to move and have no formula. They end the vector."""
        return [name for name in self.other_predictors if name not in self.formulas]

    @cached_property
    def reporting_matrix(self) -> Any:
        """Return the matrix that takes the working coefficients of all formulas to the coefficients that users see."""
        matrices = [predictor.reporting for predictor in self.formula_predictors]
        if not self.formulas:
            return matrices[0]
        return sparse.csr_array(sparse.block_diag(matrices))

    @property
    def predictors(self) -> list[Predictor | Constant]:
        """Return the predictors of μ and of every other parameter that is free to move, in the order of the vector."""
        return [self.mean_predictor, *self.other_predictors.values()]

    @property
    def maps(self) -> list[CoefficientMaps]:
        """Return, for each predictor, the maps that take sums over rows by key to sums by coefficient."""
        return [predictor.maps for predictor in self.predictors]

    @property
    def vector(self) -> Array:
        """Return all the free parameters: the formulas' coefficients, then each constant mapped to the whole line."""
        return np.concatenate([predictor.coefficients for predictor in self.predictors])

    def at(self, vector: Array) -> "Glm":
        """Return a copy whose parameters are taken from this vector.

        The vector has the coefficients of μ, those of the other formulas, and each constant mapped to the whole line.
        """
        beta, *other_coefficients = split_by_sizes(vector, self.maps)
        parameters = dict(self.parameters)
        formulas = dict(self.formulas)
        for (name, predictor), coefficients in zip(self.other_predictors.items(), other_coefficients, strict=True):
            if isinstance(predictor, Constant):
                parameters[name] = predictor.at(coefficients).value
            else:
                formulas[name] = predictor.at(coefficients)
        return replace(self, mean_predictor=self.mean_predictor.at(beta), parameters=parameters, formulas=formulas)

    @property
    def penalty_on_loglik(self) -> Penalty | None:
        """Return the GLM's penalty in the units of the log-likelihood, or None if it has no penalty.

        A GLM that is scaled by a dispersion φ is fitted on the quasi-likelihood, which is φ times the log-likelihood.
        Its penalty is therefore divided by φ, so that the penalised maximum stays where it is.
        """
        if self.penalty is None:
            return None
        if self.spec.is_scaled and self.parameters.get("dispersion", 0) > 0:
            return self.penalty.times(1 / self.parameters["dispersion"])
        return self.penalty

    def with_dispersion_times(self, factor: float) -> "Glm":
        """Return the GLM with every row's dispersion multiplied by this factor.

        If the dispersion has a formula, whose link is the log, then log(factor) is added to its intercept.
        """
        if factor == 1:
            return self

        predictor = self.formulas.get("dispersion")
        if predictor is None:
            dispersion = factor * self.parameters["dispersion"]
            return replace(self, parameters={**self.parameters, "dispersion": dispersion})

        # These are the coefficients that give η = 1 on every row.
        design = predictor.design
        assert design.constant_coefficients is not None
        unit_coefficients = design.constant_coefficients[design.kept_columns]
        shifted_predictor = predictor.at(predictor.coefficients + np.log(factor) * unit_coefficients)
        return replace(self, formulas={**self.formulas, "dispersion": shifted_predictor})

    def for_new_rows(self) -> "Glm":
        """Return a copy for prediction: the same parameters, without the penalty and what else only a fit needs."""
        formulas = {name: predictor.for_new_rows() for name, predictor in self.formulas.items()}
        return replace(self, mean_predictor=self.mean_predictor.for_new_rows(), formulas=formulas, penalty=None)

    # On particular rows.

    def eta(self, rows: GlmRows) -> Array:
        """Return each row's linear predictor for μ, with its offset."""
        return self.mean_predictor.eta(rows.block, rows.offset)

    def mu(self, rows: GlmRows) -> Array:
        """Return each row's μ: the inverse link of its linear predictor. Any exposure has yet to multiply it."""
        return self.mean_predictor.values(rows.block, rows.offset)

    def parameters_on(self, rows: GlmRows) -> dict[str, Any]:
        """Return the family's parameters besides μ, by name: one number, or one for each row if it has a formula."""
        from_formulas = {name: predictor.values(rows.block) for name, predictor in self.formulas.items()}
        return {**self.parameters, **from_formulas}

    def distribution(self, rows: GlmRows) -> GlmDistribution:
        """Return each row's distribution of the response, with its exposure, its weight and any truncation."""
        return self.distribution_at(rows, self.mu(rows), self.parameters_on(rows), lambda: self.eta(rows))

    def distribution_at(
        self, rows: GlmRows, mu: Array, parameters: Mapping[str, Any], get_eta: Callable[[], Array]
    ) -> GlmDistribution:
        """Return each row's distribution of the response, for these values of μ and of the other parameters.

        Args:
            rows: The rows, which supply the exposure, the weights and any threshold of truncation.
            mu: Each row's μ, for one unit of exposure.
            parameters: The other parameters by name, for one unit of exposure and of weight.
            get_eta: Returns the linear predictor that gave μ. It is called only for a binomial family.
        """
        untruncated = Parametric.on_rows(self.spec.family, mu, parameters, rows).with_predictor(self.spec.link, get_eta)
        if rows.threshold is None:
            return untruncated
        return Truncated.above(untruncated, rows.threshold)

    def new_rows(self, block: Block) -> GlmRows:
        """Return all the rows of the block, ready for prediction. Refuse any that the GLM cannot rate.

        A row is refused if it has a level that the fit did not see, if a formula gives it an invalid parameter, or if
        no response could exceed its truncation point. A row without exposure has no claim whatever its covariates
        are, so it is not checked. Nor is a row on which the response is not wanted.
        """
        volume = self.spec.volume
        exposure = 1.0 if volume is None else block.columns.get(volume.key, 1.0)
        is_exposed = (np.asarray(exposure) != 0) & self.spec.is_wanted(block)
        all_are_exposed = is_exposed.all()

        exposed_block = block if all_are_exposed else block.take(np.flatnonzero(is_exposed))
        for predictor in self.formula_predictors:
            predictor.design.check_combinations_seen(exposed_block)

        if all_are_exposed:
            rows = self.spec.prediction_rows(block)
        else:
            rows = self.spec.prediction_rows(self._fill_unexposed_rows(block, exposed_block, is_exposed))

        self._refuse_invalid_means(block, rows, is_exposed)
        self._refuse_invalid_parameters(block, rows, is_exposed)
        self._refuse_impossible_thresholds(block, rows, is_exposed)
        return rows

    def _fill_unexposed_rows(self, block: Block, exposed_block: Block, is_exposed: Array) -> Block:
        """Return the block with harmless values in place of the inputs on the rows that have no exposure.

        Those rows get a usual value of each covariate, offsets and a truncation point of 0, and a weight of 1. So
        whatever they held cannot cause an error. `exposed_block` has just the rows that `is_exposed` marks.
        """
        spec = self.spec
        filled_columns = {}
        for predictor in self.formula_predictors:
            for encoding in predictor.design.inputs:
                filled_columns[encoding.variable.key] = encoding.with_unexposed_rows_filled(
                    exposed_block, is_exposed, spec.owner
                )

        fill_values = [(variable, 0.0) for variable in (*spec.offsets, spec.truncated)]
        fill_values.append((spec.weights, 1.0))
        for variable, fill_value in fill_values:
            # The exposure may also be an offset or the weight, and must stay zero.
            if variable is not None and variable.key in block.columns and variable != spec.volume:
                values = np.asarray(block.columns[variable.key])
                filled_columns[variable.key] = np.where(is_exposed, values, fill_value)
        return replace(block, columns=block.columns | filled_columns, memo={})

    def _refuse_invalid_means(self, block: Block, rows: GlmRows, is_exposed: Array) -> None:
        """Raise an error if an exposed row's η is outside the link's range, or its μ is outside the family's.

        A μ at the lower end of its range, such as one that has underflowed to zero, is allowed. `rows` are all the
        rows of the `block`, which names them in the message.
        """
        link = self.spec.link
        mu_range = self.spec.family.mu_range
        eta = self.eta(rows)
        mu = mean_of(link, eta)
        if contains_all(link.eta_range, eta) and contains_all(mu_range, mu):
            return

        is_valid = link.eta_range.contains(eta) & (mu_range.contains(mu) | (mu == mu_range.low))
        fault = f"{self.spec.owner}: the {link} link gives no valid mean so far from the data of the fit"
        if link.multiplicative:
            remedy = "Check those rows' covariates."
        else:
            remedy = "Check those rows' covariates, or fit with a link such as log."
        block.refuse(~is_valid & is_exposed, fault, remedy)

    def _refuse_invalid_parameters(self, block: Block, rows: GlmRows, is_exposed: Array) -> None:
        """Raise an error if the formula of a parameter besides μ puts it outside its range on an exposed row.

        `rows` are all the rows of the `block`, which names them in the message.
        """
        for name, predictor in self.formulas.items():
            is_valid = self.spec.family.parameters[name].contains(predictor.values(rows.block))
            fault = f"{self.spec.owner}: the formula gives no valid {name} so far from the data of the fit"
            block.refuse(~is_valid & is_exposed, fault, "Check those rows' covariates.")

    def _refuse_impossible_thresholds(self, block: Block, rows: GlmRows, is_exposed: Array) -> None:
        """Raise an error if an exposed row is truncated at, or above, the largest response that it can have.

        For a binomial, that is its number of trials. `rows` are all the rows of the `block`, which names them.
        """
        if rows.threshold is None:
            return
        family = self.spec.family
        largest_response = rows.exposure if family.exposure_law == "trials" else family.support.high
        is_impossible = rows.threshold >= largest_response
        fault = f"{self.spec.owner}: no response can exceed the truncation point"
        block.refuse(is_impossible & is_exposed, fault, "Lower it on those rows.", rows.threshold)

"""A likelihood less its penalty, within its limits. It acts on the sums of a pass, so passes do not change."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from mglm.design.design import Design
from mglm.design.penalties import LinearLimits, Ridge, ridges_of_design, shape_limits
from mglm.engine.constraints import definite_across, shortest_feasible_change
from mglm.engine.newton import Point, Solver
from mglm.numerics import Array
from mglm.numerics.information import Information


class PenaltyPart(NamedTuple):
    """One of several vectors of parameters that are joined end to end: its `penalty`, or None, and its length."""

    penalty: "Penalty | None"
    n_parameters: int


@dataclass(eq=False)
class PenalisedPoint(Point):
    """A point of a penalised likelihood. Its value, score and information all include the penalty.

    Attributes:
        unpenalised: The point at the same parameters without the penalty.
        constrained_step: The step to the quadratic model's maximum within the linear constraints, if there are any.
    """

    unpenalised: Point = field(kw_only=True)
    constrained_step: Array | None = field(default=None, kw_only=True)

    @cached_property
    def step(self) -> Array:
        """Return Newton's step, which keeps within the linear constraints if there are any."""
        return super().step if self.constrained_step is None else self.constrained_step


def without_penalty(point: Point) -> Point:
    """Return the point of the unpenalised likelihood at the same parameters, whether or not `point` has a penalty."""
    return point.unpenalised if isinstance(point, PenalisedPoint) else point


@dataclass(frozen=True, eq=False)
class Penalty:
    """A quadratic penalty ½ Σⱼ λⱼ |Rⱼβ|² on the coefficients β, together with linear constraints on them.

    Each term of the sum is a *ridge*: the roughness of a smooth, or the squared effects of a credibility term. It acts
    as a normal prior on Rⱼβ with the variance φ/λⱼ.

    Attributes:
        ridges: The columns and the root Rⱼ of each ridge.
        smoothing_parameters: The smoothing parameter λⱼ of each ridge. It is NaN until it has been tuned.
        limits: The linear constraints, from fixed relativities, a monotone order and merged levels.
        scale: The dispersion φ of the likelihood from which the penalty is subtracted.
        binding: The constraints that the estimate stands on, once it is known.
    """

    ridges: tuple[Ridge, ...]
    smoothing_parameters: Array
    limits: LinearLimits | None = None
    scale: float = 1.0
    binding: LinearLimits | None = None

    @classmethod
    def of(cls, design: Design) -> "Penalty":
        """Return the penalty that a design's terms ask for, with no smoothing parameter chosen yet."""
        design_ridges = tuple(ridges_of_design(design))
        return cls(design_ridges, np.full(len(design_ridges), np.nan), LinearLimits.joined(shape_limits(design)))

    @classmethod
    def stacked(cls, parts: Sequence[PenaltyPart]) -> "Penalty | None":
        """Return one penalty on several vectors of parameters that are joined end to end, or None if none has one.

        `parts` has each vector's penalty, or None, and its length. The result's `scale` is 1.
        """
        all_ridges: list[Ridge] = []
        smoothing_parameters = []
        limits = []
        binding = []
        first_column = 0
        for penalty, n_parameters in parts:
            if penalty is not None:
                all_ridges += [ridge._replace(columns=ridge.columns + first_column) for ridge in penalty.ridges]
                smoothing_parameters.append(penalty.smoothing_parameters)
                if penalty.limits is not None:
                    limits.append(penalty.limits.shifted(first_column))
                if penalty.binding is not None:
                    binding.append(penalty.binding.shifted(first_column))
            first_column += n_parameters

        if not smoothing_parameters:
            return None
        return cls(
            tuple(all_ridges),
            np.concatenate(smoothing_parameters),
            limits=LinearLimits.joined(limits),
            binding=LinearLimits.joined(binding),
        )

    @property
    def has_given_spread(self) -> Array:
        """Return which ridges have a spread that the user gave, so that their smoothing parameter is not estimated."""
        return np.array([ridge.spread is not None for ridge in self.ridges], bool)

    @property
    def is_estimated_spread(self) -> Array:
        """Return which ridges belong to a credibility term whose spread is estimated."""
        is_credibility = np.array([ridge.root is None for ridge in self.ridges], bool)
        return is_credibility & ~self.has_given_spread

    def with_given_spreads(self, dispersion: float) -> "Penalty":
        """Return the penalty with the smoothing parameter λ = dispersion / spread² on each ridge whose spread is given.

        A spread is the standard deviation of a credibility term's effects. A ridge is one quadratic penalty λ|Rβ|²/2.
        The other ridges keep their λ.
        """
        spreads = np.array([ridge.spread if ridge.spread else np.nan for ridge in self.ridges])
        return replace(
            self,
            smoothing_parameters=np.where(self.has_given_spread, dispersion / spreads**2, self.smoothing_parameters),
        )

    def subset(self, is_kept: Array) -> "Penalty":
        """Return the penalty with only the ridges that this mask marks."""
        return replace(
            self, ridges=tuple(compress(self.ridges, is_kept)), smoothing_parameters=self.smoothing_parameters[is_kept]
        )

    def times(self, factor: float) -> "Penalty":
        """Return the penalty that has the same effect on the log-likelihood multiplied by this factor."""
        return replace(self, smoothing_parameters=self.smoothing_parameters * factor, scale=self.scale * factor)

    def value(self, vector: Array) -> float:
        """Return the penalty ½ Σⱼ λⱼ |Rⱼβ|² at the parameters β in `vector`."""
        squared_norms = [np.sum(ridge.root_times(vector) ** 2) for ridge in self.ridges]
        return float(self.smoothing_parameters @ squared_norms) / 2

    def gradient(self, vector: Array) -> Array:
        """Return the penalty's gradient Σⱼ λⱼ RⱼᵀRⱼβ at the parameters β in `vector`."""
        gradient = np.zeros(vector.size)
        for ridge, smoothing_parameter in zip(self.ridges, self.smoothing_parameters, strict=True):
            gradient[ridge.columns] += smoothing_parameter * ridge.gradient(vector)
        return gradient

    def added_to(self, information: Information) -> Information:
        """Return a likelihood's information plus the penalty's Hessian Σⱼ λⱼ RⱼᵀRⱼ."""
        return information.plus(map(Ridge.information_block, self.ridges, self.smoothing_parameters))

    def information_at_estimate(self, information: Information) -> Information:
        """Return the penalised information at the estimate, from the unpenalised `information` there.

        Its inverse is the covariance given the constraints that bind.
        """
        penalised = self.added_to(information)
        if self.binding is None:
            return penalised
        return definite_across(penalised, self.binding).with_constraints(self.binding.combinations)

    def at(
        self, unpenalised: Point, dispersion: float | None = None, penalised_information: Information | None = None
    ) -> PenalisedPoint:
        """Return the point of the penalised likelihood at the same parameters, with no pass over the rows.

        Its step goes to the maximum of the quadratic model within the linear constraints. That is the unconstrained
        maximum, moved into the constraints by the fewest standard errors. The point's information then records the
        constraints that bind. If the unconstrained step is not finite, a constrained point gets the value NaN, so that
        a solver rejects it.

        Args:
            unpenalised: The likelihood with its derivatives, before the penalty.
            dispersion: Replaces that point's dispersion, if it is given.
            penalised_information: That point's information plus the penalty's Hessian, if it is known already.
        """
        if dispersion is None:
            dispersion = unpenalised.dispersion
        if penalised_information is None:
            penalised_information = self.added_to(unpenalised.information)

        vector = unpenalised.vector
        value = unpenalised.value - self.value(vector)
        score = unpenalised.score - self.gradient(vector)
        point = PenalisedPoint(
            vector, value, score, penalised_information, dispersion, unpenalised.steps, unpenalised=unpenalised
        )
        if self.limits is None or not point.is_finite:
            return point

        is_active = self.limits.is_active_at(vector)
        information = penalised_information
        if not information.is_definite:
            information = definite_across(information, self.limits.take(is_active))
        free_step = information.solve(score)
        if not np.isfinite(free_step).all():
            return replace(point, value=np.nan)

        change, binding = shortest_feasible_change(self.limits, vector + free_step, information.inverse(), is_active)
        point.constrained_step = free_step + change
        point.information = information.with_constraints(None if binding is None else binding.combinations)
        return point

    def nearest_feasible(self, unpenalised: Point) -> Array:
        """Return the parameters within the linear constraints that are fewest standard errors from this point's."""
        assert self.limits is not None
        covariance = self.added_to(unpenalised.information).inverse()
        change, _ = shortest_feasible_change(self.limits, unpenalised.vector, covariance)
        return unpenalised.vector + change

    def penalised_solver(self, solver: Solver) -> Solver:
        """Return the solver of the penalised likelihood, from the `solver` of the unpenalised one.

        It must be started within the linear constraints, and its steps then keep within them.
        """

        def penalised_point(vector: Array) -> Point | None:
            unpenalised = solver.likelihood(vector)
            return None if unpenalised is None else self.at(unpenalised)

        loglik = solver.value
        if loglik is None:
            return replace(solver, likelihood=penalised_point)
        return replace(solver, likelihood=penalised_point, value=lambda vector: loglik(vector) - self.value(vector))

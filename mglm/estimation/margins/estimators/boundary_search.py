"""The way to a maximum that may lie at a limit of the family, as a GB2's does when the data are gamma.

A constant that runs towards an end of its range is held once next to nothing is left to gain. The fit is then that
of the limiting law, and the other parameters have errors.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mglm.base.interval import to_free
from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import Size
from mglm.engine.newton import Point, Solver
from mglm.engine.penalty import Penalty, plain_of
from mglm.estimation.margins.estimators.centring import OnMedian
from mglm.estimation.margins.estimators.density import learnt, row_solver
from mglm.estimation.margins.estimators.divergent_parameters import DivergentParameter, check_bearing
from mglm.estimation.margins.estimators.existence import ENDLESS, NEARLY_FLAT
from mglm.estimation.margins.likelihood import total_loglik
from mglm.numerics import Array

# On the scale where a range is the whole line: the longest step, a step that is still a walk, and a long way.
_LONGEST, _STRIDE, _FAR = 2.0, 0.3, 4.0
# On that scale: an error that leaves a constant undetermined, and one so large that the others need not settle first.
_LOOSE, _LOST = 10.0, 1e3
# So far out that rounding soon sets in, and so far that a peak may be a ripple on the way to a limit.
_VERY_FAR, _SUSPECT = 12.0, 2.5
# How far log μ may move before a first, a second and a third constant is held. μ² overflows beyond 354.
_WALLS = (150.0, 220.0, 280.0)
_MOST_STEPS, _CONVERGED = 150, 1e-3


@dataclass
class BoundarySearch:
    """`ones` are the coefficients that add 1 to log μ, if some do. `drifts` grows as constants are held."""

    start: Glm
    data: PreparedData
    size: Size
    ones: Array | None
    penalty: Penalty | None = None
    drifts: list[DivergentParameter] = field(default_factory=list)
    steps: int = 0
    may_leap: bool = True

    def run(self) -> Glm | None:
        """Near the maximum. None if the start has no finite derivatives."""
        # Until μ and the first constant suit the data's place and spread, the shapes would stand in for them.
        glm = replace(self.start, held=tuple(self.start.constants[1:]))
        if (point := self._solver(glm).at(glm.vector)) is None:
            return None
        check_bearing(self.start, self.data)
        if glm.spec.learns:
            self.penalty, point = learnt(glm, self.data, self._solver(glm), point, self.size.rows)
        if glm.held:
            point = replace(self._solver(glm), most_steps=20).run(point, max(1.0, np.sqrt(self.size.rows) / 20))
            glm, self.steps = replace(glm.at(point.vector), held=()), point.steps
            point = None
        return self._settled(glm, point, may_turn_back=True)[0]

    def _settled(self, glm: Glm, point: Point | None = None, may_turn_back: bool = False) -> tuple[Glm, float]:
        """Climbs and holds by turns. Gives the likelihood too."""
        origin, value = glm, -np.inf
        while (point := point or self._solver(glm).at(glm.vector, self.steps)) is not None:
            point, name = self._climb(glm, point)
            glm, value, self.steps = glm.at(point.vector), point.value, point.steps
            if name is None:
                return (self._beyond(glm, point) if self.may_leap else None) or (glm, value)
            if may_turn_back and (other := self._other_way(origin, name, value)) is not None:
                return self._settled(other)
            glm, point, may_turn_back = self._holding(glm, point, name), None, False
        return glm, value

    def _beyond(self, glm: Glm, point: Point) -> tuple[Glm, float] | None:
        """A better end, if there is one far along the ridge that the first constant has climbed.

        As a density sharpens, single rows come to matter, and leave small peaks on the way to the limit.
        """
        if not glm.constants or (name := glm.constants[0]) != self.start.constants[0]:
            return None
        travel = self._travel(glm, point)[0]
        if not (travel > _SUSPECT and _errors(glm, point)[0] > _STRIDE and self._shift(point) < _FAR):
            return None
        leap = max(_VERY_FAR - _LONGEST - travel, _FAR) * np.clip(self._ridge(glm, point, name), -1, 1)
        far = glm.at(point.vector + np.r_[np.zeros(point.vector.size - leap.size), leap])
        other = replace(self, drifts=list(self.drifts), may_leap=False)
        far = other._settled(replace(far, held=(*far.held, name)))[0]
        found = other._settled(replace(far, held=tuple(own for own in far.held if own != name)))
        return found if self._takes(other, found[1], point.value) else None

    def _takes(self, other: "BoundarySearch", found: float, value: float) -> bool:
        self.steps = other.steps
        self.drifts = other.drifts if found > value else self.drifts
        return found > value

    def _ridge(self, glm: Glm, point: Point, name: str) -> Array:
        """How the constants move as this one goes a unit further."""
        column = _covariances(glm, point)[k := glm.constants.index(name)]
        return column / column[k] * np.sign(self._travel(glm, point)[k])

    def _other_way(self, origin: Glm, name: str, value: float) -> Glm | None:
        """A limit can be a lesser peak. This is a better point, if keeping that constant at its start leads to one."""
        interval = origin.spec.family.parameters[name]
        if name == origin.constants[0] or len(origin.constants) < 3 or interval.closed != "neither":
            return None
        other = replace(self, drifts=[])
        glm, found = other._settled(replace(origin, held=(name,)))
        return replace(glm, held=glm.held[1:]) if self._takes(other, found, value) else None

    @property
    def _is_free(self) -> bool:
        """Whether no linear limits bind the steps."""
        return self.penalty is None or self.penalty.limits is None

    def _solver(self, glm: Glm) -> Solver:
        solver = row_solver(glm, self.data, self.size, _LONGEST)
        return solver if self.penalty is None else self.penalty.on(solver)

    def _climb(self, glm: Glm, point: Point) -> tuple[Point, str | None]:
        """To the maximum, or until the constant named should be held."""
        solver, ones = self._solver(glm), self.ones
        centred = glm.spec.family.scale_family and not glm.formulas and self._is_free
        along = OnMedian(glm, ones).at if centred and ones is not None else lambda *both: both
        idle = 0
        for _ in range(_MOST_STEPS):
            own, point = along(solver, point)
            travel, step, errors = self._travel(glm, point), _last(glm, point.step), _errors(glm, point)
            spent = (errors > ENDLESS * np.maximum(np.abs(step), 1)) & (np.abs(travel) > _VERY_FAR)
            lost = spent | ((errors > _LOST) & (np.abs(travel) > _FAR))
            if (lost := lost & (step * travel >= 0)).any():
                return point, _loosest(glm, errors * lost)
            # A stride back towards the start is on its way off a plateau, however little it gains at first.
            is_flat = point.distance <= (NEARLY_FLAT if (errors > _LOOSE).any() else _CONVERGED)
            if is_flat and not (step * np.sign(travel) < -_STRIDE).any():
                # One that is loose where it started is at no limit, unless another's has made it idle.
                return point, _loosest(glm, errors * (errors > _LOOSE) * ((np.abs(travel) > 1) | bool(self.drifts)))
            if self._is_at_wall(point) or idle > 3 or (new := own.advance(self._damped(glm, point))[0]) is None:
                break
            point, idle = new, idle + 1 if new.value - point.value < 1e-5 * point.dispersion else 0
        travel, errors = np.abs(self._travel(glm, point)), _errors(glm, point)
        stuck = (travel > _FAR) & (errors > _STRIDE)
        return point, _loosest(glm, travel * errors * (stuck | self._is_at_wall(point)))

    def _damped(self, glm: Glm, point: Point) -> Point:
        """Stiffens a constant whose step is too long. Shortening the whole step would hold back all the others."""
        for _ in glm.constants if self._is_free else ():
            step = np.abs(_last(glm, point.step))
            if step[k := int(np.argmax(step))] <= _LONGEST * 1.01:
                break
            stiffness = (step[k] / _LONGEST - 1) * point.dispersion / _errors(glm, point)[k] ** 2
            column = np.array([point.vector.size - step.size + k])
            point = replace(point, information=point.information.plus([(column, stiffness)]))
        return point

    def _travel(self, glm: Glm, point: Point) -> Array:
        ranges = glm.spec.family.parameters
        return _last(glm, point.vector) - [to_free(ranges[name], self.start.parameters[name]) for name in glm.constants]

    def _shift(self, point: Point) -> float:
        """How far log μ has moved on all rows alike."""
        if (ones := self.ones) is None:
            return 0.0
        return abs(ones @ (point.vector[: ones.size] - self.start.beta)) / (ones @ ones)

    def _is_at_wall(self, point: Point) -> bool:
        return self._shift(point) > _WALLS[min(sum(drift.at_wall for drift in self.drifts), len(_WALLS) - 1)]

    def _holding(self, glm: Glm, point: Point, name: str) -> Glm:
        """Where it is; or at the end itself, if that belongs to its range and is as likely."""
        k, travel, interval = glm.constants.index(name), self._travel(glm, point), glm.spec.family.parameters[name]
        slopes = self._ridge(glm, point, name)
        moving = (np.abs(slopes) > _STRIDE) & (slopes * travel > 0) & (np.abs(travel) > 1)
        upwards = {own: bool(travel[i] > 0) for i, own in enumerate(glm.constants) if i == k or moving[i]}
        is_idle = bool(self.drifts) and abs(travel[k]) < 1 and interval.closed == "neither"
        self.drifts.append(
            DivergentParameter(name, {} if is_idle else upwards, self._shift(point) > _FAR, self._is_at_wall(point))
        )
        glm = replace(glm, held=(*glm.held, name))
        if interval.contains(end := interval.high if upwards[name] else interval.low):
            at_end = replace(glm, parameters={**glm.parameters, name: float(end)})
            # A peak with so large an error is barely above the end, even before the others make up for the move.
            if total_loglik(at_end, self.data) >= plain_of(point).value - point.dispersion * (2 / _LOOSE) ** 2:
                return at_end
        return glm


def _last(glm: Glm, vector: Array) -> Array:
    """The constants' part."""
    return vector[vector.size - len(glm.constants) :]


def _covariances(glm: Glm, point: Point) -> Array:
    """Of the constants. Where the surface is not concave, it goes by the size of the curvature."""
    size, count = point.vector.size, len(glm.constants)
    columns = map(partial(_last, glm), map(point.information.uphill, np.eye(count, size, size - count)))
    return np.array(list(columns)).reshape(count, count) * point.dispersion


def _errors(glm: Glm, point: Point) -> Array:
    return np.sqrt(np.abs(_covariances(glm, point).diagonal()))


def _loosest(glm: Glm, sizes: Array) -> str | None:
    """Of several that move together, the first."""
    return glm.constants[int(np.argmax(sizes >= 0.7 * sizes.max()))] if sizes.any() else None

"""Where the search for a GLM's coefficients begins."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from mglm.base.family import is_scaled
from mglm.base.link import Link
from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.penalties import penalised_gram, ridges
from mglm.design.products import cross, project
from mglm.distributions.model.rows import GlmSpec, Size
from mglm.distributions.traits import traits
from mglm.engine.coasting import coast
from mglm.engine.newton import Point
from mglm.engine.penalty import Penalty
from mglm.estimation.margins.cells import Cells
from mglm.estimation.margins.estimators.closed_form import ClosedForm, Tally, linked, takes_offset_out
from mglm.estimation.margins.estimators.scoring import Scorer
from mglm.estimation.margins.quasi import QuasiLikelihood
from mglm.numerics import Array
from mglm.numerics.information import Information

# In standard errors.
_NEAR_ENOUGH = 2.0


def starts(
    spec: GlmSpec, design: Design, source: Source[Cells], cells: Cells | None, tally: Tally, size: Size, shrink: float
) -> Iterator[Array]:
    """The closed form if every cell is well filled; otherwise, or if that leaves the domain, cruder starts."""
    regression = partial(regression_start, spec, design, source, tally.centre)
    own = traits(spec.family)
    if not (own.has_variance or own.has_atoms) and spec.family.support.low == 0 and spec.link.multiplicative:
        # Under a heavy tail the mean says little of where the data lie, and the mean of their logs says much.
        yield regression(0.0)
    filled = cells is not None and (size.rows >= 10 * cells.mean.size or cells.mean.size == design.maps.size)
    if cells is not None and filled and not design.formula.learns and np.isfinite(linked(spec, cells.mean)).all():
        yield ClosedForm.of(spec, design, cells, None).beta
    if design.has_covariates and _is_a_power(spec.link):
        # Under a power link, g(y) is already close to linear in the covariates.
        yield regression(1e-3)
    if np.isfinite(linked(spec, np.array([tally.centre]))[0]):
        of_offset = _offset_coefficients(spec, design, source, tally)
        yield from (beta - of_offset for beta in one_way(spec, design, tally, shrink))
    yield regression(0.5)
    yield regression(1.0)
    # Where the link has an edge, the row with the most extreme offset must stay inside it.
    for offset in (min(size.offsets), max(size.offsets)) if size.offsets else ():
        eta = linked(spec, np.array([tally.centre]))[0] - offset
        yield penalised_gram(design, tally.gram).solve(eta * design.maps.vector(source.reduce(_column_sums)))


def _offset_coefficients(spec: GlmSpec, design: Design, source: Source[Cells], tally: Tally) -> Array | float:
    """Return the least-squares coefficients of an offset that is still in the tally's means, as a probability's is.

    A start from those means must give that much of η back to the offset. Otherwise an exposure in days, and not in
    years, would start every chance of a claim at 1, where the likelihood has no curvature to steer by.
    """
    if not spec.has_offset or takes_offset_out(spec):
        return 0.0
    sums = source.reduce(lambda cells: project(cells.pieces, np.asarray(cells.offset)))
    return penalised_gram(design, tally.gram).solve(design.maps.vector(sums))


def unit_coefficients(design: Design, source: Source[Cells], tally: Tally) -> Array | None:
    """The working coefficients that make η = 1 on every row, if the design can."""
    if design.constant is None or design.constraints is not None:
        return None
    if design.basis is None:
        return design.constant
    return penalised_gram(design, tally.gram).solve(design.maps.vector(source.reduce(_column_sums)))


def approached(scorer: Scorer, design: Design, gram: Information, tally: Tally, size: Size, beta: Array) -> Array:
    """Nearer to a penalised maximum, by light passes alone. The `penalised_gram` stands in for the information."""
    own, centre = tuple(ridges(design)), np.array([tally.centre])
    eta = scorer.link.link(centre)
    usual = QuasiLikelihood.of(scorer.family, scorer.link, scorer.shape, centre, centre, lambda: eta).derivatives()[1][
        0
    ]
    unit = usual * tally.mass[0].sum() / tally.cells
    # On a par, a penalty has doubled the trace on its columns.
    slope = Penalty(own, np.array([ridge.par(gram.diagonal()) / 2 for ridge in own])).on_slope(scorer.slope, unit)
    value, score = slope(beta)
    if not np.isfinite(value + unit) or any(term.learning == "fuse" for term in design.terms):
        return beta
    dispersion = abs(value) * 2 / size.rows if is_scaled(scorer.family) else 1 / unit
    return coast(slope, Point(beta, value, score, gram, dispersion), _NEAR_ENOUGH)


def _column_sums(cells: Cells) -> tuple[Array, ...]:
    return project(cells.pieces, np.ones(cells.mean.size))


def one_way(spec: GlmSpec, design: Design, tally: Tally, shrink: float) -> Iterator[Array]:
    """Starting points: each factor's own relativities, and then the overall mean alone."""
    base = float(linked(spec, np.array([tally.centre]))[0])
    if design.constant is None:
        return
    flat = base * design.constant
    full = flat.copy()
    for term in (term for term in design.terms if len(term.members) == len(term.factors) == 1 and term.width):
        if term.learning:
            continue
        means = tally.means(design, term)
        effects = np.nan_to_num(linked(spec, means + shrink * (tally.centre - means)) - base)
        coefficients, shift = _express(term.coding, effects)
        full[term.span] += coefficients
        full += shift * design.constant
    for beta in (full, flat):
        if design.basis is None:
            yield beta
        else:
            # The nearest point, by least squares on η, that the constraints allow.
            target = design.maps.matrix(design.free_maps, tally.gram) @ beta
            yield penalised_gram(design, tally.gram).solve(target)


def _express(coding: Any, effects: Array) -> tuple[Array, float]:
    """Coefficients and a constant that give each level its effect."""
    entries = np.diff(coding.indptr)
    if entries.max() <= 1 and np.array_equal(np.sort(coding.indices), np.arange(coding.shape[1])):
        shift, coefficients = float(effects[entries == 0].sum()), np.empty(coding.shape[1])
        coefficients[coding.indices] = (effects[entries > 0] - shift) / coding.data
        return coefficients, shift
    solution = np.linalg.lstsq(np.c_[coding.toarray(), np.ones(effects.size)], effects)[0]
    return solution[:-1], float(solution[-1])


def regression_start(spec: GlmSpec, design: Design, source: Source[Cells], centre: float, pull: float) -> Array:
    """Least squares on g(y), with y pulled that share of the way towards the overall mean."""

    def sums(cells: Cells) -> tuple[Any, Any]:
        eta = linked(spec, cells.mean + pull * (centre - cells.mean)) - (0 if cells.offset is None else cells.offset)
        weights = cells.mass * np.isfinite(eta)
        return project(cells.pieces, weights * np.nan_to_num(eta)), cross(cells.pieces, cells.pieces, weights)

    right, gram = source.reduce(sums)
    return penalised_gram(design, gram).solve(design.maps.vector(right))


def _is_a_power(link: Link) -> bool:
    with np.errstate(all="ignore"):
        ratios = link.link(np.array([0.2, 0.8])) / link.link(np.array([0.1, 0.4]))
    return bool(np.isclose(*ratios))

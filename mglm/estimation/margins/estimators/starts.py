"""Where the search for a GLM's coefficients begins."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from mglm.base.link import Link
from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.penalties import penalised_gram
from mglm.design.summation import cross_product_sums, sum_by_keys
from mglm.distributions.model.rows import GlmSpec, SampleSize
from mglm.distributions.traits import traits
from mglm.estimation.margins.cells import Cells
from mglm.estimation.margins.estimators.closed_form import ClosedForm, ResponseTotals, link_or_nan, takes_offset_out
from mglm.numerics import Array
from mglm.numerics.information import Information

# With fewer rows to a cell on average, the cells' means are too noisy for the closed form to be a good start.
_MIN_ROWS_PER_CELL = 10
# Moving each response this share of the way to the overall mean is just enough to take a zero off the edge.
_SLIGHT_SHRINKAGE = 1e-3


def candidate_starts(
    spec: GlmSpec,
    design: Design,
    source: Source[Cells],
    cells: Cells | None,
    totals: ResponseTotals,
    sample_size: SampleSize,
    shrinkage: float,
    gram_of_cells: Information | None,
) -> Iterator[Array]:
    """Yield starting coefficients for μ, from the best guess to the safest. The caller takes the first that is valid.

    The usual order is: the closed form, if the cells are well filled; each factor's one-way relativities; the overall
    mean; and least squares on the link of responses that are moved ever nearer to that mean.

    Args:
        spec: The GLM.
        design: The design of μ.
        source: The cells or the rows.
        cells: The table of cells, if there is one.
        totals: The totals of the response by key.
        sample_size: The number of rows, and the extremes of their offsets.
        shrinkage: The share of the overall mean that a level without claims is given as its mean.
        gram_of_cells: XᵀX for the design on the table of cells, if that is at hand.
    """
    least_squares = partial(_least_squares_start, spec, design, source, totals.overall_mean)
    family_traits = traits(spec.family)

    # Under a heavy tail the mean says little of where the data lie, and the mean of their logs says much.
    may_be_heavy_tailed = not (family_traits.has_variance or family_traits.has_atoms) and spec.family.support.low == 0
    if may_be_heavy_tailed and spec.link.multiplicative:
        yield least_squares(shrinkage=0.0)
    # The same holds with nil claims, whose zeros have no log and are left out, unless some level has nothing else.
    takes_logs = spec.link.multiplicative or traits(spec.named_family).transform is not None
    if spec.has_nil_claims and spec.describes_average_claim and takes_logs and not shrinkage:
        yield least_squares(shrinkage=0.0)

    if cells is not None and _closed_form_is_a_good_start(spec, design, cells, sample_size.n_rows):
        yield ClosedForm.of(spec, design, cells, fallback_means=None, known_gram=gram_of_cells).beta

    # Under a power link, g(y) is already close to linear in the covariates.
    if design.has_covariates and _is_a_power(spec.link):
        yield least_squares(shrinkage=_SLIGHT_SHRINKAGE)

    overall_eta = link_or_nan(spec, np.array([totals.overall_mean]))[0]
    if np.isfinite(overall_eta):
        offset_coefficients = _offset_coefficients(spec, design, source, totals)
        for beta in _one_way_starts(spec, design, totals, float(overall_eta), shrinkage):
            yield beta - offset_coefficients

    yield least_squares(shrinkage=0.5)
    yield least_squares(shrinkage=1.0)

    # Where the link has an edge, the row with the most extreme offset must stay inside it.
    if sample_size.offset_extremes:
        for offset in (min(sample_size.offset_extremes), max(sample_size.offset_extremes)):
            yield _coefficients_of_constant(design, source, totals, eta=overall_eta - offset)


def _closed_form_is_a_good_start(spec: GlmSpec, design: Design, cells: Cells, n_rows: float) -> bool:
    """Return whether the closed form on these cells is near the maximum likelihood.

    The cells must be well filled, or have a coefficient each. The link must be able to take every cell's mean, and the
    formula must have no penalty.
    """
    n_cells = cells.mean.size
    is_well_filled = n_rows >= _MIN_ROWS_PER_CELL * n_cells
    is_saturated = n_cells == design.maps.size
    if design.formula.has_penalty_or_shape_rule or not (is_well_filled or is_saturated):
        return False
    return bool(np.isfinite(link_or_nan(spec, cells.mean)).all())


def _is_a_power(link: Link) -> bool:
    """Return whether the link g is a power of μ. If it is, g(2μ) / g(μ) is the same for any two values of μ."""
    with np.errstate(all="ignore"):
        first_ratio, second_ratio = link.link(np.array([0.2, 0.8])) / link.link(np.array([0.1, 0.4]))
    return bool(np.isclose(first_ratio, second_ratio))


def _least_squares_start(
    spec: GlmSpec, design: Design, source: Source[Cells], overall_mean: float, shrinkage: float
) -> Array:
    """Return the coefficients of weighted least squares of g(y) − offset on the design, where g is the link.

    Each response y is first moved the share `shrinkage` of the way to `overall_mean`. A response that the link still
    cannot take is left out. Any penalty of the design's terms is added to XᵀWX.
    """

    def block_sums(cells: Cells) -> tuple[Any, Any]:
        """Return one block's sums behind the two sides of the normal equations, XᵀWη and XᵀWX."""
        eta = link_or_nan(spec, cells.mean + shrinkage * (overall_mean - cells.mean))
        if cells.offset is not None:
            eta = eta - cells.offset
        weights = cells.weights * np.isfinite(eta)
        return sum_by_keys(cells.pieces, weights * np.nan_to_num(eta)), cross_product_sums(
            cells.pieces, cells.pieces, weights
        )

    target_sums, gram_sums = source.reduce(block_sums)
    return penalised_gram(design, gram_sums).solve(design.maps.to_coefficients(target_sums))


def _offset_coefficients(spec: GlmSpec, design: Design, source: Source[Cells], totals: ResponseTotals) -> Array | float:
    """Return the least-squares coefficients of an offset that is still in the means of `totals`, as a probability's is.

    A start from those means must give that much of η back to the offset. Otherwise an exposure in days, and not in
    years, would start every probability of a claim at 1, where the likelihood has no curvature to steer by. The result
    is 0 if there is no such offset.
    """
    if not spec.has_offset or takes_offset_out(spec):
        return 0.0
    offset_sums = source.reduce(lambda cells: sum_by_keys(cells.pieces, np.asarray(cells.offset)))
    return penalised_gram(design, totals.gram_sums).solve(design.maps.to_coefficients(offset_sums))


def _coefficients_of_constant(design: Design, source: Source[Cells], totals: ResponseTotals, eta: float) -> Array:
    """Return the working coefficients β that bring Xβ nearest to `eta` on every row, by least squares."""
    column_sums = source.reduce(lambda cells: sum_by_keys(cells.pieces, np.ones(cells.mean.size)))
    return penalised_gram(design, totals.gram_sums).solve(eta * design.maps.to_coefficients(column_sums))


def unit_coefficients(design: Design, source: Source[Cells], totals: ResponseTotals) -> Array | None:
    """Return the working coefficients β that make Xβ = 1 on every row, or None if the design may have none.

    They are usually just the intercept. If columns have been dropped, they take a pass over the `source`.

    They let a caller shift the linear predictor of all rows alike. A design with the user's linear constraints gives
    None.
    """
    if design.constant_coefficients is None or design.constraints is not None:
        return None
    if design.working_basis is None:
        return design.constant_coefficients
    return _coefficients_of_constant(design, source, totals, eta=1.0)


def _one_way_starts(
    spec: GlmSpec, design: Design, totals: ResponseTotals, overall_eta: float, shrinkage: float
) -> Iterator[Array]:
    """Yield two starts: each factor's one-way relativities, as if the factors were independent; then the overall mean.

    A level's effect is the link of its mean response, less `overall_eta`, which is the link of the overall mean. Its
    mean is first moved the share `shrinkage` of the way to the overall mean. Interactions, covariates and penalised
    terms start at zero. Under constraints or with dropped columns, each start is projected on what the design allows. A
    design that cannot make a constant has neither start.
    """
    if design.constant_coefficients is None:
        return
    intercept_only = overall_eta * design.constant_coefficients

    one_way = intercept_only.copy()
    for term in design.terms:
        is_main_effect = len(term.members) == len(term.factors) == 1
        if not is_main_effect or term.n_columns == 0 or term.penalty_kind:
            continue
        means = totals.means(design, term)
        shrunk_means = means + shrinkage * (totals.overall_mean - means)
        effects = np.nan_to_num(link_or_nan(spec, shrunk_means) - overall_eta)
        coefficients, intercept = _coefficients_for_effects(term.coding, effects)
        one_way[term.column_slice] += coefficients
        one_way += intercept * design.constant_coefficients

    for beta in (one_way, intercept_only):
        if design.working_basis is None:
            yield beta
        else:
            # The nearest point, by least squares on η, that the constraints allow.
            right_side = design.maps.cross_product(design.maps_to_all_columns, totals.gram_sums) @ beta
            yield penalised_gram(design, totals.gram_sums).solve(right_side)


def _coefficients_for_effects(coding: Any, effects: Array) -> tuple[Array, float]:
    """Return the coefficients b and the intercept a for which `coding` · b + a gives each level its effect.

    `coding` is a factor's sparse contrast matrix, with a row for each level. Under treatment contrasts, the intercept
    is the base level's effect, and no system needs solving. Other contrasts take least squares.
    """
    n_columns = coding.shape[1]
    entries_per_level = np.diff(coding.indptr)
    has_one_level_per_column = np.array_equal(np.sort(coding.indices), np.arange(n_columns))
    if entries_per_level.max() <= 1 and has_one_level_per_column:
        is_base = entries_per_level == 0
        intercept = float(effects[is_base].sum())
        coefficients = np.empty(n_columns)
        coefficients[coding.indices] = (effects[~is_base] - intercept) / coding.data
        return coefficients, intercept

    with_intercept = np.c_[coding.toarray(), np.ones(effects.size)]
    solution, *_ = np.linalg.lstsq(with_intercept, effects)
    return solution[:-1], float(solution[-1])

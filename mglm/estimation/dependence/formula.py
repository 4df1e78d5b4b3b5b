"""Fits a regression formula for a copula's parameter, on the engine that fits a margin's formulas.

The copula's other estimated parameters are its *constants*, since they are the same on all rows. They are searched on
the *free scale*, where a parameter's range is the whole line.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mglm import registry
from mglm.base.bounds import all_points
from mglm.base.copula import Copula
from mglm.base.interval import from_free, to_free
from mglm.base.parameters import accepts_row_values, labels_of, names_of, ranges_of, value_of, values_of, with_values
from mglm.copulas.independence import is_independence
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.aliasing import empty_combination_findings
from mglm.design.design import Design
from mglm.design.leverage import Leverage, effective_number
from mglm.design.survey import Contrasts, Histogram, survey_variables
from mglm.design.terms import MAX_DENSE_COEFFICIENTS
from mglm.distributions.copulas import is_factor, is_vine
from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.distributions.model.marginal import Marginal
from mglm.engine.formulas import RowTerms, learn_penalty
from mglm.engine.learning import snap_to_constraints
from mglm.engine.likelihood import LikelihoodSums, likelihood_solver
from mglm.engine.newton import Point, Solver, Stop
from mglm.engine.penalty import without_penalty
from mglm.engine.predictor import flat_predictor, formula_link
from mglm.engine.search import STALLED_TOLERANCE
from mglm.errors import MglmError, listing, prefix_errors
from mglm.estimation.dependence.estimate import CopulaEstimate, convergence_findings
from mglm.estimation.dependence.formula_likelihood import (
    BlockWithBox,
    formula_derivatives,
    formula_loglik,
    formula_pieces,
    formula_sums,
)
from mglm.estimation.dependence.structure import structure_of
from mglm.estimation.dependence.structures.search import FLAT_BEYOND
from mglm.estimation.margins.estimators.existence import (
    FLAT_LIKELIHOOD_TOLERANCE,
    USELESS_STANDARD_ERROR,
    divergence_in_formula,
)
from mglm.estimation.margins.penalised_terms import term_fits
from mglm.findings import Finding, FindingKind
from mglm.formula.terms import Formula
from mglm.numerics import Array
from mglm.numerics.special import product_or_none

# How messages name the formula.
OWNER = "The formula for dependence"
# A search starts within ± this on the free scale. Nearer to an end, the likelihood is too flat to start from.
_MAX_FREE_START = 2.3
# A sandwich of fewer rows gives intervals that miss the truth twice as often as they should.
_MIN_ROWS = 20
# A response whose interval has a log width above this is all but certain, and says nothing about dependence.
_CERTAIN_LOG_WIDTH = -1e-8
# The longest step of a coefficient or a constant. Further on, the likelihood's quadratic model says little.
_MAX_STEP = 3.0
# A fit has converged when it is this many standard errors from the maximum.
_TOLERANCE = 1e-3
# The penalty is learnt at given constants, and again if they then move by more than so many standard errors.
_MAX_MOVE_OF_CONSTANTS = 0.25
# The penalty is learnt at most so many times.
_MAX_ALTERNATIONS = 4
# The usual names of the parameter that says how strong the dependence is.
_MAIN_PARAMETER_NAMES = ("rho", "theta")


def varying_parameter(copula: Copula, dim: int, free: Sequence[int]) -> int:
    """Return the position of the parameter that takes the formula, in a copula of `dim` responses.

    `free` are the positions of the estimated parameters. The choice is ρ or θ if it is among them, or else the first.
    """
    names = names_of(copula, dim)
    for index in free:
        if names[index] in _MAIN_PARAMETER_NAMES:
            return index
    return free[0]


def formula_refusal(copula: Copula, dim: int) -> str:
    """Return why a copula of `dim` responses cannot take a dependence formula, or an empty string if it can.

    A formula needs one estimated parameter that clearly sets the dependence, and that can differ from row to row.
    """
    remedy = "Use clayton, gumbel, frank or joe; or for two responses any copula but a vine."
    if is_vine(copula):
        return f"dependence is a formula for one parameter, and {copula} has a copula for each pair. {remedy}"
    if is_factor(copula):
        return f"dependence is a formula for one parameter, and a factor copula has a link for each response. {remedy}"

    free = np.flatnonzero(np.isnan(values_of(copula, dim))).tolist()
    if not free:
        return f"dependence is a formula for a free parameter, and {copula} has 0 to estimate. {remedy}"

    names = names_of(copula, dim)
    index = varying_parameter(copula, dim, free)
    name = names[index]
    grows_with_responses = len(names) > len(copula.parameters)
    is_the_only_main_parameter = name in _MAIN_PARAMETER_NAMES and names.count(name) == 1
    if len(free) > 1 and grows_with_responses and not is_the_only_main_parameter:
        return (
            f"dependence is a formula for one parameter, and {copula} has {len(free)} to estimate for {dim} responses. "
            f"{remedy}"
        )

    if not accepts_row_values(copula, index, dim):
        remedy = "fix it and leave another parameter free" if len(names) > 1 else "use another copula"
        return (
            f"The {copula.name} copula cannot take a {name} that differs from row to row. "
            f"Leave dependence out, or {remedy}. In a plugin, make the methods accept an array."
        )
    return ""


def with_median_copula(estimate: CopulaEstimate, source: Source[Block]) -> CopulaEstimate:
    """Return the estimate with the copula of the median row, and a note of the parameter's range over the rows.

    Under a dependence formula each row of `source` has a copula of its own, and summaries need one to stand for all.
    The median is read from a histogram of the linear predictor. A mean would follow a level whose coefficient diverges.
    An estimate without a formula is returned as it is.
    """
    formula = estimate.formula
    if formula is None:
        return estimate

    histogram, block_extremes = source.reduce(partial(_eta_histogram, formula))
    assert histogram is not None
    (median_eta,) = histogram.quantiles(np.array([0.5]))
    etas = np.array([min(block_extremes), median_eta, max(block_extremes)])
    copula_at_etas = formula.copula_with_values(formula.predictor.link.inverse(etas))
    lowest, median, highest = value_of(copula_at_etas, formula.dim, formula.parameter_index)

    values = values_of(formula.copula, formula.dim)
    values[formula.parameter_index] = median
    note = (
        f"The {formula.parameter_name} runs from {lowest:.4g} to {highest:.4g} over the rows. The copula and its "
        f"pairs are shown for the median row, at {median:.4g}."
    )
    return replace(estimate, copula=with_values(formula.copula, values, formula.dim), notes=[*estimate.notes, note])


def _eta_histogram(formula: CopulaFormula, block: Block) -> tuple[Histogram | None, list[float]]:
    """Return a histogram of the formula's linear predictor η on one block, and a list of its least and greatest value.

    Over several blocks, the histograms add up and the lists are joined. An empty block adds nothing to either.
    """
    eta = formula.predictor.eta(block)
    if not block.n_rows:
        return None, []
    return Histogram.of(eta, block.repeat_counts), [eta.min(), eta.max()]


class CopulaRegression:
    """A regression for one parameter of a copula, given the margins. One object serves all the candidate copulas.

    Attributes:
        names: The names of the responses that the copula joins.
        dim: The number of those responses.
        blocks: The rows, with their covariates.
        blocks_with_boxes: The same rows, with the bounds of each response's uniform under its fitted margin.
        n_obs: The number of rows, with their repeats.
        design: The formula's design.
        design_findings: The doubts about the design, which hold whatever the copula is.
    """

    def __init__(self, formula: Formula, marginals: Sequence[Marginal], source: Source[Block], n_obs: float) -> None:
        """Learn the formula's design on the rows of `source`, check it, and work out the `marginals`' uniforms."""
        self.names = [marginal.name for marginal in marginals]
        self.dim = len(marginals)
        self.blocks = source
        self.n_obs = n_obs
        with prefix_errors(OWNER):
            self.design = _learn_design(formula, source)
        self.blocks_with_boxes = source.map(partial(_with_box, marginals))
        self.design_findings = [*empty_combination_findings(self.design), *self._check_rows_per_level()]

    def _check_rows_per_level(self) -> list[Finding]:
        """Return a finding if some level or numeric term of the formula rests on few rows; refuse one with none.

        Only informative rows count: those in which at least two responses could have come out otherwise. They are
        counted by Kish's effective sample size (Σh)² / Σh², where h is a row's leverage on the level or term. A level
        of a fused term gets no finding, since it joins a group.
        """
        leverage = Leverage([self.design])
        all_moments, informative_moments = self.blocks_with_boxes.reduce(partial(_leverage_moments, leverage))
        total_leverage, _ = all_moments
        informative_leverage, _ = informative_moments

        uninformed_levels = leverage.describe_chosen((informative_leverage == 0) & (total_leverage > 0))
        if uninformed_levels:
            raise MglmError(
                f"{OWNER}: no row of {uninformed_levels} says anything of dependence, since all its responses but one "
                "are missing, without exposure, or sure to be zero. Pool it with lump(), or leave its rows out with "
                "where."
            )

        # A thin level of a fused term joins a group.
        thin_levels = leverage.describe_chosen((effective_number(informative_moments) < _MIN_ROWS) & ~leverage.is_fused)
        if not thin_levels:
            return []
        text = (
            f"The estimates for {thin_levels} rest on fewer than {_MIN_ROWS} rows, which makes their errors too low. "
            "Pool such levels with lump(), or remove the term."
        )
        return [Finding(FindingKind.FEW_CLUSTERS, text)]

    def fit(self, constant_fit: CopulaEstimate) -> CopulaEstimate:
        """Return the (penalised) maximum likelihood fit of the formula for one copula, with the margins held fixed.

        The search starts from `constant_fit`, the fit of that copula with the same parameters on all rows. Some of the
        copula's other parameters, its constants, may run to an end of their range or be left undetermined. Those are
        fixed where they are, and the rest are fitted again. The independence copula has no parameter, so its fit is
        returned as it is.
        """
        if is_independence(constant_fit.copula):
            return constant_fit
        start = self._starting_formula(constant_fit)
        formula, point = self._maximise(start)
        findings = list(self.design_findings)

        at_ends = _constants_at_ends(formula, point)
        if at_ends:
            formula, point = self._maximise(_with_constants_fixed(formula, at_ends))

        undetermined = _undetermined_constants(formula, point)
        if undetermined:
            findings.append(self._undetermined_finding(formula, undetermined))
            formula, point = self._maximise(_with_constants_fixed(formula, undetermined))

        # A coefficient that diverges already explains why the search did not converge.
        divergence_findings = self._divergence_findings(formula, point)
        if divergence_findings:
            findings += divergence_findings
        else:
            findings += convergence_findings(formula.copula, _has_converged(point))

        covariance = point.information.inverse()
        return CopulaEstimate(
            formula.copula,
            loglik=without_penalty(point).value,
            free=[start.parameter_index, *start.constant_indices],
            without_standard_error=[*at_ends, *undetermined],
            findings=[finding.with_subject(OWNER) for finding in findings],
            formula=formula,
            terms=term_fits({formula.parameter_name: formula.predictor}, formula.penalty, covariance),
        )

    def _starting_formula(self, constant_fit: CopulaEstimate) -> CopulaFormula:
        """Return the start of the search: a formula that gives every row the copula of the fit without covariates.

        The parameter that takes the formula, and any that ended on a bound, are first moved away from the ends of their
        ranges, where the likelihood is too flat to start from.
        """
        copula = constant_fit.copula
        values = values_of(copula, self.dim)
        ranges = ranges_of(copula, self.dim)
        index = varying_parameter(copula, self.dim, constant_fit.free)
        for i in (index, *constant_fit.without_standard_error):
            free_value = np.clip(to_free(ranges[i], values[i]), -_MAX_FREE_START, _MAX_FREE_START)
            values[i] = from_free(ranges[i], free_value)

        link = formula_link(names_of(copula, self.dim)[index], ranges[index])
        predictor = flat_predictor(self.design, link, values[index], self.blocks)
        constants = tuple(i for i in constant_fit.free if i != index)
        return CopulaFormula(with_values(copula, values, self.dim), self.dim, index, predictor, constants)

    def _maximise(self, formula: CopulaFormula) -> tuple[CopulaFormula, Point]:
        """Return the formula at the maximum of its penalised likelihood, and the solver's last point.

        `formula` is the start. If it has penalised terms, two steps alternate: the penalty is learnt at given values of
        the copula's other parameters (its constants), and then all unknowns are fitted under that penalty. They are
        kept apart because a constant may run to an end of its range. This stops when no constant has moved by more than
        a small share of its standard error, or else after `_MAX_ALTERNATIONS` rounds.
        """
        if not self.design.formula.has_penalty_or_shape_rule:
            return self._maximise_at_given_penalty(formula)

        for _ in range(_MAX_ALTERNATIONS):
            previous = self._with_learnt_penalty(formula)
            formula, point = self._maximise_at_given_penalty(previous)

            constants = slice(formula.predictor.coefficients.size, None)
            standard_errors = np.sqrt(point.information.inverse().variances()[constants])
            moves = np.abs(formula.vector - previous.vector)[constants]
            if (moves <= _MAX_MOVE_OF_CONSTANTS * standard_errors).all():
                break
        return formula, point

    def _with_learnt_penalty(self, formula: CopulaFormula) -> CopulaFormula:
        """Return the formula with its penalty learnt from the data, and its coefficients fitted under that penalty.

        The penalty has the smoothing parameters of smooths and credibility terms, and the groups of fused levels. The
        copula's other parameters, its constants, stay at their present values.
        """
        coefficients_only = replace(formula, constant_indices=())
        solver = self._unpenalised_solver(coefficients_only)
        start = _starting_point(solver, coefficients_only)
        row_terms = partial(_row_terms, coefficients_only)
        penalty, point = learn_penalty([self.design], solver, start, self.n_obs, self.blocks_with_boxes, row_terms)

        coefficients = point.vector
        if penalty.limits is not None:
            # A step to the quadratic model's maximum also brings the coefficients within the ties of their groups.
            coefficients = coefficients + point.step
        return replace(formula, predictor=formula.predictor.at(coefficients), penalty=penalty)

    def _maximise_at_given_penalty(self, formula: CopulaFormula) -> tuple[CopulaFormula, Point]:
        """Return the formula at the maximum over its coefficients and the copula's constants, and the solver's point.

        Newton's method starts from `formula`, and uses the penalty that it carries, if any. It runs first to a loose
        tolerance, at which a coefficient that diverges can still be recognised. It goes on only if there is none.
        """
        penalty = formula.penalty
        solver = self._unpenalised_solver(formula)
        if penalty is not None:
            solver = penalty.penalised_solver(solver)

        point = solver.run(_starting_point(solver, formula), FLAT_LIKELIHOOD_TOLERANCE, min_steps=1)
        if not self._divergence_findings(formula.at(point.vector), point):
            point = solver.run(point, _TOLERANCE)

        if penalty is not None:
            # Any linear limits that bind are now met exactly.
            penalty, point = snap_to_constraints(penalty, solver, point)
        return replace(formula.at(point.vector), penalty=penalty), point

    def _unpenalised_solver(self, formula: CopulaFormula) -> Solver:
        """Return a Newton solver for the copula's likelihood under this formula, without any penalty.

        Its vector has the formula's coefficients, which are unbounded. Then come the copula's other estimated
        parameters, on the scale where their range is the whole line, and within the bounds of their search.
        """

        def likelihood_sums(vector: Array) -> LikelihoodSums:
            return self.blocks_with_boxes.reduce(partial(formula_sums, formula.at(vector)))

        def loglik(vector: Array) -> float:
            return self.blocks_with_boxes.reduce(partial(formula_loglik, formula.at(vector)))

        solver = likelihood_solver(
            formula.maps, likelihood_sums, loglik, eliminate_factor=self.design.largest_factor_has_credibility
        )
        solver = replace(solver, max_step_length=_MAX_STEP)
        if not formula.constant_indices:
            return solver
        unbounded = [(-np.inf, np.inf)] * formula.predictor.coefficients.size
        low, high = np.transpose([*unbounded, *_search_ranges(formula)])
        return replace(solver, low=low, high=high)

    def _undetermined_finding(self, formula: CopulaFormula, indices: Sequence[int]) -> Finding:
        """Return the finding that the data do not determine the copula's parameters at these positions."""
        all_labels = labels_of(formula.copula, self.names)
        labels = tuple(all_labels[i] for i in indices)
        text = (
            f"The data do not determine {listing(labels)} of the {formula.copula.name} copula: very different values "
            "fit as well. Give a value in the copula's name, or choose a simpler copula."
        )
        return Finding(FindingKind.UNDETERMINED, text, labels)

    def _divergence_findings(self, formula: CopulaFormula, point: Point) -> list[Finding]:
        """Return a finding if some of the formula's coefficients have no finite estimate, or else an empty list.

        They are recognised from their covariance at the solver's `point`. If the copula's parameter cannot be negative,
        a likely cause is a level with no positive dependence, and the finding says so.
        """
        coefficients = slice(formula.predictor.coefficients.size)
        covariance = point.information.inverse().take(coefficients)
        findings = divergence_in_formula(formula.parameter_name, formula.predictor, covariance, point.is_maximum)

        takes_both_signs = ranges_of(formula.copula, self.dim)[formula.parameter_index].low < 0
        if takes_both_signs:
            return findings
        advice = "If dependence there is absent or negative, use a copula that takes both signs, as 'frank' does."
        return [replace(finding, text=f"{finding.text} {advice}") for finding in findings]


def _learn_design(formula: Formula, source: Source[Block]) -> Design:
    """Return the design of a dependence formula, with its levels, bands and knots learnt from the rows of `source`.

    Factors have treatment contrasts. It refuses a formula with too many coefficients, or with aliased columns.
    """
    contrasts: Contrasts = {None: registry.contrast("treatment")}
    data_survey = source.reduce(
        lambda block: survey_variables(
            formula, contrasts, block, lambda: block.repeat_counts, lambda: block.repeat_counts
        )
    )
    design = Design.learn(OWNER, formula, contrasts, data_survey, source)

    n_dense = len(design.coefficient_names)
    if design.largest_factor_has_credibility:
        # The levels of the largest factor are then eliminated, and need no dense matrix.
        n_dense -= design.maps.eliminated.size
    if n_dense > MAX_DENSE_COEFFICIENTS:
        raise MglmError(
            f"It needs {n_dense:,} coefficients, and the limit is {MAX_DENSE_COEFFICIENTS:,}. Use lump(), "
            "or credibility() for the largest factor."
        )

    # Making a predictor finds any aliasing. That is the formula's fault, and is refused before any copula is tried.
    return flat_predictor(design, registry.link("identity"), 0.0, source).design


def _starting_point(solver: Solver, formula: CopulaFormula) -> Point:
    """Return the likelihood and its derivatives at the formula's present values, or refuse if they are not finite."""
    point = solver.at(formula.vector)
    if point is None:
        raise MglmError(f"{OWNER} gives some rows no likelihood. Check its offsets, or try another copula.")
    return point


def _has_converged(point: Point) -> bool:
    """Return whether the solver converged, or stalled within a small share of a standard error of the maximum."""
    stalled_near_maximum = point.stop == Stop.STALLED and point.distance < STALLED_TOLERANCE
    return point.stop == Stop.CONVERGED or stalled_near_maximum


def _search_ranges(formula: CopulaFormula) -> list[tuple[float, float]]:
    """Return the bounds of the search for each constant parameter, on the scale where its range is the whole line."""
    structure = structure_of(formula.copula)
    return [structure.search_range(formula.dim, i) for i in formula.constant_indices]


def _constants_at_ends(formula: CopulaFormula, point: Point) -> list[int]:
    """Return the positions of the copula's constant parameters that have reached an end of their search.

    The constants are the estimated parameters that have no formula. The solver's `point` has them after the formula's
    coefficients, on the scale where their range is the whole line. A value beyond ±`FLAT_BEYOND` counts as an end too,
    since the likelihood is flat to rounding there.
    """
    free_values = point.vector[formula.predictor.coefficients.size :]
    at_ends = []
    for index, free_value, (low, high) in zip(
        formula.constant_indices, free_values, _search_ranges(formula), strict=True
    ):
        is_interior = max(low, -FLAT_BEYOND) < free_value < min(high, FLAT_BEYOND)
        if not is_interior:
            at_ends.append(index)
    return at_ends


def _undetermined_constants(formula: CopulaFormula, point: Point) -> list[int]:
    """Return the positions of the copula's constant parameters whose standard errors are too large to say anything.

    The cutoff is `USELESS_STANDARD_ERROR`, on the scale where a parameter's range is the whole line. The constants are
    the estimated parameters that have no formula. Their variances come from the information at the solver's `point`,
    where the constants follow the coefficients.
    """
    variances = point.information.inverse().variances()[formula.predictor.coefficients.size :]
    return [
        i
        for i, variance in zip(formula.constant_indices, variances, strict=True)
        if variance > USELESS_STANDARD_ERROR**2
    ]


def _with_constants_fixed(formula: CopulaFormula, indices: Sequence[int]) -> CopulaFormula:
    """Return the formula with the copula's parameters at these positions no longer estimated.

    Each keeps its present value. But one that is all but at an end of its range is put on that end, if the range
    includes it.
    """
    values = values_of(formula.copula, formula.dim)
    ranges = ranges_of(formula.copula, formula.dim)
    for i in indices:
        free_value = to_free(ranges[i], values[i])
        nearer_end = ranges[i].low if free_value < 0 else ranges[i].high
        if abs(free_value) >= FLAT_BEYOND and ranges[i].contains(nearer_end):
            values[i] = nearer_end

    still_estimated = tuple(i for i in formula.constant_indices if i not in indices)
    return replace(formula, copula=with_values(formula.copula, values, formula.dim), constant_indices=still_estimated)


def _with_box(marginals: Sequence[Marginal], block: Block) -> BlockWithBox:
    """Return the block with the bounds log F(y−) and log F(y) of each response, under its fitted margin."""
    return BlockWithBox(block, [marginal.side(block) for marginal in marginals])


def _leverage_moments(leverage: Leverage, rows: BlockWithBox) -> tuple[Array, Array]:
    """Return Σh and Σh² for each level and numeric term, over all of a block's rows and over its informative rows.

    Here h is a row's leverage on that level or term, and each result is (2, levels and terms). A row is informative
    about dependence if at least two of its responses could have come out otherwise: each of them is continuous there,
    or has an interval of uniforms that is narrower than (0, 1).
    """
    block, box = rows
    of_all_rows = leverage.moments(block, block.repeat_counts)
    if all_points(box):
        return of_all_rows, of_all_rows
    n_uncertain_responses = sum(side.is_point | (side.log_width < _CERTAIN_LOG_WIDTH) for side in box)
    is_informative = np.asarray(n_uncertain_responses > 1, dtype=float)
    return of_all_rows, leverage.moments(block, product_or_none(is_informative, block.repeat_counts))


def _row_terms(formula: CopulaFormula, vector: Array, rows: BlockWithBox) -> RowTerms:
    """Return what learning a penalty needs of one block, with the formula's coefficients at `vector`.

    That is the design, each row's log-likelihood with its derivatives, prior weights of 1, and the rows' repeats.
    """
    block, box = rows
    derivatives = formula_derivatives(formula.at(vector), block, box)
    prior_weights = np.ones(block.n_rows)
    return RowTerms(formula_pieces(formula, block), derivatives, prior_weights, block.repeat_counts)

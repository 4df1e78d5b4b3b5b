"""The tables of estimates that results hand out: coefficients, other parameters, and their covariance.

Each call builds a new table, so that a result cannot be changed through one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from mglm.base.interval import REAL, Interval, from_free, from_free_derivative, to_free
from mglm.base.parameters import labels_of, ranges_of, values_of
from mglm.design.terms import DesignTerm
from mglm.distributions.copulas import is_vine
from mglm.distributions.shocks.estimate import shock_labels
from mglm.errors import MglmError
from mglm.estimation.criteria import akaike_criterion
from mglm.estimation.dependence.structure import pair_summaries
from mglm.estimation.inference.large_matrices import has_separate_errors, positions_of_correlations
from mglm.estimation.margins.penalised_terms import TermFit
from mglm.estimation.margins.result import GlmFit, MarginResult
from mglm.estimation.result import CandidateSummary, ModelResult
from mglm.findings import FindingKind, findings_of_kind, parameters_without_estimate
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

# The names of the size copula's parameters and candidates start with this.
SIZE_PREFIX = "size."
# A 95% interval reaches this many standard errors to either side.
_Z_95 = float(special.ndtri(0.975))
# The dense covariance of so many parameters takes 800 MB.
_MAX_COVARIANCE_SIZE = 10_000
# The unbounded scale stretches without limit near an end of a parameter's range. A standard error on that scale above
# this one is taken as the sign of that, and the interval is then made on the parameter's own scale.
_MAX_UNBOUNDED_ERROR = 0.2
# A standard error below this is zero but for rounding, as is that of a level which is fused with the base.
_NEGLIGIBLE_ERROR = 1e-100
# The interval of a variance multiplies and divides its estimate by a cube. This floor on the root keeps that positive.
_MIN_CUBE_ROOT = 1e-3
# Near zero, noise adds to the estimate of a variance and does not scale it. So the upper end of its interval lies at
# most this many times as far above the estimate as that of a symmetric interval.
_MAX_UPPER_STRETCH = 1.75


class _EstimateRow(NamedTuple):
    """One parameter's estimate, its standard error, and the ends of its 95% interval. The fields name table columns."""

    estimate: float
    std_error: float
    lower: float
    upper: float


_ESTIMATE_COLUMNS = list(_EstimateRow._fields)


class PenalisedTerm(NamedTuple):
    """One term of a formula that was fitted with a penalty or with limits.

    Attributes:
        prefix: What stands before the term's name in a table, such as "dispersion.". It is empty for a plain mean.
        columns: The term in its design.
        n_coefficients: The number of its coefficients.
        fit: Its effective degrees of freedom, and for a credibility term its spread.
    """

    prefix: str
    columns: DesignTerm
    n_coefficients: int
    fit: TermFit


class _DependenceEstimates(NamedTuple):
    """The parameters of a dependence without a formula: the copula's, and then those of any ties across rows.

    Attributes:
        labels: Their names.
        rows: Their estimates, standard errors and intervals.
        free_indices: The positions of the parameters that are in the model's covariance, in the order of that matrix.
    """

    labels: list[str]
    rows: list[_EstimateRow]
    free_indices: list[int]


def coefficients(margin: MarginResult) -> pd.DataFrame:
    """Return a margin's coefficients with their standard errors, two-sided Wald tests and 95% intervals."""
    estimates = np.concatenate([fit.coefficients for fit in margin.parts])
    variances = np.concatenate([fit.coefficient_covariance.variances(fit.glm.reporting_matrix) for fit in margin.parts])
    standard_errors = np.sqrt(variances)

    # Under a penalty or limits, a coefficient without error was fixed or is tied to the base. It has no test.
    has_penalty_or_limits = any(fit.terms for fit in margin.fits)
    is_imposed = (standard_errors == 0) & has_penalty_or_limits
    with np.errstate(all="ignore"):
        z = estimates / np.where(is_imposed, np.nan, standard_errors)

    columns = {
        "estimate": estimates,
        "std_error": standard_errors,
        "z": z,
        "p_value": 2 * special.ndtr(-np.abs(z)),
        "lower": estimates - _Z_95 * standard_errors,
        "upper": estimates + _Z_95 * standard_errors,
    }
    return pd.DataFrame(columns, index=margin.shown_names)


def _check_covariance_size(n_parameters: int) -> None:
    """Refuse to build the dense covariance of so many parameters, if it would take too much memory."""
    if n_parameters > _MAX_COVARIANCE_SIZE:
        gigabytes = 8 * n_parameters**2 / 1e9
        raise MglmError(
            f"The covariance of {n_parameters:,} parameters would take {gigabytes:,.1f} GB, and the limit is "
            f"{_MAX_COVARIANCE_SIZE:,} parameters. A margin's `coefficients` has their standard errors, and "
            "`predict_interval` has those of predictions."
        )


def margin_covariance(margin: MarginResult) -> pd.DataFrame:
    """Return the covariance of a margin's coefficients as users see them, with their names on both axes.

    It is J·V·Jᵀ, where V is the covariance of all the margin's working parameters, and the sparse matrix J takes those
    to the reported coefficients. Only the result itself is as large as the square of their number.
    """
    names = margin.names()
    _check_covariance_size(len(names))

    # Constant parameters, such as a dispersion, get columns of zeros, so that they are left out.
    jacobian_blocks = []
    for glm in margin.marginal.glms:
        zero_columns = sparse.csr_array((len(glm.coefficient_names), len(glm.free_constant_names)))
        jacobian_blocks.append(sparse.hstack([glm.reporting_matrix, zero_columns]))
    jacobian = sparse.csr_array(sparse.block_diag(jacobian_blocks))

    # Tables show the occurrence of a paid claim first, which is not always its place in the margin's vector.
    shown_names = margin.shown_names
    if shown_names != names:
        jacobian = jacobian[pd.Index(names).get_indexer(pd.Index(shown_names))]

    matrix = margin.covariance.transformed(jacobian).matrix()
    return pd.DataFrame(matrix, index=shown_names, columns=shown_names, copy=False)


def _bounded_estimate(parameter_range: Interval, value: float, unbounded_error: float) -> _EstimateRow:
    """Return a parameter's estimate, with its standard error by the delta method and a 95% interval within its range.

    `unbounded_error` is the standard error on the scale where the parameter's range is the whole line, such as the log
    scale of a positive parameter. The interval is symmetric on that scale. But that scale stretches without limit close
    to an end of the range. So if `unbounded_error` is above `_MAX_UNBOUNDED_ERROR`, the interval is value ± 1.96
    standard errors, cut at the ends.
    """
    standard_error = unbounded_error * from_free_derivative(parameter_range, value)
    z = np.array([-_Z_95, _Z_95])
    if parameter_range == REAL or unbounded_error > _MAX_UNBOUNDED_ERROR:
        lower, upper = np.clip(value + z * standard_error, parameter_range.low, parameter_range.high)
    else:
        unbounded_value = to_free(parameter_range, value)
        lower, upper = from_free(parameter_range, unbounded_value + z * unbounded_error)
    return _EstimateRow(value, standard_error, lower, upper)


def parameter_table(margin: MarginResult) -> pd.DataFrame:
    """Return a margin's constant parameters, such as its dispersion, with their standard errors and 95% intervals.

    The standard deviation of each credibility term's effects follows them. A parameter that was fixed or ended on a
    bound has NaN for its error, and one that the data do not determine is NaN throughout. In a two-part margin, the
    parameters are those of the amounts.
    """
    fit = margin.fits[-1]
    glm = fit.reported
    ranges = fit.glm.spec.family.parameters

    # The constants follow the coefficients in the covariance, each on the scale where its range is the whole line.
    n_working_coefficients = glm.reporting_matrix.shape[1]
    variances = fit.covariance.variances()[n_working_coefficients:]
    free_scale_standard_errors = {}
    for name, variance in zip(glm.free_constant_names, variances, strict=True):
        free_scale_standard_errors[name] = np.nan if variance == 0 else np.sqrt(variance)

    rows = [
        _bounded_estimate(ranges[name], value, free_scale_standard_errors.get(name, np.nan))
        for name, value in glm.parameters.items()
    ]
    table = pd.DataFrame(rows, index=list(glm.parameters), columns=_ESTIMATE_COLUMNS, dtype=float)
    if "dispersion" in glm.parameters and fit.dispersion_factor != 1:
        log_error = free_scale_standard_errors.get("dispersion", np.nan)
        table.loc["dispersion", ["lower", "upper"]] = _dispersion_interval(fit, log_error)

    undetermined_names = parameters_without_estimate(findings_of_kind(fit.findings, FindingKind.UNDETERMINED))
    table[table.index.isin(undetermined_names)] = np.nan

    for term in penalised_terms(margin):
        if term.fit.spread is not None:
            label = f"{term.prefix}sd[{term.columns.name}]"
            table.loc[label] = list(_spread_estimate(term.fit.spread, term.fit.log_spread_standard_error))
    return table


def _dispersion_interval(fit: GlmFit, log_error: float) -> Array:
    """Return the two ends of a 95% interval for a GLM's dispersion, where `log_error` is the standard error of its log.

    The interval lies around the dispersion of a new row, which allows for the degrees of freedom of the mean. It
    reaches down at least to the dispersion that is reported, which is usually the smaller maximum likelihood estimate.

    Where the variance is φ·V(μ) and φ is the only constant, the estimate is taken as φ·χ²/ν with ν = 2 / log_error².
    That is exact for a normal response. Beside a Tweedie's power, log φ is nearly normal instead. Any other dispersion,
    such as a count's, gets the usual interval of a bounded parameter.
    """
    dispersion = fit.predictive.parameters["dispersion"]
    if not fit.glm.has_free_dispersion:
        estimate = _bounded_estimate(fit.glm.spec.family.parameters["dispersion"], dispersion, log_error)
        ends = np.array([estimate.lower, estimate.upper])
    elif len(fit.glm.free_constant_names) == 1:
        df = 2 / log_error**2
        high_and_low_quantiles = special.chdtri(df, [0.025, 0.975])
        ends = dispersion * df / high_and_low_quantiles
    else:
        ends = dispersion * np.exp(np.array([-_Z_95, _Z_95]) * log_error)

    highest_ends = [fit.reported.parameters["dispersion"], np.inf]
    return np.minimum(ends, highest_ends)


def _spread_estimate(spread: float, log_error: float) -> _EstimateRow:
    """Return the standard deviation of a credibility term's effects, with its standard error and a 95% interval.

    `log_error` is the standard error of the log of the `spread`. The cube root of an estimated variance is nearly
    normal (Wilson and Hilferty, 1931), so the ends are spread × (1 ± 1.96 × ⅔ × log_error)^1.5, and not below zero.
    """
    relative_cube_roots = np.maximum(1 + np.array([-_Z_95, _Z_95]) * log_error * 2 / 3, 0)
    lower, upper = spread * relative_cube_roots**1.5
    return _EstimateRow(spread, spread * log_error, lower, upper)


def _shared_variance_interval(share: float, log_odds_error: float) -> Array:
    """Return a 95% interval for the `share` of a normal score's variance that a key's rows have in common.

    The odds, share / (1 − share), are the variance of a random effect, and `log_odds_error` is the standard error of
    their log. An estimate from few groups behaves as a chi-squared, and may lie far below the truth. So the odds are
    multiplied and divided by (1 − 1.96 × log_odds_error / 3)³, from the Wilson–Hilferty cube root. The upper end is
    limited, because near zero the noise adds to the estimate and does not scale it.
    """
    lower_factor = np.maximum(1 - _Z_95 * log_odds_error / 3, _MIN_CUBE_ROOT) ** 3
    upper_factor = np.minimum(1 / lower_factor, 1 + _MAX_UPPER_STRETCH * _Z_95 * log_odds_error)
    odds = share / (1 - share) * np.array([lower_factor, upper_factor])
    return odds / (1 + odds)


def penalised_terms(margin: MarginResult) -> Iterator[PenalisedTerm]:
    """Yield every term of every formula, for those of a margin's GLMs that were fitted with a penalty or limits."""
    for fit in margin.parts:
        if not fit.terms:
            continue
        for parameter, predictor in fit.glm.predictors_by_parameter.items():
            for term in predictor.design.terms:
                yield PenalisedTerm(
                    prefix=fit.glm.spec.term_prefix(parameter),
                    columns=term,
                    n_coefficients=predictor.design.coefficient_positions(term).size,
                    fit=fit.term(parameter, term.text),
                )


def _dependence_estimates(result: ModelResult) -> _DependenceEstimates:
    """Return the parameters of a copula that has no formula, and then those of any shocks and ties, with intervals.

    A parameter that is not in the model's covariance, because it was fixed or ended on a bound, has NaN for its error.
    Ties across rows are correlations between the rows that share a key, such as a customer. The result has the labels,
    a row of estimates for each, and the positions of the parameters that are in the covariance.
    """
    stack = result.stack.without_size_copula
    labels = labels_of(stack.copula, stack.joined_names)
    values = values_of(stack.copula, stack.dim)
    ranges = list(ranges_of(stack.copula, stack.dim))
    free_indices = list(stack.free_indices)

    names = [margin.name for margin in result.margins]
    for shock, labels_of_shock in zip(stack.shocks, shock_labels(stack.shocks, names), strict=True):
        free_indices += [values.size + i for i in shock.free]
        labels = labels + labels_of_shock
        values = np.append(values, shock.values)
        ranges = ranges + shock.ranges
    start_of_ties = values.size

    ties = stack.across
    if ties is not None:
        labels = labels + ties.labels(stack.joined_names)
        values = np.append(values, ties.values)
        ranges = ranges + ties.ranges
        free_indices += [start_of_ties + i for i in ties.free]

    free_scale_standard_errors = np.full(values.size, np.nan)
    if result.covariance is not None:
        dependence_covariance = result.covariance.take(slice(stack.n_margin_parameters, stack.vector.size))
        free_scale_standard_errors[free_indices] = np.sqrt(dependence_covariance.variances())
    rows = [_bounded_estimate(ranges[i], values[i], free_scale_standard_errors[i]) for i in range(values.size)]

    # The first parameters of exchangeable ties are shares of variance, one for each response.
    if ties is not None and ties.across.time is None:
        for i in range(start_of_ties, start_of_ties + ties.dim):
            lower, upper = _shared_variance_interval(values[i], free_scale_standard_errors[i])
            rows[i] = rows[i]._replace(lower=lower, upper=upper)
    return _DependenceEstimates(labels, rows, free_indices)


def _copula_formula_estimates(result: ModelResult) -> tuple[list[str], list[_EstimateRow]]:
    """Return the labels and the estimates, with errors and 95% intervals, of a copula that has a formula.

    The formula's coefficients come first, then the copula's other estimated parameters, and then the standard deviation
    of each credibility term's effects.
    """
    stack = result.stack
    formula = stack.copula_formula
    assert formula is not None
    predictor = formula.predictor

    # The formula's coefficients and then the copula's constants are the last entries of the model's covariance.
    n_parameters = formula.vector.size
    if result.covariance is None:
        covariance = Covariance.zeros(n_parameters).scaled(np.nan)
    else:
        covariance = result.covariance.take(slice(-n_parameters, None))

    coefficient_covariance = covariance.take(slice(predictor.coefficients.size))
    standard_errors = np.sqrt(coefficient_covariance.variances(predictor.reporting))
    standard_errors[standard_errors < _NEGLIGIBLE_ERROR] = 0.0
    labels = formula.coefficient_names
    rows = [
        _EstimateRow(estimate, error, lower=estimate - _Z_95 * error, upper=estimate + _Z_95 * error)
        for estimate, error in zip(predictor.reported, standard_errors, strict=True)
    ]

    constant_standard_errors = np.sqrt(covariance.variances()[predictor.coefficients.size :])
    free_scale_standard_errors = dict(zip(formula.constant_indices, constant_standard_errors, strict=True))
    values = values_of(formula.copula, stack.dim)
    ranges = ranges_of(formula.copula, stack.dim)
    # The first estimated parameter is the one that has the formula.
    for i in result.estimate.free[1:]:
        labels.append(labels_of(formula.copula, stack.joined_names)[i])
        rows.append(_bounded_estimate(ranges[i], values[i], free_scale_standard_errors.get(i, np.nan)))

    # A formula without a penalty has no fits of its terms.
    for term, term_fit in zip(predictor.design.terms, result.estimate.terms, strict=False):
        if term_fit.spread is not None:
            labels.append(f"{formula.parameter_name}.sd[{term.name}]")
            rows.append(_spread_estimate(term_fit.spread, term_fit.log_spread_standard_error))
    return labels, rows


def dependence_table(result: ModelResult) -> pd.DataFrame:
    """Return the parameters of a model's copula, of its ties across rows, and of its size copula, in this order."""
    table = copula_table(result)
    if result.stack.size_copula is None:
        return table
    size_table = copula_table(result.of_sizes).set_axis(_size_copula_labels(result))
    return pd.concat([table, size_table])


def _size_copula_labels(result: ModelResult) -> list[str]:
    """Return what tables call the size copula's parameters, such as "size.theta". One correlation is "size.rho"."""
    sizes = result.stack.of_sizes
    labels = labels_of(sizes.copula, sizes.joined_names)
    pair_of_names = f"[{','.join(sizes.joined_names)}]"
    if sizes.dim == 2 and not is_vine(sizes.copula):
        labels = [label.removesuffix(pair_of_names) for label in labels]
    return [f"{SIZE_PREFIX}{label}" for label in labels]


def copula_table(result: ModelResult) -> pd.DataFrame:
    """Return the parameters of a model's copula, and of any ties across rows, with standard errors and 95% intervals.

    A parameter that the data do not determine is NaN throughout.
    """
    if result.stack.copula_formula is None:
        labels, rows, _free_indices = _dependence_estimates(result)
    else:
        labels, rows = _copula_formula_estimates(result)

    values = np.array(rows).reshape(-1, len(_ESTIMATE_COLUMNS))
    has_no_estimate = np.isin(labels, parameters_without_estimate(result.estimate.findings))
    values[has_no_estimate] = np.nan
    return pd.DataFrame(values, index=labels, columns=_ESTIMATE_COLUMNS)


def model_covariance(result: ModelResult) -> pd.DataFrame:
    """Return the covariance of all a model's estimated parameters, on the scales on which users see them.

    Each margin's parameters come first, named `response:name`, and then those of the dependence. All entries are NaN if
    the model was fitted without standard errors.
    """
    stack = result.stack
    names = []
    for margin in result.margins:
        names += [f"{margin.name}:{name}" for name in margin.names(with_parameters=True)]
    if stack.copula_formula is None:
        estimates = _dependence_estimates(result)
        names += [estimates.labels[i] for i in estimates.free_indices]
    else:
        names += stack.copula_formula.coefficient_names
        names += [labels_of(stack.copula, stack.joined_names)[i] for i in stack.copula_formula.constant_indices]
    if stack.size_copula is not None:
        size_labels = _size_copula_labels(result)
        names += [size_labels[i] for i in stack.size_copula.free_indices]
    _check_covariance_size(len(names))

    if result.covariance is None:
        return pd.DataFrame(np.nan, index=names, columns=names)
    matrix = result.covariance.transformed(stack.reporting_jacobian()).matrix()
    if has_separate_errors(result):
        # Of a large matrix's correlations, only the variances are known.
        variances = matrix.diagonal().copy()
        correlations = positions_of_correlations(stack)
        matrix[correlations] = matrix[:, correlations] = np.nan
        np.fill_diagonal(matrix, variances)
    return pd.DataFrame(matrix, index=names, columns=names, copy=False)


def pair_table(result: ModelResult) -> pd.DataFrame:
    """Return Kendall's τ and the tail dependence of each pair of responses, and then of each pair of joined sizes."""
    table = copula_pair_table(result)
    if result.stack.size_copula is None:
        return table
    size_table = copula_pair_table(result.of_sizes)
    return size_table if table.empty else pd.concat([table, size_table])


def copula_pair_table(result: ModelResult) -> pd.DataFrame:
    """Return Kendall's τ and the lower and upper tail dependence of each pair in the copula, or each edge of a vine."""
    rows = pair_summaries(result.estimate.copula, result.stack.joined_names) if result.stack.dim > 1 else []
    return pd.DataFrame(rows, columns=["pair", "copula", "tau", "lower_tail", "upper_tail"]).set_index("pair")


def candidate_table(result: ModelResult) -> pd.DataFrame:
    """Return a row for each copula that the fit tried, best first, and then for each size copula, best first.

    A row's AIC is that of the whole model, with the best candidate for the other of the two copulas.
    """
    lines = list(result.candidates)
    if not result.size_candidates:
        return pd.DataFrame(lines, columns=CandidateSummary._fields)

    def added_to_aic(line: CandidateSummary) -> float:
        return akaike_criterion(line.copula_loglik, line.n_parameters)

    aic_without_size_copula = lines[0].aic if lines else sum(margin.aic for margin in result.margins)
    if result.stack.dim < 2 and not result.estimate.across_entries.all:
        lines = []
    lines = [line._replace(aic=line.aic + added_to_aic(result.size_candidates[0])) for line in lines]
    for line in result.size_candidates:
        aic = aic_without_size_copula + added_to_aic(line)
        lines.append(line._replace(copula=f"{SIZE_PREFIX}{line.copula}", aic=aic))
    return pd.DataFrame(lines, columns=CandidateSummary._fields)

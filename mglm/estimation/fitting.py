"""The stages of a fit after the data are opened: fit the margins, fit the dependence, work out the errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mglm.estimation.across.fitting import with_ties
from mglm.estimation.dependence.merging import with_shared_rows
from mglm.estimation.dependence.unused import unused_copula_findings
from mglm.estimation.inference.covariances import with_clustered_errors, with_errors_across_rows, with_two_stage_errors
from mglm.estimation.inference.shared_pass import SharedPass
from mglm.estimation.joint_tails.checking import findings_on_joint_tails
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.problem import FitOptions, FitProblem
from mglm.estimation.result import ModelResult
from mglm.estimation.row_sets import DependenceSpec, RowSet, count_policies, fit_row_sets, whole_model
from mglm.estimation.shocks.fitting import fit_under_shocks


def fit_margin(problem: FitProblem) -> MarginResult:
    """Return the fit of a problem's only margin, without a copula. Its errors are clustered if the options say so."""
    if problem.claim_problems:
        margin = fit_margin(problem.of_only_margin)
        # The margin was fitted to claims, but the rows that it reports as left out are policies.
        _, left_out = count_policies(problem)
        return with_shared_rows([margin], replace(margin.rows, left_out=left_out))[0]

    margins, fitted = problem.fit()
    if problem.options.cluster:
        model = ModelResult.independent(margins, fitted.n_obs, configuration={})
        margins = with_clustered_errors(model, fitted.data, problem.options.cluster_keys, both_stages=False).margins
    return margins[0].for_new_rows()


def fit_model(problem: FitProblem, dependence: DependenceSpec, configuration: Mapping[str, Any]) -> ModelResult:
    """Return the fitted margins and copulas, with their standard errors as the options ask.

    A finding is added if the copula joins nothing, although the user could have expected it to join something.

    Args:
        problem: The margins with their data.
        dependence: The copulas to fit.
        configuration: The model as it was asked for. It names the method, and is kept with the result.
    """
    row_sets = fit_row_sets(problem, dependence, configuration)
    if problem.options.across.shocks:
        result = fit_under_shocks(problem, row_sets)
    else:
        result = whole_model(problem, [_with_copula_and_errors(row_set, problem.options) for row_set in row_sets])

    # Penalties and the like served only the rows of the fit, and are dropped.
    result = replace(result, estimate=result.estimate.for_new_rows())
    if any(spec.has_penalty_or_shape_rule for spec in problem.specs):
        result = replace(result, margins=tuple(margin.for_new_rows() for margin in result.margins))

    main_specs = [margin.main_spec for margin in problem.margins]
    copula_is_automatic = configuration.get("copula") == "auto"
    result.estimate.findings.extend(unused_copula_findings(main_specs, dependence.copulas, copula_is_automatic))
    return result


def _with_copula_and_errors(row_set: RowSet, options: FitOptions) -> ModelResult:
    """Return the model of margins that share their rows, with its copula, any ties across rows, and then its errors.

    `options` are the other arguments of `fit`. The copula is then checked for joint tails that it misses.
    """
    fitted = row_set.fitted
    copulas = row_set.dependence.copulas
    # Ties across rows do not reach the sizes of claims, though their key still clusters the errors.
    ties = None if row_set.are_claims else options.across.ties

    # For some two-stage fits, the last pass of the copula's search can add up the sandwich as well.
    is_joint = row_set.independent.configuration.get("method") == "joint"
    is_simple_two_stage = row_set.dependence.formula is None and ties is None and not is_joint
    shared_pass = None
    if options.standard_errors and is_simple_two_stage and len(copulas) == 1:
        shared_pass = SharedPass.of(row_set.without_dependence(), copulas[0], fitted.data)

    result = row_set.with_copulas(shared_pass)
    if ties is not None:
        data_by_key = replace(fitted.data, source=ties.group_by_key(fitted.data.source), subsample=None)
        result = with_ties(result, ties, replace(fitted, data=data_by_key))
        result = with_errors_across_rows(result, data_by_key, options.cluster_keys, options.standard_errors)
    elif options.cluster:
        result = with_clustered_errors(
            result, fitted.data, options.cluster_keys, options.standard_errors, shared_pass=shared_pass
        )
    elif options.standard_errors:
        result = with_two_stage_errors(result, fitted.data, shared_pass)

    argument = "size_copula" if result.has_only_sizes else "copula"
    result.estimate.findings += findings_on_joint_tails(result, fitted.data, options.cluster_keys, argument)
    if result.stack.size_copula is not None:
        on_sizes = findings_on_joint_tails(result.of_sizes, fitted.data, options.cluster_keys, "size_copula")
        result.size_estimate.findings += on_sizes
    return result

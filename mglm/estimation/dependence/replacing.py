"""A fitted model under another copula, other shocks or other ties. What is not replaced stays as it was fitted."""

from dataclasses import replace
from enum import Enum

import numpy as np

from mglm.base.copula import Copula
from mglm.base.parameters import values_of
from mglm.copulas.elliptical import Gaussian
from mglm.copulas.independence import Independence, is_independence
from mglm.distributions.shocks.specification import AcrossEntries, have_same_key
from mglm.distributions.ties.estimate import AcrossEstimate, are_compatible, ties_from_shares, within_row_correlations
from mglm.distributions.ties.specification import OWNER, Across, check_across
from mglm.errors import MglmError, prefix_errors
from mglm.estimation.dependence.completing import CompletedCopula, complete_copula, kept_estimate
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.given_shocks import NewShocks, complete_shocks
from mglm.estimation.dependence.sizes import SIZE_COPULA, refuse_nothing_to_join
from mglm.estimation.result import ModelResult
from mglm.findings import Finding, FindingKind, findings_of_kind
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance


class Unchanged(Enum):
    """The default of an argument for which None has a meaning of its own."""

    AS_FITTED = "as fitted"

    def __repr__(self) -> str:
        return "<as fitted>"


AS_FITTED = Unchanged.AS_FITTED

# Findings of these kinds are about the data or the margins, so they hold under any dependence.
_KINDS_ABOUT_THE_DATA = (FindingKind.PATTERN_OF_ZEROS, FindingKind.NOT_AT_RANDOM, FindingKind.SINGULAR_INFORMATION)


def with_dependence(result: ModelResult, copula: Copula | None, entries: AcrossEntries | Unchanged) -> ModelResult:
    """Return the fitted model with another copula, or with other shocks and ties across rows. Nothing is refitted.

    The margins stay as they are. The findings and the covariance are kept for the parts of the model that stay. The
    table of candidates is dropped. The log-likelihood becomes NaN, except under a given independence with no `across`.

    Args:
        result: The fitted model.
        copula: The new copula. A parameter that it leaves open stays as fitted. None keeps the whole fitted copula.
        entries: All the new shocks and ties. A parameter that they leave open stays as fitted. `AS_FITTED` keeps all.
    """
    fitted = result.estimate
    shocks = NewShocks.as_fitted(fitted.shocks)
    across: Across | Unchanged | None = AS_FITTED
    if isinstance(entries, AcrossEntries):
        new_copula = fitted.copula if copula is None else copula
        if type(new_copula) is not Gaussian and not is_independence(new_copula):
            entries = entries.beside_any_copula(result.stack.joined_names)
        shocks = complete_shocks(entries.shocks, result)
        across = AS_FITTED if _names_fitted_ties(entries.ties, fitted.across) else entries.ties
    keeps_shocks = shocks.are_same_as(fitted.shocks)

    had_ties = fitted.across is not None
    has_ties = had_ties if across is AS_FITTED else across is not None
    keeps_ties = has_ties and across is AS_FITTED
    ties_are_unchanged = keeps_ties or not (had_ties or has_ties)
    has_across = has_ties or bool(shocks.shocks)
    completed = None if copula is None else _completed_copula(result, copula, has_across)
    if completed is not None and completed.is_unchanged:
        completed = None
    keeps_copula = completed is None
    if keeps_copula and ties_are_unchanged and keeps_shocks:
        return result

    if completed is None:
        estimate = _estimate_with_fitted_copula(result)
        copula_entries = None
    else:
        estimate, copula_entries = kept_estimate(completed, fitted, result.stack.joined_names)
        if is_independence(estimate.copula) and not has_across:
            estimate.loglik = 0.0
    if has_ties:
        _check_no_formula(estimate)
        estimate.copula = _copula_for_tied_rows(estimate.copula, result.stack.dim)

    estimate.shocks = shocks.shocks
    if isinstance(across, Across):
        estimate.across = _given_ties(result, across, estimate.copula)
    elif has_ties and completed is not None:
        estimate.across = _fitted_ties_under_copula(result, completed.copula, estimate.copula)
    elif has_ties:
        estimate.across = fitted.across
    estimate.notes += [f"Rows are tied by {entry}." for entry in estimate.across_entries.all]

    estimate.findings = [
        finding
        for finding in fitted.findings
        if finding in estimate.findings or _finding_still_holds(finding, result, keeps_copula, keeps_ties)
    ]
    size_estimate = result.size_estimate
    if not (keeps_shocks or is_independence(size_estimate.copula)):
        # The size copula joins what the shocks leave, so its likelihood was that under the fitted shocks.
        size_estimate = replace(size_estimate, loglik=np.nan)
    return replace(
        result,
        estimate=estimate,
        size_estimate=size_estimate,
        configuration=_new_configuration(result, estimate, completed),
        candidates=(),
        size_candidates=(),
        covariance=_remaining_covariance(result, estimate, copula_entries, shocks),
    )


def _names_fitted_ties(requested: Across | None, fitted: AcrossEstimate | None) -> bool:
    """Return whether the `requested` ties leave their correlations open, and have the `fitted` ones' key and time."""
    if requested is None or fitted is None or requested.rho is not None:
        return False
    return have_same_key(requested, fitted.across) and requested.time == fitted.across.time


def with_size_copula(result: ModelResult, copula: Copula) -> ModelResult:
    """Return the fitted model with another copula for the sizes of its claims. Nothing is refitted.

    A parameter that `copula` leaves open stays as fitted, with its error. The margins and all the other dependence stay
    too. The table of candidates is dropped, and the log-likelihood becomes NaN unless the sizes are now independent.
    """
    if not result.roles.sizes:
        if is_independence(copula):
            return result
        refuse_nothing_to_join([margin.specification.main_spec for margin in result.margins])

    fitted = result.size_estimate
    names = [result.margins[margin].name for margin in result.roles.sizes]
    with prefix_errors(SIZE_COPULA):
        completed = complete_copula(copula, fitted.copula, names)
    if completed.is_unchanged:
        return result

    estimate, kept_entries = kept_estimate(completed, fitted, names)
    estimate.findings += findings_of_kind(fitted.findings, *_KINDS_ABOUT_THE_DATA)
    configuration = dict(result.configuration)
    if is_independence(estimate.copula):
        estimate.loglik = 0.0
        configuration.pop(SIZE_COPULA, None)
    else:
        configuration[SIZE_COPULA] = str(completed.requested)

    covariance = result.covariance
    if covariance is not None:
        start_of_size_copula = covariance.size - result.stack.n_size_copula_parameters
        covariance = covariance.take(np.append(np.arange(start_of_size_copula), start_of_size_copula + kept_entries))
    return replace(
        result,
        size_estimate=estimate,
        configuration=configuration,
        candidates=(),
        size_candidates=(),
        covariance=covariance,
    )


def _estimate_with_fitted_copula(result: ModelResult) -> CopulaEstimate:
    """Return the model's fitted copula without its shocks and ties, for a model in which those are being changed.

    The log-likelihood is NaN, since the new model has not been evaluated on the data.
    """
    note = "The ties across rows were changed after the fit, so this model has not been evaluated on the data."
    return replace(result.estimate, loglik=np.nan, notes=[note], findings=[], across=None, shocks=())


def _check_no_formula(estimate: CopulaEstimate) -> None:
    """Refuse an estimate that has a formula for the dependence, in a model that will have ties across rows."""
    if estimate.formula is not None:
        raise MglmError(
            "across does not go with a formula for the dependence, unless all its entries are shocks. Give a copula "
            "for all rows too, as in with_copula('gaussian(rho=0.3)', across=…)."
        )


def _completed_copula(result: ModelResult, copula: Copula, has_across: bool) -> CompletedCopula:
    """Return the copula that the user gives, checked against the model and with its open parameters as fitted.

    `has_across` says whether the new model will have shocks or ties across rows.
    """
    dim = result.stack.dim
    if has_across and dim < 2 and _is_gaussian_without_correlation(copula):
        # With one response, "gaussian" names no copula within a row.
        copula = Independence()
    if dim < 2 and not is_independence(copula):
        raise MglmError(
            f"A copula joins at least 2 responses that are not conditional on a count, and this model has {dim}. "
            "To join costs or the parts of a claim, give size_copula. Or fit a model with more such responses, as the "
            "policies' totals with occurrence are. For independent responses, use 'independence'. To change only the "
            "ties between rows, give across alone."
        )
    return complete_copula(copula, result.estimate.copula, result.stack.joined_names)


def _is_gaussian_without_correlation(copula: Copula) -> bool:
    """Return whether this is the built-in Gaussian copula, with a correlation that is zero or is not given."""
    return type(copula) is Gaussian and not np.nan_to_num(values_of(copula, 2)).any()


def _copula_for_tied_rows(copula: Copula, dim: int) -> Copula:
    """Return the copula within a row, for `dim` responses, in the form that ties across rows need.

    Ties need a matrix of correlations within a row, so independence is written as a Gaussian copula with ρ = 0.
    """
    return Gaussian(rho=0.0) if dim > 1 and is_independence(copula) else copula


def _given_ties(result: ModelResult, across: Across, copula: Copula) -> AcrossEstimate:
    """Return the ties across rows that the user gives, once they are checked against the margins and the `copula`."""
    _check_copula_takes_ties(result, copula)
    return AcrossEstimate.from_given_rho(across, copula, result.stack.dim)


def _check_copula_takes_ties(result: ModelResult, copula: Copula) -> None:
    """Refuse a copula within a row, or margins, with which the model's rows cannot be tied across."""
    joined = [result.margins[i].specification.main_spec for i in result.roles.joined]
    check_across([] if is_independence(copula) else [copula], joined)


def _fitted_ties_under_copula(result: ModelResult, requested: Copula, copula: Copula) -> AcrossEstimate:
    """Return the model's ties across rows, carried over to a new copula within a row; or refuse if they do not fit it.

    With several responses, the new copula must be Gaussian or independence. Ties that run over time stay as they are.
    So do shares that the user gave, where a share is the part of the variance of a response's normal score that a key's
    rows have in common. The correlations between different responses in different rows then follow the new copula.
    Under independence, each response keeps only its ties with itself. Any other ties stay, if some distribution has
    both them and the new copula.

    Args:
        result: The fitted model, which has ties.
        requested: The new copula as the user gave it, for messages.
        copula: The same copula in the form that ties need, where independence is a Gaussian with ρ = 0.
    """
    ties = result.estimate.across
    assert ties is not None
    if not (is_independence(requested) or type(copula) is Gaussian or ties.dim == 1):
        raise MglmError(
            f"The rows of this model are tied by {ties.across}, and ties need the Gaussian copula, not {requested}. "
            "To keep the ties, give a Gaussian copula, as in 'gaussian(rho=0.8)'. To remove them, add across=None, "
            "and compare with with_copula(across=None), which has none either."
        )
    _check_copula_takes_ties(result, copula)
    if ties.across.time is not None:
        return ties

    has_given_shares = ties.across.rho is not None and np.ndim(ties.across.rho) < 2
    if has_given_shares:
        shares = np.array(ties.across.rho) * np.ones(ties.dim)
        between_rows = ties_from_shares(shares, within_row_correlations(copula, ties.dim))
        _check_compatible(ties, requested, copula, between_rows)
        return AcrossEstimate.from_given_rho(ties.across, copula, ties.dim)

    if is_independence(requested):
        return _without_ties_between_responses(ties)
    _check_compatible(ties, requested, copula, ties.as_matrix(ties.values))
    return ties


def _without_ties_between_responses(ties: AcrossEstimate) -> AcrossEstimate:
    """Return the ties across rows for independent responses: each keeps its correlation with itself in other rows.

    Those correlations are the first `ties.dim` of the values. The rest are between different responses, and become
    zeros that are no longer estimated.
    """
    is_of_one_response = np.arange(ties.values.size) < ties.dim
    values = np.where(is_of_one_response, ties.values, 0.0)
    free = tuple(i for i in ties.free if i < ties.dim)
    across = ties.across
    if across.rho is not None:
        across = replace(across, rho=values[: ties.dim].tolist())
    return replace(ties, across=across, values=values, free=free)


def _check_compatible(ties: AcrossEstimate, requested: Copula, copula: Copula, between_rows: Array) -> None:
    """Refuse a copula within a row if no distribution has both it and these correlations between the rows of a key.

    The message suggests ties that are near the fitted ones, and that do go with the copula. They keep each response's
    correlation with itself, its share, if that works. Otherwise all responses get the largest share.

    Args:
        ties: The fitted ties.
        requested: The new copula as the user gave it, for the message.
        copula: The same copula as a Gaussian, which has the correlation matrix within a row.
        between_rows: The correlations of the normal scores of two rows of a key, as (responses, responses).
    """
    within_row = within_row_correlations(copula, ties.dim)
    if are_compatible(between_rows, within_row):
        return

    shares = np.diag(between_rows).round(3)
    if are_compatible(ties_from_shares(shares, within_row), within_row):
        suggestion = replace(ties.across, rho=shares.tolist())
    else:
        suggestion = replace(ties.across, rho=float(shares.max()))
    raise MglmError(
        f"The model's correlations between the rows of a key contradict those of {requested} within a row: no "
        f'distribution has both. Give ties that follow the copula, as in across="{suggestion}". '
        "To remove the ties, add across=None."
    )


def _finding_still_holds(finding: Finding, result: ModelResult, keeps_copula: bool, keeps_ties: bool) -> bool:
    """Return whether a finding about the fitted dependence in `result` still holds once part of that is replaced.

    It holds if it is about the data or the margins, or about a part that stays: the copula if `keeps_copula`, and the
    ties across rows if `keeps_ties`. In a model with ties, a finding that could be about either part is dropped.
    """
    had_ties = result.estimate.across is not None
    if finding.kind in _KINDS_ABOUT_THE_DATA:
        return True
    # The margins come from the joint fit too, and under across their standard errors rest on the keys too.
    if finding.kind == FindingKind.NOT_CONVERGED and result.is_joint:
        return True
    if finding.kind == FindingKind.FEW_CLUSTERS and (had_ties or result.estimate.shocks):
        return True

    names_a_tie = any(name.startswith(f"{OWNER}.") for name in finding.parameters)
    if finding.kind == FindingKind.MISFIT or names_a_tie:
        return keeps_ties
    if finding.kind == FindingKind.UNDETERMINED:
        return keeps_copula
    # Any other finding is known to be about the copula only if there were no ties.
    return keeps_copula and not had_ties


def _new_configuration(
    result: ModelResult, estimate: CopulaEstimate, completed: CompletedCopula | None
) -> dict[str, object]:
    """Return the configuration of the model `result`, changed to describe the new dependence in `estimate`.

    `completed` is the new copula, or None if the fitted one stays. The entry for the copula leaves open the parameters
    that are still estimates, and has the values of the others. With ties and only one response, it is "gaussian". A
    formula for the dependence stays only if its parameter does.
    """
    configuration = dict(result.configuration)
    configuration.pop("across", None)
    if estimate.formula is None:
        configuration.pop("dependence", None)
    ties = estimate.across
    if estimate.across_entries.all:
        configuration["across"] = estimate.across_entries.as_argument

    if ties is not None and ties.dim == 1:
        # With one response, "gaussian" names only the copula of the ties.
        configuration["copula"] = "gaussian"
    elif not estimate.free:
        configuration["copula"] = str(estimate.copula)
    elif completed is not None:
        configuration["copula"] = str(completed.requested)
    return configuration


def _remaining_covariance(
    result: ModelResult, estimate: CopulaEstimate, copula_entries: Array | None, shocks: NewShocks
) -> Covariance | None:
    """Return the block of the fitted covariance for the parameters that are still estimates under the new dependence.

    The covariance in `result` has the margins' parameters, the copula's, those of the shocks and of the ties, and last
    the size copula's. The first and the last always stay. Of the copula's block, the `copula_entries` stay, where None
    means all. The shocks' stay if the new `shocks` keep them, and the ties' if they are free in the new `estimate`. The
    result is None if the fit has no covariance of all its parameters.
    """
    if result.covariance is None:
        return None
    fitted_ties = result.estimate.across
    fitted_tie_parameters = () if fitted_ties is None else fitted_ties.free
    start_of_size_copula = result.covariance.size - result.stack.n_size_copula_parameters
    start_of_ties = start_of_size_copula - len(fitted_tie_parameters)
    start_of_shocks = start_of_ties - sum(len(shock.free) for shock in result.estimate.shocks)

    n_margin_parameters = result.stack.n_margin_parameters
    copula_positions = np.arange(n_margin_parameters, start_of_shocks)
    if copula_entries is not None:
        copula_positions = copula_positions[copula_entries]
    positions = [*range(n_margin_parameters), *copula_positions]
    positions += [start_of_shocks + entry for entry in shocks.covariance_entries(result.estimate.shocks)]
    if estimate.across is not None:
        positions += [start_of_ties + fitted_tie_parameters.index(i) for i in estimate.across.free]
    positions += range(start_of_size_copula, result.covariance.size)
    return result.covariance.take(np.array(positions))

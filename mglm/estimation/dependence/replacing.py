"""A fitted model under another copula, or other ties across rows. What is not replaced stays as it was fitted."""

from dataclasses import replace
from enum import Enum

import numpy as np

from mglm.base.copula import Copula, check_dim
from mglm.base.parameters import values_of
from mglm.copulas.elliptical import Gaussian
from mglm.copulas.independence import Independence
from mglm.distributions.copulas import is_independence
from mglm.distributions.ties.estimate import AcrossEstimate, are_compatible, ties_from_shares, within
from mglm.distributions.ties.specification import OWNER, Across, check_across
from mglm.errors import MglmError
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.result import ModelResult
from mglm.findings import Finding, Kind
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance


class Unchanged(Enum):
    """The default of an argument for which None has a meaning of its own."""

    AS_FITTED = "as fitted"

    def __repr__(self) -> str:
        return "<as fitted>"


AS_FITTED = Unchanged.AS_FITTED

# Findings of these kinds are about the data or the margins, so they hold under any dependence.
_OF_THE_DATA = (Kind.PATTERN_OF_ZEROS, Kind.NOT_AT_RANDOM, Kind.SINGULAR_INFORMATION)


def with_dependence(result: ModelResult, copula: Copula | None, across: Across | Unchanged | None) -> ModelResult:
    """Returns the model with the same margins. A `copula` of None keeps the fitted one."""
    fitted = result.estimate
    if copula is None and (across is AS_FITTED or (across is None and fitted.across is None)):
        return result
    has_ties = fitted.across is not None if across is AS_FITTED else across is not None

    estimate = _fitted_copula(result, has_ties) if copula is None else _given_copula(result, copula, has_ties)

    if isinstance(across, Across):
        estimate.across = _given_ties(result, across, estimate.copula)
    elif has_ties and copula is not None:
        estimate.across = _fitted_ties(result, copula, estimate.copula)
    if estimate.across is not None:
        estimate.notes.append(f"Rows are tied by {estimate.across.across}.")

    keeps_ties = has_ties and across is AS_FITTED
    estimate.findings = [f for f in fitted.findings if _still_holds(f, result, copula is None, keeps_ties)]
    return replace(
        result,
        estimate=estimate,
        configuration=_configuration(result, estimate, copula is None),
        candidates=(),
        covariance=_covariance(result, estimate, copula is None),
    )


def _fitted_copula(result: ModelResult, has_ties: bool) -> CopulaEstimate:
    """The copula of the fit with its errors, and without the ties."""
    fitted = result.estimate
    if has_ties and fitted.formula is not None:
        raise MglmError(
            "across does not go with a formula for the dependence. Give a copula for all rows too, as in "
            "with_copula('gaussian(rho=0.3)', across=…)."
        )
    copula = _within_tied_rows(fitted.copula, result.stack.dim) if has_ties else fitted.copula
    note = "The ties across rows were changed after the fit, so this model has not been evaluated on the data."
    return replace(fitted, copula=copula, loglik=np.nan, notes=[note], findings=[], across=None)


def _given_copula(result: ModelResult, copula: Copula, has_ties: bool) -> CopulaEstimate:
    dim = result.stack.dim
    if has_ties and dim == 1 and _is_gaussian_without_correlation(copula):
        # It names the copula of the ties alone.
        copula = Independence()
    _check_given(copula, dim)
    notes = ["This copula was given, not fitted, and has not been evaluated on the data."]
    if result.estimate.formula is not None:
        notes.append("It is the same on every row, and replaces the fitted formula for the dependence.")
    if has_ties:
        return CopulaEstimate(_within_tied_rows(copula, dim), np.nan, notes=notes)
    return CopulaEstimate(copula, 0.0 if is_independence(copula) else np.nan, notes=notes)


def _is_gaussian_without_correlation(copula: Copula) -> bool:
    return type(copula) is Gaussian and not np.nan_to_num(values_of(copula, 2)).any()


def _within_tied_rows(copula: Copula, dim: int) -> Copula:
    """Ties need a matrix of correlations within a row, so independence is written as a Gaussian copula."""
    return Gaussian(rho=0.0) if dim > 1 and is_independence(copula) else copula


def _check_given(copula: Copula, dim: int) -> None:
    if dim < 2 and not is_independence(copula):
        raise MglmError(
            f"A copula joins at least 2 responses that are not conditional on a count, and this model has {dim}. "
            "Fit a model with more of them, such as the policies' totals with occurrence. For independent "
            "responses, use 'independence'. To change only the ties between rows, give across alone."
        )
    check_dim(copula, dim)
    if np.isnan(values_of(copula, dim)).any():
        raise MglmError(
            f"with_copula needs every parameter, as in 'gumbel(theta=2)', but {copula} leaves some open. "
            "To keep the fitted copula, leave the copula out. To estimate the parameters, fit a Model with that copula."
        )


def _given_ties(result: ModelResult, across: Across, copula: Copula) -> AcrossEstimate:
    joined = [result.margins[i].specification.main for i in result.roles.joined]
    check_across([] if is_independence(copula) else [copula], joined)
    return AcrossEstimate.given(across, copula, len(joined))


def _fitted_ties(result: ModelResult, named: Copula, copula: Copula) -> AcrossEstimate:
    """The ties of the fit under the copula that was `named`, which `copula` spells for tied rows."""
    ties = result.estimate.across
    assert ties is not None
    if not (is_independence(named) or type(copula) is Gaussian or ties.dim == 1):
        raise MglmError(
            f"The rows of this model are tied by {ties.across}, and ties need the Gaussian copula, not {named}. "
            "To keep the ties, give a Gaussian copula, as in 'gaussian(rho=0.8)'. To remove them, add across=None, "
            "and compare with with_copula(across=None), which has none either."
        )
    if ties.across.time is not None:
        return ties
    if ties.across.rho is not None and np.ndim(ties.across.rho) < 2:
        # Given shares stay, and the correlations between different responses follow the copula.
        shares = np.array(ties.across.rho) * np.ones(ties.dim)
        _check_compatible(ties, named, copula, ties_from_shares(shares, within(copula, ties.dim)))
        return AcrossEstimate.given(ties.across, copula, ties.dim)
    if is_independence(named):
        return _each_response_alone(ties)
    _check_compatible(ties, named, copula, ties.as_matrix(ties.values))
    return ties


def _each_response_alone(ties: AcrossEstimate) -> AcrossEstimate:
    """Independent responses share no shock, and each keeps its own. Those come first among the values."""
    values = np.where(np.arange(ties.values.size) < ties.dim, ties.values, 0.0)
    free = tuple(i for i in ties.free if i < ties.dim)
    across = ties.across if ties.across.rho is None else replace(ties.across, rho=values[: ties.dim].tolist())
    return replace(ties, across=across, values=values, free=free)


def _check_compatible(ties: AcrossEstimate, named: Copula, copula: Copula, between_rows: Array) -> None:
    """The refusal names ties that are near to the fitted ones, and that do go with the copula."""
    within_row = within(copula, ties.dim)
    if are_compatible(between_rows, within_row):
        return
    shares = np.diag(between_rows).round(3)
    keeps_shares = are_compatible(ties_from_shares(shares, within_row), within_row)
    nearest = replace(ties.across, rho=shares.tolist() if keeps_shares else float(shares.max()))
    raise MglmError(
        f"The model's correlations between the rows of a key contradict those of {named} within a row: no "
        f'distribution has both. Give ties that follow the copula, as in across="{nearest}". '
        "To remove the ties, add across=None."
    )


def _still_holds(finding: Finding, result: ModelResult, keeps_copula: bool, keeps_ties: bool) -> bool:
    """Whether a finding of the second stage is about a part of the model that stays."""
    if finding.kind in _OF_THE_DATA:
        return True
    if finding.kind == Kind.NOT_CONVERGED and result.is_joint:
        return True
    if finding.kind == Kind.FEW_CLUSTERS and result.estimate.across is not None:
        return True
    if finding.kind == Kind.MISFIT or any(name.startswith(f"{OWNER}.") for name in finding.parameters):
        return keeps_ties
    if finding.kind == Kind.UNDETERMINED:
        return keeps_copula
    return keeps_copula and result.estimate.across is None


def _configuration(result: ModelResult, estimate: CopulaEstimate, keeps_copula: bool) -> dict[str, object]:
    configuration = dict(result.configuration)
    configuration.pop("across", None)
    if not keeps_copula:
        configuration.pop("dependence", None)
    if estimate.across is not None:
        configuration["across"] = str(estimate.across.across)
    if estimate.across is not None and estimate.across.dim == 1:
        configuration["copula"] = "gaussian"
    elif not (keeps_copula and estimate.free):
        configuration["copula"] = str(estimate.copula)
    return configuration


def _covariance(result: ModelResult, estimate: CopulaEstimate, keeps_copula: bool) -> Covariance | None:
    """Of the parameters that stay estimated. Their order is the margins', the copula's, and those of the ties."""
    if result.covariance is None:
        return None
    fitted_free = () if result.estimate.across is None else result.estimate.across.free
    first_of_ties = result.covariance.size - len(fitted_free)
    kept = list(range(first_of_ties if keeps_copula else result.stack.margins_size))
    if estimate.across is not None:
        kept += [first_of_ties + fitted_free.index(i) for i in estimate.across.free]
    return result.covariance.take(np.array(kept))

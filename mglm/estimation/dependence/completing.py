"""Completes a copula that a user gives in part, with the parameters of the fitted one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mglm.base.copula import Copula, check_dim
from mglm.base.parameters import labels_of, names_of, values_of, with_values_from
from mglm.copulas.elliptical import Elliptical
from mglm.copulas.factors.factor import Factor
from mglm.copulas.labels import for_responses
from mglm.copulas.rotation import name_with_rotation, unrotated
from mglm.distributions.copulas import is_elliptical, is_factor, is_vine
from mglm.errors import MglmError, listing, shorten
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.findings import Finding, FindingKind, parameters_without_estimate
from mglm.numerics import Array


class CompletedCopula(NamedTuple):
    """A copula that a user has asked for, with the parameters that were left open taken from a fitted copula.

    Attributes:
        copula: The copula with a value for every parameter, in the order of the responses.
        requested: The copula as it was asked for, in that order too.
        kept: For each parameter that stays, its position in the fitted copula's flat list, and that in the new one's.
        is_unchanged: Whether the request names the fitted copula, and gives no value.
    """

    copula: Copula
    requested: Copula
    kept: dict[int, int]
    is_unchanged: bool


class KeptEstimate(NamedTuple):
    """What is left of a fit under a completed copula.

    Attributes:
        estimate: The new estimate, without ties across rows. Its log-likelihood is NaN.
        entries: The entries of the fitted copula's block of the covariance that make up the new one's block.
    """

    estimate: CopulaEstimate
    entries: Array


def complete_copula(requested: Copula, fitted: Copula, names: Sequence[str]) -> CompletedCopula:
    """Return the `requested` copula for the named responses, with each open parameter as it is in the `fitted` one.

    A parameter is kept only if it means the same in both copulas. Any other open parameter is refused.
    """
    dim = len(names)
    requested = for_responses(requested, names)
    check_dim(requested, dim)
    is_open = np.isnan(values_of(requested, dim))
    if not is_open.any():
        return CompletedCopula(requested, requested, kept={}, is_unchanged=False)

    is_same_family = type(unrotated(requested)) is type(unrotated(fitted))
    is_unchanged = is_same_family and _rotation_of(requested) == _rotation_of(fitted) and bool(is_open.all())
    if is_vine(requested):
        has_arguments = str(unrotated(requested)) != requested.name
        if has_arguments or not is_unchanged:
            raise MglmError(
                f"with_copula needs every parameter, but {requested} leaves its pair copulas open. Give them all with "
                "vine(pairs=…), as str(fit.copula) shows for a fitted vine. To choose them, fit a Model with that vine."
            )
        positions = range(len(names_of(fitted, dim)))
        return CompletedCopula(fitted, requested, {i: i for i in positions}, is_unchanged=True)

    if is_factor(requested):
        if not (is_unchanged and _describes_factor_copula(requested, fitted)):
            raise MglmError(_refusal_of_open_links(requested, fitted))
        positions = range(len(names_of(fitted, dim)))
        return CompletedCopula(fitted, requested, {i: i for i in positions}, is_unchanged=True)

    parameter_names = names_of(requested, dim)
    open_names = list(dict.fromkeys(parameter_names[i] for i in np.flatnonzero(is_open)))
    shared_names = _names_with_same_meaning(requested, fitted, dim)
    unknown_names = [name for name in open_names if name not in shared_names]
    if unknown_names:
        raise MglmError(_refusal_of_open_parameters(requested, fitted, unknown_names))

    copula = with_values_from(requested, fitted, open_names)
    fitted_positions = {label: i for i, label in enumerate(labels_of(fitted, names))}
    kept = {fitted_positions[label]: i for i, label in enumerate(labels_of(copula, names)) if is_open[i]}
    return CompletedCopula(copula, requested, kept, is_unchanged)


def _describes_factor_copula(requested: Copula, fitted: Copula) -> bool:
    """Return whether a request for a factor copula has no arguments, or has only the fitted one's factors or groups."""
    wanted = unrotated(requested)
    found = unrotated(fitted)
    assert isinstance(wanted, Factor)
    assert isinstance(found, Factor)
    if wanted.links or wanted.families is not None:
        return False
    dim = len(found.links)
    return not wanted.n_second_factors or wanted.second_factors(dim) == found.second_factors(dim)


def _refusal_of_open_links(requested: Copula, fitted: Copula) -> str:
    """Return the message for a factor copula whose links are left open, and are not those of the fitted copula."""
    if is_factor(fitted):
        remedy = "To keep the fitted links, write 'factor' alone. To change them, start from str(fit.copula)."
    else:
        remedy = (
            "Give one link for each response, as in \"factor(links=['gumbel(theta=1.5)', 'gaussian(rho=0.4)', …])\"."
        )
    return (
        f"with_copula needs every parameter, but {shorten(str(requested))} leaves its links open, and the fitted "
        f"{name_with_rotation(fitted)} copula has none that match. {remedy} To estimate the links, fit a Model with "
        "that copula."
    )


def _rotation_of(copula: Copula) -> int:
    """Return the degrees by which a copula is rotated, which is 0 for most."""
    return int(getattr(copula, "rotation", 0))


def _names_with_same_meaning(requested: Copula, fitted: Copula, dim: int) -> list[str]:
    """Return the names of the fitted copula's parameters that would mean the same in the requested copula.

    They are all those of one family, and those that the Gaussian and Student's copula share. A half turn that the
    request names keeps each τ, and so keeps the meaning. A request that only leaves the fitted rotation out is unclear.
    """
    turn = _rotation_of(requested) - _rotation_of(fitted)
    is_named_half_turn = abs(turn) == 180 and _rotation_of(requested) != 0
    if turn != 0 and not is_named_half_turn:
        return []

    is_same_family = type(unrotated(requested)) is type(unrotated(fitted))
    are_both_elliptical = is_elliptical(unrotated(requested)) and is_elliptical(unrotated(fitted))
    if is_same_family or are_both_elliptical:
        return names_of(fitted, dim)
    return []


def _refusal_of_open_parameters(requested: Copula, fitted: Copula, unknown_names: Sequence[str]) -> str:
    """Return the message for parameters that a request leaves open, and that the fitted copula cannot supply."""
    rotation = _rotation_of(fitted)
    fitted_name = name_with_rotation(fitted)
    example = ", ".join(f"{name}=…" for name in unknown_names)
    remedies = [f"Add {example}."]

    takes_tau = len(requested.parameters) == 1 or isinstance(unrotated(requested), Elliptical)
    first_name = next(iter(requested.parameters), None)
    if takes_tau and first_name in unknown_names:
        remedies.append(f"In place of {first_name} you may give tau=, for example the fitted tau in fit.pairs.")
    if rotation and type(unrotated(requested)) is type(unrotated(fitted)):
        remedies.append(f"To keep the fitted values, give rotation={rotation} too.")
    return (
        f"with_copula needs every parameter that the fit cannot supply. The call leaves {listing(unknown_names)} of "
        f"{requested.name} open, and the fitted copula {fitted_name} has no value with that meaning. "
        f"{' '.join(remedies)} To estimate the parameters, fit a Model with that copula."
    )


def kept_estimate(completed: CompletedCopula, fitted: CopulaEstimate, names: Sequence[str]) -> KeptEstimate:
    """Return the estimate under a completed copula, in which the parameters that stay are still estimates.

    They keep their errors, any formula, and the doubts about them. `names` are those of the responses.
    """
    kept = completed.kept
    estimate = CopulaEstimate(
        completed.copula,
        loglik=np.nan,
        free=[kept[i] for i in fitted.free if i in kept],
        without_standard_error=[kept[i] for i in fitted.without_standard_error if i in kept],
        notes=[_note_on_origin(completed, len(names))],
        findings=[finding for finding in fitted.findings if _is_about_kept_parameters(finding, kept, fitted, names)],
    )

    # The parameter that each entry of the covariance belongs to.
    parameter_of_entry = [i for i in fitted.free if i not in fitted.without_standard_error]
    formula = fitted.formula
    if formula is not None:
        parameter_of_entry = [formula.parameter_index] * formula.predictor.coefficients.size
        parameter_of_entry += formula.constant_indices
        if formula.parameter_index in kept:
            estimate.terms = fitted.terms
            estimate.formula = replace(
                formula,
                copula=completed.copula,
                parameter_index=kept[formula.parameter_index],
                constant_indices=tuple(kept[i] for i in formula.constant_indices if i in kept),
                penalty=None,
            )
            estimate.notes.append(f"{formula.parameter_name} follows its fitted formula. `pairs` shows the median row.")
        else:
            estimate.notes.append("It is the same on every row, and replaces the fitted formula for the dependence.")
    return KeptEstimate(estimate, entries=np.flatnonzero([i in kept for i in parameter_of_entry]))


def _note_on_origin(completed: CompletedCopula, dim: int) -> str:
    """Return the summary's note on which of a completed copula's parameters were given, and which were fitted."""
    if not completed.kept:
        return "This copula was given, not fitted, and has not been evaluated on the data."
    parameter_names = names_of(completed.copula, dim)
    kept_names = dict.fromkeys(parameter_names[i] for i in completed.kept.values())
    return (
        f"This copula was given, with {listing(kept_names, quote=False)} and any errors taken from the fit. "
        "It has not been evaluated on the data."
    )


def _is_about_kept_parameters(
    finding: Finding, kept: dict[int, int], fitted: CopulaEstimate, names: Sequence[str]
) -> bool:
    """Return whether a finding casts doubt on the estimate of a parameter that stays. `kept` has their positions."""
    if finding.kind == FindingKind.NOT_CONVERGED:
        return any(i in kept for i in fitted.free)
    if finding.kind == FindingKind.BOUNDARY:
        return any(i in kept for i in fitted.without_standard_error)

    labels = labels_of(fitted.copula, names)
    kept_labels = {labels[i] for i in kept}
    if fitted.formula is not None and fitted.formula.parameter_index in kept:
        kept_labels.update(fitted.formula.coefficient_names)
    return not kept_labels.isdisjoint(parameters_without_estimate([finding]))

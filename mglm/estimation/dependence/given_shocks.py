"""The shocks that a user gives to a fitted model, with each parameter that they leave open taken from the fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mglm.base.copula import Copula
from mglm.distributions.shocks.estimate import ShockEstimate
from mglm.distributions.shocks.specification import Shock, check_shocks, has_open_parameters, have_same_key
from mglm.distributions.ties.specification import OWNER
from mglm.errors import MglmError
from mglm.estimation.dependence.completing import CompletedCopula, complete_copula
from mglm.estimation.result import ModelResult

# What stands for the responses' names where a link is completed: it joins one response to the factor.
_PAIR = ("response", "factor")


class ShockParameter(NamedTuple):
    """One parameter of a model's shocks: the number of its `shock`, and its `position` in that shock's flat list."""

    shock: int
    position: int


class NewShocks(NamedTuple):
    """The shocks that take the place of a model's fitted ones.

    Attributes:
        shocks: The new shocks, with a value for every parameter.
        origins: For each of their parameters that stays as fitted, the fitted parameter.
    """

    shocks: tuple[ShockEstimate, ...]
    origins: dict[ShockParameter, ShockParameter]

    @classmethod
    def as_fitted(cls, fitted: tuple[ShockEstimate, ...]) -> "NewShocks":
        """Return the `fitted` shocks themselves, of which every parameter stays."""
        parameters = [ShockParameter(number, i) for number, one in enumerate(fitted) for i in range(one.values.size)]
        return cls(fitted, {parameter: parameter for parameter in parameters})

    def are_same_as(self, fitted: Sequence[ShockEstimate]) -> bool:
        """Return whether these shocks have the keys, the links and the estimates of the `fitted` ones."""
        return [_description(shock) for shock in self.shocks] == [_description(shock) for shock in fitted]

    def covariance_entries(self, fitted: Sequence[ShockEstimate]) -> list[int]:
        """Return the entries of the `fitted` shocks' block of the covariance that make up the new shocks' block."""
        fitted_parameters = _parameters_with_error(fitted)
        return [fitted_parameters.index(self.origins[parameter]) for parameter in _parameters_with_error(self.shocks)]


def _description(estimate: ShockEstimate) -> tuple[object, ...]:
    """Return all that tells one shock from another: its key, its links, and which parameters are estimates."""
    links = {margin: str(link) for margin, link in estimate.links.items()}
    return estimate.shock.key.name, links, estimate.estimated


def _parameters_with_error(shocks: Sequence[ShockEstimate]) -> list[ShockParameter]:
    """Return the shocks' parameters that are in the model's vector, in its order."""
    return [ShockParameter(number, i) for number, shock in enumerate(shocks) for i in shock.free]


def complete_shocks(requested: Sequence[Shock], result: ModelResult) -> NewShocks:
    """Return the `requested` shocks for a fitted model. A parameter that they leave open stays as fitted.

    It comes from the fitted shock by the same key, with a link of the same family on the same response. Any other open
    parameter is refused.
    """
    specs = [margin.specification.main_spec for margin in result.margins]
    check_shocks(requested, specs)

    fitted = result.estimate.shocks
    shocks = []
    origins: dict[ShockParameter, ShockParameter] = {}
    for number, shock in enumerate(requested):
        links = shock.links_by_margin(specs)
        margin_of_parameter = ShockEstimate(shock, links).margin_of_parameter
        kept: dict[int, ShockParameter] = {}
        for margin in [margin for margin, link in links.items() if has_open_parameters(link)]:
            source, completed = _link_from_fit(shock, margin, links[margin], result)
            links[margin] = completed.copula
            old_positions = np.flatnonzero(fitted[source].margin_of_parameter == margin).tolist()
            new_positions = np.flatnonzero(margin_of_parameter == margin).tolist()
            for old, new in completed.kept.items():
                kept[new_positions[new]] = ShockParameter(source, old_positions[old])

        estimated = tuple(i for i in sorted(kept) if kept[i].position in fitted[kept[i].shock].estimated)
        free = tuple(i for i in estimated if kept[i].position in fitted[kept[i].shock].free)
        if kept and not estimated:
            shock = _with_values_written(shock, links, [spec.name for spec in specs])
        findings = dict.fromkeys(finding for i in estimated for finding in fitted[kept[i].shock].findings)
        shocks.append(ShockEstimate(shock, links, estimated, free, tuple(findings)))
        origins |= {ShockParameter(number, i): origin for i, origin in kept.items()}
    return NewShocks(tuple(shocks), origins)


def _link_from_fit(shock: Shock, margin: int, link: Copula, result: ModelResult) -> tuple[int, CompletedCopula]:
    """Return the number of the fitted shock that supplies a link's open parameters, and the link with their values.

    Of several shocks by the key, one whose link was estimated goes before one whose link was given.
    """
    fitted = result.estimate.shocks
    by_same_key = [number for number, estimate in enumerate(fitted) if have_same_key(estimate.shock, shock)]
    candidates = [number for number in by_same_key if margin in fitted[number].links]
    candidates.sort(key=lambda number: margin not in fitted[number].margin_of_parameter[list(fitted[number].estimated)])
    for number in candidates:
        try:
            return number, complete_copula(link, fitted[number].links[margin], _PAIR)
        except MglmError:
            # That link is of another family.
            continue

    example = replace(shock, copulas=("gumbel(tau=0.1)",))
    remedies = [f'Give its strength, as in "{example}".']
    if fitted:
        nearest = fitted[by_same_key[-1] if by_same_key else 0]
        remedies.append(f'To keep the fitted shock, write "{nearest.shock}".')
    raise MglmError(
        f"{OWNER}: with_copula needs every parameter that the fit cannot supply. The shock by {shock.key.name!r} "
        f"leaves its {link.name} copula on {result.margins[margin].name!r} open, and the fit has no such shock. "
        f"{' '.join(remedies)} To estimate it, fit a Model with across."
    )


def _with_values_written(shock: Shock, links: dict[int, Copula], names: Sequence[str]) -> Shock:
    """Return a shock's specification with the values of all its `links`. `names` are those of the model's responses."""
    texts = [str(links[names.index(name)]) for name in shock.on or names]
    return replace(shock, copulas=tuple(texts[:1] if len(set(texts)) == 1 else texts))

"""What to say when a family's constant ends at a limit, or has no effect on the likelihood at all."""

import inspect
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mglm import registry
from mglm.base.family import Family, fixed_parameters_of
from mglm.base.interval import from_free, to_free
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm
from mglm.errors import MglmError
from mglm.estimation.margins.likelihood import RowLikelihood
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array

# A value that is suggested for fixing lies this share of the way from the usual start to where the search stopped, but
# at most so far from that start. Both are on the scale where the range is the whole line.
_SUGGESTED_SHARE = 0.6
_MAX_SUGGESTED_TRAVEL = 4.2
# So many significant digits give any float exactly.
_EXACT_DIGITS = 17
# Two families are compared at these μ, on the scale where its range is the whole line, and at these quantiles.
_TRIAL_FREE_MEANS = np.array([-0.5, 0.3, 1.0])
_TRIAL_PROBABILITIES = np.array([0.3, 0.9, 0.99])
# A parameter matters to a row if a move of its linear predictor by this step changes the row's log-likelihood by more
# than rounding.
_TRIAL_STEP = 0.1
_ROUNDING = 1e-11


class DivergentParameter(NamedTuple):
    """A constant of the family that a search held, because it ran towards an end of its range.

    Attributes:
        name: The constant's name.
        is_upwards: Whether it, and each constant that ran with it, ran upwards. This is empty if the constant was held
            only because it ceased to matter.
        mu_diverged: Whether μ ran far too, so that the intercept is no estimate.
        mu_near_overflow: Whether the constant was held because μ could run no further.
    """

    name: str
    is_upwards: Mapping[str, bool]
    mu_diverged: bool
    mu_near_overflow: bool


def limit_finding(glm: Glm, divergent: Sequence[DivergentParameter], has_corner: bool) -> Finding:
    """Return the one finding that tells the user about all the constants that a fit has held.

    A constant is a parameter of the family without a formula, and it is held if it runs towards an end of its range.
    The finding says which end each constant reached or was heading for, which results are no estimates, and how to
    write the family with those constants fixed. Its `parameters` are the constants that have no estimate.

    Args:
        glm: The fitted GLM.
        divergent: The constants that the boundary search held.
        has_corner: Whether the fitted density has a corner, which makes standard errors rough.
    """
    family = glm.spec.family
    values = glm.parameters
    ends = _ends_approached(glm, divergent)
    short_of_end = [name for name, end in ends.items() if values[name] != end]
    irrelevant = [name for name in glm.parameters_on_bound if name not in ends]

    clauses = []
    for name, end in ends.items():
        verb = "goes towards" if name in short_of_end else "ends at"
        end_in_words = f"{end:g}".replace("inf", "infinity")
        clauses.append(f"{name} {verb} {end_in_words}")
    clauses += [f"{name} ceases to matter" for name in irrelevant]
    sentences = [f"The {family.name} family reaches a limit: {_join_with_and(clauses)}."]

    if short_of_end:
        last_values = _join_with_and([f"{name}={values[name]:.3g}" for name in short_of_end])
        sentences.append(f"The search stopped at {last_values}, which is no estimate.")
        if any(parameter.mu_diverged for parameter in divergent):
            sentences.append("Nor is the intercept.")
        sentences.append("Predictions hold.")
    if has_corner:
        sentences.append("The density has a corner there, so errors and tests are rough.")

    sentences.append(_advice_to_fix(glm, is_short_of_end=bool(short_of_end)))
    return Finding(FindingKind.BOUNDARY, " ".join(sentences), (*short_of_end, *irrelevant))


def _ends_approached(glm: Glm, divergent: Sequence[DivergentParameter]) -> dict[str, float]:
    """Return the end of its range that each constant has reached or runs towards, in the family's order.

    The boundary search recorded the direction of the `divergent` ones. Any other held constant is at its nearer end. A
    constant that was held only because it ceased to matter has no end.

    A constant is a parameter of the family without a formula. One that is still free has an end too, if it ran along
    with a held one.
    """
    ranges = glm.spec.family.parameters
    held_by_search = {parameter.name for parameter in divergent}
    is_upwards = {}
    for name in glm.parameters_on_bound:
        if name not in held_by_search:
            is_upwards[name] = bool(to_free(ranges[name], glm.parameters[name]) > 0)
    for parameter in divergent:
        is_upwards |= parameter.is_upwards

    return {
        name: interval.high if is_upwards[name] else interval.low
        for name, interval in ranges.items()
        if name in is_upwards
    }


def _advice_to_fix(glm: Glm, is_short_of_end: bool) -> str:
    """Return the sentence that tells the user how to write the family with the GLM's held constants fixed.

    `is_short_of_end` says that some constant can only approach its limit. If none does, the fixed family gives the same
    fit, and the sentence names any simpler family that it equals.
    """
    family = glm.spec.family
    suggested = {name: _suggested_value(glm, name) for name in family.parameters if name in glm.parameters_on_bound}
    fixed_family = _family_with_fixed(family, suggested)
    if is_short_of_end:
        return f"To stay short of the limit, use family={fixed_family!r}."

    simpler_family = _equivalent_family(glm)
    if simpler_family is None:
        return f"For the same fit, use family={fixed_family!r}."
    return f"For the same fit, use family={fixed_family!r}, which is {simpler_family!r}."


def _suggested_value(glm: Glm, name: str) -> float:
    """Return a round value at which the user could fix a held constant.

    A constant that is at the very end of its range stays there. Otherwise the value is well on the way to the limit,
    but not so far that a fit from the usual start is hard. It has the fewest digits that keep it within its range.
    """
    family = glm.spec.family
    interval = family.parameters[name]
    value = glm.parameters[name]
    if value in (interval.low, interval.high):
        return value

    free_start = to_free(interval, family.start()[name])
    travel = to_free(interval, value) - free_start
    shorter_travel = np.clip(_SUGGESTED_SHARE * travel, -_MAX_SUGGESTED_TRAVEL, _MAX_SUGGESTED_TRAVEL)
    exact = float(from_free(interval, free_start + shorter_travel))

    for n_digits in range(1, _EXACT_DIGITS):
        rounded = float(f"{exact:.{n_digits}g}")
        if interval.contains(rounded):
            return rounded
    return exact


def _equivalent_family(glm: Glm) -> str | None:
    """Return the name of a built-in family that has the GLM's distribution without its held constants, if one does.

    It must have just the other constants, and the same density at a few trial points. A constant is held if the fit
    left it at an end of its range. The result is None if the user fixed a parameter, or gave a formula to one besides
    μ.
    """
    family = glm.spec.family
    if glm.formulas or fixed_parameters_of(family):
        return None

    free_constants = {name: value for name, value in glm.parameters.items() if name not in glm.parameters_on_bound}
    mu = from_free(family.mu_range, _TRIAL_FREE_MEANS)
    y = family.quantile(_TRIAL_PROBABILITIES, mu, **glm.parameters)
    for entry in registry.registry().built_in_entries("family").values():
        if entry.plugin is None or set(getattr(entry.plugin, "parameters", ())) != set(free_constants):
            continue
        candidate = registry.family(entry.full_name)
        if np.allclose(candidate.logpdf(y, mu, **free_constants), family.logpdf(y, mu, **glm.parameters)):
            return str(candidate)
    return None


def check_all_parameters_matter(glm: Glm, data: PreparedData) -> None:
    """Refuse a fit with a parameter on which no row's likelihood depends, such as that of a tail that no row reaches.

    Each parameter in turn is moved a little, and the rows whose log-likelihood changes are counted.
    """

    def n_rows_affected(block: Block) -> Array:
        """Return, for μ and each other parameter, the number of a block's rows whose likelihood moves with it."""
        likelihood = RowLikelihood(glm, glm.spec.informative_rows(block), _TRIAL_STEP)
        logliks = likelihood.loglik(likelihood.zero_move)
        counts = []
        for move in np.eye(likelihood.zero_move.size):
            is_unchanged = np.isclose(likelihood.loglik(move), logliks, rtol=_ROUNDING, atol=_ROUNDING)
            counts.append((~is_unchanged).sum())
        return np.array(counts)

    # A subsample usually shows that they all matter.
    if data.subsample is not None and n_rows_affected(data.subsample).all():
        return

    counts = data.source.reduce(n_rows_affected)
    irrelevant = [name for name, count in zip(["μ", *glm.other_predictors], counts, strict=True) if count == 0]
    if irrelevant:
        raise MglmError(_irrelevant_parameters_message(glm, data, irrelevant))


def _irrelevant_parameters_message(glm: Glm, data: PreparedData, names: list[str]) -> str:
    """Return the error that says that no response depends on the parameters `names`, and what to do about it.

    If the family has settings, such as a threshold, the likely cause is that all responses lie on one side. The message
    then gives their range. Otherwise it says how to fix the parameters.
    """
    spec = glm.spec
    family = spec.family
    fault = f"No response bears on the {_join_with_and(names)} of {family}"

    settings = _settings_of(spec.named_family)
    if settings:

        def least_and_greatest(block: Block) -> list[float]:
            y = spec.informative_rows(block).y
            return [np.min(y), np.max(y)] if y.size else []

        extremes = data.source.reduce(least_and_greatest)
        return (
            f"{fault}: the responses run from {min(extremes):,.6g} to {max(extremes):,.6g}. "
            f"Choose a {_join_with_and(settings)} with responses both below and above it."
        )

    if spec.is_truncated:
        fault += ", since truncation cancels it"

    suggested = {}
    for name in names:
        if name in glm.parameters:
            interval = family.parameters[name]
            suggested[name] = interval.low if interval.contains(interval.low) else glm.parameters[name]
    if not suggested:
        return f"{fault}. Use a family without it."
    return f"{fault}. Fix it, as in family='{_family_with_fixed(family, suggested)}', or use a family without it."


def _settings_of(family: Family) -> list[str]:
    """Return the names of the arguments of a family's constructor that are never estimated, such as a threshold."""
    arguments = inspect.signature(type(family).__init__).parameters.values()
    named = [argument.name for argument in arguments if argument.kind == argument.POSITIONAL_OR_KEYWORD]
    return [name for name in named if name != "self" and name not in family.parameters]


def _family_with_fixed(family: Family, values: Mapping[str, float]) -> str:
    """Return the family as a user would write it, with these parameters fixed as well, as in `gb2(a=2, p=50)`."""
    family_name, _, rest = str(family).partition("(")
    given_arguments = rest[:-1]
    arguments = [given_arguments] if given_arguments else []
    arguments += [f"{name}={value:g}" for name, value in values.items()]
    return f"{family_name}({', '.join(arguments)})"


def _join_with_and(items: Sequence[str]) -> str:
    """Return one or more items as an English list, as in "a, b and c"."""
    if len(items) == 1:
        return items[0]
    return f"{', '.join(items[:-1])} and {items[-1]}"

"""The advice in the warnings of a misfit. It names only what the margin's other arguments allow."""

from typing import NamedTuple

from mglm.base.family import fixed_parameters_of
from mglm.base.interval import POSITIVE
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.roles import variables_using_count
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.formula.syntax import Call, node_text
from mglm.formula.terms import Formula
from mglm.formula.variables import Variable


class _HeavierFamilies(NamedTuple):
    """The words that suggest heavier families: for a response without an exposure, and for a total over one."""

    without_exposure: str
    for_totals: str


_IF_COUNT = "if the exposure is a count of claims"
_HEAVY_TAILS = "family='lognormal', 'gb2' or 'spliced(threshold=…)'"
# By the power p of the present family's variance function μ^p.
_HEAVIER_BY_VARIANCE_POWER: dict[float | None, _HeavierFamilies] = {
    0: _HeavierFamilies(
        without_exposure="family='lognormal', if the amounts are positive",
        for_totals="family='gamma' or 'tweedie', if no amount is negative",
    ),
    1: _HeavierFamilies(without_exposure="family='negative_binomial'", for_totals="family='negative_binomial'"),
    2: _HeavierFamilies(without_exposure=_HEAVY_TAILS, for_totals="family='inverse_gaussian'"),
    3: _HeavierFamilies(without_exposure=_HEAVY_TAILS, for_totals=""),
}
# By the number of the present family's parameters beside μ: the families for positive amounts that have more.
_HEAVIER_BY_N_PARAMETERS = {
    0: "family='gb2' or 'spliced(threshold=…)'",
    1: "family='gb2' or 'spliced(threshold=…)'",
    2: "family='gb2' or 'spliced(threshold=…)'",
    3: "family='spliced(threshold=…)'",
}
# The parameters that set the spread of a family: of a lognormal, of a Burr or a GB2, and of a spliced one.
_SPREAD_PARAMETERS = (("dispersion",), ("power",), ("sigma", "tail_probability"))


def remedy_for_light_family(spec: GlmSpec) -> str:
    """Return the advice for a GLM whose family has less variance, or a lighter tail, than the data."""
    family = spec.family
    if "dispersion" in fixed_parameters_of(family) and not spec.is_truncated:
        return f"Leave the dispersion to be estimated, with family={family.name!r}."

    last_resort = advice_to_cap(spec)
    if family.discrete:
        last_resort = f"look for a missing term or a few extreme rows, or {last_resort}"
    if traits(family).power == 1 and spec.needs_only_variance and spec.role == "whole":
        last_resort += ". For the errors alone, family='quasipoisson' will do"

    heavier_families = _heavier_families(spec)
    if not heavier_families:
        return f"Try a heavier family from a plugin, or {last_resort}.{advice_to_use_count(spec)}"
    return f"Try {heavier_families}. If that warns too, {last_resort}.{advice_to_use_count(spec)}"


def _heavier_families(spec: GlmSpec) -> str:
    """Return the words for built-in families with a heavier tail than this GLM's, or an empty text if there are none.

    They take the same response and the same exposure. With nil claims, they replace the family of the paid amounts.
    """
    # A family of the average claim can give way to any other, as one without an exposure can.
    is_total = spec.takes_exposure and not spec.describes_average_claim
    spec = spec.parts[-1]
    family = spec.family
    family_traits = traits(family)

    if family_traits.is_binomial:
        return "family='negative_binomial', if successes are a small share of the trials"

    if family.zero_mass and family_traits.has_variance:
        if spec.exposure_is_count:
            return "family='inverse_gaussian' with occurrence='~ …'"
        return "family='lognormal' with occurrence='~ …', or 'gb2' likewise"

    if family.discrete and family_traits.power != 1:
        is_zero_inflated_poisson = set(family.parameters) == {"inflation"}
        return "family='zero_inflated_negative_binomial'" if is_zero_inflated_poisson else ""

    if family.support == POSITIVE and (family_traits.transform or not family_traits.has_variance):
        return "" if is_total else _HEAVIER_BY_N_PARAMETERS.get(len(family.parameters), "")

    if family_traits.power == 1 and family.discrete and not spec.is_truncated:
        return "family='negative_binomial', or 'zero_inflated_negative_binomial' if zeros are too many"

    heavier = _HEAVIER_BY_VARIANCE_POWER.get(family_traits.power)
    if heavier is None:
        return ""
    if not is_total:
        return heavier.without_exposure
    if heavier.without_exposure != _HEAVY_TAILS:
        return heavier.for_totals

    # The heavy-tailed families take a total only over a count.
    heavy_tails = f"{_HEAVY_TAILS} for the average claim"
    if not spec.exposure_is_count:
        heavy_tails += f" {_IF_COUNT}"
    return f"{heavier.for_totals}, or {heavy_tails}" if heavier.for_totals else heavy_tails


def advice_to_use_count(spec: GlmSpec) -> str:
    """Return a sentence, after a space, that advises letting an average claim change with its count; or else "".

    The average of many skewed claims varies less than one claim, and has a higher median. There is no advice if the GLM
    uses its count already, or is not that of an average claim.
    """
    if not spec.describes_average_claim or variables_using_count(spec):
        return ""
    advice = f" If many policies have several claims, first add {_log_count(spec)} to the formula"
    if "dispersion" in spec.family.parameters and "dispersion" not in fixed_parameters_of(spec.family):
        return f"{advice}, and to one for the dispersion in parameters."
    return f"{advice}."


def remedy_for_narrow_averages(spec: GlmSpec) -> str:
    """Return the advice for a family of the average claim that is too wide on the rows with many claims."""
    assert spec.exposure is not None
    family = spec.named_family
    gamma = "family='gamma', whose average narrows as the count grows"
    free_parameters = set(family.parameters) - set(fixed_parameters_of(family))
    spread_parameters = next((names for names in _SPREAD_PARAMETERS if free_parameters.issuperset(names)), ())
    lacking_count = [name for name in spread_parameters if not _has_count(spec.formulas.get(name), spec.exposure)]
    if not lacking_count:
        return f"Use {gamma}."

    formulas = ", ".join(f"{name!r}: '~ {_log_count(spec)}'" for name in lacking_count)
    advice = f"Let the spread change with the count: write parameters={{{formulas}}}"
    if not _has_count(spec.formula, spec.exposure):
        advice += f", and add {_log_count(spec)} to the formula"
    return f"{advice}. Or use {gamma}."


def remedy_for_shifted_averages(spec: GlmSpec) -> str:
    """Return the advice for a family of the average claim that is too high or too low on the rows with many claims."""
    assert spec.exposure is not None
    if _has_count(spec.formula, spec.exposure):
        return f"Give the count a freer effect in the formula, such as that of {_log_count(spec)} and its square."
    return f"Add {_log_count(spec)} to the formula."


def advice_if_exposure_is_time(spec: GlmSpec) -> str:
    """Return the sentences that say how an average claim's exposure is read, if no margin shows it to be a count.

    Whole numbers may as well be days. For any other GLM the text is empty.
    """
    if not spec.describes_average_claim or spec.exposure_is_count:
        return ""
    assert spec.exposure is not None
    return (
        f"The exposure {spec.exposure.name!r} is read as a count of claims. If it is a time, leave exposure out, and "
        f"put offset({_log_count(spec)}) in the formula if the response grows in proportion to it."
    )


def _log_count(spec: GlmSpec) -> str:
    """Return the log of a GLM's exposure, as a formula has it."""
    assert spec.exposure is not None
    return f"log({node_text(spec.exposure.node)})"


def _has_count(formula: Formula | None, count: Variable) -> bool:
    """Return whether there is a formula, and one of its covariates uses the count."""
    return formula is not None and any(variable.contains(count) for variable in formula.inputs)


def remedy_for_wrong_total(glm: Glm) -> str:
    """Return the advice for a GLM whose fitted means do not add up to the observed total.

    The totals agree under a canonical link with a free intercept, so the advice leads towards that where it can.
    """
    spec = glm.spec
    if glm.design.constant_coefficients is None or spec.constraints is not None:
        return "Give the formula an intercept that is free to move."
    if spec.estimator in ("cfe", "os-cfe"):
        return "Use estimator='auto', which weighs thin cells less."
    if spec.role == "occurrence" and spec.per_claim is None:
        return "Look for a missing term, and for rows with a large exposure and no claim. Or fit a count and its cost."
    if spec.named_family.exposure_law == "trials":
        return "Look for a missing term, or use the logit link, under which the totals agree."
    if spec.family.discrete or spec.named_family.zero_mass or not spec.family.has_likelihood:
        balanced_family = "poisson" if spec.family.discrete and not spec.is_truncated else "quasipoisson"
        return (
            "Look for a missing term, and for a few rows with a large exposure or an extreme covariate. With "
            f"family={balanced_family!r} and the log link, the totals agree."
        )
    if traits(spec.named_family).power == 2 and spec.link.multiplicative:
        return f"Look for a missing term or an extreme covariate, or {advice_to_cap(spec)}."
    return (
        "Use family='gamma' with the log link, whose means follow the data more closely. If that warns too, look for "
        f"a missing term or an extreme covariate, or {advice_to_cap(spec)}.{advice_to_use_count(spec)}"
    )


def advice_to_cap(spec: GlmSpec) -> str:
    """Return the words that advise capping the GLM's response, or lowering the cap if the formula has one."""
    response = spec.response.node
    if isinstance(response, Call) and response.function == "min":
        return "lower the cap"
    return f"cap the response, as in min({node_text(response)}, …), and price the excess apart"

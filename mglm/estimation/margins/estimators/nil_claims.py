"""What the fit of a total with nil claims needs besides Newton's method: a start, a guard, and the paid claims."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special

from mglm.base.family import fixed, with_fixed
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.design.design import Design
from mglm.design.products import totals
from mglm.distributions.model.censoring import completed
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmSpec, Size
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import Parametric
from mglm.engine.newton import Point, Solver
from mglm.errors import MglmError
from mglm.estimation.margins.estimators.boundary_fit import BoundaryFit, fit_to_limits
from mglm.estimation.margins.estimators.constants import fit_constants
from mglm.estimation.margins.estimators.density import row_solver, with_formulas
from mglm.estimation.margins.estimators.existence import ENDLESS, NEARLY_FLAT
from mglm.estimation.margins.likelihood import total_loglik
from mglm.families.nil_claims import OCCURRENCE, WithNilClaims
from mglm.findings import Finding, Kind
from mglm.numerics import Array
from mglm.numerics.special import product

# Larger counts are taken as this one for the start. Their totals are zero only if hardly any claim is paid.
_LARGEST_COUNT = 1000
# The logits within which a chance starts. Nearer to 1, the likelihood is too flat to steer by.
_LOGITS = (-15.0, 3.0)
# Fewer totals of zero than this leave the chance open, and a search from one that is too low ends at a lesser peak.
_ENOUGH_ZEROS = 10
_TRIAL_CHANCES = [0.5, 0.75, 0.92]
# The search along a ridge: its longest step in a logit or a log, its most steps, and those that lead back onto it.
_LONGEST_STEP = 1.0
_STEPS_ON_THE_RIDGE = 15
_STEPS_TO_THE_RIDGE = 6
# In standard errors. Further off the ridge, the curvature along it would be wrong.
_ON_THE_RIDGE = 1e-3
# The variance of a total of k paid claims, over the square of one. Below the first, the density of all totals has a
# ripple for each k. At the second, those ripples are a ten-thousandth of it.
_RIPPLED = 0.3
_SMOOTH = 0.5
# With fewer paid claims in a usual row, ripples are what tells one claim from two.
_MANY_CLAIMS = 5
# With this error in the log of the dispersion, the likelihood is too far from quadratic for errors to hold.
_LOOSE = 2.0
# With this error in its logit, the chance could be anything, and cannot be drawn for parameter risk.
_UNDETERMINED = 5.0

_CAUSE = "The totals are of so many claims that they do not tell a nil claim from a small one"


def start_with_nil_claims(
    glm: Glm, designs: Mapping[str, Design], data: PreparedData, size: Size, ones: Array | None
) -> Glm:
    """Return a start, from a GLM whose μ is the mean of all claims, paid or not. The coefficients `ones` add 1 to η.

    The totals of zero give the chance of a payment. If they are few, the likeliest of several chances is taken.
    """
    rows_by_count, total, claims = data.source.reduce(partial(_sums, glm.spec))
    chances = [_chance_from_zeros(rows_by_count, size.nil)] if size.nil else []
    if size.nil < _ENOUGH_ZEROS:
        chances += _TRIAL_CHANCES

    def start_at(chance: float) -> Glm:
        """μ rises to keep the mean of all claims, and the dispersion is the best for that chance."""
        of_all, of_paid = glm.spec.link.link(total / claims / np.array([1.0, chance]))
        mean = glm.mean if ones is None else glm.mean.at(glm.beta + (of_paid - of_all) * ones)
        start = replace(glm, mean=mean, parameters={**glm.parameters, OCCURRENCE: chance})
        if not np.isfinite(total_loglik(start, data)):
            # The move has taken some row beyond the domain of its link.
            start = replace(start, mean=glm.mean)
        if not traits(glm.spec.named_family).has_variance:
            return start
        family = with_fixed(glm.spec.family, {**fixed(glm.spec.family), OCCURRENCE: chance})
        best = fit_constants(replace(start, spec=replace(glm.spec, family=family)), data, size).glm
        return replace(best, spec=glm.spec)

    best = max(map(start_at, chances), key=lambda start: total_loglik(start, data))
    start = with_formulas(best, designs, data, size)
    has_ridge = size.nil < _ENOUGH_ZEROS and claims > _MANY_CLAIMS * size.rows
    return _along_the_ridge(start, data, size) if has_ridge and not glm.spec.learns else start


def _place_of_intercept(glm: Glm) -> int:
    """Return where the occurrence's first coefficient is in the vector. Only constants follow that formula."""
    return glm.vector.size - len(glm.constants) - glm.formulas[OCCURRENCE].coefficients.size


def _along_the_ridge(glm: Glm, data: PreparedData, size: Size) -> Glm:
    """Return the GLM near its maximum, by Newton's method on the profile likelihood of the occurrence's intercept.

    Totals of many claims fix the product of the chance and μ far better than either. The ridge of the likelihood is
    then narrow and curved, and plain steps crawl along it. So after each step, the other parameters climb back onto it.
    """
    solver = row_solver(glm, data, size)
    places = np.arange(glm.vector.size)
    is_held = places == _place_of_intercept(glm)

    def on_ridge(vector: Array) -> Point | None:
        low, high = (np.where(is_held, vector, end) for end in (-np.inf, np.inf))
        across = replace(solver, low=low, high=high, most_steps=_STEPS_TO_THE_RIDGE)
        point = across.at(vector)
        return point and replace(across.run(point, _ON_THE_RIDGE), pinned=None)

    along = Solver(
        on_ridge, longest=np.where(places < glm.beta.size, np.inf, _LONGEST_STEP), most_steps=_STEPS_ON_THE_RIDGE
    )
    start = along.at(glm.vector)
    return glm if start is None else glm.at(along.run(start, NEARLY_FLAT).vector)


def _chance_from_zeros(rows_by_count: Array, zeros: float) -> float:
    """Return the chance of a payment under which so many totals are expected to be zero."""

    def excess(logit: float) -> float:
        return float(rows_by_count @ special.expit(-logit) ** np.arange(rows_by_count.size) - zeros)

    if excess(_LOGITS[0]) * excess(_LOGITS[1]) < 0:
        return float(special.expit(optimize.brentq(excess, *_LOGITS)))
    return float(special.expit(_LOGITS[1] if excess(_LOGITS[1]) >= 0 else _LOGITS[0]))


def _sums(spec: GlmSpec, block: Block) -> tuple[Array, float, float]:
    """Return the number of rows with each count, and the sums of totals and counts."""
    rows = spec.rows(block)
    repeats = rows.block.repeats
    counts = np.asarray(rows.exposure)
    rows_by_count = np.bincount(np.minimum(counts, _LARGEST_COUNT).astype(np.intp), repeats, _LARGEST_COUNT + 1)
    return rows_by_count, float(repeats @ rows.y), float(repeats @ counts)


def without_false_peak(ending: BoundaryFit, data: PreparedData, size: Size, tolerance: float) -> BoundaryFit:
    """Return the fit with a finding if its dispersion is loose, and with that held if it has stopped at a ripple.

    Totals of many claims may vary no more than the number of paid claims explains. The dispersion then falls until the
    density has a ripple for each number, and chance gives the likelihood sharp peaks with tiny errors. A peak is real
    only if it gains more than twice what BIC charges for all the parameters.
    """
    glm = ending.glm
    if not (glm.spec.has_nil_claims and glm.has_free_dispersion and traits(glm.spec.named_family).has_variance):
        return ending
    amounts = size.rows - size.nil
    claims, variance = np.exp(data.source.reduce(partial(_log_claims_and_variances, glm)) / amounts)
    if claims < _MANY_CLAIMS:
        return ending
    if variance > _RIPPLED:
        errors = np.sqrt(ending.covariance.variances())
        if _UNDETERMINED < errors[_place_of_intercept(glm)] < ENDLESS:
            return ending._replace(findings=[replace(_not_told_apart(glm), kind=Kind.UNDETERMINED)])
        is_loose = glm.constants == ["dispersion"] and errors[-1] > _LOOSE
        return ending._replace(findings=[_not_told_apart(glm)]) if is_loose else ending
    smooth = glm.with_dispersion_times(float(_SMOOTH / variance))
    if total_loglik(glm, data) - total_loglik(smooth, data) > glm.vector.size * np.log(amounts):
        return ending

    refitted = None
    if "dispersion" not in glm.formulas:
        refitted = fit_to_limits(replace(smooth, held=("dispersion",), penalty=None), data, size, tolerance, None)
    if refitted is None:
        raise MglmError(f"{_CAUSE}, so the dispersion cannot be fitted. Give it no formula. {_remedy(glm)}")
    return refitted._replace(findings=[_not_told_apart(glm)])


def _remedy(glm: Glm) -> str:
    return (
        f"Fix the dispersion of a paid claim, as in {glm.spec.family.name}(dispersion=…); fit single claims with "
        "per_claim; or leave occurrence out if no total is zero."
    )


def _not_told_apart(glm: Glm) -> Finding:
    text = (
        f"{_CAUSE}. The chance of a payment, the mean of a paid claim and its dispersion may be far out, whatever "
        "their errors say, and so may terms on single claims. Premiums and the risk of totals are not affected. "
    )
    return Finding(Kind.BOUNDARY, text + _remedy(glm), ("dispersion",))


def _log_claims_and_variances(glm: Glm, block: Block) -> Array:
    """Return two sums over the positive totals: of log k, and of the log variance of k claims whose mean is 1."""
    rows = glm.spec.rows(block)
    positive = np.flatnonzero(rows.y)
    distribution = glm.distribution(rows).whole.take(positive)
    parameters = dict(distribution.parameters)
    paid_claims = np.maximum(parameters.pop(OCCURRENCE) * parameters.pop("trials"), 1.0)
    of_one_claim = Parametric(glm.spec.named_family, distribution.mu, parameters).variance() / distribution.mu**2
    return np.log([paid_claims, paid_claims * of_one_claim]) @ rows.block.repeats[positive]


def occurrence_totals(glm: Glm, data: PreparedData) -> dict[str, Array]:
    """Return, by term of the occurrence, each level's claims, its paid claims, and the fitted number of those.

    A total does not say how many of its claims were paid, so it counts with their mean number given that total.
    """
    if not glm.spec.has_nil_claims:
        return {}
    design = glm.formulas[OCCURRENCE].design
    if not design.factor_terms:
        return {}
    sums = data.source.reduce(partial(_claims_by_key, glm))
    return {term.text: np.array([design.by_term(term, column) for column in sums]) for term in design.factor_terms}


def _claims_by_key(glm: Glm, block: Block) -> tuple[Any, ...]:
    rows = glm.spec.rows(block)
    distribution = glm.distribution(rows).whole
    family = distribution.family
    assert isinstance(family, WithNilClaims)
    paid = family.paid_claims(completed(glm, rows), distribution.mu, **distribution.parameters)
    columns = (rows.exposure, paid, rows.exposure * distribution.parameters[OCCURRENCE])
    pieces = glm.formulas[OCCURRENCE].pieces(rows.block)
    return tuple(totals(pieces, np.asarray(product(column, rows.block.count))) for column in columns)

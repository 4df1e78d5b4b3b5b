"""A family's constant parameters by maximum likelihood, given the coefficients."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import isfinite
from typing import NamedTuple

import numpy as np

from mglm.base.interval import from_free, to_free
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.data.source import Source
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import Size
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import likelihood_weights
from mglm.engine.search import Objective, Optimum, maximise
from mglm.errors import MglmError
from mglm.estimation.margins.likelihood import total_loglik
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.special import weighted_sum


class Profile(NamedTuple):
    """A GLM with its constants at their maximum. `covariance` is that of those that are free."""

    glm: Glm
    loglik: float
    covariance: Covariance


def _logliks(glm: Glm, candidates: Sequence[dict[str, float]], block: Block) -> Array:
    rows, family = glm.spec.rows(block), glm.spec.family
    mu, weights = glm.mu(rows), likelihood_weights(family, rows)
    usual, eta = glm.parameters_on(rows), partial(glm.eta, rows)
    laws = (glm.distribution_at(rows, mu, {**usual, **changes}, eta) for changes in candidates)
    return np.array([weighted_sum(law.loglik(rows.y, rows.censored), weights) for law in laws])


def fit_constants(glm: Glm, data: PreparedData, size: Size) -> Profile:
    names, ranges, unit = glm.estimated, glm.spec.family.parameters, size.unit(glm.spec.family)
    if not names:
        return Profile(glm, total_loglik(glm, data), Covariance.unknown(0))

    def values(z: Array) -> dict[str, float]:
        return {name: float(from_free(ranges[name], x)) for name, x in zip(names, z, strict=True)}

    def on(source: Source[Block], scale: float) -> Objective:
        return lambda points: scale * source.reduce(lambda block: _logliks(glm, [values(z) for z in points], block))

    usual = glm.spec.family.start()
    start = np.array([to_free(ranges[n], usual[n] if n in glm.held else glm.parameters[n]) for n in names])
    bounded = np.array([isfinite(ranges[name].low) and isfinite(ranges[name].high) for name in names])
    low, high = np.where(bounded, -7, start - 20), np.where(bounded, 7, start + 20)
    rough = None
    if data.sample is not None and (sampled := data.sample.reduce(lambda b: glm.spec.rows(b).block.total)) > 500:
        rough = on(data.sample, size.rows / sampled / unit)
    best = maximise(on(data.source, 1 / unit), start, low, high, rough)
    if not best.converged:
        raise MglmError(
            f"The search for the {' and '.join(names)} of {glm.spec.family.name} did not converge. Fix a parameter "
            f"in the family's name, as in {glm.spec.family.name}({names[0]}=…), or try another family."
        )
    found, held = values(best.x), (best.x <= low) | (best.x >= high)
    for name, at_low in zip(np.array(names)[held].tolist(), (best.x <= low)[held], strict=True):
        end = ranges[name].low if at_low else ranges[name].high
        found[name] = float(end) if ranges[name].contains(end) else found[name]
    glm = replace(glm, parameters={**glm.parameters, **found}, held=tuple(np.array(names)[held].tolist()))
    return Profile(glm, best.value * unit, _covariance(best, ~held).scaled(1 / unit))


def _covariance(best: Optimum, free: Array) -> Covariance:
    if best.information is None or not best.information.is_definite or not free.all():
        return Covariance.unknown(int(free.sum()))
    return best.information.inverse()


def power_law_dispersion(glm: Glm, deviance: float, base: float, rows: float) -> Profile:
    """From the two sums, with no pass."""
    law = traits(glm.spec.family).power_law
    assert law is not None
    covariance = Covariance.unknown(0)
    if glm.estimated:
        found, information = law.dispersion(deviance / rows)
        glm = replace(glm, parameters={"dispersion": found})
        covariance = Covariance(np.zeros(1), np.array([[(rows * information) ** -0.5]]))
    dispersion = glm.parameters["dispersion"]
    return Profile(glm, float(rows * law.log_norm(dispersion) - deviance / (2 * dispersion) + base), covariance)

"""What to say when a family's constant ends at a limit, or has no bearing on the likelihood at all."""

import inspect
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mglm import registry
from mglm.base.family import Family, fixed
from mglm.base.interval import from_free, to_free
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm
from mglm.errors import MglmError
from mglm.estimation.margins.likelihood import RowLikelihood
from mglm.findings import Finding, Kind
from mglm.numerics import Array

# A value that is suggested for fixing lies at most this far from the start, where the range is the whole line.
_MODERATE = 4.2


class DivergentParameter(NamedTuple):
    """The constant that was `held`; whether it, and each that ran with it, ran `upwards`; and whether μ ran too.

    `at_wall` says that it was held because μ could run no further.
    """

    held: str
    upwards: Mapping[str, bool]
    with_mu: bool
    at_wall: bool


def _and(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _spelling(family: Family, values: Mapping[str, float]) -> str:
    """The family's string, with these parameters fixed as well."""
    name, _, given = str(family).partition("(")
    return f"{name}({', '.join(filter(None, [given[:-1], *(f'{n}={v:g}' for n, v in values.items())]))})"


def _moderate(glm: Glm, name: str) -> float:
    """Well on the way to the limit, but not so far that a fit from the usual start is hard."""
    family, value = glm.spec.family, glm.parameters[name]
    interval, start = family.parameters[name], to_free(family.parameters[name], family.start()[name])
    if value in (interval.low, interval.high):
        return value
    exact = float(from_free(interval, start + np.clip(0.6 * (to_free(interval, value) - start), -_MODERATE, _MODERATE)))
    return next(rounded for digits in range(1, 18) if interval.contains(rounded := float(f"{exact:.{digits}g}")))


def _simpler(glm: Glm) -> str | None:
    """The name of a family that has the same law without the held constants."""
    family, kept = glm.spec.family, {n: v for n, v in glm.parameters.items() if n not in glm.held}
    if glm.formulas or fixed(family):
        return None
    mu = from_free(family.mu_range, np.array([-0.5, 0.3, 1.0]))
    y = family.quantile(np.array([0.3, 0.9, 0.99]), mu, **glm.parameters)
    for entry in registry.registry().built_in("family").values():
        if entry.plugin is not None and set(getattr(entry.plugin, "parameters", ())) == set(kept):
            other = registry.family(entry.full_name)
            if np.allclose(other.logpdf(y, mu, **kept), family.logpdf(y, mu, **glm.parameters)):
                return str(other)
    return None


def _ends(glm: Glm, drifts: Sequence[DivergentParameter]) -> dict[str, float]:
    """The end that each runs to. A constant that was held only because it ceased to matter has none."""
    ranges, walked = glm.spec.family.parameters, {drift.held for drift in drifts}
    upwards = {n: bool(to_free(ranges[n], glm.parameters[n]) > 0) for n in glm.held if n not in walked}
    for drift in drifts:
        upwards |= drift.upwards
    return {name: own.high if upwards[name] else own.low for name, own in ranges.items() if name in upwards}


def at_limits(glm: Glm, drifts: Sequence[DivergentParameter], has_corner: bool) -> Finding:
    """One finding for all the constants that are held."""
    family, values, ends = glm.spec.family, glm.parameters, _ends(glm, drifts)
    moves = [
        f"{name} {'ends at' if values[name] == end else 'goes towards'} {f'{end:g}'.replace('inf', 'infinity')}"
        for name, end in ends.items()
    ]
    idle = [name for name in glm.held if name not in ends]
    endless = [name for name, end in ends.items() if values[name] != end]
    text = f"The {family.name} family reaches a limit: {_and(moves + [f'{n} ceases to matter' for n in idle])}. "
    if endless:
        stops = _and([f"{name}={values[name]:.3g}" for name in endless])
        also = " Nor is the intercept." * any(drift.with_mu for drift in drifts)
        text += f"The search stopped at {stops}, which is no estimate.{also} Predictions hold. "
    text += "The density has a corner there, so errors and tests are rough. " * has_corner
    remedy = _spelling(family, {name: _moderate(glm, name) for name in family.parameters if name in glm.held})
    text += f"{'To stay short of the limit' if endless else 'For the same fit'}, use family={remedy!r}"
    simpler = None if endless else _simpler(glm)
    return Finding(Kind.BOUNDARY, f"{text}, which is {simpler!r}." if simpler else f"{text}.", (*endless, *idle))


def check_bearing(glm: Glm, data: PreparedData) -> None:
    """Refuses parameters that no row's likelihood depends on, such as those of a tail that no response reaches."""

    def changes(block: Block) -> Array:
        likelihood = RowLikelihood(glm, glm.spec.rows(block), 0.1)
        here = likelihood.loglik(likelihood.still)
        moved = (likelihood.loglik(move) for move in np.eye(likelihood.still.size))
        return np.array([(~np.isclose(own, here, rtol=1e-11, atol=1e-11)).sum() for own in moved])

    # A glimpse usually shows that they all matter.
    if data.glimpse is not None and changes(data.glimpse).all():
        return
    if not (
        idle := [name for name, rows in zip(["μ", *glm.others], data.source.reduce(changes), strict=True) if not rows]
    ):
        return
    raise MglmError(_without_bearing(glm, data, idle))


def _without_bearing(glm: Glm, data: PreparedData, idle: list[str]) -> str:
    spec, family = glm.spec, glm.spec.family
    text = f"No response bears on the {_and(idle)} of {family}"
    own = inspect.signature(type(family).__init__).parameters.values()
    settings = [p.name for p in own if p.kind == p.POSITIONAL_OR_KEYWORD and p.name not in ("self", *family.parameters)]
    if settings:
        y = data.source.reduce(lambda block: [f(y) for f in (np.min, np.max) if (y := spec.rows(block).y).size])
        return (
            f"{text}: the responses run from {min(y):,.6g} to {max(y):,.6g}. "
            f"Choose a {_and(settings)} with responses both below and above it."
        )
    ranges = {name: family.parameters[name] for name in idle if name in glm.parameters}
    values = {name: own.low if own.contains(own.low) else glm.parameters[name] for name, own in ranges.items()}
    remedy = f"Fix it, as in family='{_spelling(family, values)}', or use" if values else "Use"
    return f"{text}{', since truncation cancels it' * spec.is_truncated}. {remedy} a family without it."

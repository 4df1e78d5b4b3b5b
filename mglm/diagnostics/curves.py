"""The effect of each numeric column along its range, with a pointwise band."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm.data.block import Block, numbered
from mglm.data.columns import Column, Labels
from mglm.design.covariates import Covariate
from mglm.design.design import Design
from mglm.design.encodings import Factor
from mglm.design.groups import digits
from mglm.design.products import model_rows
from mglm.engine.predictor import Predictor
from mglm.estimation.margins.relativities import formula_meaning, meaning
from mglm.estimation.margins.result import GlmFit, MarginResult
from mglm.formula.syntax import Name
from mglm.frame.outline import Ranges
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

_POINTS, _MOST_LINES = 200, 6


class Curve(NamedTuple):
    """`lines` has the effect and the ends of its 95% band, for each level of any factors that it interacts with.

    `exposure` is in bins between `edges`. Each line is against its own mean over that exposure.
    """

    title: str
    column: str
    meaning: str
    x: Array
    lines: dict[str, Array]
    edges: Array
    exposure: Array


def curves(margin: MarginResult) -> Iterator[Curve]:
    for fit in margin.parts:
        start = 0
        for parameter, predictor in fit.glm.by_parameter.items():
            own = fit.covariance.take(slice(start, start := start + predictor.coefficients.size))
            for covariates in _by_column(predictor.design, margin.rows.ranges):
                yield _curve(fit, parameter, predictor, own, covariates, margin.rows.ranges)


def _by_column(design: Design, ranges: Ranges) -> list[list[Covariate]]:
    """Each covariate, or where one is a bare column, that with its powers and other functions."""
    covariates = [e for e in design.inputs if isinstance(e, Covariate) and np.ptp(ranges.get(e.variable.key, 0))]
    bare = {e.variable.described for e in covariates if isinstance(e.variable.node, Name)}
    groups: dict[str, list[Covariate]] = {}
    for own in sorted(covariates, key=lambda e: not isinstance(e.variable.node, Name)):
        first, *others = own.variable.uses
        groups.setdefault(first if first in bare and not others else own.variable.described, []).append(own)
    return sorted(groups.values(), key=lambda group: covariates.index(group[0]))


def _curve(
    fit: GlmFit, parameter: str, predictor: Predictor, covariance: Covariance, own: list[Covariate], ranges: Ranges
) -> Curve:
    spec, design, variable = fit.glm.spec, predictor.design, own[0].variable
    x = np.linspace(*ranges[variable.key], _POINTS)
    # A model from an older file has no exposure.
    edges, exposure = fit.profiles.get(variable.key, (x[[0, -1]], np.zeros(1)))
    middles = np.clip((edges[:-1] + edges[1:]) / 2, x[0], x[-1])
    shares = exposure / exposure.sum() if exposure.any() else np.ones(1)
    text, is_ratio = formula_meaning(predictor.link) if parameter else meaning(spec)
    terms = [term for term in design.terms if set(own).intersection(term.members)]
    factors = list({factor: None for term in terms for factor in term.factors})
    count, lines = int(np.prod([factor.size for factor in factors])), {}
    for code in range(min(count, _MOST_LINES)):
        levels = {factor: int(level[0]) for factor, level in digits(factors, np.array([code])).items()}
        rows, usual = (_rows(design, own, values, levels) for values in (x, middles))
        used = np.union1d(rows.indices, usual.indices)
        rows = rows[:, used].toarray() - shares @ usual[:, used]
        effect = rows @ predictor.coefficients[used]
        reach = special.ndtri(0.975) * np.sqrt(covariance.take(used).variances(rows))
        with np.errstate(over="ignore"):
            line = np.array([effect, effect - reach, effect + reach])
            lines[":".join(f.levels[level] for f, level in levels.items())] = np.exp(line) if is_ratio else line
    part = parameter or spec.part
    title = (
        f"{part}: " * bool(part)
        + variable.described
        + f" by {':'.join(f.variable.name for f in factors)}" * bool(factors)
    )
    title += f" ({_MOST_LINES} of {count:,} levels)" * (count > _MOST_LINES)
    return Curve(title, variable.described, text, x, lines, edges, exposure)


def _rows(design: Design, own: list[Covariate], x: Array, levels: dict[Factor, int]) -> Any:
    """Along x, with the other factors at their bases and the other covariates at their means or middles."""
    columns: dict[str, Column] = {}
    for key, e in design.encodings.items():
        if isinstance(e, Factor):
            columns[key] = Labels(np.full(x.size, levels.get(e, e.base)), e.levels)
        else:
            columns[key] = np.full(x.size, float(np.median(e.knots)) if e.knots else e.centre)
    raw = Block({own[0].variable.described: x}, range(x.size), numbered)
    with np.errstate(all="ignore"):
        for e in own:
            same = e.variable.described == own[0].variable.described
            columns[e.variable.key] = x if same else np.nan_to_num(np.asarray(e.variable.read(raw)))
    return model_rows(design.pieces(Block(columns, range(x.size), numbered)), design.maps, x.size)

"""The effect of each numeric column along its range, with a pointwise band."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm.data.block import Block, describe_row_by_number
from mglm.data.columns import Column, Labels
from mglm.design.covariates import Covariate
from mglm.design.design import Design
from mglm.design.encodings import Factor
from mglm.design.groups import codes_from_keys
from mglm.design.products import sparse_model_matrix
from mglm.engine.predictor import Predictor
from mglm.estimation.margins.relativities import parameter_relativity_meaning, relativity_meaning
from mglm.estimation.margins.result import ExposureProfile, GlmFit, MarginResult
from mglm.formula.syntax import Name
from mglm.frame.outline import Ranges
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

# A curve is evaluated at this many evenly spaced points, which is enough for it to look smooth.
_N_POINTS = 200
# A curve that interacts with factors has at most this many lines, since a figure has that many colours.
_MAX_LINES = 6


class Curve(NamedTuple):
    """The fitted effect of one numeric column, ready to be drawn.

    Attributes:
        title: The title of the curve's panel.
        column: The name of the column, or the expression, along the horizontal axis.
        meaning: What the effect is, such as "ratio of means".
        x: (points,) The column's values, from the least to the greatest in the training data.
        lines: For each level of any factors that the column interacts with, (3, points): the effect, and the lower and
            upper ends of its 95% band. Each line is centred on its exposure-weighted mean on the scale of η.
        edges: (bins + 1,) The edges of a histogram of the column.
        exposure: (bins,) The training data's exposure in each bin.
    """

    title: str
    column: str
    meaning: str
    x: Array
    lines: dict[str, Array]
    edges: Array
    exposure: Array


def curves(margin: MarginResult) -> Iterator[Curve]:
    """Yield the effect of each numeric column in a margin's formula of μ, and in any formulas of other parameters."""
    ranges = margin.rows.ranges
    for fit in margin.parts:
        # The formulas' coefficients stand one after another in the GLM's covariance.
        start = 0
        for parameter, predictor in fit.glm.predictors_by_parameter.items():
            stop = start + predictor.coefficients.size
            covariance = fit.covariance.take(slice(start, stop))
            for covariates in _covariates_by_curve(predictor.design, ranges):
                yield _curve(fit, parameter, predictor, covariance, covariates, ranges)
            start = stop


def _covariates_by_curve(design: Design, ranges: Ranges) -> list[list[Covariate]]:
    """Return a design's numeric covariates in groups that each make one curve, in the order of the formula.

    A bare column leads a group with all the functions of it alone, so `age + I(age**2)` is one curve. Otherwise,
    covariates share a curve only if they read the same expression. `ranges` has each covariate's least and greatest
    value in the training data. A covariate that did not vary there has no curve.
    """
    covariates = []
    for encoding in design.inputs:
        if isinstance(encoding, Covariate) and np.ptp(ranges.get(encoding.variable.key, 0)) != 0:
            covariates.append(encoding)

    bare = [covariate for covariate in covariates if isinstance(covariate.variable.node, Name)]
    derived = [covariate for covariate in covariates if not isinstance(covariate.variable.node, Name)]
    bare_columns = {covariate.variable.expression_text for covariate in bare}

    groups: dict[str, list[Covariate]] = {}
    for covariate in bare + derived:
        first_column, *other_columns = covariate.variable.uses
        is_function_of_bare_column = first_column in bare_columns and not other_columns
        axis_name = first_column if is_function_of_bare_column else covariate.variable.expression_text
        groups.setdefault(axis_name, []).append(covariate)
    return sorted(groups.values(), key=lambda group: covariates.index(group[0]))


def _curve(
    fit: GlmFit,
    parameter: str,
    predictor: Predictor,
    covariance: Covariance,
    covariates: list[Covariate],
    ranges: Ranges,
) -> Curve:
    """Return the effect of one numeric column over its range, relative to the exposure-weighted mean of that effect.

    The effect is centred on the scale of η, and is then exponentiated if the link makes it a ratio. It comes with a
    pointwise 95% band. Where the column interacts with factors, there is a line for each of the first few combinations
    of their levels.

    Args:
        fit: The fitted GLM.
        parameter: The parameter whose formula has the column, or "" for μ.
        predictor: That formula's design, link and coefficients.
        covariance: The covariance of those coefficients.
        covariates: The covariate along the horizontal axis, and then any functions of it, such as its square.
        ranges: The least and the greatest value of each covariate in the training data.
    """
    design = predictor.design
    variable = covariates[0].variable
    x = np.linspace(*ranges[variable.key], _N_POINTS)

    # A model from an older file has no histogram of exposure. Its curve is relative to the middle of the range.
    one_empty_bin = ExposureProfile(edges=x[[0, -1]], exposure=np.zeros(1))
    edges, exposure = fit.profiles.get(variable.key, one_empty_bin)
    bin_middles = np.clip((edges[:-1] + edges[1:]) / 2, x[0], x[-1])
    bin_weights = exposure / exposure.sum() if exposure.any() else np.ones(1)

    effect_meaning = parameter_relativity_meaning(predictor.link) if parameter else relativity_meaning(fit.glm.spec)
    factors = _interacting_factors(design, covariates)
    n_combinations = int(np.prod([factor.size for factor in factors]))

    lines = {}
    for combination in range(min(n_combinations, _MAX_LINES)):
        codes = codes_from_keys(factors, np.array([combination]))
        levels = {factor: int(code[0]) for factor, code in codes.items()}
        rows_on_curve = _model_rows_along(design, covariates, x, levels)
        rows_at_bins = _model_rows_along(design, covariates, bin_middles, levels)
        line = _centred_effect_with_band(rows_on_curve, rows_at_bins, bin_weights, predictor.coefficients, covariance)
        if effect_meaning.is_ratio:
            with np.errstate(over="ignore"):
                line = np.exp(line)
        label = ":".join(factor.levels[level] for factor, level in levels.items())
        lines[label] = line

    title = _title(parameter or fit.glm.spec.part_name, variable.expression_text, factors, n_combinations)
    return Curve(title, variable.expression_text, effect_meaning.text, x, lines, edges, exposure)


def _interacting_factors(design: Design, covariates: list[Covariate]) -> list[Factor]:
    """Return the factors that share a term of the design with any of these covariates, each once."""
    factors: list[Factor] = []
    for term in design.terms:
        if set(covariates).intersection(term.members):
            factors += term.factors
    return list(dict.fromkeys(factors))


def _centred_effect_with_band(
    rows_on_curve: Any, rows_at_bins: Any, bin_weights: Array, beta: Array, covariance: Covariance
) -> Array:
    """Return η along a curve less its weighted mean, and the ends of its pointwise 95% Wald band, as (3, points).

    At each point, the contrast c is the point's row of the model matrix less the weighted mean row. The effect is cᵀβ,
    and its variance is cᵀVc.

    Args:
        rows_on_curve: (points, coefficients) The sparse model matrix at the points of the curve.
        rows_at_bins: (bins, coefficients) The sparse model matrix at the middles of a histogram's bins.
        bin_weights: (bins,) Each bin's share of the exposure.
        beta: The coefficients.
        covariance: Their covariance V.
    """
    # Only the columns that are not all zero are made dense, since a design may have thousands of others.
    columns = np.union1d(rows_on_curve.indices, rows_at_bins.indices)
    mean_row = bin_weights @ rows_at_bins[:, columns]
    contrasts = rows_on_curve[:, columns].toarray() - mean_row

    effect = contrasts @ beta[columns]
    standard_errors = np.sqrt(covariance.take(columns).variances(contrasts))
    half_width = special.ndtri(0.975) * standard_errors
    with np.errstate(over="ignore"):
        return np.array([effect, effect - half_width, effect + half_width])


def _title(prefix: str, column: str, factors: Sequence[Factor], n_combinations: int) -> str:
    """Return a curve's title, such as "dispersion: age by fuel". It says if some of the factors' levels are not drawn.

    `prefix` is the name of the parameter or of the margin's part, or empty. `n_combinations` counts the combinations of
    the levels of the `factors` that the column interacts with.
    """
    title = f"{prefix}: {column}" if prefix else column
    if factors:
        title += " by " + ":".join(factor.variable.name for factor in factors)
    if n_combinations > _MAX_LINES:
        title += f" ({_MAX_LINES} of {n_combinations:,} levels)"
    return title


def _model_rows_along(design: Design, covariates: list[Covariate], x: Array, levels: Mapping[Factor, int]) -> Any:
    """Return the sparse model matrix of made-up rows, in which one numeric column takes the values `x`.

    `covariates` are that column and then the functions of it, which move with it. A factor is at its code in `levels`,
    or else at its base. Any other covariate is at its mean, or if it is a spline at its median knot.
    """
    n_rows = x.size
    columns: dict[str, Column] = {}
    for key, encoding in design.encodings.items():
        if isinstance(encoding, Factor):
            code = levels.get(encoding, encoding.base)
            columns[key] = Labels(np.full(n_rows, code), encoding.levels)
        elif encoding.knots:
            columns[key] = np.full(n_rows, float(np.median(encoding.knots)))
        else:
            columns[key] = np.full(n_rows, encoding.centre)

    axis_name = covariates[0].variable.expression_text
    axis_block = Block({axis_name: x}, range(n_rows), describe_row_by_number)
    with np.errstate(all="ignore"):
        for covariate in covariates:
            variable = covariate.variable
            if variable.expression_text == axis_name:
                columns[variable.key] = x
            else:
                columns[variable.key] = np.nan_to_num(np.asarray(variable.read(axis_block)))

    block = Block(columns, range(n_rows), describe_row_by_number)
    return sparse_model_matrix(design.pieces(block), design.maps, n_rows)

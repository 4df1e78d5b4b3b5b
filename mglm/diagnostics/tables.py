"""The frames that results hand out. Each call builds a new one, so that a result cannot be changed through them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from mglm.base.interval import REAL, Interval, free_slope, from_free, to_free
from mglm.base.parameters import labels_of, ranges_of, values_of
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.terms import Columns
from mglm.distributions.model.roles import check_likelihoods
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.estimation.dependence.structure import pairs_of
from mglm.estimation.judged import ObservedRows, logliks
from mglm.estimation.margins.learnt import TermFit
from mglm.estimation.margins.result import GlmFit, MarginResult
from mglm.estimation.result import CandidateSummary, ModelResult
from mglm.findings import Kind, of_kind, without_estimate
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request
from mglm.io.opening import is_dask
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

_Z = float(special.ndtri(0.975))
# The covariance of so many parameters takes 800 MB.
_MOST_IN_A_COVARIANCE = 10_000


def coefficients(margin: MarginResult) -> pd.DataFrame:
    estimate = np.concatenate([fit.coefficients for fit in margin.parts])
    error = np.sqrt(np.concatenate([fit.coefficient_covariance.variances(fit.glm.reporting) for fit in margin.parts]))
    with np.errstate(all="ignore"):
        z = estimate / np.where(_is_imposed(margin, error), np.nan, error)
    columns = {"estimate": estimate, "std_error": error, "z": z, "p_value": 2 * special.ndtr(-np.abs(z))}
    return pd.DataFrame({**columns, "lower": estimate - _Z * error, "upper": estimate + _Z * error}, margin.shown_names)


def _is_imposed(margin: MarginResult, error: Array) -> Array:
    """Fixed, or tied to the base."""
    return (error == 0) & any(fit.terms for fit in margin.fits)


def _check_covariance_size(size: int) -> None:
    if size > _MOST_IN_A_COVARIANCE:
        raise MglmError(
            f"The covariance of {size:,} parameters would take {8 * size**2 / 1e9:,.1f} GB, and the limit is "
            f"{_MOST_IN_A_COVARIANCE:,} parameters. A margin's `coefficients` has their standard errors, and "
            "`predict_interval` has those of predictions."
        )


def margin_covariance(margin: MarginResult) -> pd.DataFrame:
    """Return the covariance of the reported coefficients. Only the result itself is as large as their square."""
    names = margin.names()
    _check_covariance_size(len(names))
    # The constants have columns of zeros, so that they are left out.
    padded = (
        sparse.hstack([glm.reporting, sparse.csr_array((len(glm.names), len(glm.constants)))])
        for glm in margin.marginal.glms
    )
    reporting = sparse.csr_array(sparse.block_diag(list(padded)))
    shown = margin.shown_names
    if shown != names:
        reporting = reporting[pd.Index(names).get_indexer(pd.Index(shown))]
    return pd.DataFrame(margin.covariance.mapped(reporting).matrix(), shown, shown, copy=False)


_ESTIMATE = ["estimate", "std_error", "lower", "upper"]


def _with_interval(interval: Interval, value: float, free_error: float) -> list[float]:
    """Symmetric on the scale where the parameter's range is the whole line, so that it stays within it."""
    error = free_error * free_slope(interval, value)
    # Close to an end, that scale stretches without limit; the plain interval, cut at the end, is then better.
    if interval == REAL or free_error > 0.2:
        return [value, error, *np.clip(value + np.array([-_Z, _Z]) * error, interval.low, interval.high)]
    return [value, error, *from_free(interval, to_free(interval, value) + np.array([-_Z, _Z]) * free_error)]


def parameter_table(margin: MarginResult) -> pd.DataFrame:
    fit = margin.fits[-1]
    glm, ranges = fit.reported, fit.glm.spec.family.parameters
    variances = fit.covariance.variances()[glm.reporting.shape[1] :]
    errors = {name: np.sqrt(variance) or np.nan for name, variance in zip(glm.constants, variances, strict=True)}
    rows = [_with_interval(ranges[name], value, errors.get(name, np.nan)) for name, value in glm.parameters.items()]
    table = pd.DataFrame(rows, list(glm.parameters), _ESTIMATE, dtype=float)
    if "dispersion" in glm.parameters and fit.dispersion_factor != 1:
        table.loc["dispersion", ["lower", "upper"]] = _ends_of_dispersion(fit, errors.get("dispersion", np.nan))
    table[table.index.isin(without_estimate(of_kind(fit.findings, Kind.UNDETERMINED)))] = np.nan
    for prefix, columns, _, term in terms_of(margin):
        if term.spread is not None:
            table.loc[f"{prefix}sd[{columns.name}]"] = _spread_with_interval(term.spread, term.log_error)
    return table


def _ends_of_dispersion(fit: GlmFit, log_error: float) -> Array:
    """Return a 95% interval around the dispersion of a new row, which reaches down to the reported one at least.

    A lone dispersion is taken as a scaled chi-square with that error of its log, which is exact for a normal response.
    Beside a Tweedie's power, its log is nearly normal instead.
    """
    unbiased = fit.predictive.parameters["dispersion"]
    if not fit.glm.has_free_dispersion:
        ends = np.array(_with_interval(fit.glm.spec.family.parameters["dispersion"], unbiased, log_error)[2:])
    elif len(fit.glm.constants) == 1:
        degrees_of_freedom = 2 / log_error**2
        ends = unbiased * degrees_of_freedom / special.chdtri(degrees_of_freedom, [0.025, 0.975])
    else:
        ends = unbiased * np.exp(np.array([-_Z, _Z]) * log_error)
    return np.minimum(ends, [fit.reported.parameters["dispersion"], np.inf])


def _spread_with_interval(spread: float, log_error: float) -> list[float]:
    """By the cube root of the variance, whose estimate is nearly normal (Wilson and Hilferty, 1931)."""
    ends = np.maximum(1 + np.array([-_Z, _Z]) * log_error * 2 / 3, 0) ** 1.5
    return [spread, spread * log_error, *(spread * ends)]


def _ends_of_share(share: float, free_error: float) -> Array:
    """Its odds are a variance. An estimate from few groups is as a chi-squared, and may lie far below the truth."""
    factor = np.maximum(1 - _Z * free_error / 3, 1e-3) ** 3
    # Near zero, noise adds to the estimate and does not scale it.
    odds = share / (1 - share) * np.array([factor, np.minimum(1 / factor, 1 + 1.75 * _Z * free_error)])
    return odds / (1 + odds)


def terms_of(margin: MarginResult) -> Iterator[tuple[str, Columns, int, TermFit]]:
    """Of the fits that learn: what stands before each term's name, the term, its coefficients' number, and its fit."""
    for fit in (fit for fit in margin.parts if fit.terms):
        for parameter, predictor in fit.glm.by_parameter.items():
            for term in predictor.design.terms:
                size = predictor.design.places(term).size
                yield fit.glm.spec.prefix(parameter), term, size, fit.term(parameter, term.text)


def _copula_parameters(result: ModelResult) -> tuple[list[str], Array, list[int]]:
    """The labels and the table of those within a row and those across; and the positions of those in the vector."""
    stack, across = result.stack, result.stack.across
    labels, values, free = labels_of(stack.copula, stack.names), values_of(stack.copula, stack.dim), list(stack.free)
    ranges = list(ranges_of(stack.copula, stack.dim))
    if across is not None:
        free += [values.size + i for i in across.free]
        labels, values, ranges = (
            labels + across.labels(stack.names),
            np.append(values, across.values),
            ranges + across.ranges,
        )
    errors = np.full(values.size, np.nan)
    if result.covariance is not None:
        errors[free] = np.sqrt(result.covariance.take(slice(stack.margins_size, None)).variances())
    table = np.array(list(map(_with_interval, ranges, values, errors))).reshape(-1, 4)
    if across is not None and across.across.time is None:
        for i in values.size - across.values.size + np.arange(across.dim):
            table[i, 2:] = _ends_of_share(values[i], errors[i])
    return labels, table, free


def _of_copula_formula(result: ModelResult) -> tuple[list[str], Array]:
    """Return the labels and the table of a formula's coefficients, of the copula's constants, and of the spreads."""
    stack = result.stack
    formula = stack.formula
    assert formula is not None
    predictor = formula.predictor
    size = formula.vector.size
    covariance = Covariance.unknown(size).scaled(np.nan)
    if result.covariance is not None:
        covariance = result.covariance.take(slice(-size, None))
    errors = np.sqrt(covariance.take(slice(predictor.coefficients.size)).variances(predictor.reporting))
    # A level that is fused with the base has an error of zero, but for rounding.
    errors[errors < 1e-100] = 0.0
    labels = formula.labels
    rows = [[x, error, x - _Z * error, x + _Z * error] for x, error in zip(predictor.reported, errors, strict=True)]
    free_errors = dict(zip(formula.constants, np.sqrt(covariance.variances()[errors.size :]), strict=True))
    values = values_of(formula.copula, stack.dim)
    ranges = ranges_of(formula.copula, stack.dim)
    for i in result.estimate.free[1:]:
        labels.append(labels_of(formula.copula, stack.names)[i])
        rows.append(_with_interval(ranges[i], values[i], free_errors.get(i, np.nan)))
    for columns, term in zip(predictor.design.terms, result.estimate.terms, strict=False):
        if term.spread is not None:
            labels.append(f"{formula.name}.sd[{columns.name}]")
            rows.append(_spread_with_interval(term.spread, term.log_error))
    return labels, np.array(rows)


def dependence(result: ModelResult) -> pd.DataFrame:
    labels, table = _copula_parameters(result)[:2] if result.stack.formula is None else _of_copula_formula(result)
    table[np.isin(labels, without_estimate(result.estimate.findings))] = np.nan
    return pd.DataFrame(table, labels, _ESTIMATE)


def model_covariance(result: ModelResult) -> pd.DataFrame:
    stack = result.stack
    names = [f"{margin.name}:{name}" for margin in result.margins for name in margin.names(with_parameters=True)]
    if stack.formula is None:
        labels, _, free = _copula_parameters(result)
        names += [labels[i] for i in free]
    else:
        names += stack.formula.labels + [labels_of(stack.copula, stack.names)[i] for i in stack.formula.constants]
    _check_covariance_size(len(names))
    if result.covariance is None:
        return pd.DataFrame(np.nan, names, names)
    return pd.DataFrame(result.covariance.mapped(stack.reporting()).matrix(), names, names, copy=False)


def pairs(result: ModelResult) -> pd.DataFrame:
    rows = pairs_of(result.estimate.copula, result.stack.names) if result.stack.dim > 1 else []
    return pd.DataFrame(rows, columns=["pair", "copula", "tau", "lower_tail", "upper_tail"]).set_index("pair")


def candidates(result: ModelResult) -> pd.DataFrame:
    return pd.DataFrame(result.candidates, columns=CandidateSummary._fields)


def frame_of(blocks: Iterable[Array], data: Any, columns: Sequence[Any] | pd.Index) -> pd.DataFrame:
    """Blocks of results as one frame, with the index of the user's own if that is a pandas frame."""
    values = np.concatenate([np.zeros((0, len(columns))), *blocks])
    return pd.DataFrame(values, data.index if isinstance(data, pd.DataFrame) else None, columns, copy=False)


def at_places(places: Array, values: Array, data: Any, columns: Sequence[Any]) -> pd.DataFrame:
    """For those of the user's rows that have not been left out."""
    return pd.DataFrame(values, data.index[places] if isinstance(data, pd.DataFrame) else None, columns)


def of_observed(
    source: Source[Block], function: Callable[[Block], Array], data: Any, columns: Sequence[Any]
) -> pd.DataFrame:
    places, values = zip(*source.each(lambda block: (np.asarray(block.places, np.intp), function(block))), strict=True)
    return at_places(np.concatenate(places), np.concatenate(values), data, columns)


def logpdf(book: Book, data: Any, where: str | None, claims: Any) -> pd.Series:
    check_likelihoods(book.model.specs, "logpdf")
    observed = ObservedRows.of_policies(book, data, where, claims, for_premiums=False)
    return of_observed(observed.source, partial(logliks, observed.responses), data, ["logpdf"])["logpdf"]


def _as_they_are(values: Array) -> Array:
    return values


def by_row(
    prepared: ModelFrame[Request],
    data: Any,
    function: Callable[[Block], Array],
    columns: Sequence[Any] | pd.Index,
    finish: Callable[[Array], Array] = _as_they_are,
) -> Any:
    """A function's values for every row, after `finish` has seen them together. Dask gives a lazy Dask frame."""
    source = prepared.checked_rows(adding_up=False)
    if not is_dask(data):
        return _finished(source.each(function), finish, data, columns)
    meta = pd.DataFrame(np.zeros((0, len(columns))), data._meta.index, columns)
    work = partial(_on_partition, prepared.partition_reader, function, finish, columns)
    return data.map_partitions(work, meta=meta)


def _on_partition(
    read: Callable[[pd.DataFrame], Source[Block]],
    function: Callable[[Block], Array],
    finish: Callable[[Array], Array],
    columns: Any,
    frame: pd.DataFrame,
) -> pd.DataFrame:
    return _finished(read(frame).each(function), finish, frame, columns)


def _finished(blocks: Iterable[Array], finish: Callable[[Array], Array], data: Any, columns: Any) -> pd.DataFrame:
    found = list(blocks)
    return frame_of([finish(np.concatenate(found))] if found else [], data, columns)

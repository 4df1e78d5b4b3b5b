"""Predicted means, and their errors by the delta method."""

from collections.abc import Iterator
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from mglm.base.interval import POSITIVE, REAL, UNIT, free_slope, from_free, to_free
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.products import model_rows
from mglm.errors import MglmError, warn
from mglm.margins.likelihood import RowLikelihood
from mglm.numerics import Array
from mglm.numerics.information import Covariance
from mglm.portfolio.book import Book


def means(book: Book, block: Block) -> Array:
    """(rows, responses). A cost given its count gets the pure premium: the mean count times the mean cost."""
    result = np.empty((block.size, len(book.margins)))
    for i in book.roles.order:
        result[:, i] = book.margins[i].marginal.mean(book.for_one_claim(block, i))
        if i in book.roles.parents:
            result[:, i] *= result[:, book.roles.parents[i]]
    return result


def warn_of_infinite(names: list[str], values: Array) -> None:
    for name in np.array(names)[np.isinf(values).any(axis=0)]:
        warn(
            f"Margin {str(name)!r}: the fitted tail is so heavy that the mean is infinite, and so is the TVaR. "
            "Use quantiles such as the VaR, cap the losses, or choose a lighter family."
        )


def _gradients(book: Book, block: Block) -> list[Any]:
    """For each response, the sparse (rows, parameters) derivative of its means by the margins' vectors."""
    sizes = np.cumsum([0, *(marginal.vector.size for marginal in book.marginals)])
    gradients: dict[int, Any] = {}
    found = means(book, block)
    for i in book.roles.order:
        own, marginal = book.for_one_claim(block, i), book.marginals[i]
        parts = [sparse.csr_array((block.size, sizes[i])), *_own_gradient(marginal.glms, own)]
        gradient = sparse.hstack([*parts, sparse.csr_array((block.size, sizes[-1] - sizes[i + 1]))], format="csr")
        if (parent := book.roles.parents.get(i)) is not None:
            gradient = gradient * found[:, [parent]] + gradients[parent] * marginal.mean(own)[:, None]
        gradients[i] = sparse.csr_array(gradient)
    return [gradients[i] for i in range(len(book.margins))]


def _own_gradient(glms: tuple[Any, ...], block: Block) -> Iterator[Any]:
    parts = [RowLikelihood(glm, glm.new_rows(block), 1e-5) for glm in glms]
    factors = [part.distribution(part.still).mean() for part in parts]
    for k, part in enumerate(parts):
        others = np.prod([factor for j, factor in enumerate(factors) if j != k], axis=0)
        for move, step, pieces, maps in zip(
            np.eye(len(part.steps)), part.steps, part.pieces, part.glm.maps, strict=True
        ):
            slope = others * (part.distribution(move).mean() - part.distribution(-move).mean()) / (2 * step)
            yield model_rows(pieces, maps, block.size) * slope[:, None]


def normal_quantile(level: Any) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not UNIT.contains(level):
        raise MglmError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.ndtri((1 + float(level)) / 2))


def _with_bounds(mean: Array, error: Array, z: float, signed: bool, most: Any = None) -> Array:
    """Mean, error, lower and upper. The interval is symmetric on the log scale, or the logit if there is a `most`."""
    if signed:
        return np.stack([mean, error, mean - z * error, mean + z * error], axis=-1)
    domain, unit = (POSITIVE, 1.0) if most is None else (UNIT, most)
    with np.errstate(all="ignore"):
        centre, reach = to_free(domain, mean / unit), z * error / unit / free_slope(domain, mean / unit)
        ends = [np.where(mean == 0, 0.0, unit * from_free(domain, centre + sign * reach)) for sign in (-1, 1)]
    return np.stack([mean, error, *ends], axis=-1)


COLUMNS = ["mean", "std_error", "lower", "upper"]


def _is_signed(book: Book, margin: int) -> bool:
    return book.margins[margin].specification.main.family.support == REAL


def intervals(book: Book, covariance: Covariance, z: float, block: Block) -> Array:
    """(rows, responses × 4)."""
    tables = []
    for part in block.split(4096):
        found, columns = means(book, part), []
        for i, gradient in enumerate(_gradients(book, part)):
            spec, most = book.margins[i].specification.main, None
            if spec.family.exposure_law == "trials" and i not in book.roles.parents:
                most = 1.0 if spec.exposure is None else part.columns[spec.exposure.key]
            columns.append(
                _with_bounds(found[:, i], np.sqrt(covariance.variances(gradient)), z, _is_signed(book, i), most)
            )
        tables.append(np.hstack(columns))
    return np.concatenate(tables)


def _sums(book: Book, block: Block) -> tuple[int, Array, Array]:
    gradients = np.array([gradient.sum(axis=0) for gradient in _gradients(book, block)])
    return block.size, means(book, block).sum(axis=0), gradients


def book_totals(book: Book, source: Source[Block], covariance: Covariance, summed: list[str], z: float) -> pd.DataFrame:
    rows, totals, gradients = source.reduce(partial(_sums, book))
    if not rows:
        raise MglmError("The book has no rows to add up. Check the data.")
    warn_of_infinite(book.names, totals[None])
    chosen = np.isin(book.names, summed)
    totals, gradients = np.append(totals, totals[chosen].sum()), np.vstack([gradients, gradients[chosen].sum(axis=0)])
    errors = np.sqrt(covariance.variances(gradients))
    signed = [_is_signed(book, i) for i in range(chosen.size)]
    signed.append(bool(np.array(signed)[chosen].any()))
    table = [_with_bounds(total, error, z, sign) for total, error, sign in zip(totals, errors, signed, strict=True)]
    return pd.DataFrame(table, pd.Index([*book.names, "total"], name="response"), COLUMNS)

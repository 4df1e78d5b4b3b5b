"""Predicted means, and their errors by the delta method."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from numbers import Real
from operator import methodcaller
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse, special

from mglm.actuarial.portfolio.doubts import warn_of_doubtful_means
from mglm.base.interval import POSITIVE, REAL, UNIT, free_slope, from_free, to_free
from mglm.data.block import Block
from mglm.data.source import Source, add_up
from mglm.design.products import model_rows
from mglm.distributions.counts import Counts, every_count, stated_counts
from mglm.distributions.model.weights import check_weights, mean_depends_on_weights
from mglm.distributions.univariate.parametric import Distribution
from mglm.errors import MglmError, warn
from mglm.estimation.book import Book
from mglm.estimation.margins.likelihood import RowLikelihood
from mglm.numerics import Array
from mglm.numerics.information import Covariance

_Figure: TypeAlias = Callable[[Distribution], Array]
_mean: _Figure = methodcaller("mean")


def means(book: Book, block: Block) -> Array:
    """(rows, responses)."""
    check_means(book, block, book.roles.order)
    found: dict[int, Array] = {}
    for i in book.roles.order:
        found[i] = mean_of(book, block, i, found)
    return np.stack([found[i] for i in range(len(found))], axis=1)


def check_means(book: Book, block: Block, margins: Iterable[int]) -> None:
    """Refuses the rows on which one of these margins has no mean, because its weight is zero."""
    for margin in margins:
        if mean_depends_on_weights(book.specs[margin]):
            check_weights(book.specs[margin], book.for_one_claim(block, margin))


def mean_of(book: Book, block: Block, margin: int, known: Mapping[int, Array] | None = None) -> Array:
    """A cost given its count gets the pure premium. `known` has the means that are already worked out."""
    if book.varies_with_count(margin):
        return add_up(counts.summed(counts.chances * counts.means) for counts in every_count(book, block, margin))
    own = book.marginals[margin].mean(book.for_one_claim(block, margin))
    if (parent := book.roles.parents.get(margin)) is None:
        return own if margin not in book.roles.per_claim else times(stated_counts(book, block, margin), own)
    return times(known[parent] if known and parent in known else mean_of(book, block, parent, known), own)


def mean_count(book: Book, block: Block, margin: int) -> Array:
    """Of the claims of a conditional margin."""
    parent = book.roles.parents.get(margin)
    return stated_counts(book, block, margin) if parent is None else mean_of(book, block, parent)


def at_usual_count(book: Book, block: Block, margin: int) -> Block:
    """The block as a conditional margin sees it for a usual claim.

    If the count is a covariate, it is 1 plus the mean count: for a Poisson, that is the mean count of a claim's policy.
    """
    one_claim = book.for_one_claim(block, margin)
    if not book.varies_with_count(margin):
        return one_claim
    count: Any = book.specs[margin].volume
    can_claim = np.asarray(one_claim.columns[count.key])
    usual_counts = np.round(1 + np.nan_to_num(mean_count(book, block, margin), posinf=0.0))
    return book.at_count(block, margin, can_claim * usual_counts)


def times(factor: Array, mean: Array) -> Array:
    """No claims cost nothing, even if the mean of one is infinite."""
    return np.where(factor == 0, 0.0, factor * mean)


def checked_means(book: Book, values: Array) -> Array:
    """Warn of means that are infinite or are no premiums, and return the means, which are (rows, responses)."""
    return warn_of_doubtful_means(book, warn_of_infinite(book.names, values))


def warn_of_infinite(names: list[str], values: Array) -> Array:
    """Hands back the values, which are (rows, responses)."""
    for name in np.array(names)[np.isinf(values).any(axis=0)]:
        warn_of_no_mean(f"Margin {str(name)!r}")
    return values


def warn_of_no_mean(subject: str) -> None:
    warn(
        f"{subject}: the fitted tail is so heavy that the mean is infinite, and so is the TVaR. "
        "Use quantiles such as the VaR, cap the losses with a limit, or choose a lighter family."
    )


def _gradients(book: Book, block: Block) -> list[Any]:
    """For each response, the sparse (rows, parameters) derivative of its means by the margins' vectors."""
    gradients: dict[int, Any] = {}
    found = means(book, block)
    for i in book.roles.order:
        if book.varies_with_count(i):
            gradients[i] = sum(_over_counts(book, i, counts) for counts in every_count(book, block, i))
            continue
        own, parent = book.for_one_claim(block, i), book.roles.parents.get(i)
        gradient = _gradient(book, i, own)
        if parent is not None:
            gradient = gradient * found[:, [parent]] + gradients[parent] * book.marginals[i].mean(own)[:, None]
        elif i in book.roles.per_claim:
            gradient = gradient * stated_counts(book, block, i)[:, None]
        gradients[i] = sparse.csr_array(gradient)
    return [gradients[i] for i in range(len(book.margins))]


def _over_counts(book: Book, margin: int, counts: Counts) -> Any:
    claims = counts.values if margin in book.roles.per_claim else 1.0
    of_chance = _gradient(book, book.roles.parents[margin], counts.block, lambda law: np.exp(law.logpdf(counts.values)))
    of_cost = _gradient(book, margin, counts.block) * (counts.chances * claims)[:, None]
    return counts.summed(of_cost + of_chance * counts.means[:, None])


def _gradient(book: Book, margin: int, block: Block, figure: _Figure = _mean) -> Any:
    """Of a figure of the main GLM's law, times the chance of any occurrence."""
    sizes = np.cumsum([0, *(marginal.vector.size for marginal in book.marginals)])
    before, after = (sparse.csr_array((block.size, size)) for size in (sizes[margin], sizes[-1] - sizes[margin + 1]))
    return sparse.hstack([before, *own_gradient(book.marginals[margin].glms, block, figure), after], format="csr")


def own_gradient(glms: tuple[Any, ...], block: Block, figure: _Figure = _mean) -> Iterator[Any]:
    """Of one margin's figure: a sparse (rows, coefficients) matrix for each predictor."""
    parts = [RowLikelihood(glm, glm.new_rows(block), 1e-5) for glm in glms]
    figures = [*[_mean] * (len(parts) - 1), figure]
    factors = [own(part.distribution(part.still)) for part, own in zip(parts, figures, strict=True)]
    for k, (part, own) in enumerate(zip(parts, figures, strict=True)):
        others = np.prod([factor for j, factor in enumerate(factors) if j != k], axis=0)
        for move, step, pieces, maps in zip(
            np.eye(len(part.steps)), part.steps, part.pieces, part.glm.maps, strict=True
        ):
            slope = others * (own(part.distribution(move)) - own(part.distribution(-move))) / (2 * step)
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
    """The number of rows, and the sums of the means and of their gradients over all policies, repeats included."""
    repeats = block.repeats
    gradients = np.array([repeats @ gradient for gradient in _gradients(book, block)])
    totals = (repeats[:, None] * means(book, block)).sum(axis=0)
    return block.size, totals, gradients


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

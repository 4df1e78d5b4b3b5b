"""Does a response's total on given rows miss its prediction by more than chance?"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from mglm.data.block import Block
from mglm.estimation.inference.adequacy import LEVEL
from mglm.estimation.judged import Judged, ObservedRows
from mglm.numerics import Array

# A total that is within this share of its prediction is not reported, however many rows show the gap.
MATERIAL = 0.05
# The two-sided test has the level of the checks of fit.
_BEYOND_CHANCE = float(-special.ndtri(LEVEL / 2))


def totals_far_off(observed: ObservedRows, scores: pd.DataFrame) -> Iterator[str]:
    """Yield a warning for each response whose actual total is far from the expected one. `scores` are of these rows."""
    for judged in observed.responses:
        name = judged.margin.name
        actual, expected = scores.loc[name, ["actual", "expected"]]
        if not (np.isfinite([actual, expected]).all() and abs(actual - expected) > MATERIAL * abs(expected)):
            continue
        shortfall = actual / expected if actual > expected > 0 else 1.0
        errors = abs(actual - expected) / _standard_error(judged, observed, shortfall)
        if errors > _BEYOND_CHANCE:
            yield (
                f"The actual total of {name!r} is {_amount(actual)}, and the fit expects {_amount(expected)}. The gap "
                f"is {errors:.1f} standard errors, which is far more than chance. So its predictions for such rows are "
                f"too {'low' if actual > expected else 'high'} overall, even if they rank the risks well. Look for a "
                "trend, for claims that are not yet reported, or for a change in the book or in the unit of exposure."
            )


def _amount(total: float) -> str:
    return f"{total:,.0f}" if abs(total) >= 100 else f"{total:.3g}"


def _standard_error(judged: Judged, observed: ObservedRows, shortfall: float) -> float:
    """Return that of the actual total less the expected one: from the noise of these rows, and from that of the fit.

    The rows' own squared residuals miss a large claim that has not happened, and any ties within clusters. So the noise
    of these rows is taken to be at least what the fit's errors imply for so many rows. A fit that was too low by
    chance also has errors that are too low, so its variance is multiplied by `shortfall`, as for a Poisson total.
    """
    rows, squares, gradient = observed.source.reduce(partial(_sums, judged))
    covariance = judged.book.result.margins_covariance
    of_fit = shortfall * float(np.nan_to_num(covariance.variances(gradient[np.newaxis, : covariance.size])[0]))
    rows_of_the_fit = judged.rows_of_the_fit
    implied = of_fit * rows_of_the_fit / rows if rows and rows_of_the_fit else 0.0
    return float(np.sqrt(of_fit + max(squares, implied))) or np.finfo(float).tiny


def _sums(judged: Judged, whole: Block) -> tuple[float, float, Array]:
    """Return the number of rows, their squared residuals, and the gradient of the expected total."""
    block, _, (_, actual, expected), weights = judged.totals(whole)
    gradient = np.zeros(judged.book.model.stack.vector.size)
    if block.size:
        (of_rows,) = judged.book.distribution(block).mean_gradients([judged.index])
        gradient = (np.ones(block.size) if weights is None else weights) @ of_rows
    return block.total, float(np.sum((actual - expected) ** 2 / block.repeats)), gradient

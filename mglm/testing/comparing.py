"""The two ways in which a check fails: a condition does not hold, or two figures are not close."""

from typing import Any

import numpy as np

# Twice a fit's gain in log-likelihood over the truth is chi-square. A correct fit hardly ever gains more than this,
# plus 1 for each parameter (for a family, each parameter other than μ).
MAX_GAIN_OVER_TRUTH = 12


def require(condition: Any, mistake: str) -> None:
    """Raise an AssertionError with the message `mistake`, unless the condition holds for every element."""
    if not np.all(condition):
        raise AssertionError(mistake)


def require_close(actual: Any, expected: Any, *, tolerance: float, mistake: str, floor: float = 1.0) -> None:
    """Raise an AssertionError unless |actual − expected| ≤ tolerance · max(floor, |expected|) for every element.

    So the tolerance is relative for values above `floor`, and absolute below. Equal infinities pass, and NaN fails.
    The message is `mistake`, followed by the worst pair of values.
    """
    actual, expected = np.broadcast_arrays(np.asarray(actual, float), np.asarray(expected, float))
    actual = np.ravel(actual)
    expected = np.ravel(expected)

    errors = np.abs(actual - expected) / np.maximum(floor, np.abs(expected))
    errors[actual == expected] = 0
    worst = int(np.argmax(np.nan_to_num(errors, nan=np.inf)))
    require(errors[worst] <= tolerance, f"{mistake} ({actual[worst]:.8g} against {expected[worst]:.8g}).")

"""The two ways in which a check fails."""

from typing import Any

import numpy as np


def require(holds: Any, mistake: str) -> None:
    if not np.all(holds):
        raise AssertionError(mistake)


def agree(found: Any, expected: Any, tolerance: float, mistake: str, floor: float = 1.0) -> None:
    """Within `tolerance` times the larger of `floor` and the expected size. The message shows the worst pair."""
    found, expected = (np.ravel(x) for x in np.broadcast_arrays(np.asarray(found, float), np.asarray(expected, float)))
    error = np.where(found == expected, 0, np.abs(found - expected) / np.maximum(floor, np.abs(expected)))
    worst = int(np.argmax(np.nan_to_num(error, nan=np.inf)))
    require(error[worst] <= tolerance, f"{mistake} ({found[worst]:.8g} against {expected[worst]:.8g}).")

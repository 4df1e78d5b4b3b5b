"""The checksum of a saved model. It is of the content's values, so a tool that reformats JSON does no harm."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

# In versions 1 and 7, every number under one of these keys was written as a float. The others were whole.
_KEYS_OF_FLOATS = {
    *("constraints", "fixed", "ranges"),
    *("coefficients", "factors", "covariates", "basis", "working"),
    *("parameters", "spread", "covariance_diagonal", "covariance_factor", "totals", "terms", "profiles"),
    *("loglik", "deviance", "pearson", "distance"),
    *("covariance", "values", "copula_loglik", "aic"),
}


def checksum(content: Any) -> str:
    """Return the hash of the content with each number as a float, and with 0.0 for -0.0, which JavaScript drops."""
    return _hash(_with_numbers(content, lambda number: float(number) + 0.0))


def is_intact(content: Any, stated: object, version: int) -> bool:
    """Return whether the content has the checksum that its file states."""
    try:
        # The releases before version 8 hashed each number as it was spelt.
        if version > 7:
            return stated == checksum(content)
        return stated in (_hash(content), _hash(_as_first_written(content)))
    except (OverflowError, RecursionError):
        return False


def _hash(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _with_numbers(value: Any, convert: Callable[[float], float]) -> Any:
    if isinstance(value, dict):
        return {key: _with_numbers(item, convert) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_numbers(item, convert) for item in value]
    return convert(value) if type(value) in (int, float) else value


def _as_first_written(value: Any) -> Any:
    """Return the content of version 1 or 7, whose checksum told 1.0 from 1, with its floats as floats again."""
    if isinstance(value, list):
        return [_as_first_written(item) for item in value]
    if not isinstance(value, dict):
        return value
    restored = {}
    for key, item in value.items():
        if key in _KEYS_OF_FLOATS:
            restored[key] = _with_numbers(item, float)
        elif key == "unseen":
            # Its keys are the user's terms, which may be called anything.
            restored[key] = item
        else:
            restored[key] = _as_first_written(item)
    return restored

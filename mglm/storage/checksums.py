"""The checksum of a saved model. It is of the content's values, so a tool that reformats JSON does no harm."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

# Up to this format version, each number was hashed as it was spelt, so that 1.0 and 1 had different checksums.
_LAST_VERSION_HASHED_AS_SPELT = 7

# In versions 1 and 7, every number under one of these keys was written as a float. The others were whole.
_KEYS_OF_FLOATS = {
    *("constraints", "fixed", "ranges"),
    *("coefficients", "factors", "covariates", "basis", "working"),
    *("parameters", "spread", "covariance_diagonal", "covariance_factor", "totals", "terms", "profiles"),
    *("loglik", "deviance", "pearson", "distance"),
    *("covariance", "values", "copula_loglik", "aic"),
}


def checksum(content: Any) -> str:
    """Return the SHA-256 of a saved model's content, in a form that does not depend on how numbers are spelt.

    Each number is hashed as a float. Adding 0.0 turns -0.0 into 0.0, because JavaScript drops that sign.
    """
    return _sha256(_convert_numbers(content, lambda number: float(number) + 0.0))


def matches_checksum(content: Any, stated_checksum: object, version: int) -> bool:
    """Return whether a saved model's content has the checksum that its file states, by the rule of its format version.

    An old file also passes if it matches once its floats are restored, since a tool may have rewritten 1.0 as 1.
    """
    try:
        if version > _LAST_VERSION_HASHED_AS_SPELT:
            return stated_checksum == checksum(content)
        return stated_checksum in (_sha256(content), _sha256(_with_floats_restored(content)))
    except (OverflowError, RecursionError):
        # mglm never writes a number that is too large for a float, or such deep nesting.
        return False


def _sha256(content: Any) -> str:
    """Return the SHA-256, in hexadecimal, of the content as JSON with sorted keys and no spaces."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _convert_numbers(value: Any, convert: Callable[[float], float]) -> Any:
    """Return a copy of nested dicts and lists with `convert` applied to every number. Truth values stay as they are."""
    if isinstance(value, dict):
        return {key: _convert_numbers(item, convert) for key, item in value.items()}
    if isinstance(value, list):
        return [_convert_numbers(item, convert) for item in value]
    if type(value) in (int, float):
        return convert(value)
    return value


def _with_floats_restored(value: Any) -> Any:
    """Return the content of a file of version 1 or 7, with a float wherever mglm wrote one.

    The checksums of those versions told 1.0 from 1, and a tool that reformats JSON may turn the first into the second.
    """
    if isinstance(value, list):
        return [_with_floats_restored(item) for item in value]
    if not isinstance(value, dict):
        return value

    restored = {}
    for key, item in value.items():
        if key in _KEYS_OF_FLOATS:
            restored[key] = _convert_numbers(item, float)
        elif key == "unseen":
            # It holds whole numbers, and its keys are the user's terms, which may be called anything.
            restored[key] = item
        else:
            restored[key] = _with_floats_restored(item)
    return restored

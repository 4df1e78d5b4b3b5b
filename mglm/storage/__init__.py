"""Saved models: versioned JSON, with a checksum, no rows of data and no code."""

import json
import math
import os
from typing import Any

import numpy as np
from pydantic import ValidationError

from mglm._version import __version__
from mglm.errors import MglmError, concerning
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.result import ModelResult
from mglm.numerics import EXACT_IN_A_FLOAT
from mglm.storage import reading, writing
from mglm.storage.checksums import checksum, is_intact
from mglm.storage.migrations import READABLE_VERSIONS, VERSION, migrated
from mglm.storage.schema import Content
from mglm.system.paths import expanded

FORMAT = "mglm-model"


def _strict(value: Any) -> Any:
    """Return the value with text for the numbers that JSON's readers lose: NaN, infinity and vast whole numbers."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    # JavaScript holds every number as a float, and would round such a whole number.
    if isinstance(value, int) and abs(value) > EXACT_IN_A_FLOAT:
        return str(value)
    return value


def as_json(result: ModelResult | MarginResult) -> str:
    content = _strict(writing.content_of(result).model_dump())
    document = {
        "format": FORMAT,
        "version": VERSION,
        "mglm": __version__,
        "checksum": checksum(content),
        "content": content,
    }
    return json.dumps(document, allow_nan=False) + "\n"


def load(path: str | os.PathLike[str]) -> ModelResult | MarginResult:
    if not isinstance(path, str | os.PathLike):
        raise MglmError(f"load takes the path of a saved model, not {type(path).__name__}.")
    with concerning(os.fspath(path)):
        document = _document(path)
        try:
            content = Content.model_validate(migrated(document["content"], document["version"]))
            with np.errstate(all="ignore"):
                return reading.result_of(content)
        except MglmError:
            raise
        except (ValidationError, ValueError, LookupError, TypeError, AttributeError) as error:
            reason = " ".join(str(error).split())[:200]
            raise MglmError(
                f"it has been edited, and no longer holds a model ({reason}). Restore it, or fit again."
            ) from None


def _document(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        raw = expanded(path).read_bytes()
    except OSError as error:
        raise MglmError(f"cannot read it: {error.strerror}. Check the path.") from None
    other = MglmError("it is not a model saved by mglm. Give a file that save, or mglm fit --output, wrote.")
    try:
        document = json.loads(raw, parse_int=_whole_number)
    except (ValueError, RecursionError):
        if FORMAT.encode() not in raw[:200] and len(raw) > 30:
            raise other from None
        raise MglmError("it is truncated or damaged, and is not whole JSON. Restore it, or fit again.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise other
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise MglmError(
            f"it has format version {version}, from a newer mglm ({document.get('mglm')}); this one, {__version__}, "
            f"reads up to version {VERSION}. Upgrade mglm."
        )
    edited = MglmError("it has been edited since it was saved: its checksum does not match. Restore it, or fit again.")
    if type(version) is not int or version < 1 or "content" not in document:
        raise edited
    if version not in READABLE_VERSIONS:
        raise MglmError(
            f"it has format version {version}, which no release of mglm wrote and this one does not read. Fit it "
            "again: the file's content.configuration has the model, in the form that Model.from_config takes."
        )
    if not is_intact(document["content"], document.get("checksum"), version):
        raise edited
    return document


def _whole_number(text: str) -> float:
    """jq writes -0.0 as -0, and the checksums of versions 1 and 7 need its sign."""
    return -0.0 if text == "-0" else int(text)

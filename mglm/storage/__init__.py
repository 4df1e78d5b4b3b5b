"""Saved models: versioned JSON, with a checksum, no rows of data and no code."""

import hashlib
import json
import math
import os
from typing import Any

import numpy as np
from pydantic import ValidationError

from mglm._version import __version__
from mglm.data.writing import atomically
from mglm.dependence.result import ModelResult
from mglm.errors import MglmError, concerning
from mglm.margins.result import MarginResult
from mglm.storage import reading, writing
from mglm.storage.migrations import VERSION, migrated
from mglm.storage.schema import Content

FORMAT = "mglm-model"


def _checksum(content: Any) -> str:
    """Of the content, not of its layout, so that reformatting a file does no harm."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they are written as text."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def save(result: ModelResult | MarginResult, path: str | os.PathLike[str]) -> None:
    text = as_json(result)
    with atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def as_json(result: ModelResult | MarginResult) -> str:
    content = _strict(writing.content_of(result).model_dump())
    document = {
        "format": FORMAT,
        "version": VERSION,
        "mglm": __version__,
        "checksum": _checksum(content),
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
        with open(path, "rb") as stream:
            raw = stream.read()
    except OSError as error:
        raise MglmError(f"cannot read it: {error.strerror}. Check the path.") from None
    other = MglmError("it is not a model saved by mglm. Give a file that save, or mglm fit --output, wrote.")
    try:
        document = json.loads(raw)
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
    known = type(version) is int and version >= 1
    if not known or "content" not in document or document.get("checksum") != _checksum(document["content"]):
        raise MglmError("it has been edited since it was saved: its checksum does not match. Restore it, or fit again.")
    return document

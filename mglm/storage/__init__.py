"""Saved models: versioned JSON, with a checksum, no rows of data and no code."""

import json
import math
import os
from typing import Any

import numpy as np
from pydantic import ValidationError

from mglm._version import __version__
from mglm.errors import MglmError, prefix_errors
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.result import ModelResult
from mglm.numerics import EXACT_IN_A_FLOAT
from mglm.storage.checksums import checksum, matches_checksum
from mglm.storage.migrations import READABLE_VERSIONS, VERSION, migrate_to_current_version
from mglm.storage.reading import restore_result
from mglm.storage.schema import SavedContent
from mglm.storage.writing import saved_content
from mglm.system.paths import expand_home

FORMAT = "mglm-model"

# The name of the format is the first entry of a saved model, so it lies within this many bytes of the start.
_HEADER_BYTES = 200
# A file of at most this many bytes may have been cut off before the name of the format.
_MAX_BYTES_WITHOUT_FORMAT = 30
# Pydantic lists every faulty field. A refusal quotes only the start of that list.
_MAX_REASON_LENGTH = 200

_NOT_A_MODEL = "it is not a model saved by mglm. Give a file that save, or mglm fit --output, wrote."
_EDITED = "it has been edited since it was saved: its checksum does not match. Restore it, or fit again."


def as_json(result: ModelResult | MarginResult) -> str:
    """Return the text of the file that saves a fitted model or margin: its content, with a version and a checksum."""
    content = _with_unsafe_numbers_as_text(saved_content(result).model_dump())
    document = {
        "format": FORMAT,
        "version": VERSION,
        "mglm": __version__,
        "checksum": checksum(content),
        "content": content,
    }
    return json.dumps(document, allow_nan=False) + "\n"


def _with_unsafe_numbers_as_text(value: Any) -> Any:
    """Return nested dicts and lists with text in place of the numbers that readers of JSON would lose.

    JSON has no NaN or infinity. JavaScript holds every number as a float, and would round a whole number beyond 2⁵³.
    """
    if isinstance(value, dict):
        return {key: _with_unsafe_numbers_as_text(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_unsafe_numbers_as_text(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    if isinstance(value, int) and abs(value) > EXACT_IN_A_FLOAT:
        return str(value)
    return value


def load(path: str | os.PathLike[str]) -> ModelResult | MarginResult:
    """Return the fitted model or margin that this release or an earlier one saved in a file.

    A file that cannot be used is refused with the reason: it is damaged, edited, too new, or in need of a plugin.
    """
    if not isinstance(path, str | os.PathLike):
        raise MglmError(f"load takes the path of a saved model, not {type(path).__name__}.")

    with prefix_errors(os.fspath(path)):
        document = _read_document(path)
        _check_version_and_checksum(document)
        try:
            current_content = migrate_to_current_version(document["content"], document["version"])
            content = SavedContent.model_validate(current_content)
            with np.errstate(all="ignore"):
                return restore_result(content)
        except MglmError:
            raise
        except (ValidationError, ValueError, LookupError, TypeError, AttributeError) as error:
            # The checksum matched, so someone has changed the content and worked the checksum out again.
            reason = " ".join(str(error).split())[:_MAX_REASON_LENGTH]
            raise MglmError(
                f"it has been edited, and no longer holds a model ({reason}). Restore it, or fit again."
            ) from None


def _read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the parsed JSON of a saved model. Refuse a file that is unreadable, cut short, or of another kind."""
    try:
        file_bytes = expand_home(path).read_bytes()
    except OSError as error:
        raise MglmError(f"cannot read it: {error.strerror}. Check the path.") from None

    try:
        document = json.loads(file_bytes, parse_int=_parse_whole_number)
    except (ValueError, RecursionError):
        names_format = FORMAT.encode() in file_bytes[:_HEADER_BYTES]
        if not names_format and len(file_bytes) > _MAX_BYTES_WITHOUT_FORMAT:
            raise MglmError(_NOT_A_MODEL) from None
        raise MglmError("it is truncated or damaged, and is not whole JSON. Restore it, or fit again.") from None

    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise MglmError(_NOT_A_MODEL)
    return document


def _check_version_and_checksum(document: dict[str, Any]) -> None:
    """Refuse the parsed JSON of a saved model if this release cannot read its version, or if it has been edited."""
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise MglmError(
            f"it has format version {version}, from a newer mglm ({document.get('mglm')}); this one, {__version__}, "
            f"reads up to version {VERSION}. Upgrade mglm."
        )
    if type(version) is not int or version < 1 or "content" not in document:
        raise MglmError(_EDITED)
    if version not in READABLE_VERSIONS:
        raise MglmError(
            f"it has format version {version}, which no release of mglm wrote and this one does not read. Fit it "
            "again: the file's content.configuration has the model, in the form that Model.from_config takes."
        )
    if not matches_checksum(document["content"], document.get("checksum"), version):
        raise MglmError(_EDITED)


def _parse_whole_number(text: str) -> float:
    """Return the value of a JSON number that has no decimal point, keeping the sign of -0.

    The tool jq rewrites -0.0 as -0, and the checksums of format versions 1 and 7 depend on that sign.
    """
    return -0.0 if text == "-0" else int(text)

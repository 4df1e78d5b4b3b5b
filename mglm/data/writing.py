"""Writes files whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mglm.errors import MglmError


@contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path beside the target, which replaces it only if the block ends without an error."""
    if not isinstance(path, str | os.PathLike):
        raise MglmError(f"A path is text or a Path, not {type(path).__name__}.")
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise MglmError(f"Cannot write {os.fspath(path)}: it is a folder or a device. Give the name of a file.")
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        reason = error.strerror or error
        raise MglmError(f"Cannot write {os.fspath(path)}: {reason}. Check the folder and its permissions.") from None
    finally:
        if os.path.exists(temporary):
            temporary.unlink()

"""Writes files whole or not at all, and names the right one when that fails."""

import errno
import io
import os
import secrets
import shutil
import tempfile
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
        raise cannot_write(os.fspath(path), error) from None
    finally:
        if os.path.exists(temporary):
            temporary.unlink()


def cannot_write(target: str, error: OSError, elsewhere: str = "write it elsewhere") -> MglmError:
    reason = os.strerror(error.errno) if error.errno else error
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = f"Make room, or {elsewhere}." if full else f"Check its folder and permissions, or {elsewhere}."
    return MglmError(f"Cannot write {target}: {reason}. {remedy}")


@contextmanager
def writing_scratch() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        folder = tempfile.tempdir or "that the system gives"
        raise cannot_write(f"to the temporary folder {folder}", error, "set TMPDIR to another") from None


def scratch_file() -> io.FileIO:
    """It has no name, so the system removes it however the program ends."""
    with writing_scratch():
        return tempfile.TemporaryFile(buffering=0)

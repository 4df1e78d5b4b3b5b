"""Writes files whole or not at all, and names the right one when that fails."""

import errno
import io
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mglm.errors import MglmError
from mglm.system.paths import check_outputs, resolved


@contextmanager
def atomically(path: str | os.PathLike[str], inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """A temporary path beside the target, which replaces it only if the block ends without an error.

    `inputs` are the files and folders that the result is made from, which it must not overwrite.
    """
    check_output_path(path)
    check_outputs([path], inputs)
    target = resolved(path)
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        _replace(temporary, target, os.fspath(path))
    except OSError as error:
        raise cannot_write(os.fspath(path), error) from None
    finally:
        if os.path.exists(temporary):
            # Windows does not remove a file that is read-only, as this one is if the target is.
            temporary.chmod(0o600)
            temporary.unlink()


def check_output_path(path: str | os.PathLike[str]) -> None:
    """Refuses, before any work, a path that no file can take."""
    target = resolved(path)
    if os.path.exists(target) and not os.path.isfile(target):
        raise MglmError(f"Cannot write {os.fspath(path)}: it is a folder or a device. Give the name of a file.")
    if not os.path.isdir(target.parent):
        raise MglmError(f"Cannot write {os.fspath(path)}: its folder does not exist. Make it, or write it elsewhere.")
    if os.path.exists(target):
        # This changes nothing, but Windows refuses it while another program has the file open.
        _replace(target, target, os.fspath(path))


def _replace(source: Path, target: Path, name: str) -> None:
    try:
        source.replace(target)
    except PermissionError:
        raise MglmError(
            f"Cannot replace {name}: it is open in another program, such as Excel, or it is protected. The file is "
            "as it was. Close it and try again, or choose another name."
        ) from None
    except OSError as error:
        raise cannot_write(name, error) from None


def is_a_closed_pipe(error: OSError) -> bool:
    """Return whether a write to a stream failed because its reader has gone. Windows calls that an invalid argument."""
    return error.errno in (errno.EPIPE, errno.EINVAL)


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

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
from mglm.system.paths import check_outputs, resolve_path

# A temporary file's name takes only so many characters from its target's, since file systems limit a name's length.
_MAX_BORROWED_CHARACTERS = 100


@contextmanager
def atomic_output(path: str | os.PathLike[str], inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a temporary path to write to. It replaces the file at `path` if the `with` block ends without an error.

    So the file at `path` is always whole: it is either the old one or the new one. After an error the temporary file is
    removed. An `OSError`, even from within the block, becomes an `MglmError` that names `path`.

    Args:
        path: The file to make or to replace.
        inputs: The resolved files and folders that the result is made from, which it must not overwrite.
    """
    check_output_path(path)
    check_outputs([path], inputs)

    # The temporary file lies beside the target, since a file is renamed in one step only within one file system.
    target = resolve_path(path)
    temporary = target.with_name(f".{target.name[:_MAX_BORROWED_CHARACTERS]}.{secrets.token_hex(4)}.part")
    try:
        # A file that is replaced may be private. So its successor is private too, until it takes the same permissions.
        temporary.touch(mode=0o600 if target.exists() else 0o666, exist_ok=False)
        yield temporary

        # The contents must be on the disk before the old file is given up.
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        _replace_file(temporary, target, name_in_message=os.fspath(path))
    except OSError as error:
        raise write_error(os.fspath(path), error) from None
    finally:
        if os.path.exists(temporary):
            # Windows does not remove a file that is read-only, as this one is if the target is.
            temporary.chmod(0o600)
            temporary.unlink()


def check_output_path(path: str | os.PathLike[str]) -> None:
    """Refuse a path that is plainly unfit for an output file, so that the user hears of it before any long work.

    That is a folder or a device, a path whose folder does not exist, or a file that cannot be replaced, as when Windows
    has it open. Permission to make a new file is not checked.
    """
    target = resolve_path(path)
    if os.path.exists(target) and not os.path.isfile(target):
        raise MglmError(f"Cannot write {os.fspath(path)}: it is a folder or a device. Give the name of a file.")
    if not os.path.isdir(target.parent):
        raise MglmError(f"Cannot write {os.fspath(path)}: its folder does not exist. Make it, or write it elsewhere.")
    if os.path.exists(target):
        # This changes nothing, but Windows refuses it while another program has the file open.
        _replace_file(target, target, name_in_message=os.fspath(path))


def _replace_file(source: Path, target: Path, name_in_message: str) -> None:
    """Rename `source` to `target`, in place of any file there. A failure is explained in the user's terms."""
    try:
        source.replace(target)
    except PermissionError:
        raise MglmError(
            f"Cannot replace {name_in_message}: it is open in another program, such as Excel, or it is protected. The "
            "file is as it was. Close it and try again, or choose another name."
        ) from None
    except OSError as error:
        raise write_error(name_in_message, error) from None


def is_a_closed_pipe(error: OSError) -> bool:
    """Return whether a write to a stream failed because its reader has gone. Windows calls that an invalid argument."""
    return error.errno in (errno.EPIPE, errno.EINVAL)


def write_error(target: str, error: OSError, alternative: str = "write it elsewhere") -> MglmError:
    """Return an error that tells the user why a write failed, and what to do.

    Args:
        target: The words that follow "Cannot write", such as the name of a file.
        error: The operating system's error.
        alternative: What the user can do instead of mending the cause.
    """
    reason = os.strerror(error.errno) if error.errno else error
    is_out_of_room = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = "Make room" if is_out_of_room else "Check its folder and permissions"
    return MglmError(f"Cannot write {target}: {reason}. {remedy}, or {alternative}.")


@contextmanager
def explain_scratch_errors() -> Iterator[None]:
    """Within the `with` block, report any error of the operating system as a failure to write a temporary file."""
    try:
        yield
    except OSError as error:
        folder = tempfile.tempdir or "that the system gives"
        raise write_error(f"to the temporary folder {folder}", error, alternative="set TMPDIR to another") from None


def scratch_file() -> io.FileIO:
    """Return an open, unbuffered temporary file. It has no name, so the system removes it however the program ends."""
    with explain_scratch_errors():
        return tempfile.TemporaryFile(buffering=0)

"""What a path means, and which paths must not be written to."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mglm.errors import MglmError

# A folder of data may hold a model or a report, since its reader passes over them.
_NOT_DATA = (".json", ".html")


def expanded(path: str | os.PathLike[str]) -> Path:
    """Return the path with the home folder in place of a leading ~. Every path that a user gives comes through here."""
    if not isinstance(path, str | os.PathLike):
        raise MglmError(f"A path is text or a Path, not {type(path).__name__}.")
    # Unlike Path.expanduser, this takes a name such as ~book.csv as it is, where there is no such user.
    return Path(os.path.expanduser(path))


def resolved(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path that links lead to. The file need not exist."""
    return Path(os.path.realpath(expanded(path)))


def paths_among(*tables: Any) -> tuple[Path, ...]:
    """Return the files and folders among arguments that take data. A mapping may have a table for each margin."""
    items = [item for table in tables for item in (table.values() if isinstance(table, Mapping) else [table])]
    return tuple(resolved(item) for item in items if isinstance(item, str | os.PathLike) and os.fspath(item))


def check_outputs(outputs: Iterable[str | os.PathLike[str] | None], inputs: Iterable[Path]) -> None:
    """Refuses an output that is an input, lies in a folder of input, or repeats another. `inputs` are resolved."""
    taken = dict.fromkeys(inputs, "an input")
    for path in (path for path in outputs if path is not None):
        target = resolved(path)
        for other, role in taken.items():
            if _is_the_same(target, other):
                raise MglmError(f"The output {os.fspath(path)} is also {role}. Choose another name for it.")
            if _would_be_data(target, other):
                raise MglmError(
                    f"The output {os.fspath(path)} is inside the folder of data, and would be read as data. Put it "
                    "elsewhere."
                )
        taken[target] = "another output"


def _is_the_same(one: Path, other: Path) -> bool:
    """Hard links, and file systems that ignore case, give one file two paths."""
    return one == other or (os.path.exists(one) and os.path.exists(other) and one.samefile(other))


def _would_be_data(target: Path, folder: Path) -> bool:
    if not any(_is_the_same(parent, folder) for parent in target.parents):
        return False
    return target.suffix not in _NOT_DATA or target.parent.name == "_delta_log"

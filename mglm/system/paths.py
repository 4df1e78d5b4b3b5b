"""What a path means, and which paths must not be written to."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mglm.errors import MglmError

# A folder of data may hold a model or a report, since its reader passes over them.
_SUFFIXES_NOT_READ_AS_DATA = (".json", ".html")


def expand_home(path: str | os.PathLike[str]) -> Path:
    """Return the path with the home folder in place of a leading ~. Every path that a user gives comes through here."""
    if not isinstance(path, str | os.PathLike):
        raise MglmError(f"A path is text or a Path, not {type(path).__name__}.")
    # Unlike Path.expanduser, this takes a name such as ~book.csv as it is, where there is no such user.
    return Path(os.path.expanduser(path))


def resolve_path(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path that links lead to. The file need not exist."""
    return Path(os.path.realpath(expand_home(path)))


def paths_among(*data_arguments: Any) -> tuple[Path, ...]:
    """Return the resolved paths of the files and folders that were given as data. Tables in memory are left out.

    An argument may also be a mapping, with one table or path for each margin.
    """
    tables: list[Any] = []
    for argument in data_arguments:
        if isinstance(argument, Mapping):
            tables.extend(argument.values())
        else:
            tables.append(argument)
    return tuple(resolve_path(table) for table in tables if isinstance(table, str | os.PathLike) and os.fspath(table))


def check_outputs(outputs: Iterable[str | os.PathLike[str] | None], inputs: Iterable[Path]) -> None:
    """Refuse an output file that would overwrite an input or another output, or would later be read as data.

    Args:
        outputs: The paths to write to, as the user gave them. None stands for an output that was not asked for.
        inputs: The resolved paths of the files and folders that are read.
    """
    role_of_path = dict.fromkeys(inputs, "an input")
    for output in outputs:
        if output is None:
            continue
        target = resolve_path(output)
        for path_in_use, role in role_of_path.items():
            if _is_same_file(target, path_in_use):
                raise MglmError(f"The output {os.fspath(output)} is also {role}. Choose another name for it.")
            if _would_be_read_as_data(target, path_in_use):
                raise MglmError(
                    f"The output {os.fspath(output)} is inside the folder of data, and would be read as data. Put it "
                    "elsewhere."
                )
        role_of_path[target] = "another output"


def _is_same_file(first: Path, second: Path) -> bool:
    """Return whether two paths lead to the same file or folder.

    The paths need not be equal: hard links, and file systems that ignore case, give one file two paths.
    """
    if first == second:
        return True
    return os.path.exists(first) and os.path.exists(second) and first.samefile(second)


def _would_be_read_as_data(target: Path, folder: Path) -> bool:
    """Return whether a file written to `target` would be taken for part of the data when `folder` is next read."""
    is_inside_folder = any(_is_same_file(parent, folder) for parent in target.parents)
    if not is_inside_folder:
        return False
    # The log of a Delta table is made of JSON files, so even those are read there.
    return target.suffix not in _SUFFIXES_NOT_READ_AS_DATA or target.parent.name == "_delta_log"

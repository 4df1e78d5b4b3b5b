"""Which files of a folder hold its rows: every one of them, and each once."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

from mglm.data.files import delta
from mglm.data.files.formats import ARROW, COLUMNAR_SUFFIXES, PARQUET, start_of
from mglm.errors import MglmError, listing, warn

# The columns that folders named key=value supply. None is a missing value.
Keys: TypeAlias = dict[str, str | None]

_OTHER_DATA = (".csv", ".tsv", ".gz", ".bz2", ".xz", ".zst", ".zip", ".xlsx", ".xls", ".orc", ".avro")
_NO_VALUE = ("", "__HIVE_DEFAULT_PARTITION__")


def files_in(folder: Path) -> list[tuple[Path, Keys]]:
    """The Parquet and Arrow files, in order of name."""
    found = dict(_walk(folder, {}, frozenset(), _table_around(folder)))
    parts = [path for path in found if start_of(path).startswith(PARQUET + ARROW) or _named_as_a_part(path)]
    if others := [path.name for path in sorted(found.keys() - parts) if path.suffix.lower() in _OTHER_DATA]:
        raise MglmError(
            f"A folder is read as Parquet files, but {folder} also has {listing(others)}. Move them, or name one file."
        )
    if not parts:
        raise MglmError(f"The folder {folder} has no Parquet files. Check the path.")
    first: dict[Path, Path] = {}
    for path in parts:
        if (other := first.setdefault(path.resolve(), path)) != path:
            raise MglmError(f"{path} and {other} are one file, whose rows would count twice. Remove the link.")
    if blank := [path.name for path in parts if not path.stat().st_size]:
        warn(f"In {folder}, {listing(blank)} has no bytes and so no rows. Check that its export finished.")
    return [(path, found[path]) for path in parts if path.stat().st_size]


def _named_as_a_part(path: Path) -> bool:
    """One that does not start as a part does is then corrupt, rather than a note that may be skipped."""
    suffixes = [suffix.lower() for suffix in path.suffixes]
    if not suffixes or suffixes[-1] in (".crc", ".json", ".md5", ".sha256", ".txt", ".md"):
        return path.name.startswith("part-") and not suffixes
    return any(suffix in COLUMNAR_SUFFIXES or re.fullmatch(r"\.c\d+", suffix) for suffix in suffixes)


def _table_around(folder: Path) -> frozenset[Path] | None:
    """The current files of the table that this folder is a partition of, if it is one."""
    inner = folder.resolve()
    while "=" in inner.name or inner.name == "data":
        if (current := _current_files(inner := inner.parent)) is not None:
            return current
    return None


def _current_files(folder: Path) -> frozenset[Path] | None:
    """Table formats keep superseded files beside the current ones. None for a plain folder."""
    if (folder / "_delta_log").is_dir():
        return delta.current_files(folder)
    if (hudi := (folder / ".hoodie").is_dir()) or any((folder / "metadata").glob("*.metadata.json")):
        raise MglmError(
            f"{folder} is {'a Hudi' if hudi else 'an Iceberg'} table, whose files include superseded rows. Read it "
            "with that format's own library and pass the Arrow table, or export it as plain Parquet."
        )
    return None


def _walk(
    folder: Path, keys: Keys, above: frozenset[Path], current: frozenset[Path] | None
) -> Iterator[tuple[Path, Keys]]:
    if folder.resolve() in above:
        raise MglmError(f"{folder} links to a folder that it is in, so rows would count twice. Remove the link.")
    current = _current_files(folder) if current is None else current
    for path in sorted(folder.iterdir()):
        key, equals, value = path.name.partition("=")
        if path.name.startswith(".") or (path.name.startswith("_") and not (equals and path.is_dir())):
            continue
        if path.is_dir():
            own = {unquote(key): None if value in _NO_VALUE else unquote(value)} if equals else {}
            yield from _walk(path, keys | own, above | {folder.resolve()}, current)
        elif not path.exists():
            raise MglmError(f"{path} is a link to nothing, so its rows are missing. Restore or remove it.")
        elif path.is_file() and (current is None or path.resolve() in current):
            yield path, keys

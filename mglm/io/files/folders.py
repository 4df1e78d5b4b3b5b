"""Which files of a folder hold its rows: every one of them, and each once."""

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

from mglm.data.columns import natural_key
from mglm.errors import MglmError, listing, warn
from mglm.io.files.formats import ARROW, COLUMNAR_SUFFIXES, PARQUET, start_of

# The columns that folders named key=value supply. None is a missing value.
Keys: TypeAlias = dict[str, str | None]

_OTHER_DATA = (".csv", ".tsv", ".gz", ".bz2", ".xz", ".zst", ".zip", ".xlsx", ".xls", ".orc", ".avro")
_NO_VALUE = ("", "__HIVE_DEFAULT_PARTITION__")


def files_in(folder: Path) -> list[tuple[Path, Keys]]:
    """The Parquet and Arrow files, in order of name."""
    found = dict(_walk(folder, {}, frozenset()))
    parts = [path for path in found if start_of(path).startswith(PARQUET + ARROW) or _named_as_a_part(path)]
    if others := [path.name for path in sorted(found.keys() - parts) if path.suffix.lower() in _OTHER_DATA]:
        raise MglmError(
            f"A folder is read as Parquet files, but {folder} also has {listing(others)}. Move them, or name one file."
        )
    if (log := folder / "_spark_metadata").is_dir():
        # Spark's streaming jobs list the files that they have committed, by a full address.
        entries = " ".join(path.read_text("utf-8", "replace") for path in log.glob("[0-9]*"))
        committed = set(re.findall(r'/([^/"]+)"', entries))
        parts = [path for path in parts if path.name in committed]
    if not parts:
        raise MglmError(f"The folder {folder} has no Parquet files, or none that a job committed. Check the path.")
    first: dict[Path, Path] = {}
    for path in parts:
        if (other := first.setdefault(path.resolve(), path)) != path:
            raise MglmError(f"{path} and {other} are one file, whose rows would count twice. Remove the link.")
    if blank := [path.name for path in parts if not path.stat().st_size]:
        warn(f"In {folder}, {listing(blank)} has no bytes and so no rows. Check that its export finished.")
    return [(path, found[path]) for path in parts if path.stat().st_size]


def in_order_of_name(paths: Iterable[Path]) -> list[Path]:
    """Return the paths sorted so that part.2 comes before part.10, as they were written."""
    return sorted(paths, key=lambda path: [natural_key(name) for name in path.parts])


def _named_as_a_part(path: Path) -> bool:
    """One that does not start as a part does is then corrupt, rather than a note that may be skipped."""
    suffixes = [suffix.lower() for suffix in path.suffixes]
    if not suffixes or suffixes[-1] in (".crc", ".json", ".md5", ".sha256", ".txt", ".md"):
        return path.name.startswith("part-") and not suffixes
    return any(suffix in COLUMNAR_SUFFIXES or re.fullmatch(r"\.c\d+", suffix) for suffix in suffixes)


def delta_table_of(folder: Path) -> Path | None:
    """Return the root of the Delta table that the folder is, or is a partition of. Other table formats are refused."""
    folder = folder.resolve()
    while not _is_delta_or_refused(folder):
        # Partitions are named key=value, and Iceberg keeps them in a folder called data.
        if "=" not in folder.name and folder.name != "data":
            return None
        folder = folder.parent
    return folder


def _is_delta_or_refused(folder: Path) -> bool:
    if (folder / "_delta_log").is_dir():
        return True
    for name, marker in (("a Hudi", ".hoodie"), ("an Iceberg", "metadata/*.metadata.json")):
        if any(folder.glob(marker)):
            raise MglmError(
                f"{folder} is {name} table, whose files include superseded rows. Read it with that format's own "
                "library and pass the Arrow table, or export it as plain Parquet."
            )
    return False


def _files_to_skip(folder: Path, names: set[str]) -> set[str]:
    """Return the files that Databricks' records exclude: those of failed jobs or tasks, and replaced ones."""
    jobs = {name.rpartition("_")[2] for name in names if name.startswith(("_started_", "_committed_"))}
    added, removed = set(), set()
    for path in (folder / name for name in names if name.startswith("_committed_")):
        try:
            record = json.loads(path.read_bytes())
            added.update(record["added"])
            removed.update(record["removed"])
        except (ValueError, KeyError, TypeError):
            raise MglmError(f"{path} is no record of the files that a job committed. Restore or remove it.") from None
    written = {name for name in names if (job := re.search("-tid-([0-9]+)-", name)) and job[1] in jobs}
    return (written - added) | removed


def _walk(folder: Path, keys: Keys, above: frozenset[Path]) -> Iterator[tuple[Path, Keys]]:
    if folder.resolve() in above:
        raise MglmError(f"{folder} links to a folder that it is in, so rows would count twice. Remove the link.")
    if _is_delta_or_refused(folder):
        raise MglmError(f"{folder} is a Delta table inside the folder of data. Name that table alone, or move it.")
    names = {path.name for path in folder.iterdir()}
    for path in in_order_of_name(folder / name for name in names - _files_to_skip(folder, names)):
        key, equals, value = path.name.partition("=")
        if path.name.startswith(".") or (path.name.startswith("_") and not (equals and path.is_dir())):
            continue
        if path.is_dir():
            partition = {unquote(key): None if value in _NO_VALUE else unquote(value)} if equals else {}
            yield from _walk(path, keys | partition, above | {folder.resolve()})
        elif not path.exists():
            raise MglmError(f"{path} is a link to nothing, so its rows are missing. Restore or remove it.")
        elif path.is_file():
            yield path, keys

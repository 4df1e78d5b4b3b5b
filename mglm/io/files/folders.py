"""Which files of a folder hold its rows: every one of them, and each once."""

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias
from urllib.parse import unquote

from mglm.data.columns import natural_sort_key
from mglm.errors import MglmError, listing, warn
from mglm.io.files.formats import COLUMNAR_SIGNATURES, COLUMNAR_SUFFIXES, first_bytes

# The columns that folders named key=value supply, as in year=2023, with their values. None is a missing value.
PartitionValues: TypeAlias = dict[str, str | None]

# Files with these suffixes hold rows too. To skip them in silence would lose those rows.
_OTHER_DATA_SUFFIXES = (".csv", ".tsv", ".gz", ".bz2", ".xz", ".zst", ".zip", ".xlsx", ".xls", ".orc", ".avro")
# Files with these suffixes are checksums and notes, which may be skipped.
_SIDECAR_SUFFIXES = (".crc", ".json", ".md5", ".sha256", ".txt", ".md")
# How a folder named key=value writes a missing value.
_MISSING_PARTITION_VALUES = ("", "__HIVE_DEFAULT_PARTITION__")
# The table formats that are refused, each with a path that only such a table has. The path may have a wildcard.
_MARKER_OF_TABLE_FORMAT = {"a Hudi": ".hoodie", "an Iceberg": "metadata/*.metadata.json"}

# The name of a file at the end of a quoted address. Example: the '/part-0.parquet"' of '"s3://book/part-0.parquet"'.
_FILE_NAME_IN_SPARK_LOG = re.compile(r'/([^/"]+)"')
# The counter that Spark puts among the suffixes of a data file. Example: ".c000".
_SPARK_COUNTER_SUFFIX = re.compile(r"\.c\d+")
# The number of the Databricks job that wrote a file. Example: the "-tid-1234-" of "part-00000-tid-1234-ab.parquet".
_DATABRICKS_JOB_ID = re.compile("-tid-([0-9]+)-")


class PartitionFile(NamedTuple):
    """A file with some of a table's rows, and the values that those rows get from folders named key=value."""

    path: Path
    partition_values: PartitionValues


def data_files_in(folder: Path) -> list[PartitionFile]:
    """Return the Parquet and Arrow files in a folder and its subfolders, in order of name.

    The folder is refused if some rows might be lost or counted twice. A file without any bytes is left out, with a
    warning.
    """
    partition_values_of = dict(_files_under(folder, partition_values={}, ancestors=frozenset()))
    paths = [
        path
        for path in partition_values_of
        if first_bytes(path).startswith(COLUMNAR_SIGNATURES) or _is_named_as_data_file(path)
    ]

    skipped_paths = sorted(partition_values_of.keys() - paths)
    other_data = [path.name for path in skipped_paths if path.suffix.lower() in _OTHER_DATA_SUFFIXES]
    if other_data:
        raise MglmError(
            f"A folder is read as Parquet files, but {folder} also has {listing(other_data)}. Move them, or name one "
            "file."
        )

    spark_log = folder / "_spark_metadata"
    if spark_log.is_dir():
        committed_names = _names_committed_by_spark(spark_log)
        paths = [path for path in paths if path.name in committed_names]
    if not paths:
        raise MglmError(f"The folder {folder} has no Parquet files, or none that a job committed. Check the path.")
    _refuse_links_to_one_file(paths)

    empty_names = [path.name for path in paths if not path.stat().st_size]
    if empty_names:
        warn(f"In {folder}, {listing(empty_names)} has no bytes and so no rows. Check that its export finished.")
    return [PartitionFile(path, partition_values_of[path]) for path in paths if path.stat().st_size]


def _names_committed_by_spark(log_folder: Path) -> set[str]:
    """Return the names of the data files that a Spark streaming job has committed.

    The job's log is a folder of numbered files, which list each data file by its full address.
    """
    log_text = " ".join(path.read_text("utf-8", errors="replace") for path in log_folder.glob("[0-9]*"))
    return set(_FILE_NAME_IN_SPARK_LOG.findall(log_text))


def _refuse_links_to_one_file(paths: Iterable[Path]) -> None:
    """Raise an error if two of the paths lead to the same file, whose rows would then count twice."""
    first_path_to_target: dict[Path, Path] = {}
    for path in paths:
        first_path = first_path_to_target.setdefault(path.resolve(), path)
        if first_path != path:
            raise MglmError(f"{path} and {first_path} are one file, whose rows would count twice. Remove the link.")


def sort_by_name(paths: Iterable[Path]) -> list[Path]:
    """Return the paths sorted so that part.2 comes before part.10, as they were written."""
    return sorted(paths, key=lambda path: [natural_sort_key(name) for name in path.parts])


def _is_named_as_data_file(path: Path) -> bool:
    """Return whether a file's name is that of a Parquet or Arrow file, such as "a.parquet" or Spark's "part-00000".

    If such a file does not start with the bytes of its format, it is corrupt, and is not a note that may be skipped.
    """
    suffixes = [suffix.lower() for suffix in path.suffixes]
    if not suffixes:
        return path.name.startswith("part-")
    if suffixes[-1] in _SIDECAR_SUFFIXES:
        return False
    return any(suffix in COLUMNAR_SUFFIXES or _SPARK_COUNTER_SUFFIX.fullmatch(suffix) for suffix in suffixes)


def delta_table_root(folder: Path) -> Path | None:
    """Return the root of the Delta table that a folder is, or is a partition of; or None if there is no such table.

    Hudi and Iceberg tables, and their partitions, are refused.
    """
    folder = folder.resolve()
    while not _is_delta_table(folder):
        _refuse_other_table_formats(folder)
        # Partitions are named key=value, and Iceberg keeps them in a folder called data.
        may_be_inside_a_table = "=" in folder.name or folder.name == "data"
        if not may_be_inside_a_table:
            return None
        folder = folder.parent
    return folder


def _is_delta_table(folder: Path) -> bool:
    """Return whether a folder is the root of a Delta table."""
    return (folder / "_delta_log").is_dir()


def _refuse_other_table_formats(folder: Path) -> None:
    """Raise an error if a folder is the root of a Hudi or an Iceberg table, whose files include superseded rows."""
    for format_name, marker in _MARKER_OF_TABLE_FORMAT.items():
        if any(folder.glob(marker)):
            raise MglmError(
                f"{folder} is {format_name} table, whose files include superseded rows. Read it with that format's "
                "own library and pass the Arrow table, or export it as plain Parquet."
            )


def _names_excluded_by_databricks(folder: Path, names: set[str]) -> set[str]:
    """Return the names of the files that Databricks' records exclude: those of failed jobs or tasks, and replaced ones.

    A job leaves a file _started_<id>. If it succeeds, it also leaves _committed_<id>, which lists the data files that
    it added and removed. `names` are all the entries of the folder.
    """
    added_names = set()
    removed_names = set()
    for name in names:
        if not name.startswith("_committed_"):
            continue
        path = folder / name
        try:
            record = json.loads(path.read_bytes())
            added_names.update(record["added"])
            removed_names.update(record["removed"])
        except (ValueError, KeyError, TypeError):
            raise MglmError(f"{path} is no record of the files that a job committed. Restore or remove it.") from None

    job_ids = {name.rsplit("_", maxsplit=1)[-1] for name in names if name.startswith(("_started_", "_committed_"))}
    written_names = set()
    for name in names:
        job_id_match = _DATABRICKS_JOB_ID.search(name)
        if job_id_match and job_id_match[1] in job_ids:
            written_names.add(name)
    return (written_names - added_names) | removed_names


def _files_under(
    folder: Path, partition_values: PartitionValues, ancestors: frozenset[Path]
) -> Iterator[PartitionFile]:
    """Yield the files in a folder and its subfolders, in order of name, each with the values of its partition.

    Hidden files, the records of jobs such as _SUCCESS, and files that Databricks did not commit are skipped. Broken
    links, circular links and tables inside the folder are refused.

    Args:
        folder: The folder to list.
        partition_values: The values that this folder and those above it supply, by names of the form key=value.
        ancestors: The resolved paths of the folders above this one, by which a circular link is noticed.
    """
    if folder.resolve() in ancestors:
        raise MglmError(f"{folder} links to a folder that it is in, so rows would count twice. Remove the link.")
    if _is_delta_table(folder):
        raise MglmError(f"{folder} is a Delta table inside the folder of data. Name that table alone, or move it.")
    _refuse_other_table_formats(folder)

    names = {path.name for path in folder.iterdir()}
    names -= _names_excluded_by_databricks(folder, names)
    for path in sort_by_name(folder / name for name in names):
        is_partition = "=" in path.name and path.is_dir()
        is_hidden = path.name.startswith(".") or (path.name.startswith("_") and not is_partition)
        if is_hidden:
            continue

        if path.is_dir():
            inner_values = partition_values | _partition_value_in(path.name)
            yield from _files_under(path, inner_values, ancestors | {folder.resolve()})
        elif not path.exists():
            raise MglmError(f"{path} is a link to nothing, so its rows are missing. Restore or remove it.")
        elif path.is_file():
            yield PartitionFile(path, partition_values)


def _partition_value_in(folder_name: str) -> PartitionValues:
    """Return the column and the value in a folder's name: "city=New%20York" gives {"city": "New York"}.

    A name without an equals sign gives no column.
    """
    if "=" not in folder_name:
        return {}
    key, value = folder_name.split("=", maxsplit=1)
    if value in _MISSING_PARTITION_VALUES:
        return {unquote(key): None}
    return {unquote(key): unquote(value)}

"""The current files of a Delta table, by replaying its log from the last checkpoint."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import parquet

from mglm.errors import MglmError

_COMMIT = re.compile(r"([0-9]{20})\.json")
_CHECKPOINT = re.compile(r"([0-9]{20})\.checkpoint(?:\.[0-9]+\.([0-9]+))?\.parquet")


def current_files(table: Path) -> frozenset[Path]:
    added: dict[str, dict[str, Any]] = {}
    settings: dict[str, Any] = {}
    try:
        for actions in _commits(table):
            # One commit may remove a file and add it again.
            for action in actions:
                if action.get("remove"):
                    added.pop(unquote(action["remove"]["path"]), None)
            added |= {unquote(a["add"]["path"]): a["add"] for a in actions if a.get("add")}
            settings = next(
                (dict(a["metaData"].get("configuration") or {}) for a in actions if a.get("metaData")), settings
            )
            if any(action.get("sidecar") for action in actions):
                _refuse(table, "keeps its checkpoint in sidecar files")
    except MglmError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, pa.ArrowException) as error:
        _refuse(table, f"has a log that cannot be read ({error})")
    if any(file.get("deletionVector") for file in added.values()):
        _refuse(table, "marks deleted rows inside its files")
    if settings.get("delta.columnMapping.mode", "none") != "none":
        _refuse(table, "stores its columns under other names")
    for name in added:
        if not (table / name).is_file() or Path(name).is_absolute() or ".." in Path(name).parts:
            _refuse(table, f"lists {name!r}, which is not in its folder")
    return frozenset((table / name).resolve() for name in added)


def _commits(table: Path) -> Iterator[list[dict[str, Any]]]:
    commits: dict[int, Path] = {}
    checkpoints: dict[tuple[int, int], list[Path]] = defaultdict(list)
    for path in (table / "_delta_log").iterdir():
        if found := _COMMIT.fullmatch(path.name):
            commits[int(found[1])] = path
        elif found := _CHECKPOINT.fullmatch(path.name):
            checkpoints[int(found[1]), int(found[2] or 1)].append(path)
    start = -1
    if complete := [key for key, paths in checkpoints.items() if len(paths) == key[1]]:
        start = max(complete)[0]
        # Its removals are only reminders for cleaning up.
        rows = (row for path in checkpoints[max(complete)] for row in parquet.read_table(path).to_pylist())
        yield [row | {"remove": None} for row in rows]
    for version in range(start + 1, max([*commits, start, 0]) + 1):
        if version not in commits:
            _refuse(table, f"lacks version {version} of its log")
        yield [json.loads(line) for line in commits[version].read_bytes().splitlines() if line.strip()]


def _refuse(table: Path, fault: str) -> NoReturn:
    raise MglmError(
        f"The Delta table {table} {fault}, so its files alone do not give its rows. Pass "
        "deltalake.DeltaTable(path).to_pyarrow_table(), or export it as plain Parquet."
    ) from None

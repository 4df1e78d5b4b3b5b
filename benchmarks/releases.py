"""Runs a benchmark's work in a fresh process, under this checkout or under an earlier release."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path

from benchmarks.tools import DOCS, NoData

RELEASE = "558b180"
# An editable install would find the checkout's mglm before the one in the folder that is named.
_START = """import importlib, sys
module, function, folder, name = sys.argv[1:]
if folder:
    sys.meta_path[:] = [finder for finder in sys.meta_path if "ScikitBuild" not in type(finder).__name__]
    sys.path.insert(0, folder)
getattr(importlib.import_module(module), function)(folder, name)"""


def in_fresh_process(measure, folder, name, **variables):
    """What `measure(folder, name)` prints as JSON, under the mglm in that folder, or under the checkout's for ""."""
    command = [sys.executable, "-c", _START, measure.__module__, measure.__name__, folder, name]
    done = subprocess.run(command, cwd=DOCS.parent, env=os.environ | variables, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def built_release():
    """The folder of the release with its own compiled kernels. It is built once, which takes a few minutes."""
    folder = Path(tempfile.gettempdir(), f"mglm-{RELEASE}")
    if not folder.exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=DOCS.parent, capture_output=True)
        if archive.returncode:
            raise NoData(f"this is not a clone with the commit {RELEASE}")
        with tempfile.TemporaryDirectory() as source, tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
            files.extractall(source, filter="data")
            subprocess.run(
                [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "-t", folder, source], check=True
            )
    return str(folder)

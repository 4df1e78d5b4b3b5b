"""Failures outside the data, in a real process; and columns that are copied."""

import os
import resource
import signal
import subprocess
import sys
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.variants import MODEL, as_text, clean

STREAMED = "import mglm.io.files.keeping as k; k.MEMORY_BUDGET = 0; from mglm.cli import main; main()"


@pytest.fixture
def start(project):
    MODEL.fit(clean()).save("fit.json")
    header, _, rows = as_text(clean()).partition("\n")
    (project / "large.csv").write_text(f"{header}\n{rows * 200}", encoding="utf-8")
    (project / "scratch").mkdir()

    def command(line, room=None, script=STREAMED, **streams):
        limit = None if room is None else lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
        environment = os.environ | {"TMPDIR": str(project / "scratch")}
        if room is not None:
            # Under `make coverage`, the process could not write its measurements, and would say so.
            environment.pop("COVERAGE_PROCESS_CONFIG", None)
        arguments = [sys.executable, "-B", "-c", script, *line.split()]
        return subprocess.Popen(arguments, stderr=subprocess.PIPE, env=environment, preexec_fn=limit, **streams)

    return command


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("fit model.toml --output new.json", "new.json"),
        ("predict fit.json policies.csv --output out.parquet", "out.parquet"),
        ("predict fit.json policies.csv", "scratch"),
        ("predict fit.json large.csv --output out.csv", "scratch"),
    ],
)
def test_a_full_disk_names_the_right_file(project, start, line, named):
    before = set(project.rglob("*"))
    process = start(line, room=1000)
    told = process.communicate()[1].decode()
    assert process.returncode == 2 and f"{named}: File too large. Make room" in told and told.count("\n") == 1
    assert set(project.rglob("*")) == before


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("line", ["predict fit.json policies.csv", "plugins"])
def test_a_full_standard_output(start, line):
    with open("/dev/full", "w") as full:
        told = start(line, stdout=full).communicate()[1].decode()
    assert (
        told == "Error: Cannot write to standard output: No space left on device. Make room, or write it elsewhere.\n"
    )


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("line", ["--help >/dev/full", "--version >/dev/full", "predict fit.json policies.csv >&-"])
def test_other_ways_to_lose_standard_output(start, line):
    done = subprocess.run(f"'{sys.executable}' -m mglm {line}", shell=True, capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.startswith("Error: Cannot write to standard output")
    assert done.stderr.count("\n") == 1


@pytest.mark.slow
def test_a_closed_pipe(start):
    with start("predict fit.json large.csv", stdout=subprocess.PIPE) as process:
        process.stdout.close()
        told = process.stderr.read().decode()
    assert process.returncode == 1 and told.startswith("Error: Standard output was closed") and told.count("\n") == 1


def signalled(number, on_hang_up):
    """Return a script that sends itself a signal, when rows have been spilled and output has been begun.

    A process inherits the signals that its parent ignores, as under nohup. So the script sets its own SIGHUP.
    """
    return f"""
import itertools, os, signal
from unittest import mock
from mglm.actuarial.portfolio import premiums

def send_the_signal(_, means, calls=itertools.count()):
    if next(calls) == 1:
        os.kill(os.getpid(), {number:d})
    return means

signal.signal(signal.SIGHUP, signal.{on_hang_up})
mock.patch.object(premiums, "warn_of_infinite_predictions", send_the_signal).start()
{STREAMED}
"""


@pytest.mark.slow
@pytest.mark.parametrize(("output", "number"), [("--output out.csv", signal.SIGHUP), ("", signal.SIGKILL)])
def test_a_closed_terminal_leaves_no_policies_behind(project, start, output, number):
    before = set(project.rglob("*"))
    process = start(f"predict fit.json large.csv {output}", script=signalled(number, "SIG_DFL"))
    process.communicate()
    assert process.returncode in (128 + number, -number) and set(project.rglob("*")) == before


@pytest.mark.slow
def test_under_nohup_a_closed_terminal_stops_nothing(start):
    process = start("predict fit.json large.csv --output out.csv", script=signalled(signal.SIGHUP, "SIG_IGN"))
    process.communicate()
    assert process.returncode == 0 and len(pd.read_csv("out.csv")) == 200 * len(clean())


def test_keep_copies_text_as_it_was_written(project, run):
    MODEL.fit(clean()).save("fit.json")
    table = clean()[:3].assign(Value=["37.250,00", "-1.200,50 €", "40000"], Id=["007", " 1.50 ", "NA"])
    table.to_csv("new.csv", sep=";", decimal=",", index=False)
    run("predict fit.json new.csv --keep Value --keep Id --keep Young --output out.csv")
    found = pd.read_csv("out.csv", dtype=str, keep_default_na=False)
    assert found.iloc[:, :3].to_numpy().tolist() == table[["Value", "Id", "Young"]].astype(str).to_numpy().tolist()


def test_keep_copies_a_type(project, run):
    MODEL.fit(clean()).save("fit.json")
    extra = {
        "Id": [2**60 + 1, None],
        "Fee": [Decimal("1.50"), Decimal("2.00")],
        "Day": pd.date_range("2023", periods=2),
    }
    table = pa.table(clean()[:2].to_dict("list") | extra)
    parquet.write_table(table, "new.parquet")
    run("predict fit.json new.parquet --keep Id --keep Fee --keep Day --keep Zone --output out.parquet")
    assert parquet.read_table("out.parquet").select([*extra, "Zone"]) == table.select([*extra, "Zone"])
    assert f"{2**60 + 1},1.50," in run("predict fit.json new.parquet --keep Id --keep Fee")[1]

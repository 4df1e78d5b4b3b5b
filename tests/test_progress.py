"""Long work on a real terminal. How soon Ctrl-C ends it is measured in `benchmarks/watching.py`."""

import io
import sys

import pytest

from mglm.system.progress import progress, progress_stage

pytest.importorskip("pty")
from benchmarks.watching import WORK, interrupt


@pytest.mark.slow
@pytest.mark.parametrize(
    ("work", "shown"), [("A Tweedie book's simulation", "Simulating"), ("Student's copula on counts", "student")]
)
def test_long_work_says_what_it_does_and_ends_at_ctrl_c(work, shown):
    # Either would take several minutes.
    run = interrupt(WORK[work], after=0.3, awaited=shown)
    assert shown in run.output and "KeyboardInterrupt" in run.output


def test_nothing_is_written_where_there_is_no_terminal(monkeypatch):
    monkeypatch.setattr("mglm.system.progress._SECONDS_BEFORE_SHOWING", 0)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    with progress_stage("Fitting"):
        assert sum(sum(range(100_000)) > 0 for _ in progress(range(20), "steps")) == 20
    assert not sys.stderr.getvalue()

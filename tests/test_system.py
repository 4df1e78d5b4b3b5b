"""Paths that cannot be written to, errors on threads, and the stages of the progress line."""

import errno
import io
import sys
import tempfile
import time

import pytest

from mglm import MglmError
from mglm.system.paths import expand_home
from mglm.system.progress import progress, progress_stage
from mglm.system.threads import map_short_jobs
from mglm.system.writing import atomic_output, check_output_path, explain_scratch_errors


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_path_must_be_text_or_a_path():
    with pytest.raises(MglmError, match="A path is text or a Path, not int"):
        expand_home(3)


def test_a_folder_is_no_output_file(tmp_path):
    with pytest.raises(MglmError, match="it is a folder or a device"):
        check_output_path(tmp_path)


def test_a_full_temporary_folder_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(MglmError, match="Make room, or set TMPDIR to another") as raised, explain_scratch_errors():
        raise OSError(errno.ENOSPC, "full")
    assert str(tmp_path) in str(raised.value)


def test_threads_raise_the_error_of_the_earliest_item():
    def fail_from_three(item):
        if item >= 3:
            raise ValueError(f"item {item}")

    with pytest.raises(ValueError, match="item 3"):
        list(map_short_jobs(fail_from_three, range(10), 2))


@pytest.mark.parametrize("kind", ["xterm", "dumb"])
def test_a_terminal_shows_nested_stages_with_their_counts(monkeypatch, kind):
    terminal = Terminal()
    monkeypatch.setenv("TERM", kind)
    monkeypatch.setattr("mglm.system.progress._SECONDS_BEFORE_SHOWING", 0.02)
    monkeypatch.setattr("mglm.system.progress._SECONDS_BETWEEN_NEW_LINES", 0.02)
    monkeypatch.setattr(sys, "stderr", terminal)
    line = "Fitting > steps (1/3)"
    deadline = time.monotonic() + 10
    with progress_stage("Fitting"):
        for step in progress(range(3), "steps"):
            while step == 1 and line not in terminal.getvalue() and time.monotonic() < deadline:
                time.sleep(0.005)
    assert line in terminal.getvalue()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions.")
def test_a_private_file_stays_private_while_it_is_replaced(tmp_path):
    path = tmp_path / "rates.csv"
    path.touch()
    path.chmod(0o640)
    with atomic_output(path) as temporary:
        assert temporary.stat().st_mode & 0o077 == 0
        temporary.write_text("new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)

"""The command under the errors that Windows gives, and without a shell that expands ~."""

import errno
import io
import os
import sys

import pytest


class ClosedPipe(io.TextIOWrapper):
    def flush(self):
        raise OSError(errno.EINVAL, "Invalid argument")


@pytest.mark.parametrize("line", ["plugins", "--version"])
def test_a_closed_pipe_is_an_invalid_argument(run, project, monkeypatch, line):
    with open("pipe", "wb") as sink, monkeypatch.context() as patch:
        stream = ClosedPipe(sink)
        patch.setattr(stream, "reconfigure", lambda **options: None)
        patch.setattr(sys, "stdout", stream)
        patch.setattr(os, "dup2", lambda source, target: os.close(source))
        code, _, told = run(line)
    assert code == 1 and told.startswith("Error: Standard output was closed") and told.count("\n") == 1


def test_an_open_workbook_is_refused_before_any_output_is_replaced(run, project, monkeypatch):
    def replace(source, target, usual=os.replace):
        if str(target).endswith(".xlsx"):
            raise PermissionError(errno.EACCES, "Access is denied")
        usual(source, target)

    for name in ("rates.xlsx", "tables.csv"):
        (project / name).write_text("last year")
    monkeypatch.setattr(os, "replace", replace)
    code, _, told = run("fit model.toml --tariff rates.xlsx --tables tables.csv")
    assert code == 2 and "open in another program" in told
    assert [(project / name).read_text() for name in ("rates.xlsx", "tables.csv")] == ["last year"] * 2


def test_the_home_folder(run, project, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(project))
    assert run("fit ~/model.toml --output ~/model.json")[0] == 0
    assert run("predict ~/model.json ~/policies.csv --output ~/means.csv")[0] == 0
    assert (project / "means.csv").exists()
    assert "is also an input" in run("predict model.json policies.csv --output ~/policies.csv")[2]

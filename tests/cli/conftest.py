import signal
import sys

import pytest

from mglm.cli import main
from tests.variants import CONFIG, as_text, clean


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The working folder, with model.toml and its data."""
    (tmp_path / "model.toml").write_text(CONFIG)
    (tmp_path / "policies.csv").write_text(as_text(clean()), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs the command, and gives its exit code, standard output and standard error."""

    def command(line):
        monkeypatch.setattr(sys, "argv", ["mglm", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    handler = signal.getsignal(signal.SIGTERM)
    yield command
    signal.signal(signal.SIGTERM, handler)

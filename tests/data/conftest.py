import pytest


@pytest.fixture
def file(tmp_path):
    def write(text, name="data.csv"):
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return tmp_path / name

    return write


@pytest.fixture
def streamed(monkeypatch):
    """Every file counts as too large for memory."""
    monkeypatch.setattr("mglm.io.files.keeping.MEMORY_BUDGET", 0)

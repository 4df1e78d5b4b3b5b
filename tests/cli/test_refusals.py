import sys

import pandas as pd
import pytest

import mglm


@pytest.fixture
def folder(tmp_path, monkeypatch, table_d):
    """The working folder, with a saved margin, a saved model, and their rows."""
    monkeypatch.chdir(tmp_path)
    margin = mglm.Margin("y ~ zone", "poisson")
    margin.fit(table_d).save("margin.json")
    mglm.Model([margin]).fit(table_d).save("model.json")
    table_d.to_csv("rows.csv", index=False)
    return tmp_path


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("predict model.json rows.csv --read decimal", "--read takes KEY=VALUE"),
        ("predict model.json rows.csv --keep y", "Two columns would have the header 'y'"),
        ("simulate margin.json rows.csv", "margin.json holds a margin on its own"),
    ],
)
def test_a_wrong_option_is_refused(folder, run, line, message):
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert message in err


def test_read_options_rename_a_column_and_take_a_truth_value(folder, run):
    (folder / "other.csv").write_text("Region\nS\nN\n")
    code, out, _ = run("predict model.json other.csv --read columns.zone=Region --read dayfirst=True")
    assert code == 0
    assert [float(line) for line in out.split()[1:]] == pytest.approx([6, 2])


def test_few_draws_give_totals_but_no_risk_measures(folder, run):
    code, out, err = run("simulate model.json rows.csv --draws 49 --seed 1")
    assert (code, len(out.splitlines())) == (0, 50)
    assert "needs at least 50 draws" in err


def test_a_kept_column_of_lists_is_refused_in_a_csv(folder, run):
    pd.DataFrame({"zone": ["N", "S"], "drivers": [[1], [2, 3]]}).to_parquet("nested.parquet")
    code, out, err = run("predict model.json nested.parquet --keep drivers")
    assert (code, out) == (2, "")
    assert "The kept column 'drivers' cannot be written" in err


def test_a_closed_standard_output_is_refused(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", None)
        code, _, err = run("plugins")
    assert code == 2
    assert "standard output: it is closed" in err


def test_a_plugin_that_fails_a_check_gives_exit_code_1(run, monkeypatch):
    def failing_check():
        raise AssertionError("the density does not integrate to 1")

    monkeypatch.setattr("mglm.testing.checks", lambda name: [failing_check])
    code, out, _ = run("check-plugin mine")
    assert (code, out) == (1, "FAILED  the density does not integrate to 1\n")

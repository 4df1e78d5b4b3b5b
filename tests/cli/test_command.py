import io
import os
import pty
import re
import select
import subprocess
import sys
from inspect import signature

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mglm
from mglm import kernels
from tests import books
from tests.variants import CONFIG, MODEL, VARIANTS, as_text, clean


@pytest.fixture(scope="module")
def expected():
    return MODEL.fit(clean())


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_the_command_gives_the_python_numbers(project, run, expected, name):
    VARIANTS[name](clean(), project / name)
    code, printed, _ = run(f"fit model.toml --data {name} --output fit.json")
    assert code == 0 and "Copula: frank" in printed
    books.assert_same_fit(mglm.load("fit.json"), expected, 1e-7)


@pytest.mark.slow
def test_predict_and_simulate(project, run, expected):
    expected.save("fit.json")
    found = pd.read_csv(io.StringIO(run("predict fit.json policies.csv --keep Code")[1]), dtype={"Code": str})
    assert list(found["Code"]) == list(clean()["Code"])
    assert_allclose(found.iloc[:, 1:], expected.predict(clean()))
    for name, read in (("out.parquet", pd.read_parquet), ("out.csv.gz", pd.read_csv), ("out.arrow", pd.read_feather)):
        assert run(f"predict fit.json policies.csv --output {name} --read decimal=.")[:2] == (0, "")
        assert_allclose(read(name), expected.predict(clean()))
    _, totals, risk = run("simulate fit.json policies.csv --draws 100 --seed 3")
    assert_allclose(pd.read_csv(io.StringIO(totals)), expected.portfolio(clean(), 100, 3).totals)
    assert "tvar" in risk


@pytest.mark.slow
def test_terms_are_priced_and_simulated(project, run, expected):
    expected.save("fit.json")
    terms = {"net": "max(Claim_Cost-500,0)", "none": "Claims==0"}
    flags = " ".join(f"--term {name}={text}" for name, text in terms.items())
    found = pd.read_csv(io.StringIO(run(f"predict fit.json policies.csv --keep Code {flags}")[1]))
    assert list(found) == ["Code", "Claim_Cost", "Claims", "net", "net_error", "none", "none_error"]
    assert_allclose(found.iloc[:, 1:], expected.predict(clean()).join(expected.expected(clean(), terms)), atol=1e-9)
    _, totals, risk = run(f"simulate fit.json policies.csv --draws 100 --seed 3 {flags}")
    assert_allclose(pd.read_csv(io.StringIO(totals)), expected.portfolio(clean(), 100, 3, terms=terms).totals)
    assert "net" in risk
    for flag, message in (
        ("Claims==0", "NAME=EXPRESSION"),
        ("a=Claims --term a=Claims", "twice"),
        ("a=Claim", "Claims"),
    ):
        for command in ("predict", "simulate"):
            code, printed, said = run(f"{command} fit.json policies.csv --term {flag}")
            assert (code, printed) == (2, "") and message in said


@pytest.mark.slow
def test_a_table_of_claims_in_the_configuration(project, run):
    policies = clean().rename_axis("Policy").reset_index()
    claims = policies.loc[policies.index.repeat(policies["Claims"]), ["Policy"]]
    claims["Amount"] = np.random.default_rng(0).lognormal(6, 1, len(claims))
    policies.to_csv("policies.csv", index=False)
    claims.to_csv("claims.csv", index=False)
    margin = '[[margins]]\nformula = "Amount ~ Zone"\nfamily = "lognormal"\nper_claim = "Claims"\n'
    (project / "model.toml").write_text(
        CONFIG.replace("[data]", '[data]\nclaims = "claims.csv"\non = "Policy"') + margin
    )
    assert run("fit model.toml --output fit.json --report report.html")[0] == 0
    alone = mglm.Margin("Amount ~ Zone", "lognormal").fit(claims.merge(policies))
    assert_allclose(mglm.load("fit.json").margins["Amount"].coefficients, alone.coefficients, rtol=1e-6)
    assert "Amount" in (project / "report.html").read_text(encoding="utf-8")
    code, _, said = run("fit model.toml --tables claims.csv")
    assert code == 2 and "also an input" in said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.toml --output fit.json", "Cannot read the configuration"),
        ("fit policies.csv --output fit.json", "not valid TOML"),
        ("fit model.toml --data bad.csv --output fit.json --report out.csv", "negative|needs a response"),
        ("fit model.toml --output policies.csv", "also an input"),
        ("fit model.toml --data bad.csv --output policies.csv", "also an input"),
        ("fit model.toml --output link.csv", "also an input"),
        ("fit model.toml --report ./model.toml", "also an input"),
        ("fit model.toml --output fit.json --report fit.json", "another output"),
        ("fit model.toml --output fit.json --report absent/report.html", "folder does not exist"),
        ("predict fit.json bad.csv --output out.csv", "did not see"),
        ("predict fit.json bad.csv", "did not see"),
        ("predict fit.json policies.csv --output fit.json", "also an input"),
        ("predict fit.json policies.csv --output out.docx", "End its name in"),
        ("predict fit.json policies.csv --read decimals=,", "Did you mean 'decimal'"),
        ("predict policies.csv fit.json", "not a model"),
        ("simulate fit.json policies.csv --draws 0 --output out.csv", "at least 1"),
        ("simulate fit.json policies.csv --draws many", "Invalid value"),
        ("check-plugin gama", "Did you mean 'gamma'"),
    ],
)
def test_a_refusal_exits_with_2_and_leaves_earlier_output_whole(project, run, expected, line, message):
    expected.save("fit.json")
    (project / "out.csv").write_text("earlier")
    (project / "link.csv").symlink_to("policies.csv")
    (project / "bad.csv").write_text(as_text(clean().assign(Claims=-1, Zone="new")))
    before = {path.name: path.read_bytes() for path in project.iterdir()}
    code, printed, told = run(line)
    assert (code, printed) == (2, "") and "Traceback" not in told
    assert any(part in told for part in message.split("|"))
    assert {path.name: path.read_bytes() for path in project.iterdir()} == before


def test_an_interrupted_fit_leaves_no_output(project, run, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("mglm.report.fit.render", interrupt)
    assert run("fit model.toml --output fit.json --report report.html")[0] == 130
    assert sorted(path.name for path in project.iterdir()) == ["model.toml", "policies.csv"]


@pytest.mark.slow
def test_text_stays_text_in_the_terminal_and_in_exports(project, run):
    labels = {"NA": "=1+1", "None": "[red]", 'the "rest"': "-5"}
    (project / "policies.csv").write_text(as_text(clean().replace({"Zone": labels})), encoding="utf-8")
    assert "Zone[[red]]" in run("fit model.toml --tables rates.csv --output fit.json")[1]
    assert {"'=1+1", "[red]", "-5"} <= set(pd.read_csv("rates.csv")["level"])
    assert '"\'=1+1"' in run("predict fit.json policies.csv --keep Zone")[1]


@pytest.mark.slow
def test_help_does_not_load_the_numerical_libraries():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mglm", "--help"], capture_output=True, text=True, check=True
    )
    assert "check-plugin" in done.stdout and "numpy" not in done.stderr


def test_version_plugins_and_checks(run):
    assert run("--version")[:2] == (0, f"mglm {mglm.__version__} ({kernels.describe_path()})\n")
    assert "tweedie" in run("plugins")[1]
    assert run("check-plugin half_power(-2)")[0] == 0


@pytest.mark.slow
def test_long_work_shows_progress_on_a_terminal():
    # The work lasts until its line has been seen, however busy the machine is.
    script = "import mglm.system.progress as p; [input() for _ in p.progress([0], 'Simulating')]"
    (ours, theirs), shown, environment = pty.openpty(), b"", os.environ | {"TERM": "xterm"}
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stderr=theirs, env=environment) as run:
        while b"Simulating" not in shown and len(shown) < 1000 and select.select([ours], [], [], 60)[0]:
            shown += os.read(ours, 1000)
        run.stdin.write(b"\n")
    assert b"Simulating" in shown and run.returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            'family = "poisson"',
            'famly = "poisson"',
            r"\[\[margins\]\] number 2: unknown key 'famly'. Did you mean 'family'",
        ),
        ('family = "poisson"', 'family = "poison"', r"number 2.*Did you mean 'poisson'"),
        ('family = "gamma"', "", "number 1: family is missing"),
        ('exposure = "Years"', "exposure = 1", "exposure must be a column or an expression"),
        ('exposure = "Years"', 'method = "joint"', "belongs at the top of the file"),
        ("[data]", '[data]\nmissing = "skip"', r'\[data\]: missing must be "error", "drop" or "keep"'),
        ("[data]", '[data]\nstandard_errors = "no"', "true or false"),
        ("[data]", "[dta]", "Did you mean 'data'"),
        ('"frank"', "[1]", "copula must be a name"),
    ],
)
def test_a_mistake_in_a_configuration_is_refused_with_its_place(project, old, new, message):
    (project / "model.toml").write_text(CONFIG.replace(old, new))
    with pytest.raises(mglm.MglmError, match=message):
        mglm.Model.from_config("model.toml")


@pytest.mark.slow
def test_a_configuration_gives_fit_its_defaults(project, monkeypatch):
    (project / "model.toml").write_text(CONFIG.replace("[data]", '[data]\nwhere = "Value > 30000"'))
    monkeypatch.chdir("/")
    model = mglm.Model.from_config(project / "model.toml")
    assert model.fit().n_obs == model.fit(clean()).n_obs == (clean()["Value"] > 30_000).sum()
    assert model.fit(where="Value > 0").n_obs == 600


def accepted_keys(configuration):
    """Return the keys that are offered in place of an unknown one."""
    with pytest.raises(mglm.MglmError, match="unknown key 'zzz'") as refusal:
        mglm.Model.from_config(configuration)
    return set(re.findall(r"'(\w+)'", str(refusal.value).split("The choices are")[1]))


def test_a_configuration_can_say_all_that_python_can():
    margin = {"formula": "y ~ 1", "family": "poisson"}
    assert accepted_keys({"margins": [margin | {"zzz": 1}]}) == set(signature(mglm.Margin).parameters)
    assert accepted_keys({"margins": [margin], "zzz": 1}) == {*signature(mglm.Model).parameters, "data"}
    arguments = {*signature(mglm.Model.fit).parameters, *signature(mglm.DataFile).parameters}
    assert accepted_keys({"margins": [margin], "data": {"zzz": 1}}) == arguments - {"self", "data"}

"""The options of `mglm simulate`."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mglm import Margin, Model
from mglm.cli.wording import in_options
from tests.variants import clean

MARGINS = [Margin("Claim_Cost ~ Zone", "gamma"), Margin("Claims ~ Zone", "poisson", exposure="Years")]
SIMULATE = "simulate fit.json policies.csv --draws 60 --seed 3"
TIES = "exchangeable(by='Code',rho=0.1)"


@pytest.fixture(scope="module")
def fit():
    return Model(MARGINS, "gaussian").fit(clean())


def written(output):
    return pd.read_csv(io.StringIO(output))


@pytest.mark.slow
def test_treaties_and_levels_are_written_and_printed(project, run, fit):
    fit.save("fit.json")
    code, output, printed = run(
        f"{SIMULATE} --by Code --term big=Claim_Cost>3000 --treaty top=max(total-1e6,0) --treaty net=total-top"
    )
    treaties = {"top": "max(total - 1e6, 0)", "net": "total - top"}
    portfolio = fit.portfolio(clean(), 60, 3, by="Code", terms={"big": "Claim_Cost > 3000"}, treaties=treaties)
    table = written(output)
    assert code == 0 and list(table)[:6] == ["Claim_Cost", "Claims", "big", "top", "net", "Claim_Cost[01]"]
    assert_allclose(table, pd.concat([portfolio.totals, portfolio.by_level], axis=1))
    for text in ("Treaties", "net", "Means by Code", "90% TVaR, shared by Code", "010"):
        assert text in printed
    assert f"{portfolio.allocation(0.9)['share'].iloc[-1]:.1%}" in printed
    assert "Means by Code" in run("simulate fit.json policies.csv --draws 5 --by Code")[2]


@pytest.mark.slow
def test_stresses_history_and_parameter_risk_are_those_of_the_library(project, run, fit):
    tied = fit.with_copula(across=TIES)
    tied.save("fit.json")
    earlier = clean().sample(30, random_state=1).assign(Claim_Cost=5000.0)
    earlier.to_csv("earlier.csv", index=False)
    other_ties = "exchangeable(by='Zone',rho=0.2)"
    shock = "shock(by='Young',copula='gumbel(theta=1.1)')"
    for flags, model, options in (
        ("--history earlier.csv", tied, {"history": earlier}),
        ("--parameter-risk --across none", tied.with_copula(across=None), {"parameter_risk": True}),
        ("--copula gumbel(theta=3) --across none", tied.with_copula("gumbel(theta=3)", across=None), {}),
        (f"--across {other_ties}", tied.with_copula(across=other_ties), {}),
    ):
        code, output, printed = run(f"{SIMULATE} {flags}")
        assert code == 0, printed
        assert_allclose(written(output), model.portfolio(clean(), 60, 3, **options).totals)
    code, _, printed = run(f"{SIMULATE} --across {TIES} --across {shock}")
    assert code == 2 and "must come last" in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--treaty Claims>1", "--treaty takes NAME=EXPRESSION"),
        ("--treaty a=Claims --treaty a=Claims", "Give each treaty its own"),
        ("--treaty a=Claim_Cost/Value", "make it a term: --term 'Value=Value'"),
        ("--by cut(Value,3)", "--by needs the edges"),
        ("--by Code --term Claims[1]=Claims", "Two columns would have the header"),
        ("--across none --history earlier.csv", "--history needs a model whose rows are tied"),
        ("--history earlier.csv --output earlier.csv", "earlier.csv"),
        (f"--across none --across {TIES}", "Give it alone"),
        ("--copula gumbel(theta=3)", "add --across none"),
        ("--copula gumble", "Did you mean 'gumbel'"),
    ],
)
def test_a_refusal_names_the_options(project, run, fit, flags, message):
    fit.with_copula(across=TIES).save("fit.json")
    (project / "earlier.csv").write_text("earlier")
    code, output, printed = run(f"{SIMULATE} {flags}")
    assert (code, output) == (2, "") and message in printed and "with_copula" not in printed


def test_parameter_risk_is_refused_as_an_option(project, run):
    Model(MARGINS, "gaussian").fit(clean(), standard_errors=False).save("fit.json")
    code, _, printed = run(f"{SIMULATE} --parameter-risk")
    assert code == 2 and "--parameter-risk needs the joint covariance" in printed


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("as in with_copula('gaussian(rho=0.3)', across=…).", "as in --copula 'gaussian(rho=0.3)' --across …."),
        ("""as in across="ar1(by='a', rho=0.1)".""", """as in --across "ar1(by='a', rho=0.1)"."""),
        ("""Fit with across="ar1(by='a')".""", """Fit with across="ar1(by='a')"."""),
        (
            "No column 'parameter_risk'. Leave parameter_risk out.",
            "No column 'parameter_risk'. Leave --parameter-risk out.",
        ),
    ],
)
def test_messages_are_reworded_for_the_command(message, expected):
    assert in_options(message) == expected


@pytest.mark.slow
def test_fit_back_tests_in_its_report(project, run):
    (project / "model.toml").write_text(
        '[data]\npath = "policies.csv"\n[[margins]]\nformula = "Claim_Cost ~ 1"\nfamily = "gamma"\n'
    )
    assert run("fit model.toml --report report.html --backtest-by Code")[0] == 0
    assert "The rows of the fit: Claim_Cost" in (project / "report.html").read_text("utf-8")
    assert "Give --report" in run("fit model.toml --backtest-by Code")[2]

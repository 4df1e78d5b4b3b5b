"""What a model with each kind of margin says of some rows. `python -m tests.recorded.outputs` records it.

Record again only for a new case. Prices and simulated moments are kept with their errors, since their points and draws
may change.
"""

import gzip
import json
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from mglm import Margin, Model
from tests.recorded import cases

RECORD = Path(__file__).with_name("outputs.json.gz")
ROWS = 1500
DRAWS = 20_000


@cache
def tables():
    """Return the policies and their single claims. Each customer has three years, which share a normal score."""
    rng = np.random.default_rng(11)
    book = cases.book(ROWS).assign(policy=np.arange(ROWS), customer=np.arange(ROWS) // 3, year=np.arange(ROWS) % 3)
    scores = 0.6 * rng.normal(size=ROWS // 3).repeat(3) + 0.8 * rng.normal(size=ROWS)
    book["tied"] = stats.poisson.ppf(special.ndtr(scores), book["risk"])
    book["tied_cost"] = rng.gamma(2 * book["tied"], 50)
    book["tied_amount"] = stats.gamma.ppf(special.ndtr(0.5 * scores + 0.866 * rng.normal(size=ROWS)), 2, scale=50)
    book["paid"] = rng.binomial(book["n0"].astype(int), 0.7)
    book["paid_cost"] = rng.gamma(2 * book["paid"], 50)
    book["large"] = 50 + rng.gamma(1.2, 80, ROWS)
    owners = np.repeat(book["policy"].to_numpy(), book["n0"].astype(int))
    return book, pd.DataFrame({"policy": owners, "loss": 20 + rng.lognormal(4, 0.8, owners.size)})


class Case(NamedTuple):
    """The last margin is the one that is priced, above the `deductible`."""

    margins: list
    deductible: float
    copula: str = "gaussian"
    across: str | None = None
    given: str | None = None


COUNT = cases.MARGINS["poisson"]
AMOUNT = cases.MARGINS["gamma"]
TIED = [Margin("tied ~ zone", "poisson"), Margin("tied_amount ~ 1", "gamma")]
TIED_COST = Margin("tied_cost ~ 1", "gamma", exposure="tied")


def _beside_an_amount(margin, deductible, copula="gaussian"):
    return Case([AMOUNT, cases.MARGINS.get(margin, margin)], deductible, copula, given="y0")


def _given_a_count(margin, deductible, count=COUNT):
    return Case([AMOUNT, count, margin], deductible, "gumbel", given="y0")


CASES = {
    "gaussian": _beside_an_amount("gaussian", 120),
    "lognormal, weights": _beside_an_amount("lognormal, weights", 120, "student(df=5)"),
    "inverse gaussian": _beside_an_amount("inverse gaussian", 120, "clayton"),
    "censored": _beside_an_amount("gamma, censored", 120),
    "truncated": _beside_an_amount(Margin("large ~ use", "gamma", truncated="50"), 120),
    "dispersion formula": _beside_an_amount(Margin("y1 ~ zone", "gamma", parameters={"dispersion": "~ use"}), 120),
    "lomax": _beside_an_amount("lomax", 1, "frank"),
    "negative binomial": _beside_an_amount("negative binomial", 1, "gumbel"),
    "binomial": _beside_an_amount("binomial", 1),
    "zero inflated": _beside_an_amount("zero inflated", 1),
    "tweedie": _beside_an_amount("tweedie", 120),
    "two parts": _beside_an_amount("two parts", 20, "joe"),
    "hurdle": _beside_an_amount(Margin("n1 ~ use", "poisson", occurrence="~ zone", exposure="years"), 1),
    "cost given its count": _given_a_count(Margin("cost ~ use", "gamma", exposure="n0"), 120),
    "cost given a hurdle": _given_a_count(
        Margin("cost ~ use", "inverse_gaussian", exposure="n0"), 120, Margin("n0 ~ 1", "poisson", occurrence="~ zone")
    ),
    "count as a covariate": _given_a_count(Margin("cost ~ use + n0", "gamma", exposure="n0"), 120),
    "count that is given with its cost": Case(
        [COUNT, Margin("cost ~ use", "gamma", exposure="n0"), AMOUNT], 120, given="cost"
    ),
    "chain of counts": Case(
        [COUNT, Margin("paid ~ 1", "binomial", exposure="n0"), Margin("paid_cost ~ 1", "gamma", exposure="paid")],
        120,
        "independence",
        given="n0",
    ),
    "per claim": _given_a_count(Margin("loss ~ use", "lognormal", per_claim="n0"), 120),
    "per claim, truncated": _given_a_count(Margin("loss ~ 1", "gamma", per_claim="n0", truncated="20"), 120),
    "per claim, stated count": Case([Margin("loss ~ use", "lognormal", per_claim="n0")], 120, "independence"),
    "vine": Case([COUNT, cases.MARGINS["negative binomial"], cases.MARGINS["two parts"]], 20, "vine", given="n0"),
    "exchangeable": Case([*TIED, TIED_COST], 120, across="exchangeable(by='customer')", given="tied_amount"),
    "ar1": Case(TIED, 120, across="ar1(by='customer', time='year')", given="tied"),
}


def outputs(name):
    """Return the exact figures by name, and the others as pairs of values and errors."""
    with warnings.catch_warnings(action="ignore"):
        return _outputs(CASES[name])


def _outputs(case):
    book, claims = tables()
    per_claim = "per_claim" in repr(case.margins[-1])
    with_claims = {"claims": claims} if per_claim else {}
    key = {"on": "policy"} if per_claim else {}
    fit = Model(case.margins, case.copula, across=case.across).fit(book, **with_claims, **key)
    response = f"`{list(fit.margins)[-1]}`"
    rows = book.iloc[2:24:3]
    history = {"history": book[book["year"] < 2]} if case.across else {}

    terms = {"excess": f"max({response} - {case.deductible}, 0)", "exceeds": f"{response} > {case.deductible}"}
    if per_claim:
        terms["each"] = f"sum(min({response}, {case.deductible}))"
    last = list(fit.margins.values())[-1]
    exact = {
        "means": fit.predict(rows),
        "intervals": fit.predict_interval(rows),
        "total": fit.total_premium(rows),
        "scores": fit.score(book, **with_claims),
        "logpdf": fit.logpdf(book, **with_claims).head(8),
        "cdf": last.cdf(book, **with_claims).head(8),
        "quantiles": last.quantile(book[book["n0"] > 0].head(8), 0.9),
    }
    prices = {"prices": fit.expected(rows, terms)}
    if case.given:
        prices["prices, given"] = fit.expected(rows, terms, given=[case.given])
    if history:
        prices["prices, history"] = fit.expected(rows, terms, **history)
        prices["prices, both"] = fit.expected(rows, terms, given=[case.given], **history)
    rough = {key: [table.to_numpy()[:, 0::2], table.to_numpy()[:, 1::2]] for key, table in prices.items()}

    totals = fit.portfolio(rows, DRAWS, seed=1, terms=terms, **history).totals.to_numpy()
    # The mean absolute deviation has an error even where the fourth moment is infinite.
    for key, values in {"simulated means": totals, "simulated spreads": np.abs(totals - totals.mean(axis=0))}.items():
        rough[key] = [values.mean(axis=0), 4 * values.std(axis=0) / np.sqrt(DRAWS)]
    return {
        "exact": {key: np.asarray(table, float).tolist() for key, table in exact.items()},
        "rough": {key: np.asarray(pair).tolist() for key, pair in rough.items()},
    }


if __name__ == "__main__":
    RECORD.write_bytes(gzip.compress(json.dumps({name: outputs(name) for name in CASES}).encode(), mtime=0))

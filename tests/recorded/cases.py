"""A fit of every kind of margin and copula. `python -m tests.recorded.cases` records their results and saved files.

Record again only for a new case. Where a result was wrong, put the right one and the reason in `corrections.json`.
The file on record then still shows that an older saved model predicts as before.
"""

import gzip
import json
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from mglm import FittedModel, Margin, Model
from tests import books

RECORD = Path(__file__).with_name("results.json.gz")


@cache
def book(rows):
    u, rng = books.gaussian(0.4 + 0.6 * np.eye(4), rows), np.random.default_rng(5)
    table = books.costs(u)
    mean = table["risk"] * table["years"]
    table["n0"], table["n1"] = stats.poisson.ppf(u[:, 0], mean), stats.nbinom.ppf(u[:, 1], 2, 2 / (2 + mean))
    table["n2"], table["trials"] = stats.poisson.ppf(u[:, 2], 0.5 * mean), rng.integers(1, 6, rows)
    table["wins"] = stats.binom.ppf(u[:, 3], table["trials"], table["risk"] / 4)
    table["cost"], table["w"] = rng.gamma(2 * table["n0"], 50), rng.integers(1, 4, rows)
    table["heavy"] = stats.lomax.ppf(u[:, 2], 3, scale=table["risk"])
    table["zeros"] = table["n0"] * (rng.random(rows) < 0.7)
    return table.assign(part=np.maximum(table["y3"] - 90, 0))


MARGINS = {
    "gamma": Margin("y0 ~ zone + use", "gamma"),
    "gamma, closed form": Margin("y0 ~ zone + use", "gamma", estimator="cfe"),
    "gamma, one step": Margin("y0 ~ zone * use", "gamma", estimator="os-cfe", contrasts="sum"),
    "gamma, nsc": Margin("y0 ~ zone + age", "gamma", link="half_power(-1)", estimator="nsc"),
    "gamma, weights": Margin("y0 ~ zone + bs(age, 4)", "gamma", weights="w"),
    "gamma, totals": Margin("cost ~ use", "gamma", exposure="n0", constraints=[[0, 1, 1]]),
    "gamma, censored": Margin("min(y1, 200) ~ zone + age", "gamma", censored="y1 > 200"),
    "gaussian": Margin("y2 ~ zone + use:age", "gaussian"),
    "lognormal": Margin("y2 ~ zone", "lognormal"),
    "lognormal, weights": Margin("y2 ~ zone + age", "lognormal", weights="w"),
    "inverse gaussian": Margin("y1 ~ zone", "inverse_gaussian"),
    "inverse gaussian, alm": Margin("y1 ~ zone", "inverse_gaussian", link="power(-2)", estimator="alm"),
    "poisson": Margin("n0 ~ zone + use", "poisson", exposure="years"),
    "poisson, offset": Margin("n2 ~ zone + offset(log(years))", "poisson"),
    "poisson, identity": Margin("n0 ~ zone + years", "poisson", link="identity", estimator="mle"),
    "negative binomial": Margin("n1 ~ zone + use", "negative_binomial", exposure="years"),
    "negative binomial, one step": Margin("n1 ~ zone", "negative_binomial", exposure="years", estimator="os-cfe"),
    "negative binomial, at its limit": Margin("wins > 0 ~ zone", "negative_binomial"),
    "binomial": Margin("wins ~ zone + age", "binomial", exposure="trials"),
    "binomial, probit": Margin("n0 > 0 ~ zone + years", "binomial", link="probit"),
    "tweedie": Margin("cost ~ zone", "tweedie", exposure="years"),
    "tweedie, fixed power": Margin("cost ~ zone + age", "tweedie(power=1.4)"),
    "two parts": Margin("part ~ use", "gamma", occurrence="~ zone", exposure="years"),
    "lomax": Margin("heavy ~ zone", "lomax"),
    "zero inflated": Margin("zeros ~ zone", "zero_inflated_poisson", exposure="years"),
}
_KINDS = {
    "costs": ("gamma", "lognormal"),
    "counts": ("poisson", "negative binomial"),
    "mixed": ("gamma, censored", "two parts"),
    "three costs": ("gamma", "inverse gaussian", "gaussian"),
    "three counts": ("poisson", "negative binomial", "poisson, offset"),
    "a cost and its count": ("poisson", "gamma, totals", "lomax"),
}
_ANY = ["gaussian", "student", "clayton", "frank", "gumbel", "joe(rotation=180)"]
_PAIRS = ["independence", "clayton(rotation=90)", "bb1", "bb6", "bb7", "bb8", "tawn", "amh", "plackett"]
_COPULAS = {
    "costs": _ANY + _PAIRS,
    "counts": [*_ANY, "bb1", "plackett"],
    "mixed": ["gaussian", "gumbel", "amh"],
    "three costs": [*_ANY, "vine"],
    "three counts": ["gaussian", "student(df=5)", "clayton", "vine"],
    "a cost and its count": ["frank"],
}


def _model(kind, copula, method="ifm"):
    return Model([MARGINS[name] for name in _KINDS[kind]], copula, method=method)


CASES = {
    **MARGINS,
    **{f"{kind}: {copula}": _model(kind, copula) for kind, copulas in _COPULAS.items() for copula in copulas},
    **{f"{kind}: joint": _model(kind, "gumbel", "joint") for kind in ("costs", "counts", "mixed")},
    "many costs: gumbel": _model("costs", "gumbel"),
    "many counts: gaussian": _model("counts", "gaussian"),
}


def fitted(name):
    with warnings.catch_warnings(action="ignore"):
        return CASES[name].fit(book(250_000 if name.startswith("many") else 1500))


def results(fit):
    if isinstance(fit, FittedModel):
        table, margins = books.estimates(fit), fit.margins.values()
    else:
        table, margins = fit.coefficients, [fit]
    return {
        "names": list(table.index),
        "estimates": table["estimate"].tolist(),
        "errors": table["std_error"].tolist(),
        "parameters": [value for margin in margins for value in margin.parameters.values()],
        "loglik": fit.loglik,
        "deviances": [margin.deviance for margin in margins],
        "warnings": len(fit.warnings),
        "intervals": pd.DataFrame(fit.predict_interval(book(1500).head(5))).to_numpy().tolist(),
    }


def _record(name, path):
    fit = fitted(name)
    fit.save(path)
    return results(fit) | {"saved": path.read_text()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        records = {name: _record(name, Path(folder, "fit.json")) for name in CASES}
    RECORD.write_bytes(gzip.compress(json.dumps(records).encode(), mtime=0))

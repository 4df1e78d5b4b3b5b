"""The check of fit: how often it warns of a family that is right, and what it costs."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import mglm
from benchmarks.main_job import book_of
from benchmarks.margins import TARIFF, french
from benchmarks.tools import cost_of_check, gamma_model, in_processes, markdown
from mglm.estimation.inference import checks
from mglm.findings import FindingKind, findings_of_kind

ROWS = {30: 1000, 300: 1000, 3000: 1000, 50_000: 200}


def _tweedie(rng, mean, years, dispersion):
    """At a power of 1.5, claims are exponential."""
    return rng.gamma(rng.poisson(2 * years * np.sqrt(mean) / dispersion), dispersion * np.sqrt(mean) / 2)


def _mixed_poisson(rng, mean, dispersion):
    return rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, mean.size))


# Each margin's family, its other arguments, and its draw from each row's relativity r, years e and claims n.
CASES = {
    "Gaussian": ("gaussian", {}, lambda rng, r, e, n: rng.normal(r)),
    "Gamma, shape 0.3": ("gamma", {}, lambda rng, r, e, n: rng.gamma(0.3, r)),
    "Gamma, shape 2, with weights": ("gamma", {"weights": "n"}, lambda rng, r, e, n: rng.gamma(2 * n, r / n)),
    "Gamma, given its count": ("gamma", {"exposure": "n"}, lambda rng, r, e, n: rng.gamma(0.7 * n, r)),
    "Gamma, censored": ("gamma", {"censored": "y >= 5"}, lambda rng, r, e, n: np.minimum(rng.gamma(1.5, r), 5)),
    "Gamma, in two parts": (
        "gamma",
        {"occurrence": "~ 1"},
        lambda rng, r, e, n: rng.gamma(1, r) * (rng.random(r.size) < 0.3),
    ),
    "Lognormal, σ = 0.8": ("lognormal", {}, lambda rng, r, e, n: r * rng.lognormal(0, 0.8, r.size)),
    "Lognormal, σ = 2": ("lognormal", {}, lambda rng, r, e, n: r * rng.lognormal(0, 2, r.size)),
    "Inverse Gaussian": ("inverse_gaussian", {"link": "log"}, lambda rng, r, e, n: rng.wald(r, 0.5)),
    "Poisson, 3 a year": ("poisson", {"exposure": "e"}, lambda rng, r, e, n: rng.poisson(3 * r * e)),
    "Poisson, 0.03 a year": ("poisson", {"exposure": "e"}, lambda rng, r, e, n: rng.poisson(0.03 * r * e)),
    "Negative binomial, 3 a year": (
        "negative_binomial",
        {"exposure": "e"},
        lambda rng, r, e, n: _mixed_poisson(rng, 3 * r * e, 1.5),
    ),
    "Negative binomial, 0.1 a year": (
        "negative_binomial",
        {"exposure": "e"},
        lambda rng, r, e, n: _mixed_poisson(rng, 0.1 * r * e, 1),
    ),
    "Binomial, with trials": ("binomial", {"exposure": "5 * n"}, lambda rng, r, e, n: rng.binomial(5 * n, r / (r + 9))),
    "Tweedie, 2 claims a year": ("tweedie", {"exposure": "e"}, lambda rng, r, e, n: _tweedie(rng, r, e, 1)),
    "Tweedie, 0.05 claims a year": ("tweedie", {"exposure": "e"}, lambda rng, r, e, n: _tweedie(rng, r, e, 40)),
    "Weibull, a plugin": ("weibull", {}, lambda rng, r, e, n: r * rng.weibull(0.7, r.size)),
    "Lomax, a plugin": ("lomax", {}, lambda rng, r, e, n: r * rng.pareto(2.5, r.size)),
}


def false_alarms(case, rows, samples):
    """How many fits warn of a misfit, and how many there are: a sample without any claim has none."""
    (family, options, draw), rng, found = CASES[case], np.random.default_rng(rows), []
    margin = mglm.Margin("y ~ C(zone) + x", family, **options)
    for _ in range(samples):
        zone, x = np.arange(rows) % (3 if rows < 300 else 10), rng.uniform(-1, 1, rows)
        years, claims = np.minimum(rng.integers(1, 600, rows) / 365, 1), rng.geometric(0.6, rows)
        y = draw(rng, np.exp(0.3 * np.sin(zone) + 0.3 * x), years, claims)
        book = pd.DataFrame({"y": y, "zone": zone, "x": x, "e": years, "n": claims})
        try:
            with warnings.catch_warnings(action="ignore", category=mglm.MglmWarning):
                found.append(bool(findings_of_kind(margin.fit(book, threads=1)._result.findings, FindingKind.MISFIT)))
        except mglm.MglmError:
            continue
    return sum(found), len(found)


def _row(case):
    counts = [false_alarms(case, rows, samples) for rows, samples in ROWS.items()]
    return [
        case,
        *(
            f"{alarms / fits:.1%}" + (f" of {fits}" if fits < 0.99 * most else "")
            for (alarms, fits), most in zip(counts, ROWS.values(), strict=True)
        ),
    ]


def alarms():
    return markdown(["Margin", *(f"{rows:,} rows" for rows in ROWS)], in_processes(_row, CASES))


def checking():
    book, model, motor = book_of("gumbel"), gamma_model("gumbel"), french()
    counts, costs = (partial(mglm.Margin, f"{response} ~ {TARIFF}") for response in ("ClaimNb", "Cost"))
    logs = np.random.default_rng(0).normal(size=len(book))
    fits = {
        "The main job": partial(model.fit, book),
        "The same without errors": partial(model.fit, book, standard_errors=False),
        "The main job on 10,000 rows": partial(model.fit, book.head(10_000)),
        "One of its margins": partial(mglm.Margin("y1 ~ a + b", "gamma").fit, book),
        "That margin on 1,000 rows": partial(mglm.Margin("y1 ~ a + b", "gamma").fit, book.head(1000)),
        "A lognormal margin on 1e6 rows": partial(
            mglm.Margin("y1 ~ a + b", "lognormal").fit, book.assign(y1=np.exp(logs))
        ),
        "freMTPL2, Poisson": partial(counts("poisson", exposure="Exposure").fit, motor),
        "freMTPL2, negative binomial": partial(counts("negative_binomial", exposure="Exposure").fit, motor),
        "freMTPL2, gamma, which warns": partial(costs("gamma", exposure="Claims").fit, motor),
        "freMTPL2, Tweedie, which warns": partial(costs("tweedie(power=1.5)", exposure="Exposure").fit, motor),
    }
    return cost_of_check(checks, "findings_on_fit", fits)

"""The size copula: whether each one is recovered with honest intervals, and what it does to real books."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import mglm
from benchmarks.oracles import bicop, vinecop
from benchmarks.tools import in_processes, markdown, real, require, seconds, timed, times

SAMPLES = 1000
ROWS = 2500
VINE = [[0, 1, [], "gumbel", 0, [1.8]], [1, 2, [], "gumbel", 0, [1.5]], [0, 2, [1], "gumbel", 0, [1.3]]]
CORRELATIONS = np.array([[1, 0.5, 0.3], [0.5, 1, -0.2], [0.3, -0.2, 1]])
# What is joined, the copula to fit, and its true parameters in the order of `fit.dependence`.
CASES = [
    ("two costs", "gaussian", [0.5]),
    ("two costs", "student", [0.5, 4]),
    ("two costs", "clayton", [1.5]),
    ("two costs", "gumbel", [1.7]),
    ("two costs", "gumbel(rotation=90)", [1.7]),
    ("two costs", "frank", [4]),
    ("two costs", "joe", [2]),
    ("two costs", "bb1", [0.7, 1.5]),
    ("two costs", "bb6", [2, 2]),
    ("two costs", "bb7", [1.8, 1]),
    ("two costs", "bb8", [2.5, 0.9]),
    ("two costs", "tawn", [0.5, 0.8, 3]),
    ("three costs", "gaussian", [0.5, 0.3, -0.2]),
    ("three costs", "vine", [1.8, 1.5, 1.3]),
    ("two parts", "gaussian", [0.5]),
    ("two parts", "gumbel", [1.7]),
]


def _uniforms(kind, name, truth, rows, rng):
    if name == "vine":
        return vinecop(VINE).inverse_rosenblatt(rng.random((rows, 3)))
    if kind == "three costs":
        return special.ndtr(rng.multivariate_normal(np.zeros(3), CORRELATIONS, rows, method="cholesky"))
    u = rng.random((rows, 2))
    u[:, 1] = bicop(name.split("(")[0], *truth, rotation=90 if "rotation" in name else 0).hinv1(u)
    return u


def _fit_costs(kind, name, truth, rng):
    """Poisson counts that share a gamma factor, and gamma costs whose uniforms given the counts have the copula."""
    u = _uniforms(kind, name, truth, ROWS, rng)
    book = pd.DataFrame({"zone": rng.integers(3, size=ROWS)})
    frailty = rng.gamma(4, 1 / 4, ROWS)
    margins = []
    for j, uniforms in enumerate(u.T):
        counts = book[f"n{j}"] = rng.poisson(0.9 * frailty)
        amounts = special.gammaincinv(1.5 * np.maximum(counts, 1), uniforms) * 100 * np.exp(0.3 * book["zone"])
        book[f"y{j}"] = np.where(counts > 0, amounts, 0)
        margins += [mglm.Margin(f"n{j} ~ 1", "poisson"), mglm.Margin(f"y{j} ~ C(zone)", "gamma", exposure=f"n{j}")]
    if name == "vine":
        name = mglm.copula("vine", families=["gumbel(rotation=0)"], structure=[edge[:3] for edge in VINE])
    return mglm.Model(margins, "independence", size_copula=name).fit(book, threads=1)


def _fit_parts(kind, name, truth, rng):
    """A lognormal loss, and lognormal expenses that are zero on three claims in ten."""
    book = pd.DataFrame({"policy": np.arange(ROWS), "zone": rng.integers(3, size=ROWS), "n": rng.poisson(0.4, ROWS)})
    claims = book.loc[book.index.repeat(book["n"]), ["policy", "zone"]]
    u = _uniforms(kind, name, truth, len(claims), rng)
    claims["loss"] = np.exp(0.3 * claims["zone"] + special.ndtri(u[:, 0]))
    claims["expenses"] = np.exp(-special.ndtri(np.minimum((1 - u[:, 1]) / 0.7, 1)))
    margins = [
        mglm.Margin("n ~ 1", "poisson"),
        mglm.Margin("loss ~ C(zone)", "lognormal", per_claim="n"),
        mglm.Margin("expenses ~ 1", "lognormal", per_claim="n", occurrence="~ 1"),
    ]
    return mglm.Model(margins, size_copula=name).fit(book, claims=claims, on="policy", threads=1)


def study(kind, name, truth, samples=SAMPLES):
    """For each parameter: the median estimate, and the share of the 95% intervals that hold the truth."""
    rng = np.random.default_rng(2026)
    fit = _fit_parts if kind == "two parts" else _fit_costs
    tables = np.array([fit(kind, name, truth, rng).dependence for _ in range(samples)])
    estimate, _, lower, upper = tables.transpose(2, 0, 1)
    # An estimate on a bound has no interval, and counts as a miss.
    return np.nanmedian(estimate, axis=0), np.mean((lower <= truth) & (np.array(truth) <= upper), axis=0)


def _row(case):
    medians, covered = study(*case)
    kind, name, truth = case
    return [
        f"`{name}`, {kind}",
        ", ".join(f"{value:g}" for value in truth),
        ", ".join(f"{value:.2f}" for value in medians),
        ", ".join(f"**{share:.1%}**" for share in covered),
    ]


def coverage():
    return markdown(["Size copula", "Truth", "Median estimate", "Covered"], in_processes(_row, CASES))


def _simulated_recoveries(fit, parts, years, rng):
    """The Danish treaty in plain NumPy, under the fitted Poisson, two-part lognormals and Gaussian copula."""
    correlations = np.eye(3)
    correlations[np.triu_indices(3, 1)] = correlations[np.tril_indices(3, -1)] = fit.dependence["estimate"]
    counts = rng.poisson(np.exp(fit.margins["n"].coefficients["estimate"].iloc[0]), years)
    tails = special.ndtr(rng.standard_normal((counts.sum(), 3)) @ np.linalg.cholesky(correlations).T)
    claims = 0
    for part, tail in zip(parts, tails.T, strict=True):
        logit, mu = fit.margins[part].coefficients["estimate"]
        sigma = np.sqrt(fit.margins[part].parameters["dispersion"])
        claims = claims + np.exp(mu - sigma * special.ndtri(np.minimum(tail / special.expit(logit), 1)))
    ceded = np.bincount(np.repeat(np.arange(years), counts), np.clip(claims - 10, 0, 40))
    return np.maximum(ceded - 30, 0)


def danish():
    claims = real("danishmulti").assign(year=lambda table: table["Date"].str[:4].astype(int))
    years = claims.groupby("year").size().rename("n").reset_index()
    parts = ("Building", "Contents", "Profits")
    margins = [mglm.Margin(f"{part} ~ 1", "lognormal", per_claim="n", occurrence="~ 1") for part in parts]
    treaty = {"x": "max(sum(min(max(Building + Contents + Profits - 10, 0), 40)) - 30, 0)"}
    with warnings.catch_warnings(action="ignore", category=mglm.MglmWarning):
        model = mglm.Model([mglm.Margin("n ~ 1", "poisson"), *margins], size_copula="gaussian")
        fit = model.fit(years, claims=claims, on="year")
        our_time, prices = timed(lambda: fit.expected(years.head(1), treaty))
    price, error = prices.iloc[0]

    rng = np.random.default_rng(1)
    their_time, recoveries = timed(
        lambda: np.concatenate([_simulated_recoveries(fit, parts, 20_000, rng) for _ in range(25)]), repeats=1
    )
    simulated, standard_error = recoveries.mean(), recoveries.std() / np.sqrt(recoveries.size)
    require(abs(price / simulated - 1) < 0.02, "The price is more than 2% from the simulation.")
    rows = [
        ["`expected`", f"**{price:.2f}**", f"{error:.2f}", seconds(our_time), ""],
        [
            "NumPy, 500,000 years",
            f"{simulated:.2f}",
            f"{3 * standard_error:.2f}",
            seconds(their_time),
            times(their_time / our_time),
        ],
    ]
    return markdown(["", "Price", "Stated error, or three standard errors", "Time", "mglm is faster by"], rows)


def _motor_lines_of_the_fund():
    """LGPIF's four motor lines, on the entities that insure all four; and those entities in 2010."""
    lines = ["PN", "PO", "CN", "CO"]
    fund = real("LGPIF")
    fund = fund[(fund[[f"Coverage{line}" for line in lines]] > 0).all(axis=1)]
    counts = [mglm.Margin(f"Freq{line} ~ log(Coverage{line})", "negative_binomial") for line in lines]
    costs = [mglm.Margin(f"Claim{line} ~ log(Freq{line})", "lognormal", exposure=f"Freq{line}") for line in lines]
    return mglm.Model(counts + costs, size_copula="gaussian").fit(fund), fund[fund["Year"] == 2010]


def _liability_claims():
    """The loss and the expenses of 1,500 liability claims, each of which is a policy with one claim."""
    claims = real("lossalaefull").assign(n=1)
    loss = mglm.Margin("Loss ~ 1", "lognormal", per_claim="n", censored="Censored")
    return mglm.Model([loss, mglm.Margin("ALAE ~ 1", "lognormal", per_claim="n")], size_copula="gumbel").fit(claims)


def _value_at_risk(fit, book, draws):
    total = fit.portfolio(book, draws, seed=1).risk([0.995]).set_index("response").loc["total"]
    return total["var"], total["var_error"]


def risk():
    with warnings.catch_warnings(action="ignore", category=mglm.MglmWarning):
        motor, entities = _motor_lines_of_the_fund()
        liability = _liability_claims()
        books = {
            "Liability: the loss and expenses of one claim": (liability, pd.DataFrame({"n": [1]}), 4_000_000),
            "The same for 100 claims": (liability, pd.DataFrame({"n": [100]}), 400_000),
            "LGPIF: four motor lines of its largest entity": (motor, entities.nlargest(1, "CoverageCO"), 2_000_000),
            f"The same for all {len(entities)} entities": (motor, entities, 300_000),
        }
        rows = []
        for name, (fit, book, draws) in books.items():
            models = [fit.with_copula(size_copula=copula) for copula in ("independence", None, "comonotone")]
            figures = [_value_at_risk(model, book, draws) for model in models]
            cells = [f"{var / 1000:,.0f} ± {error / 1000:,.0f}" for var, error in figures]
            rows.append([name, *cells, f"**{figures[1][0] / figures[0][0] - 1:+.0%}**"])
    return markdown(["99.5% VaR, in thousands", "Independent sizes", "Fitted", "Comonotone", "Fitted adds"], rows)

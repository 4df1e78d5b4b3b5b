"""The capital of the Wisconsin property fund (LGPIF): dependent sizes, each entity's history, a shock by year.

MGLM_DATA names the folder of LGPIF.csv.gz (Frees, Lee and Yang, 2016). Without it, a smaller fund is simulated.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import mglm

LINES = ["BC", "IM", "PN", "PO", "CN", "CO"]
TYPES = ["City", "County", "Misc", "School", "Town", "Village"]
COUNTS = [f"Freq{line}" for line in LINES]
COSTS = [f"Claim{line}" for line in LINES]


def simulated(entities=60):
    """Return five years of a made-up fund with the columns of LGPIF. A bad year has more claims, and larger ones."""
    rng = np.random.default_rng(1)
    fund = pd.MultiIndex.from_product([range(entities), range(2006, 2011)], names=["PolicyNum", "Year"]).to_frame(False)
    size, proneness = rng.normal(size=(2, entities)).repeat(5, axis=1)
    kind = rng.choice(TYPES, entities).repeat(5)
    fund = fund.assign(**{f"Type{name}": (kind == name).astype(int) for name in TYPES})
    weather = np.tile([0.1, -0.2, 0, -0.1, 0.4], entities)
    damage = rng.normal(size=len(fund))
    for line in LINES:
        counts = rng.poisson(np.exp(0.5 * size + 0.4 * proneness + weather - 0.5))
        average_claims = np.exp(9 + weather + 0.4 * damage + rng.logistic(0, 0.4, len(fund)) / np.sqrt(counts.clip(1)))
        fund[[f"Coverage{line}", f"Freq{line}", f"Claim{line}"]] = np.c_[np.exp(size), counts, counts * average_claims]
    return fund


folder = os.environ.get("MGLM_DATA")
fund = pd.read_csv(Path(folder, "LGPIF.csv.gz")) if folder else simulated()
fund["entity"] = fund[[f"Type{name}" for name in TYPES]].idxmax(axis=1)
draws = 10_000 if folder else 2000

counts, costs = [], []
for line in LINES:
    # A coverage of 0 means that the line was not insured, yet nine such entries have a claim.
    insured = f"Coverage{line} > 0"
    fund.loc[~fund.eval(insured), [f"Freq{line}", f"Claim{line}"]] = 0
    counts.append(
        mglm.Margin(f"Freq{line} ~ credibility(entity) + log(Coverage{line})", "negative_binomial", exposure=insured)
    )
    costs.append(
        mglm.Margin(f"Claim{line} ~ log(Coverage{line}) + log(Freq{line})", "lognormal", exposure=f"Freq{line}")
    )

# The year comes first, since its groups are the largest. Five years cannot tell its strength, and the fit says so.
by_entity = "exchangeable(by='PolicyNum')"
fit = mglm.Model(counts + costs, size_copula="gaussian", across=["shock(by='Year')", by_entity]).fit(fund)
print(fit.dependence.filter(like="across.Year", axis=0).round(3), end="\n\n")

# Next year's book has the entities of 2010. Their history tells what kind of risk each is, and nothing of the new year.
renewals = fund.query("Year == 2010").drop(columns=COUNTS + COSTS).assign(Year=2011)
models = {
    "No shock by year": fit.with_copula(across=by_entity),
    "The fitted shock": fit,
    "A given shock, tau = 0.1": fit.with_copula(across=["shock(by='Year', copula='gumbel(tau=0.1)')", by_entity]),
}
capital = {}
for name, model in models.items():
    portfolio = model.portfolio(renewals, draws, seed=1, history=fund)
    risk = portfolio.risk([0.995]).set_index("response").loc["total"]
    capital[name] = {"mean": risk["mean"], "99.5% VaR": risk["var"], "its error": risk["var_error"]}
capital = pd.DataFrame(capital).T
capital["capital"] = capital["99.5% VaR"] - capital["mean"]
print("In millions:", (capital / 1e6).round(1), sep="\n", end="\n\n")

# Each year's total cost, against the totals that the model draws for that year's book.
backtest = fit.backtest(fund, by="Year", draws=draws // 2, seed=1)
print(backtest.round({"actual": -3, "mean": -3, "percentile": 3}))

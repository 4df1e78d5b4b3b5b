"""Six lines of the Wisconsin property fund (LGPIF): next year's premiums from each entity's history, and a stop-loss.

MGLM_DATA names the folder of LGPIF.csv.gz (Frees, Lee and Yang, 2016). Without it, the fund is simulated.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import mglm

LINES = ["BC", "IM", "PN", "PO", "CN", "CO"]
TYPES = ["City", "County", "Misc", "School", "Town", "Village"]


def simulated(entities=300):
    """Return five years of a made-up fund, with the columns of LGPIF, whose losses are tied across lines and years."""
    rng = np.random.default_rng(1)
    fund = pd.MultiIndex.from_product([range(entities), range(2006, 2011)], names=["PolicyNum", "Year"]).to_frame(False)

    # An entity keeps its type, its size and its proneness to claims. A storm hits all its lines in one year.
    kind = rng.choice(TYPES, entities).repeat(5)
    size, proneness = rng.normal(size=(2, entities)).repeat(5, axis=1)
    fund = fund.assign(**{f"Type{name}": (kind == name).astype(int) for name in TYPES})
    storms = rng.normal(size=len(fund))

    claim_probability = special.expit(0.7 * size - 0.5)
    for line in LINES:
        u = stats.norm.cdf(0.4 * proneness + 0.3 * storms + np.sqrt(0.75) * rng.normal(size=len(fund)))
        # The highest uniforms give a claim, and are stretched over (0, 1) for its amount. The others give 0.
        u_of_amount = 1 - (1 - u) / claim_probability
        amounts = stats.burr12.ppf(u_of_amount.clip(0), 1.5, 1.2, scale=15_000 * np.exp(0.3 * size))
        fund[[f"Coverage{line}", f"Claim{line}"]] = np.c_[np.exp(size), amounts]
    return fund


folder = os.environ.get("MGLM_DATA")
fund = pd.read_csv(Path(folder, "LGPIF.csv.gz")) if folder else simulated()
fund["entity"] = fund[[f"Type{name}" for name in TYPES]].idxmax(axis=1)
margins = []
for line in LINES:
    # A coverage of 0 means that the line was not insured, yet nine such entries have a claim.
    fund[line] = fund[f"Claim{line}"].where(fund[f"Coverage{line}"] > 0, 0)
    size = f"log(Coverage{line})"
    insured = f"Coverage{line} > 0"
    # A year's loss has a tail that a gamma or a lognormal would understate.
    margins.append(
        mglm.Margin(f"{line} ~ {size}", "burr", occurrence=f"~ {size} + credibility(entity)", exposure=insured)
    )

history = fund.query("Year < 2010")
last_year = fund.query("Year == 2010")
fit = mglm.Model(margins, across="exchangeable(by='PolicyNum')").fit(history)

# Each line pays up to a million a year. Without a limit, so heavy a tail may have no finite mean.
renewals = last_year.drop(columns=LINES)
limited = {f"{line} premium": f"min({line}, 1e6)" for line in LINES}
totals = {
    "tariff": fit.expected(renewals, limited)[list(limited)].sum().to_numpy(),
    "with history": fit.expected(renewals, limited, history=history)[list(limited)].sum().to_numpy(),
    "paid in 2010": last_year[LINES].clip(upper=1e6).sum(),
}
print(pd.DataFrame(totals).round(-3), end="\n\n")

# The stop-loss pays what an entity loses in the year, on all lines together, above 100,000 and up to a million more.
cover = {"stop_loss": f"min(max({' + '.join(LINES)} - 1e5, 0), 1e6)"}
for name, model, earlier in [
    ("Independent", fit.with_copula("independence", across=None), None),
    ("With history", fit, history),
]:
    paid = model.portfolio(renewals, 2000, seed=1, terms=cover, history=earlier).totals["stop_loss"]
    print(f"{name}: the stop-loss costs {paid.mean():,.0f} ± {paid.sem():,.0f}")
by_year = (fund[LINES].sum(axis=1) - 1e5).clip(0, 1e6).groupby(fund["Year"]).sum()
print("It would have paid:", ", ".join(f"{amount:,.0f} in {year}" for year, amount in by_year.items()))

"""French motor liability (freMTPL2), from its two files to a tariff that is validated, exported and reported on.

MGLM_DATA names the folder of freMTPL2freq.csv.gz and freMTPL2sev.csv.gz (CASdatasets, by Dutang and Charpentier).
Without it, both tables are simulated.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mglm


def simulated(rows=20_000):
    """Return made-up tables of policies and of claims, with the columns of freMTPL2."""
    rng = np.random.default_rng(1)
    book = pd.DataFrame({"IDpol": range(rows), "Exposure": rng.uniform(0.1, 1, rows)})
    for name, (low, high) in {"DrivAge": (18, 90), "VehAge": (0, 25), "BonusMalus": (50, 130)}.items():
        book[name] = rng.integers(low, high, rows)
    for name, levels in {"VehBrand": 11, "Region": 22}.items():
        book[name] = rng.choice([f"{name[-1].upper()}{i + 1}" for i in range(levels)], rows)
    book = book.assign(VehGas=rng.choice(["Diesel", "Regular"], rows), Density=np.exp(rng.uniform(0, 10, rows)))
    rate = book.eval("0.04 * exp(BonusMalus / 60 + exp((18 - DrivAge) / 6)) * Density**0.05")
    claims = book["IDpol"].repeat(rng.poisson(rate * book["Exposure"]))
    return book, pd.DataFrame({"IDpol": claims, "ClaimAmount": rng.gamma(1.2, 1400, len(claims))})


folder = os.environ.get("MGLM_DATA")
if folder:
    policies = pd.read_csv(Path(folder, "freMTPL2freq.csv.gz"))
    claims = pd.read_csv(Path(folder, "freMTPL2sev.csv.gz"))
else:
    policies, claims = simulated()

# The policies' own count includes claims that have no amount, so count the amounts. Large ones are priced apart.
amounts = claims["ClaimAmount"].clip(upper=50_000).groupby(claims["IDpol"]).agg(claims="size", cost="sum")
policies = policies.join(amounts, on="IDpol").fillna({"claims": 0, "cost": 0})
is_held_out = policies["IDpol"] % 5 == 0
training = policies[~is_held_out]
held_out = policies[is_held_out]


def model(frequency, severity, **rules):
    """Return a Poisson count and a gamma cost with these terms. `rules`, such as `monotone`, are for the count."""
    count = mglm.Margin(f"claims ~ {frequency}", "poisson", exposure="min(Exposure, 1)", **rules)
    cost = mglm.Margin(f"cost ~ {severity}", "gamma", exposure="claims")
    return mglm.Model([count, cost])


# Real costs have a heavier tail than a gamma's, which matters to simulations and not to means. The report says so.
warnings.filterwarnings("ignore", ".* family understates", mglm.MglmWarning)
old = model("cut(DrivAge, [25, 60]) + cut(BonusMalus, [50, 100]) + VehGas", "1").fit(training)
new = model(
    "s(DrivAge) + s(BonusMalus) + cut(VehAge, 6) + log(Density) + VehBrand + VehGas + credibility(Region)",
    "s(DrivAge) + credibility(VehBrand)",
    monotone={"BonusMalus": "increasing"},
).fit(training)

comparison = mglm.compare({"old": old, "new": new}, held_out)
print(comparison, comparison.dislocation().round(2).to_string(), sep="\n\n", end="\n\n")

base = {"DrivAge": 45, "BonusMalus": 50, "Density": 400}
tariff = new.tariff(base)
print(tariff.base, tariff.tables["cut(VehAge, 6)"].round(3), sep="\n\n", end="\n\n")
tariff.to_excel("rates.xlsx")
Path("rates.sql").write_text(tariff.to_sql("policies"), encoding="utf-8")
new.report("review.html", training, held_out, base=base)
print("Wrote rates.xlsx, rates.sql and review.html")

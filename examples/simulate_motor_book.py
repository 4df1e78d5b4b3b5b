"""Simulates a motor book with a known truth, and writes it to motor.csv in the current folder.

The motor.csv beside this file, which the other examples read, was made this way. No policy in it is real.
"""

import numpy as np
import pandas as pd
from scipy import stats

import mglm

rng = np.random.default_rng(1)
rows = 6000
book = pd.DataFrame({"policy": np.arange(1, rows + 1), "age": rng.integers(18, 85, rows)})
book["area"] = rng.choice(["city", "town", "rural", "coast"], rows, p=[0.35, 0.3, 0.25, 0.1])
book["use"] = rng.choice(["private", "trade"], rows, p=[0.8, 0.2])
book["years"] = np.minimum(rng.uniform(0.1, 2, rows), 1).round(2)

trade = np.where(book["use"] == "trade", 1.3, 1)
area = book["area"].map({"city": 1.4, "town": 1, "rural": 0.7, "coast": 0.9})
young = np.where(book["age"] <= 25, 1.8, 1)
risk = area * young * trade

# A Gumbel copula ties the two Poisson counts. Each claim is gamma with the shape 1.5, so a policy's total is gamma too.
uniforms = mglm.copula("gumbel(theta=1.4)").sample(rows, 2, seed=rng)
for (peril, frequency, severity), u in zip([("damage", 0.2, 1500), ("injury", 0.06, 6000)], uniforms.T, strict=True):
    claims = stats.poisson.ppf(u, frequency * risk * book["years"]).astype(int)
    book[f"{peril}_claims"] = claims
    book[f"{peril}_cost"] = np.ceil(rng.gamma(1.5 * claims, severity * trade / 1.5)).astype(int)

book.to_csv("motor.csv", index=False)
print(book.describe().round(2).to_string())

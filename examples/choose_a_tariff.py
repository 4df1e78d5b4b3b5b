"""Chooses the terms and the family of a model of doctor's visits, and judges it on people whom it has not seen."""

import warnings
from importlib.resources import files

import pandas as pd

import mglm

# A few people see a doctor more often than either family expects. Each fit's warning is printed below, once.
warnings.simplefilter("ignore", mglm.MglmWarning)

people = pd.read_csv(files("statsmodels") / "datasets/randhie/src/randhie.csv")
training = people.query("zper % 4 > 0")
held_out = people.query("zper % 4 == 0")
formula = "mdvis ~ C(coins) * C(female) + C(site) + C(year) + bs(xage, 5) + disea + linc"

widest = mglm.Margin(formula, "negative_binomial", exposure="time")
print(widest.term_tests(training).round(3), end="\n\n")
chosen = widest.select_terms(training).fit(training)
print("Kept:", chosen.formula)

poisson = mglm.Margin(chosen.formula, "poisson", exposure="time").fit(training)
for fit in (chosen, poisson):
    loglik = fit.score(held_out)["loglik"].item()
    print(f"{fit.family}: held-out log-likelihood {loglik:,.0f}", *fit.warnings, sep="\n  ")
print(chosen.lift(held_out, bins=5).round(2))
chosen.plot_relativities().savefig("relativities.png")
print("Wrote relativities.png")

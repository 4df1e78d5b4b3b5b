"""Outpatient and drug costs in the RAND Health Insurance Experiment, with their dependence. `make demo` runs this."""

from importlib.resources import files

import mglm

rand = files("statsmodels") / "datasets/randhie/src/randhie.csv"
# Gamma margins would warn: these costs have heavier tails, and the misfit alone would make Clayton's copula win.
margins = [mglm.Margin(f"{cost} ~ C(coins) + C(female) + C(child)", "lognormal") for cost in ("outpdol", "drugdol")]
# The winner still warns. These costs are more often both very high than it expects, and seldom both very low.
model = mglm.Model(margins, copula=["independence", "gaussian", "clayton", "frank", "gumbel"])
print(model.fit(rand, where="outpdol > 0 and drugdol > 0"))

"""From counts and costs for two perils to a book's tail risk, and what a stronger copula would add."""

from pathlib import Path

import pandas as pd

import mglm

policies = pd.read_csv(Path(__file__).with_name("motor.csv"))
margins = []
for peril in ("damage", "injury"):
    margins.append(mglm.Margin(f"{peril}_claims ~ area + use + cut(age, [25, 60])", "poisson", exposure="years"))
    margins.append(mglm.Margin(f"{peril}_cost ~ use", "gamma", exposure=f"{peril}_claims"))
fit = mglm.Model(margins, copula=["independence", "gaussian", "gumbel"]).fit(policies)
print(fit.candidates, end="\n\n")

renewals = policies.assign(years=1)
portfolio = fit.portfolio(renewals, draws=5000, seed=1, by="area")
print(portfolio.risk([0.995]).round(3).to_string(), end="\n\n")
print(portfolio.allocation(0.995).round(2), end="\n\n")

for copula in ("independence", "gumbel(theta=3)"):
    total = fit.with_copula(copula).portfolio(renewals, draws=5000, seed=1).risk([0.995]).iloc[-1]
    print(f"{copula}: 99.5% VaR {total['var']:,.0f} ± {total['var_error']:,.0f}")

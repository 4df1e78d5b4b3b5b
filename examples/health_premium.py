"""Prices three health benefits that are often zero, and shows what their dependence does to the premium's error."""

from importlib.resources import files

import pandas as pd

import mglm

people = pd.read_csv(files("statsmodels") / "datasets/randhie/src/randhie.csv").query("year == 1")
tariff = "~ C(coins) + C(female) + cut(xage, [18, 35, 50])"
# No family fits all of the supplies' costs, so they are priced up to a limit.
families = {"outpdol": "lognormal", "drugdol": "lognormal", "min(suppdol, 100)": "gamma"}
margins = [mglm.Margin(f"{cost} {tariff}", family, occurrence=tariff) for cost, family in families.items()]
fit = mglm.Model(margins, copula="gaussian").fit(people)

print(fit.margins["drugdol"].rating_table().query("factor == 'coins'").round(2).to_string(), end="\n\n")
print(fit.joint_claims(people).round().to_string(), end="\n\n")

premium = fit.total_premium(people)
print(premium.round())
errors = premium["std_error"]
error_if_independent = (errors.drop("total") ** 2).sum() ** 0.5
print(
    f"\nTaken as independent, the total's error would be {error_if_independent:,.0f} instead of {errors['total']:,.0f}."
)

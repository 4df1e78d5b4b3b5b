"""Writes the fixtures of the current format version: `python -m tests.storage.make_fixture`.

Run it only for a new version. The fixtures of earlier versions are never written again.
"""

import warnings
from pathlib import Path

import numpy as np

from mglm import Margin, Model
from mglm.storage import VERSION
from tests import books

FIXTURES = Path(__file__).parent / "fixtures"


def book():
    u = books.clayton(1.5, 3, 1500)
    table = books.counts(u[:, :1], frequency=1).assign(
        loss=books.costs(u)["y1"], other=np.maximum(books.costs(u)["y2"] - 80, 0)
    )
    table["cost"] = np.random.default_rng(0).gamma(2 * table["y0"], 300)
    table["band"] = (table["age"] // 10).where(table.index % 9 > 0)
    return table.query("not (zone == 'D' and use == 'trade')").reset_index(drop=True)


MODEL = Model(
    [
        Margin(
            "y0 ~ zone * use + lump(band, 100)",
            "negative_binomial(dispersion=0.2)",
            exposure="years",
            contrasts={"zone": "treatment(reference='largest')"},
        ),
        Margin("cost ~ use", "gamma", exposure="y0", constraints=[[0, 1, 1]]),
        Margin("loss ~ bs(age, 4) + use * years", "lognormal", contrasts="sum", censored="loss > 400"),
        Margin("other ~ cut(age, [40])", "gamma", link="half_power(-1)", occurrence="~ zone + offset(years)"),
    ],
    ["independence", "bb1", "vine"],
)


WITH_FORMULAS = Model(
    [
        Margin("y0 ~ use", "negative_binomial", exposure="years", occurrence="~ zone", name="claims"),
        Margin("loss ~ zone", "gamma", truncated="age / 10", parameters={"dispersion": "~ use + bs(age, 3)"}),
    ],
    "frank",
    dependence="~ use + age",
)


LEARNING = Model(
    [
        Margin(
            "y0 ~ s(age) + credibility(zone) + credibility(zone:cut(age, 3), sd=0.05) + fuse(band) + use",
            "poisson",
            exposure="years",
            fixed={"use": {"trade": 1.2}},
        ),
        Margin(
            "loss ~ group(zone, low=['A', 'C']) + cut(years, 4) + bs(age, knots=[40])",
            "gamma",
            parameters={"dispersion": "~ credibility(zone)"},
            monotone={"years": "increasing"},
        ),
    ],
    "clayton",
)


WITH_CLAIMS = Model(
    [
        Margin("y0 ~ zone", "zero_inflated_poisson", exposure="years"),
        Margin("amount ~ use + y0", "spliced(threshold=900)", per_claim="y0"),
        Margin("loss ~ zone", "burr"),
    ],
    "clayton",
)
TERMS = {"net": "max(sum(min(amount, 2000)) + loss - 300, 0)"}


def fitted_with_claims():
    policies = book().rename_axis("policy").reset_index()
    claims = policies.loc[policies.index.repeat(policies["y0"]), ["policy"]].iloc[1:]
    claims["amount"] = 1500 * np.random.default_rng(0).pareto(3, len(claims))
    with warnings.catch_warnings(action="ignore"):
        return WITH_CLAIMS.fit(policies, claims=claims, on="policy", missing="keep")


def fitted_with_learning():
    with warnings.catch_warnings(action="ignore"):
        return LEARNING.fit(book(), missing="keep")


def fitted():
    with warnings.catch_warnings(action="ignore"):
        return MODEL.fit(book(), missing="keep", where="age > 18")


def reported_rows():
    return book().query("loss > age / 10").assign(customer=lambda table: table.index // 3)


def fitted_with_formulas():
    with warnings.catch_warnings(action="ignore"):
        return WITH_FORMULAS.fit(reported_rows(), cluster="customer")


ACROSS = Model(
    [Margin("y0 ~ use", "poisson", exposure="years"), Margin("loss ~ zone", "gamma")], across="exchangeable(by='fleet')"
)


def fleets():
    """Rows with like losses share a key."""
    table = book()
    noisy = table["loss"].rank() + np.random.default_rng(0).normal(0, 300, len(table))
    return table.assign(fleet=noisy.rank().astype(int) // 6)


def fitted_across():
    with warnings.catch_warnings(action="ignore"):
        return ACROSS.fit(fleets())


WITH_SIZES = Model(
    [
        Margin("y0 ~ use", "poisson", exposure="years"),
        Margin("y1 ~ 1", "poisson", exposure="years"),
        Margin("a ~ zone", "lognormal", exposure="y0"),
        Margin("b ~ 1", "gamma", exposure="y1"),
    ],
    "frank",
    size_copula=["gaussian", "clayton"],
)


def two_perils():
    table = books.counts(books.clayton(1, 2, 1500), frequency=2)
    sizes = books.costs(books.clayton(1.5, 2, 1500, seed=1))
    return table.assign(a=table["y0"] * sizes["y0"], b=table["y1"] * sizes["y1"])


def fitted_with_sizes():
    with warnings.catch_warnings(action="ignore"):
        return WITH_SIZES.fit(two_perils())


WITH_SHOCKS = Model(
    [Margin(f"y{j} ~ use", "poisson", exposure="years") for j in range(3)] + [Margin("a ~ 1", "gamma", exposure="y0")],
    "factor(families=['gaussian'])",
    across=["shock(by='year', copula='gumbel(theta=1.05)', on='a')", "shock(by='region', copula='frank', on='y0')"],
)


def three_perils():
    table = books.counts(books.clayton(1, 3, 600), frequency=2)
    table = table.assign(year=table.index % 40, region=table.index % 31)
    table["y0"] += table["region"] % 2
    return table.assign(a=table["y0"] * books.costs(books.clayton(1.5, 2, 600, seed=1))["y0"])


def fitted_with_shocks():
    with warnings.catch_warnings(action="ignore"):
        return WITH_SHOCKS.fit(three_perils())


def write(name, fit, rows):
    fit.save(FIXTURES / f"{name}.json")
    expected = fit.predict_interval(rows)
    expected.columns = [" ".join(pair) for pair in expected.columns]
    rows.join(expected).to_csv(FIXTURES / f"{name}.csv", index=False)


if __name__ == "__main__":
    write(f"version{VERSION}", fitted(), book().head(40))
    write(f"version{VERSION}-formulas", fitted_with_formulas(), reported_rows().head(40))
    write(f"version{VERSION}-learning", fitted_with_learning(), book().head(40))
    write(f"version{VERSION}-claims", fitted_with_claims(), book().head(40))
    write(f"version{VERSION}-across", fitted_across(), fleets().head(40))
    write(f"version{VERSION}-sizes", fitted_with_sizes(), two_perils().head(40))
    write(f"version{VERSION}-shocks", fitted_with_shocks(), three_perils().head(40))

"""How often `term_tests` calls pure noise significant, on real costs."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import mglm
from benchmarks.margins import french
from benchmarks.tools import in_processes, markdown, real

# 0 stands for a numeric covariate, which is lognormal.
LEVELS = (2, 5, 20, 0)
# Each book's cost, count and exposure, and a few of its rating factors.
BOOKS = {
    "freMTPL2": ("Cost", "Claims", "Exposure", "Area + VehGas"),
    "beMTPL97": ("amount", "nclaims", "expo", "coverage + fuel"),
    "pg15training": ("Indtppd", "Numtppd", "Exppdays", "Category + Occupation"),
    "dataCar": ("claimcst0", "numclaims", "exposure", "C(agecat) + gender"),
    "swmotorcycle": ("ClaimAmount", "ClaimNb", "Exposure", "Gender + C(BonusClass)"),
    "swautoins": ("Payment", "Claims", "Insured", "C(Zone) + C(Bonus) + C(Kilometres) + C(Make)"),
}


@cache
def _book(name):
    book = french() if name == "freMTPL2" else real(name).iloc[21 if name == "pg15training" else 0 :]
    book = book[book[BOOKS[name][2]] > 0]
    return book.astype(dict.fromkeys(book.select_dtypes(["object", "string"]), "category"))


def _noise(levels, rows, rng):
    return (
        pd.Categorical.from_codes(rng.integers(levels, size=rows), range(levels))
        if levels
        else rng.lognormal(0, 0.5, rows)
    )


def noise_tests(name, family, factors, seed=0):
    """The rows of `term_tests` for so many random factors, a few at a time beside the book's own."""
    (cost, count, exposure, terms), book, rng = BOOKS[name], _book(name), np.random.default_rng(seed)
    book, exposure = (book[book[count] > 0], count) if family == "gamma" else (book, exposure)
    if (name, family) == ("freMTPL2", "tweedie"):
        # An eighth of the policies, for speed. It has the largest claim.
        book = book[book["IDpol"] % 8 == 1]
    # Together, they must take few of the rows' degrees of freedom.
    batch, tables = LEVELS * (2 if len(book) > 10_000 else 1), []
    names = [f"noise{i}" for i in range(len(batch))]
    margin = mglm.Margin(f"{cost} ~ {terms} + {' + '.join(names)}", family, exposure=exposure)
    with warnings.catch_warnings(action="ignore", category=mglm.MglmWarning):
        for _ in range(factors // len(batch)):
            noise = {name: _noise(levels, len(book), rng) for name, levels in zip(names, batch, strict=True)}
            tables.append(margin.term_tests(book.assign(**noise), threads=1).loc[names].assign(levels=batch))
    return pd.concat(tables)


def _noise_row(case):
    tests = noise_tests(*case, 1600)
    rejected = tests["p_value"] < 0.05
    plain = stats.chi2.sf(tests["likelihood_ratio"], tests["df"]) < 0.05
    shares = [rejected.mean(), *rejected.groupby(tests["levels"]).mean()[list(LEVELS)], plain.mean()]
    return [", ".join(case), f"**{shares[0]:.1%}**", *(f"{share:.1%}" for share in shares[1:])]


def noise():
    for name in BOOKS:
        _book(name)
    rows = in_processes(_noise_row, [(name, family) for family in ("gamma", "tweedie") for name in BOOKS])
    headers = ["Costs", "Rejected", *(f"{k} levels" if k else "Numeric" for k in LEVELS), "By chi-square alone"]
    return markdown(headers, rows)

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


def _costs(name, family):
    (_, count, exposure, _), book = BOOKS[name], _book(name)
    book, exposure = (book[book[count] > 0], count) if family == "gamma" else (book, exposure)
    if (name, family) == ("freMTPL2", "tweedie"):
        # An eighth of the policies, for speed. It has the largest claim.
        book = book[book["IDpol"] % 8 == 1]
    return book, exposure


def noise_tests(name, family, factors):
    """The rows of `term_tests` for so many random terms, a few at a time beside the book's own."""
    (cost, _, _, terms), (book, exposure), rng = BOOKS[name], _costs(name, family), np.random.default_rng(0)
    # Together, they must take few of the rows' degrees of freedom.
    batch, tables = LEVELS * (2 if len(book) > 10_000 else 1), []
    names = [f"noise{i}" for i in range(len(batch))]
    margin = mglm.Margin(f"{cost} ~ {terms} + {' + '.join(names)}", family, exposure=exposure)
    with warnings.catch_warnings(action="ignore", category=mglm.MglmWarning):
        for _ in range(factors // len(batch)):
            noise = {name: _noise(levels, len(book), rng) for name, levels in zip(names, batch, strict=True)}
            tables.append(margin.term_tests(book.assign(**noise), threads=1).loc[names].assign(levels=batch))
    return pd.concat(tables)


def _interactions_rejected(name, family, samples):
    """Of the book's first factor with a random factor of five levels, and with a random number."""
    (cost, _, _, terms), (book, exposure), rng = BOOKS[name], _costs(name, family), np.random.default_rng(0)
    margin = mglm.Margin(f"{cost} ~ {terms.split()[0]} * noise", family, exposure=exposure)
    with warnings.catch_warnings(action="ignore", category=mglm.MglmWarning):
        for levels in (5, 0):
            books = (book.assign(noise=_noise(levels, len(book), rng)) for _ in range(samples))
            yield np.mean([margin.term_tests(each, threads=1)["p_value"].iloc[-1] < 0.05 for each in books])


def _interaction_row(case):
    return [", ".join(case), *(f"{share:.1%}" for share in _interactions_rejected(*case, 200))]


def _noise_row(case):
    tests = noise_tests(*case, 1200)
    rejected = tests["p_value"] < 0.05
    plain = stats.chi2.sf(tests["likelihood_ratio"], tests["df"]) < 0.05
    shares = [rejected.mean(), *rejected.groupby(tests["levels"]).mean()[list(LEVELS)], plain.mean()]
    return [", ".join(case), f"**{shares[0]:.1%}**", *(f"{share:.1%}" for share in shares[1:])]


def _cases():
    for name in BOOKS:
        # A missing data set is reported before any process starts.
        _book(name)
    return [(name, family) for family in ("gamma", "tweedie") for name in BOOKS]


def noise():
    headers = ["Costs", "Rejected", *(f"{k} levels" if k else "Numeric" for k in LEVELS), "By chi-square alone"]
    return markdown(headers, in_processes(_noise_row, _cases()))


def interactions():
    cases = [case for case in _cases() if case[1] == "gamma" or case[0] in ("dataCar", "swautoins")]
    return markdown(["Costs", "With a factor of 5 levels", "With a number"], in_processes(_interaction_row, cases))

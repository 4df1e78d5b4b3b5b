"""Brouste, Dutang and Rohmer (2022), and Brouste, Dutang, Hovsepyan and Rohmer (2023)."""

from functools import partial

import numpy as np
import pandas as pd

import mglm
from benchmarks.tools import markdown, real, require, timed, times
from studies.tools import DISPERSION, INVERSES, irls, margin, replicate, speedups, two_factors

_UNIT = np.eye(9)
# Tables 3 and 4 of 2022. Columns are the intercept, each factor's levels, and then their combinations.
CONSTRAINTS = {
    "Table 3, zero sum": (
        "a * b",
        [_UNIT[list(row)].sum(axis=0) for row in ((1, 2), (3, 4), (5, 6), (7, 8), (5, 7))],
        None,
    ),
    "Table 3, reference levels": ("a * b", _UNIT[[1, 3, 5, 6, 7]], None),
    "Table 3, no intercept or main effects": ("a * b", _UNIT[:5], None),
    "Table 4, no intercept": ("c", [[1, 0, 0, 0, 0]], "1"),
    "Table 4, no first level": ("c", [[0, 1, 0, 0, 0]], "1"),
    "Table 4, zero sum": ("c", [[0, 1, 1, 1, 1]], "d² = 16"),
}


def constraints(quick):
    table = two_factors("gamma", "log", 1, [1, -1], [2, -2], 2000)
    table["c"] = pd.Categorical(2 * table["b"].cat.codes + table["a"].cat.codes)
    linked, rows = np.log(table.groupby("c")["y"].mean()), []
    for label, (terms, matrix, printed) in CONSTRAINTS.items():
        r, main = np.array(matrix, float), [np.tile(np.eye(2), (2, 1)), np.repeat(np.eye(2), 2, axis=0)]
        q = np.hstack([np.ones((4, 1)), *(main if terms == "a * b" else []), np.eye(4)])
        fit = mglm.Margin(f"y ~ {terms}", "gamma", constraints=r, estimator="cfe").fit(table)
        gap = np.abs(fit.coefficients["estimate"] - np.linalg.solve(q.T @ q + r.T @ r, q.T @ linked)).max()
        require(gap < 1e-9 and fit.distance_to_mle < 1e-8, f"{label}: not the paper's estimate")
        rows.append(
            [
                label,
                printed or "",
                f"{np.linalg.det(q.T @ q + r.T @ r):.0f}",
                f"{gap:.0e}",
                f"{fit.distance_to_mle:.0e}",
            ]
        )
    return markdown(
        ["Constraints", "det(QᵀQ + RᵀR), printed", "Ours", "Difference from the formula", "Distance to the MLE"], rows
    )


def _effects(kind, d):
    """An intercept, and the effects that both factors share."""
    steps = 1 + np.arange(d - 1) % 2
    effects = {"inverse": np.arange(1, d) / d, "log": steps, "poisson": steps / steps.sum()}[kind]
    return {"inverse": 3 * d + 1, "log": 1, "poisson": 0.5}[kind], *[np.append(effects, -effects.sum())] * 2


# Table 6 of 2022: the ratio for d = 5, 10, … 50.
LEVELS_2022 = {
    ("inverse", 100_000): [5.26, 9.17, 14.09, 17.56, 20.04, 28.97, 27.74, 32.63, 33.27, 36.04],
    ("inverse", 1_000_000): [6.84, 8.83, 12.59, 18.70, 24.75, 32.41, 36.12, 43.37, 53.65, 55.58],
    ("log", 100_000): [5.12, 8.01, 15.49, 21.60, 27.71, 56.62, 74.51, 70.22, 60.28, 67.03],
    ("log", 1_000_000): [6.23, 9.98, 17.10, 22.89, 31.39, 66.41, 57.60, 55.81, 61.01, 68.80],
}


def _beside(printed, ours):
    return f"{times(printed)} / {times(ours)}"


def _ratio_2022(link, rows, d):
    """None where statsmodels itself fails."""
    try:
        return speedups("gamma", link, two_factors("gamma", link, *_effects(link, d), rows), ["cfe"])[0]
    except (np.linalg.LinAlgError, ValueError) as error:
        if isinstance(error, mglm.MglmError):
            raise
        return None


def levels_2022(quick, most_levels=50):
    """`most_levels` limits the runs on a million rows, where the peer takes minutes."""

    def cell(link, rows, d, printed):
        if rows > 100_000 and d > most_levels:
            return f"{times(printed)} / not run"
        ours = _ratio_2022(link, 3000 if quick else rows, d)
        return f"{times(printed)} / peer fails" if ours is None else _beside(printed, ours)

    lines = [
        [d, *(cell(link, rows, d, printed[i]) for (link, rows), printed in LEVELS_2022.items())]
        for i, d in enumerate(range(5, 10 if quick else 55, 5))
    ]
    return markdown(["Levels", *(f"{link}, n = {rows:,}" for link, rows in LEVELS_2022)], lines)


TRUTHS = {
    ("gamma", "inverse"): (10, [1, -1], [2, 3, -5]),
    ("gamma", "log"): (1, [1, -1], [2, 3, -5]),
    ("poisson", "log"): (0.05, [1, -1], [0.5, 0.5, -1]),
}


def _errors(family, link, rows, estimators, seed):
    """√n times each estimator's error; NaN if the closed form gives some cell a negative mean, and is refused."""
    intercept, first, second = TRUTHS[family, link]
    table, truth = (
        two_factors(family, link, intercept, first, second, rows, seed),
        [intercept, *first[:-1], *second[:-1]],
    )
    try:
        fits = [margin(family, link, name).fit(table, threads=1) for name in estimators]
    except mglm.MglmError:
        return np.full((len(estimators), len(truth)), np.nan)
    return np.sqrt(rows) * (np.array([fit.coefficients["estimate"] for fit in fits]) - truth)


def _theory(family, link):
    """The papers' asymptotic variances of the MLE and of the CFE, with six cells of equal size."""
    intercept, first, second = TRUTHS[family, link]
    q = np.array([[1, a, *b] for a in (1, -1) for b in ((1, 0), (0, 1), (-1, -1))], float)
    mean = INVERSES[link](q @ [intercept, *first[:-1], *second[:-1]])
    cell = 6 * (1 / mean if family == "poisson" else DISPERSION * (mean**-2 if link == "inverse" else np.ones(6)))
    return np.diag(np.linalg.inv(q.T / cell @ q)), np.diag(np.linalg.pinv(q) * cell @ np.linalg.pinv(q).T)


def _variance_rows(family, link, rows, estimators, quick):
    errors = replicate(partial(_errors, family, link, rows, estimators), 30 if quick else 10_000, quick)
    refused = np.isnan(errors[:, 0, 0])
    errors, label = (
        errors[~refused],
        f"{family}, {link}, n = {rows:,}" + f" ({refused.sum()} refused)" * int(refused.any()),
    )
    for k, name in enumerate(["intercept", "a[1]", "b[1]", "b[2]"]):
        figures = [*(theory[k] for theory in _theory(family, link)), *errors[:, :, k].var(axis=0)]
        yield (
            [f"{label}: {name}", *(f"{figure:.4g}" for figure in figures)],
            errors[:, :, k].mean(axis=0) / np.sqrt(rows),
        )


def variances_2022(quick):
    cases = (
        _variance_rows("gamma", link, rows, ["mle", "cfe"], quick)
        for link in ("inverse", "log")
        for rows in (1000, 10_000)
    )
    rows = [[*row, *(f"{value:+.3f}" for value in bias)] for case in cases for row, bias in case]
    return markdown(
        ["n × variance", "MLE, theory", "CFE, theory", "MLE, ours", "CFE, ours", "Bias of MLE", "Bias of CFE"], rows
    )


def variances_2023(quick):
    cases = (
        _variance_rows(*pair, 10_000, ["mle", "cfe", "os-cfe"], quick)
        for pair in (("poisson", "log"), ("gamma", "inverse"))
    )
    return markdown(
        ["n × variance", "MLE, theory", "CFE, theory", "MLE, ours", "CFE, ours", "OS-CFE, ours"],
        [row for case in cases for row, _ in case],
    )


# Seconds for the MLE, the CFE and OS-CFE: Poisson, and then gamma. From Tables 4 to 7 of 2023.
BY_ROWS = {
    10**3: (0.33, 0.07, 0.08, 0.41, 0.06, 0.07),
    10**4: (2.35, 0.06, 0.11, 3.64, 0.06, 0.11),
    10**5: (24.86, 0.26, 0.50, 30.63, 0.29, 0.52),
    10**6: (257.15, 2.50, 5.14, 389.88, 2.96, 5.30),
    10**7: (2678.38, 26.77, 56.10, 5120.97, 38.29, 64.98),
}
TABLE_4 = (848.07, 9.05, 17.73, 1601.44, 10.65, 31.61)
BY_LEVELS = {
    5: (36.49, 0.31, 0.71, 50.59, 0.41, 0.67),
    10: (71.95, 0.58, 0.92, 109.39, 0.60, 0.91),
    15: (135.12, 0.97, 1.56, 175.90, 0.79, 1.67),
    20: (150.19, 1.15, 2.42, 181.79, 0.92, 1.92),
    25: (173.01, 1.42, 3.97, 346.64, 2.23, 5.50),
    30: (264.51, 2.61, 10.27, 429.85, 2.51, 9.58),
    35: (254.86, 3.23, 14.10, 618.42, 3.97, 19.96),
    40: (343.16, 3.85, 25.74, 675.58, 4.60, 28.12),
}


def timings_2023(quick):
    cases = [("Table 4, n = 10,000", TABLE_4, 10_000, None)]
    cases += [(f"Tables 5 and 6, n = {rows:,}", printed, rows, None) for rows, printed in BY_ROWS.items() if not quick]
    cases += [
        (f"Table 7, {d} levels", printed, 5000 if quick else 100_000, d)
        for d, printed in BY_LEVELS.items()
        if d == 5 or not quick
    ]
    lines = []
    for label, printed, rows, d in cases:
        lines.append([label])
        for family, link, (mle, *closed) in (("poisson", "log", printed[:3]), ("gamma", "inverse", printed[3:])):
            truth = TRUTHS[family, link] if d is None else _effects("poisson" if family == "poisson" else link, d)
            ours = speedups(family, link, two_factors(family, link, *truth, rows), ["cfe", "os-cfe"])
            lines[-1] += [_beside(mle / spent, ratio) for spent, ratio in zip(closed, ours, strict=True)]
    return markdown(["Printed / ours", "Poisson CFE", "Poisson OS-CFE", "Gamma CFE", "Gamma OS-CFE"], lines)


def insurer(quick):
    book = real("beMTPL97").query("nclaims > 0")
    table = pd.DataFrame(
        {
            "fuel": book["fuel"],
            "power": pd.qcut(book["power"], 6),
            "age": pd.qcut(book["ageph"], 8),
            "cost": book["average"],
        }
    )
    peer, best = timed(partial(irls, "gamma", "log", table, "cost"), 3)
    margins = {
        name: mglm.Margin("cost ~ fuel + power + age", "gamma", estimator=name) for name in ("cfe", "os-cfe", "mle")
    }
    runs = {name: timed(partial(each.fit, table)) for name, each in margins.items()}
    require(abs(runs["mle"][1].deviance / best.deviance - 1) < 1e-6, "statsmodels finds another maximum")
    printed = {"cfe": ("1,183", "30×"), "os-cfe": ("23", "30×")}
    rows = [
        [name.upper(), gap, f"{runs['mle'][1].loglik - runs[name][1].loglik:.3g}", ratio, times(peer / runs[name][0])]
        for name, (gap, ratio) in printed.items()
    ]
    return markdown(
        [
            f"{len(table):,} claims",
            "Log-likelihood below the MLE's, printed",
            "Ours",
            "Faster than IRLS, printed",
            "Ours",
        ],
        rows,
    )

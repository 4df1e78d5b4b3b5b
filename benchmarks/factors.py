"""Factor copulas: how the fit grows with the responses, real data, and whether known links are recovered."""

import json
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import mglm
from benchmarks.releases import RELEASE, built_release, in_fresh_process
from benchmarks.tools import in_processes, markdown, peak_memory, real, require, seconds, timed, times
from mglm.kernels import native

GAUSSIAN_LINKS = "factor(families=['gaussian'])"
FAMILIES = {"Gaussian links": GAUSSIAN_LINKS, "Default families": "factor"}


def _loadings(n_counts):
    return np.resize([0.3, 0.5, 0.7, 0.4, 0.6], n_counts)


def _counts(n_counts, n_rows):
    """Negative binomial counts on two rating factors, a number and exposure, tied by one normal factor."""
    rng = np.random.default_rng(1)
    book = pd.DataFrame({"zone": rng.choice(list("abcd"), n_rows), "use": rng.choice(list("uvw"), n_rows)})
    book["age"] = rng.normal(size=n_rows)
    book["years"] = rng.uniform(0.3, 1, n_rows)
    mean = (book["years"] * np.exp(-0.5 + 0.2 * book["age"] + 0.3 * (book["zone"] == "b"))).to_numpy()[:, None]
    loadings = _loadings(n_counts)
    scores = loadings * rng.normal(size=(n_rows, 1)) + np.sqrt(1 - loadings**2) * rng.normal(size=(n_rows, n_counts))
    counts = pd.DataFrame(stats.nbinom.ppf(special.ndtr(scores), 2, 2 / (2 + mean))).add_prefix("n")
    margins = [mglm.Margin(f"{name} ~ zone + use + age", "negative_binomial", exposure="years") for name in counts]
    return margins, book.join(counts)


def _timed_fit(copula, n_counts, n_rows, repeats):
    """The time of the whole default fit, with its errors and checks, and the Gaussian correlations that it implies."""
    margins, book = _counts(n_counts, n_rows)
    time, fit = timed(partial(mglm.Model(margins, copula).fit, book), repeats)
    estimates = fit.dependence["estimate"].to_numpy()
    if copula == "gaussian":
        return time, estimates.tolist()
    require(fit.dependence["std_error"].notna().all(), "a link has no standard error")
    loadings = np.sin(np.pi / 2 * fit.pairs["tau"].to_numpy())
    return time, np.outer(loadings, loadings)[np.triu_indices(n_counts, 1)].tolist()


def scaling(n_rows=10_000):
    rows = []
    for label, copula in FAMILIES.items():
        spent = {n_counts: _timed_fit(copula, n_counts, n_rows, repeats=5)[0] for n_counts in (20, 60, 200)}
        for n_counts, time in spent.items():
            peak, _ = peak_memory(_timed_fit, copula, n_counts, n_rows, 1)
            rows.append([label, n_counts, seconds(time), f"**{times(time / spent[20])}**", f"{peak:,.0f} MB"])
    return markdown(["Links", "Counts", "Time", "Against 20 counts", "Peak memory"], rows)


def measure_matrix(folder, n_rows):
    require(mglm.__file__.startswith(folder), f"{mglm.__file__} is not the release")
    require(native() is not None, "the release was built without its kernels")
    warnings.simplefilter("ignore")
    print(json.dumps(_timed_fit("gaussian", 60, int(n_rows), repeats=1)))


def against_matrix(n_rows=10_000):
    matrix_time, matrix = in_fresh_process(measure_matrix, built_release(), str(n_rows))
    rows = [[f"Gaussian matrix, release {RELEASE}", seconds(matrix_time), ""]]
    for label, copula in FAMILIES.items():
        time, implied = _timed_fit(copula, 60, n_rows, repeats=5)
        gap = np.abs(np.subtract(implied, matrix)).mean()
        require(gap < 3 / np.sqrt(n_rows), f"{label}: the correlations differ from the matrix by {gap} on average")
        rows.append(
            [
                f"One factor, {label.lower().replace('gaussian', 'Gaussian')}",
                seconds(time),
                f"**{times(matrix_time / time)}**",
            ]
        )
    return markdown([f"60 counts on {n_rows:,} rows", "Time", "Faster by"], rows)


def real_data():
    fungi = real("fungi").iloc[:, :215].set_axis([f"species{j}" for j in range(215)], axis=1)
    health = real("euhealthinsurance")
    person = "relation + gender + cut(age_at_inception, [20, 40, 60])"
    benefits = [
        mglm.Margin(f"{name} ~ {person}", "negative_binomial", exposure="policy_years")
        for name in health.filter(regex="^num_")
    ]
    cases = {
        "`fungi`, 215 species": ([mglm.Margin(f"{name} ~ 1", "binomial") for name in fungi], fungi),
        "`euhealthinsurance`, 8 counts": (benefits, health),
    }
    rows = []
    for name, (margins, book) in cases.items():
        for label, copula in FAMILIES.items():
            time, fit = timed(partial(mglm.Model(margins, copula).fit, book), 1)
            rows.append([name, label, len(fit.dependence), f"{fit.copula_loglik:,.1f}", seconds(time)])
    return markdown(["Data", "Links", "Parameters", "Copula's log-likelihood", "Time"], rows)


_MIXED = ["gumbel(2)", "gumbel(1.5)", "clayton(1.5)", "clayton(1)", "frank(-5)", "frank(4)"]
_COMMON = [f"gaussian({rho})" for rho in (0.85, 0.6, 0.5, 0.6, 0.7, 0.5)]
_WITHIN = [f"gaussian({rho})" for rho in (0.5, 0.6, 0.5, 0.5, 0.6, 0.7)] + ["independence"]
_CONTRAST = [f"gaussian({rho})" for rho in (0.0, 0.6, 0.5, -0.5, -0.4, 0.4)]
_ONE_FACTOR = (f"factor(links={_MIXED})", "factor(families=['gumbel', 'clayton', 'frank'])")
# For each study: the kind of margins, the true copula, and the copula that is fitted.
STUDIES = {
    "One factor, counts": ("count", *_ONE_FACTOR),
    "One factor, continuous": ("amount", *_ONE_FACTOR),
    "One factor, two-part": ("two-part", *_ONE_FACTOR),
    "Size copula": ("cost", f"factor(links={_COMMON})", GAUSSIAN_LINKS),
    "Two groups, counts": (
        "count",
        f"factor(links={[*_COMMON, _COMMON[4]]}, second_links={_WITHIN}, groups=[[0, 1, 2], [3, 4, 5]])",
        "factor(families=['gaussian'], groups=[[0, 1, 2], [3, 4, 5]])",
    ),
    "Two factors, continuous": (
        "amount",
        f"factor(links={_COMMON}, second_links={_CONTRAST})",
        "factor(factors=2, families=['gaussian'])",
    ),
}


def _study_book(kind, uniforms, rng):
    book = pd.DataFrame({"x": rng.normal(size=len(uniforms))})
    mean = np.exp(0.5 + 0.3 * book["x"].to_numpy())
    margins = []
    for j, u in enumerate(uniforms.T):
        if kind == "count":
            book[f"y{j}"] = stats.poisson.ppf(u, mean)
            margins.append(mglm.Margin(f"y{j} ~ x", "poisson"))
        elif kind == "amount":
            book[f"y{j}"] = mean * special.gammaincinv(2, u)
            margins.append(mglm.Margin(f"y{j} ~ x", "gamma"))
        elif kind == "two-part":
            book[f"y{j}"] = mean * special.gammaincinv(2, np.maximum(u - 0.4, 0) / 0.6)
            margins.append(mglm.Margin(f"y{j} ~ x", "gamma", occurrence="~ 1"))
        else:
            book[f"n{j}"] = rng.poisson(1, len(book))
            book[f"y{j}"] = np.nan_to_num(mean * special.gammaincinv(2 * book[f"n{j}"], u))
            margins += [mglm.Margin(f"n{j} ~ 1", "poisson"), mglm.Margin(f"y{j} ~ x", "gamma", exposure=f"n{j}")]
    return margins, book


def _replicate(name, n_rows, seed):
    """For each link: whether its family was found, its error in τ, and its estimate's distance in standard errors."""
    kind, truth_text, fitted_text = STUDIES[name]
    truth = mglm.copula(truth_text)
    rng = np.random.default_rng(seed)
    margins, book = _study_book(kind, truth.sample(n_rows, len(truth.links), seed=rng), rng)
    if kind == "cost":
        fit = mglm.Model(margins, "independence", size_copula=fitted_text).fit(book)
    else:
        fit = mglm.Model(margins, fitted_text).fit(book)
    fitted = fit.size_copula if kind == "cost" else fit.copula

    outcomes = []
    for true, link, row in zip(truth.parts, fitted.parts, fit.dependence.itertuples(), strict=True):
        is_found = link.name == true.name and not hasattr(link, "rotation")
        value = true.rho if true.name == "gaussian" else true.theta
        z = (row.estimate - value) / row.std_error if is_found else np.nan
        outcomes.append([is_found, link.kendall_tau() - true.kendall_tau(), z])
    return outcomes


def recovery(n_books=200, n_rows=2000):
    rows = []
    for name in STUDIES:
        outcomes = np.array(in_processes(partial(_replicate, name, n_rows), range(n_books)), dtype=float)
        is_found, tau_errors, z = outcomes.transpose(2, 0, 1)
        z = z[np.isfinite(z)]
        bias = np.abs(tau_errors.mean(axis=0)).max()
        rows.append(
            [name, f"{is_found.mean():.1%}", f"{bias:.3f}", f"{z.size:,}", f"**{np.mean(np.abs(z) < 1.96):.1%}**"]
        )
    return markdown(
        [f"{n_books} books of {n_rows:,} rows", "Family found", "Largest bias of τ", "Intervals", "Covered"], rows
    )

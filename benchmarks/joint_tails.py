"""The test of a copula: its size and its power, and the false alarms and the cost of the check that a fit makes."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import mglm
from benchmarks.main_job import book_of
from benchmarks.tools import cost_of_check, gamma_model, in_processes, markdown, pair_uniforms
from mglm.estimation import fitting
from mglm.findings import FindingKind, findings_of_kind

# The arguments of each kind of margin.
MARGINS = {
    "Rare counts": {"family": "poisson", "exposure": "years"},
    "Two-part": {"family": "lognormal", "occurrence": "~ C(zone)"},
    "Continuous": {"family": "lognormal"},
}
# Each copula has a Kendall's τ of a third.
TRUTHS = {"gumbel": 1.5, "clayton": 1.0, "student": None}
RHO = 0.5


class Study(NamedTuple):
    """Samples of one design. The rows of a customer have one zone, and correlated normal scores."""

    margins: str
    rows: int
    samples: int
    truth: str = "gaussian"
    responses: int = 2
    held_out: bool = False
    rows_of_a_customer: int = 1


def _uniforms(study, rng):
    """Drawn by NumPy and pyvinecopulib, so that no sample depends on the code that is being measured."""
    if study.truth in ("gumbel", "clayton"):
        return pair_uniforms(study.truth, TRUTHS[study.truth], study.rows, rng)

    def normal_scores(rows):
        return np.sqrt(RHO) * rng.normal(size=(rows, 1)) + np.sqrt(1 - RHO) * rng.normal(size=(rows, study.responses))

    scores = normal_scores(study.rows)
    if study.rows_of_a_customer > 1:
        shared = normal_scores(study.rows // study.rows_of_a_customer).repeat(study.rows_of_a_customer, axis=0)
        scores = np.sqrt(0.8) * shared + np.sqrt(0.2) * scores
    if study.truth == "student":
        return special.stdtr(4, scores / np.sqrt(rng.chisquare(4, (study.rows, 1)) / 4))
    return special.ndtr(scores)


def _response(margins, u, relativity, years):
    if margins == "Rare counts":
        mean = 0.07 * relativity * years
        probability = np.exp(-mean)
        cdf, count = probability.copy(), np.zeros(u.size)
        for k in range(1, 9):
            count += u > cdf
            probability = probability * mean / k
            cdf += probability
        return count
    if margins == "Two-part":
        claim_probability = 0.15 * relativity
        tail = np.minimum((1 - u) / claim_probability, 1)
        return relativity * np.exp(-special.ndtri(tail))
    return relativity * np.exp(special.ndtri(u))


def book_for(study, rng):
    customer = np.arange(study.rows) // study.rows_of_a_customer
    zone, years = customer % 5, rng.integers(1, 5, study.rows) / 4
    book = {"zone": zone, "years": years, "customer": customer}
    for j, u in enumerate(_uniforms(study, rng).T):
        book[f"y{j}"] = _response(study.margins, u, np.exp(0.4 * np.sin(zone + j)), years)
    return pd.DataFrame(book)


def model_for(study):
    return mglm.Model([mglm.Margin(f"y{j} ~ C(zone)", **MARGINS[study.margins]) for j in range(study.responses)])


def outcomes(study):
    """For each sample, the p-value of `all`, and whether the fit warned of its copula."""
    rng, model, found = np.random.default_rng(study.rows + study.responses), model_for(study), []
    cluster = "customer" if study.rows_of_a_customer > 1 else None
    for sample in range(study.samples):
        book = book_for(study, rng)
        with warnings.catch_warnings(action="ignore", category=mglm.MglmWarning):
            fit = model.fit(book, threads=1, cluster=cluster, standard_errors=False)
            tests = fit.copula_tests(book_for(study, rng) if study.held_out else book, seed=sample)
        has_warned = bool(findings_of_kind(fit._result.findings, FindingKind.COPULA_MISFIT))
        found.append((tests.loc["all", "p_value"], has_warned))
    return np.array(found)


def _rates(study):
    p_values, warned = outcomes(study).T
    return [f"{study.rows:,}", study.samples, f"{np.mean(p_values < 0.05):.1%}", f"{warned.mean():.1%}"]


def _label(study):
    label = study.margins
    if study.responses > 2:
        label += f", {study.responses} responses"
    if study.held_out:
        label += ", held out"
    if study.rows_of_a_customer > 1:
        label += f", in clusters of {study.rows_of_a_customer}"
    return label


def size():
    samples_by_rows = {500_000: 300, 20_000: 1000, 2000: 1000}
    studies = [Study(margins, rows, samples) for rows, samples in samples_by_rows.items() for margins in MARGINS]
    studies += [
        Study("Rare counts", 2000, 300, responses=5),
        Study("Rare counts", 2000, 500, held_out=True),
        Study("Continuous", 2000, 500, held_out=True),
        Study("Continuous", 5000, 500, rows_of_a_customer=5),
    ]
    rows = [[_label(study), *rates] for study, rates in zip(studies, in_processes(_rates, studies), strict=True)]
    return markdown(["Margins", "Rows", "Samples", "Rejected at 5%", "The fit warns"], rows)


def power():
    sizes = {"Continuous": [2000, 20_000], "Two-part": [20_000], "Rare counts": [200_000]}
    studies = [Study(margins, rows, 20, truth) for margins in sizes for rows in sizes[margins] for truth in TRUTHS]
    rates = in_processes(_rates, studies)
    rows = [[study.margins, study.truth, *rate] for study, rate in zip(studies, rates, strict=True)]
    return markdown(["Margins", "True copula", "Rows", "Samples", "Rejected at 5%", "The fit warns"], rows)


def timed_fits():
    book, model = book_of("gumbel"), gamma_model("gumbel")
    fits = {
        "The main job": partial(model.fit, book),
        "The same without errors": partial(model.fit, book, standard_errors=False),
        "The main job on 2,000 rows": partial(model.fit, book.head(2000)),
    }
    studies = [Study(margins, rows, 1) for margins in MARGINS for rows in (2000, 20_000, 500_000)]
    studies += [Study("Rare counts", 20_000, 1, responses=5), Study("Continuous", 2000, 1, responses=10)]
    for study in studies:
        fit = partial(model_for(study).fit, book_for(study, np.random.default_rng(0)))
        fits[f"{_label(study)}, {study.rows:,} rows"] = fit
    fits["The main job under a Gaussian copula, which warns"] = partial(gamma_model("gaussian").fit, book)
    return fits


def cost():
    return cost_of_check(fitting, "findings_on_joint_tails", timed_fits())

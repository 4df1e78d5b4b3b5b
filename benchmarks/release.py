"""Real claims against the first release, and the compiled kernels against the NumPy path. Each side has a process."""

import json
import subprocess
import tarfile
import tempfile
import warnings
from contextlib import contextmanager
from functools import partial
from io import BytesIO

import numpy as np
import pandas as pd
from scipy import stats

import mglm
from benchmarks import dependence, main_job, margins
from benchmarks.releases import in_fresh_process
from benchmarks.tools import DOCS, NoData, gamma_model, markdown, own_peak, real, require, seconds, timed, times

RELEASE = "37c08c6"


def _estimates(fit):
    table = fit.dependence.dropna().filter(regex="^(?!df)", axis=0)
    return [*table["estimate"]], [*table["std_error"]]


def _means(portfolio):
    return [*portfolio.totals.mean()], [*portfolio.totals.sem()]


def _eight_counts(copula):
    book = dependence.health()
    counts = [name for name in book if name.startswith("num_")]
    each = [
        mglm.Margin(f"{name} ~ {dependence.PERSON}", "negative_binomial", exposure="policy_years") for name in counts
    ]
    return partial(mglm.Model(each, copula).fit, book), _estimates


def _motor():
    book, fit = dependence.motor()
    return partial(fit.portfolio, book, 1000, seed=1), _means


def _tweedie():
    book, tariff = real("swautoins"), "C(Kilometres) + C(Zone) + C(Bonus) + C(Make)"
    families = {"Payment": "tweedie", "Claims": "negative_binomial"}
    each = [mglm.Margin(f"{name} ~ {tariff}", family, exposure="Insured") for name, family in families.items()]
    return partial(mglm.Model(each, "gaussian").fit(book).portfolio, book, 1000, seed=1), _means


def _sixteen_counts():
    counts = stats.poisson.ppf(mglm.copula("gumbel(1.5)").sample(500, 16, seed=1), 2)
    book = pd.DataFrame(counts).add_prefix("n")
    return partial(mglm.Model([mglm.Margin(f"{name} ~ 1", "poisson") for name in book], "gumbel").fit, book), _estimates


def _eight_factors():
    def coefficients(fit):
        return [*fit.coefficients["estimate"]], [*fit.coefficients["std_error"]]

    margin = mglm.Margin(f"ClaimNb ~ {margins.TARIFF}", "poisson", exposure="Exposure")
    return partial(margin.fit, margins.french()), coefficients


WORK = {
    "Eight counts, Gaussian": partial(_eight_counts, "gaussian"),
    "Eight counts, vine": partial(_eight_counts, "vine"),
    "Eight counts, Student": partial(_eight_counts, "student"),
    "Simulating counts and costs": _motor,
    "Simulating a Tweedie": _tweedie,
    "The main job, Gumbel": lambda: (partial(gamma_model("gumbel").fit, main_job.book_of("gumbel")), _estimates),
    "freMTPL2, eight factors": _eight_factors,
    "Gumbel on 16 counts, 500 rows": _sixteen_counts,
}


def measure(folder, name):
    """The median of three runs, or one that takes over twenty seconds."""
    require(mglm.__file__.startswith(folder), f"{mglm.__file__} is not the release")
    warnings.simplefilter("ignore")
    work, figures = WORK[name]()
    first, result = timed(work, 1)
    peak = own_peak()
    print(json.dumps([timed(work, 3)[0] if first < 20 else first, peak, *figures(result)]))


def _run(name, folder="", **variables):
    time, peak, *figures = in_fresh_process(measure, folder, name, **variables)
    return time, peak, *map(np.array, figures)


@contextmanager
def _released():
    archive = subprocess.run(["git", "archive", RELEASE, "mglm"], cwd=DOCS.parent, capture_output=True)
    if archive.returncode:
        raise NoData(f"this is not a clone with the commit {RELEASE}")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield folder


def _row(name, ours, theirs, most):
    """Estimates may differ by `most` of their errors, and the errors by 1%.

    Each side simulates from a fit of its own, whose last digits change the draws, so those are judged as two samples.
    """
    most = 5 if name.startswith("Simulating") else most
    gap = np.abs((ours[2] - theirs[2]) / theirs[3]).max()
    require(gap < most, f"{name}: the results differ by {gap} standard errors")
    spread = np.abs(ours[3] / theirs[3] - 1).max()
    require(spread < (0.01 if most < 1 else 0.15), f"{name}: the errors differ by a share of {spread}")
    return [name, seconds(ours[0]), seconds(theirs[0]), f"**{times(theirs[0] / ours[0])}**"]


def release():
    real("euhealthinsurance")
    rows = []
    with _released() as folder:
        for name in list(WORK)[:5]:
            ours, theirs = _run(name), _run(name, folder)
            row = _row(name, ours, theirs, 0.05)
            rows.append([*row, f"{ours[1]:,.0f} MB", f"{theirs[1]:,.0f} MB"])
    return markdown(["Work", "mglm", "First release", "Faster by", "Peak memory", "The first release's"], rows)


def paths():
    real("euhealthinsurance")
    names = [name for name in WORK if name not in ("Eight counts, vine", "Eight counts, Student")]
    rows = [_row(name, _run(name), _run(name, MGLM_KERNELS="numpy"), 0.01) for name in names]
    return markdown(["Work", "Compiled", "NumPy", "Faster by"], rows)

"""Time against the number of rows, levels and responses, as one figure."""

from functools import partial

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from matplotlib.figure import Figure

import mglm
from benchmarks import peers
from benchmarks.tools import DOCS, gamma_book, gamma_model, require, timed


def _book(rows=100_000, levels=20, responses=2):
    return gamma_book(mglm.copula("gaussian(rho=0.7)").sample(rows, responses, seed=1), (levels, 20))


def _peer(book, responses):
    """A vine of Gaussian pairs is pyvinecopulib's Gaussian copula."""
    coefficients, u = peers.gamma_margins(book, [f"y{j + 1}" for j in range(responses)], ["a", "b"])
    controls = pv.FitControlsVinecop(family_set=[pv.BicopFamily.gaussian], num_threads=2)
    structure = pv.RVineStructure.from_order(list(range(1, responses + 1)))
    return coefficients, u, pv.Vinecop.from_data(u, controls=controls, structure=structure)


def _times(book, responses):
    """The peer's, and mglm's with and without errors."""
    fit = partial(gamma_model("gaussian", responses).fit, book)
    peer, (coefficients, u, vine) = timed(partial(_peer, book, responses), 1)
    runs = [timed(fit, 3), timed(partial(fit, standard_errors=False))]
    for _, found in runs:
        ours = pd.concat(margin.coefficients for margin in found.margins.values())
        gap = np.abs((ours["estimate"] - coefficients) / ours["std_error"]).max()
        require(gap < 0.1, f"the coefficients differ by {gap} standard errors")
        gap = found.copula_loglik / vine.loglik(u) - 1
        require(abs(gap) < 1e-3, f"the copulas' log-likelihoods differ by a share of {gap}")
    return [peer, *(spent for spent, _ in runs)]


def scaling():
    sweeps = {
        "rows": [1000, 10_000, 100_000, 1_000_000, 4_000_000],
        "levels": [5, 20, 100, 500, 2000],
        "responses": [2, 4, 6, 8, 10],
    }
    # The first call of each side pays for its imports.
    _times(_book(rows=1000), 2)
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    for axes, (name, values) in zip(figure.subplots(1, 3, sharey=True), sweeps.items(), strict=True):
        spent = [_times(_book(**{name: value}), value if name == "responses" else 2) for value in values]
        labels = ["glum, SciPy and pyvinecopulib", "mglm", "mglm with standard_errors=False"]
        for series, label, colour in zip(np.transpose(spent), labels, ["#d9701a", "#1f5fa8", "#7fa8d6"], strict=True):
            axes.plot(values, series, "o-", label=label, color=colour)
        axes.set(
            xlabel="levels of one factor" if name == "levels" else name,
            xscale="linear" if name == "responses" else "log",
            yscale="log",
        )
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("seconds")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(DOCS / "figures" / "scaling.png", dpi=110)
    return "![Seconds against rows, levels and responses, for mglm and its peers](figures/scaling.png)"

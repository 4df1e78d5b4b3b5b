"""What ordinary options cost when they are added to the main job, and to one of its margins alone."""

from functools import partial

import numpy as np
from scipy import special

import mglm
from benchmarks.main_job import working_memory
from benchmarks.tools import gamma_book, markdown, pair_uniforms, require, seconds, timed_in_turns, times

ROWS = 1_000_000
THETA = 2.0
THRESHOLD = 50


def _book():
    """Response j has the dispersion 1/(1 + j), and Clayton's θ is 2. The number `x` and the customer have no effect.

    The same uniforms give `y1` and `y2`; `w1` and `w2` under the weights `w`; and `t1` and `t2` above a threshold.
    """
    rng = np.random.default_rng(2)
    uniforms = pair_uniforms("clayton", THETA, ROWS, rng)
    book = gamma_book(uniforms)
    book = book.assign(x=rng.random(ROWS), w=rng.uniform(0.5, 2, ROWS), customer=rng.integers(ROWS // 3, size=ROWS))
    for j, u in enumerate(uniforms.T, 1):
        shape = 1 + j
        scale = book[f"y{j}"] / special.gammaincinv(shape, u)
        book[f"w{j}"] = scale * special.gammaincinv(shape * book["w"], u) / book["w"]
        book[f"t{j}"] = scale * special.gammainccinv(shape, (1 - u) * special.gammaincc(shape, THRESHOLD / scale))
    return book


def _margin(response="y1", formula="a + b", **options):
    return mglm.Margin(f"{response} ~ {formula}", "gamma", **options)


def _model(letter="y", dependence=None, **options):
    return mglm.Model([_margin(f"{letter}{j}", **options) for j in (1, 2)], "clayton", dependence=dependence)


# For each option: the letter of its responses, the arguments of the margins or the model, and those of `fit`.
OPTIONS = {
    "Continuous weights": ("w", {"weights": "w"}, {}),
    "A numeric term": ("y", {"formula": "a + b + x"}, {}),
    "Errors clustered by customer": ("y", {}, {"cluster": "customer"}),
    "`dependence` on a factor": ("y", {"dependence": "~ a"}, {}),
    "A dispersion formula with a number": ("y", {"parameters": {"dispersion": "~ a + x"}}, {}),
    "Truncation": ("t", {"truncated": str(THRESHOLD)}, {}),
}


def _check(label, estimate, truth):
    require(
        abs(estimate["estimate"] - truth) < 4 * estimate["std_error"], f"{label}: {estimate['estimate']} is not {truth}"
    )


def _check_dispersion(label, margin):
    if "dispersion.Intercept" in margin.coefficients.index:
        _check(label, margin.coefficients.loc["dispersion.Intercept"], np.log(0.5))
    else:
        _check(label, margin.parameter_table.loc["dispersion"], 0.5)


def formulas():
    book, rows = _book(), []
    for label, (letter, options, of_fit) in OPTIONS.items():
        job = partial(_model(letter, **options).fit, book, **of_fit)
        (plain, _), (extended, fit) = timed_in_turns([partial(_model().fit, book), job], 9)
        _check(label, fit.dependence.iloc[0], np.log(THETA) if "dependence" in options else THETA)
        _check_dispersion(label, fit.margins[f"{letter}1"])
        row = [
            label,
            seconds(plain),
            seconds(extended),
            f"**{times(extended / plain)}**",
            f"{working_memory(job) / 2**20:.0f} MB",
            "",
        ]

        if "dependence" not in options:
            alone = partial(_margin(f"{letter}1", **options).fit, book, **of_fit)
            (plain, _), (extended, fit) = timed_in_turns([partial(_margin().fit, book), alone], 9)
            _check_dispersion(label, fit)
            row[-1] = times(extended / plain)
        rows.append(row)
    return markdown(["Added to the main job", "Plain fit", "With it", "Costs", "Memory", "One margin alone"], rows)

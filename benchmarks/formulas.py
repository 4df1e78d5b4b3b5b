"""What a formula for another parameter, a truncation and clustered errors cost, against the plain fit."""

from functools import partial

import numpy as np

import mglm
from benchmarks.tools import gamma_book, markdown, pair_uniforms, require, seconds, timed, times

ROWS = 1_000_000


def _book():
    """The second response's dispersion is 1/3, the first's 1/2, and Clayton's θ is 2."""
    rng = np.random.default_rng(0)
    book = gamma_book(pair_uniforms("clayton", 2.0, ROWS, rng))
    return book.assign(x=rng.random(ROWS), w=np.ones(ROWS), customer=rng.integers(ROWS // 3, size=ROWS))


def _margin(response="y1", **options):
    return mglm.Margin(f"{response} ~ a + b", "gamma", **options)


def _model(**options):
    return mglm.Model([_margin(), _margin("y2")], "clayton", **options)


def _row(label, plain, extended, estimate, truth):
    """`estimate` picks a row of the extended fit's tables, which must lie near the truth."""
    (before, _), (after, fit) = timed(plain, 9), timed(extended)
    found = estimate(fit)
    require(abs(found["estimate"] - truth) < 4 * found["std_error"], f"{label}: {found['estimate']} is not {truth}")
    return [label, seconds(before), seconds(after), times(after / before)]


def formulas():
    book = _book()
    large = book[book["y1"] > 50]

    def dispersion(label, formula, **options):
        plain, extended = _margin(**options), _margin(parameters={"dispersion": formula}, **options)
        fits = partial(plain.fit, book), partial(extended.fit, book)
        return _row(label, *fits, lambda fit: fit.coefficients.loc["dispersion.Intercept"], np.log(0.5))

    def constant(fit):
        return fit.parameter_table.loc["dispersion"]

    def theta(fit):
        return fit.dependence.iloc[0]

    margin, model = partial(_margin().fit, book), partial(_model().fit, book)
    truncated = partial(_margin().fit, large), partial(_margin(truncated="50").fit, large)
    rows = [
        dispersion("A gamma's dispersion on both factors", "~ a + b"),
        dispersion("The same, with weights", "~ a + b", weights="w"),
        dispersion("Its dispersion on a factor and a number", "~ a + x"),
        _row("A truncated gamma", *truncated, constant, 0.5),
        _row("Errors clustered by a column", margin, partial(margin, cluster="customer"), constant, 0.5),
        _row("Robust errors, `cluster=True`", margin, partial(margin, cluster=True), constant, 0.5),
        _row("Clayton's θ on one factor", model, partial(_model(dependence="~ a").fit, book), theta, np.log(2)),
        _row("Two-stage errors clustered by a column", model, partial(model, cluster="customer"), theta, 2),
    ]
    return markdown(["A million rows", "Plain fit", "With it", "Costs"], rows)

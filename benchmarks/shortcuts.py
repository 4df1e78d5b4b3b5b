"""What each shortcut saves: the time of a call that it serves, with the shortcut and with it switched off."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import mglm
from benchmarks import dependence, formulas, learning, main_job, margins, pricing, tariffs
from benchmarks.tools import gamma_model, markdown, real, require, seconds, timed
from mglm import Margin, Model
from mglm.data.reductions import Subsample

# The two sides take turns for about so many seconds, and at least twice each.
SECONDS = 2


class Call(NamedTuple):
    """`prepare` makes the data and returns the call to time. Both sides must agree on the `figure` of its result."""

    name: str
    prepare: Callable[[], Callable[[], Any]]
    figure: Callable[[Any], float] = lambda fit: fit.loglik
    tolerance: float = 1e-6


class Shortcut(NamedTuple):
    """`switch` maps names under `mglm` to the replacements that turn the shortcut off."""

    name: str
    call: Call
    switch: dict[str, Any]


costs = cache(formulas._book)
scratch = cache(TemporaryDirectory)


def fit_from_csv():
    path = Path(scratch().name, "costs.csv")
    costs().head(200_000).to_csv(path, index=False)
    return partial(formulas._model().fit, path)


def fit_postcodes():
    book = margins._postcode_book().head(300_000)
    book = book.assign(postcode=pd.Categorical(book["postcode"].cat.codes % 2000))
    return partial(margins._postcode_margin().fit, book)


def fit_health_counts(copula):
    each = [
        Margin(f"{name} ~ {dependence.PERSON}", "negative_binomial", exposure="policy_years")
        for name in dependence.BENEFITS
    ]
    return partial(Model(each, copula).fit, dependence.health())


def fit_ten_counts():
    counts = stats.poisson.ppf(mglm.copula("gumbel(1.5)").sample(300, 10, seed=1), 2)
    book = pd.DataFrame(counts).add_prefix("n")
    return partial(Model([Margin(f"{name} ~ 1", "poisson") for name in book], "gumbel").fit, book)


def fit_eight_factors():
    return partial(Margin(f"ClaimNb ~ {margins.TARIFF}", "poisson", exposure="Exposure").fit, margins.french())


def fit_five_factors():
    book = tariffs._book().astype(dict.fromkeys(["Area", "VehBrand", "VehGas", "Region"], "category"))
    return partial(tariffs._count(f"{tariffs.FACTORS} + Region").fit, book)


def fit_smooths():
    return partial(learning._margin(learning.FACTORS, learning.COVARIATES).fit, learning._french())


def score_policies():
    book = tariffs._book()
    return partial(tariffs._count(tariffs.BANDED).fit(book).score, book)


def price_deductibles(are_alike):
    book = pricing._book()
    policies = book.head(10_000)
    if are_alike:
        policies = policies.assign(size=policies["size"].round(), years=1.0)
    return partial(pricing._fit(book).expected, policies, pricing.TERM)


def draw_motor():
    book, fit = dependence.motor()
    return partial(fit.portfolio, book, 200, seed=1)


def draw_tweedie():
    book = real("swautoins")
    margin = Margin("Payment ~ C(Kilometres) + C(Zone) + C(Bonus) + C(Make)", "tweedie", exposure="Insured")
    return partial(Model([margin]).fit(book).portfolio, book, 20, seed=1)


def mean_total(portfolio):
    return portfolio.totals.mean().sum()


def total_price(prices):
    return prices["net"].sum()


MAIN = Call("The main job", lambda: partial(formulas._model().fit, costs()))
FRANK = Call("The main job, Frank", lambda: partial(gamma_model("frank").fit, main_job.book_of("frank")))
TEXT = Call("The main job on text", lambda: partial(formulas._model().fit, costs().astype({"a": "str", "b": "str"})))
CSV = Call("The main job from a CSV file", fit_from_csv)
NO_ERRORS = Call("The main job without errors", lambda: partial(formulas._model().fit, costs(), standard_errors=False))
CLUSTERS = Call("The main job, clustered", lambda: partial(formulas._model().fit, costs(), cluster="customer"))
REAL_BOOK = Call(
    "The real book",
    lambda: partial(
        gamma_model("clayton", formula="a + b + age", exposure="claims").fit, main_job.book_with_claims("clayton")
    ),
)
TWEEDIE = Call(
    "freMTPL2, Tweedie",
    lambda: partial(
        Margin(f"Cost ~ {margins.TARIFF}", "tweedie(power=1.5)", exposure="Exposure").fit, margins.french()
    ),
)
DISPERSION = Call(
    "A dispersion formula", lambda: partial(formulas._margin(parameters={"dispersion": "~ a"}).fit, costs())
)
TRUNCATED = Call(
    "A truncated inverse Gaussian",
    lambda: partial(Margin("t1 ~ a + b", "inverse_gaussian", truncated="50").fit, costs().head(100_000)),
)
FIVE_FACTORS = Call("freMTPL2, five factors", fit_five_factors)
EIGHT_FACTORS = Call("freMTPL2, eight factors", fit_eight_factors)
SMOOTHS = Call("freMTPL2, four smooths", fit_smooths)
SCORES = Call("freMTPL2, `score`", score_policies, lambda scores: np.asarray(scores["gini"]).sum())
POSTCODES = Call("2,000 postcodes", fit_postcodes)
VINE = Call("Four health counts, vine", partial(fit_health_counts, "vine"))
TEN_COUNTS = Call("Ten counts, Gumbel", fit_ten_counts)
PRICES = Call("10,000 deductibles", partial(price_deductibles, are_alike=False), total_price, 0.01)
ALIKE_PRICES = Call("10,000 deductibles of few kinds", partial(price_deductibles, are_alike=True), total_price, 0.01)
MOTOR_DRAWS = Call("Draws of counts and costs", draw_motor, mean_total, 0.01)
TWEEDIE_DRAWS = Call("Draws of a Tweedie", draw_tweedie, mean_total, 0.01)


def nothing(*arguments):
    return None


def parse_no_numbers(plan):
    plan.decimal_mark = "."
    plan.types = dict.fromkeys(plan._positions, mglm.io.files.parsing._RAW_CELLS_TYPE)


def each_row_its_own_kind(margins, *arguments, **options):
    rows = np.arange(margins.block.n_rows)
    return rows, rows


SHORTCUTS = [
    Shortcut("Arrow parses plain numbers", CSV, {"io.files.parsing.ParsingPlan._choose_types": parse_no_numbers}),
    Shortcut("A kernel numbers text", TEXT, {"io.frames.numbering.native": nothing}),
    Shortcut("Margins share keys", MAIN, {"data.block.Block.remember": lambda block, key, compute: compute()}),
    Shortcut("Small factors merge into keys", EIGHT_FACTORS, {"design.groups._MAX_MERGED_KEYS": 1}),
    Shortcut("The largest factor is eliminated", POSTCODES, {"design.design.largest_factor": nothing}),
    Shortcut("A smooth's few values are a key", SMOOTHS, {"design.smooths._MAX_GRID_VALUES": 0}),
    Shortcut(
        "A Poisson's last pass is a kernel", FIVE_FACTORS, {"estimation.margins.estimators.summing_up.native": nothing}
    ),
    Shortcut("Two rows stand for a cell", DISPERSION, {"estimation.margins.fitting.two_rows_per_cell": nothing}),
    Shortcut(
        "The check of fit starts on a subsample", MAIN, {"data.reductions.Subsample.of": lambda block: Subsample([])}
    ),
    Shortcut("A few whole numbers are cells", REAL_BOOK, {"design.survey.whole_number_codes": nothing}),
    Shortcut("A gamma's uniforms are tables", REAL_BOOK, {"distributions.model.marginal.ArgumentTables.of": nothing}),
    Shortcut("A scale family's cdf is a table", NO_ERRORS, {"distributions.model.rows.GlmSpec.has_pivot": False}),
    Shortcut("The search and the errors share a pass", REAL_BOOK, {"estimation.fitting.SharedPass.of": nothing}),
    Shortcut("Rows are sorted by cluster", CLUSTERS, {"estimation.inference.clusters._MIN_CLUSTERS_TO_SORT": np.inf}),
    Shortcut(
        "A Tweedie's zeros are lazy", TWEEDIE, {"estimation.margins.estimators.constants._logliks_of_zeros": nothing}
    ),
    Shortcut("A search starts on a sample", MAIN, {"data.reductions.PreparedData.search_sample": None}),
    Shortcut("A cubic finishes the search", FRANK, {"engine.search._finish_by_cubic": nothing}),
    Shortcut(
        "Counts are reduced to distinct rows",
        VINE,
        {"estimation.margins.fitting.distinct_rows": lambda source: source},
    ),
    Shortcut(
        "Truncation has few distinct tails",
        TRUNCATED,
        {"distributions.univariate.truncated.group_repeated_rows": nothing},
    ),
    Shortcut(
        "A vine's errors use the chain rule", VINE, {"estimation.dependence.structures.vines.has_kernel": nothing}
    ),
    Shortcut(
        "A box is an integral over the frailty",
        TEN_COUNTS,
        {"base.boxes.from_generator._sum_by_frailty": lambda psi, order, log_t, widths: np.full(log_t.size, np.nan)},
    ),
    Shortcut(
        "Draws skip to the policies that may claim",
        MOTOR_DRAWS,
        {"distributions.draws.claiming.RareClaimSampler.supports": nothing},
    ),
    Shortcut(
        "A count's quantiles are a ladder",
        MOTOR_DRAWS,
        {"distributions.univariate.quantile_function._MIN_VALUES_FOR_LADDER": np.inf},
    ),
    Shortcut(
        "A Tweedie's quantiles are a table",
        TWEEDIE_DRAWS,
        {"distributions.univariate.tweedie_table.TweedieTable.suits": nothing},
    ),
    Shortcut(
        "Rows that are alike share a price",
        ALIKE_PRICES,
        {"distributions.margins.Margins.kinds_of_rows": each_row_its_own_kind},
    ),
    Shortcut("Prices are interpolated", PRICES, {"distributions.integration.alike_rows.MIN_INTERPOLATED_ROWS": np.inf}),
    Shortcut(
        "Rates are sorted as integers",
        SCORES,
        {"diagnostics.validation.scores._stable_order": partial(np.argsort, kind="stable")},
    ),
]


def switched_off(shortcut):
    patches = ExitStack()
    for name, replacement in shortcut.switch.items():
        patches.enter_context(mock.patch(f"mglm.{name}", replacement))
    return patches


def shortcuts():
    rows = []
    for shortcut in SHORTCUTS:
        call = shortcut.call
        run = call.prepare()
        times_with = []
        times_without = []
        start = perf_counter()
        while len(times_with) < 2 or perf_counter() - start < SECONDS:
            time, result = timed(run, 1)
            times_with.append(time)
            with switched_off(shortcut):
                time, general_result = timed(run, 1)
            times_without.append(time)

        gap = abs(call.figure(result) / call.figure(general_result) - 1)
        require(gap < call.tolerance, f"{shortcut.name}: the results differ by a share of {gap}")
        ratio = np.median(np.divide(times_without, times_with))
        rows.append([shortcut.name, call.name, seconds(np.median(times_with)), f"{ratio:.2f}×"])
    return markdown(["Shortcut", "Call", "Time", "Without it, slower by"], rows)

"""Single margins against glum."""

from functools import partial

import numpy as np
import pandas as pd
from glum import GeneralizedLinearRegressor, TweedieDistribution
from scipy.interpolate import BSpline

import mglm
from benchmarks.peers import glum
from benchmarks.tools import markdown, peak_memory, real, require, seconds, timed, times

BANDS = {"VehAge": [0, 10], "DrivAge": [20, 25, 30, 40, 50, 70], "BonusMalus": [50, 60, 70, 80, 100, 120]}
FACTORS = ["Area", "VehGas", "VehBrand", "Region", "VehPower"]
TARIFF = " + ".join([*(f"C({name})" for name in FACTORS), *(f"cut({name}, {edges})" for name, edges in BANDS.items())])


def french():
    """freMTPL2's policies, each with the number of its claims that have an amount, and their total."""
    claims = real("freMTPL2sev").groupby("IDpol")["ClaimAmount"].agg(Cost="sum", Claims="size")
    book = real("freMTPL2freq").join(claims, on="IDpol").fillna({"Cost": 0, "Claims": 0})
    return book.astype(dict.fromkeys(FACTORS, "category"))


def _banded(book):
    return book[FACTORS].assign(
        **{name: pd.cut(book[name], [-np.inf, *edges, np.inf]) for name, edges in BANDS.items()}
    )


def _compare(label, margin, book, peer, x, exposure, repeats=3):
    """The peer's columns are made before its clock starts. Agreement is in the fitted means."""
    ours, fit = timed(partial(margin.fit, book), 15)
    theirs, model = timed(peer, repeats)
    gap = np.abs(np.log(fit.predict(book) / (model.predict(x) * exposure)))
    require(np.average(gap, weights=exposure) < 2e-3, f"{label}: the means differ by {gap.mean()}")
    return [label, seconds(ours), seconds(theirs), times(theirs / ours), f"{np.average(gap, weights=exposure):.0e}"]


def _eight_factors():
    book = french()
    x, exposure = _banded(book), book["Exposure"].to_numpy()

    def peer():
        rate = book["ClaimNb"].to_numpy() / exposure
        model = glum("poisson", x, rate, exposure)
        model.std_errors(x, rate, sample_weight=exposure, dispersion=1, robust=False, expected_information=True)
        return model

    margin = mglm.Margin(f"ClaimNb ~ {TARIFF}", "poisson", exposure="Exposure")
    return _compare("freMTPL2, eight factors, with errors", margin, book, peer, x, exposure)


def _spline(x, df):
    knots = np.quantile(x, np.linspace(0, 1, df - 1))
    return BSpline.design_matrix(x.astype(float), np.pad(knots, 3, mode="edge"), 3).toarray()[:, 1:]


def _splines():
    book = french()
    numeric = np.hstack([_spline(book["DrivAge"], 6), _spline(book["VehAge"], 4), np.log(book[["Density"]])])
    x, exposure = book[FACTORS].join(pd.DataFrame(numeric).add_prefix("x")), book["Exposure"].to_numpy()
    formula = f"ClaimNb ~ {' + '.join(FACTORS)} + bs(DrivAge, 6) + bs(VehAge, 4) + log(Density)"
    peer = partial(glum, "poisson", x, book["ClaimNb"].to_numpy() / exposure, exposure)
    return _compare(
        "freMTPL2, two splines and a covariate",
        mglm.Margin(formula, "poisson", exposure="Exposure"),
        book,
        peer,
        x,
        exposure,
    )


def _tweedie():
    book = french()
    x, exposure = _banded(book), book["Exposure"].to_numpy()
    peer = partial(glum, TweedieDistribution(1.5), x, book["Cost"].to_numpy() / exposure, exposure)
    margin = mglm.Margin(f"Cost ~ {TARIFF}", "tweedie(power=1.5)", exposure="Exposure")
    return _compare("freMTPL2, Tweedie pure premium", margin, book, peer, x, exposure)


def _belgian(label, response, family, peer_family):
    """Six factors and two numbers. The peer gives no standard errors, and no dispersion."""
    factors, numbers = ["coverage", "sex", "fuel", "use", "fleet", "bm"], ["ageph", "power"]
    book = real("beMTPL97").astype(dict.fromkeys(factors, "category"))
    x, exposure = book[factors + numbers], book["expo"].to_numpy()
    peer = partial(glum, peer_family, x, book[response].to_numpy() / exposure, exposure)
    margin = mglm.Margin(f"{response} ~ {' + '.join(factors + numbers)}", family, exposure="expo")
    return _compare(f"beMTPL97, six factors and two numbers, {label}", margin, book, peer, x, exposure, 5)


def _postcode_book():
    rng, rows = np.random.default_rng(1), 1_000_000
    codes = {
        "postcode": rng.integers(7500, size=rows),
        "age": rng.integers(6, size=rows),
        "use": rng.integers(4, size=rows),
    }
    book = pd.DataFrame({name: pd.Categorical(code) for name, code in codes.items()})
    book["years"] = rng.uniform(0.2, 1, rows)
    eta = -1 + rng.normal(0, 0.25, 7500)[codes["postcode"]] + 0.1 * codes["age"] - 0.1 * codes["use"]
    return book.assign(claims=rng.poisson(book["years"] * np.exp(eta)))


def _postcode_margin():
    return mglm.Margin("claims ~ postcode + age + use", "poisson", exposure="years")


def _fit_postcodes():
    return len(_postcode_margin().fit(_postcode_book()).coefficients)


def _postcodes():
    book = _postcode_book()
    x, exposure = book[["postcode", "age", "use"]], book["years"].to_numpy()
    rate, rows = book["claims"].to_numpy() / exposure, []
    peers = {"": {}, ", glum's L-BFGS": {"solver": "lbfgs", "gradient_tol": 1e-8, "max_iter": 5000}}
    for label, options in peers.items():
        peer = partial(
            GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True, **options).fit, x, rate, exposure
        )
        rows.append(_compare(f"7,500 levels, 1e6 rows{label}", _postcode_margin(), book, peer, x, exposure, 1))
    return rows


def margins():
    table = markdown(
        ["Margin", "mglm", "glum", "Faster by", "Mean difference in log μ"],
        [
            _eight_factors(),
            _splines(),
            _tweedie(),
            _belgian("Poisson", "nclaims", "poisson", "poisson"),
            _belgian("Tweedie", "amount", "tweedie(power=1.5)", TweedieDistribution(1.5)),
            *_postcodes(),
        ],
    )
    return (
        f"{table}\n\nThe fit with 7,500 levels peaks at {peak_memory(_fit_postcodes)[0]:,.0f} MB for the whole process."
    )

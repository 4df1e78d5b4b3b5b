"""The laws of gb2, burr and spliced, against mpmath and SciPy."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mglm
from mglm import Margin, MglmError
from mglm.distributions.traits import traits

LEVELS = np.array([1e-15, 1e-6, 0.2, 0.5, 0.9, 1 - 1e-6, 1 - 1e-15])
SHAPES = [(1.7, 0.6, 2.3), (0.12, 5e5, 50.0), (0.8, 1.0, 1e5), (1e6, 2e-6, 3e-6), (0.03, 1500.0, 1400.0)]
SPLICED = {"sigma": 1.3, "tail_probability": 0.004, "tail_scale": 700.0, "tail_shape": 0.4}


def named(shapes):
    return dict(zip(("power", "shape1", "shape2"), shapes, strict=True))


@pytest.mark.parametrize("shapes", SHAPES)
def test_gb2s_density_matches_mpmath_far_out(shapes):
    family, own = mglm.family("gb2"), named(shapes)
    y = family.quantile(np.array(0.5), np.array(3.0), **own) * np.array([1e-60, 0.1, 1, 7, 1e60])
    with mpmath.workdps(60):
        a, p, q = map(mpmath.mpf, shapes)
        x = [(mpmath.mpf(value) / 3) ** a for value in y]
        expected = [
            float(mpmath.log(a / v / mpmath.beta(p, q)) + p * mpmath.log(t) - (p + q) * mpmath.log1p(t))
            for v, t in zip(y, x, strict=True)
        ]
    assert_allclose(family.logpdf(y, np.array(3.0), **own), expected, rtol=1e-9)


@pytest.mark.parametrize("shapes", SHAPES)
def test_gb2s_quantile_inverts_both_tails_and_its_mean_is_right(shapes):
    family, own, mu = mglm.family("gb2"), named(shapes), np.array(3.0)
    y = family.quantile(LEVELS, mu, **own)
    assert_allclose(family.cdf(y, mu, **own), LEVELS, rtol=1e-7)
    assert_allclose(family.sf(y, mu, **own), 1 - LEVELS, rtol=1e-7)
    with mpmath.workdps(40):
        a, p, q = map(mpmath.mpf, shapes)
        assert family.mean(mu, **own) == pytest.approx(float(3 * mpmath.beta(p + 1 / a, q - 1 / a) / mpmath.beta(p, q)))
    draws = family.direct_draw(np.random.default_rng(0), np.full(3000, 3.0), **own)
    assert stats.kstest(family.cdf(draws, mu, **own), "uniform").pvalue > 0.001


def test_gb2s_tails_match_the_beta_prime():
    y, own = np.geomspace(1e-30, 1e30, 13), named(SHAPES[0])
    law, x = stats.betaprime(0.6, 2.3), (y / 3) ** 1.7
    assert_allclose(mglm.family("gb2").cdf(y, np.array(3.0), **own), law.cdf(x), rtol=1e-11)
    assert_allclose(mglm.family("gb2").sf(y, np.array(3.0), **own), law.sf(x), rtol=1e-11)


@pytest.mark.parametrize(("power", "shape"), [(1.7, 2.3), (0.7, 30.0), (6.0, 0.3)])
def test_burr_matches_scipy(power, shape):
    family, law, mu = mglm.family("burr"), stats.burr12(power, shape, scale=3), np.array(3.0)
    y = family.quantile(LEVELS, mu, power, shape)
    assert_allclose(y, law.ppf(LEVELS), rtol=1e-9)
    for method in ("logpdf", "cdf", "sf"):
        assert_allclose(getattr(family, method)(y, mu, power, shape), getattr(law, method)(y), rtol=1e-9)
    assert family.mean(mu, power, shape) == pytest.approx(law.mean())


def test_means_are_infinite_where_the_tail_is_too_heavy():
    mu, shapes = np.ones(3), np.array([0.4, 0.5, 0.6])
    assert np.isinf(mglm.family("burr").mean(mu, 2.0, shapes)).tolist() == [True, True, False]
    means = mglm.family("spliced(threshold=5)").mean(mu, **{**SPLICED, "tail_shape": 2 * shapes})
    assert np.isinf(means).tolist() == [False, True, True]


@pytest.mark.parametrize("shape", [0.0, 1e-9, 0.4, 2.0])
def test_spliced_is_scipys_lognormal_and_pareto(shape):
    family, own, mu = mglm.family("spliced(threshold=1000)"), {**SPLICED, "tail_shape": shape}, np.array(400.0)
    body, tail = stats.lognorm(1.3, scale=400), stats.genpareto(shape, 1000, 700)
    low, high = np.array([1e-3, 50, 1000]), np.array([1000.001, 5e3, 1e5, 4e62])
    assert_allclose(family.logpdf(low, mu, **own), body.logpdf(low) + np.log(0.996 / body.cdf(1000)))
    assert_allclose(family.logpdf(high, mu, **own), tail.logpdf(high) + np.log(0.004))
    assert_allclose(family.cdf(low, mu, **own), 0.996 * body.cdf(low) / body.cdf(1000))
    assert_allclose(family.sf(high, mu, **own), 0.004 * tail.sf(high))
    assert_allclose(family.sf(family.quantile(LEVELS, mu, **own), mu, **own), 1 - LEVELS)


@pytest.mark.parametrize(
    "name",
    ["gb2", "burr", "spliced(threshold=2)", "zero_inflated_poisson", "zero_inflated_negative_binomial"],
)
def test_every_parameter_takes_an_array(name):
    family = mglm.family(name)
    assert all(map(traits(family).can_vary_by_row, family.parameters))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "in_full"),
    [
        ("threshold=2", "threshold=2.0"),
        ("threshold=10000", "threshold=10000.0"),
        ("5, tail_shape=0", "threshold=5.0, tail_shape=0.0"),
    ],
)
def test_spliced_passes_the_kit_and_is_rebuilt_by_its_string(arguments, in_full):
    family = mglm.family(f"spliced({arguments})")
    mglm.testing.check_plugin(family)
    again = mglm.family(str(family))
    assert again.threshold == family.threshold
    assert str(again) == str(family) == f"spliced({in_full})"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "wrong", "check"),
    [
        ("logpdf", lambda y, right: right + 1e-3 * (y > 2), "density integrates"),
        ("mean", lambda _, right: right * 1.001, "mean is not"),
    ],
)
def test_the_kit_finds_small_faults_in_a_density_that_jumps(method, wrong, check):
    spliced = type(mglm.family("spliced(2)"))
    faulty = type(
        "Faulty", (spliced,), {method: lambda s, x, *a, **k: wrong(x, getattr(spliced, method)(s, x, *a, **k))}
    )
    with pytest.raises(AssertionError, match=check):
        mglm.testing.check_plugin(faulty(2))


@pytest.mark.parametrize("text", ["spliced", "spliced(sigma=1)", "spliced(0)", "spliced(threshold='high')"])
def test_spliced_needs_a_positive_threshold(text):
    with pytest.raises(MglmError, match=r"threshold.*spliced\(threshold=10000\)"):
        mglm.family(text)


def claims(size=4000):
    rng = np.random.default_rng(0)
    x, own = rng.normal(size=size), {**SPLICED, "tail_probability": 0.15}
    return pd.DataFrame({"y": mglm.family("spliced(1000)").direct_draw(rng, 300 * np.exp(0.4 * x), **own), "x": x})


@pytest.mark.parametrize(("threshold", "idle"), [(1e9, "tail_scale and tail_shape"), (1e-3, "μ and sigma")])
def test_a_threshold_outside_the_data_is_refused(threshold, idle):
    with pytest.raises(MglmError, match=f"No response bears on the {idle}.*Choose a threshold"):
        Margin("y ~ x", f"spliced({threshold})").fit(claims())


def test_a_level_with_every_claim_in_the_tail_has_no_estimate(tmp_path):
    table = claims().assign(g=lambda t: np.where(t["y"] > 5000, "b", "a"))
    with pytest.warns(mglm.MglmWarning, match=r"do not determine 'g\[b\]'"):
        Margin("y ~ g", "spliced(1000)").fit(table).save(tmp_path / "fit.json")
    errors = mglm.load(tmp_path / "fit.json").coefficients["std_error"]
    assert errors["Intercept"] < 0.1 < 100 < errors["g[b]"] < np.inf


@pytest.mark.slow
def test_spliced_recovers_its_law_from_censored_and_truncated_claims():
    seen = claims(6000).query("y > 100").assign(capped=lambda t: t["y"] > 3000, y=lambda t: t["y"].clip(upper=3000))
    fit = Margin("y ~ x", "spliced(1000)", censored="capped", truncated="100").fit(seen)
    table = pd.concat([fit.coefficients, fit.parameter_table])
    truth = pd.Series({"Intercept": np.log(300), "x": 0.4, **SPLICED, "tail_probability": 0.15})
    assert ((table["estimate"] - truth).abs() < 3 * table["std_error"])[truth.index].all()
    assert (table["std_error"][truth.index] < 0.25 * truth.abs()).all()
    assert not fit.warnings


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [1.3, 0.05])
def test_the_truncated_mean_holds_across_the_jump(sigma):
    own = {**SPLICED, "sigma": sigma}
    family = mglm.family(f"spliced(1000, {', '.join(f'{name}={value}' for name, value in own.items())})")
    table = pd.DataFrame({"y": family.direct_draw(np.random.default_rng(1), np.full(500, 300.0), **own), "d": 0.0})
    fit, points = Margin("y ~ 1", family, truncated="d").fit(table), np.array([50, 600, 995, 1000, 1010, 1500, 9e4])
    mu = np.exp(fit.coefficients["estimate"].iloc[0])

    def expected(d):
        edges = [edge for edge in (250, 350, 1000) if edge > d]
        area = integrate.quad(lambda y: family.sf(y, mu, **own), d, max(d, 1000), points=edges or None, epsabs=1e-12)[0]
        beyond = family.sf(max(d, 1000), mu, **own) * (700 + 0.4 * max(d - 1000, 0)) / 0.6
        return d + (area + beyond) / family.sf(d, mu, **own)

    assert_allclose(fit.predict(pd.DataFrame({"d": points})), list(map(expected, points)), rtol=1e-7)


def test_only_a_proportional_mean_has_a_ratio_of_means():
    table = claims().assign(g=lambda t: np.where(t["x"] > 0, "a", "b"))
    assert set(Margin("y ~ g", "spliced(1000)").fit(table).rating_table()["meaning"]) == {"ratio of μ"}
    for name in ("burr", "zero_inflated_negative_binomial"):
        assert traits(mglm.family(name)).mean_is_proportional

"""The integral over a factor, against SciPy's quadrature of pyvinecopulib's h-functions, and against closed forms."""

from itertools import pairwise

import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import integrate, special, stats

import mglm
from mglm.base.bounds import Bounds
from mglm.copulas.factors.link_sums import TiedResponse
from mglm.copulas.rotation import rotate
from mglm.numerics.factor_integral import FactorNodes, FactorPosterior, integrate_over_factor
from tests.copulas.plugins import Farlie

# The accuracy that the rule is tuned to.
TOLERANCE = 2e-5


@pytest.fixture(autouse=True)
def _quiet_numpy():
    with np.errstate(all="ignore"):
        yield


def one_unit(link, lower, upper, repeats=None):
    side = Bounds(np.log(lower), np.log(upper))
    response = TiedResponse(side, np.zeros(side.size, int), repeats)
    return integrate_over_factor(lambda nodes: response.logliks(link, nodes), 1)


def by_quad(loglik_at, edges):
    """The log of ∫ exp(loglik(w)) φ(w) dw, panel by panel."""

    def log_integrand(w):
        return loglik_at(w) - (w * w + np.log(2 * np.pi)) / 2

    peak = max(log_integrand(w) for w in edges)
    panels = [integrate.quad(lambda w: np.exp(log_integrand(w) - peak), *ends, epsabs=1e-7) for ends in pairwise(edges)]
    return peak + np.log(sum(panel[0] for panel in panels))


ROWS = {
    "counts": ([0.0, 0.7, 0.9], [0.7, 0.9, 0.99]),
    "no rare claim": ([0.0] * 5, [0.998] * 5),
    "points": ([0.02, 0.1], [0.02, 0.1]),
    "conflicting": ([0.005, 0.95, 0.0], [0.005, 0.99, 0.05]),
}


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize(
    ("name", "family", "rotation", "parameters"),
    [
        ("gaussian(rho=0.8)", "gaussian", 0, [0.8]),
        ("student(rho=0.1, df=3)", "student", 0, [0.1, 3]),
        ("clayton(theta=1.5, rotation=180)", "clayton", 180, [1.5]),
        ("gumbel(theta=3)", "gumbel", 0, [3]),
        ("gumbel(theta=1.5, rotation=90)", "gumbel", 90, [1.5]),
        ("joe(theta=2, rotation=270)", "joe", 270, [2]),
        ("frank(theta=-12)", "frank", 0, [-12]),
    ],
)
def test_a_row_agrees_with_quad(name, family, rotation, parameters, row):
    peer = pv.Bicop(family=getattr(pv.BicopFamily, family), rotation=rotation, parameters=np.c_[parameters] * 1.0)
    lower, upper = np.array(ROWS[row])

    def loglik_at(w):
        at_lower, at_upper = (np.c_[u, np.full(u.size, special.ndtr(w))] for u in (lower, upper))
        probabilities = peer.hfunc2(at_upper) - np.where(lower > 0, peer.hfunc2(at_lower), 0)
        return np.log(np.where(lower == upper, peer.pdf(at_upper), probabilities.clip(0) / (upper - lower))).sum()

    expected = by_quad(loglik_at, np.arange(-6.0, 7))
    assert one_unit(mglm.copula(name), lower, upper).logliks[0] == pytest.approx(expected, abs=TOLERANCE)


@pytest.mark.parametrize(("n_rows", "rho", "factor"), [(2, 0.99, 6.3), (200, 0.7, -4), (20_000, 0.3, 9)])
def test_gaussian_points_have_the_equicorrelated_density(n_rows, rho, factor):
    z = rho * factor + np.sqrt(1 - rho**2) * np.random.default_rng(0).normal(size=n_rows)
    response = TiedResponse(Bounds(special.log_ndtr(z)), np.zeros(n_rows, int))
    link = mglm.copula(f"gaussian(rho={rho})")
    posterior = integrate_over_factor(lambda nodes: response.logliks(link, nodes), 1)

    noise = 1 - rho**2
    precision = 1 + n_rows * rho**2 / noise
    mean = rho * z.sum() / noise / precision
    loglik = (precision * mean**2 - z @ z * (1 / noise - 1) - n_rows * np.log(noise) - np.log(precision)) / 2
    assert posterior.logliks[0] == pytest.approx(loglik, abs=TOLERANCE)
    assert posterior.score_means[0] == pytest.approx(mean, abs=1e-6)
    assert posterior.score_variances[0] == pytest.approx(1 / precision, rel=1e-4)


@pytest.mark.parametrize(("theta", "n_zeros", "n_claims"), [(8, 30, 0), (1.3, 90_000, 10_000), (4, 100_000, 1)])
def test_rare_claims_under_a_gumbel_link(theta, n_zeros, n_claims):
    def loglik_at(w):
        """By Gumbel's h-function, for a probability of a claim of 0.002."""
        y = -special.log_ndtr(w)
        log_ratio = np.log1p((-np.log(0.998) / y) ** theta) / theta
        log_cdf = -y * np.expm1(log_ratio) - (theta - 1) * log_ratio
        return n_zeros * (log_cdf - np.log(0.998)) + n_claims * np.log(-np.expm1(log_cdf) / 0.002)

    link = mglm.copula(f"gumbel(theta={theta})")
    posterior = one_unit(link, [0.0, 0.998], [0.998, 1.0], np.array([n_zeros, n_claims], float))
    edges = posterior.score_means[0] + np.sqrt(posterior.score_variances[0]) * np.arange(-12, 13)
    assert posterior.logliks[0] == pytest.approx(by_quad(loglik_at, edges), abs=TOLERANCE)


class FarlieWithDerivatives(Farlie):
    def box_log_likelihood_derivatives(self, sides, name):
        tilt = np.prod([1 - np.exp(side.lower) - np.exp(side.upper) for side in sides], axis=0)
        slope = tilt / (1 + self.theta * tilt)
        return np.log1p(self.theta * tilt), slope, -(slope**2)


def test_a_plugin_link_has_its_closed_form():
    # A row's likelihood is 1 + θ(1 − u₀ − u₁)(1 − 2v), and (1 − 2v)² has the mean 1/3.
    posterior = one_unit(Farlie(theta=0.8), [0.1, 0.0], [0.1, 0.3])
    assert posterior.logliks[0] == pytest.approx(np.log1p(0.8**2 * 0.8 * 0.7 / 3), abs=TOLERANCE)


@pytest.mark.parametrize(("rotation", "sign"), [(0, 1), (90, -1)])
@pytest.mark.parametrize(("plugin", "tolerance"), [(Farlie, 1e-3), (FarlieWithDerivatives, 1e-12)])
def test_a_plugins_derivatives_are_exact_with_its_hook(plugin, tolerance, rotation, sign):
    nodes = FactorNodes(np.array([3]), np.array([-1.0, 0.3, 2.0]))
    response = TiedResponse(Bounds(np.log([0.1]), np.log([0.3])), np.array([0]))
    derivatives = response.derivatives(rotate(plugin(theta=0.5), rotation), [0], nodes)

    # On the free scale z, θ = tanh(z/2).
    tilt = sign * 0.6 * (1 - 2 * special.ndtr(nodes.scores))
    score = tilt / (1 + 0.5 * tilt) * (1 - 0.5**2) / 2
    np.testing.assert_allclose(derivatives.scores[0], score, atol=tolerance)
    np.testing.assert_allclose(derivatives.hessians[0, 0], -(score**2) - 0.5 * score, atol=tolerance)


def normal_readings(readings, sds, **options):
    """The posterior of units that each have one normal reading of their factor's score."""
    readings = np.array(readings, float)
    sds = np.array(sds, float)

    def loglik_at(nodes):
        return stats.norm.logpdf(readings[nodes.units], nodes.scores, sds[nodes.units])

    return integrate_over_factor(loglik_at, readings.size, **options)


def test_units_of_any_place_and_width_keep_their_order():
    readings = np.array([0.0, -20, 3.3, 25, -7, 0.5])
    sds = np.array([1e-4, 0.3, 10, 0.01, 1, 0.1])
    posterior = normal_readings(readings, sds)
    np.testing.assert_allclose(posterior.logliks, stats.norm.logpdf(readings, 0, np.hypot(1, sds)), atol=1e-6)
    np.testing.assert_allclose(posterior.score_means, readings / (1 + sds**2), atol=1e-6)
    assert posterior.nodes.counts.max() < 50


def test_a_greater_depth_keeps_the_tails():
    posterior = normal_readings([0], [1], depth=50)
    assert posterior.mean(np.exp(6 * posterior.nodes.scores))[0] == pytest.approx(np.exp(9), rel=1e-8)


def test_two_modes_are_both_found():
    def loglik_at(nodes):
        return special.logsumexp(stats.norm.logpdf([[-2.5], [2.0]], nodes.scores, 0.15), axis=0)

    expected = np.log(stats.norm.pdf([-2.5, 2.0], 0, np.hypot(1, 0.15)).sum())
    assert integrate_over_factor(loglik_at, 1).logliks[0] == pytest.approx(expected, abs=TOLERANCE)


def test_noise_is_not_taken_for_detail():
    rng = np.random.default_rng(0)
    posterior = integrate_over_factor(lambda nodes: rng.normal(nodes.scores, 0.01), 1, is_noisy=True)
    assert posterior.logliks[0] == pytest.approx(0.5, abs=0.02)
    assert posterior.nodes.size < 30


def test_a_jump_ends_the_refinement():
    posterior = integrate_over_factor(lambda nodes: np.log(nodes.scores > 0.3), 1)
    assert posterior.logliks[0] == pytest.approx(special.log_ndtr(-0.3), abs=0.01)
    assert posterior.nodes.size < 1000


@pytest.mark.parametrize("impossible", [-np.inf, np.nan])
def test_a_unit_without_likelihood_keeps_the_prior(impossible):
    posterior = integrate_over_factor(lambda nodes: np.where(nodes.units == 1, impossible, nodes.scores), 3)
    np.testing.assert_allclose(posterior.logliks, [0.5, -np.inf, 0.5], atol=1e-6)
    np.testing.assert_allclose(posterior.score_means, [1, 0, 1], atol=1e-5)
    np.testing.assert_allclose(posterior.score_variances, 1, atol=1e-5)


def test_the_gauss_rule_of_a_normal_posterior_is_hermites():
    rule = normal_readings([2, -1], [1, 0.1], depth=40).gauss_rule(5)
    nodes, weights = special.roots_hermitenorm(5)
    np.testing.assert_allclose(rule.scores, [1 + nodes / 2**0.5, -1 / 1.01 + nodes / 101**0.5], atol=1e-6)
    np.testing.assert_allclose(rule.weights, [weights / weights.sum()] * 2, atol=1e-6)


def test_a_gauss_rule_may_ask_for_more_nodes_than_the_posterior_has():
    posterior = FactorPosterior(FactorNodes(np.array([2]), np.array([0.0, 1.0])), np.ones(1), np.log([0.5, 0.5]), [0.0])
    rule = posterior.gauss_rule(4)
    assert (rule.weights * rule.scores**3).sum() == pytest.approx(0.5)


def test_units_can_be_taken_and_joined():
    posterior = normal_readings([2, -1, 0], [1, 0.1, 5])
    joined = FactorPosterior.concatenate([posterior.take(np.array([2, 0])), posterior.take(np.array([0, 1]))])
    for name in ("logliks", "steps", "score_means", "score_variances"):
        np.testing.assert_array_equal(getattr(joined, name), getattr(posterior, name)[[2, 0, 0, 1]])


def test_a_function_of_the_score_is_worked_out_once_for_a_shared_node():
    scores = np.array([-25.0, -0.5, 0.1, 12.0, *[-0.5, 0.25] * 50])
    sizes = []

    def cube(w):
        sizes.append(w.size)
        return w**3

    nodes = FactorNodes(np.array([4, *[2] * 50]), scores)
    for _ in range(2):
        np.testing.assert_array_equal(nodes.remember("cube", cube), scores**3)
    assert len(sizes) == 1
    assert sizes[0] < 10
    assert FactorNodes(np.array([0]), np.zeros(0)).log_uniforms.size == 0

"""A deductible across many perils under a factor copula: against the Gaussian matrix, NumPy, and the exact price."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import mglm
from benchmarks.tools import markdown, require, seconds

LOADING, THETA, FREQUENCY = 0.6, 1.5, 0.3
# A stated error is so many standard errors. The plain simulation is held to the same.
STANDARD_ERRORS = 4.5
# Beyond so many perils, the Gaussian matrix takes many minutes.
MAX_PERILS_OF_MATRIX = 30
SCORES, COUNTS = np.arange(-7, 8.5, 0.02), np.arange(16)


def _fit(n_perils):
    """Poisson perils that all have the same frequency, and one policy."""
    counts = (np.arange(1000) < 1000 * FREQUENCY).astype(float)
    book = pd.DataFrame({f"y{j}": counts for j in range(n_perils)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = mglm.Model([mglm.Margin(f"{name} ~ 1", "poisson") for name in book], "independence").fit(book)
    return fit, book.head(1)


def _exact_total(link, n_perils):
    """The probabilities of the total count: a convolution given the factor, and the trapezoid rule over it."""
    sf = stats.poisson.sf(COUNTS, FREQUENCY)
    if link == "gaussian":
        cdf = special.ndtr((-special.ndtri(sf) - LOADING * SCORES[:, None]) / np.sqrt(1 - LOADING**2))
    else:
        x = -special.log_ndtr(SCORES)[:, None]
        z = (x**THETA + (-np.log1p(-sf)) ** THETA) ** (1 / THETA)
        cdf = np.exp(x - z) * (x / z) ** (THETA - 1)
    transform = np.fft.rfft(np.diff(cdf, prepend=0), COUNTS.size * n_perils) ** n_perils
    return special.softmax(-(SCORES**2) / 2) @ np.fft.irfft(transform)


def _contract(link, n_perils, chance):
    """The deductible that the total exceeds with about this chance, and the exact price above it."""
    probabilities = _exact_total(link, n_perils)
    deductible = int(np.searchsorted(np.cumsum(probabilities), 1 - chance))
    return deductible, probabilities @ (np.arange(probabilities.size) - deductible).clip(0)


def _factor(link, n_perils):
    one_link = {"gaussian": f"gaussian({LOADING})", "gumbel": f"gumbel({THETA})"}[link]
    return f"factor(links={[one_link] * n_perils})"


def _price(fit, policy, deductible, seed=0):
    """The price, its stated error, and the processor's time."""
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = fit.expected(policy, {"net": f"max({' + '.join(policy)} - {deductible}, 0)"}, seed=seed)
    return *table.iloc[0], time.process_time() - start


def _time_of_numpy(n_perils, deductible, error):
    """The time that plain draws under Gaussian links need for this error, scaled from ten million cells."""
    rng, n_draws = np.random.default_rng(0), 10_000_000 // n_perils
    edges = -special.ndtri(stats.poisson.sf(COUNTS, FREQUENCY))
    start = time.process_time()
    noise = np.sqrt(1 - LOADING**2) * rng.standard_normal((n_draws, n_perils))
    totals = np.searchsorted(edges, LOADING * rng.standard_normal((n_draws, 1)) + noise).sum(axis=1)
    payments = (totals - deductible).clip(0)
    return (time.process_time() - start) * (STANDARD_ERRORS * payments.std() / error) ** 2 / n_draws


def many_perils():
    """A deductible that one year in a hundred exceeds, under Gaussian links."""
    rows = []
    for n_perils in (8, 30, 200):
        fit, policy = _fit(n_perils)
        deductible, exact = _contract("gaussian", n_perils, 0.01)
        price, error, spent = _price(fit.with_copula(_factor("gaussian", n_perils)), policy, deductible)
        require(abs(price - exact) < error, "a price is further from the exact one than its stated error")

        of_matrix = ["", ""]
        if n_perils <= MAX_PERILS_OF_MATRIX:
            _, matrix_error, matrix_spent = _price(fit.with_copula(f"gaussian({LOADING**2})"), policy, deductible)
            of_matrix = [seconds(matrix_spent), f"{matrix_error / exact:.1%}"]
        of_numpy = seconds(_time_of_numpy(n_perils, deductible, error))
        rows.append([n_perils, seconds(spent), f"{error / exact:.1%}", *of_matrix, of_numpy])
    return markdown(["Perils", "`factor`", "Stated error", "Gaussian matrix", "Stated error", "NumPy"], rows)


def errors(n_seeds=10):
    """How the true errors of prices on twelve perils compare with the stated ones."""
    fit, policy = _fit(12)
    rows = []
    for link in ("gaussian", "gumbel"):
        for chance in (1e-2, 1e-6):
            deductible, exact = _contract(link, 12, chance)
            model = fit.with_copula(_factor(link, 12))
            prices, stated, _ = np.transpose([_price(model, policy, deductible, seed) for seed in range(n_seeds)])
            worst = np.max(np.abs(prices - exact) / stated)
            rows.append([f"`{link}`", f"{chance:g}", f"{stated.mean() / exact:.2%}", f"{worst:.2f}"])
    return markdown(["Links", "Chance of a payment", "Stated error", "Largest true error over stated"], rows)

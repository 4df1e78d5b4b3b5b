"""Counts with a Gaussian copula and a vine; simulating a book; and what a plugin's generic path costs."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyvinecopulib as pv
import statsmodels.formula.api as smf
from scipy import special, stats

import mglm
from benchmarks.oracles import vinecop
from benchmarks.tools import gamma_book, markdown, pair_uniforms, peak_memory, real, require, seconds, timed, times

BENEFITS = ["num_analysis", "num_dentistry", "num_diagnostics", "num_visits"]
PERSON = "relation + gender + band"


def health():
    book = real("euhealthinsurance").query("group == 'train'")
    band = pd.cut(book["age_at_inception"], [-1, 18, 35, 50, 65, 200]).cat.remove_unused_categories()
    return book[[*book.filter(regex="^num_"), "relation", "gender", "policy_years"]].assign(band=band)


def _our_counts(book=None):
    book = health() if book is None else book
    margins = [mglm.Margin(f"{name} ~ {PERSON}", "negative_binomial", exposure="policy_years") for name in BENEFITS]
    gaussian, vine = (mglm.Model(margins, copula).fit(book) for copula in ("gaussian", "vine"))
    pairs = [edge.as_pairs_item() for edge in vine.copula.edges]
    return pairs, gaussian.copula_loglik, vine.copula_loglik, gaussian.loglik - gaussian.copula_loglik


def _peer_counts(book):
    """The same pair families as mglm's vine, on two threads. The peer gives no errors for the copula."""
    bounds, loglik = [], 0
    for name in BENEFITS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = smf.negativebinomial(f"{name} ~ {PERSON}", book, exposure=book["policy_years"]).fit(
                disp=0, maxiter=200
            )
        size, mean = 1 / fit.params["alpha"], fit.predict()
        bounds.append([stats.nbinom.cdf(book[name] - shift, size, size / (size + mean)) for shift in (0, 1)])
        loglik += fit.llf
    u = np.asfortranarray(np.transpose(bounds, (2, 1, 0)).reshape(len(book), -1))
    vines = []
    for names in (["gaussian"], ["indep", "gaussian", "clayton", "gumbel", "frank", "joe"]):
        controls = pv.FitControlsVinecop(
            family_set=[getattr(pv.BicopFamily, n) for n in names], selection_criterion="aic", num_threads=2
        )
        vines.append(pv.Vinecop.from_data(u, controls=controls, var_types=["d"] * 4))
    return u, vines, loglik


def counts():
    book = health()
    ours, (pairs, gaussian, vine, margins) = timed(partial(_our_counts, book), 3)
    peer, (u, vines, peer_margins) = timed(partial(_peer_counts, book), 1)
    peer_gaussian, peer_vine, ours_by_peer = (each.logpdf(u).sum() for each in (*vines, vinecop(pairs, "d")))
    require(abs(margins - peer_margins) < 1, f"the margins' likelihoods differ: {margins} and {peer_margins}")
    # The two searches end at different vines. The peer must confirm the likelihood of ours, and find none better.
    require(abs(vine - ours_by_peer) < 1e-3 * vine, f"our vine has a log-likelihood of {ours_by_peer}, not {vine}")
    require(vine > peer_vine and gaussian > 0.999 * peer_gaussian, f"the peer reaches {peer_gaussian} and {peer_vine}")
    rows = [
        ["mglm", seconds(ours), f"{margins:,.1f}", f"{vine:,.1f}"],
        ["statsmodels and pyvinecopulib", seconds(peer), f"{peer_margins:,.1f}", f"{peer_vine:,.1f}"],
    ]
    return (
        markdown([f"{len(book):,} policies", "Time", "Margins' log-likelihood", "Vine's log-likelihood"], rows)
        + f"\n\nmglm is **{times(peer / ours)}** faster, and peaks at {peak_memory(_our_counts)[0]:,.0f} MB."
        + f" pyvinecopulib gives mglm's vine a log-likelihood of {ours_by_peer:,.1f}."
        + f" The Gaussian copula has {gaussian:,.1f}, and the peer's vine of Gaussian pairs {peer_gaussian:,.1f}."
    )


def motor(copula="gaussian"):
    book, tariff, margins = real("pg15training").iloc[21:], "Gender + Category + Occupation + Group2", []
    for peril in ("tppd", "tpbi"):
        margins.append(mglm.Margin(f"Num{peril} ~ {tariff}", "negative_binomial", exposure="Exppdays / 365"))
        margins.append(mglm.Margin(f"Ind{peril} ~ Category + Occupation", "gamma", exposure=f"Num{peril}"))
    return book, mglm.Model(margins, copula).fit(book)


def _our_simulation():
    book, fit = motor()
    return len(fit.portfolio(book, 1000, seed=1).totals)


def _peer_simulation(book, fit, draws):
    """Draws the copula, and inverts each margin with SciPy; costs are inverted only where there is a claim."""
    rng, rho, means = np.random.default_rng(1), fit.copula.rho, fit.predict(book)
    totals = np.zeros((draws, 4))
    for draw in range(draws):
        z = rng.standard_normal((2, len(book)))
        uniforms = special.ndtr([z[0], rho * z[0] + np.sqrt(1 - rho**2) * z[1]])
        for j, (peril, u) in enumerate(zip(("tppd", "tpbi"), uniforms, strict=True)):
            size, shape = (1 / fit.margins[kind + peril].parameters["dispersion"] for kind in ("Num", "Ind"))
            count, cost = means[f"Num{peril}"].to_numpy(), means[f"Ind{peril}"].to_numpy()
            claims = stats.nbinom.ppf(u, size, size / (size + count))
            some = claims > 0
            costs = stats.gamma.ppf(rng.random(some.sum()), shape * claims[some], scale=(cost / count)[some] / shape)
            totals[draw, 2 * j : 2 * j + 2] = claims.sum(), costs.sum()
    return totals


def simulation():
    book, fit = motor()
    ours, portfolio = timed(partial(fit.portfolio, book, 1000, seed=1), 3)
    # The peer's draws are a plain loop, so a tenth of them take a tenth of the time.
    tenth, totals = timed(partial(_peer_simulation, book, fit, 100), 1)
    peer = 10 * tenth
    gap = np.abs(portfolio.totals.mean() - totals.mean(axis=0)) / (totals.std(axis=0) * np.sqrt(1 / 1000 + 1 / 100))
    require(gap.max() < 4, f"the simulated means differ by {gap.max()} standard errors")
    row = [
        f"{len(book):,} policies, 1,000 draws",
        seconds(ours),
        seconds(peer),
        f"**{times(peer / ours)}**",
        f"{peak_memory(_our_simulation)[0]:,.0f} MB",
    ]
    return markdown(["Book", "mglm", "NumPy and SciPy", "Faster by", "Peak memory"], [row])


class PlainClayton(mglm.Archimedean):
    name = "plain_clayton"
    theta_range = mglm.Interval(0, np.inf)

    def generator(self, t, theta):
        return (1 + t) ** (-1 / theta)

    def inverse(self, u, theta):
        return u**-theta - 1


class PlainGumbel(mglm.Archimedean):
    name = "plain_gumbel"
    theta_range = mglm.Interval(1, np.inf)

    def generator(self, t, theta):
        return np.exp(-(t ** (1 / theta)))

    def inverse(self, u, theta):
        return (-np.log(u)) ** theta


def plugins():
    rows = []
    for name, plugin in (("clayton", PlainClayton), ("gumbel", PlainGumbel)):
        rng = np.random.default_rng(1)
        u = pair_uniforms(name, 2.0, 100_000, rng)
        book = gamma_book(u).assign(years=rng.uniform(0.1, 1, len(u)))
        book[["n1", "n2"]] = stats.poisson.ppf(u, 0.3 * book[["years"]].to_numpy())
        kinds = {
            "gamma": [mglm.Margin(f"y{j} ~ a + b", "gamma") for j in (1, 2)],
            "Poisson": [mglm.Margin(f"n{j} ~ a + b", "poisson", exposure="years") for j in (1, 2)],
        }
        for kind, margins in kinds.items():
            (fast, built_in), (slow, generic) = (
                timed(partial(mglm.Model(margins, c).fit, book)) for c in (name, plugin())
            )
            gap = abs(built_in.copula.theta - generic.copula.theta)
            require(gap < 1e-4, f"{name} on {kind} margins: θ differs by {gap}")
            rows.append([f"{name}, {kind} margins", seconds(fast), seconds(slow), times(slow / fast), f"{gap:.0e}"])
    return markdown(["100,000 rows, with errors", "Built in", "Generator only", "Slower by", "Difference in θ"], rows)

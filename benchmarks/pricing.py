"""A deductible across two perils for every policy, against NumPy and SciPy; and how true stated errors are."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.stats import qmc

import mglm
from benchmarks.tools import markdown, own_peak, pair_uniforms, peak_memory, real, require, seconds, timed, times

POLICIES, CHECKED, PERILS = 100_000, 1000, ("fire", "theft")
TERM = {"net": "max(fire + theft - deductible, 0)"}


def _book():
    """No two policies are alike: exposure and the sum insured are continuous."""
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"zone": rng.choice(list("ABCDE"), POLICIES), "years": rng.uniform(0.1, 1, POLICIES)})
    book = book.assign(size=rng.normal(0, 0.6, POLICIES), deductible=rng.choice([250, 500, 1000, 2500, 5000], POLICIES))
    risk = book["zone"].map(dict(zip("ABCDE", [0.6, 0.8, 1, 1.3, 1.8], strict=True)))
    for name, u, rate, mean, shape in zip(
        PERILS, pair_uniforms("gaussian", 0.5, POLICIES, rng).T, (0.03, 0.08), (6000, 1500), (0.7, 1.6), strict=True
    ):
        chance = -np.expm1(-rate * risk * book["years"])
        level = np.clip(1 - (1 - u) / chance, 0, 1)
        book[name] = mean * np.exp(0.7 * book["size"]) * special.gammaincinv(shape, level) / shape
    return book


def _fit(book):
    margins = [mglm.Margin(f"{name} ~ size", "gamma", occurrence="~ zone", exposure="years") for name in PERILS]
    return mglm.Model(margins, "gaussian").fit(book)


def _laws(fit, book):
    """What the peer is handed for nothing: each policy's chances and scales, the shapes, and ρ."""
    laws = []
    for margin in fit.margins.values():
        beta = margin.coefficients["estimate"]
        # The dispersion of a new row allows for the degrees of freedom.
        shape = 1 / margin._result.predictive.main_glm.parameters["dispersion"]
        mean = np.exp(beta["Intercept"] + beta["size"] * book["size"].to_numpy())
        laws.append((margin.predict(book).to_numpy() / mean, mean / shape, shape))
    return laws, fit.copula.rho, book["deductible"].to_numpy()


def _by_scipy(laws, rho, deductible, points, rows, tabulated=False):
    """Sobol' points, given that the first peril claims, and given that only the second does."""
    v, w = (qmc.Sobol(2, scramble=False).random(points) + 0.5 / points).T
    # Squared levels put more points on large claims, and reach 1% with a quarter as many.
    level, weight, root = v * v, 2 * v, np.sqrt(1 - rho * rho)
    (p, a, k), (q, b, m) = ((chance[rows, None], scale[rows, None], shape) for chance, scale, shape in laws)
    d, grid = deductible[rows, None], np.linspace(-30, 0, 2000)
    table = special.gammainccinv(m, np.exp(grid))

    def second(levels):
        return np.interp(np.log(levels), grid, table) if tabulated else special.gammainccinv(m, levels)

    x, z = a * special.gammainccinv(k, level), special.ndtri(p * level)
    both = special.ndtr((special.ndtri(q) - rho * z) / root)
    y = b * second(np.minimum(special.ndtr(rho * z + root * special.ndtri(both * w * w)) / q, 1))
    first = (1 - both) * np.maximum(x - d, 0) + both * 2 * w * np.maximum(x + y - d, 0)
    alone = special.ndtr((rho * special.ndtri(q * level) - special.ndtri(p)) / root)
    return (p * first + q * alone * np.maximum(b * special.gammainccinv(m, level) - d, 0)) @ weight / points


def _by_draws(laws, rho, deductible, points, rows):
    """As it is usually first written: Sobol' points given a claim on each peril in turn, through SciPy's quantiles."""
    v, w = (qmc.Sobol(2, scramble=False).random(points) + 0.5 / points).T
    total = 0
    for leader, (own, other) in enumerate((laws, laws[::-1])):
        p, q = own[0][rows, None], other[0][rows, None]
        level = special.ndtr(rho * special.ndtri(p * v) + np.sqrt(1 - rho * rho) * special.ndtri(w)) / q
        y, claims = np.zeros(level.shape), level < 1
        y[claims] = special.gammainccinv(other[2], level[claims])
        loss = own[1][rows, None] * special.gammainccinv(own[2], v) + other[1][rows, None] * y
        total += (p * np.maximum(loss - deductible[rows, None], 0) * ~(claims & bool(leader))).mean(axis=1)
    return total


def _in_threads(function, points, rows):
    with ThreadPoolExecutor() as pool:
        parts = np.array_split(rows, max(rows.size * points // 65_536, 1))
        return np.concatenate(list(pool.map(partial(function, points), parts)))


def _priced():
    fit = _fit(book := _book())
    fit.expected(book, TERM)
    return own_peak()


def deductible():
    book = _book()
    fit = _fit(book)
    own, prices = timed(lambda: fit.expected(book, TERM), 3)
    laws = _laws(fit, book)
    # Policies at random, and those whose deductible is highest against their claims, which are the hardest.
    hardest = np.argsort(book["deductible"].to_numpy() / laws[0][0][1])[-CHECKED // 10 :]
    checked = np.append(np.arange(CHECKED), hardest)
    truth = _in_threads(partial(_by_scipy, *laws, tabulated=True), 2**14, checked)
    worst = np.abs(prices["net"].to_numpy()[checked] / truth - 1).max()
    require(worst < 0.01 and (prices["net_error"] < 0.01 * prices["net"]).all(), "a price is not within 1%")
    rows = [[f"mglm, with a peak of {peak_memory(_priced)[0]:.0f} MB", "", f"{worst:.2%}", seconds(own), ""]]
    peers = {
        "Sobol' points given a claim, SciPy's quantiles": partial(_by_draws, *laws),
        "The same split by who claims, with more points in the tails": partial(_by_scipy, *laws),
        "That, with a table for the quantiles": partial(_by_scipy, *laws, tabulated=True),
    }
    for label, peer in peers.items():
        errors = ((n, np.abs(_in_threads(peer, n, checked) / truth - 1).max()) for n in 2 ** np.arange(5, 16))
        points, error = next((int(n), error) for n, error in errors if error < 0.01)
        part = np.arange(min(2**22 // points, POLICIES))
        time = timed(partial(_in_threads, peer, points, part), 3)[0] * POLICIES / part.size
        rows.append([label, f"{points:,}", f"{error:.2%}", seconds(time), times(time / own)])
    return markdown(["100,000 policies", "Points", "Worst error", "Time", "mglm is faster by"], rows)


def contracts():
    """What else the same book may ask for, against the time of `deductible`'s own call."""
    book, rng = _book(), np.random.default_rng(1)
    fit, counted = _fit(book), []
    for name in PERILS:
        book[f"{name}_claims"] = (book[name] > 0) * (1 + rng.poisson(0.04, POLICIES))
        counted.append(mglm.Margin(f"{name}_claims ~ zone", "poisson", exposure="years"))
        counted.append(mglm.Margin(f"{name} ~ size", "gamma", exposure=f"{name}_claims"))
    tweedies = [mglm.Margin(f"{name} ~ size + zone", "tweedie(power=1.5)", exposure="years") for name in PERILS]
    cases = {
        "As above": (fit, TERM["net"]),
        "Gumbel's copula": (fit.with_copula("gumbel(theta=1.5)"), TERM["net"]),
        "Tweedie margins": (mglm.Model(tweedies, "gaussian").fit(book), TERM["net"]),
        "A count and a cost for each peril": (mglm.Model(counted, "gaussian").fit(book), TERM["net"]),
        "No two deductibles alike": (fit, "max(fire + theft - 1000 * exp(size), 0)"),
    }
    found = {label: timed(partial(own.expected, book, {"net": term}), 3)[0] for label, (own, term) in cases.items()}
    rows = [[label, seconds(time), times(time / found["As above"])] for label, time in found.items()]
    return markdown(["100,000 policies", "Time", "Against the first"], rows)


def errors():
    """Each price with 100 seeds, against the same with a quarter of a million points."""
    book = _book().head(20_000)
    rare, rows = _fit(book), book.head(8)
    both = book.assign(**{name: np.exp(7 + book["size"] + np.sin(book.index * k)) for k, name in enumerate(PERILS, 1)})
    certain = mglm.Model([mglm.Margin(f"{name} ~ size", "lognormal") for name in PERILS], "independence").fit(both)
    cases = [
        ("Rare perils, Gaussian", rare, TERM["net"]),
        ("Rare perils, Gumbel", rare.with_copula("gumbel(theta=1.5)"), "min(max(fire + theft - 20000, 0), 50000)"),
        ("Lognormals, Gumbel", certain.with_copula("gumbel(theta=1.5)"), "min(max(fire + theft - 5000, 0), 5000)"),
        ("Lognormals, Student", certain.with_copula("student(rho=0.5, df=4)"), "max(fire + theft - 8000, 0)"),
        ("Lognormals, independence", certain, "min(max(fire + theft - 50000, 0), 50000)"),
        ("Lognormals, Clayton", certain.with_copula("clayton(theta=2)"), "fire > theft + 500"),
    ]
    table = []
    for label, fit, term in cases:
        truth = fit.expected(rows, {"term": term}, draws=2**18, seed=100)["term"].to_numpy()
        found = np.array([fit.expected(rows, {"term": term}, seed=seed).to_numpy().T for seed in range(100)])
        gaps = np.abs(found[:, 0] - truth)
        figures = np.median(gaps / truth), (gaps / truth).max(), (gaps <= found[:, 1]).mean()
        table.append([f"{label}: `{term}`", f"{figures[0]:.3%}", f"{figures[1]:.2%}", f"{figures[2]:.1%}"])
    return markdown(["Term", "Median error", "Worst error", "Within the stated error"], table)


def many_claims():
    """One fleet with gamma claims. Its stop-loss has a closed form given the count, which mglm is not told."""
    rng = np.random.default_rng(2)
    book = pd.DataFrame({"policy": np.arange(2000), "years": 1.0, "n": rng.poisson(2, 2000)})
    claims = book.loc[book.index.repeat(book["n"]), ["policy"]]
    claims["cost"] = rng.exponential(1000, len(claims))
    margins = [
        mglm.Margin("n ~ 1", "poisson", exposure="years"),
        mglm.Margin("cost ~ 1", "gamma(dispersion=1)", per_claim="n"),
    ]
    fit = mglm.Model(margins).fit(book, claims=claims, on="policy")
    mean = claims["cost"].mean()
    stop_loss = {"cover": "max(cost - attachment, 0)"}
    excess_of_loss = {"cover": "max(sum(min(max(cost - 500, 0), 5000)) - aggregate, 0)"}
    rows = []
    for expected in (30, 3000, 1_000_000):
        attachment = mean * (expected + np.sqrt(2 * expected))
        fleet = pd.DataFrame({"years": [expected / book["n"].mean()], "attachment": attachment})
        fleet["aggregate"] = attachment * (np.exp(-500 / mean) - np.exp(-5500 / mean))
        counts = np.arange(1, 2 * expected + 100)
        tails = [special.gammaincc(counts + k, attachment / mean) for k in (1, 0)]
        truth = stats.poisson.pmf(counts, expected) @ (counts * mean * tails[0] - attachment * tails[1])
        time, prices = timed(partial(fit.expected, fleet, stop_loss), 3)
        price, error = prices.iloc[0]
        require(abs(price - truth) < error < 0.01 * truth, "a price is not within 1%")
        of_layer = timed(partial(fit.expected, fleet, excess_of_loss), 3)[0]
        figures = f"{abs(price / truth - 1):.3%}", f"{error / truth:.2%}", seconds(time), seconds(of_layer)
        rows.append([f"{expected:,}", *figures])
    return markdown(["Expected claims", "Error of a stop-loss", "Stated", "Time", "Time of an excess of loss"], rows)


def layer():
    """From 10,000 to 50,000 of each claim, on freMTPL2."""
    policies, claims = real("freMTPL2freq"), real("freMTPL2sev")
    policies["n"] = policies["IDpol"].map(claims["IDpol"].value_counts()).fillna(0)
    claims = claims[claims["IDpol"].isin(policies["IDpol"])]
    observed, rows = claims["ClaimAmount"].sub(10_000).clip(0, 40_000).sum(), []
    frequency = mglm.Margin("n ~ Area + VehGas + log(BonusMalus)", "poisson", exposure="Exposure")
    capped = {"formula": "min(ClaimAmount, 50000) ~ Area", "censored": "ClaimAmount >= 50000"}
    for family in ("gamma", "lognormal", "burr", "gb2", "spliced(threshold=2500)", "spliced(threshold=5000)"):
        row = [f"`{family}`"]
        for arguments in ({"formula": "ClaimAmount ~ Area"}, capped):
            model = mglm.Model([frequency, mglm.Margin(family=family, per_claim="n", name="claim", **arguments)])
            fit = model.fit(policies, claims=claims, on="IDpol")
            price = fit.expected(policies, {"layer": "sum(min(max(claim - 10000, 0), 40000))"})["layer"].sum()
            row.append(f"{price / observed:.2f}")
        rows.append(row)
    return markdown(
        [f"Price over the observed {observed / 1e6:.2f} million", "All amounts", "Censored at 50,000"], rows
    )


def expenses():
    claims = real("lossalaefull")
    margins = [mglm.Margin("Loss ~ 1", "lognormal", censored="Censored"), mglm.Margin("ALAE ~ 1", "lognormal")]
    fit, rows = mglm.Model(margins, "gumbel").fit(claims), []
    for low, high in ((0, 50_000), (50_000, 250_000), (250_000, 1_000_000)):
        term = {"layer": f"min(max(Loss + ALAE - {low}, 0), {high - low})"}
        prices = [
            own.expected(claims.head(1), term, draws=2**16).iloc[0, 0] for own in (fit, fit.with_copula("independence"))
        ]
        observed = (claims["Loss"] + claims["ALAE"] - low).clip(0, high - low).mean()
        rows.append([f"{low:,} to {high:,}", *(f"{round(own, -1):,.0f}" for own in (*prices, observed))])
    return markdown(["Layer", "Under the copula", "Under independence", "Observed"], rows)

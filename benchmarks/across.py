"""Rows that share a key: speed against SciPy, next year's deviance on real claims, and how well intervals cover."""

import itertools

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy import optimize, special, stats

import mglm
from benchmarks.tools import in_processes, markdown, own_peak, peak_memory, real, require, seconds, timed, times
from mglm.system.threads import thread_count

CUSTOMERS, YEARS = 200_000, 5
WITHIN, SHARED = np.array([[1, 0.3], [0.3, 1]]), np.array([[0.3, 0.12], [0.12, 0.2]])
EXCHANGEABLE, AR1 = "exchangeable(by='customer')", "ar1(by='customer', time='year')"


def _panel(sizes, rng, rho=None, rates=(0.1, 0.25)):
    """Two counts. No two rows are alike, since exposure and a covariate are continuous. With `rho`, it is ar1."""
    customer = np.repeat(np.arange(len(sizes)), sizes)
    table = pd.DataFrame({"customer": customer, "zone": rng.integers(10, size=len(sizes))[customer]})
    table["year"] = table.groupby("customer").cumcount()
    table = table.assign(size=rng.normal(0, 0.5, len(table)), cover=rng.uniform(0.5, 1, len(table)))

    def normals(matrix, rows):
        return rng.multivariate_normal([0, 0], matrix, rows, method="cholesky")

    if rho is None:
        z = normals(SHARED, len(sizes))[customer] + normals(WITHIN - SHARED, len(table))
    else:
        z = normals(WITHIN, len(table))
        for rows in (np.flatnonzero(table["year"] == year) for year in range(1, max(sizes))):
            z[rows] = rho * z[rows - 1] + np.sqrt(1 - rho * rho) * z[rows]
    risk = (table["cover"] * np.exp(0.4 * table["size"] + 0.3 * np.sin(table["zone"]))).to_numpy()
    for name, own, rate in zip("ab", z.T, rates, strict=True):
        table[name] = _poisson_quantile(special.ndtr(own), rate * risk)
    return table


def _poisson_quantile(u, mean):
    counts, rows = np.zeros(u.size, int), np.arange(u.size)
    while (rows := rows[u[rows] > special.pdtr(counts[rows], mean[rows])]).size:
        counts[rows] += 1
    return counts


def _model(across, formula="C(zone) + size"):
    return mglm.Model([mglm.Margin(f"{y} ~ {formula}", "poisson", exposure="cover") for y in "ab"], across=across)


def _book():
    table = _panel([YEARS + 1] * CUSTOMERS, np.random.default_rng(0))
    return table[table["year"] < YEARS], table[table["year"] == YEARS].drop(columns=["a", "b"])


def _by_scipy(low, high, rho):
    """The chances of rectangles, whose corners are (…, 2)."""
    law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    return law.cdf(high.reshape(-1, 2), lower_limit=low.reshape(-1, 2)).reshape(low.shape[:-1])


def _by_owen(low, high, rho):
    """The same, vectorised through Owen's T, and only at the corners that are not open."""
    total, root = np.zeros(low.shape[:-1]), np.sqrt(1 - rho * rho)
    for (h, first), (k, second) in itertools.product(*([(high[..., j], 1), (low[..., j], -1)] for j in (0, 1))):
        closed = (h > -np.inf) & (k > -np.inf)
        h, k = h[closed], k[closed]
        wedges = special.owens_t(h, (k / h - rho) / root) + special.owens_t(k, (h / k - rho) / root)
        total[closed] += first * second * ((special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - wedges)
    return total


def _peers_fit(rectangles, low, high):
    """The same pairwise likelihood, on ends of (customers, years, responses). Returns ρ and B."""
    early, late = np.triu_indices(YEARS, 1)

    def best(pairs):
        corners = pairs(low), pairs(high)
        loss = lambda rho: -np.log(rectangles(*corners, rho)).sum()  # noqa: E731
        return optimize.minimize_scalar(loss, bounds=(0, 0.6), options={"xatol": 1e-3}).x

    own = [best(lambda x, j=j: np.stack([x[:, early, j], x[:, late, j]], axis=2)) for j in (0, 1)]
    other = best(lambda x: np.stack([x[:, np.r_[early, late], 0], x[:, np.r_[late, early], 1]], axis=2))
    return best(lambda x: x), np.array([[own[0], other], [other, own[1]]])


def _peers_prices(rectangles, low, high, means, rho, shared, nodes):
    """Gauss–Hermite over the two shared parts."""
    x, weights = hermegauss(nodes)
    parts = np.array(list(itertools.product(x, x))) @ np.linalg.cholesky(shared).T
    spread = np.sqrt(1 - np.diag(shared))
    ends = ((end[:, :, None] - parts) / spread for end in (low, high))
    chances = rectangles(*ends, (rho - shared[0, 1]) / spread.prod()).prod(axis=1) * np.outer(weights, weights).ravel()
    steps = -special.ndtri(special.pdtrc(np.arange(7), means[..., None]))
    given = special.ndtr((parts[..., None] - steps[:, None]) / spread[:, None]).sum(axis=3)
    return np.einsum("cn,cnj->cj", chances, given) / chances.sum(axis=1)[:, None]


def _job(history, new, across=EXCHANGEABLE):
    fit = _model(across).fit(history)
    return fit, fit.predict(new, history=history).to_numpy()


def _memory(across):
    history, new = _book()
    before = own_peak()
    _job(history, new, across)
    return before


def _ends(fit, rows):
    counts, means = rows[["a", "b"]].to_numpy(), fit.predict(rows).to_numpy()
    return [special.ndtri(stats.poisson.cdf(counts - step, means)).reshape(-1, YEARS, 2) for step in (1, 0)]


def panel():
    history, new = _book()
    rows, ours = [], None
    for across in (AR1, EXCHANGEABLE):
        fitting, fit = timed(lambda across=across: _model(across).fit(history), 3)
        pricing, prices = timed(lambda fit=fit: fit.predict(new, history=history).to_numpy(), 3)
        ours, memory = fitting + pricing, f"{peak_memory(_memory, across)[0]:,.0f} MB"
        rows.insert(0, [f"mglm, {across.partition('(')[0]}", seconds(fitting), seconds(pricing), "", memory])
    rho, a, b, ab = fit.dependence["estimate"]
    low, high, means = *_ends(fit, history), fit.predict(new).to_numpy()
    for name, rectangles, part in (("Plain SciPy", _by_scipy, 500), ("Vectorised SciPy", _by_owen, 10_000)):
        fitting, found = timed(lambda r=rectangles, n=part: _peers_fit(r, low[:n], high[:n]), 1)
        given = low[:part], high[:part], means[:part], rho, np.array([[a, ab], [ab, b]])
        # The fewest nodes that bring 99 prices in 100 within 1%.
        for nodes in range(4, 12):
            pricing, theirs = timed(lambda r=rectangles, g=given, n=nodes: _peers_prices(r, *g, n), 1)
            if np.quantile(np.abs(theirs / prices[:part] - 1), 0.99) < 0.01:
                break
        require(nodes < 11 and np.allclose(found[1], given[-1], atol=3 / np.sqrt(part)), f"{name} disagrees")
        scaled = np.array([fitting, pricing]) * CUSTOMERS / part / thread_count(None)
        rows.append(
            [f"{name}, from {part:,} customers", *map(seconds, scaled), f"**{times(scaled.sum() / ours)}**", ""]
        )
    return markdown(["", "Fit", "Price", "mglm is faster by", "Peak memory"], rows)


LINES, TYPES = ("BC", "IM", "PN", "PO", "CN", "CO"), "TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
BUILDINGS = f"FreqBC ~ {TYPES} + log(CoverageBC) + lnDeductBC"


def _by_credibility(fit, earlier, last):
    """Each entity's Poisson means share a gamma factor, whose shape maximises the likelihood of its total."""
    sums = earlier.assign(mean=fit.predict(earlier)).groupby("PolicyNum")[["FreqBC", "mean"]].sum()
    y, mean = sums.T.to_numpy()
    shape = optimize.minimize_scalar(lambda k: -stats.nbinom.logpmf(y, k, k / (k + mean)).sum(), bounds=(0.01, 50)).x
    return fit.predict(last) * last["PolicyNum"].map((shape + sums["FreqBC"]) / (shape + sums["mean"])).fillna(1)


def _forecasts(earlier, last):
    poisson, buildings = mglm.Margin(BUILDINGS, "poisson").fit(earlier), mglm.Margin(BUILDINGS, "negative_binomial")
    yield "Poisson, no history", poisson.predict(last)
    yield "Negative binomial, no history", buildings.fit(earlier).predict(last)
    yield "Poisson–gamma credibility", _by_credibility(poisson, earlier, last)
    others = [
        mglm.Margin(
            f"Freq{x} ~ {TYPES} + log(Coverage{x} + (Coverage{x} == 0))", "negative_binomial", exposure=f"has{x}"
        )
        for x in LINES[1:]
    ]
    structures = {
        "`exchangeable`": "exchangeable(by='PolicyNum')",
        "`ar1`": "ar1(by='PolicyNum', time='Year')",
        "A Gaussian shock": "shock(by='PolicyNum', copula='gaussian')",
        "**A Gumbel shock**": "shock(by='PolicyNum', copula='gumbel')",
    }
    for name, across in structures.items():
        for lines, margins in (("buildings alone", [buildings]), ("all six lines", [buildings, *others])):
            fit = mglm.Model(margins, across=across).fit(earlier)
            yield f"{name}, {lines}", fit.predict(last, history=earlier)["FreqBC"]


def experience():
    table = real("LGPIF").query("CoverageBC > 0").copy()
    for line in LINES[1:]:
        table[f"has{line}"] = 1.0 * (table[f"Coverage{line}"] > 0)
        # Nine claims are on a line that was not insured.
        table[f"Freq{line}"] *= table[f"has{line}"]
    found = {}
    for own in (table, table.query("FreqBC <= 30")):
        earlier, last = own.query("Year < 2010"), own.query("Year == 2010")
        for name, means in _forecasts(earlier, last):
            found.setdefault(name, []).append(f"{2 * special.kl_div(last['FreqBC'], means).mean():.3f}")
    return markdown(
        ["Mean Poisson deviance in 2010", "All rows", "Counts up to 30"], [[k, *x] for k, x in found.items()]
    )


PANELS = {
    "1,500 customers, 1 to 5 years": ([1, 2, 3, 4, 5] * 300, None),
    "The same under `ar1`": ([1, 2, 3, 4, 5] * 300, 0.5),
    "300 fleets of 1 to 60": ([1, 3, 8, 20, 60] * 60, None),
    "60 regions of 100": ([100] * 60, None),
}


def _covered(name, samples=1000):
    (sizes, rho), rng, hits = PANELS[name], np.random.default_rng(2024), []
    truth = [0.3, 0.3, *([0.3, 0.2, 0.12] if rho is None else [rho])]
    for _ in range(samples):
        table = _panel(sizes, rng, rho, (0.3, 0.8)).assign(risk=lambda t: np.sin(t["zone"]))
        fit = _model(AR1 if rho else EXCHANGEABLE, "risk + size").fit(table, threads=1)
        found = pd.concat([fit.margins["a"].coefficients.loc[["risk"]], fit.dependence])
        hits.append((found["lower"] < truth) & (truth < found["upper"]))
    shares = [f"{share:.1%}" for share in np.mean(hits, axis=0)]
    return [name, *shares, *[""] * (5 - len(shares))]


def coverage():
    headers = ["Panel", "A key's covariate", "ρ in a row", "Across: first count", "Second count", "Between them"]
    return markdown(headers, in_processes(_covered, PANELS))

"""The distribution of the sum of a given number of claims, by the fast Fourier transform.

No one grid can both resolve the usual claims and reach a heavy tail. So the outcomes are split by the band in which
their largest claim lies, and each band has a grid of its own. If φ is the transform of the claims up to the top of a
band, and ψ that of the claims below it, then the band's outcomes have the transform φⁿ − ψⁿ. Their claims are bounded,
so Bennett's inequality says how far to pad the grid against wrap-around.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from mglm.distributions.univariate.discretised import Slices
from mglm.numerics import Array

# The points of a band's grid at a fineness of zero. Each step of fineness doubles them.
_GRID_POINTS = 512
# The top of each band is so many times that of the one before. The first holds at least this share of the outcomes.
_BAND_RATIO = 4.0
_FIRST_BAND = 0.05
# A chance that is lost in the rounding of a transform. So much may wrap around, or be left without a band.
_NEGLIGIBLE = 1e-14
# A claim needs no band if its chance is below this, and the others' squares add up to less than this share of its own.
_ALONE = 1e-5
# The atoms of the sum are listed one by one if together they have this chance, and no step takes more pairs than this.
_ATOMS_MATTER = 1e-6
_MOST_PAIRS = 2**16
# The knots of a table are about so far apart in the logit, at a fineness of zero.
_KNOT_GAP = 0.05


class QuantileTable(NamedTuple):
    """The `values` of a distribution at rising `logits` of its cdf."""

    logits: Array
    values: Array

    def __call__(self, logits: Array | float) -> Array:
        return np.asarray(np.interp(logits, self.logits, self.values))


class _Histogram(NamedTuple):
    """Part of a distribution, with its `chances` spread evenly between consecutive `edges`."""

    edges: Array
    chances: Array


class _Atoms(NamedTuple):
    """Part of a distribution, with its `chances` at rising `values`."""

    values: Array
    chances: Array


class _Grid(NamedTuple):
    """So many `points`, a `step` apart. A claim is placed by its distance from the `centre`, around a circle."""

    centre: float
    step: float
    points: int


def sum_of_claims(claim: Slices, count: int, fineness: int) -> QuantileTable:
    """Return the quantiles of the sum of `count` independent claims."""
    bands = list(_bands(claim, count))
    banded = claim.take(slice(bands[-1].stop))
    atoms = _atoms_of_sum(banded, count)
    histograms = []
    for band in bands:
        if atoms is None or not claim.is_atom[: band.stop].all():
            histograms.append(_histogram_of_band(claim, band, count, fineness, without_atoms=atoms is not None))
    beyond = claim.take(slice(bands[-1].stop, None))
    if beyond.chance.size:
        histograms.append(_one_vast_claim(beyond, count, np.average(banded.mean, weights=banded.chance)))

    table = _merged(histograms, atoms or _Atoms(np.zeros(0), np.zeros(0)))
    table = table._replace(values=np.clip(table.values, count * claim.low.min(), count * claim.high.max()))
    return _thinned(table, _KNOT_GAP / 2**fineness)


def _bands(claim: Slices, count: int) -> Iterator[slice]:
    """Yield the slices of each band. Those beyond the last are so large or so rare that they need no transform."""
    magnitude = claim.magnitude
    expected_beyond = count * _sums_from(claim.chance)[1:]
    squares = count * np.cumsum(claim.chance * claim.mean**2)
    is_alone = (expected_beyond < _ALONE) & (squares < _ALONE * magnitude**2)
    # An atom, such as a limit, must stay one. Only a band keeps it so.
    is_alone &= count * _sums_from(claim.chance * claim.is_atom)[1:] < _NEGLIGIBLE
    last = int(np.argmax(is_alone | (expected_beyond < _NEGLIGIBLE)))

    start = 0
    stop = int(np.argmax(expected_beyond < min(-np.log(_FIRST_BAND), count * (1 - _FIRST_BAND)))) + 1
    while start <= last:
        yield slice(start, stop)
        start = stop
        stop = int(np.searchsorted(magnitude, _BAND_RATIO * magnitude[stop - 1], side="right"))
        stop = min(max(stop, start + 1), last + 1)


def _sums_from(chances: Array) -> Array:
    """Return the sum from each place to the end, and a last zero."""
    return np.append(np.cumsum(chances[::-1])[::-1], 0.0)


def _histogram_of_band(claim: Slices, band: slice, count: int, fineness: int, without_atoms: bool) -> _Histogram:
    """Return the sums whose largest claim is in the band. `without_atoms`, it lacks those of nothing but atoms."""
    bounded = claim.take(slice(band.stop))
    centre = float(np.average(bounded.mean, weights=bounded.chance))
    below, above = _reach(bounded, centre, count)
    points = _GRID_POINTS * 2**fineness
    # A few points to spare, since a claim is spread over the five that are nearest.
    grid = _Grid(centre, (below + above) / (points - 16), points)

    lower = claim.take(slice(band.start))
    within = claim.take(band)
    chance_beyond = claim.chance[band.stop :].sum()
    transform = _transform_of_band(lower, within, chance_beyond, count, grid)
    if without_atoms:
        chance_beyond += bounded.chance[~bounded.is_atom].sum()
        lower = lower.take(lower.is_atom)
        within = within.take(within.is_atom)
        transform -= _transform_of_band(lower, within, chance_beyond, count, grid)

    first = -int(below / grid.step) - 8
    chances = np.roll(fft.irfft(transform, points), -first)
    return _Histogram(count * centre + grid.step * (first - 0.5 + np.arange(points + 1)), chances)


def _reach(claim: Slices, mean: float, count: int) -> tuple[float, float]:
    """Return how far the sum may be below its mean, and how far above, by Bennett's inequality."""
    squares = (claim.mean - mean) ** 2 + (claim.high - claim.low) ** 2 / 12
    variance = count * np.average(squares, weights=claim.chance)
    # A claim that is all but certain still needs a grid of some width.
    bounds = np.maximum([mean - claim.low.min(), claim.high.max() - mean], 1e-9 * abs(mean))
    # The chance beyond t is at most exp(−h · variance / bound²), where h = (1 + u) log(1 + u) − u and
    # u = bound · t / variance. Lambert's W solves that for u.
    h = np.clip(-np.log(_NEGLIGIBLE) * bounds**2 / variance, 0, 1e100)
    u = np.where(h < 1e-6, np.sqrt(2 * h), np.expm1(1 + special.lambertw((h - 1) / np.e).real))
    reach = np.clip(u / h * -np.log(_NEGLIGIBLE), 1, count) * bounds
    return float(reach[0]), float(reach[1])


def _transform_of_band(lower: Slices, within: Slices, chance_beyond: float, count: int, grid: _Grid) -> Array:
    """Return φⁿ − ψⁿ. Both are kept as their differences from 1, whose digits the power would otherwise lose."""
    chance_within = within.chance.sum()
    of_lower = _transform_less_chance(lower, grid)
    of_within = _transform_less_chance(within, grid)
    psi_less_one = of_lower - (chance_within + chance_beyond)
    phi_less_psi = of_within + chance_within
    log_psi = special.log1p(psi_less_one)
    log_phi = special.log1p(of_lower + of_within - chance_beyond)
    log_ratio = count * special.log1p(phi_less_psi / (1 + psi_less_one))
    psi_power = _power(log_psi, count)
    return np.where(np.abs(log_ratio) < 1, psi_power * special.expm1(log_ratio), _power(log_phi, count) - psi_power)


def _power(logs: Array, count: int) -> Array:
    """Return exp(count · logs), which is zero where a log is −∞."""
    return np.asarray(np.exp(count * logs.real + 1j * (count * logs.imag)))


def _transform_less_chance(slices: Slices, grid: _Grid) -> Array:
    """Return the transform of these slices, less its value at a frequency of zero."""
    weights = _on_grid(slices, grid)
    weights[0] = 0.0
    transform = fft.rfft(weights)
    return np.asarray(transform - transform[0])


def _on_grid(slices: Slices, grid: _Grid) -> Array:
    """Return weights on the grid that have the slices' first four moments (local moment matching).

    To keep only the mean would add to each claim's variance, so that more claims would need a finer grid.
    """
    # Each slice is taken as even about its mean, and stands as points that are at most half a step apart.
    widths = 2 * np.minimum(slices.mean - slices.low, slices.high - slices.mean) / grid.step
    parts = np.where(widths > 0, np.ceil(2 * widths) + 1, 1).astype(np.intp)
    owners = np.repeat(np.arange(parts.size), parts)
    numbers = np.arange(owners.size) - (np.cumsum(parts) - parts)[owners]
    # This spacing gives the points the variance of the slice.
    gaps = widths / np.sqrt(np.maximum(parts**2 - 1, 1))
    positions = ((slices.mean - grid.centre) / grid.step)[owners] + gaps[owners] * (numbers - (parts[owners] - 1) / 2)
    chances = (slices.chance / parts)[owners]

    # Each point goes to the five nearest nodes, with the weights of Lagrange's interpolation.
    nearest = np.round(positions)
    t = positions - nearest
    outer = chances * t * (t * t - 1) / 24
    inner = chances * t * (4 - t * t) / 6
    middle = chances * (t * t - 1) * (t * t - 4) / 4
    lagrange = np.concatenate([outer * (t - 2), inner * (t - 1), middle, inner * (t + 1), outer * (t + 2)])
    places = (nearest.astype(np.intp) + np.arange(-2, 3)[:, None]) % grid.points
    return np.bincount(places.ravel(), lagrange, grid.points).astype(float)


def _atoms_of_sum(claim: Slices, count: int) -> _Atoms | None:
    """Return the sums of nothing but atoms, by repeated squaring; None if they are too unlikely or too many to list."""
    atoms = claim.take(claim.is_atom)
    if atoms.chance.sum() ** count < _ATOMS_MATTER and (count > 1 or not atoms.chance.size):
        return None
    power: _Atoms | None = _Atoms(np.zeros(1), np.ones(1))
    for digit in f"{count:b}":
        power = power and _added(power, power)
        if digit == "1":
            power = power and _added(power, _Atoms(atoms.mean, atoms.chance))
    return power


def _added(first: _Atoms, second: _Atoms) -> _Atoms | None:
    if first.values.size * second.values.size > _MOST_PAIRS:
        return None
    values, value_of_pair = np.unique(np.add.outer(first.values, second.values).ravel(), return_inverse=True)
    chances = np.bincount(value_of_pair, np.outer(first.chances, second.chances).ravel())
    matters = chances > _NEGLIGIBLE * chances.max()
    return _Atoms(values[matters], chances[matters])


def _one_vast_claim(beyond: Slices, count: int, mean_of_others: float) -> _Histogram:
    """Return the sums in which one claim is beyond all bands. Beside it, the others can be taken at their mean."""
    beyond = beyond.take(np.argsort(beyond.mean))
    edges = np.maximum.accumulate(np.column_stack([beyond.low, beyond.high]).ravel())
    chances = np.column_stack([count * beyond.chance, np.zeros(beyond.chance.size)]).ravel()[:-1]
    return _Histogram(edges + (count - 1) * mean_of_others, chances)


def _merged(histograms: list[_Histogram], atoms: _Atoms) -> QuantileTable:
    """Return the table of all parts. Chances are added from both ends, so that both tails keep their digits."""
    distinct = np.unique(np.concatenate([atoms.values, *(histogram.edges for histogram in histograms)]))
    # An atom has two knots: the first leaves it above, and the second below.
    knots = np.sort(np.append(distinct, atoms.values))
    is_second = np.append(False, knots[1:] == knots[:-1])
    atoms_below = np.searchsorted(atoms.values, knots) + is_second
    below = np.append(0.0, np.cumsum(atoms.chances))[atoms_below]
    above = _sums_from(atoms.chances)[atoms_below]
    for edges, chances in histograms:
        below += np.interp(knots, edges, np.append(0.0, np.cumsum(chances)))
        above += np.interp(knots, edges, _sums_from(chances))

    # Rounding, and ripples beside a jump of the density, can leave a tail below zero. Each tail is made to fall
    # from the median outwards.
    logits = np.log(np.maximum(below, 1e-300)) - np.log(np.maximum(above, 1e-300))
    middle = int(np.argmax(logits >= 0))
    logits[middle:] = np.maximum.accumulate(logits[middle:])
    logits[:middle] = np.minimum.accumulate(logits[:middle][::-1])[::-1]
    return QuantileTable(logits, knots)


def _thinned(table: QuantileTable, gap: float) -> QuantileTable:
    """Return the table with only the first and the last knot in each gap of the logit, and both sides of any jump."""
    is_boundary = np.diff(np.floor(table.logits / gap)) > 0
    rises = np.diff(table.values)
    is_boundary[1:] |= rises[1:] > 100 * rises[:-1]
    kept = np.append(True, is_boundary) | np.append(is_boundary, True)
    return QuantileTable(table.logits[kept], table.values[kept])

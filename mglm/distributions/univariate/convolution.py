"""The distribution of the sum of a given number of claims, by the fast Fourier transform.

No one grid can both resolve the usual claims and reach a heavy tail. So the outcomes are split by the *band* of sizes
in which their largest claim lies, and each band has a grid of its own. If φ is the transform of the claims up to the
top of a band, and ψ that of the claims below it, then the band's outcomes have the transform φⁿ − ψⁿ. Their claims are
bounded, so Bennett's inequality says how far to pad the grid against wrap-around.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from mglm.distributions.univariate.discretised import Slices
from mglm.numerics import Array

# The points of a band's grid at a fineness of zero. Each step of fineness doubles them.
_GRID_POINTS = 512
# The points to spare at each end of a grid, since a claim is spread over the five that are nearest.
_SPARE_POINTS = 8
# The top of each band is so many times that of the one before.
_BAND_RATIO = 4.0
# All the claims lie in the first band with at least about this probability.
_FIRST_BAND_PROBABILITY = 0.05
# A probability that is lost in the rounding of a transform. So much may wrap around, or be left without a band.
_NEGLIGIBLE_PROBABILITY = 1e-14
# A claim dominates the sum, and needs no band, if its probability is below this, and the squares of the other claims
# add up to less than this fraction of its square.
_DOMINANCE_TOLERANCE = 1e-5
# A claim that is all but certain still needs a grid of some width. It gets this fraction of its mean.
_MIN_RELATIVE_WIDTH = 1e-9
# Below the first of these values of Bennett's h(u), Lambert's W is too near its branch point, and h ≈ u²/2 serves.
# The second keeps h finite where the variance is zero.
_SMALL_BENNETT_H = 1e-6
_MAX_BENNETT_H = 1e100
# The atoms of the sum are listed one by one if together they have this probability, and if no convolution of two
# lists takes more pairs than this.
_MIN_ATOM_PROBABILITY = 1e-6
_MAX_PAIRS = 2**16
# Tail probabilities are kept above this, so that they have a log.
_MIN_TAIL = 1e-300
# The knots of a table are about so far apart in the logit, at a fineness of zero.
_KNOT_GAP = 0.05
# The quantile function is taken to jump where it rises so many times as much as between the two knots before.
_JUMP_RATIO = 100


class QuantileTable(NamedTuple):
    """A quantile function, as a table for linear interpolation.

    Attributes:
        logits: Rising values of log(F / (1 − F)), where F is the cdf.
        values: The quantile at each of them.
    """

    logits: Array
    values: Array

    def __call__(self, logits: Array | float) -> Array:
        """Return the quantiles at these logits of the cdf, by linear interpolation in the table."""
        return np.asarray(np.interp(logits, self.logits, self.values))


class _Histogram(NamedTuple):
    """A continuous part of a distribution, with its `probabilities` spread evenly between consecutive `edges`."""

    edges: Array
    probabilities: Array


class _Atoms(NamedTuple):
    """A discrete part of a distribution, with its `probabilities` at rising `values`."""

    values: Array
    probabilities: Array


class _Grid(NamedTuple):
    """An even grid for the discrete Fourier transform, which wraps around like a circle.

    Attributes:
        centre: The size of a claim at point number zero. A claim is placed by its distance from the centre.
        step: The distance between neighbouring points.
        n_points: The number of points.
    """

    centre: float
    step: float
    n_points: int


def sum_of_claims(claim: Slices, count: int, fineness: int) -> QuantileTable:
    """Return the quantile function of the sum of `count` independent claims.

    The distribution of the sum is put together from three kinds of part. Sums of nothing but atoms are listed exactly,
    if they are few. The other sums are split by the band of sizes that holds their largest claim, and each band gets a
    histogram by the fast Fourier transform. Beyond the last band, a single claim dominates the sum.

    Args:
        claim: The discretised distribution of one claim, in rising order of magnitude.
        count: The number of claims.
        fineness: The accuracy, from zero up. Each step doubles the points of the grids and the knots of the table.
    """
    bands = list(_bands(claim, count))
    in_bands = claim.take(slice(bands[-1].stop))
    beyond_bands = claim.take(slice(bands[-1].stop, None))

    atoms = _atoms_of_sum(in_bands, count)
    atoms_are_listed = atoms is not None
    if atoms is None:
        atoms = _Atoms(np.zeros(0), np.zeros(0))

    histograms = []
    for band in bands:
        if atoms_are_listed and claim.is_atom[: band.stop].all():
            # The list already has every sum of this band.
            continue
        histograms.append(_histogram_of_band(claim, band, count, fineness, without_atoms=atoms_are_listed))
    if beyond_bands.probability.size:
        mean_in_bands = np.average(in_bands.mean, weights=in_bands.probability)
        histograms.append(_histogram_of_dominant_claim(beyond_bands, count, mean_in_bands))

    table = _quantile_table(histograms, atoms)
    possible_values = np.clip(table.values, count * claim.low.min(), count * claim.high.max())
    return _thin_table(table._replace(values=possible_values), _KNOT_GAP / 2**fineness)


def _bands(claim: Slices, count: int) -> Iterator[slice]:
    """Yield consecutive bands of claim sizes, each as a range of positions among the slices of one claim.

    A slice is a narrow range of one claim's values, with its probability and its mean. The slices are in rising order
    of magnitude. The first band is wide enough to have a fair probability of holding all `count` claims. From there,
    the tops of the bands grow geometrically. Claims beyond the last band need no transform: they are negligibly rare,
    or so large that one of them dominates the sum.
    """
    magnitude = claim.magnitude
    # For each slice, expectations among `count` claims: of the number beyond it, and of the sum of squares up to it.
    n_claims_beyond = count * _tail_sums(claim.probability)[1:]
    n_atoms_beyond = count * _tail_sums(claim.probability * claim.is_atom)[1:]
    sum_of_squares = count * np.cumsum(claim.probability * claim.mean**2)

    is_dominant = (n_claims_beyond < _DOMINANCE_TOLERANCE) & (sum_of_squares < _DOMINANCE_TOLERANCE * magnitude**2)
    # An atom, such as a limit, must stay one. Only a band keeps it so.
    is_dominant &= n_atoms_beyond < _NEGLIGIBLE_PROBABILITY
    last_position = int(np.argmax(is_dominant | (n_claims_beyond < _NEGLIGIBLE_PROBABILITY)))

    # If m claims are expected beyond a slice, then none is with a probability near exp(−m); for one claim, 1 − m.
    max_beyond_first_band = min(-np.log(_FIRST_BAND_PROBABILITY), count * (1 - _FIRST_BAND_PROBABILITY))
    start = 0
    stop = int(np.argmax(n_claims_beyond < max_beyond_first_band)) + 1
    while start <= last_position:
        yield slice(start, stop)
        start = stop
        next_top = _BAND_RATIO * magnitude[stop - 1]
        stop = int(np.searchsorted(magnitude, next_top, side="right"))
        stop = min(max(stop, start + 1), last_position + 1)


def _tail_sums(probabilities: Array) -> Array:
    """Return the sum of the probabilities from each position to the end, followed by a last zero."""
    return np.append(np.cumsum(probabilities[::-1])[::-1], 0.0)


def _histogram_of_band(claim: Slices, band: slice, count: int, fineness: int, without_atoms: bool) -> _Histogram:
    """Return the part of the distribution of a sum of claims in which the largest claim lies in this band.

    It is the inverse Fourier transform of φⁿ − ψⁿ, where φ is the transform of the claims up to the top of the band,
    ψ is that of the claims below the band, and n is the `count`.

    A band is a range of claim sizes. The histogram's probabilities add up to the probability of this part, not to 1.

    Args:
        claim: The discretised distribution of one claim, in rising order of magnitude.
        band: The positions of the band's slices.
        count: The number of claims in the sum.
        fineness: The accuracy, from zero up. Each step doubles the points of the grid.
        without_atoms: Whether to leave out the sums of nothing but atoms, because they are listed elsewhere.
    """
    up_to_top = claim.take(slice(band.stop))
    mean_claim = float(np.average(up_to_top.mean, weights=up_to_top.probability))
    width_below, width_above = _bennett_widths(up_to_top, mean_claim, count)
    n_points = _GRID_POINTS * 2**fineness
    step = (width_below + width_above) / (n_points - 2 * _SPARE_POINTS)
    grid = _Grid(mean_claim, step, n_points)

    below_band = claim.take(slice(band.start))
    in_band = claim.take(band)
    probability_beyond = claim.probability[band.stop :].sum()
    transform = _transform_of_band(below_band, in_band, probability_beyond, count, grid)
    if without_atoms:
        atoms_below_band = below_band.take(below_band.is_atom)
        atoms_in_band = in_band.take(in_band.is_atom)
        probability_left_out = probability_beyond + up_to_top.probability[~up_to_top.is_atom].sum()
        transform -= _transform_of_band(atoms_below_band, atoms_in_band, probability_left_out, count, grid)

    # Point zero of the circle is the mean of the sum. It is turned so that the lowest sum comes first.
    first_point = -int(width_below / step) - _SPARE_POINTS
    probabilities = np.roll(fft.irfft(transform, n_points), -first_point)
    edges = count * mean_claim + step * (first_point - 0.5 + np.arange(n_points + 1))
    return _Histogram(edges, probabilities)


def _bennett_widths(claim: Slices, mean: float, count: int) -> tuple[float, float]:
    """Return how far a sum of `count` bounded claims may be below its mean, and how far above.

    Let the sum have the variance v, and let no claim be more than b from its `mean` on one side. By Bennett's
    inequality, the sum is more than t from its mean on that side with a probability of at most exp(−h·v / b²), where
    h = (1 + u)·log(1 + u) − u and u = b·t / v. Each width is the t at which that probability becomes negligible.
    """
    # A slice is taken to be uniform, so its variance is its width² / 12.
    mean_squares = (claim.mean - mean) ** 2 + (claim.high - claim.low) ** 2 / 12
    variance = count * np.average(mean_squares, weights=claim.probability)
    b = np.maximum([mean - claim.low.min(), claim.high.max() - mean], _MIN_RELATIVE_WIDTH * abs(mean))

    exponent = -np.log(_NEGLIGIBLE_PROBABILITY)
    h = np.clip(exponent * b**2 / variance, 0, _MAX_BENNETT_H)
    u_by_lambert = np.expm1(1 + special.lambertw((h - 1) / np.e).real)
    u = np.where(h < _SMALL_BENNETT_H, np.sqrt(2 * h), u_by_lambert)

    # This is t = u·v / b. It has room for one claim at its bound, and needs no more than for all of them.
    width_below, width_above = np.clip(u / h * exponent, 1, count) * b
    return float(width_below), float(width_above)


def _transform_of_band(
    below_band: Slices, in_band: Slices, probability_left_out: float, count: int, grid: _Grid
) -> Array:
    """Return φⁿ − ψⁿ at the grid's frequencies: the Fourier transform of the sums whose largest claim is in a band.

    A band is a range of claim sizes. A slice is a narrow range of one claim's values, with its probability and its
    mean. Here n is the `count`, ψ is the transform of the slices `below_band`, and φ is that of those and the slices
    `in_band` together. `probability_left_out` is the probability that a claim is in neither. Both φ and ψ are kept as
    their differences from 1, whose digits the power would otherwise lose.
    """
    probability_in_band = in_band.probability.sum()
    reduced_below = _transform_less_probability(below_band, grid)
    reduced_in_band = _transform_less_probability(in_band, grid)

    psi_less_one = reduced_below - (probability_in_band + probability_left_out)
    phi_less_one = reduced_below + reduced_in_band - probability_left_out
    phi_less_psi = reduced_in_band + probability_in_band
    psi_power = _power_from_log(special.log1p(psi_less_one), count)
    phi_power = _power_from_log(special.log1p(phi_less_one), count)

    # Where the two powers are close, their difference cancels. It is then ψⁿ·(exp(n·log(φ/ψ)) − 1).
    log_ratio = count * special.log1p(phi_less_psi / (1 + psi_less_one))
    return np.where(np.abs(log_ratio) < 1, psi_power * special.expm1(log_ratio), phi_power - psi_power)


def _power_from_log(log_z: Array, count: int) -> Array:
    """Return zⁿ = exp(n · log z), for a complex z and n = `count`.

    The real and imaginary parts are multiplied apart, so that log z = −∞ gives zero and not NaN.
    """
    return np.asarray(np.exp(count * log_z.real + 1j * (count * log_z.imag)))


def _transform_less_probability(slices: Slices, grid: _Grid) -> Array:
    """Return the discrete Fourier transform of these slices, less its value at frequency zero: their probability."""
    weights = _grid_weights(slices, grid)
    # Point zero adds the same to every frequency. It would cancel below, and cost digits.
    weights[0] = 0.0
    transform = fft.rfft(weights)
    return np.asarray(transform - transform[0])


def _grid_weights(slices: Slices, grid: _Grid) -> Array:
    """Return a weight for each point of the grid, to stand for the slices (local moment matching).

    A slice is a narrow range of one claim's values, with its probability and its mean. The weights go into a Fourier
    transform, so the grid wraps around. The slices are first turned into point masses. Each goes to the five nearest
    points of the grid, with the weights of Lagrange's interpolation, which keep its first four moments. Some weights
    are negative. To keep only the mean would add to each claim's variance, so that more claims would need a finer grid.
    """
    positions, probabilities = _point_masses(slices, grid)
    nearest_points = np.round(positions)
    t = positions - nearest_points

    # The Lagrange polynomials for the points at −2, −1, 0, 1 and 2. Those at ±2, and those at ±1, share a factor.
    outer = probabilities * t * (t * t - 1) / 24
    inner = probabilities * t * (4 - t * t) / 6
    middle = probabilities * (t * t - 1) * (t * t - 4) / 4
    weights = np.concatenate([outer * (t - 2), inner * (t - 1), middle, inner * (t + 1), outer * (t + 2)])

    points = (nearest_points.astype(np.intp) + np.arange(-2, 3)[:, None]) % grid.n_points
    return np.bincount(points.ravel(), weights, grid.n_points).astype(float)


def _point_masses(slices: Slices, grid: _Grid) -> tuple[Array, Array]:
    """Return the positions and the probabilities of point masses that stand for the slices.

    A slice is a narrow range of one claim's values, with its probability and its mean. It is taken as uniform about its
    mean, out to its nearer end. It becomes equal masses with the mean and the variance of that uniform, which are at
    most half a step of the grid apart. Positions are in steps from the centre of the grid.
    """
    slice_positions = (slices.mean - grid.centre) / grid.step
    widths = 2 * np.minimum(slices.mean - slices.low, slices.high - slices.mean) / grid.step
    n_masses = np.where(widths > 0, np.ceil(2 * widths) + 1, 1).astype(np.intp)
    # m masses that are g apart have the variance g²·(m² − 1)/12. A uniform slice has width²/12.
    gaps = widths / np.sqrt(np.maximum(n_masses**2 - 1, 1))

    slice_of_mass = np.repeat(np.arange(n_masses.size), n_masses)
    first_mass_of_slice = np.cumsum(n_masses) - n_masses
    number_in_slice = np.arange(slice_of_mass.size) - first_mass_of_slice[slice_of_mass]
    gaps_from_mean = number_in_slice - (n_masses[slice_of_mass] - 1) / 2

    positions = slice_positions[slice_of_mass] + gaps[slice_of_mass] * gaps_from_mean
    probabilities = (slices.probability / n_masses)[slice_of_mass]
    return positions, probabilities


def _atoms_of_sum(claim: Slices, count: int) -> _Atoms | None:
    """Return the atoms of a sum of `count` claims, which are the outcomes in which every claim is at an atom.

    They are the claim's atoms convolved `count` times, by repeated squaring. Return None if they are too unlikely to
    matter, or too many to list. The atoms of a single claim are always worth listing.
    """
    atom_slices = claim.take(claim.is_atom)
    if not atom_slices.probability.size:
        return None
    if count > 1 and atom_slices.probability.sum() ** count < _MIN_ATOM_PROBABILITY:
        return None

    of_one_claim = _Atoms(atom_slices.mean, atom_slices.probability)
    atoms = _Atoms(np.zeros(1), np.ones(1))
    # Each binary digit of the count doubles the number of claims so far, and a 1 then adds another claim.
    for digit in f"{count:b}":
        convolved = _convolve_atoms(atoms, atoms)
        if convolved is not None and digit == "1":
            convolved = _convolve_atoms(convolved, of_one_claim)
        if convolved is None:
            return None
        atoms = convolved
    return atoms


def _convolve_atoms(first: _Atoms, second: _Atoms) -> _Atoms | None:
    """Return the atoms of the sum of two independent discrete variables, or None if there are too many pairs.

    Atoms that are negligible beside the likeliest one are dropped.
    """
    if first.values.size * second.values.size > _MAX_PAIRS:
        return None
    pair_sums = np.add.outer(first.values, second.values).ravel()
    pair_probabilities = np.outer(first.probabilities, second.probabilities).ravel()

    values, value_of_pair = np.unique(pair_sums, return_inverse=True)
    probabilities = np.bincount(value_of_pair, pair_probabilities)
    is_kept = probabilities > _NEGLIGIBLE_PROBABILITY * probabilities.max()
    return _Atoms(values[is_kept], probabilities[is_kept])


def _histogram_of_dominant_claim(large_claims: Slices, count: int, mean_of_others: float) -> _Histogram:
    """Return the part of the distribution of a sum in which one of `count` claims is among the `large_claims`.

    Those are narrow ranges of sizes, so rare that two claims are taken never to fall in them. So each range has `count`
    times its probability. They are so large that each of the other claims can be taken at its mean, `mean_of_others`.
    """
    large_claims = large_claims.take(np.argsort(large_claims.mean))
    ends_of_slices = np.column_stack([large_claims.low, large_claims.high]).ravel()
    edges = np.maximum.accumulate(ends_of_slices)

    # The bins are the slices and, with no probability, the gaps between them.
    probabilities = np.zeros(edges.size - 1)
    probabilities[::2] = count * large_claims.probability
    return _Histogram(edges + (count - 1) * mean_of_others, probabilities)


def _quantile_table(histograms: list[_Histogram], atoms: _Atoms) -> QuantileTable:
    """Return the quantile function of the distribution whose parts are these histograms and atoms.

    Its knots are all their edges and values. The cdf is added up from below and the survival function from above, so
    that both tails keep their digits.
    """
    all_edges = [histogram.edges for histogram in histograms]
    distinct_values = np.unique(np.concatenate([atoms.values, *all_edges]))

    # An atom has two knots. Its probability counts as above the first, and as below the second.
    knots = np.sort(np.append(distinct_values, atoms.values))
    is_second_knot = np.append(False, knots[1:] == knots[:-1])
    n_atoms_below = np.searchsorted(atoms.values, knots) + is_second_knot
    cdf = np.append(0.0, np.cumsum(atoms.probabilities))[n_atoms_below]
    sf = _tail_sums(atoms.probabilities)[n_atoms_below]
    for edges, probabilities in histograms:
        cdf += np.interp(knots, edges, np.append(0.0, np.cumsum(probabilities)))
        sf += np.interp(knots, edges, _tail_sums(probabilities))

    # Rounding, and ripples beside a jump of the density, can leave a tail below zero. Each tail is made to fall
    # from the median outwards.
    logits = np.log(np.maximum(cdf, _MIN_TAIL)) - np.log(np.maximum(sf, _MIN_TAIL))
    median_knot = int(np.argmax(logits >= 0))
    logits[median_knot:] = np.maximum.accumulate(logits[median_knot:])
    logits[:median_knot] = np.minimum.accumulate(logits[:median_knot][::-1])[::-1]
    return QuantileTable(logits, knots)


def _thin_table(table: QuantileTable, logit_gap: float) -> QuantileTable:
    """Return the table of quantiles with fewer knots.

    The logits are cut into bins of width `logit_gap`, and only the first and the last knot in each bin are kept. So
    are the knots on both sides of a jump in the quantile.
    """
    # One flag for each pair of neighbouring knots.
    is_break = np.diff(np.floor(table.logits / logit_gap)) > 0
    rises = np.diff(table.values)
    is_break[1:] |= rises[1:] > _JUMP_RATIO * rises[:-1]

    is_after_break = np.append(True, is_break)
    is_before_break = np.append(is_break, True)
    is_kept = is_after_break | is_before_break
    return QuantileTable(table.logits[is_kept], table.values[is_kept])

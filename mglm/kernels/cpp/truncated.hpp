// The standard normal law on intervals; see the functions of these names in Python.
#pragma once

#include <vector>

#include "arrays.hpp"

namespace mglm::MGLM_MODULE {

constexpr double NARROW = 1e-3, PEAK = 0.3989422804014327;
// An end beyond this is open.
constexpr double OPEN = 1e4;

// The mass below x, as `rest` times exp(`log_scale`), so that it never underflows. `kernel` is exp(−x²/2) on that
// scale.
struct Mass {
    Real log_scale, rest, kernel;
};

INLINE Mass mass_below(Real x) {
    const Real exponent = -0.5 * x * x, kernel = exp(exponent), tail = scaled_tail(x);
    return {x > 0 ? Real{} : exponent, x > 0 ? 1 - kernel * tail : tail, x > 0 ? kernel : all(1)};
}

// An interval that lies mostly above zero is mirrored, since small masses keep their digits.
struct Interval {
    Real log_mass, at_low, at_high;

    INLINE Interval(Real low, Real high) {
        const auto mirrored = low > -high;
        const Real near = mirrored ? -low : high, far = mirrored ? -high : low, middle = 0.5 * (low + high);
        const Mass below = mass_below(near);
        const Real kernel = exp(-0.5 * far * far - below.log_scale), rest = below.rest - kernel * scaled_tail(far);
        const auto narrow = high - low < NARROW;
        log_mass = (narrow ? -0.5 * middle * middle : below.log_scale) + log(narrow ? PEAK * (high - low) : rest);
        const Real unit = PEAK / rest;
        at_low = unit * (mirrored ? below.kernel : kernel), at_high = unit * (mirrored ? kernel : below.kernel);
    }
};

inline nb::object truncated_terms(const Column& lows, const Column& highs) {
    const Size rows = length(lows);
    rows_of(highs, rows);
    const auto out = Out<>::empty(5, rows);
    by_strips(rows, [&](Size start, Size count) {
        const Padded low(lows.data(), start, count, 0), high(highs.data(), start, count, 1);
        for (Size i = 0; i < count; i += LANES) {
            const Interval own(low[i], high[i]);
            const auto narrow = high[i] - low[i] < NARROW;
            const Real mean = own.at_low - own.at_high, quarter = -0.25 * (low[i] + high[i]);
            const std::array<Real, 5> found{
                own.log_mass, narrow ? quarter : -own.at_low, narrow ? quarter : own.at_high,
                narrow ? all(0.5) : own.at_low * (mean - low[i]), narrow ? all(0.5) : own.at_high * (high[i] - mean)};
            for (Size k = 0; k < 5; ++k) store(out.data + k * rows + start + i, found[k], count - i);
        }
    });
    return out.array;
}

inline nb::object log_masses_by_group(const Column& lows, const Column& highs, const Column& slopes,
                                      const Column& weights, const Keys& group, const Matrix& nodes) {
    const Size rows = length(group), groups = length(nodes), width = length(nodes, 1);
    rows_of(lows, rows), rows_of(highs, rows), rows_of(slopes, rows), rows_of(weights, rows);
    const auto out = Out<>::empty(groups, width);
    std::fill_n(out.data, groups * width, 0.0);
    by_rows(group, groups, [&](Size row, Size key) {
        const double low = lows(row), high = highs(row), slope = slopes(row), weight = weights(row);
        if (weight == 0) return;
        for (Size i = 0; i < width; i += LANES) {
            const Real shift = slope * load(nodes.data() + key * width + i, width - i, 0);
            Real found;
            if (low < -OPEN) {
                const Mass below = mass_below(high - shift);
                found = below.log_scale + log(below.rest);
            } else {
                found = Interval(low - shift, high - shift).log_mass;
            }
            double* sums = out.data + key * width + i;
            store(sums, load(sums, width - i) + weight * found, width - i);
        }
    });
    return out.array;
}

inline nb::object mixture_tails(const Matrix& centres, const Matrix& weights, const Matrix& x, const Column& signs) {
    const Size rows = length(x), points = length(x, 1), parts = length(centres, 1);
    rows_of(centres, rows), rows_of(weights, rows), rows_of(signs, points);
    require(length(weights, 1) == parts, "the shapes disagree");
    const auto out = Out<>::empty(2, rows * points);
    {
        const Unlocked unlocked;
        for (Size row = 0; row < rows; ++row) {
            const double *centre = centres.data() + row * parts, *weight = weights.data() + row * parts;
            for (Size i = 0; i < points; i += LANES) {
                const Real at = load(x.data() + row * points + i, points - i),
                           sign = load(signs.data() + i, points - i);
                Real mass{}, density{};
                for (Size k = 0; k < parts; ++k) {
                    const Real z = sign * (at - centre[k]), kernel = exp(-0.5 * z * z), tail = kernel * scaled_tail(z);
                    mass += weight[k] * (z > 0 ? 1 - tail : tail), density += weight[k] * kernel;
                }
                store(out.data + row * points + i, mass, points - i);
                store(out.data + (rows + row) * points + i, PEAK * density, points - i);
            }
        }
    }
    return out.array;
}

inline nb::object log_mean_weights(const In<double, 3>& roots, const In<double, 3>& scores, const Matrix& moves,
                                   const Matrix& points, const Column& shifts) {
    const Size bundles = length(scores), size = length(scores, 1), width = length(moves, 1), count = length(points);
    rows_of(roots, bundles), rows_of(moves, bundles), rows_of(shifts, bundles);
    require(length(roots, 1) == size && length(roots, 2) == size && length(points, 1) == size &&
                length(scores, 2) == 6 && count > 0,
            "the shapes disagree");
    const auto out = Out<>::empty(bundles, width);
    {
        const Unlocked unlocked;
        // A score is drawn at all points before the next, since one point's steps would wait for one another.
        std::vector<Real> draws(size * count), logs(count), centres(count), levels(count);
        for (Size b = 0; b < bundles; ++b) {
            for (Size first = 0; first < width; first += LANES) {
                const Real move = load(moves.data() + b * width + first, width - first, 0);
                std::fill(logs.begin(), logs.end(), Real{});
                for (Size i = 0; i < size; ++i) {
                    const double *own = scores.data() + 6 * (b * size + i),
                                 *root = roots.data() + (b * size + i) * size;
                    const double reading = own[4], variance = own[5], spread = root[i];
                    const double widening = 1 / (1 - spread * spread / variance), scale = spread * std::sqrt(widening);
                    const double sign = own[2] > -own[3] ? -1 : 1, unit = sign / scale;
                    const double near = own[sign < 0 ? 2 : 3], far = own[sign < 0 ? 3 : 2];
                    const double pull = 0.5 / (scale * scale + variance),
                                 shift = std::sqrt(static_cast<double>(i + 1)) * shifts(b);
                    for (Size p = 0; p < count; ++p) {
                        Real centre = own[0] + own[1] * move;
                        for (Size k = 0; k < i; ++k) centre += root[k] * draws[k * count + p];
                        centres[p] = centre - reading;
                    }
                    for (Size p = 0; p < count; ++p) {
                        const Real cavity = widening * centres[p];
                        const Real below = std::abs(far) > OPEN ? Real{} : normal_cdf((far - reading - cavity) * unit);
                        const Real mass = normal_cdf((near - reading - cavity) * unit) - below;
                        const double level = points(p, i) + shift;
                        logs[p] += log(max(mass, all(1e-300))) + pull * cavity * cavity;
                        levels[p] = clip(below + mass * (level - std::floor(level)), 1e-300, 1 - 1e-16);
                    }
                    Real* drawn = &draws[i * count];
                    for (Size p = 0; p < count; ++p) drawn[p] = -log(min(levels[p], 1 - levels[p]));
                    for (Size p = 0; p < count; ++p) {
                        const Real z = lower_score(drawn[p], log(drawn[p]));
                        drawn[p] =
                            ((widening - 1) * centres[p] + sign * scale * (levels[p] > 0.5 ? -z : z)) * (1 / spread);
                    }
                }
                Real top = logs[0], sum{};
                for (const Real own : logs) top = max(top, own);
                for (const Real own : logs) sum += exp(own - top);
                store(out.data + b * width + first, top + log(sum), width - first);
            }
        }
    }
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

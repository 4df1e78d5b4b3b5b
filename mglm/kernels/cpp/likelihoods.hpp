// Sums of logs, the Tweedie's series, and rectangles of more than two sides.
#pragma once

#include <vector>

#include "arrays.hpp"

namespace mglm::MGLM_MODULE {

// The least and the greatest, which are NaN if any is.
inline std::pair<double, double> extremes(const Column& x) {
    require(length(x) > 0, "there are no rows");
    Real low = all(x(0)), high = low, undefined{};
    by_strips(length(x), [&](Size start, Size count) {
        for (Size i = 0; i < count; i += LANES) {
            const Real own = load(x.data() + start + i, count - i, x(0));
            low = min(low, own), high = max(high, own), undefined = own == own ? undefined : own;
        }
    });
    const auto lows = lanes(low), highs = lanes(high);
    return {*std::min_element(lows.begin(), lows.end()) + total(undefined),
            *std::max_element(highs.begin(), highs.end()) + total(undefined)};
}

// One log serves the product of eight ordinary numbers, which cannot leave floating-point range.
inline double sum_log(const Column& x, const Weights& weights) {
    const double* counts = rows_of(weights, length(x));
    Real sum{};
    by_strips(length(x), [&](Size start, Size count) {
        const double* own = x.data() + start;
        Real low = all(1), high = low, quick{};
        for (Size i = 0; i < STRIP && count == STRIP && !counts; i += 8 * LANES) {
            Real product = all(1);
            for (Size k = 0; k < 8; ++k) {
                const Real factor = load(own + i + k * LANES);
                product *= factor, low = min(low, factor), high = max(high, factor);
            }
            quick += log(product);
        }
        if (count == STRIP && !counts && total(low > 1e-35 ? (high < 1e35 ? Real{} : high) : all(1)) == 0) {
            sum += quick;
            return;
        }
        const Padded weight(counts, start, count, 0);
        for (Size i = 0; i < count; i += LANES) sum += weight[i] * log(load(own + i, count - i));
    });
    return total(sum);
}

// Zero counts as the least double, whose log is taken as known since arithmetic on it is very slow.
INLINE Real xlogy(Real x, Real y) { return x * (y <= 0 ? all(-744.4400719213812) : log(y)); }

INLINE Real poisson_deviance(Real y, Real mu) { return 2 * (xlogy(y, y / mu) - y + mu); }

INLINE Real negative_binomial_terms(Real y, Real mu, Real dispersion) {
    return xlogy(y, mu) - (y + 1 / dispersion) * log1p(dispersion * mu);
}

// Stirling's series, after a shift by eight where the argument is small.
INLINE Real log_gamma(Real x) {
    static constexpr std::array<double, 7> C{1.0 / 12,   -1.0 / 360,      1.0 / 1260, -1.0 / 1680,
                                             1.0 / 1188, -691.0 / 360360, 1.0 / 156};
    const auto small = x < 8;
    const Real pair = x * (x + 7), rising = small ? pair * (pair + 6) * (pair + 10) * (pair + 12) : all(1);
    const Real z = small ? x + 8 : x, inverse = 1 / z;
    return (z - 0.5) * log(z) - z + 0.9189385332046727 + inverse * polynomial(inverse * inverse, C) - log(rising);
}

// The sums of the deviance, Pearson's statistic, the squared residuals, the means and the log-likelihood.
inline std::array<double, 5> poisson_sums(const Column& y, const Column& mu, const Weights& exposure,
                                          const Weights& weights) {
    const Size rows = length(y);
    const double *rates = rows_of(mu, rows), *times = rows_of(exposure, rows), *counts = rows_of(weights, rows);
    std::array<Real, 5> sums{};
    by_strips(rows, [&](Size start, Size count) {
        Real deviance{}, pearson{}, squares{}, means{}, saturated{};
        const Padded weighted(counts, start, count, 0);
        for (Size i = start; i < start + count; i += LANES) {
            const Real own = load(y.data() + i, rows - i), weight = weighted[i - start];
            const Real mean = load(rates + i, rows - i) * (times ? load(times + i, rows - i) : all(1));
            const Real inverse = 1 / mean, square = (own - mean) * (own - mean);
            deviance += weight * 2 * (xlogy(own, own * inverse) - own + mean);
            pearson += weight * square * inverse, squares += weight * square, means += weight * mean;
            saturated -= weight * own;
            // Most counts are 0 or 1, for which the rest is zero.
            if (total(own > 1 ? own : Real{}) > 0)
                saturated += weight * (own > 1 ? own * log(own) - log_gamma(own + 1) : Real{});
        }
        sums[0] += deviance, sums[1] += pearson, sums[2] += squares, sums[3] += means,
            sums[4] += saturated - 0.5 * deviance;
    });
    return {total(sums[0]), total(sums[1]), total(sums[2]), total(sums[3]), total(sums[4])};
}

// Each row's log Σ exp(j·slope)/(j!·Γ(jα)), over `sizes` values of j from `firsts`, at `strides`.
inline nb::object tweedie_series(const Column& slope, const Column& alpha, const Column& firsts, const Column& strides,
                                 const Column& sizes) {
    const auto series = [](Real own, Real shape, Real j, Real stride, Real size) {
        const auto each = lanes(size);
        const double most = std::min(*std::max_element(each.begin(), each.end()), 1e6);
        Real top = all(-INF), sum{};
        for (Size k = 0; static_cast<double>(k) < most; ++k, j += stride) {
            const Real term =
                size > static_cast<double>(k) ? j * own - log_gamma(j + 1) - log_gamma(j * shape) : all(-INF);
            const Real ratio = exp(-abs(term - top));
            sum = term > top ? sum * ratio + 1 : sum + ratio;
            top = max(term, top);
        }
        return top + log(sum);
    };
    return mapped(series, slope, alpha, firsts, strides, sizes);
}

// log Σ exp, of terms that come a vector at a time.
class LogSum {
   public:
    INLINE void add(Real term, Real weight) {
        const Real higher = max(term, top);
        sum = sum * exp(top - higher) + weight * exp(term - higher);
        top = higher;
    }

    double value() const {
        const auto tops = lanes(sum > 0 ? top : all(LEAST));
        const double highest = *std::max_element(tops.begin(), tops.end());
        return highest + std::log(total(sum * exp(min(top - highest, Real{}))));
    }

   private:
    static constexpr double LEAST = -1e300;
    Real top = all(LEAST), sum{};
};

// An Archimedean box's integral over the frailty; see the function of this name in Python.
inline nb::object over_frailty(const Column& log_t, const Matrix& widths, int order, const Column& nodes,
                               const Column& log_weights) {
    const Size rows = length(log_t), count = length(nodes);
    require(length(widths, 1) == rows && length(log_weights) == count, "the shapes disagree");
    const auto out = Out<>::empty(rows);
    {
        const Unlocked unlocked;
        for (Size row = 0; row < rows; ++row) {
            LogSum sum;
            for (Size i = 0; i < count; i += LANES) {
                const Real x = load(nodes.data() + i, count - i, nodes(i));
                Real term = load(log_weights.data() + i, count - i, -INF) + static_cast<double>(order) * x -
                            exp(x + log_t(row)),
                     product = all(1);
                for (Size j = 0; j < length(widths); ++j) {
                    // Below e⁻⁴⁰ a chance is its hazard, so sixteen factors stay in range.
                    const Real log_hazard = x + widths(j, row), kept = max(log_hazard, all(-40));
                    product *= -expm1(-exp(kept)), term += log_hazard - kept;
                    if (j % 16 == 15) term += log(product), product = all(1);
                }
                sum.add(term + log(product), all(1));
            }
            out.data[row] = sum.value();
        }
    }
    return out.array;
}

// Multiplies mass·exp(logs) by the factors. A product is taken to logs only when it nears the end of floating-point
// range.
inline void multiply(Strip<>& mass, Strip<>& logs, const Strip<>& factors, Size count) {
    Real small{};
    for (Size i = 0; i < count; i += LANES) small += load(&mass[i]) * load(&factors[i]) < 1e-300 ? all(1) : Real{};
    const bool restart = total(small) > 0;
    for (Size i = 0; i < count; i += LANES) {
        if (restart) store(&logs[i], load(&logs[i]) + log(load(&mass[i])));
        store(&mass[i], (restart ? all(1) : load(&mass[i])) * max(load(&factors[i]), all(1e-300)));
    }
}

// Genz's (1992) separation of variables. `points` is (sides, count) and `shifts` is (sides, rows), in 30 bits.
// `radii`, which is (rows, count), turns the normal law into Student's, and has these `weights`.
inline nb::object separated(const Matrix& low, const Matrix& high, const Matrix& root,
                            const In<std::uint32_t, 2>& points, const In<std::uint32_t, 2>& shifts,
                            const std::optional<Matrix>& radii, const std::optional<Matrix>& weights) {
    const Size sides = length(low), rows = length(low, 1), count = length(points, 1);
    rows_of(high, sides), rows_of(root, sides), rows_of(points, sides), rows_of(shifts, sides), rows_of(radii, rows);
    rows_of(weights, rows);
    require(length(high, 1) == rows && length(shifts, 1) == rows && length(root, 1) == sides &&
                (!radii || length(*radii, 1) == count) && (!weights || length(*weights, 1) == count),
            "the shapes disagree");
    const auto out = Out<>::empty(rows);
    std::vector<Strip<>> draws(sides);
    std::vector<double> signs(sides);
    const auto one_row = [&](Size row) {
        LogSum sum;
        for (Size start = 0; start < count; start += STRIP) {
            const Size some = std::min(STRIP, count - start);
            const Padded radius(radii ? &(*radii)(row, 0) : nullptr, start, some, 1);
            const Padded weight(weights ? &(*weights)(row, 0) : nullptr, start, some, 0);
            Strip<> mass, logs{}, centre, below, width;
            mass.fill(1);
            for (Size j = 0; j < sides; ++j) {
                const bool mirrored = low(j, row) > -high(j, row);
                const double near = mirrored ? low(j, row) : high(j, row), far = mirrored ? high(j, row) : low(j, row);
                const double sign = mirrored ? -1 : 1, unit = sign / root(j, j);
                fill(centre, some, [](Size) { return Real{}; });
                for (Size k = 0; k < j; ++k) {
                    const double loading = signs[k] * root(j, k);
                    fill(centre, some, [&](Size i) { return load(&centre[i]) + loading * load(&draws[k][i]); });
                }
                const auto chance = [&](Strip<>& found, double bound) {
                    if (std::isfinite(bound)) {
                        fill(found, some, [&](Size i) INLINE_LAMBDA {
                            return normal_cdf((bound * radius[i] - load(&centre[i])) * unit);
                        });
                    } else {
                        fill(found, some, [&](Size) { return all(std::isnan(bound) ? bound : bound * unit > 0); });
                    }
                };
                chance(below, far), chance(width, near);
                fill(width, some, [&](Size i) { return load(&width[i]) - load(&below[i]); });
                multiply(mass, logs, width, some);
                if (j + 1 == sides) break;
                Strip<>& own = draws[j];
                const std::uint32_t *base = &points(j, start), shift = shifts(j, row);
                fill(own, some, [](Size) { return all(0.5); });
                for (Size i = 0; i < some; ++i) own[i] = (static_cast<std::int32_t>(base[i] ^ shift) + 0.5) * 0x1p-30;
                fill(own, some, [&](Size i) {
                    return clip(load(&below[i]) + load(&own[i]) * load(&width[i]), 1e-300, 1 - 1e-16);
                });
                to_normal_quantiles(own, some);
                signs[j] = sign;
            }
            for (Size i = 0; i < some; i += LANES) sum.add(load(&logs[i]) + log(load(&mass[i])), weight[i]);
        }
        return sum.value() - std::log(static_cast<double>(count));
    };
    {
        const Unlocked unlocked;
        for (Size row = 0; row < rows; ++row) out.data[row] = one_row(row);
    }
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

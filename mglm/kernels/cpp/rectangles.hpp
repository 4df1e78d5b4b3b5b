// The probabilities of boxes with many sides. Archimedean copulas use their frailty, and elliptical ones Genz's method.
#pragma once

#include <vector>

#include "arrays.hpp"
#include "normal.hpp"

namespace mglm::MGLM_MODULE {

// Return the log of each row's integral over an Archimedean copula's frailty v: log Σ w·vᵏ·exp(−vt)·Πⱼ(1 − exp(−vδⱼ)).
//
// Given v, the responses are independent, with the cdf exp(−v·ψ⁻¹(u)), where ψ is the generator. So an interval has
// the probability exp(−v·ψ⁻¹(upper bound))·(1 − exp(−vδ)). Each of the k = `n_points` continuous responses gives
// v·exp(−v·ψ⁻¹(u)), which is its density but for a factor that is free of v and is left to the caller.
//
//   log_t        (rows)             log t, where t is the sum of ψ⁻¹ over the upper bounds and the points
//   log_widths   (intervals, rows)  log δ, where δ is an interval's width on the scale of ψ⁻¹. It must be finite.
//   log_nodes    (nodes)            log v at the nodes of a quadrature rule for the frailty's distribution
//   log_weights  (nodes)            log w, the weights of that rule
//
// Reference: `over_frailty` in base/boxes/from_frailty.py.
inline nb::object over_frailty(const Column& log_t, const Matrix& log_widths, int n_points, const Column& log_nodes,
                               const Column& log_weights) {
    // For a hazard h = vδ below e⁻⁴⁰, 1 − exp(−h) equals h to rounding, so the factor is taken as e⁻⁴⁰, and
    // log h + 40 is added to the log of the term. No factor is then below e⁻⁴⁰, and a product of sixteen stays in
    // floating-point range. So one log serves sixteen factors.
    constexpr double MIN_LOG_HAZARD = -40;
    constexpr Size FACTORS_PER_LOG = 16;

    const Size n_rows = length(log_t);
    const Size n_nodes = length(log_nodes);
    require(length(log_widths, 1) == n_rows && length(log_weights) == n_nodes, "the shapes disagree");

    const auto out = OutputArray<>::empty(n_rows);
    {
        const ReleasedGil released;
        for (Size row = 0; row < n_rows; ++row) {
            LogSumExp integral;
            // Here each lane holds a node. Lanes beyond the last node have a weight of zero.
            for (Size i = 0; i < n_nodes; i += LANES) {
                const Real log_v = load(log_nodes.data() + i, n_nodes - i, /*padding=*/log_nodes(i));
                const Real log_weight = load(log_weights.data() + i, n_nodes - i, /*padding=*/-INF);
                Real log_term = log_weight + static_cast<double>(n_points) * log_v - exp(log_v + log_t(row));

                Real product = broadcast(1);
                for (Size j = 0; j < length(log_widths); ++j) {
                    const Real log_hazard = log_v + log_widths(j, row);
                    const Real raised_log_hazard = max(log_hazard, broadcast(MIN_LOG_HAZARD));
                    product *= -expm1(-exp(raised_log_hazard));
                    log_term += log_hazard - raised_log_hazard;
                    if (j % FACTORS_PER_LOG == FACTORS_PER_LOG - 1) {
                        log_term += log(product);
                        product = broadcast(1);
                    }
                }
                integral.add(log_term + log(product), /*weight=*/broadcast(1));
            }
            out.data[row] = integral.value();
        }
    }
    return out.array;
}

// A running product of probabilities for each entry of a strip, held as `recent`·exp(`log_earlier`).
// Logs are slow, so a product is moved into `log_earlier` only when it comes near to underflow.
class ProbabilityProducts {
   public:
    // Start every product at 1.
    ProbabilityProducts() { recent.fill(1); }

    // Multiply the first `n_entries` products by `factors`. A factor below MIN_PROBABILITY counts as that.
    void multiply(const Strip<>& factors, Size n_entries) {
        Real n_too_small{};
        for (Size i = 0; i < n_entries; i += LANES) {
            n_too_small += indicator(load(&recent[i]) * load(&factors[i]) < MIN_PROBABILITY);
        }
        const bool must_take_logs = sum_lanes(n_too_small) > 0;

        for (Size i = 0; i < n_entries; i += LANES) {
            Real product = load(&recent[i]);
            if (must_take_logs) {
                store(&log_earlier[i], load(&log_earlier[i]) + log(product));
                product = broadcast(1);
            }
            store(&recent[i], product * max(load(&factors[i]), broadcast(MIN_PROBABILITY)));
        }
    }

    // Return the logs of the vector of products that starts at entry i.
    INLINE Real log_product(Size i) const { return load(&log_earlier[i]) + log(load(&recent[i])); }

   private:
    Strip<> recent;
    Strip<> log_earlier{};
};

// Genz's (1992) separation of variables, for the probability that a normal or Student vector lies in a box.
//
// The vector is X = Lz, where L is a Cholesky factor and z has independent standard normal entries. Given z₀, …, zⱼ₋₁,
// side j of the box is an interval for zⱼ. A quasi-Monte Carlo point draws each zⱼ within its interval, and its value
// is the product of the intervals' probabilities. The mean over the points is the box's probability.
//
// Here a lane holds a point, and a strip holds up to STRIP points of one row. `separated` describes the arrays.
struct SeparationOfVariables {
    const Matrix& low;
    const Matrix& high;
    const Matrix& cholesky;
    const InputArray<std::uint32_t, 2>& points;
    const InputArray<std::uint32_t, 2>& shifts;
    const std::optional<Matrix>& radii;
    const std::optional<Matrix>& weights;

    // For each side j, zⱼ at the current strip's points is `directions[j]`·`draws[j]`. A mirrored side has −1.
    std::vector<Strip<>> draws = std::vector<Strip<>>(length(low));
    std::vector<double> directions = std::vector<double>(length(low));

    // Return the log of the probability of one row's box: the log of the weighted mean of the points' values.
    double log_probability(Size row) {
        const Size n_points = length(points, 1);
        LogSumExp sum;
        for (Size start = 0; start < n_points; start += STRIP) {
            const Size n_in_strip = std::min(STRIP, n_points - start);
            const double* row_radii = radii ? &(*radii)(row, 0) : nullptr;
            const double* row_weights = weights ? &(*weights)(row, 0) : nullptr;
            const PaddedStrip radius(row_radii, start, n_in_strip, /*padding=*/1);
            const PaddedStrip weight(row_weights, start, n_in_strip, /*padding=*/0);

            ProbabilityProducts values;
            for (Size side = 0; side < length(low); ++side)
                integrate_side(row, side, start, n_in_strip, radius, values);
            for (Size i = 0; i < n_in_strip; i += LANES) sum.add(values.log_product(i), weight[i]);
        }
        return sum.value() - std::log(static_cast<double>(n_points));
    }

    // Multiply the `values` of `n_points` points, from point `start`, by the probability of one side of a row's box
    // given the draws for the earlier sides. Then draw this side's normal within its interval, unless it is the last.
    //
    // The probability is Φ((high·r − m)/σ) − Φ((low·r − m)/σ), where r is the point's `radius`, m is the conditional
    // mean and σ the conditional standard deviation.
    INLINE void integrate_side(Size row, Size side, Size start, Size n_points, const PaddedStrip& radius,
                               ProbabilityProducts& values) {
        // An interval that lies mostly above zero is mirrored, because small probabilities keep their digits.
        const bool is_mirrored = low(side, row) > -high(side, row);
        const double top = is_mirrored ? low(side, row) : high(side, row);
        const double bottom = is_mirrored ? high(side, row) : low(side, row);
        const double direction = is_mirrored ? -1 : 1;
        const double signed_inverse_sd = direction / cholesky(side, side);

        Strip<> mean;
        fill_conditional_mean(mean, side, n_points);

        const auto fill_cdf_at = [&](Strip<>& cdf, double bound) {
            if (std::isfinite(bound)) {
                fill_strip(cdf, n_points, [&](Size i) INLINE_LAMBDA {
                    return normal_cdf((bound * radius[i] - load(&mean[i])) * signed_inverse_sd);
                });
                return;
            }
            const double cdf_at_infinity = bound * signed_inverse_sd > 0 ? 1 : 0;
            const double limit = std::isnan(bound) ? bound : cdf_at_infinity;
            fill_strip(cdf, n_points, [&](Size) { return broadcast(limit); });
        };
        Strip<> bottom_cdf;
        Strip<> probability;
        fill_cdf_at(bottom_cdf, bottom);
        fill_cdf_at(probability, top);
        fill_strip(probability, n_points, [&](Size i) { return load(&probability[i]) - load(&bottom_cdf[i]); });
        values.multiply(probability, n_points);

        if (side + 1 == length(low)) return;
        draw_within_interval(draws[side], &points(side, start), shifts(side, row), n_points, bottom_cdf, probability);
        directions[side] = direction;
    }

    // Fill `mean` with the mean of coordinate j = `side` given the earlier draws, at a strip's `n_points` points.
    // It is Σ Lⱼₖzₖ over k < j, where L is the Cholesky factor.
    INLINE void fill_conditional_mean(Strip<>& mean, Size side, Size n_points) const {
        fill_strip(mean, n_points, [](Size) { return Real{}; });
        for (Size k = 0; k < side; ++k) {
            const double loading = directions[k] * cholesky(side, k);
            fill_strip(mean, n_points, [&](Size i) { return load(&mean[i]) + loading * load(&draws[k][i]); });
        }
    }

    // Fill `z` with `n_points` draws of a truncated standard normal, by inversion: Φ⁻¹(bottom_cdf + u·probability).
    // Each uniform u is one of the 30-bit `coordinates` of the points, after a digital shift: an xor with `shift`.
    static INLINE void draw_within_interval(Strip<>& z, const std::uint32_t* coordinates, std::uint32_t shift,
                                            Size n_points, const Strip<>& bottom_cdf, const Strip<>& probability) {
        constexpr double COORDINATE_UNIT = 0x1p-30;

        // The strip holds u, then a probability, and then its quantile. Lanes beyond the last point get u = ½.
        fill_strip(z, n_points, [](Size) { return broadcast(0.5); });
        for (Size i = 0; i < n_points; ++i) {
            z[i] = (static_cast<std::int32_t>(coordinates[i] ^ shift) + 0.5) * COORDINATE_UNIT;
        }
        fill_strip(z, n_points, [&](Size i) {
            const Real u = load(&z[i]);
            return clip(load(&bottom_cdf[i]) + u * load(&probability[i]), MIN_PROBABILITY, MAX_PROBABILITY);
        });
        to_normal_quantiles(z, n_points);
    }
};

// Return the log of the probability that a normal or Student vector lies in each row's box, by Genz's (1992) separation
// of variables with randomised quasi-Monte Carlo.
//
//   low, high  (sides, rows)    The bounds of the boxes, which may be infinite
//   cholesky   (sides, sides)   The lower Cholesky factor of the correlation matrix
//   points     (sides, points)  Quasi-Monte Carlo points in the unit cube, as integers of 30 bits
//   shifts     (sides, rows)    Each row's digital shift of those points, also of 30 bits
//   radii      (rows, points)   What a normal vector is divided by to make it Student's. None for the normal.
//   weights    (rows, points)   The importance weights of those radii, or None
//
// Reference: `separated` in numerics/rectangles.py.
inline nb::object separated(const Matrix& low, const Matrix& high, const Matrix& cholesky,
                            const InputArray<std::uint32_t, 2>& points, const InputArray<std::uint32_t, 2>& shifts,
                            const std::optional<Matrix>& radii, const std::optional<Matrix>& weights) {
    const Size n_sides = length(low);
    const Size n_rows = length(low, 1);
    const Size n_points = length(points, 1);
    require_length(high, n_sides);
    require_length(cholesky, n_sides);
    require_length(points, n_sides);
    require_length(shifts, n_sides);
    require_length(radii, n_rows);
    require_length(weights, n_rows);
    require(length(high, 1) == n_rows && length(shifts, 1) == n_rows, "the shapes disagree");
    require(length(cholesky, 1) == n_sides, "the shapes disagree");
    require(!radii || length(*radii, 1) == n_points, "the shapes disagree");
    require(!weights || length(*weights, 1) == n_points, "the shapes disagree");

    const auto out = OutputArray<>::empty(n_rows);
    SeparationOfVariables integral{low, high, cholesky, points, shifts, radii, weights};
    {
        const ReleasedGil released;
        for (Size row = 0; row < n_rows; ++row) out.data[row] = integral.log_probability(row);
    }
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

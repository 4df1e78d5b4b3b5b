// The standard normal distribution on intervals. An open end is a large number, and a point is a very short interval.
#pragma once

#include "arrays.hpp"
#include "normal.hpp"

namespace mglm::MGLM_MODULE {

// On an interval shorter than this the density is as good as flat, and the difference of two cdfs would lose digits.
constexpr double MAX_NARROW_WIDTH = 1e-3;

// An end that is further from zero than this stands for infinity.
constexpr double MAX_FINITE_END = 1e4;

// Φ(x) and exp(−x²/2), both divided by one scale, so that neither underflows far in the lower tail.
struct ScaledNormalCdf {
    Real log_scale;
    Real cdf;     // Φ(x)/scale
    Real kernel;  // exp(−x²/2)/scale
};

// Return the normal cdf Φ(x) in a form that cannot underflow. The scale is exp(−x²/2) for x ≤ 0, and 1 above zero.
INLINE ScaledNormalCdf scaled_normal_cdf(Real x) {
    const Real log_kernel = -0.5 * x * x;
    const Real kernel = exp(log_kernel);
    const Real tail_over_kernel = scaled_normal_tail(x);
    const auto is_positive = x > 0;

    ScaledNormalCdf scaled;
    scaled.log_scale = is_positive ? Real{} : log_kernel;
    scaled.cdf = is_positive ? 1 - kernel * tail_over_kernel : tail_over_kernel;
    scaled.kernel = is_positive ? kernel : broadcast(1);
    return scaled;
}

// A standard normal that is truncated to an interval, whose probability is P = Φ(high) − Φ(low).
struct TruncatedNormal {
    Real log_probability;  // log P
    Real density_at_low;   // φ(low)/P
    Real density_at_high;  // φ(high)/P
};

// Return log P, where P = Φ(high) − Φ(low), and the truncated normal's density φ/P at both ends of the interval.
//
// An interval that lies mostly above zero is mirrored, because small probabilities keep their digits. For a narrow
// interval, log P comes from the midpoint rule, and the two densities are not accurate.
INLINE TruncatedNormal truncated_normal(Real low, Real high) {
    const auto is_mirrored = low > -high;
    const Real top = is_mirrored ? -low : high;
    const Real bottom = is_mirrored ? -high : low;

    // The bottom end is never above zero. Everything is divided by the scale of the top end.
    const ScaledNormalCdf at_top = scaled_normal_cdf(top);
    const Real bottom_kernel = exp(-0.5 * bottom * bottom - at_top.log_scale);
    const Real scaled_probability = at_top.cdf - bottom_kernel * scaled_normal_tail(bottom);

    const auto is_narrow = high - low < MAX_NARROW_WIDTH;
    const Real midpoint = 0.5 * (low + high);
    const Real log_scale = is_narrow ? -0.5 * midpoint * midpoint : at_top.log_scale;
    const Real probability_over_scale = is_narrow ? INVERSE_SQRT_2_PI * (high - low) : scaled_probability;

    const Real normaliser = INVERSE_SQRT_2_PI / scaled_probability;
    const Real density_at_low = normaliser * (is_mirrored ? at_top.kernel : bottom_kernel);
    const Real density_at_high = normaliser * (is_mirrored ? bottom_kernel : at_top.kernel);
    return {log_scale + log(probability_over_scale), density_at_low, density_at_high};
}

// Return five terms of a standard normal on each interval from `lows` to `highs`, in the shape (5, rows).
//
// They are log P, where P = Φ(high) − Φ(low); the derivatives of log P by low and by high; and the derivatives by low
// and by high of the truncated mean, (φ(low) − φ(high))/P. A narrow interval stands for a point, and moves as a whole.
// So each of its ends gets half of a point's derivative: −midpoint/2 for log P, and ½ for the mean.
// Reference: `truncated_terms` in numerics/truncated.py.
inline nb::object truncated_terms(const Column& lows, const Column& highs) {
    static constexpr Size N_TERMS = 5;
    const Size n_rows = length(lows);
    require_length(highs, n_rows);

    const auto out = OutputArray<>::empty(N_TERMS, n_rows);
    by_strips(n_rows, [&](Size start, Size n_in_strip) {
        const PaddedStrip strip_lows(lows.data(), start, n_in_strip, /*padding=*/0);
        const PaddedStrip strip_highs(highs.data(), start, n_in_strip, /*padding=*/1);
        for (Size i = 0; i < n_in_strip; i += LANES) {
            const Real low = strip_lows[i];
            const Real high = strip_highs[i];
            const auto [log_probability, density_at_low, density_at_high] = truncated_normal(low, high);
            const Real mean = density_at_low - density_at_high;

            const auto is_narrow = high - low < MAX_NARROW_WIDTH;
            const Real half_point_derivative = -0.25 * (low + high);
            const Real by_low = is_narrow ? half_point_derivative : -density_at_low;
            const Real by_high = is_narrow ? half_point_derivative : density_at_high;
            const Real mean_by_low = is_narrow ? broadcast(0.5) : density_at_low * (mean - low);
            const Real mean_by_high = is_narrow ? broadcast(0.5) : density_at_high * (high - mean);

            const std::array<Real, N_TERMS> terms{log_probability, by_low, by_high, mean_by_low, mean_by_high};
            for (Size k = 0; k < N_TERMS; ++k) store(out.data + k * n_rows + start + i, terms[k], n_in_strip - i);
        }
    });
    return out.array;
}

// Return log(Φ(high − shift) − Φ(low − shift)), the log-probability of an interval under a unit normal with the mean
// `shift`. An interval that is open below needs only one cdf.
INLINE Real log_interval_probability(double low, double high, Real shift) {
    if (low < -MAX_FINITE_END) {
        const ScaledNormalCdf at_high = scaled_normal_cdf(high - shift);
        return at_high.log_scale + log(at_high.cdf);
    }
    return truncated_normal(low - shift, high - shift).log_probability;
}

// Return each group's log-likelihood at each of its `nodes`, which are values z of an effect that its rows share:
// Σ w·log(Φ(high − slope·z) − Φ(low − slope·z)), summed over the group's rows.
//
// `nodes` and the result have the shape (groups, nodes). The other arguments have one entry for each row.
// Reference: `log_masses_by_group` in numerics/truncated.py.
inline nb::object log_masses_by_group(const Column& lows, const Column& highs, const Column& slopes,
                                      const Column& weights, const Keys& groups, const Matrix& nodes) {
    const Size n_rows = length(groups);
    const Size n_groups = length(nodes);
    const Size n_nodes = length(nodes, 1);
    require_length(lows, n_rows);
    require_length(highs, n_rows);
    require_length(slopes, n_rows);
    require_length(weights, n_rows);

    const auto out = OutputArray<>::empty(n_groups, n_nodes);
    std::fill_n(out.data, n_groups * n_nodes, 0.0);
    by_keyed_rows(groups, n_groups, [&](Size row, Size group) {
        const double low = lows(row);
        const double high = highs(row);
        const double slope = slopes(row);
        const double weight = weights(row);
        if (weight == 0) return;

        // Here each lane holds a node.
        for (Size i = 0; i < n_nodes; i += LANES) {
            const Real z = load(nodes.data() + group * n_nodes + i, n_nodes - i, /*padding=*/0);
            const Real log_probability = log_interval_probability(low, high, /*shift=*/slope * z);
            double* sums = out.data + group * n_nodes + i;
            store(sums, load(sums, n_nodes - i) + weight * log_probability, n_nodes - i);
        }
    });
    return out.array;
}

// Return a tail probability and the density of each row's mixture of unit normals, at each of that row's points x.
//
// The tail probability is Σ w·Φ(sign·(x − mean)), and the density is Σ w·φ(x − mean), over the mixture's components.
// `means` and `weights` are (rows, components), and `x` is (rows, points). `signs` has one entry for each point: 1 for
// the probability below x, and −1 for that above. The result is (2, rows·points), with the tail probabilities first.
// Reference: `mixture_tails` in numerics/truncated.py.
inline nb::object mixture_tails(const Matrix& means, const Matrix& weights, const Matrix& x, const Column& signs) {
    const Size n_rows = length(x);
    const Size n_points = length(x, 1);
    const Size n_components = length(means, 1);
    require_length(means, n_rows);
    require_length(weights, n_rows);
    require_length(signs, n_points);
    require(length(weights, 1) == n_components, "the shapes disagree");

    const auto out = OutputArray<>::empty(2, n_rows * n_points);
    double* const tail_probabilities = out.data;
    double* const densities = out.data + n_rows * n_points;
    {
        const ReleasedGil released;
        for (Size row = 0; row < n_rows; ++row) {
            const double* mean = means.data() + row * n_components;
            const double* weight = weights.data() + row * n_components;
            // Here each lane holds a point.
            for (Size i = 0; i < n_points; i += LANES) {
                const Real point = load(x.data() + row * n_points + i, n_points - i);
                const Real sign = load(signs.data() + i, n_points - i);
                Real probability_sum{};
                Real kernel_sum{};
                for (Size k = 0; k < n_components; ++k) {
                    // One exponential serves both Φ(z) and φ(z).
                    const Real z = sign * (point - mean[k]);
                    const Real kernel = exp(-0.5 * z * z);
                    const Real smaller_tail = kernel * scaled_normal_tail(z);
                    const Real cdf = z > 0 ? 1 - smaller_tail : smaller_tail;
                    probability_sum += weight[k] * cdf;
                    kernel_sum += weight[k] * kernel;
                }
                store(tail_probabilities + row * n_points + i, probability_sum, n_points - i);
                store(densities + row * n_points + i, INVERSE_SQRT_2_PI * kernel_sum, n_points - i);
            }
        }
    }
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

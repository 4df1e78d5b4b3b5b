// The parts of the margins' likelihoods that take the most time: sums of logs, counts, and the Tweedie's series.
#pragma once

#include "arrays.hpp"
#include "elementary.hpp"

namespace mglm::MGLM_MODULE {

// Return the least and the greatest value of a column. Both are NaN if any value is.
// Reference: `extremes` in numerics/special.py.
inline std::pair<double, double> extremes(const Column& x) {
    require(length(x) > 0, "there are no rows");
    Real least = broadcast(x(0));
    Real greatest = least;
    Real nan_or_zero{};  // A lane turns NaN once it has seen a NaN, which `min` and `max` would ignore.
    by_strips(length(x), [&](Size start, Size n_in_strip) {
        for (Size i = 0; i < n_in_strip; i += LANES) {
            const Real value = load(x.data() + start + i, n_in_strip - i, /*padding=*/x(0));
            least = min(least, value);
            greatest = max(greatest, value);
            nan_or_zero = value == value ? nan_or_zero : value;
        }
    });
    return {min_lane(least) + sum_lanes(nan_or_zero), max_lane(greatest) + sum_lanes(nan_or_zero)};
}

// Add Σ log x over the whole strip at `x` to the lanes of `sum`, with one log for each product of eight values.
// Return false, and add nothing, if any value is so small or so large that a product could leave floating-point range.
INLINE bool try_add_logs_of_products(const double* x, Real& sum) {
    // Eight factors between these limits have a product between 1e-280 and 1e280.
    constexpr Size N_FACTORS = 8;
    constexpr double MIN_FACTOR = 1e-35;
    constexpr double MAX_FACTOR = 1e35;

    Real least = broadcast(1);
    Real greatest = broadcast(1);
    Real strip_sum{};
    for (Size i = 0; i < STRIP; i += N_FACTORS * LANES) {
        Real product = broadcast(1);
        for (Size k = 0; k < N_FACTORS; ++k) {
            const Real factor = load(x + i + k * LANES);
            product *= factor;
            least = min(least, factor);
            greatest = max(greatest, factor);
        }
        strip_sum += log(product);
    }

    const Real is_out_of_range = least > MIN_FACTOR ? indicator(greatest >= MAX_FACTOR) : broadcast(1);
    if (sum_lanes(is_out_of_range) > 0) return false;
    sum += strip_sum;
    return true;
}

// Return Σ w·log x. Weights of None count as ones, and then most logs are saved by taking the logs of products.
// Reference: `sum_log` in numerics/special.py.
inline double sum_log(const Column& x, const Weights& weights) {
    const double* weight_data = checked_data(weights, length(x));
    Real sum{};
    by_strips(length(x), [&](Size start, Size n_in_strip) {
        const double* values = x.data() + start;
        const bool can_multiply = n_in_strip == STRIP && !weight_data;
        if (can_multiply && try_add_logs_of_products(values, sum)) return;

        const PaddedStrip weight(weight_data, start, n_in_strip, /*padding=*/0);
        for (Size i = 0; i < n_in_strip; i += LANES) sum += weight[i] * log(load(values + i, n_in_strip - i));
    });
    return sum_lanes(sum);
}

// Return the Poisson's unit deviance, 2·(y·log(y/μ) − y + μ). Reference: `poisson_deviance` in families/counts.py.
INLINE Real poisson_deviance(Real y, Real mu) { return 2 * (xlogy(y, y / mu) - y + mu); }

// Return the terms of the negative binomial's log-probability that involve the mean: y·log μ − (y + 1/φ)·log(1 + φμ).
// The variance is μ + φμ², where φ is the `dispersion`. Reference: `negative_binomial_terms` in families/counts.py.
INLINE Real negative_binomial_terms(Real y, Real mu, Real dispersion) {
    return xlogy(y, mu) - (y + 1 / dispersion) * log1p(dispersion * mu);
}

// Running weighted sums for a Poisson GLM, in each lane.
struct PoissonSums {
    Real deviance{};
    Real pearson{};
    Real squared_residuals{};
    Real means{};
    Real loglik{};
};

// Return five weighted sums that summarise a Poisson fit to the counts `y`, whose means are m = `mu`·`exposure`.
//
// They are the deviance, Pearson's Σ w·(y − m)²/m, Σ w·(y − m)², Σ w·m and the log-likelihood, in that order. The
// log-likelihood is that of the saturated model, Σ w·(y·log y − y − log y!), less half the deviance. An `exposure` or
// `weights` of None count as ones. The counts must be whole numbers.
// Reference: `_block_residual_sums` in estimation/margins/estimators/summing_up.py, which is also the caller.
inline std::array<double, 5> poisson_sums(const Column& y, const Column& mu, const Weights& exposure,
                                          const Weights& weights) {
    const Size n_rows = length(y);
    const double* mu_data = checked_data(mu, n_rows);
    const double* exposure_data = checked_data(exposure, n_rows);
    const double* weight_data = checked_data(weights, n_rows);

    PoissonSums total;
    by_strips(n_rows, [&](Size start, Size n_in_strip) {
        PoissonSums in_strip;
        Real saturated_loglik{};
        const PaddedStrip strip_weights(weight_data, start, n_in_strip, /*padding=*/0);
        for (Size row = start; row < start + n_in_strip; row += LANES) {
            const Real count = load(y.data() + row, n_rows - row);
            const Real weight = strip_weights[row - start];
            const Real rate = load(mu_data + row, n_rows - row);
            const Real row_exposure = exposure_data ? load(exposure_data + row, n_rows - row) : broadcast(1);
            const Real mean = rate * row_exposure;
            const Real inverse_mean = 1 / mean;
            const Real squared_residual = (count - mean) * (count - mean);

            in_strip.deviance += weight * 2 * (xlogy(count, count * inverse_mean) - count + mean);
            in_strip.pearson += weight * squared_residual * inverse_mean;
            in_strip.squared_residuals += weight * squared_residual;
            in_strip.means += weight * mean;

            // Most counts are 0 or 1, for which y·log y − log y! is zero.
            saturated_loglik -= weight * count;
            const auto is_above_one = count > 1;
            if (sum_lanes(is_above_one ? count : Real{}) > 0) {
                const Real log_terms = count * log(count) - log_gamma(count + 1);
                saturated_loglik += weight * (is_above_one ? log_terms : Real{});
            }
        }
        total.deviance += in_strip.deviance;
        total.pearson += in_strip.pearson;
        total.squared_residuals += in_strip.squared_residuals;
        total.means += in_strip.means;
        total.loglik += saturated_loglik - 0.5 * in_strip.deviance;
    });
    return {sum_lanes(total.deviance), sum_lanes(total.pearson), sum_lanes(total.squared_residuals),
            sum_lanes(total.means), sum_lanes(total.loglik)};
}

// Return log Σ zʲ/(j!·Γ(jα)), the series in the Tweedie's density, over `n_terms` claim counts j.
// The counts start at `first_count` and rise by `stride`. Each lane has its own `n_terms`.
INLINE Real log_tweedie_sum(Real log_z, Real alpha, Real first_count, Real stride, Real n_terms) {
    // This limit ends the loop whatever `n_terms` holds.
    constexpr double MAX_TERMS = 1e6;
    const double n_steps = std::min(max_lane(n_terms), MAX_TERMS);

    // The sum is kept relative to the largest term so far, so that nothing overflows.
    Real log_largest = broadcast(-INF);
    Real relative_sum{};
    Real j = first_count;
    for (Size step = 0; static_cast<double>(step) < n_steps; ++step) {
        const auto has_term = n_terms > static_cast<double>(step);
        const Real log_term = has_term ? j * log_z - log_gamma(j + 1) - log_gamma(j * alpha) : broadcast(-INF);
        const Real smaller_over_larger = exp(-abs(log_term - log_largest));
        relative_sum =
            log_term > log_largest ? relative_sum * smaller_over_larger + 1 : relative_sum + smaller_over_larger;
        log_largest = max(log_term, log_largest);
        j += stride;
    }
    return log_largest + log(relative_sum);
}

// Return each row's log Σ zʲ/(j!·Γ(jα)), the series in the Tweedie's density (Dunn and Smyth, 2005).
//
// A Tweedie is the sum of a Poisson number j of gamma claims, each of the shape α. Here z = λx^α, where λ is the
// Poisson rate and x is the response divided by a claim's scale. A row's sum is over `n_terms` values of j, which start
// at `first_counts` and rise by `strides`. Reference: `tweedie_series` in families/tweedie.py.
inline nb::object tweedie_series(const Column& log_z, const Column& alpha, const Column& first_counts,
                                 const Column& strides, const Column& n_terms) {
    const auto series = [](auto... vectors) { return log_tweedie_sum(vectors...); };
    return map_rows(series, log_z, alpha, first_counts, strides, n_terms);
}

}  // namespace mglm::MGLM_MODULE

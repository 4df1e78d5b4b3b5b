// Sums over rows in which the responses are continuous, so that each row is a point. Nothing is stored for a row.
#pragma once

#include "arguments.hpp"
#include "copulas.hpp"

namespace mglm::MGLM_MODULE {

// A running sum of a log-likelihood and of its first two derivatives by a copula's parameter θ, in each lane.
struct LikelihoodSums {
    Real loglik{};
    Real score{};
    Real hessian{};
};

// Return a pair copula's log-likelihood Σ w·log c(x, y; θ), and its first and second derivatives by θ.
//
// `x` and `y` give each row's two responses on the copula's scale. The result is not finite if the copula gives up any
// row (see copulas.hpp). Reference: the copula's own density. The caller is `point_sums` in copulas/compiled.py.
template <class Copula>
std::array<double, 3> point_sums(const Copula& copula, double theta, Argument& x, Argument& y, const Weights& weights) {
    const Size n_rows = x.n_rows();
    require_length(y.y, n_rows);
    const double* weight_data = checked_data(weights, n_rows);

    LikelihoodSums total;
    by_strips(n_rows, [&](Size start, Size n_in_strip) {
        Strip<> x_strip;
        Strip<> y_strip;
        x.read_strip(start, n_in_strip, x_strip);
        y.read_strip(start, n_in_strip, y_strip);
        const ThetaJet parameter = theta_jet(broadcast(theta));
        const PaddedStrip weight(weight_data, start, n_in_strip, /*padding=*/0);

        LikelihoodSums in_strip;
        by_vectors(
            n_in_strip,
            [&](Size i) INLINE_LAMBDA {
                return copula.log_density(x_jet(load(&x_strip[i])), y_jet(load(&y_strip[i])), parameter);
            },
            [&](Size i, const FullJet& log_density) {
                in_strip.loglik += weight[i] * log_density.value;
                in_strip.score += weight[i] * log_density.d_theta;
                in_strip.hessian += weight[i] * log_density.d_theta_theta;
            });
        total.loglik += in_strip.loglik;
        total.score += in_strip.score;
        total.hessian += in_strip.hessian;
    });
    return {sum_lanes(total.loglik), sum_lanes(total.score), sum_lanes(total.hessian)};
}

// Return the lower triangle of Σ w·xxᵀ, where x holds a row's value in each of the `columns`. The rest is zero.
// For normal scores, these are the sufficient statistics of a Gaussian copula.
// Reference: `_normal_score_cross_products` in estimation/dependence/structures/correlations.py.
inline nb::object cross_products(const std::vector<Argument*>& columns, const Weights& weights) {
    const bool has_none = std::count(columns.begin(), columns.end(), nullptr) > 0;
    require(!columns.empty() && !has_none, "give some columns");
    const Size n_rows = columns[0]->n_rows();
    const auto n_columns = static_cast<Size>(columns.size());
    for (const Argument* column : columns) require_length(column->y, n_rows);
    const double* weight_data = checked_data(weights, n_rows);

    const auto out = OutputArray<>::zeros(n_columns, n_columns);
    std::vector<Strip<>> x(n_columns);
    by_strips(n_rows, [&](Size start, Size n_in_strip) {
        const PaddedStrip weight(weight_data, start, n_in_strip, /*padding=*/0);
        for (Size j = 0; j < n_columns; ++j) {
            columns[j]->read_strip(start, n_in_strip, x[j]);
            for (Size k = 0; k <= j; ++k) {
                Real sum{};
                for (Size i = 0; i < n_in_strip; i += LANES) sum += weight[i] * load(&x[j][i]) * load(&x[k][i]);
                out.data[j * n_columns + k] += sum_lanes(sum);
            }
        }
    });
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

// A pair copula's log-density as a step of lazy columns, for rows on which both responses are continuous.
#pragma once
#include "copulas.hpp"
#include "lazy_arithmetic.hpp"

namespace mglm::MGLM_MODULE {

// Write ℓ = log c(x, y; θ) and four of its derivatives to a step's outputs. `theta_at(i)` is θ at row i of the strip.
template <class Copula, class Theta>
INLINE void write_log_density(const Copula& copula, const StripWork& work, Theta theta_at) {
    by_vectors<4>(
        STRIP,
        [&](Size i) INLINE_LAMBDA {
            return copula.log_density(x_jet(work.input(0, i)), y_jet(work.input(1, i)), theta_jet(theta_at(i)));
        },
        [&](Size i, const FullJet& log_density) {
            work.set_output(0, i, log_density.value);
            work.set_output(1, i, log_density.d_theta);
            work.set_output(2, i, log_density.d_theta_theta);
            work.set_output(3, i, log_density.d_theta_x);
            work.set_output(4, i, log_density.d_theta_y);
        });
}

// Return five lazy columns: ℓ = log c(x, y; θ), ∂ℓ/∂θ, ∂²ℓ/∂θ², ∂²ℓ/∂θ∂x and ∂²ℓ/∂θ∂y.
//
// `x` and `y` are the two responses on the copula's scale. They are not finite on a row that the copula gives up (see
// copulas.hpp). Reference: the copula's own density. The caller is `lazy_density` in copulas/compiled.py.
template <class Copula>
std::vector<Lazy> lazy_log_density(const Copula& copula, const Lazy& x, const Lazy& y, const Lazy& theta) {
    constexpr Size N_OUTPUTS = 5;
    // The address of the step's own copy keeps it apart from every other copula's step.
    const auto kept = std::make_shared<Copula>(copula);
    const Operation operation{"copula", {}, kept.get()};
    if (is_constant(theta)) {
        // The compiler takes whatever depends on θ alone out of the loop.
        const auto compute = [kept, number = theta.factor](const StripWork& work) {
            write_log_density(*kept, work, [parameter = broadcast(number)](Size) { return parameter; });
        };
        return new_step(operation, {with_unit_factor(x), with_unit_factor(y)}, N_OUTPUTS, compute);
    }
    const auto compute = [kept](const StripWork& work) {
        write_log_density(*kept, work, [&](Size i) { return work.input(2, i); });
    };
    return new_step(operation, {with_unit_factor(x), with_unit_factor(y), with_unit_factor(theta)}, N_OUTPUTS, compute);
}

}  // namespace mglm::MGLM_MODULE

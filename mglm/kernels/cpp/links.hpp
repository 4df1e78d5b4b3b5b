// The built-in pair copulas as *links*, which tie a response's uniform U to a factor V.
//
// The nodes of a factor reach far into its tails, where the formulas of copulas.hpp underflow or cancel. These work on
// logs throughout, so they give up no row. x stands for u and y for v, each on the link's scale. Each link has:
//
//   log_density(x, y, θ)          log c(u, v)
//   log_below(x, y, θ)            log h(u | v) = log P(U ≤ u | V = v), with all its digits where h is near 0 or near 1
//   log_above(x, y, θ)            log P(U > u | V = v)
//   log_between(x₀, x₁, y, θ)     log P(u₀ < U ≤ u₁ | V = v)
//
// Some also have `log_quantile(log p, y, θ)`, which is the inverse of `log_below` and returns log u.
// Their references are the classes in mglm/copulas. All are exchangeable, so U may be either argument of the pair.
#pragma once

#include "jets.hpp"
#include "tables.hpp"
#include "truncated.hpp"

namespace mglm::MGLM_MODULE {

// A value with its first two derivatives by a link's parameter.
using LinkJet = ParameterJet;

// Return the jet of a parameter that is a function of another, with these first and second derivatives by that other.
INLINE LinkJet link_jet(double value, double first = 0, double second = 0) {
    return {broadcast(value), broadcast(first), broadcast(second), Zero{}, Zero{}, Zero{}, Zero{}};
}

// Beside 1, a term of e⁻¹⁰⁰ is lost in rounding, and so is 1 beside e¹⁰⁰. Both are still far from a double's limits.
constexpr double MAX_EXPONENT = 100;

// Return log(1 + f·e^q) for f > 0. The part of q beyond MAX_EXPONENT is taken out of the log, so nothing overflows.
template <class F>
INLINE LinkJet log1p_scaled_exp(const F& f, const LinkJet& q) {
    const Real excess = max(q.value - MAX_EXPONENT, Real{});
    return log1p(f * exp(q - excess)) + excess;
}

// Return log(1 + eˣ).
INLINE Real softplus(Real x) { return max(x, Real{}) + log1p(exp(-abs(x))); }

// What the Archimedean links share. `Link` is the class that inherits from this one. It supplies:
//
//   exponent(x, y, θ)             A q such that 1 − h(u | v) is proportional to e^q where q is very negative
//   log_cdf(x, y, θ, shift)       log h(u | v), with e^(q − shift) in place of e^q
//
// So where 1 − h would underflow, it is worked out at a larger q, and the shift is added to its log.
template <class Link>
struct ArchimedeanLink {  // NOLINT(bugprone-crtp-constructor-accessibility): it has no state
    static INLINE LinkJet log_below(Real x, Real y, const LinkJet& theta) { return Link::log_cdf(x, y, theta, Real{}); }

    static INLINE LinkJet log_above(Real x, Real y, const LinkJet& theta) {
        const Real shift = shift_against_underflow(x, y, theta);
        return log_one_minus_exp(Link::log_cdf(x, y, theta, shift)) + shift;
    }

    // The probability is h₁·(1 − h₀/h₁), and the log of that ratio keeps its digits in both tails.
    static INLINE LinkJet log_between(Real lower, Real upper, Real y, const LinkJet& theta) {
        const Real shift = shift_against_underflow(lower, y, theta);
        const LinkJet at_upper = Link::log_cdf(upper, y, theta, shift);
        return at_upper + log_one_minus_exp(Link::log_cdf(lower, y, theta, shift) - at_upper) + shift;
    }

    // Return how far the link's exponent q is below −MAX_EXPONENT, as a negative number, or else zero.
    static INLINE Real shift_against_underflow(Real x, Real y, const LinkJet& theta) {
        return min(Link::exponent(x, y, theta).value + MAX_EXPONENT, Real{});
    }
};

// Clayton's link, with x = log u and y = log v. It has h = S^−(1 + 1/θ), where S = 1 + (1 − u^θ)·(v/u)^θ.
struct ClaytonLink : ArchimedeanLink<ClaytonLink> {
    static INLINE LinkJet exponent(Real x, Real y, const LinkJet& theta) { return theta * (y - x); }

    // Return log S.
    static INLINE LinkJet log_sum(Real x, Real y, const LinkJet& theta, Real shift) {
        return log1p_scaled_exp(-expm1(theta * x), exponent(x, y, theta) - shift);
    }

    static INLINE LinkJet log_cdf(Real x, Real y, const LinkJet& theta, Real shift) {
        return -(1.0 + reciprocal(theta)) * log_sum(x, y, theta, shift);
    }

    // Return the log of c = (1 + θ)·(v/u)^θ·S^−(2 + 1/θ)/u.
    static INLINE LinkJet log_density(Real x, Real y, const LinkJet& theta) {
        return log1p(theta) + exponent(x, y, theta) - x - (2.0 + reciprocal(theta)) * log_sum(x, y, theta, Real{});
    }
};

// Return the root of an increasing convex function, by Newton's method from a `start` that is not below the root.
// `step_at(x)` returns the function over its derivative. The search ends at a step that is small beside `size_at(x)`.
template <class Step, class Scale>
INLINE Real descend_to_root(Real start, Step step_at, Scale size_at) {
    // The error after a step is about the step's square.
    constexpr double TOLERANCE = 1e-7;
    constexpr int MAX_STEPS = 50;
    Real root = start;
    for (int n_steps = 0; n_steps < MAX_STEPS; ++n_steps) {
        const Real step = step_at(root);
        root -= step;
        if (sum_lanes(indicator(step > TOLERANCE * size_at(root))) == 0) break;
    }
    return root;
}

// Gumbel's link, with x = log(−log u) and y = log(−log v). With A = −log C(u, v) and d = log A − y, it has
// −log h = eʸ·(eᵈ − 1) + (θ − 1)·d.
struct GumbelLink : ArchimedeanLink<GumbelLink> {
    static INLINE LinkJet exponent(Real x, Real y, const LinkJet& theta) { return theta * (x - y); }

    // Return d = log(1 + e^θ(x − y))/θ.
    static INLINE LinkJet log_ratio(Real x, Real y, const LinkJet& theta, Real shift) {
        return log1p_scaled_exp(1.0, exponent(x, y, theta) - shift) / theta;
    }

    static INLINE LinkJet log_cdf(Real x, Real y, const LinkJet& theta, Real shift) {
        const LinkJet d = log_ratio(x, y, theta, shift);
        return (1.0 - theta) * d - exp(y) * expm1(d);
    }

    // Return the log of c = C/(uv)·(log u·log v)^(θ − 1)·A^(1 − 2θ)·(A + θ − 1).
    static INLINE LinkJet log_density(Real x, Real y, const LinkJet& theta) {
        const LinkJet log_a = log_ratio(x, y, theta, Real{}) + y;
        const LinkJet a = exp(log_a);
        return exp(x) + exp(y) - a + (theta - 1.0) * (x + y) + (1.0 - 2.0 * theta) * log_a + log_abs(a + (theta - 1.0));
    }

    // Return the log u at which h(u | v) = p, for 0 < p < 1. It solves for d, in which −log h is convex.
    static INLINE Real log_quantile(Real log_p, Real y, double theta) {
        const Real minus_log_v = exp(y);
        const auto step_at = [&](Real d) {
            const Real growth = minus_log_v * expm1(d);
            return (growth + (theta - 1) * d + log_p) / (growth + minus_log_v + (theta - 1));
        };
        // The first term alone gives one upper bound of d, and the tangent at zero gives another.
        const Real start = min(log1p(-log_p / minus_log_v), -log_p / (minus_log_v + (theta - 1)));
        const Real d = descend_to_root(start, step_at, [](Real root) { return min(root, broadcast(1)); });
        return -exp(y + d + log(-expm1(-theta * d)) / theta);
    }
};

// Joe's link, with x = log(1 − u) and y = log(1 − v). It has h = (1 − e^θx)·S^(1/θ − 1), where
// S = 1 + (1 − e^θy)·e^θ(x − y).
struct JoeLink : ArchimedeanLink<JoeLink> {
    static INLINE LinkJet exponent(Real x, Real y, const LinkJet& theta) { return theta * (x - y); }

    // Return log S.
    static INLINE LinkJet log_sum(Real x, Real y, const LinkJet& theta, Real shift) {
        return log1p_scaled_exp(-expm1(theta * y), exponent(x, y, theta) - shift);
    }

    static INLINE LinkJet log_cdf(Real x, Real y, const LinkJet& theta, Real shift) {
        return log_one_minus_exp(theta * x - shift) + (reciprocal(theta) - 1.0) * log_sum(x, y, theta, shift);
    }

    // Return the log of c = T^(1/θ − 2)·((1 − u)(1 − v))^(θ − 1)·(T + θ − 1), where T = S·e^θy.
    static INLINE LinkJet log_density(Real x, Real y, const LinkJet& theta) {
        const LinkJet log_t = log_sum(x, y, theta, Real{}) + theta * y;
        return (reciprocal(theta) - 2.0) * log_t + (theta - 1.0) * (x + y) + log_abs(exp(log_t) + (theta - 1.0));
    }

    // Return the log u at which h(u | v) = p, for 0 < p < 1. It solves for the logit r of e^θx, in which
    // −log h = log(1 + eʳ)/θ + (1 − 1/θ)·log(1 + e^(r − θy)) is convex.
    static INLINE Real log_quantile(Real log_p, Real y, double theta) {
        const double share = 1 - 1 / theta;
        const auto step_at = [&](Real r) {
            const LinkJet logit = link_jet(0, 1) + r;
            const LinkJet minus_log_cdf =
                log1p_scaled_exp(1.0, logit) * (1 / theta) + log1p_scaled_exp(1.0, logit - theta * y) * share;
            return (minus_log_cdf.value + log_p) / minus_log_cdf.d_theta;
        };
        // Each of the two terms alone gives an upper bound of r.
        const auto log_expm1 = [](Real a) { return a + log(-expm1(-a)); };
        const Real start = min(log_expm1(-log_p * theta), log_expm1(-log_p / share) + theta * y);
        const Real r = descend_to_root(start, step_at, [](Real /*root*/) { return broadcast(1); });
        return log1mexp(-softplus(-r) / theta);
    }
};

// Frank's link, with x = log u and y = log v. For θ ≥ 0 and E(z) = (1 − e⁻ᶻ)/z, the odds against U ≤ u are
// (1 − h)/h = e^θ(v − u)·(1 − u)·E(θ(1 − u))/(u·E(θu)). A negative θ is the same link to 1 − v, with the parameter |θ|.
struct FrankLink : ArchimedeanLink<FrankLink> {
    // A smaller u counts as this one, so that the odds cannot overflow.
    static constexpr double MIN_LOG_U = -600;

    // Return |θ|.
    static INLINE LinkJet strength(const LinkJet& theta) { return where(theta.value < 0, -theta, theta); }

    // Return E(z) = (1 − e⁻ᶻ)/z for z ≥ 0. Near zero its derivatives would cancel, so it takes its Taylor series.
    static INLINE LinkJet mean_decay(const LinkJet& z) {
        constexpr double MAX_Z_OF_SERIES = 2e-3;
        const LinkJet series = 1.0 + z * (-1.0 / 2 + z * (1.0 / 6 + z * (-1.0 / 24 + z * (1.0 / 120))));
        return where(z.value < MAX_Z_OF_SERIES, series, -expm1(-z) / z);
    }

    static INLINE LinkJet exponent(Real x, Real y, const LinkJet& theta) {
        const Real v = theta.value < 0 ? -expm1(y) : exp(y);
        return strength(theta) * (v - exp(x));
    }

    static INLINE LinkJet log_cdf(Real x, Real y, const LinkJet& theta, Real shift) {
        const Real bounded_x = max(x, broadcast(MIN_LOG_U));
        const Real u = exp(bounded_x);
        const Real complement = -expm1(bounded_x);
        const LinkJet ratio = mean_decay(strength(theta) * complement) / mean_decay(strength(theta) * u);
        return -log1p_scaled_exp(ratio * (complement / u), exponent(bounded_x, y, theta) - shift);
    }

    // Return the log of c = E(θ)·e^θ(v − u)·(h/(u·E(θu)))².
    static INLINE LinkJet log_density(Real x, Real y, const LinkJet& theta) {
        const Real bounded_x = max(x, broadcast(MIN_LOG_U));
        const LinkJet log_scaled_u = log_abs(mean_decay(strength(theta) * exp(bounded_x))) + bounded_x;
        return log_abs(mean_decay(strength(theta))) + exponent(bounded_x, y, theta) +
               2.0 * (log_cdf(x, y, theta, Real{}) - log_scaled_u);
    }

    // Return the log u at which h(u | v) = p, for 0 < p < 1. With the odds o = (1 − p)/p and θ > 0, it has the closed
    // form u = log(1 + (1 − e^−θ)/(o·e^−θv + e^−θ))/θ. The same form gives 1 − u, from 1/o and 1 − v.
    static INLINE Real log_quantile(Real log_p, Real y, double theta) {
        // This is independence to the last digit, and is no zero divisor.
        constexpr double MIN_STRENGTH = 1e-20;
        const double abs_theta = std::max(std::abs(theta), MIN_STRENGTH);
        const double log_scale = std::log(-std::expm1(-abs_theta)) + abs_theta;
        const auto quantile = [&](Real log_odds, Real one_minus_v) {
            return softplus(log_scale - softplus(log_odds + abs_theta * one_minus_v)) / abs_theta;
        };

        const Real log_odds = log1mexp(log_p) - log_p;
        const Real u = quantile(log_odds, theta < 0 ? exp(y) : -expm1(y));
        const Real complement = quantile(-log_odds, theta < 0 ? -expm1(y) : exp(y));
        return u < 0.5 ? log(u) : log1p(-complement);
    }
};

// A density f at one end z of an interval, whose probability is P.
struct IntervalEnd {
    LinkJet z;
    Real density;            // f(z)/P
    Real log_density_slope;  // f′(z)/f(z)
};

// Return the jet of log P for P = F(z₁) − F(z₀), from its value and the density F′ at both ends.
INLINE LinkJet log_probability_jet(Real log_probability, const IntervalEnd& lower, const IntervalEnd& upper) {
    // This is P over its own value, so it is 1, and there the log has g′ = 1 and g″/g′ = −1.
    const LinkJet relative = chain_rule(upper.z, broadcast(1), upper.density, upper.log_density_slope) -
                             chain_rule(lower.z, Real{}, lower.density, lower.log_density_slope);
    return chain_rule(relative, log_probability, broadcast(1), broadcast(-1));
}

// The Gaussian link, with the normal scores x and y. Given the factor, z = (x − ρy)/√(1 − ρ²) is standard normal.
struct GaussianLink {
    static INLINE LinkJet standardised(Real x, Real y, const LinkJet& rho) {
        return (x - rho * y) * reciprocal_sqrt(1.0 - rho * rho);
    }

    // Return the jet of g(z) = log Φ(z), for which g′ = φ/Φ and g″/g′ = −z − g′.
    static INLINE LinkJet log_cdf(const LinkJet& z) {
        const ScaledNormalCdf scaled = scaled_normal_cdf(z.value);
        const Real upper_tail = z.value > 0 ? scaled.kernel * scaled_normal_tail(z.value) : broadcast(1);
        const Real value = log_complement(upper_tail, scaled.log_scale + log(scaled.cdf));
        const Real derivative = INVERSE_SQRT_2_PI * scaled.kernel / scaled.cdf;
        return chain_rule(z, value, derivative, -z.value - derivative);
    }

    static INLINE LinkJet log_below(Real x, Real y, const LinkJet& rho) { return log_cdf(standardised(x, y, rho)); }
    static INLINE LinkJet log_above(Real x, Real y, const LinkJet& rho) { return log_cdf(-standardised(x, y, rho)); }

    static INLINE LinkJet log_between(Real lower, Real upper, Real y, const LinkJet& rho) {
        const LinkJet low = standardised(lower, y, rho);
        const LinkJet high = standardised(upper, y, rho);
        const auto [log_probability, density_at_low, density_at_high] = truncated_normal(low.value, high.value);
        return log_probability_jet(log_probability, {low, density_at_low, -low.value},
                                   {high, density_at_high, -high.value});
    }

    // Return the log of c = φ(z)/(φ(x)·√(1 − ρ²)).
    static INLINE LinkJet log_density(Real x, Real y, const LinkJet& rho) {
        const LinkJet z = standardised(x, y, rho);
        return 0.5 * (x * x - z * z - log_abs(1.0 - rho * rho));
    }
};

// Student's link with ν = `df` degrees of freedom, whose x and y are quantiles of Student's t. Given the factor,
// z = (x − ρy)/√((1 − ρ²)(ν + y²)/(ν + 1)) is a t with ν + 1 degrees of freedom. Its density is f, and its cdf F.
struct StudentLink {
    // On a shorter interval of z the density is as good as flat. An extreme factor makes every interval that short.
    static constexpr double MAX_FLAT_WIDTH = 1e-4;
    // The terms of the continued fraction for a tail beyond the table. There they give ten digits or more.
    static constexpr int N_FRACTION_TERMS = 8;

    double df;
    double log_peak;              // The log of the density at zero, with ν degrees of freedom.
    double conditional_log_peak;  // log f(0)
    Table log_tail_table;         // log F(−|z|) as a function of asinh |z|

    // Return 1/√((1 − ρ²)(ν + y²)/(ν + 1)), the slope of z by x.
    INLINE LinkJet slope(Real y, const LinkJet& rho) const {
        return reciprocal_sqrt(1.0 - rho * rho) * sqrt((df + 1) / (df + y * y));
    }

    // Return log f(z), for a vector or a jet.
    template <class Z>
    INLINE Z log_conditional_density(const Z& z) const {
        return conditional_log_peak - (0.5 * df + 1) * log1p(z * z * (1 / (df + 1)));
    }

    // Return f(z)/P and f′(z)/f(z) at one end of an interval with the probability P.
    INLINE IntervalEnd end_at(const LinkJet& z, Real log_probability) const {
        const Real density = exp(log_conditional_density(z.value) - log_probability);
        return {z, density, -(df + 2) * z.value / (df + 1 + z.value * z.value)};
    }

    // Return log F(−t) for a large t. With n = ν + 1, it is the log of f(t)·(n + t²)/(nt)·₂F₁(½, 1; n/2 + 1; −n/t²),
    // and the hypergeometric function is Gauss's continued fraction.
    Real log_far_tail(Real t) const {
        const double n = df + 1;
        const double c = 0.5 * n + 1;
        const Real w = n / (t * t);
        Real denominator = broadcast(1);
        for (int term = N_FRACTION_TERMS; term > 0; --term) {
            const int k = term / 2;
            const double numerator = term % 2 == 1 ? (k + 0.5) * (c + k - 1) : k * (c + k - 1.5);
            denominator = 1 + numerator / ((c + term - 2) * (c + term - 1)) * w / denominator;
        }
        return log_conditional_density(t) + log((t / n + 1 / t) / denominator);
    }

    // Return log F(−|z|).
    INLINE Real log_tail(Real z) const {
        const Real asinh_z = log(abs(z) + sqrt(1 + z * z));
        const Real from_table = log_tail_table(asinh_z);
        if (max_lane(asinh_z) <= log_tail_table.high) return from_table;
        return asinh_z > log_tail_table.high ? log_far_tail(abs(z)) : from_table;
    }

    // Return log F(z).
    INLINE Real log_cdf_value(Real z) const {
        const Real log_smaller_tail = log_tail(z);
        return z > 0 ? log1p(-exp(log_smaller_tail)) : log_smaller_tail;
    }

    // Return the jet of g(z) = log F(z), for which g′ = f/F and g″/g′ = f′/f − g′.
    INLINE LinkJet log_cdf(const LinkJet& z) const {
        const Real value = log_cdf_value(z.value);
        const IntervalEnd end = end_at(z, value);
        return chain_rule(z, value, end.density, end.log_density_slope - end.density);
    }

    INLINE LinkJet log_below(Real x, Real y, const LinkJet& rho) const {
        return log_cdf((x - rho * y) * slope(y, rho));
    }

    INLINE LinkJet log_above(Real x, Real y, const LinkJet& rho) const { return log_below(-x, -y, rho); }

    // An interval that lies mostly above zero is mirrored, because small probabilities keep their digits.
    INLINE LinkJet log_between(Real lower, Real upper, Real y, const LinkJet& rho) const {
        const LinkJet z_by_x = slope(y, rho);
        const LinkJet low = (lower - rho * y) * z_by_x;
        const LinkJet high = (upper - rho * y) * z_by_x;
        const auto is_mirrored = low.value > -high.value;
        const Real at_top = log_cdf_value(is_mirrored ? -low.value : high.value);
        const Real at_bottom = log_tail(is_mirrored ? high.value : low.value);
        const Real log_probability = at_top + log(max(-expm1(at_bottom - at_top), broadcast(MIN_PROBABILITY)));
        const LinkJet by_difference =
            log_probability_jet(log_probability, end_at(low, log_probability), end_at(high, log_probability));

        const LinkJet width = (upper - lower) * z_by_x;
        if (min_lane(width.value) >= MAX_FLAT_WIDTH) return by_difference;
        const LinkJet by_midpoint_rule = log_conditional_density(0.5 * (low + high)) + log_abs(width);
        return where(width.value < MAX_FLAT_WIDTH, by_midpoint_rule, by_difference);
    }

    // Return the log of c, which is f(z) times the slope of z by x, over the margin's density at x.
    INLINE LinkJet log_density(Real x, Real y, const LinkJet& rho) const {
        const LinkJet z_by_x = slope(y, rho);
        const Real log_marginal_density = log_peak - 0.5 * (df + 1) * log1p(x * x * (1 / df));
        return log_conditional_density((x - rho * y) * z_by_x) + log_abs(z_by_x) - log_marginal_density;
    }
};

}  // namespace mglm::MGLM_MODULE

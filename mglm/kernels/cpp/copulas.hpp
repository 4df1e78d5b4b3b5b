// The built-in pair copulas C(u, v). Their references are the classes of the same names in mglm/copulas.
//
// Each copula takes its arguments on the scale where its formulas are simplest: x stands for u, and y for v. Python
// puts them on that scale (copulas/compiled.py). Each copula has these members:
//
//   log_density(x, y, θ)         log c(u, v), where c = ∂²C/∂u∂v
//   conditional_cdf(x, y, θ)     P(V ≤ v | U = u) = ∂C/∂u. All are exchangeable, so (y, x, θ) gives ∂C/∂v.
//   cdf(x, y, θ)                 C(u, v)
//   cdf_error(x, y, cdf)         The rough size of the absolute error of `cdf`
//   MIN_TAIL_PROBABILITY         The probability below which a tail of `conditional_cdf` counts as zero
//   scale_derivative(x, log u)   dx/d(log u)
//   CAN_MIRROR                   Whether (−x, y) follows the same copula as (x, y), with the parameter −θ
//
// The first three take and return jets. They give up a row, as NaN, where a sum of powers underflows and where Frank's
// θ is near zero. Where a power overflows, only the derivatives show it, so a caller must check that those are finite
// too. As Clayton's θ tends to zero, its values stay accurate, but its derivatives by θ lose digits and are not marked.
#pragma once

#include "jets.hpp"
#include "normal.hpp"
#include "tables.hpp"

namespace mglm::MGLM_MODULE {

// The relative error of a result that is only rounded, and that of one from a quadrature or a long formula.
constexpr double ROUNDING_ERROR = 1e-16;
constexpr double APPROXIMATION_ERROR = 1e-14;

// A sum of powers below this is close to the least double, so it may have lost a term to underflow.
constexpr double MIN_POWER_SUM = 1e-290;

// What the Archimedean copulas share: their arguments are never mirrored, and their cdfs have closed forms.
struct Archimedean {
    static constexpr bool CAN_MIRROR = false;
    static constexpr double MIN_TAIL_PROBABILITY = 0;

    // Return the rough size of the absolute error of a cdf in closed form, which comes from rounding alone.
    static INLINE Real cdf_error(Real /*x*/, Real /*y*/, Real cdf) { return ROUNDING_ERROR * cdf; }
};

// Clayton's copula, C = S^(−1/θ) with S = u^−θ + v^−θ − 1. Its arguments are x = log u and y = log v.
struct Clayton : Archimedean {
    // Return dx/d(log u), which is 1 since x = log u.
    static INLINE Real scale_derivative(Real /*x*/, Real /*log_u*/) { return broadcast(1); }

    // Return log S = log(u^−θ + v^−θ − 1), in a form that stays accurate as θ tends to zero.
    template <class X, class Y>
    static INLINE FullJet log_power_sum(X log_u, Y log_v, ThetaJet theta) {
        return log1p(expm1(-theta * log_u) + expm1(-theta * log_v));
    }

    // Return the log of Clayton's density, c = (1 + θ)·(uv)^−(1 + θ)·S^−(2 + 1/θ), where S = u^−θ + v^−θ − 1.
    static INLINE FullJet log_density(XJet log_u, YJet log_v, ThetaJet theta) {
        return log1p(theta) - (1.0 + theta) * (log_u + log_v) -
               (2.0 + reciprocal(theta)) * log_power_sum(log_u, log_v, theta);
    }

    // Return Clayton's P(V ≤ v | U = u) = (u·S^(1/θ))^−(1 + θ), where S = u^−θ + v^−θ − 1.
    template <class X, class Y>
    static INLINE FullJet conditional_cdf(X log_u, Y log_v, ThetaJet theta) {
        return exp(-(1.0 + theta) * (log_u + log_power_sum(log_u, log_v, theta) / theta));
    }

    // Return Clayton's C(u, v) = (u^−θ + v^−θ − 1)^(−1/θ).
    static INLINE FullJet cdf(XJet log_u, YJet log_v, ThetaJet theta) {
        return exp(-log_power_sum(log_u, log_v, theta) / theta);
    }
};

// Gumbel's copula, C = exp(−A) with A = ((−log u)^θ + (−log v)^θ)^(1/θ).
// Its arguments are x = log(−log u) and y = log(−log v).
struct Gumbel : Archimedean {
    // Return dx/d(log u) for x = log(−log u).
    static INLINE Real scale_derivative(Real /*x*/, Real log_u) { return 1 / log_u; }

    // Return log A = log(−log C) = log(e^θx + e^θy)/θ, where x = log(−log u) and y = log(−log v).
    template <class X, class Y>
    static INLINE FullJet log_minus_log_cdf(X x, Y y, ThetaJet theta) {
        const FullJet power_sum = exp(theta * x) + exp(theta * y);
        return log_abs(nan_unless(power_sum.value > MIN_POWER_SUM, power_sum)) / theta;
    }

    // Return the log of Gumbel's density, c = C/(uv)·(log u·log v)^(θ − 1)·A^(1 − 2θ)·(A + θ − 1).
    // Here A = −log C, x = log(−log u) and y = log(−log v).
    static INLINE FullJet log_density(XJet x, YJet y, ThetaJet theta) {
        const FullJet log_a = log_minus_log_cdf(x, y, theta);
        const FullJet a = exp(log_a);
        // The first three terms are log(C/(uv)), since eˣ = −log u.
        return exp(x) + exp(y) - a + (theta - 1.0) * (x + y) + (1.0 - 2.0 * theta) * log_a + log_abs(a + (theta - 1.0));
    }

    // Return Gumbel's P(V ≤ v | U = u) = (C/u)·(−log u/A)^(θ − 1).
    // Here A = −log C, x = log(−log u) and y = log(−log v).
    template <class X, class Y>
    static INLINE FullJet conditional_cdf(X x, Y y, ThetaJet theta) {
        const FullJet log_a = log_minus_log_cdf(x, y, theta);
        // The first two terms are log(C/u), since eˣ = −log u.
        return exp(exp(x) - exp(log_a) + (theta - 1.0) * (x - log_a));
    }

    // Return Gumbel's C(u, v) = exp(−(e^θx + e^θy)^(1/θ)), where x = log(−log u) and y = log(−log v).
    static INLINE FullJet cdf(XJet x, YJet y, ThetaJet theta) { return exp(-exp(log_minus_log_cdf(x, y, theta))); }
};

// Frank's copula, C = −log(1 + (e^−θu − 1)(e^−θv − 1)/(e^−θ − 1))/θ. Its arguments are u and v themselves.
struct Frank : Archimedean {
    // For |θ| up to this, next to independence, the derivatives would be ratios of rounding errors.
    // copulas/compiled.py has the same limit.
    static constexpr double MIN_ABS_THETA = 2e-3;

    // Return du/d(log u), which is u.
    static INLINE Real scale_derivative(Real u, Real /*log_u*/) { return u; }

    // Return D = (1 − e^−θ) − (1 − e^−θu)(1 − e^−θv), the denominator in Frank's formulas. It is NaN if θ is near zero,
    // or so large that D underflows. The product is multiplied out, so that the ones cancel exactly.
    template <class U, class V>
    static INLINE FullJet denominator(U u, V v, ThetaJet theta) {
        const auto exp_u = exp(-theta * u);
        const auto exp_v = exp(-theta * v);
        const auto checked_theta = nan_unless(abs(theta.value) > MIN_ABS_THETA, theta);
        const FullJet d = exp_u + exp_v - exp_u * exp_v - exp(-checked_theta);
        return nan_unless(abs(d.value) > MIN_POWER_SUM, d);
    }

    // Return Frank's log c, with c = θ·(1 − e^−θ)·e^(−θ(u + v))/D² and D = (1 − e^−θ) − (1 − e^−θu)(1 − e^−θv).
    static INLINE FullJet log_density(XJet u, YJet v, ThetaJet theta) {
        return log_abs(theta * expm1(-theta)) - theta * (u + v) - 2.0 * log_abs(denominator(u, v, theta));
    }

    // Return Frank's P(V ≤ v | U = u) = e^−θu·(1 − e^−θv)/D, where D = (1 − e^−θ) − (1 − e^−θu)(1 − e^−θv).
    template <class U, class V>
    static INLINE FullJet conditional_cdf(U u, V v, ThetaJet theta) {
        return -exp(-theta * u) * expm1(-theta * v) / denominator(u, v, theta);
    }

    // Return Frank's C(u, v) = −log(1 + z)/θ, where z = (e^−θu − 1)(e^−θv − 1)/(e^−θ − 1).
    // Where z is near −1 the sum 1 + z would cancel, so it is computed as `denominator`/(1 − e^−θ).
    static INLINE FullJet cdf(XJet u, YJet v, ThetaJet theta) {
        const auto normaliser = reciprocal(expm1(-theta));
        const FullJet z = expm1(-theta * u) * expm1(-theta * v) * normaliser;
        const FullJet one_plus_z = -denominator(u, v, theta) * normaliser;
        return -where(one_plus_z.value > 0.5, log1p(z), log_abs(one_plus_z)) / theta;
    }
};

// Joe's copula, C = 1 − S^(1/θ) with S = ū^θ + v̄^θ − ū^θ·v̄^θ, where ū = 1 − u and v̄ = 1 − v.
// Its arguments are x = log(1 − u) and y = log(1 − v).
struct Joe : Archimedean {
    // Return dx/d(log u) = −u/(1 − u), for x = log(1 − u).
    static INLINE Real scale_derivative(Real x, Real log_u) { return -exp(log_u - x); }

    // Return S = (1 − C)^θ = e^θx + e^θy − e^θx·e^θy, where x = log(1 − u) and y = log(1 − v).
    template <class X, class Y>
    static INLINE FullJet power_sum(X x, Y y, ThetaJet theta) {
        const FullJet s = exp(theta * x) - exp(theta * y) * expm1(theta * x);
        return nan_unless(s.value > MIN_POWER_SUM, s);
    }

    // Return the log of Joe's density, c = S^(1/θ − 2)·((1 − u)(1 − v))^(θ − 1)·(S + θ − 1).
    // Here S = (1 − C)^θ, x = log(1 − u) and y = log(1 − v).
    static INLINE FullJet log_density(XJet x, YJet y, ThetaJet theta) {
        const FullJet s = power_sum(x, y, theta);
        return (reciprocal(theta) - 2.0) * log_abs(s) + (theta - 1.0) * (x + y) + log_abs(s + (theta - 1.0));
    }

    // Return Joe's P(V ≤ v | U = u) = ((1 − u)/(1 − C))^(θ − 1)·(1 − (1 − v)^θ), where x = log(1 − u), y = log(1 − v).
    template <class X, class Y>
    static INLINE FullJet conditional_cdf(X x, Y y, ThetaJet theta) {
        const FullJet log_one_minus_cdf = log_abs(power_sum(x, y, theta)) / theta;
        return -exp((theta - 1.0) * (x - log_one_minus_cdf)) * expm1(theta * y);
    }

    // Return Joe's C(u, v) = 1 − S^(1/θ), where S = 1 − (1 − e^θx)(1 − e^θy), x = log(1 − u) and y = log(1 − v).
    // Where S is near 1, its log is taken from S − 1, which is computed without cancellation.
    static INLINE FullJet cdf(XJet x, YJet y, ThetaJet theta) {
        const FullJet s = power_sum(x, y, theta);
        const FullJet s_minus_one = -expm1(theta * x) * expm1(theta * y);
        const FullJet log_s = where(s.value > 0.5, log1p(s_minus_one), log_abs(s));
        return -expm1(log_s / theta);
    }
};

// A quadrature rule, which approximates an integral by Σ weight(k)·f(node(k)).
class QuadratureRule {
   public:
    // `nodes_and_weights` has the shape (2, nodes). Its first row holds the nodes, and its second the weights.
    explicit QuadratureRule(const Matrix& nodes_and_weights) : nodes_and_weights(nodes_and_weights) {
        require(length(nodes_and_weights) == 2, "a rule has nodes and weights");
    }

    INLINE Size n_nodes() const { return length(nodes_and_weights, 1); }
    INLINE double node(Size k) const { return nodes_and_weights(0, k); }
    INLINE double weight(Size k) const { return nodes_and_weights(1, k); }

   private:
    Matrix nodes_and_weights;
};

// What the Gaussian and Student's copulas share. The parameter is the correlation ρ. The arguments x and y are the
// quantiles of u and v in the margin, which is the standard normal or Student's t.
//
// The cdf has no closed form, but its derivative by ρ has one (Plackett, 1954; Genz, 2004):
//     ∂C/∂ρ = R(q)/(2π·√(1 − ρ²)),  where q = (x² + y² − 2ρxy)/(1 − ρ²).
// R(q) is the probability that this quadratic form of a random pair exceeds q. So the cdf is an integral over ρ.
//
// `Distribution` is the class that inherits from this one. It supplies `radial_sf`, which is R, and also
// `log_spherical_density`, `log_marginal_density`, `conditional_cdf` and `cdf_value`.
template <class Distribution>
struct Elliptical {
    static constexpr bool CAN_MIRROR = true;
    QuadratureRule rule;  // For the integral over ρ. Each `cdf_value` says what its nodes mean.

    // NOLINTNEXTLINE(bugprone-crtp-constructor-accessibility): the Gaussian inherits it
    explicit Elliptical(const Matrix& nodes_and_weights) : rule(nodes_and_weights) {}

    // Return this object as the Gaussian or Student's copula that it is.
    const Distribution& distribution() const { return static_cast<const Distribution&>(*this); }

    // Return dx/d(log u) = u/f(x), where x is the quantile of u in a margin with the density f.
    INLINE Real scale_derivative(Real x, Real log_u) const {
        return exp(log_u - distribution().log_marginal_density(as_jet(x)).value);
    }

    // Return q = (x² + y² − 2ρxy)/(1 − ρ²), the squared Mahalanobis distance of (x, y) under the correlation ρ.
    static INLINE FullJet quadratic_form(XJet x, YJet y, ThetaJet rho) {
        return (x * x + y * y - 2.0 * rho * x * y) / (1.0 - rho * rho);
    }

    // Return ∂C/∂e, the derivative of an elliptical cdf at the quantiles (x, y) by e = exp(atanh ρ).
    //
    // Since e² = (1 + ρ)/(1 − ρ), the quadratic form is q = (1 + e²)/4·((x + y)²/e² + (x − y)²), and Plackett's
    // identity becomes ∂C/∂e = R(q)/(π·(1 + e²)), where R is `radial_sf`.
    // One division serves for both 1/e² and 1/(1 + e²).
    INLINE Real cdf_integrand(Real x, Real y, Real e) const {
        const Real e_squared = e * e;
        const Real inverse_product = 1 / (e_squared * (1 + e_squared));
        const Real sum_term = (x + y) * (x + y) * inverse_product * (1 + e_squared);
        const Real q = (1 + e_squared) * 0.25 * (sum_term + (x - y) * (x - y));
        return distribution().radial_sf(as_jet(q)).value * e_squared * inverse_product * (1 / PI);
    }

    // Return the log of an elliptical copula's density at the quantiles (x, y): the joint density over both margins'.
    INLINE FullJet log_density(XJet x, YJet y, ThetaJet rho) const {
        const Distribution& pair = distribution();
        // The first two terms are the log of the joint density.
        return pair.log_spherical_density(quadratic_form(x, y, rho)) - 0.5 * log_abs(1.0 - rho * rho) -
               pair.log_marginal_density(x) - pair.log_marginal_density(y);
    }

    // Return the jet of an elliptical cdf, C = P(X ≤ x, Y ≤ y). Only its value needs a quadrature.
    // ∂C/∂ρ is Plackett's identity, and ∂C/∂x is the marginal density at x times P(Y ≤ y | X = x).
    INLINE FullJet cdf(XJet x, YJet y, ThetaJet rho) const {
        const Distribution& pair = distribution();
        const FullJet by_rho =
            pair.radial_sf(quadratic_form(x, y, rho)) * reciprocal_sqrt(1.0 - rho * rho) * (0.5 / PI);
        const Real by_x = exp(pair.log_marginal_density(x).value) * pair.conditional_cdf(x, y, rho).value;
        const Real by_y = exp(pair.log_marginal_density(y).value) * pair.conditional_cdf(y, x, rho).value;

        FullJet result;
        result.value = pair.cdf_value(x.value, y.value, rho.value);
        result.d_theta = by_rho.value * rho.d_theta;
        result.d_theta_theta = by_rho.d_theta * rho.d_theta;
        result.d_x = by_x * x.d_x;
        result.d_theta_x = by_rho.d_x * rho.d_theta;
        result.d_y = by_y * y.d_y;
        result.d_theta_y = by_rho.d_y * rho.d_theta;
        return result;
    }
};

// The Gaussian copula. Its arguments are the normal scores x = Φ⁻¹(u) and y = Φ⁻¹(v).
struct Gaussian : Elliptical<Gaussian> {
    // Below this normal score, the integrand of the cdf has too narrow a peak for the quadrature rule.
    static constexpr double MIN_RESOLVED_SCORE = -8;
    static constexpr double MIN_TAIL_PROBABILITY = 0;

    using Elliptical::Elliptical;

    // Return exp(−q/2), the probability that a normal pair's squared Mahalanobis distance exceeds q.
    template <class Q>
    static INLINE auto radial_sf(Q q) {
        return exp(-0.5 * q);
    }

    // Return the log-density of an uncorrelated standard normal pair, at the squared distance q from the origin.
    static INLINE FullJet log_spherical_density(const FullJet& q) { return -0.5 * q - std::log(2 * PI); }

    // Return log φ(x), the log of the standard normal density.
    template <class X>
    static INLINE auto log_marginal_density(X x) {
        return -0.5 * x * x - 0.5 * std::log(2 * PI);
    }

    // Return P(Y ≤ y | X = x) = Φ(z) for a standard normal pair, where z = (y − ρx)/√(1 − ρ²).
    template <class X, class Y>
    static INLINE FullJet conditional_cdf(X x, Y y, ThetaJet rho) {
        const FullJet z = (y - rho * x) * reciprocal_sqrt(1.0 - rho * rho);
        return chain_rule(z, normal_cdf(z.value), normal_density(z.value), /*curvature_ratio=*/-z.value);
    }

    // Return P(X ≤ x, Y ≤ y) for a standard normal pair: Φ(x)·Φ(y), plus the integral of ∂C/∂ρ from 0 to ρ.
    //
    // The variable of integration is r, the eighth root of e = exp(atanh ρ), so de = 8·r⁷·dr. The integrand is nearly
    // as smooth in r as in atanh ρ, and e = r⁸ needs no exponential at each node. The rule's nodes lie in (0, 1), and
    // are mapped linearly to the range of r, which runs from 1 to exp(atanh(ρ)/8).
    INLINE Real cdf_value(Real x, Real y, Real rho) const {
        const Real twice_atanh_rho = log1p(2 * rho / (1 - rho));
        const Real range_of_r = expm1(twice_atanh_rho * (1.0 / 16));
        Real sum{};
        for (Size k = 0; k < rule.n_nodes(); ++k) {
            const Real r = 1 + range_of_r * rule.node(k);
            const Real r2 = r * r;
            const Real r4 = r2 * r2;
            const Real r7 = r4 * r2 * r;
            sum += rule.weight(k) * r7 * cdf_integrand(x, y, /*e=*/r4 * r4);
        }
        return normal_cdf(x) * normal_cdf(y) + 8 * range_of_r * sum;
    }

    // Return the rough size of the absolute error of the Gaussian `cdf` at the normal scores (x, y).
    //
    // If ρ < 0, the cdf is Φ(x)·Φ(y) less an integral, so its error is relative to that larger product. Far in the
    // tail the quadrature fails, and the cdf is only known to lie below both Φ(x) and Φ(y).
    static INLINE Real cdf_error(Real x, Real y, Real cdf) {
        const Real u = normal_cdf(x);
        const Real v = normal_cdf(y);
        return min(x, y) < MIN_RESOLVED_SCORE ? min(u, v) : APPROXIMATION_ERROR * max(cdf, u * v);
    }
};

// Student's copula with ν = `df` degrees of freedom. Its arguments are the quantiles of u and v in Student's t.
// One coordinate given the other is a t with ν + 1 degrees of freedom, so two t distributions are needed.
struct Student : Elliptical<Student> {
    // The tables of tails end at about this probability, and a smaller one counts as zero.
    static constexpr double MIN_TAIL_PROBABILITY = 1e-19;

    double df;
    double log_peak;              // The log of the density at zero, with ν degrees of freedom.
    double conditional_log_peak;  // The same with ν + 1.
    Table log_tail;               // log P(T < −|x|) as a function of asinh |x|, with ν degrees of freedom.
    Table conditional_log_tail;   // The same with ν + 1.

    Student(const Matrix& nodes_and_weights, double df, double log_peak, double conditional_log_peak,
            const Table& log_tail, const Table& conditional_log_tail)
        : Elliptical(nodes_and_weights),
          df(df),
          log_peak(log_peak),
          conditional_log_peak(conditional_log_peak),
          log_tail(log_tail),
          conditional_log_tail(conditional_log_tail) {}

    // Return (1 + q/ν)^(−ν/2), the probability that a Student pair's squared Mahalanobis distance exceeds q.
    template <class Q>
    INLINE auto radial_sf(Q q) const {
        return exp(-0.5 * df * log1p(q * (1 / df)));
    }

    // Return the log-density of an uncorrelated Student pair, at the squared distance q from the origin.
    // The density is (1 + q/ν)^−(ν/2 + 1)/(2π).
    INLINE FullJet log_spherical_density(const FullJet& q) const {
        return -(0.5 * df + 1) * log1p(q * (1 / df)) - std::log(2 * PI);
    }

    // Return the log of Student's density, f(x) = f(0)·(1 + x²/ν)^(−(ν + 1)/2).
    template <class X>
    INLINE auto log_marginal_density(X x) const {
        return log_peak - 0.5 * (df + 1) * log1p(x * x * (1 / df));
    }

    // Return Student's cdf P(T ≤ x), from a table of log P(T < −|x|) as a function of asinh |x|.
    // Beyond the end of the table, the tail probability counts as zero.
    static INLINE Real t_cdf(const Table& log_tail_table, Real x) {
        const Real asinh_x = log(abs(x) + sqrt(1 + x * x));
        const Real tail_probability = asinh_x > log_tail_table.high ? Real{} : exp(log_tail_table(asinh_x));
        return x > 0 ? 1 - tail_probability : tail_probability;
    }

    // Return P(Y ≤ y | X = x) for a Student pair. It is Student's cdf with ν + 1 degrees of freedom,
    // at z = (y − ρx)/√((1 − ρ²)(ν + x²)/(ν + 1)).
    template <class X, class Y>
    INLINE FullJet conditional_cdf(X x, Y y, ThetaJet rho) const {
        const auto squared_scale = (1.0 - rho * rho) * (df + x * x) * (1 / (df + 1));
        const FullJet z = (y - rho * x) * reciprocal_sqrt(squared_scale);
        const Real density = exp(conditional_log_peak - (0.5 * df + 1) * log1p(z.value * z.value / (df + 1)));
        const Real log_density_derivative = -(df + 2) * z.value / (df + 1 + z.value * z.value);
        return chain_rule(z, t_cdf(conditional_log_tail, z.value), density, log_density_derivative);
    }

    // Return P(X ≤ x, Y ≤ y) for a Student pair: its value at a correlation of −1, plus the integral of ∂C/∂ρ up to ρ.
    //
    // At −1 the cdf is the lower Fréchet bound, max(F(x) + F(y) − 1, 0). The variable of integration is log e, where
    // e = exp(atanh ρ), so de = e·d(log e). Each node of the rule is a value of e, as a fraction of its upper limit.
    INLINE Real cdf_value(Real x, Real y, Real rho) const {
        const Real max_e = sqrt((1 + rho) / (1 - rho));
        const Real lower_frechet_bound = max(t_cdf(log_tail, min(x, y)) - t_cdf(log_tail, -max(x, y)), Real{});
        Real sum = lower_frechet_bound;
        for (Size k = 0; k < rule.n_nodes(); ++k) {
            sum += rule.weight(k) * max_e * rule.node(k) * cdf_integrand(x, y, /*e=*/max_e * rule.node(k));
        }
        return sum;
    }

    // Return the rough size of the absolute error of Student's `cdf` at the quantiles (x, y).
    // No term is negative, so the error is relative. But the Fréchet bound, if above zero, is from a table of tails.
    static INLINE Real cdf_error(Real x, Real y, Real cdf) {
        const Real lost_tail = x + y > 0 ? broadcast(MIN_TAIL_PROBABILITY) : Real{};
        return APPROXIMATION_ERROR * cdf + lost_tail;
    }
};

}  // namespace mglm::MGLM_MODULE

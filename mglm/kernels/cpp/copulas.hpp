// The built-in pair copulas, each on the scale of u where its formulas are simplest.
//
// `log_density`, `conditional` (the second argument's cdf, given the first) and `cdf` return jets, which are not finite
// where a formula would lose its digits. `stretch` is the scale's derivative by log u. `error` bounds the cdf's.
#pragma once

#include "jets.hpp"
#include "tables.hpp"

namespace mglm::MGLM_MODULE {

struct Archimedean {
    static constexpr bool MIRRORS = false;
    static INLINE Real error(Real, Real, Real cdf) { return 1e-16 * cdf; }
};

// x = log u.
struct Clayton : Archimedean {
    static INLINE Real stretch(Real, Real) { return all(1); }

    // The log of u^−θ + v^−θ − 1.
    template <class X, class Y>
    static INLINE Full log_sum(X x, Y y, Parameter theta) {
        return log1p(expm1(-theta * x) + expm1(-theta * y));
    }
    static INLINE Full log_density(First x, Second y, Parameter theta) {
        return log1p(theta) - (1.0 + theta) * (x + y) - (2.0 + reciprocal(theta)) * log_sum(x, y, theta);
    }
    template <class X, class Y>
    static INLINE Full conditional(X x, Y y, Parameter theta) {
        return exp(-(1.0 + theta) * (x + log_sum(x, y, theta) / theta));
    }
    static INLINE Full cdf(First x, Second y, Parameter theta) { return exp(-log_sum(x, y, theta) / theta); }
};

// A sum of powers that is this small may have lost a term to underflow.
INLINE Full unless_tiny(const Full& sum) { return sum + (sum.v > 1e-290 ? Real{} : all(NOT_A_NUMBER)); }

// x = log(−log u).
struct Gumbel : Archimedean {
    static INLINE Real stretch(Real, Real log_u) { return 1 / log_u; }

    // log(−log C).
    template <class X, class Y>
    static INLINE Full level(X x, Y y, Parameter theta) {
        return log(unless_tiny(exp(theta * x) + exp(theta * y))) / theta;
    }
    static INLINE Full log_density(First x, Second y, Parameter theta) {
        const Full own = level(x, y, theta), a = exp(own);
        return exp(x) + exp(y) - a + (theta - 1.0) * (x + y) + (1.0 - 2.0 * theta) * own + log(a + (theta - 1.0));
    }
    template <class X, class Y>
    static INLINE Full conditional(X x, Y y, Parameter theta) {
        const Full own = level(x, y, theta);
        return exp(exp(x) - exp(own) + (theta - 1.0) * (x - own));
    }
    static INLINE Full cdf(First x, Second y, Parameter theta) { return exp(-exp(level(x, y, theta))); }
};

// x = u.
struct Frank : Archimedean {
    static INLINE Real stretch(Real u, Real) { return u; }

    // (1 − e^−θ) − (1 − e^−θu)(1 − e^−θv). Next to independence the derivatives are ratios of rounding errors.
    template <class X, class Y>
    static INLINE Full gap(X u, Y v, Parameter theta) {
        const auto p = exp(-theta * u);
        const auto q = exp(-theta * v);
        const auto safe = theta + (abs(theta.v) > 2e-3 ? Real{} : all(NOT_A_NUMBER));
        return p + q - p * q - exp(-safe);
    }
    static INLINE Full log_density(First u, Second v, Parameter theta) {
        return log(theta * expm1(-theta)) - theta * (u + v) - 2.0 * log(gap(u, v, theta));
    }
    template <class X, class Y>
    static INLINE Full conditional(X u, Y v, Parameter theta) {
        return -exp(-theta * u) * expm1(-theta * v) / gap(u, v, theta);
    }
    static INLINE Full cdf(First u, Second v, Parameter theta) {
        const auto unit = reciprocal(expm1(-theta));
        const Full z = expm1(-theta * u) * expm1(-theta * v) * unit, sum = -gap(u, v, theta) * unit;
        return -where(sum.v > 0.5, log1p(z), log(sum)) / theta;
    }
};

// x = log(1 − u).
struct Joe : Archimedean {
    static INLINE Real stretch(Real x, Real log_u) { return -exp(log_u - x); }

    // (1 − C)^θ.
    template <class X, class Y>
    static INLINE Full sum(X x, Y y, Parameter theta) {
        return unless_tiny(exp(theta * x) - exp(theta * y) * expm1(theta * x));
    }
    static INLINE Full log_density(First x, Second y, Parameter theta) {
        const Full s = sum(x, y, theta);
        return (reciprocal(theta) - 2.0) * log(s) + (theta - 1.0) * (x + y) + log(s + (theta - 1.0));
    }
    template <class X, class Y>
    static INLINE Full conditional(X x, Y y, Parameter theta) {
        return -exp((theta - 1.0) * (x - log(sum(x, y, theta)) / theta)) * expm1(theta * y);
    }
    static INLINE Full cdf(First x, Second y, Parameter theta) {
        const Full s = sum(x, y, theta);
        return -expm1(where(s.v > 0.5, log1p(-expm1(theta * x) * expm1(theta * y)), log(s)) / theta);
    }
};

// x is the quantile. The cdf integrates its derivative by ρ over atanh ρ (Plackett, 1954; Genz, 2004), with a `rule`
// whose rows are nodes and weights. `Law::fall` is that derivative's factor for the quadratic form q.
template <class Law>
struct Elliptical {
    static constexpr bool MIRRORS = true;
    Matrix rule;

    // NOLINTNEXTLINE(bugprone-crtp-constructor-accessibility): the Gaussian inherits it
    explicit Elliptical(const Matrix& rule) : rule(rule) { require(length(rule) == 2, "a rule has nodes and weights"); }

    const Law& law() const { return static_cast<const Law&>(*this); }

    INLINE Real stretch(Real x, Real log_u) const { return exp(log_u - law().log_margin(lifted(x)).v); }

    static INLINE Full form(First x, Second y, Parameter rho) {
        return (x * x + y * y - 2.0 * rho * x * y) / (1.0 - rho * rho);
    }

    // The integrand over e = exp(atanh ρ).
    INLINE Real integrand(Real x, Real y, Real e) const {
        const Real square = e * e, inverse = 1 / (square * (1 + square));
        const Real q = (1 + square) * 0.25 * ((x + y) * (x + y) * inverse * (1 + square) + (x - y) * (x - y));
        return law().fall(lifted(q)).v * square * inverse * (1 / PI);
    }

    INLINE Full log_density(First x, Second y, Parameter rho) const {
        return law().log_joint(form(x, y, rho)) - 0.5 * log(1.0 - rho * rho) - law().log_margin(x) -
               law().log_margin(y);
    }

    INLINE Full cdf(First x, Second y, Parameter rho) const {
        const Full slope = law().fall(form(x, y, rho)) * reciprocal_root(1.0 - rho * rho) * (0.5 / PI);
        const Real by_x = exp(law().log_margin(x).v) * law().conditional(x, y, rho).v;
        const Real by_y = exp(law().log_margin(y).v) * law().conditional(y, x, rho).v;
        return {law().corner(x.v, y.v, rho.v),
                slope.v * rho.t,
                slope.t * rho.t,
                by_x * x.x,
                slope.x * rho.t,
                by_y * y.y,
                slope.y * rho.t};
    }
};

struct Gaussian : Elliptical<Gaussian> {
    using Elliptical::Elliptical;

    template <class Q>
    static INLINE auto fall(Q q) {
        return exp(-0.5 * q);
    }
    static INLINE Full log_joint(const Full& q) { return -0.5 * q - std::log(2 * PI); }
    template <class X>
    static INLINE auto log_margin(X x) {
        return -0.5 * x * x - 0.5 * std::log(2 * PI);
    }

    template <class X, class Y>
    static INLINE Full conditional(X x, Y y, Parameter rho) {
        const Full z = (y - rho * x) * reciprocal_root(1.0 - rho * rho);
        return chain(z, normal_cdf(z.v), normal_density(z.v), -z.v);
    }

    // From independence. The rule is on the unit interval, over which the eighth root of e runs evenly: that is nearly
    // as good as its log, and needs no exponential.
    INLINE Real corner(Real x, Real y, Real rho) const {
        const Real span = expm1(log1p(2 * rho / (1 - rho)) * (1.0 / 16));
        Real sum{};
        for (Size k = 0; k < length(rule, 1); ++k) {
            const Real root = 1 + span * rule(0, k), square = root * root, fourth = square * square;
            sum += rule(1, k) * (fourth * square * root) * integrand(x, y, fourth * fourth);
        }
        return normal_cdf(x) * normal_cdf(y) + 8 * span * sum;
    }
    static INLINE Real error(Real x, Real y, Real cdf) { return 1e-14 * max(cdf, normal_cdf(x) * normal_cdf(y)); }
};

// `tail` and `next_tail` are log P(T < −|x|) by asinh |x|, at df and df + 1, and the logs are of their densities at 0.
struct Student : Elliptical<Student> {
    double df, log_peak, next_log_peak;
    Table tail, next_tail;

    Student(const Matrix& rule, double df, double log_peak, double next_log_peak, const Table& tail,
            const Table& next_tail)
        : Elliptical(rule),
          df(df),
          log_peak(log_peak),
          next_log_peak(next_log_peak),
          tail(tail),
          next_tail(next_tail) {}

    template <class Q>
    INLINE auto fall(Q q) const {
        return exp(-0.5 * df * log1p(q * (1 / df)));
    }
    INLINE Full log_joint(const Full& q) const { return -(0.5 * df + 1) * log1p(q * (1 / df)) - std::log(2 * PI); }
    template <class X>
    INLINE auto log_margin(X x) const {
        return log_peak - 0.5 * (df + 1) * log1p(x * x * (1 / df));
    }

    static INLINE Real below(const Table& table, Real x) {
        const Real v = log(abs(x) + sqrt(1 + x * x));
        const Real own = v > table.high ? Real{} : exp(table(v));
        return x > 0 ? 1 - own : own;
    }

    template <class X, class Y>
    INLINE Full conditional(X x, Y y, Parameter rho) const {
        const Full z = (y - rho * x) * reciprocal_root((1.0 - rho * rho) * (df + x * x) * (1 / (df + 1)));
        const Real density = exp(next_log_peak - (0.5 * df + 1) * log1p(z.v * z.v / (df + 1)));
        return chain(z, below(next_tail, z.v), density, -(df + 2) * z.v / (df + 1 + z.v * z.v));
    }

    // From ρ = −1. The rule's nodes are the exponentials of distances below atanh ρ.
    INLINE Real corner(Real x, Real y, Real rho) const {
        const Real highest = sqrt((1 + rho) / (1 - rho));
        Real sum = max(below(tail, min(x, y)) - below(tail, -max(x, y)), Real{});
        for (Size k = 0; k < length(rule, 1); ++k)
            sum += rule(1, k) * highest * rule(0, k) * integrand(x, y, highest * rule(0, k));
        return sum;
    }
    static INLINE Real error(Real, Real, Real cdf) { return 1e-14 * cdf; }
};

}  // namespace mglm::MGLM_MODULE

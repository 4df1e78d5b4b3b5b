// Exact derivatives of a pair copula's formulas, by forward-mode automatic differentiation.
//
// A *jet* is a value together with some of its derivatives: a truncated Taylor series. Arithmetic on jets applies the
// rules of calculus. So a formula f(x, y, θ) that is written once gives its derivatives too, when it is passed jets.
#pragma once

#include <type_traits>

#include "elementary.hpp"

namespace mglm::MGLM_MODULE {

// The type of a derivative that is known to vanish. Its arithmetic is done by the compiler, and so costs nothing.
struct Zero {};
INLINE Zero operator-(Zero) { return {}; }
INLINE Zero operator+(Zero, Zero) { return {}; }
INLINE Real operator+(Zero, Real b) { return b; }
INLINE Real operator+(Real a, Zero) { return a; }
INLINE Zero operator*(Zero, Zero) { return {}; }
INLINE Zero operator*(Zero, Real) { return {}; }
INLINE Zero operator*(Real, Zero) { return {}; }

// The value of a function f(x, y, θ), with the derivatives that a fit and its sandwich need. θ is a copula's parameter,
// and x and y are its arguments. Each derivative is a `Real` or a `Zero`. The compiler drops those that are not used.
template <class DTheta, class DThetaTheta, class DX, class DThetaX, class DY, class DThetaY>
struct Jet {
    Real value;                 // f
    DTheta d_theta;             // ∂f/∂θ
    DThetaTheta d_theta_theta;  // ∂²f/∂θ²
    DX d_x;                     // ∂f/∂x
    DThetaX d_theta_x;          // ∂²f/∂θ∂x
    DY d_y;                     // ∂f/∂y
    DThetaY d_theta_y;          // ∂²f/∂θ∂y
};
template <class... Derivatives>
Jet(Real, Derivatives...) -> Jet<Derivatives...>;

// The jets of the three variables themselves, and that of a function of all three.
using ThetaJet = Jet<Real, Zero, Zero, Zero, Zero, Zero>;
using XJet = Jet<Zero, Zero, Real, Zero, Zero, Zero>;
using YJet = Jet<Zero, Zero, Zero, Zero, Real, Zero>;
using FullJet = Jet<Real, Real, Real, Real, Real, Real>;
// The jet of a function of the parameter alone.
using ParameterJet = Jet<Real, Real, Zero, Zero, Zero, Zero>;

// Return the jet of the parameter θ. A `derivative` of −1 makes `value` stand for −θ.
INLINE ThetaJet theta_jet(Real value, Real derivative = broadcast(1)) {
    return {value, derivative, Zero{}, Zero{}, Zero{}, Zero{}, Zero{}};
}

// Return the jet of the first argument x. With `derivative` = dx/dt, every "derivative by x" that follows is by t.
INLINE XJet x_jet(Real value, Real derivative = broadcast(1)) {
    return {value, Zero{}, Zero{}, derivative, Zero{}, Zero{}, Zero{}};
}

// Return the jet of the second argument y. With `derivative` = dy/dt, every "derivative by y" that follows is by t.
INLINE YJet y_jet(Real value, Real derivative = broadcast(1)) {
    return {value, Zero{}, Zero{}, Zero{}, Zero{}, derivative, Zero{}};
}

template <class A>
constexpr bool IS_JET = false;
template <class... Derivatives>
constexpr bool IS_JET<Jet<Derivatives...>> = true;

// Limits an operator to the cases in which at least one operand is a jet.
template <class A, class B>
using IfEitherIsJet = std::enable_if_t<IS_JET<A> || IS_JET<B>, int>;

// Return a jet unchanged, or turn a double or a vector into the jet of a constant, whose derivatives all vanish.
template <class A>
INLINE auto as_jet(const A& a) {
    if constexpr (IS_JET<A>) {
        return a;
    } else {
        return Jet{a - Real{}, Zero{}, Zero{}, Zero{}, Zero{}, Zero{}, Zero{}};
    }
}

// Return the jet of −a.
template <class... Derivatives>
INLINE auto operator-(const Jet<Derivatives...>& a) {
    return Jet{-a.value, -a.d_theta, -a.d_theta_theta, -a.d_x, -a.d_theta_x, -a.d_y, -a.d_theta_y};
}

// Return the jet of a sum, whose derivatives are the sums of the derivatives. One operand may be a plain number.
template <class A, class B, IfEitherIsJet<A, B> = 0>
INLINE auto operator+(const A& left, const B& right) {
    const auto a = as_jet(left);
    const auto b = as_jet(right);
    return Jet{a.value + b.value,         a.d_theta + b.d_theta, a.d_theta_theta + b.d_theta_theta, a.d_x + b.d_x,
               a.d_theta_x + b.d_theta_x, a.d_y + b.d_y,         a.d_theta_y + b.d_theta_y};
}

// Return the jet of a − b. One operand may be a plain number.
template <class A, class B, IfEitherIsJet<A, B> = 0>
INLINE auto operator-(const A& a, const B& b) {
    return a + -b;
}

// Return the jet of a product, by the product rule. One operand may be a plain number.
template <class A, class B, IfEitherIsJet<A, B> = 0>
INLINE auto operator*(const A& left, const B& right) {
    const auto a = as_jet(left);
    const auto b = as_jet(right);
    return Jet{a.value * b.value,
               a.d_theta * b.value + a.value * b.d_theta,
               a.d_theta_theta * b.value + a.d_theta * b.d_theta * broadcast(2) + a.value * b.d_theta_theta,
               a.d_x * b.value + a.value * b.d_x,
               a.d_theta_x * b.value + a.d_theta * b.d_x + a.d_x * b.d_theta + a.value * b.d_theta_x,
               a.d_y * b.value + a.value * b.d_y,
               a.d_theta_y * b.value + a.d_theta * b.d_y + a.d_y * b.d_theta + a.value * b.d_theta_y};
}

// Return the jet of g(a) by the chain rule, for a function g of one variable.
//
// `value` is g, `derivative` is g′ and `curvature_ratio` is g″/g′, all at a's value. The ratio stays in floating-point
// range where g″ would not. A second derivative is then ∂²g/∂θ∂x = g′·(∂²a/∂θ∂x + (g″/g′)·∂a/∂θ·∂a/∂x).
template <class... Derivatives>
INLINE auto chain_rule(const Jet<Derivatives...>& a, Real value, Real derivative, Real curvature_ratio) {
    const auto log_derivative_by_theta = a.d_theta * curvature_ratio;
    return Jet{value,
               derivative * a.d_theta,
               derivative * (a.d_theta_theta + log_derivative_by_theta * a.d_theta),
               derivative * a.d_x,
               derivative * (a.d_theta_x + log_derivative_by_theta * a.d_x),
               derivative * a.d_y,
               derivative * (a.d_theta_y + log_derivative_by_theta * a.d_y)};
}

// Return the jet of g(a) = eᵃ, for which g′ = eᵃ and g″/g′ = 1.
template <class... Derivatives>
INLINE auto exp(const Jet<Derivatives...>& a) {
    return chain_rule(a, exp(a.value), exp(a.value), broadcast(1));
}

// Return the jet of g(a) = eᵃ − 1, for which g′ = eᵃ and g″/g′ = 1.
template <class... Derivatives>
INLINE auto expm1(const Jet<Derivatives...>& a) {
    return chain_rule(a, expm1(a.value), exp(a.value), broadcast(1));
}

// Return the jet of g(a) = log |a|, for which g′ = 1/a and g″/g′ = −1/a.
template <class... Derivatives>
INLINE auto log_abs(const Jet<Derivatives...>& a) {
    const Real derivative = 1 / a.value;
    return chain_rule(a, log(abs(a.value)), derivative, -derivative);
}

// Return the jet of g(a) = log(1 + a), for which g′ = 1/(1 + a) and g″/g′ = −1/(1 + a).
template <class... Derivatives>
INLINE auto log1p(const Jet<Derivatives...>& a) {
    const Real derivative = 1 / (1 + a.value);
    return chain_rule(a, log1p(a.value), derivative, -derivative);
}

// Return the jet of g(a) = 1/a, for which g′ = −1/a² and g″/g′ = −2/a.
template <class... Derivatives>
INLINE auto reciprocal(const Jet<Derivatives...>& a) {
    const Real inverse = 1 / a.value;
    return chain_rule(a, inverse, -inverse * inverse, -2 * inverse);
}

// Return the jet of g(a) = 1/√a, for which g′ = −g/(2a) and g″/g′ = −3/(2a).
template <class... Derivatives>
INLINE auto reciprocal_sqrt(const Jet<Derivatives...>& a) {
    const Real inverse = 1 / a.value;
    const Real value = sqrt(inverse);
    return chain_rule(a, value, -0.5 * value * inverse, -1.5 * inverse);
}

// Return the jet of a/b. One operand may be a plain number.
template <class A, class B, IfEitherIsJet<A, B> = 0>
INLINE auto operator/(const A& a, const B& b) {
    return a * reciprocal(as_jet(b));
}

// Return the jet a in the lanes where `mask` is true, and the jet b in the others.
template <class Mask>
INLINE FullJet where(Mask mask, const FullJet& a, const FullJet& b) {
    return {mask ? a.value : b.value,
            mask ? a.d_theta : b.d_theta,
            mask ? a.d_theta_theta : b.d_theta_theta,
            mask ? a.d_x : b.d_x,
            mask ? a.d_theta_x : b.d_theta_x,
            mask ? a.d_y : b.d_y,
            mask ? a.d_theta_y : b.d_theta_y};
}

// Return the jet a in the lanes where `mask` is true, and the jet b in the others.
template <class Mask>
INLINE ParameterJet where(Mask mask, const ParameterJet& a, const ParameterJet& b) {
    ParameterJet chosen{};
    chosen.value = mask ? a.value : b.value;
    chosen.d_theta = mask ? a.d_theta : b.d_theta;
    chosen.d_theta_theta = mask ? a.d_theta_theta : b.d_theta_theta;
    return chosen;
}

// Return log(1 − p), given the log of the rounded difference 1 − p. A small p takes the Taylor series instead.
INLINE Real log_complement(Real p, Real log_of_difference) {
    // Here the series and the log both have twelve digits or more.
    constexpr double MAX_P_OF_SERIES = 1e-3;
    static constexpr std::array<double, 5> COEFFICIENTS{1, 1.0 / 2, 1.0 / 3, 1.0 / 4, 1.0 / 5};
    return p < MAX_P_OF_SERIES ? -p * polynomial(p, COEFFICIENTS) : log_of_difference;
}

// Return the jet of g(a) = log(1 − eᵃ), for which g′ = −eᵃ/(1 − eᵃ) and g″/g′ = 1/(1 − eᵃ).
// It is finite even if rounding has made a zero or positive.
INLINE ParameterJet log_one_minus_exp(const ParameterJet& a) {
    constexpr double MIN_COMPLEMENT = 1e-300;
    const Real power = exp(a.value);
    const Real complement = max(-expm1(a.value), broadcast(MIN_COMPLEMENT));
    const Real inverse = 1 / complement;
    return chain_rule(a, log_complement(power, log(complement)), -power * inverse, inverse);
}

// Return the jet a, with a value of NaN in the lanes where `is_accurate` is false.
// The NaN spreads to the row's result, which tells Python to compute that row by a slower and safer method.
template <class Mask, class... Derivatives>
INLINE auto nan_unless(Mask is_accurate, const Jet<Derivatives...>& a) {
    return a + (is_accurate ? Real{} : broadcast(NOT_A_NUMBER));
}

}  // namespace mglm::MGLM_MODULE

// Exact derivatives of a pair copula's formulas, by passing them truncated Taylor series.
#pragma once

#include <type_traits>

#include "lanes.hpp"

namespace mglm::MGLM_MODULE {

// A derivative that is known to vanish, and so costs no arithmetic.
struct Zero {};
INLINE Zero operator-(Zero) { return {}; }
INLINE Zero operator+(Zero, Zero) { return {}; }
INLINE Real operator+(Zero, Real b) { return b; }
INLINE Real operator+(Real a, Zero) { return a; }
INLINE Zero operator*(Zero, Zero) { return {}; }
INLINE Zero operator*(Zero, Real) { return {}; }
INLINE Zero operator*(Real, Zero) { return {}; }

// A value v, with its derivatives by the parameter t and by the arguments x and y. The compiler drops whichever of
// them a kernel does not use.
template <class T, class TT, class X, class TX, class Y, class TY>
struct Jet {
    Real v;
    T t;
    TT tt;
    X x;
    TX tx;
    Y y;
    TY ty;
};
template <class... D>
Jet(Real, D...) -> Jet<D...>;
using Full = Jet<Real, Real, Real, Real, Real, Real>;

INLINE auto parameter(Real v, Real slope = all(1)) { return Jet{v, slope, Zero{}, Zero{}, Zero{}, Zero{}, Zero{}}; }
INLINE auto first(Real v, Real slope = all(1)) { return Jet{v, Zero{}, Zero{}, slope, Zero{}, Zero{}, Zero{}}; }
INLINE auto second(Real v, Real slope = all(1)) { return Jet{v, Zero{}, Zero{}, Zero{}, Zero{}, slope, Zero{}}; }
using Parameter = decltype(parameter(Real{}));
using First = decltype(first(Real{}));
using Second = decltype(second(Real{}));

template <class A>
constexpr bool IS_JET = false;
template <class... D>
constexpr bool IS_JET<Jet<D...>> = true;
template <class A, class B>
using WithAJet = std::enable_if_t<IS_JET<A> || IS_JET<B>, int>;

template <class A>
INLINE auto lifted(const A& a) {
    if constexpr (IS_JET<A>) {
        return a;
    } else {
        return Jet{a - Real{}, Zero{}, Zero{}, Zero{}, Zero{}, Zero{}, Zero{}};
    }
}

template <class... D>
INLINE auto operator-(const Jet<D...>& a) {
    return Jet{-a.v, -a.t, -a.tt, -a.x, -a.tx, -a.y, -a.ty};
}

template <class A, class B, WithAJet<A, B> = 0>
INLINE auto operator+(const A& left, const B& right) {
    const auto a = lifted(left);
    const auto b = lifted(right);
    return Jet{a.v + b.v, a.t + b.t, a.tt + b.tt, a.x + b.x, a.tx + b.tx, a.y + b.y, a.ty + b.ty};
}

template <class A, class B, WithAJet<A, B> = 0>
INLINE auto operator-(const A& a, const B& b) {
    return a + -b;
}

template <class A, class B, WithAJet<A, B> = 0>
INLINE auto operator*(const A& left, const B& right) {
    const auto a = lifted(left);
    const auto b = lifted(right);
    return Jet{a.v * b.v,
               a.t * b.v + a.v * b.t,
               a.tt * b.v + a.t * b.t * all(2) + a.v * b.tt,
               a.x * b.v + a.v * b.x,
               a.tx * b.v + a.t * b.x + a.x * b.t + a.v * b.tx,
               a.y * b.v + a.v * b.y,
               a.ty * b.v + a.t * b.y + a.y * b.t + a.v * b.ty};
}

// f(a), from f's value, its slope, and `bend` = f″/f′, which stays in range where f″ would not.
template <class... D>
INLINE auto chain(const Jet<D...>& a, Real value, Real slope, Real bend) {
    const auto turn = a.t * bend;
    return Jet{value,
               slope * a.t,
               slope * (a.tt + turn * a.t),
               slope * a.x,
               slope * (a.tx + turn * a.x),
               slope * a.y,
               slope * (a.ty + turn * a.y)};
}

template <class... D>
INLINE auto exp(const Jet<D...>& a) {
    return chain(a, exp(a.v), exp(a.v), all(1));
}
template <class... D>
INLINE auto expm1(const Jet<D...>& a) {
    return chain(a, expm1(a.v), exp(a.v), all(1));
}

// Of the absolute value.
template <class... D>
INLINE auto log(const Jet<D...>& a) {
    return chain(a, log(abs(a.v)), 1 / a.v, -(1 / a.v));
}

template <class... D>
INLINE auto log1p(const Jet<D...>& a) {
    const Real slope = 1 / (1 + a.v);
    return chain(a, log1p(a.v), slope, -slope);
}

template <class... D>
INLINE auto reciprocal(const Jet<D...>& a) {
    const Real value = 1 / a.v;
    return chain(a, value, -value * value, -2 * value);
}

template <class... D>
INLINE auto reciprocal_root(const Jet<D...>& a) {
    const Real inverse = 1 / a.v, value = sqrt(inverse);
    return chain(a, value, -0.5 * value * inverse, -1.5 * inverse);
}

template <class A, class B, WithAJet<A, B> = 0>
INLINE auto operator/(const A& a, const B& b) {
    return a * reciprocal(lifted(b));
}

template <class Mask>
INLINE Full where(Mask mask, const Full& a, const Full& b) {
    return {mask ? a.v : b.v,   mask ? a.t : b.t, mask ? a.tt : b.tt, mask ? a.x : b.x,
            mask ? a.tx : b.tx, mask ? a.y : b.y, mask ? a.ty : b.ty};
}

}  // namespace mglm::MGLM_MODULE

// Arithmetic on as many doubles at once as the processor's vectors hold. The C library's exp and log take one at a
// time.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <utility>

#if MGLM_LANES > 2
#include <immintrin.h>
#endif

#ifdef __GNUC__
#define INLINE inline __attribute__((always_inline))
#define RARE inline __attribute__((cold))
#define INLINE_LAMBDA __attribute__((always_inline))
#else
#define INLINE __forceinline
#define RARE inline
#define INLINE_LAMBDA
#endif

namespace mglm::MGLM_MODULE {

using Size = std::ptrdiff_t;

constexpr Size LANES = MGLM_LANES;
#if MGLM_LANES > 1
using Real = double __attribute__((vector_size(8 * MGLM_LANES)));
using Bits = std::uint64_t __attribute__((vector_size(8 * MGLM_LANES)));
#else
using Real = double;
using Bits = std::uint64_t;
#endif

constexpr double INF = std::numeric_limits<double>::infinity();
constexpr double NOT_A_NUMBER = std::numeric_limits<double>::quiet_NaN();
constexpr double PI = 3.141592653589793;

// Rows are worked on in strips, whose intermediate results stay in the first cache.
constexpr Size STRIP = 128;
template <class T = double>
struct alignas(64) Strip : std::array<T, STRIP> {};

INLINE Real all(double x) { return x - Real{}; }

template <class To, class From>
INLINE To bit_cast(From from) {
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}

INLINE std::array<double, LANES> lanes(Real x) { return bit_cast<std::array<double, LANES>>(x); }

RARE Real load_some(const double* from, Size left, double fill) {
    auto some = lanes(all(fill));
    std::copy_n(from, left, some.begin());
    return bit_cast<Real>(some);
}

RARE void store_some(double* to, Real x, Size left) { std::copy_n(lanes(x).begin(), left, to); }

// `left` is how many rows remain. Lanes beyond them hold `fill`, and are never stored.
INLINE Real load(const double* from, Size left = LANES, double fill = 1) {
    if (left < LANES) return load_some(from, left, fill);
    Real x;
    std::memcpy(&x, from, sizeof x);
    return x;
}

INLINE void store(double* to, Real x, Size left = LANES) {
    if (left < LANES) return store_some(to, x, left);
    std::memcpy(to, &x, sizeof x);
}

#if MGLM_LANES > 1
template <std::size_t STEP, std::size_t... I>
INLINE void exchange(Real& a, Real& b, std::index_sequence<I...>) {
#ifdef __clang__
    const Real low = __builtin_shufflevector(a, b, (I & STEP ? I - STEP + LANES : I)...);
    const Real high = __builtin_shufflevector(a, b, (I & STEP ? I + LANES : I + STEP)...);
#else
    const Real low = __builtin_shuffle(a, b, Bits{(I & STEP ? I - STEP + LANES : I)...});
    const Real high = __builtin_shuffle(a, b, Bits{(I & STEP ? I + LANES : I + STEP)...});
#endif
    a = low, b = high;
}
#endif

// Turns a square of rows into its columns. Whole rows load and store far sooner than scattered numbers do.
template <Size STEP = LANES / 2>
INLINE void transpose([[maybe_unused]] Real* square) {
#if MGLM_LANES > 1
    if constexpr (STEP > 0) {
#pragma GCC unroll 8
        for (Size i = 0; i < LANES; ++i) {
            if (i / STEP % 2 == 0) exchange<STEP>(square[i], square[i + STEP], std::make_index_sequence<LANES>());
        }
        transpose<STEP / 2>(square);
    }
#endif
}

// A strip of a column, or of ones if there is no column. Rows beyond the last hold `fill`.
class Padded {
   public:
    INLINE Padded(const double* column, Size start, Size count, double fill)
        : data(column ? column + start : ONES.data()) {
        if (count < STRIP) pad(count, fill);
    }
    Padded(const Padded&) = delete;
    INLINE Real operator[](Size i) const { return load(data + i); }

   private:
    static constexpr Strip<> ONES = [] {
        Strip<> ones{};
        for (double& one : ones) one = 1;
        return ones;
    }();
    Strip<> copy;
    const double* data;

    void pad(Size count, double fill) {
        std::fill(std::copy_n(data, count, copy.begin()), copy.end(), fill);
        data = copy.data();
    }
};

// Calls `keep(i, compute(i))` for the vectors of a strip's rows, and perhaps for one more. A formula is a long chain
// whose steps wait for one another, so two are worked out side by side. That takes a `compute` without branches, and a
// long one must be marked to be inlined.
template <class Compute, class Keep>
INLINE void by_vectors(Size count, Compute compute, Keep keep) {
    for (Size i = 0; i < count; i += 2 * LANES) {
        std::array<decltype(compute(i)), 2> found;
#pragma GCC unroll 2
        for (Size k = 0; k < 2; ++k) found[k] = compute(i + k * LANES);
#pragma GCC unroll 2
        for (Size k = 0; k < 2; ++k) keep(i + k * LANES, found[k]);
    }
}

template <class Compute>
INLINE void fill(Strip<>& out, Size count, Compute compute) {
    by_vectors(count, compute, [&](Size i, Real x) { store(&out[i], x); });
}

INLINE double total(Real x) {
    double sum = 0;
    for (const double lane : lanes(x)) sum += lane;
    return sum;
}

// A NaN in the first argument passes through.
INLINE Real min(Real x, Real limit) { return x > limit ? limit : x; }
INLINE Real max(Real x, Real limit) { return x < limit ? limit : x; }
INLINE Real clip(Real x, double low, double high) { return min(max(x, all(low)), all(high)); }
INLINE Real abs(Real x) { return bit_cast<Real>(bit_cast<Bits>(x) << 1 >> 1); }

INLINE Real sqrt(Real x) {
#if MGLM_LANES == 8
    return _mm512_maskz_sqrt_pd(0xff, x);
#elif MGLM_LANES == 4
    return _mm256_sqrt_pd(x);
#else
    auto each = lanes(x);
    for (double& lane : each) lane = std::sqrt(lane);
    return bit_cast<Real>(each);
#endif
}

// Σ cₖxᵏ by Estrin's scheme, whose products do not wait for one another as Horner's do.
template <class T, std::size_t N>
INLINE Real polynomial(Real x, const std::array<T, N>& c) {
    if constexpr (N == 1) {
        return c[0] - Real{};
    } else {
        std::array<Real, (N + 1) / 2> pairs;
#pragma GCC unroll 16
        for (std::size_t k = 0; k < N / 2; ++k) pairs[k] = c[2 * k] + c[2 * k + 1] * x;
        if constexpr (N % 2 == 1) pairs[N / 2] = c[N - 1] - Real{};
        return polynomial(x * x, pairs);
    }
}

// Adding this to a small number rounds it, and leaves that integer in the last bits. Flags that let the compiler
// reorder sums would undo that.
constexpr double ROUNDER = 0x1.8p52;
// log 2, in a part whose multiples are exact, and the rest.
constexpr double LOG2_HIGH = 0x1.62e42feep-1, LOG2_LOW = 0x1.a39ef35793c76p-33;

// eˣ = scale · (1 + rest), where the scale is a power of two. Results below 3e-308 are zero.
struct Power {
    Real scale, rest;
};

INLINE Power power_of(Real x) {
    // The Chebyshev interpolant of (eʳ − 1 − r)/r² for |r| ≤ log(2)/2.
    static constexpr std::array<double, 10> C{0.5000000000000001,     0.16666666666666669,    0.04166666666662413,
                                              0.008333333333330062,   0.0013888888917213717,  0.00019841269863053618,
                                              2.4801521295954376e-05, 2.7557268459997064e-06, 2.7620088445409746e-07,
                                              2.510038549551032e-08};
    x = clip(x, -709.2, 709.9);
    const Real shifted = x * 1.4426950408889634 + (ROUNDER + 1023), k = shifted - (ROUNDER + 1023);
    const Real r = x - k * LOG2_HIGH - k * LOG2_LOW;
    return {bit_cast<Real>(bit_cast<Bits>(shifted) << 52), r + r * r * polynomial(r, C)};
}

INLINE Real exp(Real x) {
    const auto [scale, rest] = power_of(x);
    return scale * (1 + rest);
}

INLINE Real expm1(Real x) {
    const auto [scale, rest] = power_of(x);
    return scale * rest + (scale - 1);
}

INLINE Real log(Real x) {
    // The Chebyshev interpolant of (2 atanh(s)/s − 2)/s² in s², where (1 + s)/(1 − s) is within √2 of 1.
    static constexpr std::array<double, 7> C{0.666666666666667,   0.3999999999989889, 0.28571428626253836,
                                             0.22222211089379496, 0.1818289243253687, 0.15331611722055008,
                                             0.14617807153417325};
    constexpr std::uint64_t ROOT_HALF = 0x3fe6a09e667f3bcd, ONE = 0x3ff0000000000000, FRACTION = (1ULL << 52) - 1;
    const auto tiny = x < 0x1p-1000;
    const Bits bits = bit_cast<Bits>(tiny ? x * 0x1p64 : x) + (ONE - ROOT_HALF);
    const Real biased = bit_cast<Real>((bits >> 52) + bit_cast<std::uint64_t>(ROUNDER));
    const Real k = biased - (tiny ? all(ROUNDER + 1023 + 64) : all(ROUNDER + 1023));
    const Real f = bit_cast<Real>((bits & FRACTION) + ROOT_HALF) - 1, s = f / (2 + f), square = s * s;
    const Real result = k * 0.6931471805599453 + (f - s * (f - square * polynomial(square, C)));
    const Real positive = x < INF ? result : x;
    return x > 0 ? positive : (x == 0 ? all(-INF) : all(NOT_A_NUMBER));
}

INLINE Real log1p(Real x) {
    const Real sum = 1 + x, lost = (x - (sum - 1)) / sum;
    return log(sum) + (lost == lost ? lost : Real{});
}

// log(1 − eˣ), by whichever form does not cancel.
INLINE Real log1mexp(Real x) { return x > -0.7 ? log(-expm1(x)) : log1p(-exp(x)); }

INLINE Real normal_density(Real x) { return exp(-0.5 * x * x) * 0.3989422804014327; }

// Φ(−|x|)·exp(x²/2).
INLINE Real scaled_tail(Real x) {
    // The Chebyshev interpolant of that times (x + 5), in (x − 5)/(x + 5), for x ≥ 0.
    static constexpr std::array<double, 24> C{
        0.769193049750063,      -0.6653825028900568,   0.49530561596998063,     -0.31353315667128584,
        0.16502036617018967,    -0.06911863870695671,  0.02079506680331947,     -0.002993376760347635,
        -0.0007978694284287862, 0.0005448989774454366, -5.9375585163440916e-05, -4.976236467507681e-05,
        1.6680843519640492e-05, 3.979457180792049e-06, -2.768861633372941e-06,  -3.337060350835977e-07,
        4.334561019475754e-07,  3.87533092243584e-08,  -6.740161179772032e-08,  -7.068045653980906e-09,
        9.268659037027118e-09,  1.322102962781694e-09, -7.842796363635921e-10,  -1.4191921893580604e-10};
    const Real share = 1 / (abs(x) + 5);
    return share * polynomial(1 - 10 * share, C);
}

INLINE Real normal_cdf(Real x) {
    const Real tail = exp(-0.5 * x * x) * scaled_tail(x);
    return x > 0 ? 1 - tail : tail;
}

// The quantile of the normal law's lower half, from minus the log of its tail, up to 900, and from the log of that.
INLINE Real lower_score(Real depth, Real log_depth) {
    // The Chebyshev interpolant of |z|/√(−2 log p) in (log(−log p) − 3.25)/3.625.
    static constexpr std::array<double, 28> C{
        0.9430756792954166,      0.1731637482636883,     -0.2555751008321909,     0.2415849960312425,
        -0.1619636380980604,     0.07994532159598967,    -0.028718325804349385,   0.006878986555082312,
        -0.0008653952706904143,  0.0002067612397020454,  -0.00033100497667429697, 0.0002096693253001589,
        -1.8388544515498694e-06, -8.257227051885552e-05, 4.400626919445089e-05,   1.5356299356681533e-05,
        -3.0204063364848593e-05, 7.75533483270771e-06,   1.2604563670501376e-05,  -9.459687390461904e-06,
        -3.3542704604075073e-06, 5.37896195918468e-06,   4.1410202039832466e-07,  -1.987991648520446e-06,
        4.0363507209296417e-08,  4.571193948182689e-07,  -1.5683772353629476e-08, -4.991542995088154e-08};
    return -sqrt(2 * depth) * polynomial((log_depth - 3.25) * (1 / 3.625), C);
}

// In place. Each stage has a loop of its own, which is short enough to overlap itself.
inline void to_normal_quantiles(Strip<>& p, Size count) {
    Strip<> depth, log_depth;
    fill(depth, count, [&](Size i) { return -log(min(load(&p[i]), 1 - load(&p[i]))); });
    fill(log_depth, count, [&](Size i) { return log(min(load(&depth[i]), all(900))); });
    fill(p, count, [&](Size i) INLINE_LAMBDA {
        const Real z = lower_score(load(&depth[i]), load(&log_depth[i]));
        return load(&p[i]) > 0.5 ? -z : z;
    });
}

// The normal quantile from log u, however small.
INLINE Real normal_score(Real log_u) {
    const auto upper = log_u > -0.6931471805599453;
    const Real log_tail = upper ? log(-expm1(log_u)) : log_u;
    Real z = lower_score(-log_tail, log(min(-log_tail, all(900))));
    if (total(log_tail < -900 ? all(1) : Real{}) > 0) {
        // Beyond the polynomial's range, the tail's asymptotic series gives z² by iteration.
        Real square = z * z;
        for (int k = 0; k < 4; ++k)
            square = -2 * log_tail - log(2 * PI * square) - (2 - (5 - 74 / (3 * square)) / square) / square;
        z = log_tail < -900 ? (log_tail == -INF ? log_tail : -sqrt(square)) : z;
    }
    return upper ? -z : z;
}

}  // namespace mglm::MGLM_MODULE

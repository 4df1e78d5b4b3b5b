// Arithmetic on as many doubles at once as the processor's vectors hold.
//
// Three words recur in all the kernels:
//   lane    One of the doubles in a vector. Each lane usually holds one row of the data.
//   Real    A vector of LANES doubles. Read a formula on `Real` as a formula on one row.
//   strip   STRIP consecutive rows, which go through each stage of a calculation together.
//
// A comparison of two `Real`s gives a mask, with one truth value for each lane. `mask ? a : b` then works as NumPy's
// `where` does: both `a` and `b` are computed, and each lane takes one of them.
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

// INLINE and INLINE_LAMBDA force a function into its caller, so that its vectors stay in registers. RARE marks a
// function that is seldom called, so that it stays out of the way of the loops.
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

// A count or a position. It is signed, so that differences are safe.
using Size = std::ptrdiff_t;

// `Real` is a vector of LANES doubles, and `Real{}` is zero in every lane. `Bits` is the same vector as raw bits.
constexpr Size LANES = MGLM_LANES;
#if MGLM_LANES > 1
using Real = double __attribute__((vector_size(8 * MGLM_LANES)));
using Bits = std::uint64_t __attribute__((vector_size(8 * MGLM_LANES)));
#else
using Real = double;
using Bits = std::uint64_t;
#endif

// The lanes of a `Real` as an ordinary array, which can be read and written one lane at a time.
using LaneArray = std::array<double, LANES>;

constexpr double INF = std::numeric_limits<double>::infinity();
constexpr double NOT_A_NUMBER = std::numeric_limits<double>::quiet_NaN();
constexpr double PI = 3.141592653589793;

// The processor reads memory in lines of this many bytes.
constexpr Size CACHE_LINE_BYTES = 64;

// The rows in a strip. They are few enough for a kernel's intermediate results to stay in the fastest cache.
constexpr Size STRIP = 128;

// One value for each row of a strip. `Strip<> x;` is not initialised, and `Strip<> x{};` is all zeros.
template <class T = double>
struct alignas(CACHE_LINE_BYTES) Strip : std::array<T, STRIP> {};

// Return a vector with x in every lane.
INLINE Real broadcast(double x) { return x - Real{}; }

// Return the bits of `from`, unchanged, as a value of type `To`. This is C++20's `std::bit_cast`.
template <class To, class From>
INLINE To bit_cast(From from) {
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}

// Return the lanes of a vector as an array.
INLINE LaneArray to_lanes(Real x) { return bit_cast<LaneArray>(x); }

// Return the vector whose lanes are the entries of an array.
INLINE Real from_lanes(const LaneArray& lanes) { return bit_cast<Real>(lanes); }

// Return the sum of a vector's lanes.
INLINE double sum_lanes(Real x) {
    double sum = 0;
    for (const double lane : to_lanes(x)) sum += lane;
    return sum;
}

// Return the greatest of a vector's lanes.
INLINE double max_lane(Real x) {
    const LaneArray lanes = to_lanes(x);
    return *std::max_element(lanes.begin(), lanes.end());
}

// Return the least of a vector's lanes.
INLINE double min_lane(Real x) {
    const LaneArray lanes = to_lanes(x);
    return *std::min_element(lanes.begin(), lanes.end());
}

// Return 1 in the lanes where a comparison is true, and 0 in the others.
template <class Mask>
INLINE Real indicator(Mask mask) {
    return mask ? broadcast(1) : Real{};
}

// Return a vector of the `n_values` doubles at `from`, which are fewer than LANES. The other lanes hold `padding`.
RARE Real load_partial(const double* from, Size n_values, double padding) {
    LaneArray lanes = to_lanes(broadcast(padding));
    std::copy_n(from, n_values, lanes.begin());
    return from_lanes(lanes);
}

// Write only the first `n_values` lanes of x to `to`.
RARE void store_partial(double* to, Real x, Size n_values) { std::copy_n(to_lanes(x).begin(), n_values, to); }

// Return a vector of the LANES doubles at `from`. If only `n_remaining` are left in the array, nothing is read beyond
// them, and the other lanes hold `padding`.
INLINE Real load(const double* from, Size n_remaining = LANES, double padding = 1) {
    if (n_remaining < LANES) return load_partial(from, n_remaining, padding);
    Real x;
    std::memcpy(&x, from, sizeof x);
    return x;
}

// Write the lanes of x to `to`. If only `n_remaining` doubles are left in the array, nothing is written beyond them.
INLINE void store(double* to, Real x, Size n_remaining = LANES) {
    if (n_remaining < LANES) return store_partial(to, x, n_remaining);
    std::memcpy(to, &x, sizeof x);
}

#if MGLM_LANES > 1
// Swap every second block of BLOCK lanes in `a` with the block before it in `b`. This is one step of `transpose`.
// For example, blocks of one lane turn (a0 a1 a2 a3), (b0 b1 b2 b3) into (a0 b0 a2 b2), (a1 b1 a3 b3).
// LANE runs over 0, …, LANES − 1. A shuffle numbers the lanes of `a` from 0, and those of `b` from LANES.
template <std::size_t BLOCK, std::size_t... LANE>
INLINE void swap_blocks(Real& a, Real& b, std::index_sequence<LANE...>) {
#ifdef __clang__
    const Real new_a = __builtin_shufflevector(a, b, (LANE & BLOCK ? LANE - BLOCK + LANES : LANE)...);
    const Real new_b = __builtin_shufflevector(a, b, (LANE & BLOCK ? LANE + LANES : LANE + BLOCK)...);
#else
    const Real new_a = __builtin_shuffle(a, b, Bits{(LANE & BLOCK ? LANE - BLOCK + LANES : LANE)...});
    const Real new_b = __builtin_shuffle(a, b, Bits{(LANE & BLOCK ? LANE + LANES : LANE + BLOCK)...});
#endif
    a = new_a;
    b = new_b;
}
#endif

// Transpose, in place, the LANES × LANES matrix whose rows are the vectors `square[0]`, …, `square[LANES − 1]`.
// It swaps the off-diagonal blocks of size BLOCK, and then does the same within blocks of half that size.
// Kernels use it because whole vectors load and store much faster than scattered numbers do.
template <Size BLOCK = LANES / 2>
INLINE void transpose([[maybe_unused]] Real* square) {
#if MGLM_LANES > 1
    if constexpr (BLOCK > 0) {
#pragma GCC unroll 8
        for (Size i = 0; i < LANES; ++i) {
            const bool is_in_upper_block = i / BLOCK % 2 == 0;
            if (is_in_upper_block) swap_blocks<BLOCK>(square[i], square[i + BLOCK], std::make_index_sequence<LANES>());
        }
        transpose<BLOCK / 2>(square);
    }
#endif
}

// A read-only strip of a column, in which every vector can be read even if the column ends before the strip does.
class PaddedStrip {
   public:
    // View the `n_rows` rows of `column` from row `start`. The rest of the strip holds `padding`.
    // A null `column` stands for a column of ones, which suits weights that were not given.
    INLINE PaddedStrip(const double* column, Size start, Size n_rows, double padding)
        : data(column ? column + start : ONES.data()) {
        if (n_rows < STRIP) copy_and_pad(n_rows, padding);
    }
    PaddedStrip(const PaddedStrip&) = delete;

    // Return the vector of rows i, …, i + LANES − 1 of the strip.
    INLINE Real operator[](Size i) const { return load(data + i); }

   private:
    static constexpr Strip<> ONES = [] {
        Strip<> ones{};
        for (double& one : ones) one = 1;
        return ones;
    }();
    Strip<> padded_copy;  // Used only if the strip is short.
    const double* data;

    // Switch to a private copy of the first `n_rows` rows, which is followed by `padding`.
    void copy_and_pad(Size n_rows, double padding) {
        const auto end_of_rows = std::copy_n(data, n_rows, padded_copy.begin());
        std::fill(end_of_rows, padded_copy.end(), padding);
        data = padded_copy.data();
    }
};

// Call `keep(i, compute(i))` for i = 0, LANES, 2·LANES, …, over the first `n_rows` rows of a strip.
//
// A formula is a long chain of steps that wait for one another, so N_VECTORS are computed side by side. The last
// call may therefore be for a vector beyond `n_rows`, though never beyond the strip. They overlap only if `compute`
// has no branches and is inlined, so mark a long one INLINE_LAMBDA.
template <Size N_VECTORS = 2, class Compute, class Keep>
INLINE void by_vectors(Size n_rows, Compute compute, Keep keep) {
    for (Size i = 0; i < n_rows; i += N_VECTORS * LANES) {
        std::array<decltype(compute(i)), N_VECTORS> results;
#pragma GCC unroll 4
        for (Size k = 0; k < N_VECTORS; ++k) results[k] = compute(i + k * LANES);
#pragma GCC unroll 4
        for (Size k = 0; k < N_VECTORS; ++k) keep(i + k * LANES, results[k]);
    }
}

// Set the first `n_rows` rows of `out`, where `compute(i)` returns the vector that starts at row i.
// Fewer than 2·LANES further rows may be set too.
template <class Compute>
INLINE void fill_strip(Strip<>& out, Size n_rows, Compute compute) {
    by_vectors(n_rows, compute, [&](Size i, Real x) { store(&out[i], x); });
}

// Return the lesser of x and `limit` in each lane. A NaN in x passes through, and a NaN in `limit` is ignored.
INLINE Real min(Real x, Real limit) { return x > limit ? limit : x; }

// Return the greater of x and `limit` in each lane. A NaN in x passes through, and a NaN in `limit` is ignored.
INLINE Real max(Real x, Real limit) { return x < limit ? limit : x; }

// Return x moved into [low, high]. A NaN passes through.
INLINE Real clip(Real x, double low, double high) { return min(max(x, broadcast(low)), broadcast(high)); }

// Return |x|, by shifting the sign bit out.
INLINE Real abs(Real x) { return bit_cast<Real>(bit_cast<Bits>(x) << 1 >> 1); }

// Return √x in each lane.
INLINE Real sqrt(Real x) {
#if MGLM_LANES == 8
    constexpr __mmask8 EVERY_LANE = 0xff;
    return _mm512_maskz_sqrt_pd(EVERY_LANE, x);
#elif MGLM_LANES == 4
    return _mm256_sqrt_pd(x);
#else
    LaneArray lanes = to_lanes(x);
    for (double& lane : lanes) lane = std::sqrt(lane);
    return from_lanes(lanes);
#endif
}

}  // namespace mglm::MGLM_MODULE

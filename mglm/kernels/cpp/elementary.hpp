// The exponential, the logarithm and their relatives, on vectors. The C library's versions take one number at a time.
#pragma once

#include "lanes.hpp"

namespace mglm::MGLM_MODULE {

// A double has a sign bit, then its binary exponent plus EXPONENT_BIAS, and then FRACTION_BITS bits of fraction.
constexpr unsigned FRACTION_BITS = 52;
constexpr double EXPONENT_BIAS = 1023;

// Doubles near 1.5·2⁵² are one apart. So adding ROUNDER to a small number rounds it to an integer, and leaves that
// integer in the last bits of the sum. Compiler flags that allow sums to be reordered would undo this.
constexpr double ROUNDER = 0x1.8p52;

constexpr double LOG_2 = 0.6931471805599453;

// Return the polynomial Σ cₖxᵏ, where c is `coefficients` from the constant term up.
//
// This is Estrin's scheme: the pairs c₀ + c₁x, c₂ + c₃x, … are the coefficients of a polynomial in x² that is half as
// long. Its products do not wait for one another, as those of Horner's scheme do. A coefficient may be a double or a
// vector, and subtracting `Real{}` makes a vector of either.
template <class T, std::size_t N>
INLINE Real polynomial(Real x, const std::array<T, N>& coefficients) {
    if constexpr (N == 1) {
        return coefficients[0] - Real{};
    } else {
        std::array<Real, (N + 1) / 2> pairs;
#pragma GCC unroll 16
        for (std::size_t k = 0; k < N / 2; ++k) pairs[k] = coefficients[2 * k] + coefficients[2 * k + 1] * x;
        if constexpr (N % 2 == 1) pairs[N / 2] = coefficients[N - 1] - Real{};
        return polynomial(x * x, pairs);
    }
}

// The two parts of eˣ = 2ᵏ·(1 + (eʳ − 1)), where x = k·log 2 + r and k is an integer.
struct ExpParts {
    Real power_of_two;     // 2ᵏ
    Real expm1_remainder;  // eʳ − 1
};

// Return 2ᵏ and eʳ − 1, where x = k·log 2 + r and |r| ≤ log(2)/2. Both `exp` and `expm1` are built from them.
//
// The remainder r comes from Cody and Waite's range reduction, and eʳ − 1 from a polynomial. 2ᵏ is zero where eˣ is
// below about 2e-308, and infinite where eˣ is above about 1.3e308.
INLINE ExpParts exp_parts(Real x) {
    // The Chebyshev interpolant of (eʳ − 1 − r)/r² for |r| ≤ log(2)/2.
    static constexpr std::array<double, 10> COEFFICIENTS{
        0.5000000000000001,     0.16666666666666669,    0.04166666666662413,    0.008333333333330062,
        0.0013888888917213717,  0.00019841269863053618, 2.4801521295954376e-05, 2.7557268459997064e-06,
        2.7620088445409746e-07, 2.510038549551032e-08};
    // These limits give k = −1023 and k = 1024, whose exponent bits are those of zero and of infinity.
    constexpr double MIN_ARGUMENT = -709.2;
    constexpr double MAX_ARGUMENT = 709.9;
    constexpr double INVERSE_LOG_2 = 1.4426950408889634;
    // log 2 in two parts. The first is short enough for its product with k to be exact.
    constexpr double LOG_2_HIGH = 0x1.62e42feep-1;
    constexpr double LOG_2_LOW = 0x1.a39ef35793c76p-33;

    x = clip(x, MIN_ARGUMENT, MAX_ARGUMENT);

    // The last bits of `rounded` hold k + EXPONENT_BIAS, which is the exponent field of 2ᵏ.
    const Real rounded = x * INVERSE_LOG_2 + (ROUNDER + EXPONENT_BIAS);
    const Real k = rounded - (ROUNDER + EXPONENT_BIAS);
    const Real r = x - k * LOG_2_HIGH - k * LOG_2_LOW;

    const Real power_of_two = bit_cast<Real>(bit_cast<Bits>(rounded) << FRACTION_BITS);
    const Real expm1_remainder = r + r * r * polynomial(r, COEFFICIENTS);
    return {power_of_two, expm1_remainder};
}

// Return eˣ, as 2ᵏ·eʳ where x = k·log 2 + r.
INLINE Real exp(Real x) {
    const auto [power_of_two, expm1_remainder] = exp_parts(x);
    return power_of_two * (1 + expm1_remainder);
}

// Return eˣ − 1, as 2ᵏ·(eʳ − 1) + (2ᵏ − 1) where x = k·log 2 + r. Near x = 0, k is zero and nothing cancels.
// For x between 709.44 and 709.78, just below overflow, 2ᵏ is infinite and r is negative, so the result is NaN.
INLINE Real expm1(Real x) {
    const auto [power_of_two, expm1_remainder] = exp_parts(x);
    return power_of_two * expm1_remainder + (power_of_two - 1);
}

// Return the natural logarithm of x. It is −∞ at zero, and NaN below zero.
//
// The bits of x give x = 2ᵏ·(1 + f), with 1 + f between √½ and √2. Then log x = k·log 2 + 2·atanh(s), where
// s = f/(2 + f), and the inverse hyperbolic tangent is a polynomial in s.
INLINE Real log(Real x) {
    // P(s²), the Chebyshev interpolant of (2·atanh(s)/s − 2)/s² over that range.
    static constexpr std::array<double, 7> COEFFICIENTS{0.666666666666667,   0.3999999999989889, 0.28571428626253836,
                                                        0.22222211089379496, 0.1818289243253687, 0.15331611722055008,
                                                        0.14617807153417325};
    constexpr std::uint64_t BITS_OF_SQRT_HALF = 0x3fe6a09e667f3bcd;
    constexpr std::uint64_t BITS_OF_ONE = 0x3ff0000000000000;
    constexpr std::uint64_t FRACTION_MASK = (1ULL << FRACTION_BITS) - 1;
    // The exponent field of a subnormal number does not show its size, so numbers below TINY are scaled up by 2⁶⁴.
    constexpr double TINY = 0x1p-1000;

    const auto is_tiny = x < TINY;
    const Real scaled = is_tiny ? x * 0x1p64 : x;
    const Real exponent_offset = is_tiny ? broadcast(ROUNDER + EXPONENT_BIAS + 64) : broadcast(ROUNDER + EXPONENT_BIAS);

    // The addition carries into the exponent exactly where the significand is √2 or more.
    const Bits bits = bit_cast<Bits>(scaled) + (BITS_OF_ONE - BITS_OF_SQRT_HALF);
    const Real k = bit_cast<Real>((bits >> FRACTION_BITS) + bit_cast<std::uint64_t>(ROUNDER)) - exponent_offset;
    const Real f = bit_cast<Real>((bits & FRACTION_MASK) + BITS_OF_SQRT_HALF) - 1;

    // 2·atanh(s) = 2s + s³·P(s²), and 2s = f − s·f.
    const Real s = f / (2 + f);
    const Real s_squared = s * s;
    const Real log_x = k * LOG_2 + (f - s * (f - s_squared * polynomial(s_squared, COEFFICIENTS)));

    const Real if_positive = x < INF ? log_x : x;
    const Real if_not_positive = x == 0 ? broadcast(-INF) : broadcast(NOT_A_NUMBER);
    return x > 0 ? if_positive : if_not_positive;
}

// Return log(1 + x), accurately for small x too.
// The sum 1 + x is rounded, so its log gets a first-order correction: the rounding error divided by the sum.
INLINE Real log1p(Real x) {
    const Real sum = 1 + x;
    const Real correction = (x - (sum - 1)) / sum;
    // At x = −1 and x = ∞ the correction is NaN, which is the only value that differs from itself.
    const auto is_defined = correction == correction;
    return log(sum) + (is_defined ? correction : Real{});
}

// Return log(1 − eˣ) for x ≤ 0, by whichever of two forms does not cancel.
// Reference: `log1mexp` in numerics/special.py.
INLINE Real log1mexp(Real x) {
    // Near −log 2, where eˣ is a half, both forms are accurate.
    constexpr double CROSSOVER = -0.7;
    return x > CROSSOVER ? log(-expm1(x)) : log1p(-exp(x));
}

// Return x·log y, where a y of zero or less counts as the least positive double. So 0·log 0 is zero.
// Reference: `xlogy` in numerics/special.py.
INLINE Real xlogy(Real x, Real y) {
    // log(5e-324) is written out, because arithmetic on so small a number is very slow.
    constexpr double LOG_LEAST_DOUBLE = -744.4400719213812;
    const Real log_y = y <= 0 ? broadcast(LOG_LEAST_DOUBLE) : log(y);
    return x * log_y;
}

// Return log Γ(x) for x > 0, by Stirling's series: (z − ½)·log z − z + ½·log 2π + 1/(12z) − 1/(360z³) + ….
// The series needs z ≥ 8. A smaller x is shifted to z = x + 8, by Γ(x) = Γ(x + 8)/(x·(x + 1)·…·(x + 7)).
INLINE Real log_gamma(Real x) {
    // B₂ₖ/(2k·(2k − 1)), where B are the Bernoulli numbers.
    static constexpr std::array<double, 7> COEFFICIENTS{1.0 / 12,   -1.0 / 360,      1.0 / 1260, -1.0 / 1680,
                                                        1.0 / 1188, -691.0 / 360360, 1.0 / 156};
    constexpr double HALF_LOG_2_PI = 0.9189385332046727;

    // The eight factors pair up from the outside: (x + 1)·(x + 6) is x·(x + 7) + 6, and so on.
    const auto is_shifted = x < 8;
    const Real outer_pair = x * (x + 7);
    const Real rising_factorial = outer_pair * (outer_pair + 6) * (outer_pair + 10) * (outer_pair + 12);
    const Real divisor = is_shifted ? rising_factorial : broadcast(1);
    const Real z = is_shifted ? x + 8 : x;

    const Real inverse = 1 / z;
    const Real leading_terms = (z - 0.5) * log(z) - z + HALF_LOG_2_PI;
    return leading_terms + inverse * polynomial(inverse * inverse, COEFFICIENTS) - log(divisor);
}

// A running log Σ w·exp(t), over terms t and weights w that arrive a vector at a time.
// Each lane keeps its largest term so far, and its sum relative to that term, so nothing overflows.
class LogSumExp {
   public:
    // Add weight·exp(log_term) to the sum in each lane.
    INLINE void add(Real log_term, Real weight) {
        const Real new_largest = max(log_term, largest);
        relative_sum = relative_sum * exp(largest - new_largest) + weight * exp(log_term - new_largest);
        largest = new_largest;
    }

    // Return the log of the sum over all lanes. A lane whose terms had no weight does not set the scale.
    double value() const {
        const double overall_largest = max_lane(relative_sum > 0 ? largest : broadcast(NO_TERM));
        const Real rescaling = exp(min(largest - overall_largest, Real{}));
        return overall_largest + std::log(sum_lanes(relative_sum * rescaling));
    }

   private:
    // Stands for −∞, whose difference from itself would be NaN.
    static constexpr double NO_TERM = -1e300;

    Real largest = broadcast(NO_TERM);
    Real relative_sum{};
};

}  // namespace mglm::MGLM_MODULE

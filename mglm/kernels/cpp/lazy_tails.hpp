// The tail probabilities of the gamma and normal distributions, as steps of lazy columns.
//
// A gamma response has the mean μ and the shape a = 1/φ. Its tails depend on y only through v = log(y/μ). A
// `ParameterJet` here has the derivatives by log φ at a given v, which no library offers.
// The references are SciPy's `gammainc`, `gammaincc` and `log_ndtr`, with differences.
#pragma once
#include "jets.hpp"
#include "lazy_arithmetic.hpp"

namespace mglm::MGLM_MODULE {

constexpr double HALF_LOG_TWO_PI = 0.9189385332046727;

// Return the jet of a function of log φ, from its value and its first two derivatives.
INLINE ParameterJet dispersion_jet(Real value, Real first, Real second) {
    return {value, first, second, Zero{}, Zero{}, Zero{}, Zero{}};
}

// Return the jet of the shape a = exp(−log φ).
INLINE ParameterJet shape_jet(Real a) { return dispersion_jet(a, -a, a); }

// Return whether a comparison is true in any lane.
template <class Mask>
INLINE bool any_lane(Mask mask) {
#if MGLM_LANES == 8
    return _mm512_test_epi64_mask(bit_cast<__m512i>(mask), bit_cast<__m512i>(mask)) != 0;
#elif MGLM_LANES == 4
    return _mm256_movemask_pd(bit_cast<__m256d>(mask)) != 0;
#else
    return sum_lanes(indicator(mask)) > 0;
#endif
}

// Return the jet of G(a) = a·log a − a − log Γ(a), which is the log of the gamma density's normalising factor.
//
// Stirling's series gives G(z) = ½·log(z/2π) − 1/(12z) + 1/(360z³) − … for z ≥ 8. A smaller a is shifted to z = a + 8,
// by Γ(a) = Γ(z)/(a·(a + 1)·…·(a + 7)). Reference: `stirling_gap` in numerics/special.py.
INLINE ParameterJet stirling_gap(Real shape) {
    // cₖ = B₂ₖ/(2k·(2k − 1)), where B are the Bernoulli numbers; and the coefficients of the series' two derivatives.
    static constexpr std::array<double, 7> SERIES{1.0 / 12,   -1.0 / 360,      1.0 / 1260, -1.0 / 1680,
                                                  1.0 / 1188, -691.0 / 360360, 1.0 / 156};
    static constexpr std::array<double, 7> FIRST{1.0 / 12,  -1.0 / 120,     1.0 / 252, -1.0 / 240,
                                                 1.0 / 132, -691.0 / 32760, 1.0 / 12};
    static constexpr std::array<double, 7> SECOND{1.0 / 6,  -1.0 / 30,     1.0 / 42, -1.0 / 30,
                                                  5.0 / 66, -691.0 / 2730, 7.0 / 6};
    const auto is_shifted = shape < 8;
    const Real z = is_shifted ? shape + 8 : shape;
    const Real inverse = 1 / z;
    const Real square = inverse * inverse;
    const Real at_z = 0.5 * log(z) - HALF_LOG_TWO_PI - inverse * polynomial(square, SERIES);
    const Real first_by_z = 0.5 * inverse + square * polynomial(square, FIRST);
    const Real second_by_z = -square * (0.5 + inverse * polynomial(square, SECOND));
    const ParameterJet gap_at_z = dispersion_jet(at_z, -shape * first_by_z, shape * (first_by_z + shape * second_by_z));

    // The shift adds a·log(a/z) + 8 + log(a·(a + 1)·…·(a + 7)/z⁸). The eight factors pair up from the outside.
    const ParameterJet a = shape_jet(shape);
    const ParameterJet over_z = chain_rule(a, inverse, -square, -2 * inverse);
    const ParameterJet outer_pair = a * (a + 7.0);
    const ParameterJet rising = (outer_pair * (outer_pair + 6.0)) * ((outer_pair + 10.0) * (outer_pair + 12.0));
    const ParameterJet over_z_squared = over_z * over_z;
    const ParameterJet over_z_fourth = over_z_squared * over_z_squared;
    const ParameterJet shift = a * log_abs(a * over_z) + 8.0 + log_abs(rising * over_z_fourth * over_z_fourth);
    return where(is_shifted, gap_at_z + shift, gap_at_z);
}

// Return the jet of P/g = 1/a + x/(a(a + 1)) + x²/(a(a + 1)(a + 2)) + …, for the lanes that are `in_use`.
// P is the gamma's lower tail at x = a·`ratio`, and g = xᵃ·e⁻ˣ/Γ(a). A numerator and a denominator are kept apart, so
// that there is only one division.
template <class Mask>
INLINE ParameterJet lower_tail_series(Real shape, Real ratio, Mask in_use) {
    constexpr int MAX_TERMS = 96;
    constexpr int TERMS_PER_CHECK = 4;
    constexpr double NEGLIGIBLE = 1e-16;

    // Every factor is divided by a + 1, so that the products cannot overflow.
    const Real unit = 1 / (shape + 1);
    const Real scaled_shape = shape * unit;
    const Real x = in_use ? scaled_shape * ratio : Real{};
    ParameterJet factor = shape_jet(scaled_shape);
    ParameterJet numerator = dispersion_jet(broadcast(1), Real{}, Real{});
    ParameterJet denominator = shape_jet(shape);
    Real power = broadcast(1);
    double n = 0;
    for (int n_terms = 0; n_terms < MAX_TERMS; n_terms += TERMS_PER_CHECK) {
#pragma GCC unroll 4
        for (int k = 0; k < TERMS_PER_CHECK; ++k) {
            n += 1;
            factor.value += unit;
            power *= x;
            // xⁿ is in proportion to φ⁻ⁿ.
            numerator = dispersion_jet(power, -n * power, n * n * power) + factor * numerator;
            denominator = factor * denominator;
        }
        if (!any_lane(power > NEGLIGIBLE * numerator.value)) break;
    }
    // The denominator may be too large to be squared, so both are scaled down first.
    const Real scale = 1 / denominator.value;
    const ParameterJet near_one = denominator * scale;
    return numerator * scale * chain_rule(near_one, broadcast(1), broadcast(-1), broadcast(-2));
}

// Return the jet of g/Q = x + 1 − a + 1·(a − 1)/(x + 3 − a + 2·(a − 2)/(x + 5 − a + …)), Legendre's continued fraction.
// Q is the gamma's upper tail at x = a·`ratio`, and g = xᵃ·e⁻ˣ/Γ(a). It is deep enough far out in that tail.
INLINE ParameterJet upper_tail_fraction(Real shape, Real ratio) {
    constexpr int DEPTH = 28;
    const ParameterJet a = shape_jet(shape);
    const ParameterJet excess = a * (ratio - 1);
    ParameterJet fraction = excess + (2.0 * DEPTH + 1);
    for (int level = DEPTH; level > 0; --level) {
        const double n = level;
        fraction = excess + (2 * n - 1) + n * (a - n) / fraction;
    }
    return fraction;
}

// Return the jet of T/g, for the smaller tail T of a gamma with a large shape, by Temme's (1987) expansion.
//
// `eta` is the signed root of the unit deviance, and `gap` is G(a). The upper tail is Φ(−η√a) + (g/a)·Σ βₙηⁿ, where
// g = exp(G − aη²/2) and βₙ = dₙ₊₁ + (n + 2)·βₙ₊₂/a.
INLINE ParameterJet tail_by_expansion(Real shape, Real eta, const ParameterJet& gap) {
    // d₁, d₂, …: the Taylor coefficients of η/(y/μ − 1) in η.
    static constexpr std::array<double, 26> D{
        -0.3333333333333333,     0.08333333333333333,    -0.014814814814814815,   0.0011574074074074073,
        0.0003527336860670194,   -0.0001787551440329218, 3.919263178522438e-05,   -2.185448510679992e-06,
        -1.85406221071516e-06,   8.296711340953087e-07,  -1.7665952736826078e-07, 6.707853543401498e-09,
        1.0261809784240309e-08,  -4.382036018453353e-09, 9.14769958223679e-10,    -2.5514193994946248e-11,
        -5.830772132550426e-11,  2.4361948020667415e-11, -5.0276692801141755e-12, 1.1004392031956135e-13,
        3.371763262400985e-13,   -1.392388722418162e-13, 2.8534893807047445e-14,  -5.139111834242572e-16,
        -1.9752288294349442e-15, 8.099521156704561e-16};
    const Real inverse = 1 / shape;
    const ParameterJet dispersion = dispersion_jet(inverse, inverse, inverse);
    ParameterJet sum{};
    ParameterJet beta{};
    ParameterJet next_beta{};
    for (auto n = static_cast<Size>(D.size()) - 1; n >= 0; --n) {
        const ParameterJet new_beta = D[n] + static_cast<double>(n + 2) * dispersion * next_beta;
        next_beta = beta;
        beta = new_beta;
        sum = beta + eta * sum;
    }

    // M(z) = Φ(−z)·exp(z²/2) has M′ = zM − 1/√(2π) and M″ = M + zM′. Here z = |η|·√a, which goes as 1/√φ.
    const Real z = abs(eta) * sqrt(shape);
    const Real mills = scaled_normal_tail(z);
    const Real first = z * mills - INVERSE_SQRT_2_PI;
    const Real second = mills + z * first;
    const ParameterJet normal_part = dispersion_jet(mills, -0.5 * z * first, 0.25 * z * (first + z * second));
    const Real sign = eta > 0 ? broadcast(1) : broadcast(-1);
    return normal_part * exp(-gap) + sign * dispersion * sum;
}

// One of a gamma's tails, without the factor g = xᵃ·e⁻ˣ/Γ(a) that underflows.
struct ScaledTail {
    ParameterJet ratio;  // The tail over g.
    Real is_upper;       // 1 if it is the upper tail, and otherwise 0.
};

// Return whichever tail of a gamma is found more easily at v = log(y/μ), where `excess` is y/μ − 1.
// Each lane takes the one of three methods that converges quickly for it. `gap_at()` gives the jet of G(a).
template <class Gap>
INLINE ScaledTail scaled_gamma_tail(Real v, Real excess, Real shape, Gap gap_at) {
    // Temme's expansion needs a shape above the first, and half a unit deviance below the second.
    constexpr double MIN_SHAPE_OF_EXPANSION = 20;
    constexpr double MAX_HALF_DEVIANCE_OF_EXPANSION = 0.5;
    const Real half_deviance = max(excess - v, Real{});
    const auto is_small = shape <= MIN_SHAPE_OF_EXPANSION;
    const Real by_expansion = is_small ? Real{} : indicator(half_deviance < MAX_HALF_DEVIANCE_OF_EXPANSION);
    // The series serves up to three standard deviations above the mean, plus 3. There, 1 − P still has 12 digits.
    const Real beyond_mean = shape * excess - 3;
    const Real is_far = beyond_mean > 0 ? indicator(beyond_mean * beyond_mean > 9 * shape) : Real{};
    const Real by_fraction = is_far * (1 - by_expansion);
    const Real by_series = 1 - by_expansion - by_fraction;

    const Real ratio = 1 + excess;
    ScaledTail tail{{}, by_fraction};
    if (any_lane(by_series != 0)) tail.ratio = lower_tail_series(shape, ratio, by_series != 0);
    if (any_lane(by_fraction != 0)) {
        tail.ratio = where(by_fraction != 0, reciprocal(upper_tail_fraction(shape, ratio)), tail.ratio);
    }
    if (any_lane(by_expansion != 0)) {
        const Real root = sqrt(2 * half_deviance);
        const Real eta = v > 0 ? root : -root;
        tail.ratio = where(by_expansion != 0, tail_by_expansion(shape, eta, gap_at()), tail.ratio);
        tail.is_upper += by_expansion * indicator(eta > 0);
    }
    return tail;
}

// Write a jet's value and its first N_OUTPUTS − 1 derivatives to a step's outputs, at row i of the strip.
template <Size N_OUTPUTS>
INLINE void write_jet(const StripWork& work, Size i, const ParameterJet& jet) {
    work.set_output(0, i, jet.value);
    if constexpr (N_OUTPUTS > 1) work.set_output(1, i, jet.d_theta);
    if constexpr (N_OUTPUTS > 2) work.set_output(2, i, jet.d_theta_theta);
}

// Return the jet that `write_jet` wrote, with zeros for the derivatives that it left out.
template <Size N_OUTPUTS>
INLINE ParameterJet read_jet(const StripWork& work, Size i) {
    const auto output = [&](Size k) { return k < N_OUTPUTS ? load(&work.outputs[k]->values[i]) : Real{}; };
    return dispersion_jet(output(0), output(1), output(2));
}

// Return three lazy columns: G(a) = a·log a − a − log Γ(a), and its first two derivatives by log φ = −log a.
inline std::vector<Lazy> lazy_stirling_gap(const Lazy& shape) {
    if (is_constant(shape)) {
        const ParameterJet gap = stirling_gap(broadcast(shape.factor));
        return {constant(to_lanes(gap.value)[0]), constant(to_lanes(gap.d_theta)[0]),
                constant(to_lanes(gap.d_theta_theta)[0])};
    }
    return new_step({"stirling gap"}, {with_unit_factor(shape)}, 3, [](const StripWork& work) {
        by_vectors(
            STRIP, [&](Size i) INLINE_LAMBDA { return stirling_gap(work.input(0, i)); },
            [&](Size i, const ParameterJet& gap) { write_jet<3>(work, i, gap); });
    });
}

// Return the log of a gamma's tail, and its first N_OUTPUTS − 1 derivatives by log φ. The others are never worked out.
template <Size N_OUTPUTS>
std::vector<Lazy> gamma_log_tail_step(const Lazy& v, const Lazy& shape, bool is_upper) {
    std::vector<Lazy> inputs{with_unit_factor(v), apply<expm1>("expm1", v), with_unit_factor(shape)};
    for (const Lazy& gap : lazy_stirling_gap(shape)) inputs.push_back(with_unit_factor(gap));
    const auto compute = [is_upper](const StripWork& work) {
        const auto gap_at = [&](Size i) {
            return dispersion_jet(work.input(3, i), work.input(4, i), work.input(5, i));
        };
        // The three stages have a loop each, so that the processor can overlap the steps of the last two.
        Strip<> found_upper;
        for (Size i = 0; i < STRIP; i += LANES) {
            const ScaledTail tail =
                scaled_gamma_tail(work.input(0, i), work.input(1, i), work.input(2, i), [&] { return gap_at(i); });
            write_jet<N_OUTPUTS>(work, i, tail.ratio);
            store(&found_upper[i], tail.is_upper);
        }
        const auto keep = [&](Size i, const ParameterJet& jet) { write_jet<N_OUTPUTS>(work, i, jet); };
        const auto log_of_found = [&](Size i) INLINE_LAMBDA {
            const Real half_deviance = max(work.input(1, i) - work.input(0, i), Real{});
            return log_abs(read_jet<N_OUTPUTS>(work, i)) + gap_at(i) - shape_jet(work.input(2, i)) * half_deviance;
        };
        by_vectors(STRIP, log_of_found, keep);
        for (Size i = 0; i < STRIP; i += LANES) {
            const auto is_other_tail = load(&found_upper[i]) != (is_upper ? 1.0 : 0.0);
            if (!any_lane(is_other_tail)) continue;
            const ParameterJet found = read_jet<N_OUTPUTS>(work, i);
            keep(i, where(is_other_tail, log_one_minus_exp(found), found));
        }
    };
    return new_step({"gamma tail", {N_OUTPUTS, is_upper ? 1.0 : 0.0}}, inputs, N_OUTPUTS, compute);
}

// Return lazy columns with the log of a gamma's upper or lower tail at v = log(y/μ), and then its derivatives by log φ,
// up to the given `order` of 0, 1 or 2.
inline std::vector<Lazy> lazy_gamma_log_tail(const Lazy& v, const Lazy& shape, bool is_upper, int order) {
    require(order >= 0 && order <= 2, "the order must be 0, 1 or 2");
    if (order == 0) return gamma_log_tail_step<1>(v, shape, is_upper);
    return order == 1 ? gamma_log_tail_step<2>(v, shape, is_upper) : gamma_log_tail_step<3>(v, shape, is_upper);
}

// Return log Φ(z), however far out z is on either side.
INLINE Real log_normal_cdf(Real z) {
    const Real mills = scaled_normal_tail(z);
    const Real tail = exp(-0.5 * z * z) * mills;
    const Real log_part = log(z > 0 ? 1 - tail : mills);
    return z > 0 ? log_complement(tail, log_part) : log_part - 0.5 * z * z;
}

}  // namespace mglm::MGLM_MODULE

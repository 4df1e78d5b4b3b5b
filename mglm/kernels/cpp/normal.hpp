// The standard normal distribution on vectors: its density φ, its cdf Φ and its quantiles.
#pragma once

#include "elementary.hpp"

namespace mglm::MGLM_MODULE {

// 1/√(2π), which is φ(0).
constexpr double INVERSE_SQRT_2_PI = 0.3989422804014327;

// A probability is kept between these limits where its log or its normal quantile must be finite.
constexpr double MIN_PROBABILITY = 1e-300;
constexpr double MAX_PROBABILITY = 1 - 1e-16;

// The polynomial in `lower_normal_quantile` holds for −log p up to this. That covers every p that a double can hold.
constexpr double MAX_MINUS_LOG_P = 900;

// Return the standard normal density, φ(x) = exp(−x²/2)/√(2π).
INLINE Real normal_density(Real x) { return exp(-0.5 * x * x) * INVERSE_SQRT_2_PI; }

// Return Φ(−|x|)·exp(x²/2): the normal tail probability without the factor that underflows.
// It is Mills' ratio divided by √(2π). It falls only as 1/|x|, so one polynomial in 1/(|x| + 5) serves for all x.
INLINE Real scaled_normal_tail(Real x) {
    // The Chebyshev interpolant of the result times (|x| + 5), as a function of t = (|x| − 5)/(|x| + 5) in [−1, 1].
    static constexpr std::array<double, 24> COEFFICIENTS{
        0.769193049750063,      -0.6653825028900568,   0.49530561596998063,     -0.31353315667128584,
        0.16502036617018967,    -0.06911863870695671,  0.02079506680331947,     -0.002993376760347635,
        -0.0007978694284287862, 0.0005448989774454366, -5.9375585163440916e-05, -4.976236467507681e-05,
        1.6680843519640492e-05, 3.979457180792049e-06, -2.768861633372941e-06,  -3.337060350835977e-07,
        4.334561019475754e-07,  3.87533092243584e-08,  -6.740161179772032e-08,  -7.068045653980906e-09,
        9.268659037027118e-09,  1.322102962781694e-09, -7.842796363635921e-10,  -1.4191921893580604e-10};
    const Real inverse = 1 / (abs(x) + 5);
    const Real t = 1 - 10 * inverse;
    return inverse * polynomial(t, COEFFICIENTS);
}

// Return the standard normal cdf, Φ(x). It keeps its relative accuracy in the lower tail.
// Reference: `normal_cdf` in numerics/special.py.
INLINE Real normal_cdf(Real x) {
    const Real tail_probability = exp(-0.5 * x * x) * scaled_normal_tail(x);
    return x > 0 ? 1 - tail_probability : tail_probability;
}

// Return the normal quantile z = Φ⁻¹(p) for p ≤ ½, from −log p and log(−log p).
//
// Far out, z tends to −√(−2·log p). A polynomial gives the ratio of z to that limit, for −log p up to MAX_MINUS_LOG_P.
// The caller takes both logs, so that it can give each one a loop of its own.
INLINE Real lower_normal_quantile(Real minus_log_p, Real log_minus_log_p) {
    // The Chebyshev interpolant of |z|/√(−2·log p), as a function of t = (log(−log p) − 3.25)/3.625 in [−1, 1].
    static constexpr std::array<double, 28> COEFFICIENTS{
        0.9430756792954166,      0.1731637482636883,     -0.2555751008321909,     0.2415849960312425,
        -0.1619636380980604,     0.07994532159598967,    -0.028718325804349385,   0.006878986555082312,
        -0.0008653952706904143,  0.0002067612397020454,  -0.00033100497667429697, 0.0002096693253001589,
        -1.8388544515498694e-06, -8.257227051885552e-05, 4.400626919445089e-05,   1.5356299356681533e-05,
        -3.0204063364848593e-05, 7.75533483270771e-06,   1.2604563670501376e-05,  -9.459687390461904e-06,
        -3.3542704604075073e-06, 5.37896195918468e-06,   4.1410202039832466e-07,  -1.987991648520446e-06,
        4.0363507209296417e-08,  4.571193948182689e-07,  -1.5683772353629476e-08, -4.991542995088154e-08};
    const Real t = (log_minus_log_p - 3.25) * (1 / 3.625);
    return -sqrt(2 * minus_log_p) * polynomial(t, COEFFICIENTS);
}

// Replace the probabilities p in the first `n_rows` rows of a strip by their normal quantiles, Φ⁻¹(p).
//
// It works on the smaller tail, min(p, 1 − p), and then restores the sign. Each of the three stages has its own loop,
// which is short enough for the processor to overlap its iterations.
inline void to_normal_quantiles(Strip<>& p, Size n_rows) {
    Strip<> minus_log_tail;
    fill_strip(minus_log_tail, n_rows, [&](Size i) {
        const Real probability = load(&p[i]);
        return -log(min(probability, 1 - probability));
    });

    Strip<> log_minus_log_tail;
    fill_strip(log_minus_log_tail, n_rows,
               [&](Size i) { return log(min(load(&minus_log_tail[i]), broadcast(MAX_MINUS_LOG_P))); });

    fill_strip(p, n_rows, [&](Size i) INLINE_LAMBDA {
        const Real z = lower_normal_quantile(load(&minus_log_tail[i]), load(&log_minus_log_tail[i]));
        return load(&p[i]) > 0.5 ? -z : z;
    });
}

// Return the normal quantile z = Φ⁻¹(p) from a very negative `log_p`, given a rough `first_guess` of z.
//
// The asymptotic series of the normal tail gives z² = −2·log p − log(2πz²) − 2/z² + 5/z⁴ − 74/(3z⁶), which is solved
// by fixed-point iteration. Each step divides the error by about z².
INLINE Real far_normal_quantile(Real log_p, Real first_guess) {
    constexpr int N_ITERATIONS = 4;
    Real z_squared = first_guess * first_guess;
    for (int iteration = 0; iteration < N_ITERATIONS; ++iteration) {
        const Real series = (2 - (5 - 74 / (3 * z_squared)) / z_squared) / z_squared;
        z_squared = -2 * log_p - log(2 * PI * z_squared) - series;
    }
    return log_p == -INF ? log_p : -sqrt(z_squared);
}

// Return the normal score Φ⁻¹(u) from log u, however close u is to 0 or to 1.
// Reference: `normal_score` in numerics/special.py.
INLINE Real normal_score(Real log_u) {
    // Work on the smaller tail, min(u, 1 − u), and restore the sign at the end.
    const auto is_above_median = log_u > -LOG_2;
    const Real log_tail = is_above_median ? log(-expm1(log_u)) : log_u;
    Real z = lower_normal_quantile(-log_tail, log(min(-log_tail, broadcast(MAX_MINUS_LOG_P))));

    const auto is_beyond_polynomial = log_tail < -MAX_MINUS_LOG_P;
    if (sum_lanes(indicator(is_beyond_polynomial)) > 0) {
        z = is_beyond_polynomial ? far_normal_quantile(log_tail, z) : z;
    }
    return is_above_median ? -z : z;
}

}  // namespace mglm::MGLM_MODULE

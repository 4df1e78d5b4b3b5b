// Importance sampling of a *bundle*: some correlated normal scores of one key, each known only to lie in an interval.
//
// A key, such as a customer, has a *state*: its random effect, or under ar1 the normal scores of its last row. A *move*
// is a value of the state less its posterior mean.
//
// Expectation propagation has replaced each interval by a *site*: a noisy normal observation of the score, whose value
// is the `reading`. That makes the scores jointly normal. The importance weights here measure what this approximation
// leaves out.
#pragma once

#include <vector>

#include "truncated.hpp"

namespace mglm::MGLM_MODULE {

// What is known of one normal score in a bundle. Python passes these six numbers in this order.
struct BundleScore {
    double mean;              // Given all the sites.
    double mean_by_move;      // The slope of that mean, as the key's state moves from its own mean.
    double low;               // The lower end of the score's interval.
    double high;              // The upper end.
    double reading;           // The site's mean: the normal observation that stands in for the interval.
    double reading_variance;  // The variance of that observation.
};
constexpr Size N_SCORE_FIELDS = 6;

// The work space for drawing a bundle's scores one after another within their intervals (Genz, 1992).
//
// Each lane holds one move of the key's state. A score is drawn at all the quasi-Monte Carlo points before the next
// score is, because the steps of one point would wait for one another.
class BundleSampler {
   public:
    // `points` has the shape (points, scores), and holds uniforms.
    explicit BundleSampler(const Matrix& points)
        : points(points),
          n_points(length(points)),
          innovations(length(points, 1) * n_points),
          log_weights(n_points),
          offsets(n_points),
          probabilities(n_points) {}

    // Return the log of the sum of the points' importance weights for one bundle, at a vector of the state's moves.
    //
    // `scores` is (scores, N_SCORE_FIELDS), and `cholesky` is the (scores, scores) lower Cholesky factor of their
    // covariance given the state and all sites. Score i uses the points plus √(i + 1)·`shift`, modulo 1.
    INLINE Real log_total_weight(const double* scores, const double* cholesky, Real move, double shift) {
        const Size n_scores = length(points, 1);
        std::fill(log_weights.begin(), log_weights.end(), Real{});
        for (Size i = 0; i < n_scores; ++i) {
            BundleScore score{};
            std::memcpy(&score, scores + N_SCORE_FIELDS * i, sizeof score);
            const double* cholesky_row = cholesky + i * n_scores;
            set_offsets(i, score, cholesky_row, move);
            weigh_and_draw(i, score, /*sd=*/cholesky_row[i], std::sqrt(static_cast<double>(i + 1)) * shift);
        }

        Real largest = log_weights[0];
        for (const Real log_weight : log_weights) largest = max(largest, log_weight);
        Real relative_sum{};
        for (const Real log_weight : log_weights) relative_sum += exp(log_weight - largest);
        return largest + log(relative_sum);
    }

   private:
    const Matrix& points;
    Size n_points;
    // (scores, points): each drawn score less its conditional mean, in conditional standard deviations.
    std::vector<Real> innovations;
    // The rest have one entry for each point.
    std::vector<Real> log_weights;
    std::vector<Real> offsets;        // The current score's conditional mean, less its site's mean.
    std::vector<Real> probabilities;  // The current score's draw, as a value of the normal cdf.

    // Set `offsets` to the conditional mean of score i, less its site's mean, at each point.
    // Given the state's `move` and the earlier scores, that mean is mean + slope·move + Σ Lᵢₖ·innovationₖ over k < i,
    // where Lᵢ is `cholesky_row`.
    INLINE void set_offsets(Size i, const BundleScore& score, const double* cholesky_row, Real move) {
        Real* const offset = offsets.data();
        const Real* const earlier = innovations.data();
        for (Size p = 0; p < n_points; ++p) {
            Real conditional_mean = score.mean + score.mean_by_move * move;
            for (Size k = 0; k < i; ++k) conditional_mean += cholesky_row[k] * earlier[k * n_points + p];
            offset[p] = conditional_mean - score.reading;
        }
    }

    // Multiply each point's importance weight by the factor for score i, and then draw that score within its interval.
    //
    // Given the earlier scores and all sites, the score is normal with the standard deviation `sd`. Dividing its own
    // site out leaves the *cavity* distribution. That normal's variance, and the distance of its mean from the site's,
    // are larger by the factor 1/(1 − sd²/site variance). The weight's factor is the interval's probability under the
    // cavity, over the density of the site's observation under the cavity, but for a constant. The draw is from the
    // cavity, truncated to the interval, by inversion of the point's uniform plus `shift`, modulo 1.
    INLINE void weigh_and_draw(Size i, const BundleScore& score, double sd, double shift) {
        const double widening = 1 / (1 - sd * sd / score.reading_variance);
        const double cavity_sd = sd * std::sqrt(widening);
        const double half_reading_precision = 0.5 / (cavity_sd * cavity_sd + score.reading_variance);

        // An interval that lies mostly above zero is mirrored, because small probabilities keep their digits.
        const bool is_mirrored = score.low > -score.high;
        const double direction = is_mirrored ? -1 : 1;
        const double top = is_mirrored ? score.low : score.high;
        const double bottom = is_mirrored ? score.high : score.low;
        const bool is_open_below = std::abs(bottom) > MAX_FINITE_END;
        const double signed_inverse_sd = direction / cavity_sd;

        const Real* const offset = offsets.data();
        Real* const log_weight = log_weights.data();
        Real* const drawn_cdf = probabilities.data();
        for (Size p = 0; p < n_points; ++p) {
            const Real cavity_offset = widening * offset[p];
            Real bottom_cdf{};
            if (!is_open_below) bottom_cdf = normal_cdf((bottom - score.reading - cavity_offset) * signed_inverse_sd);
            const Real probability = normal_cdf((top - score.reading - cavity_offset) * signed_inverse_sd) - bottom_cdf;
            const Real log_probability = log(max(probability, broadcast(MIN_PROBABILITY)));
            log_weight[p] += log_probability + half_reading_precision * cavity_offset * cavity_offset;

            const double shifted_point = points(p, i) + shift;
            const double u = shifted_point - std::floor(shifted_point);
            drawn_cdf[p] = clip(bottom_cdf + probability * u, MIN_PROBABILITY, MAX_PROBABILITY);
        }

        // The normal quantile takes two loops. Between them, `innovation` holds minus the log of the smaller tail.
        Real* const innovation = &innovations[i * n_points];
        for (Size p = 0; p < n_points; ++p) innovation[p] = -log(min(drawn_cdf[p], 1 - drawn_cdf[p]));
        for (Size p = 0; p < n_points; ++p) {
            const Real lower_z = lower_normal_quantile(innovation[p], log(innovation[p]));
            const Real z = drawn_cdf[p] > 0.5 ? -lower_z : lower_z;
            const Real draw_less_mean = (widening - 1) * offset[p] + direction * cavity_sd * z;
            innovation[p] = draw_less_mean * (1 / sd);
        }
    }
};

// Return the log of the sum of each bundle's importance weights over the `points`, at each move of its key's state.
//
// The mean weight estimates the probability of the scores' intervals, over the density of the sites that stand in for
// them, both given the state. A factor that does not depend on the state is left out.
//
//   cholesky  (bundles, scores, scores)  Lower Cholesky factors of the covariances, given the state and all sites
//   scores    (bundles, scores, 6)       The fields of a `BundleScore`
//   moves     (bundles, moves)           The distances of the state from its mean. The result has this shape too.
//   points    (points, scores)           Quasi-Monte Carlo points in the unit cube
//   shifts    (bundles)                  How far each bundle shifts those points, modulo 1
//
// Reference: `log_mean_weights` in distributions/ties/bundles.py.
inline nb::object log_mean_weights(const InputArray<double, 3>& cholesky, const InputArray<double, 3>& scores,
                                   const Matrix& moves, const Matrix& points, const Column& shifts) {
    const Size n_bundles = length(scores);
    const Size n_scores = length(scores, 1);
    const Size n_moves = length(moves, 1);
    require_length(cholesky, n_bundles);
    require_length(moves, n_bundles);
    require_length(shifts, n_bundles);
    require(length(cholesky, 1) == n_scores && length(cholesky, 2) == n_scores, "the shapes disagree");
    require(length(points) > 0 && length(points, 1) == n_scores, "the shapes disagree");
    require(length(scores, 2) == N_SCORE_FIELDS, "the shapes disagree");

    const auto out = OutputArray<>::empty(n_bundles, n_moves);
    {
        const ReleasedGil released;
        BundleSampler sampler(points);
        for (Size bundle = 0; bundle < n_bundles; ++bundle) {
            const double* bundle_scores = scores.data() + bundle * n_scores * N_SCORE_FIELDS;
            const double* bundle_cholesky = cholesky.data() + bundle * n_scores * n_scores;
            for (Size i = 0; i < n_moves; i += LANES) {
                const Real move = load(moves.data() + bundle * n_moves + i, n_moves - i, /*padding=*/0);
                const Real log_weight = sampler.log_total_weight(bundle_scores, bundle_cholesky, move, shifts(bundle));
                store(out.data + bundle * n_moves + i, log_weight, n_moves - i);
            }
        }
    }
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

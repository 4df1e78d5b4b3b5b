// A pair copula's log-likelihood on each row's box, with its derivatives.
//
// A row's box has one *side* for each response: the interval from F(y−) to F(y), in which its uniform lies. For a
// continuous response the side is a point. The likelihood is the box's probability divided by the widths of its
// intervals. With the sides (u₀, u₁) and (v₀, v₁), that probability is a signed sum over the box's corners:
//
//   two intervals   C(u₁, v₁) − C(u₀, v₁) − C(u₁, v₀) + C(u₀, v₀)
//   one point       P(V ≤ v₁ | U = u) − P(V ≤ v₀ | U = u)
//   two points      the density c(u, v)
#pragma once

#include <memory>

#include "copulas.hpp"

namespace mglm::MGLM_MODULE {

// One side of every row's box, as Python passes it: the lower and upper bounds as log u, and then the same two on the
// copula's scale.
using SideColumns = std::array<Column, 4>;

// A box has two sides, and so four bounds. They are numbered: first lower, first upper, second lower, second upper.
constexpr Size N_SIDES = 2;
constexpr Size N_BOUNDS = 4;
constexpr Size lower_bound_of(Size side) { return 2 * side; }
constexpr Size upper_bound_of(Size side) { return 2 * side + 1; }

// The terms that `box_terms` returns for each row. copulas/compiled.py reads them in this order.
// For a side that is a point, the whole derivative is given to the upper bound, and the lower bound gets zero.
enum BoxTerm : std::uint8_t {
    VALUE,                                           // The log-likelihood.
    BY_THETA,                                        // Its derivative by the copula's parameter θ: the score.
    BY_THETA_TWICE,                                  // Its second derivative by θ.
    BY_BOUND,                                        // Four terms: its derivative by each bound's log u.
    BY_THETA_AND_BOUND = BY_BOUND + N_BOUNDS,        // Four terms: the score's derivative by each bound's log u.
    N_BOX_TERMS = BY_THETA_AND_BOUND + N_BOUNDS,     // The number of all terms.
    N_BOX_TERMS_WITHOUT_BOUNDS = BY_THETA_TWICE + 1  // The number of terms if the bounds are held fixed.
};

// The corners of a small box nearly cancel. A row is given up, as NaN, unless its probability is at least 10⁷ times its
// error, which leaves about seven digits, and is far from underflow. Python then computes that row by another method.
constexpr double MIN_PROBABILITY_TO_ERROR = 1e7;
constexpr double MIN_BOX_PROBABILITY = 1e-250;

// The calculation of `box_terms`, with the work space for one strip of rows.
//
// Rows differ in which formula they need and in how many corners they have. So a strip's corners are first listed by
// formula. Each list is evaluated a vector at a time, and the results are added back to their rows.
template <class Copula>
class BoxLikelihood {
   public:
    // `theta` holds one parameter for all rows, or one for each row.
    BoxLikelihood(const Copula& copula, const Column& theta, const SideColumns& first, const SideColumns& second)
        : copula(copula), n_rows(length(first.front())), thetas(theta.data()) {
        require(length(theta) == 1 || length(theta) == n_rows, "give one parameter, or one for each row");
        theta_stride = length(theta) == n_rows ? 1 : 0;
        attach_side(0, first);
        attach_side(1, second);
    }

    // Write the first `n_wanted` terms of every row's log-likelihood to `out`, which has the shape (n_wanted, rows).
    void write_terms(double* out, Size n_wanted) {
        n_terms = n_wanted;
        for (start = 0; start < n_rows; start += STRIP) {
            n_in_strip = std::min(STRIP, n_rows - start);
            for (Size term = 0; term < n_terms; ++term) corner_sums[term].fill(0);
            error_sums.fill(0);

            list_corners();
            add_corners(NO_POINT, [&](XJet x, YJet y, ThetaJet theta) { return copula.cdf(x, y, theta); });
            add_corners(FIRST_IS_POINT,
                        [&](XJet x, YJet y, ThetaJet theta) { return copula.conditional_cdf(x, y, theta); });
            add_corners(SECOND_IS_POINT,
                        [&](XJet x, YJet y, ThetaJet theta) { return copula.conditional_cdf(y, x, theta); });
            add_corners(BOTH_ARE_POINTS,
                        [&](XJet x, YJet y, ThetaJet theta) { return copula.log_density(x, y, theta); });
            write_log_likelihood(out + start);
        }
    }

   private:
    // Which sides of a box are points, which decides the formula for its corners. Each side has one bit.
    enum BoxKind : std::uint8_t { NO_POINT = 0, FIRST_IS_POINT = 1, SECOND_IS_POINT = 2, BOTH_ARE_POINTS = 3, N_KINDS };

    // How one side of one row's box enters the sum over corners.
    struct SideShape {
        bool is_point;
        std::int8_t direction;  // −1 if the side is mirrored, so that x stands for −x. Otherwise 1.
        std::int8_t top_bound;  // The number of the bound that is the higher after any mirroring.
        std::int8_t n_ends;     // 1 if only that bound contributes, and 2 if the other is subtracted.
    };

    // One corner of one row's box.
    struct Corner {
        std::int16_t row;                            // Counted from the start of the strip.
        std::array<std::int8_t, N_SIDES> bound;      // For each side, the number of the bound that the corner is on.
        std::array<std::int8_t, N_SIDES> direction;  // For each side, −1 if it is mirrored and otherwise 1.
        std::int8_t sign;                            // Whether the corner's term is added or subtracted.
    };

    // The corners in the current strip that need one formula. A row has at most four.
    struct CornerList {
        std::array<Corner, 4 * STRIP> corners;
        Size size = 0;
    };

    // A copula's argument x at a vector of corners, and dx/d(log u).
    struct CornerArgument {
        Real x;
        Real by_log_u;
    };

    // The width w = u₁ − u₀ of one side, and the derivatives of log w by the log u of its bounds.
    struct SideWidth {
        Real width;
        Real log_width_by_lower;
        Real log_width_by_upper;
        Real is_point;       // 1 or 0.
        Real is_unobserved;  // 1 if the side is the whole of (0, 1), and otherwise 0.
    };

    const Copula& copula;
    Size n_rows;
    const double* thetas;
    Size theta_stride = 0;  // 1 if each row has its own parameter, and 0 if all rows share one.
    Size n_terms = 0;
    // For each bound, its column of log u, and its column on the copula's scale.
    std::array<const double*, N_BOUNDS> log_u{};
    std::array<const double*, N_BOUNDS> scaled{};

    // The current strip: its first row, its length, and its corners by `BoxKind`.
    Size start = 0;
    Size n_in_strip = 0;
    std::array<CornerList, N_KINDS> corner_lists;
    // Each row's probability and its derivatives, by `BoxTerm`. For a row of two points, they are of the log-density.
    std::array<Strip<>, N_BOX_TERMS> corner_sums;
    // The rough size of the absolute error of each row's probability.
    Strip<> error_sums;

    // Keep pointers to the four columns of side 0 or 1, after checking their lengths.
    void attach_side(Size side, const SideColumns& columns) {
        const auto& [log_lower, log_upper, scaled_lower, scaled_upper] = columns;
        log_u[lower_bound_of(side)] = checked_data(log_lower, n_rows);
        log_u[upper_bound_of(side)] = checked_data(log_upper, n_rows);
        scaled[lower_bound_of(side)] = checked_data(scaled_lower, n_rows);
        scaled[upper_bound_of(side)] = checked_data(scaled_upper, n_rows);
    }

    // Return which bounds of side 0 or 1 of a row's box enter the sum over corners, and whether the side is mirrored.
    //
    // Small probabilities keep their digits when they are subtracted. So an elliptical copula mirrors an interval that
    // lies mostly above zero on its scale: (a, b) becomes (−b, −a). A bottom end at probability zero adds nothing.
    INLINE SideShape side_shape(Size row, Size side) const {
        const Size lower = lower_bound_of(side);
        const Size upper = upper_bound_of(side);
        const bool is_point = log_u[lower][row] == log_u[upper][row];
        const bool is_mirrored = Copula::CAN_MIRROR && !is_point && scaled[lower][row] > -scaled[upper][row];
        const bool is_open_below = is_mirrored ? log_u[upper][row] == 0 : log_u[lower][row] == -INF;

        SideShape shape{};
        shape.is_point = is_point;
        shape.direction = is_mirrored ? -1 : 1;
        shape.top_bound = static_cast<std::int8_t>(is_mirrored ? lower : upper);
        shape.n_ends = is_point || is_open_below ? 1 : 2;
        return shape;
    }

    // Fill `corner_lists` with the corners of every box in the current strip, sorted by the formula that they need.
    // A corner is added if it is at the top of both sides or at the bottom of both, and is otherwise subtracted.
    void list_corners() {
        for (CornerList& list : corner_lists) list.size = 0;

        for (Size i = 0; i < n_in_strip; ++i) {
            const Size row = start + i;
            const SideShape first = side_shape(row, 0);
            const SideShape second = side_shape(row, 1);
            const int kind = (first.is_point ? FIRST_IS_POINT : 0) + (second.is_point ? SECOND_IS_POINT : 0);
            CornerList& list = corner_lists[kind];

            // End 0 of a side is its top, and end 1 is its bottom.
            for (std::int8_t first_end = 0; first_end < first.n_ends; ++first_end) {
                for (std::int8_t second_end = 0; second_end < second.n_ends; ++second_end) {
                    const auto first_bound = static_cast<std::int8_t>(first.top_bound - first_end * first.direction);
                    const auto second_bound =
                        static_cast<std::int8_t>(second.top_bound - second_end * second.direction);

                    // C(1, 1) is 1. It is not computed, because that corner is at infinity on most scales.
                    if (kind == NO_POINT && log_u[first_bound][row] == 0 && log_u[second_bound][row] == 0) {
                        corner_sums[VALUE][i] += 1;
                        error_sums[i] += ROUNDING_ERROR;
                        continue;
                    }
                    const std::int8_t sign = first_end == second_end ? 1 : -1;
                    list.corners[list.size++] = {static_cast<std::int16_t>(i),
                                                 {first_bound, second_bound},
                                                 {first.direction, second.direction},
                                                 sign};
                }
            }
        }
    }

    // Return the copula's argument x for side 0 or 1, and dx/d(log u), at `n_corners` corners, which fill the lanes.
    // Spare lanes repeat the last corner. The derivative is zero where u is 1, and if no term needs it. Both results
    // change their sign if the side is mirrored.
    CornerArgument argument_at(const Corner* corners, Size n_corners, Size side) const {
        // u = 1 is at x = −∞ on some scales. There a power of 1 − u is as good as zero at this x, and gives no NaN.
        constexpr double MINUS_INFINITY_STAND_IN = -700;

        LaneArray x_lanes{};
        LaneArray log_u_lanes{};
        LaneArray direction_lanes{};
        for (Size lane = 0; lane < LANES; ++lane) {
            const Corner& corner = corners[std::min(lane, n_corners - 1)];
            x_lanes[lane] = scaled[corner.bound[side]][start + corner.row];
            log_u_lanes[lane] = log_u[corner.bound[side]][start + corner.row];
            direction_lanes[lane] = corner.direction[side];
        }
        const Real x = from_lanes(x_lanes);
        const Real corner_log_u = from_lanes(log_u_lanes);
        const Real direction = from_lanes(direction_lanes);

        const Real finite_x = x == -INF ? broadcast(MINUS_INFINITY_STAND_IN) : x;
        Real by_log_u{};
        if (n_terms == N_BOX_TERMS) {
            by_log_u = corner_log_u < 0 ? direction * copula.scale_derivative(x, corner_log_u) : Real{};
        }
        return {direction * finite_x, by_log_u};
    }

    // Evaluate `formula(x, y, θ)` at every listed corner of one kind of box, and add the results to their rows' sums.
    // The formula takes and returns jets. If just one side is mirrored, the parameter changes its sign.
    template <class Formula>
    void add_corners(BoxKind kind, Formula formula) {
        const CornerList& list = corner_lists[kind];
        for (Size position = 0; position < list.size; position += LANES) {
            const Corner* corners = &list.corners[position];
            const Size n_corners = std::min(LANES, list.size - position);

            LaneArray theta_lanes{};
            LaneArray theta_sign_lanes{};
            for (Size lane = 0; lane < LANES; ++lane) {
                const Corner& corner = corners[std::min(lane, n_corners - 1)];
                theta_lanes[lane] = thetas[(start + corner.row) * theta_stride];
                theta_sign_lanes[lane] = corner.direction[0] * corner.direction[1];
            }
            const auto [x, x_by_log_u] = argument_at(corners, n_corners, /*side=*/0);
            const auto [y, y_by_log_u] = argument_at(corners, n_corners, /*side=*/1);
            const Real theta_sign = from_lanes(theta_sign_lanes);
            const Real theta = theta_sign * from_lanes(theta_lanes);

            const FullJet result = formula(x_jet(x, x_by_log_u), y_jet(y, y_by_log_u), theta_jet(theta, theta_sign));
            const Real error = kind == NO_POINT ? copula.cdf_error(x, y, result.value)
                                                : APPROXIMATION_ERROR * result.value + Copula::MIN_TAIL_PROBABILITY;
            add_to_rows(corners, n_corners, result, error);
        }
    }

    // Add each lane of `result`, a formula's jet at `n_corners` corners, to the sums of that corner's row, with the
    // corner's sign. The absolute `error`s are added without a sign, since they do not cancel.
    void add_to_rows(const Corner* corners, Size n_corners, const FullJet& result, Real error) {
        const LaneArray values = to_lanes(result.value);
        const LaneArray by_theta = to_lanes(result.d_theta);
        const LaneArray by_theta_twice = to_lanes(result.d_theta_theta);
        const LaneArray errors = to_lanes(error);
        for (Size lane = 0; lane < n_corners; ++lane) {
            const Corner& corner = corners[lane];
            const double sign = corner.sign;
            corner_sums[VALUE][corner.row] += sign * values[lane];
            corner_sums[BY_THETA][corner.row] += sign * by_theta[lane];
            corner_sums[BY_THETA_TWICE][corner.row] += sign * by_theta_twice[lane];
            error_sums[corner.row] += errors[lane];
        }
        if (n_terms < N_BOX_TERMS) return;

        // A corner depends on one bound of each side.
        const std::array<LaneArray, N_SIDES> by_side{to_lanes(result.d_x), to_lanes(result.d_y)};
        const std::array<LaneArray, N_SIDES> by_theta_and_side{to_lanes(result.d_theta_x), to_lanes(result.d_theta_y)};
        for (Size lane = 0; lane < n_corners; ++lane) {
            const Corner& corner = corners[lane];
            const double sign = corner.sign;
            for (Size side = 0; side < N_SIDES; ++side) {
                corner_sums[BY_BOUND + corner.bound[side]][corner.row] += sign * by_side[side][lane];
                corner_sums[BY_THETA_AND_BOUND + corner.bound[side]][corner.row] +=
                    sign * by_theta_and_side[side][lane];
            }
        }
    }

    // Return the width u₁ − u₀ of the interval from log u₀ to log u₁, and the derivatives of its log by those two logs.
    // With r = u₀/u₁, the derivatives are −r/(1 − r) and 1/(1 − r). A point has the width 1, and derivatives of zero.
    static INLINE SideWidth side_width(Real log_lower, Real log_upper) {
        const auto is_point = log_lower == log_upper;
        const Real log_ratio = log_lower - log_upper;
        const Real one_minus_ratio = -expm1(log_ratio);

        SideWidth side;
        side.width = is_point ? broadcast(1) : exp(log_upper) * one_minus_ratio;
        side.log_width_by_upper = is_point ? Real{} : 1 / one_minus_ratio;
        side.log_width_by_lower = -side.log_width_by_upper * exp(log_ratio);
        side.is_point = indicator(is_point);
        side.is_unobserved = log_lower == -INF ? indicator(log_upper == 0) : Real{};
        return side;
    }

    // Turn each box's probability P and its derivatives into the terms of its log-likelihood, log(P/widths), and write
    // the current strip's terms to `out`. Term k of the strip's row i goes to `out[k·n_rows + i]`.
    //
    // The derivatives are (log P)ₐ = Pₐ/P and (log P)ₐᵦ = Pₐᵦ/P − (Pₐ/P)·(Pᵦ/P). A row of two points holds the
    // log-density and its derivatives already, so they are copied. A row with an unobserved side says nothing about the
    // copula, so its terms are zero.
    void write_log_likelihood(double* out) const {
        for (Size i = 0; i < n_in_strip; i += LANES) {
            const Size n_remaining = n_in_strip - i;

            Real product_of_widths = broadcast(1);
            Real n_points{};
            Real n_unobserved{};
            std::array<Real, N_BOUNDS> log_width_by_bound{};
            for (Size side = 0; side < N_SIDES; ++side) {
                const Real log_lower = load(log_u[lower_bound_of(side)] + start + i, n_remaining, /*padding=*/-1);
                const Real log_upper = load(log_u[upper_bound_of(side)] + start + i, n_remaining, /*padding=*/-1);
                SideWidth interval = side_width(log_lower, log_upper);
                product_of_widths *= interval.width;
                log_width_by_bound[lower_bound_of(side)] = interval.log_width_by_lower;
                log_width_by_bound[upper_bound_of(side)] = interval.log_width_by_upper;
                n_points += interval.is_point;
                n_unobserved += interval.is_unobserved;
            }

            const auto is_log_already = n_points == 2;
            const Real corner_sum = load(&corner_sums[VALUE][i]);
            const Real min_probability = MIN_PROBABILITY_TO_ERROR * load(&error_sums[i]) + MIN_BOX_PROBABILITY;
            const Real inverse_probability = corner_sum > min_probability ? 1 / corner_sum : broadcast(NOT_A_NUMBER);
            // For a row of two points, `factor` is 1 and `score_in_correction` is 0, so its sums pass unchanged.
            const Real factor = is_log_already ? broadcast(1) : inverse_probability;
            const Real score = factor * load(&corner_sums[BY_THETA][i]);
            const Real score_in_correction = is_log_already ? Real{} : score;

            std::array<Real, N_BOX_TERMS> terms{};
            terms[VALUE] = is_log_already ? corner_sum : -log(factor * product_of_widths);
            terms[BY_THETA] = score;
            terms[BY_THETA_TWICE] = factor * load(&corner_sums[BY_THETA_TWICE][i]) - score_in_correction * score;
            const Size n_wanted_bounds = std::min(n_terms - N_BOX_TERMS_WITHOUT_BOUNDS, N_BOUNDS);
            for (Size bound = 0; bound < n_wanted_bounds; ++bound) {
                const Real by_bound = factor * load(&corner_sums[BY_BOUND + bound][i]);
                terms[BY_BOUND + bound] = by_bound - log_width_by_bound[bound];
                terms[BY_THETA_AND_BOUND + bound] =
                    factor * load(&corner_sums[BY_THETA_AND_BOUND + bound][i]) - score_in_correction * by_bound;
            }

            for (Size term = 0; term < n_terms; ++term) {
                store(out + term * n_rows + i, n_unobserved > 0 ? Real{} : terms[term], n_remaining);
            }
        }
    }
};

// Return each row's log-likelihood under a pair copula, with its derivatives, as an array of the shape (terms, rows).
//
// The terms are in the order of `BoxTerm`: three, or all eleven if `with_bound_derivatives`. `theta` holds one
// parameter, or one for each row. `first` and `second` hold the bounds of the two responses. A row that would lose its
// digits is not finite.
// Reference: the copula's own `box_log_likelihood`. The caller is `box_terms` in copulas/compiled.py.
template <class Copula>
nb::object box_terms(const Copula& copula, const Column& theta, const SideColumns& first, const SideColumns& second,
                     bool with_bound_derivatives) {
    const Size n_terms = with_bound_derivatives ? N_BOX_TERMS : N_BOX_TERMS_WITHOUT_BOUNDS;
    // The work space is large, so it is kept off the stack.
    const auto likelihood = std::make_unique<BoxLikelihood<Copula>>(copula, theta, first, second);
    const auto out = OutputArray<>::empty(n_terms, length(first.front()));
    {
        const ReleasedGil released;
        likelihood->write_terms(out.data, n_terms);
    }
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

// The sums for the sandwich of a two-stage fit: two normal or gamma margins on factors, and then a pair copula.
//
// A *cell* holds the rows that share all their levels, and so share both margins' means. Each row has five scores:
//   e₁, e₂   Each margin's score for its location: y/μ − 1 for a gamma, and y − μ for a normal.
//   d₁, d₂   Each margin's score for its log dispersion: half the unit deviance, less the mean of that.
//   s        The copula's score for its parameter θ.
// The margins' scores lack a factor that is constant within a cell, which Python applies to the sums.
#pragma once

#include "arguments.hpp"
#include "copulas.hpp"

namespace mglm::MGLM_MODULE {

// A normal or gamma margin whose location depends on the cell alone.
struct CellMargin {
    // Its keys are the cells. Its table's second function is the argument's derivative by the log of the dispersion.
    Argument argument;
    bool is_gamma;
    // The expected value of half the unit deviance, which centres the dispersion's score.
    double mean_half_deviance;
};

// The weighted sums that are kept for each cell: the products of scores that involve a location, the derivatives of s
// by both locations, and the weights. estimation/dependence/on_cells.py reads them in this order.
enum CellSum : std::uint8_t {
    E1_E1,
    E1_D1,
    E1_E2,
    E1_D2,
    E2_S,
    E2_D1,
    E2_E2,
    E2_D2,
    E1_S,
    S_BY_LOCATION_1,
    S_BY_LOCATION_2,
    CELL_WEIGHT,
    N_CELL_SUMS
};

// The weighted sums over all cells: the other products of scores, the other derivatives of s, and then s itself, the
// copula's log-likelihood and the count of responses beyond the tables. Python reads these in this order too.
enum OverallSum : std::uint8_t {
    D1_D1,
    D1_D2,
    D2_D2,
    D1_S,
    D2_S,
    S_S,
    S_BY_DISPERSION_1,
    S_BY_DISPERSION_2,
    S_BY_THETA,
    COPULA_SCORE,
    COPULA_LOGLIK,
    BEYOND_TABLES,
    N_OVERALL_SUMS
};

// The running totals of every `CellSum` and `OverallSum`, with the work space for one strip of rows.
class SandwichSums {
   public:
    // `weights` has one entry for each row, or is null. The first margin's keys say which cell each row is in.
    SandwichSums(const CellMargin& margin1, const CellMargin& margin2, const double* weights)
        : margin1(margin1), margin2(margin2), weights(weights), cell_totals(margin1.argument.n_locations()) {}

    // Add `n_rows` rows, from row `start`, to all the sums, at the copula's parameter `theta`.
    // The stages are the margins' scores, the copula's log-density with its derivatives, and the products of these.
    template <class Copula>
    void add_strip(const Copula& copula, double theta, Size start, Size n_rows) {
        evaluate_margin(margin1, start, n_rows, side1);
        evaluate_margin(margin2, start, n_rows, side2);

        const ThetaJet parameter = theta_jet(broadcast(theta));
        by_vectors(
            n_rows,
            [&](Size i) INLINE_LAMBDA {
                return copula.log_density(x_jet(load(&side1.x[i])), y_jet(load(&side2.x[i])), parameter);
            },
            [&](Size i, const FullJet& log_density) {
                store(&copula_loglik[i], log_density.value);
                store(&copula_score[i], log_density.d_theta);
                store(&copula_hessian[i], log_density.d_theta_theta);
                store(&side1.copula_score_by_x[i], log_density.d_theta_x);
                store(&side2.copula_score_by_x[i], log_density.d_theta_y);
            });

        add_products(start, n_rows);
    }

    // Write the sums by cell to `out`, which has the shape (cells, N_CELL_SUMS).
    void write_cell_sums(double* out) const {
        for (const CellTotals& cell : cell_totals) out = std::copy_n(cell.begin(), N_CELL_SUMS, out);
    }

    // Return the sums over all cells, in the order of `OverallSum`.
    std::array<double, N_OVERALL_SUMS> overall_sums() const {
        std::array<double, N_OVERALL_SUMS> sums{};
        for (Size k = 0; k < N_OVERALL_SUMS; ++k) sums[k] = sum_lanes(overall_totals[k]);
        return sums;
    }

   private:
    // What is known of one margin on the current strip.
    struct MarginStrip {
        Strip<> location_score;     // e
        Strip<> dispersion_score;   // d
        Strip<> is_inside;          // 1 where the pivot lies within the table, and 0 elsewhere.
        Strip<> x;                  // The response on the copula's scale.
        Strip<> copula_score_by_x;  // ∂s/∂x
        Strip<> x_by_location;      // ∂x/∂(location)
        Strip<> x_by_dispersion;    // ∂x/∂(log dispersion)
    };

    // A cell's sums are padded to a whole number of vectors.
    static constexpr Size N_PADDED_SUMS = (N_CELL_SUMS + LANES - 1) / LANES * LANES;
    struct alignas(sizeof(Real)) CellTotals : std::array<double, N_PADDED_SUMS> {};

    const CellMargin& margin1;
    const CellMargin& margin2;
    const double* weights;

    std::vector<CellTotals> cell_totals;
    MarginStrip side1;
    MarginStrip side2;
    Strip<> copula_loglik;
    Strip<> copula_score;
    Strip<> copula_hessian;
    std::array<Real, N_OVERALL_SUMS> overall_totals{};

    // Fill `side` with a margin's two scores, and with its copula argument x and the derivatives of x, for `n_rows`
    // rows from row `start`. All are functions of the pivot, which is log(y/μ) for a gamma and y − μ for a normal.
    static void evaluate_margin(const CellMargin& margin, Size start, Size n_rows, MarginStrip& side) {
        const Table& table = margin.argument.table.value();
        Strip<> pivots;
        margin.argument.read_pivots(start, n_rows, pivots);

        for (Size i = 0; i < n_rows; i += LANES) {
            const Real pivot = load(&pivots[i]);
            const Real residual = margin.is_gamma ? expm1(pivot) : pivot;
            const Real half_deviance = margin.is_gamma ? residual - pivot : 0.5 * pivot * pivot;
            store(&side.location_score[i], residual);
            store(&side.dispersion_score[i], half_deviance - margin.mean_half_deviance);
        }

        // The pivot falls as the location rises. Beyond the table x is held at an end, so its derivatives are zero.
        const StripLookup lookup(table, pivots, n_rows);
        by_vectors(
            n_rows, [&](Size i) INLINE_LAMBDA { return lookup[i]; },
            [&](Size i, const Table::Entry& x) {
                const Real is_inside = table.is_inside(load(&pivots[i]));
                store(&side.is_inside[i], is_inside);
                store(&side.x[i], x.value);
                store(&side.x_by_location[i], -x.derivative * is_inside);
                store(&side.x_by_dispersion[i], x.second_function * is_inside);
            });
    }

    // Add the sandwich's terms for the current strip, which has `n_rows` rows from row `start`, to the totals.
    // The terms are the weighted products of the scores, for the meat, and the derivatives of s, for the bread.
    // e and d are a margin's scores for its location and its dispersion, and s is the copula's score.
    void add_products(Size start, Size n_rows) {
        // The compiler can keep a local copy in registers.
        auto overall = overall_totals;
        // A lane beyond the last row has no weight, and goes to cell 0.
        Strip<Key> cell_of_row{};
        margin1.argument.key_column().read_strip(start, n_rows, cell_of_row);
        CellTotals* const cells = cell_totals.data();
        const PaddedStrip weight(weights, start, n_rows, /*padding=*/0);

        for (Size i = 0; i < n_rows; i += LANES) {
            const Real w = weight[i];
            const Real s = load(&copula_score[i]);
            const Real e1 = load(&side1.location_score[i]);
            const Real d1 = load(&side1.dispersion_score[i]);
            const Real e2 = load(&side2.location_score[i]);
            const Real d2 = load(&side2.dispersion_score[i]);
            const Real weighted_s_by_x1 = w * load(&side1.copula_score_by_x[i]);
            const Real weighted_s_by_x2 = w * load(&side2.copula_score_by_x[i]);

            std::array<Real, N_PADDED_SUMS> cell_terms{};
            cell_terms[E1_E1] = w * e1 * e1;
            cell_terms[E1_D1] = w * e1 * d1;
            cell_terms[E1_E2] = w * e1 * e2;
            cell_terms[E1_D2] = w * e1 * d2;
            cell_terms[E2_S] = w * e2 * s;
            cell_terms[E2_D1] = w * e2 * d1;
            cell_terms[E2_E2] = w * e2 * e2;
            cell_terms[E2_D2] = w * e2 * d2;
            cell_terms[E1_S] = w * e1 * s;
            cell_terms[S_BY_LOCATION_1] = weighted_s_by_x1 * load(&side1.x_by_location[i]);
            cell_terms[S_BY_LOCATION_2] = weighted_s_by_x2 * load(&side2.x_by_location[i]);
            cell_terms[CELL_WEIGHT] = w;

            overall[D1_D1] += w * d1 * d1;
            overall[D1_D2] += w * d1 * d2;
            overall[D2_D2] += w * d2 * d2;
            overall[D1_S] += w * d1 * s;
            overall[D2_S] += w * d2 * s;
            overall[S_S] += w * s * s;
            overall[S_BY_DISPERSION_1] += weighted_s_by_x1 * load(&side1.x_by_dispersion[i]);
            overall[S_BY_DISPERSION_2] += weighted_s_by_x2 * load(&side2.x_by_dispersion[i]);
            overall[S_BY_THETA] += w * load(&copula_hessian[i]);
            overall[COPULA_SCORE] += w * s;
            overall[COPULA_LOGLIK] += w * load(&copula_loglik[i]);
            overall[BEYOND_TABLES] += w * (2 - load(&side1.is_inside[i]) - load(&side2.is_inside[i]));

            add_to_cells(cell_terms, &cell_of_row[i], cells);
        }
        overall_totals = overall;
    }

    // Add each lane's `terms` to the totals of that lane's cell, which is `cells[cell_of_lane[lane]]`.
    //
    // `terms[k]` holds term k of every lane. It is transposed in place, after which `terms[k + lane]` holds the terms
    // k, …, k + LANES − 1 of one lane. So a cell's totals are updated a whole vector at a time.
    static INLINE void add_to_cells(std::array<Real, N_PADDED_SUMS>& terms, const Key* cell_of_lane,
                                    CellTotals* cells) {
#pragma GCC unroll 12
        for (Size k = 0; k < N_PADDED_SUMS; k += LANES) transpose(&terms[k]);
#pragma GCC unroll 8
        for (Size lane = 0; lane < LANES; ++lane) {
            double* const totals = cells[cell_of_lane[lane]].data();
#pragma GCC unroll 12
            for (Size k = 0; k < N_PADDED_SUMS; k += LANES) store(totals + k, load(totals + k) + terms[k + lane]);
        }
    }
};

// Return the sums for the sandwich of two margins and a pair copula at its parameter `theta`, from one pass.
//
// The result is a pair: an array of the shape (cells, N_CELL_SUMS) whose columns are in the order of `CellSum`, and a
// list in the order of `OverallSum`. Its reference is the general pass for the sandwich, and its caller is `CellPass`
// in estimation/dependence/on_cells.py.
template <class Copula>
auto cell_sums(const Copula& copula, double theta, const CellMargin& margin1, const CellMargin& margin2,
               const Weights& weights) {
    const Size n_rows = margin1.argument.n_rows();
    const bool have_tables = margin1.argument.table && margin2.argument.table;
    require(have_tables && margin2.argument.n_rows() == n_rows, "give two tables, on the same rows");

    SandwichSums sums(margin1, margin2, checked_data(weights, n_rows));
    by_strips(n_rows, [&](Size start, Size n_in_strip) { sums.add_strip(copula, theta, start, n_in_strip); });

    const auto by_cell = OutputArray<>::empty(margin1.argument.n_locations(), Size{N_CELL_SUMS});
    sums.write_cell_sums(by_cell.data);
    return std::pair{by_cell.array, sums.overall_sums()};
}

}  // namespace mglm::MGLM_MODULE

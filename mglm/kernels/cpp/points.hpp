// Sums over rows in which both responses are points, without any array for the rows.
#pragma once

#include "copulas.hpp"

namespace mglm::MGLM_MODULE {

// The log-likelihood and its first two derivatives by the parameter.
template <class Copula>
std::array<double, 3> point_sums(const Copula& copula, double theta, Argument& x, Argument& y, const Weights& weights) {
    const Size rows = length(x.y);
    const double* counts = (rows_of(y.y, rows), rows_of(weights, rows));
    std::array<Real, 3> sums{};
    by_strips(rows, [&](Size start, Size count) {
        Strip<> xs, ys;
        x.strip(start, count, xs), y.strip(start, count, ys);
        const Parameter own = parameter(all(theta));
        Real value{}, score{}, bend{};
        const Padded weight(counts, start, count, 0);
        by_vectors(
            count,
            [&](Size i) INLINE_LAMBDA { return copula.log_density(first(load(&xs[i])), second(load(&ys[i])), own); },
            [&](Size i, const Full& f) {
                value += weight[i] * f.v, score += weight[i] * f.t, bend += weight[i] * f.tt;
            });
        sums[0] += value, sums[1] += score, sums[2] += bend;
    });
    return {total(sums[0]), total(sums[1]), total(sums[2])};
}

// The lower triangle of Σ w·xxᵀ.
inline nb::object cross_products(const std::vector<Argument*>& columns, const Weights& weights) {
    require(!columns.empty() && std::count(columns.begin(), columns.end(), nullptr) == 0, "give some columns");
    const Size rows = length(columns[0]->y), dim = static_cast<Size>(columns.size());
    for (const Argument* column : columns) rows_of(column->y, rows);
    const double* counts = rows_of(weights, rows);
    const auto out = Out<>::zeros(dim, dim);
    std::vector<Strip<>> x(dim);
    by_strips(rows, [&](Size start, Size count) {
        const Padded weight(counts, start, count, 0);
        for (Size j = 0; j < dim; ++j) {
            columns[j]->strip(start, count, x[j]);
            for (Size k = 0; k <= j; ++k) {
                Real sum{};
                for (Size i = 0; i < count; i += LANES) sum += weight[i] * load(&x[j][i]) * load(&x[k][i]);
                out.data[j * dim + k] += total(sum);
            }
        }
    });
    return out.array;
}

// A normal or gamma margin whose location depends on the cell alone. Its table's second function is the argument's
// derivative by the log of the dispersion. `centre` is half the mean deviance.
struct CellMargin {
    Argument argument;
    bool is_gamma;
    double centre;
};

// The sandwich of both stages. With e and d a margin's scores of its location and dispersion, but for their factors,
// and s the copula's, it returns for each cell
//     e₁ × (e₁, d₁, e₂, d₂), e₂ × (s, d₁, e₂, d₂), e₁s, the derivatives of s by both locations, and the rows;
// and over all cells
//     d₁², d₁d₂, d₂², d₁s, d₂s, s², the derivatives of s by both log dispersions and by the parameter, s, the
//     copula's log-likelihood, and the responses beyond the tables.
class CellSums {
   public:
    static constexpr Size BY_CELL = 12, OVERALL = 12;

    CellSums(std::array<const CellMargin*, 2> margins, const double* weights)
        : margins(margins), weights(weights), cells(margins[0]->argument.cells()) {}

    template <class Copula>
    void add(const Copula& copula, double theta, Size start, Size count) {
        look_up(*margins[0], start, count, sides[0]);
        look_up(*margins[1], start, count, sides[1]);
        const Parameter own = parameter(all(theta));
        auto &a = sides[0], &b = sides[1];
        by_vectors(
            count,
            [&](Size i) INLINE_LAMBDA { return copula.log_density(first(load(&a.x[i])), second(load(&b.x[i])), own); },
            [&](Size i, const Full& f) {
                store(&value[i], f.v), store(&score[i], f.t), store(&bend[i], f.tt);
                store(&a.by_x[i], f.tx), store(&b.by_x[i], f.ty);
            });
        multiply(start, count);
    }

    std::array<double, OVERALL> write(double* by_cell) const {
        for (const Cell& cell : cells) by_cell = std::copy_n(cell.begin(), BY_CELL, by_cell);
        std::array<double, OVERALL> sums{};
        std::transform(overall.begin(), overall.end(), sums.begin(), [](Real x) { return total(x); });
        return sums;
    }

   private:
    // `by_x` is the derivative of s by x, and the last two are those of x.
    struct Looked {
        Strip<> e, d, inside, x, by_x, by_location, by_dispersion;
    };
    static constexpr Size PADDED = (BY_CELL + LANES - 1) / LANES * LANES;
    struct alignas(8 * LANES) Cell : std::array<double, PADDED> {};

    std::array<const CellMargin*, 2> margins;
    const double* weights;
    std::vector<Cell> cells;
    std::array<Looked, 2> sides;
    Strip<> value, score, bend;
    std::array<Real, OVERALL> overall{};

    static void look_up(const CellMargin& margin, Size start, Size count, Looked& side) {
        const Table& table = margin.argument.table.value();
        Strip<> gaps;
        margin.argument.pivots(start, count, gaps);
        for (Size i = 0; i < count; i += LANES) {
            const Real v = load(&gaps[i]), e = margin.is_gamma ? expm1(v) : v;
            store(&side.e[i], e);
            store(&side.d[i], (margin.is_gamma ? e - v : 0.5 * v * v) - margin.centre);
        }
        const Places places(table, gaps, count);
        by_vectors(
            count, [&](Size i) INLINE_LAMBDA { return places[i]; },
            [&](Size i, const Table::Found& x) {
                const Real inside = table.holds(load(&gaps[i]));
                store(&side.inside[i], inside), store(&side.x[i], x.value);
                store(&side.by_location[i], -x.slope * inside), store(&side.by_dispersion[i], x.other * inside);
            });
    }

    void multiply(Size start, Size count) {
        const auto& [a, b] = sides;
        auto sums = overall;
        // A lane beyond the last row has no weight, and may go to any cell.
        Strip<Index> keys{};
        margins[0]->argument.key_column().strip(start, count, keys);
        Cell* const table = cells.data();
        const Padded weight(weights, start, count, 0);
        for (Size i = 0; i < count; i += LANES) {
            const Real w = weight[i], s = load(&score[i]);
            const Real e1 = load(&a.e[i]), d1 = load(&a.d[i]), e2 = load(&b.e[i]), d2 = load(&b.d[i]);
            const Real by1 = w * load(&a.by_x[i]), by2 = w * load(&b.by_x[i]);
            std::array<Real, PADDED> keyed{w * e1 * e1,
                                           w * e1 * d1,
                                           w * e1 * e2,
                                           w * e1 * d2,
                                           w * e2 * s,
                                           w * e2 * d1,
                                           w * e2 * e2,
                                           w * e2 * d2,
                                           w * e1 * s,
                                           by1 * load(&a.by_location[i]),
                                           by2 * load(&b.by_location[i]),
                                           w};
            const std::array<Real, OVERALL> plain{w * d1 * d1,
                                                  w * d1 * d2,
                                                  w * d2 * d2,
                                                  w * d1 * s,
                                                  w * d2 * s,
                                                  w * s * s,
                                                  by1 * load(&a.by_dispersion[i]),
                                                  by2 * load(&b.by_dispersion[i]),
                                                  w * load(&bend[i]),
                                                  w * s,
                                                  w * load(&value[i]),
                                                  w * (2 - load(&a.inside[i]) - load(&b.inside[i]))};
#pragma GCC unroll 12
            for (Size k = 0; k < OVERALL; ++k) sums[k] += plain[k];
#pragma GCC unroll 12
            for (Size k = 0; k < PADDED; k += LANES) transpose(&keyed[k]);
#pragma GCC unroll 8
            for (Size lane = 0; lane < LANES; ++lane) {
                double* const cell = table[keys[i + lane]].data();
#pragma GCC unroll 12
                for (Size k = 0; k < PADDED; k += LANES) store(cell + k, load(cell + k) + keyed[k + lane]);
            }
        }
        overall = sums;
    }
};

template <class Copula>
auto cell_sums(const Copula& copula, double theta, const CellMargin& a, const CellMargin& b, const Weights& weights) {
    const Size rows = length(a.argument.y);
    require(a.argument.table && b.argument.table && length(b.argument.y) == rows, "give two tables, on the same rows");
    CellSums sums({&a, &b}, rows_of(weights, rows));
    by_strips(rows, [&](Size start, Size count) { sums.add(copula, theta, start, count); });
    const auto by_cell = Out<>::empty(a.argument.cells(), CellSums::BY_CELL);
    return std::pair{by_cell.array, sums.write(by_cell.data)};
}

}  // namespace mglm::MGLM_MODULE

// Sums over rows in which both responses are points, without any array for the rows.
#pragma once

#include "copulas.hpp"

namespace mglm::MGLM_MODULE {

// The log-likelihood and its first two derivatives by the parameter.
template <class Copula> std::array<double, 3> point_sums(const Copula& copula, double theta, const Column& x, const Column& y, const Weights& weights) {
    const Size rows = length(x);
    const double *xs = x.data(), *ys = rows_of(y, rows), *counts = rows_of(weights, rows);
    const Unlocked unlocked;
    Real value{}, score{}, bend{};
    for (Size i = 0; i < rows; i += LANES) {
        const Full f = copula.log_density(first(load(xs + i, rows - i, xs[i])), second(load(ys + i, rows - i, ys[i])), parameter(all(theta)));
        const Real weight = weights_at(counts, i, rows - i);
        value += weight * f.v, score += weight * f.t, bend += weight * f.tt;
    }
    return {total(value), total(score), total(bend)};
}

// A normal or gamma margin whose location depends on the cell alone. The table has the copula's argument by the pivot,
// and its derivatives by the location and by the log of the dispersion. `centre` is half the mean deviance.
struct CellMargin {
    Column y;
    bool logged, is_gamma;
    Column locations;
    Table<4> table;
    double centre;
};

// The sandwich of both stages. With e and d a margin's scores of its location and dispersion, but for their factors,
// and s the copula's, it returns for each cell
//     e₁ × (e₁, d₁, e₂, d₂), e₂ × (s, d₁, e₂, d₂), e₁s, the derivatives of s by both locations, and the rows;
// and over all cells
//     d₁², d₁d₂, d₂², d₁s, d₂s, s², and the derivatives of s by both log dispersions and by the parameter.
template <class Copula> class CellSums {
   public:
    static constexpr Size BY_CELL = 12, OVERALL = 9;

    CellSums(const Copula& copula, double theta, std::array<const CellMargin*, 2> margins, const Key* key, const double* weights, double* by_cell)
        : copula(copula), theta(theta), margins(margins), key(key), weights(weights), by_cell(by_cell) {}

    std::array<double, OVERALL> over(Size rows) {
        for (Size start = 0; start < rows; start += STRIP) {
            const Size count = std::min(STRIP, rows - start);
            look_up(*margins[0], start, count, sides[0]);
            look_up(*margins[1], start, count, sides[1]);
            multiply(start, count);
            for (Size i = 0; i < count; ++i) {
                double* __restrict cell = by_cell + BY_CELL * key[start + i];
                for (Size k = 0; k < BY_CELL; ++k) cell[k] += products[k][i];
            }
        }
        std::array<double, OVERALL> sums{};
        std::transform(overall.begin(), overall.end(), sums.begin(), [](Real x) { return total(x); });
        return sums;
    }

   private:
    struct Looked {
        Strip<> e, d, inside, x, by_location, by_dispersion;
    };

    const Copula& copula;
    double theta;
    std::array<const CellMargin*, 2> margins;
    const Key* key;
    const double* weights;
    double* by_cell;
    std::array<Looked, 2> sides;
    std::array<Strip<>, BY_CELL> products;
    std::array<Real, OVERALL> overall{};

    void look_up(const CellMargin& margin, Size start, Size count, Looked& side) const {
        const auto& table = margin.table;
        Strip<> places;
        Pivots{margin.y.data(), margin.logged, margin.locations.data(), length(margin.locations), key}.strip(start, count, places);
        for (Size i = 0; i < count; i += LANES) {
            const Real v = load(&places[i]), e = margin.is_gamma ? expm1(v) : v;
            store(&side.e[i], e);
            store(&side.d[i], (margin.is_gamma ? e - v : 0.5 * v * v) - margin.centre);
            store(&side.inside[i], v > table.low ? (v < table.high ? all(1) : Real{}) : Real{});
            store(&places[i], table.position(v));
        }
        const Size padded = (count + LANES - 1) / LANES * LANES;
        alignas(64) std::array<std::array<double, 4>, STRIP> found;
        for (Size i = 0; i < padded; ++i) table.at(places[i], found[i].data());
        for (Size i = 0; i < padded; ++i) side.x[i] = found[i][0], side.by_location[i] = found[i][1], side.by_dispersion[i] = found[i][2];
    }

    void multiply(Size start, Size count) {
        const auto& [a, b] = sides;
        const Parameter own = parameter(all(theta));
        for (Size i = 0; i < count; i += LANES) {
            const Full f = copula.log_density(first(load(&a.x[i])), second(load(&b.x[i])), own);
            const Real w = weights_at(weights, start + i, count - i), s = f.t;
            const Real e1 = load(&a.e[i]), d1 = load(&a.d[i]), e2 = load(&b.e[i]), d2 = load(&b.d[i]);
            const Real by1 = w * f.tx * load(&a.inside[i]), by2 = w * f.ty * load(&b.inside[i]);
            const std::array<Real, BY_CELL> keyed{w * e1 * e1, w * e1 * d1, w * e1 * e2, w * e1 * d2, w * e2 * s, w * e2 * d1, w * e2 * e2, w * e2 * d2,
                                                  w * e1 * s, by1 * load(&a.by_location[i]), by2 * load(&b.by_location[i]), w};
            const std::array<Real, OVERALL> plain{w * d1 * d1, w * d1 * d2, w * d2 * d2, w * d1 * s, w * d2 * s, w * s * s,
                                                  by1 * load(&a.by_dispersion[i]), by2 * load(&b.by_dispersion[i]), w * f.tt};
            for (Size k = 0; k < BY_CELL; ++k) store(&products[k][i], keyed[k]);
            for (Size k = 0; k < OVERALL; ++k) overall[k] += plain[k];
        }
    }
};

template <class Copula>
auto cell_sums(const Copula& copula, double theta, const CellMargin& a, const CellMargin& b, const Keys& key, const Weights& weights) {
    using Sums = CellSums<Copula>;
    const Size rows = length(key), cells = length(a.locations);
    rows_of(a.y, rows), rows_of(b.y, rows), rows_of(b.locations, cells);
    const auto by_cell = Out<>::zeros(cells, Sums::BY_CELL);
    std::array<double, Sums::OVERALL> overall{};
    {
        const Unlocked unlocked;
        overall = Sums(copula, theta, {&a, &b}, key.data(), rows_of(weights, rows), by_cell.data).over(rows);
    }
    return std::pair{by_cell.array, overall};
}

}  // namespace mglm::MGLM_MODULE

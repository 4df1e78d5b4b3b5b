// A pair copula's log-likelihood on each row's box, with its derivatives: a signed sum over the box's corners.
#pragma once

#include <memory>

#include "copulas.hpp"

namespace mglm::MGLM_MODULE {

// One response: its lower and upper bounds as log u, and then the same on the copula's scale.
using Side = std::array<Column, 4>;

// The rows of a result. The last eight are the value's derivatives by the four log u, and then the first derivative's.
enum Term : std::uint8_t { VALUE, FIRST, SECOND, BY_BOUND, FIRST_BY_BOUND = 7, TERMS = 11 };

// A row is given up, as NaN, unless its mass is so many times its error, and within floating-point range.
constexpr double LEAST_RATIO = 1e7, LEAST_MASS = 1e-250;

template <class Copula>
class Boxes {
   public:
    Boxes(const Copula& copula, const Column& theta, const Side& a, const Side& b)
        : copula(copula), rows(length(a[0])) {
        require(length(theta) == 1 || length(theta) == rows, "give one parameter, or one for each row");
        thetas = theta.data();
        theta_stride = length(theta) == rows;
        for (Size end = 0; end < 2; ++end) {
            log_u[end] = rows_of(a[end], rows), scaled[end] = rows_of(a[2 + end], rows);
            log_u[2 + end] = rows_of(b[end], rows), scaled[2 + end] = rows_of(b[2 + end], rows);
        }
    }

    void write(double* out, Size wanted) {
        terms = wanted;
        for (start = 0; start < rows; start += STRIP) {
            count = std::min(STRIP, rows - start);
            for (Size k = 0; k < terms; ++k) sums[k].fill(0);
            error.fill(0);
            list_corners();
            add(corners[0], [&](First x, Second y, Parameter t) { return copula.cdf(x, y, t); });
            add(corners[1], [&](First x, Second y, Parameter t) { return copula.conditional(x, y, t); });
            add(corners[2], [&](First x, Second y, Parameter t) { return copula.conditional(y, x, t); });
            add(corners[3], [&](First x, Second y, Parameter t) { return copula.log_density(x, y, t); });
            finish(out + start);
        }
    }

   private:
    // A row, which bound of each side it takes, the sign of its term, and −1 for each side that is mirrored.
    struct Corner {
        std::int16_t row;
        std::array<std::int8_t, 2> bound, mirror;
        std::int8_t sign;
    };
    struct Corners {
        std::array<Corner, 4 * STRIP> list;
        Size size = 0;
    };

    const Copula& copula;
    Size rows, start = 0, count = 0, terms = 0, theta_stride;
    const double* thetas;
    std::array<const double*, 4> log_u{}, scaled{};
    // By which sides are points: none, the first, the second, both.
    std::array<Corners, 4> corners;
    std::array<Strip<>, TERMS> sums;
    Strip<> error;

    // Small probabilities keep their digits, so a symmetric law mirrors each interval that lies mostly above zero.
    void list_corners() {
        for (auto& own : corners) own.size = 0;
        for (Size i = 0; i < count; ++i) {
            std::array<std::int8_t, 2> mirror{}, top{}, ends{};
            Size kind = 0;
            for (Size side = 0; side < 2; ++side) {
                const Size lower = 2 * side, upper = lower + 1, row = start + i;
                const bool point = log_u[lower][row] == log_u[upper][row];
                const bool mirrored = Copula::MIRRORS && !point && scaled[lower][row] > -scaled[upper][row];
                const bool open = mirrored ? log_u[upper][row] == 0 : log_u[lower][row] == -INF;
                kind += point ? 1 + side : 0;
                mirror[side] = mirrored ? -1 : 1, top[side] = static_cast<std::int8_t>(mirrored ? lower : upper);
                ends[side] = point || open ? 1 : 2;
            }
            for (std::int8_t j = 0; j < ends[0]; ++j) {
                for (std::int8_t k = 0; k < ends[1]; ++k) {
                    const std::array<std::int8_t, 2> bound{static_cast<std::int8_t>(top[0] - j * mirror[0]),
                                                           static_cast<std::int8_t>(top[1] - k * mirror[1])};
                    if (kind == 0 && log_u[bound[0]][start + i] == 0 && log_u[bound[1]][start + i] == 0) {
                        // C(1, 1), which is at infinity on most scales.
                        sums[VALUE][i] += 1, error[i] += 1e-16;
                        continue;
                    }
                    corners[kind].list[corners[kind].size++] = {static_cast<std::int16_t>(i), bound, mirror,
                                                                static_cast<std::int8_t>(j == k ? 1 : -1)};
                }
            }
        }
    }

    // The argument of a side at some corners, and its derivative by log u, which is zero where u is 1.
    std::pair<Real, Real> argument(const Corner* some, Size left, Size side) const {
        std::array<double, LANES> x{}, logs{}, mirror{};
        for (Size lane = 0; lane < LANES; ++lane) {
            const Corner& corner = some[std::min(lane, left - 1)];
            x[lane] = scaled[corner.bound[side]][start + corner.row];
            logs[lane] = log_u[corner.bound[side]][start + corner.row];
            mirror[lane] = corner.mirror[side];
        }
        const Real own = bit_cast<Real>(x), log = bit_cast<Real>(logs), sign = bit_cast<Real>(mirror);
        // u = 1 is at −∞ on some scales, where a power of 1 − u is as good as zero at −700.
        return {sign * (own == -INF ? all(-700) : own),
                terms < TERMS ? Real{} : (log < 0 ? sign * copula.stretch(own, log) : Real{})};
    }

    template <class Function>
    void add(const Corners& own, Function function) {
        const bool is_cdf = &own == corners.data();
        for (Size at = 0; at < own.size; at += LANES) {
            const Corner* some = &own.list[at];
            const Size left = std::min(LANES, own.size - at);
            std::array<double, LANES> theta{}, turn{};
            for (Size lane = 0; lane < LANES; ++lane) {
                const Corner& corner = some[std::min(lane, left - 1)];
                theta[lane] = thetas[(start + corner.row) * theta_stride];
                turn[lane] = corner.mirror[0] * corner.mirror[1];
            }
            const auto [x, by_x] = argument(some, left, 0);
            const auto [y, by_y] = argument(some, left, 1);
            const Real sign = bit_cast<Real>(turn);
            const Full f = function(first(x, by_x), second(y, by_y), parameter(sign * bit_cast<Real>(theta), sign));
            scatter(some, left, f, is_cdf ? copula.error(x, y, f.v) : 1e-14 * f.v);
        }
    }

    void scatter(const Corner* some, Size left, const Full& f, Real errors) {
        const std::array found{lanes(f.v), lanes(f.t), lanes(f.tt), lanes(errors)};
        for (Size lane = 0; lane < left; ++lane) {
            const Corner& corner = some[lane];
            const double sign = corner.sign;
            for (Size k = VALUE; k <= SECOND; ++k) sums[k][corner.row] += sign * found[k][lane];
            error[corner.row] += found[3][lane];
        }
        if (terms < TERMS) return;
        const std::array slopes{lanes(f.x), lanes(f.y), lanes(f.tx), lanes(f.ty)};
        for (Size lane = 0; lane < left; ++lane) {
            const auto& [row, bound, mirror, sign] = some[lane];
            for (Size side = 0; side < 2; ++side) {
                sums[BY_BOUND + bound[side]][row] += sign * slopes[side][lane];
                sums[FIRST_BY_BOUND + bound[side]][row] += sign * slopes[2 + side][lane];
            }
        }
    }

    // From the mass and its derivatives to those of log(mass / widths). A row of two points has its logs already.
    void finish(double* out) const {
        for (Size i = 0; i < count; i += LANES) {
            const Size left = count - i;
            std::array<Real, 4> ends{}, of_width{};
            for (Size k = 0; k < 4; ++k) ends[k] = load(log_u[k] + start + i, left, -1);
            Real widths = all(1), points{}, unseen{};
            for (Size k = 0; k < 4; k += 2) {
                const auto point = ends[k] == ends[k + 1];
                const Real share = -expm1(ends[k] - ends[k + 1]), slope = point ? Real{} : 1 / share;
                widths *= point ? all(1) : exp(ends[k + 1]) * share;
                of_width[k] = -slope * exp(ends[k] - ends[k + 1]), of_width[k + 1] = slope;
                points += point ? all(1) : Real{};
                unseen += ends[k] == -INF ? (ends[k + 1] == 0 ? all(1) : Real{}) : Real{};
            }
            const auto in_logs = points == 2;
            const Real mass = load(&sums[VALUE][i]), least = LEAST_RATIO * load(&error[i]) + LEAST_MASS;
            const Real unit = in_logs ? all(1) : (mass > least ? 1 / mass : all(NOT_A_NUMBER));
            const Real score = unit * load(&sums[FIRST][i]), excess = in_logs ? Real{} : score;
            std::array<Real, TERMS> found{in_logs ? mass : -log(unit * widths), score,
                                          unit * load(&sums[SECOND][i]) - excess * score};
            for (Size k = 0; BY_BOUND + k < std::min<Size>(terms, FIRST_BY_BOUND); ++k) {
                const Real own = unit * load(&sums[BY_BOUND + k][i]);
                found[BY_BOUND + k] = own - of_width[k];
                found[FIRST_BY_BOUND + k] = unit * load(&sums[FIRST_BY_BOUND + k][i]) - excess * own;
            }
            for (Size k = 0; k < terms; ++k) store(out + k * rows + i, unseen > 0 ? Real{} : found[k], left);
        }
    }
};

template <class Copula>
nb::object box_terms(const Copula& copula, const Column& theta, const Side& a, const Side& b, bool by_bounds) {
    const Size terms = by_bounds ? TERMS : BY_BOUND;
    const auto boxes = std::make_unique<Boxes<Copula>>(copula, theta, a, b);
    const auto out = Out<>::empty(terms, length(a[0]));
    {
        const Unlocked unlocked;
        boxes->write(out.data, terms);
    }
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

// Look-ups in tables of polynomial pieces, which stand in for functions that are slow to compute.
#pragma once

#include <vector>

#include "arrays.hpp"
#include "elementary.hpp"

namespace mglm::MGLM_MODULE {

// A smooth function on [low, high], as quintic polynomials between equally spaced knots. Arguments beyond the ends get
// the ends' values. The table may hold a second function on the same knots, as straight lines.
// Reference: `LookupTable` in numerics/tables.py.
class Table {
   public:
    // A piece has the six coefficients of a quintic, and then the two of a line. Together they fill one cache line.
    // Both are from the constant term up, in s: the fraction of the way from the piece's knot to the next.
    static constexpr Size N_QUINTIC_COEFFICIENTS = 6;
    static constexpr Size N_COEFFICIENTS = 8;

    double low;
    double high;

    // `coefficients` has the shape (knots, 6), or (knots, 8) with a second function. Each row is the piece that starts
    // at a knot. The last piece starts at `high`, and so serves only for the value there.
    Table(const Matrix& coefficients, double low, double high) : low(low), high(high), pieces(length(coefficients)) {
        const Size n_given = length(coefficients, 1);
        const bool has_whole_pieces = n_given == N_QUINTIC_COEFFICIENTS || n_given == N_COEFFICIENTS;
        require(length(coefficients) > 1 && has_whole_pieces && low < high, "the table is malformed");
        for (Size i = 0; i < length(coefficients); ++i) std::copy_n(&coefficients(i, 0), n_given, pieces[i].begin());
    }

    // Where an argument lies among the knots.
    struct Position {
        Real piece;     // The number of the piece plus ROUNDER, so that the last bits hold that number.
        Real fraction;  // How far through the piece the argument is, from 0 to 1.
    };

    // What the table gives for an argument.
    struct Entry {
        Real value;
        Real derivative;  // Of the value, by the argument.
        Real second_function;
    };

    // Return 1 in the lanes where x lies strictly between the table's ends, and 0 in the others.
    INLINE Real is_inside(Real x) const { return x > low ? indicator(x < high) : Real{}; }

    // Return the piece of the table in which x lies, and the fraction of the way through that piece.
    // A NaN gets the first piece, so that the look-up is safe, and a fraction of NaN, so that its value is NaN.
    INLINE Position locate(Real x) const {
        const Real steps = clip((x - low) * steps_per_unit, 0, n_steps);
        const Real steps_or_zero = steps == steps ? steps : Real{};
        // Subtracting a half and rounding to the nearest integer rounds down. Ties go to the even integer, so an x
        // exactly on an odd knot gets the piece before it, with a fraction of 1.
        const Real piece = (steps_or_zero - 0.5) + ROUNDER;
        const Real fraction = steps - (piece - ROUNDER);
        return {piece, fraction};
    }

    // Return the quintic Σ cₖsᵏ, its derivative and the line c₆ + c₇s, from the coefficients c of each lane's piece.
    // `piece_of_lane` points to the LANES `piece`s from `locate`, and s is the `fraction` from `locate`.
    INLINE Entry evaluate(const double* piece_of_lane, Real s) const {
        // Load each lane's piece as whole vectors. The transposes then leave coefficient k of every lane in c[k].
        std::array<Real, N_COEFFICIENTS> c;
#pragma GCC unroll 8
        for (Size k = 0; k < N_COEFFICIENTS; ++k) {
            const Size lane = k % LANES;
            const auto piece_number = static_cast<std::uint32_t>(bit_cast<std::uint64_t>(piece_of_lane[lane]));
            c[k] = load(&pieces[piece_number][k - lane]);
        }
#pragma GCC unroll 8
        for (Size k = 0; k < N_COEFFICIENTS; k += LANES) transpose(&c[k]);

        const Real derivative_by_s = polynomial(s, std::array<Real, 5>{c[1], 2 * c[2], 3 * c[3], 4 * c[4], 5 * c[5]});
        const Real value = polynomial(s, std::array<Real, 6>{c[0], c[1], c[2], c[3], c[4], c[5]});
        return {value, derivative_by_s * steps_per_unit, c[6] + s * c[7]};
    }

    // Return the value of the tabulated function at x.
    INLINE Real operator()(Real x) const {
        const auto [piece, fraction] = locate(x);
        return evaluate(to_lanes(piece).data(), fraction).value;
    }

   private:
    struct alignas(CACHE_LINE_BYTES) Piece : std::array<double, N_COEFFICIENTS> {};

    std::vector<Piece> pieces;
    double n_steps = static_cast<double>(pieces.size() - 1);  // From `low` to `high`, knot by knot.
    double steps_per_unit = n_steps / (high - low);
};

// The look-up of a whole strip in a `Table`, in two stages: all rows are located first, and evaluated later.
class StripLookup {
   public:
    // Locate the first `n_rows` values of x in the table.
    INLINE StripLookup(const Table& table, const Strip<>& x, Size n_rows) : table(table) {
        by_vectors(
            n_rows, [&](Size i) { return table.locate(load(&x[i])); },
            [&](Size i, Table::Position position) {
                store(&pieces[i], position.piece);
                store(&fractions[i], position.fraction);
            });
    }

    // Return the table's entries for the vector of rows that starts at row i of the strip.
    INLINE Table::Entry operator[](Size i) const { return table.evaluate(&pieces[i], load(&fractions[i])); }

   private:
    const Table& table;
    Strip<> pieces;
    Strip<> fractions;
};

// Return the value at each x of a piecewise quintic on [low, high]. Beyond the ends, it has the ends' values.
// `pieces` has the shape (knots, 6): for each of the equally spaced knots, the coefficients from the constant term up.
// Reference: `quintic` in numerics/tables.py.
inline nb::object quintic(const Matrix& pieces, double low, double high, const Column& x) {
    const Table table(pieces, low, high);
    return map_rows([&](Real argument) { return table(argument); }, x);
}

// Return the weights of Lagrange's cubic interpolation at s, for values that are known at −1, 0, 1 and 2.
INLINE std::array<double, 4> cubic_weights(double s) {
    const double zero_at_inner_knots = s * (s - 1) * (1.0 / 6);
    const double zero_at_outer_knots = (s + 1) * (s - 2) * 0.5;
    return {zero_at_inner_knots * (2 - s), zero_at_outer_knots * (s - 1), -zero_at_outer_knots * s,
            zero_at_inner_knots * (s + 1)};
}

// Return the knot i for which i − 1, …, i + 2 are the four knots nearest to `position`, among 0, …, n_knots − 1.
// A position of NaN gets the first four.
INLINE Size cubic_anchor(double position, Size n_knots) {
    const auto last_anchor = static_cast<double>(n_knots - 3);
    return static_cast<Size>(position > 1 ? std::min(position, last_anchor) : 1);
}

// Return the bicubic Lagrange interpolation of a grid's `values` at each point, from the 4 × 4 values nearest to it.
// `down` and `across` are the points' positions along the grid's first and second axes, counted in steps of the grid.
// Reference: `bicubic` in numerics/tables.py.
inline nb::object bicubic(const Matrix& values, const Column& down, const Column& across) {
    const Size n_points = length(down);
    const Size height = length(values);
    const Size width = length(values, 1);
    require(height >= 4 && width >= 4, "the table is malformed");
    require_length(across, n_points);

    const auto out = OutputArray<>::empty(n_points);
    {
        const ReleasedGil released;
        for (Size point = 0; point < n_points; ++point) {
            const Size i = cubic_anchor(down(point), height);
            const Size j = cubic_anchor(across(point), width);
            const auto down_weights = cubic_weights(down(point) - static_cast<double>(i));
            const auto across_weights = cubic_weights(across(point) - static_cast<double>(j));

            double sum = 0;
            for (Size k = 0; k < 4; ++k) {
                const double* nearest = values.data() + (i - 1 + k) * width + (j - 1);
                const double along_row = across_weights[0] * nearest[0] + across_weights[1] * nearest[1] +
                                         across_weights[2] * nearest[2] + across_weights[3] * nearest[3];
                sum += down_weights[k] * along_row;
            }
            out.data[point] = sum;
        }
    }
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

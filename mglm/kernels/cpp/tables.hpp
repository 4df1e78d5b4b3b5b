// Look-ups in tables of cubic pieces.
#pragma once

#include "arrays.hpp"

namespace mglm::MGLM_MODULE {

// Each piece has four coefficients for each of `Columns` functions. Arguments beyond the ends get the ends' values.
template <Size Columns = 1> struct Table {
    Matrix pieces;
    double low, high;

    Table(const Matrix& pieces, double low, double high) : pieces(pieces), low(low), high(high) {
        require(length(pieces) > 1 && length(pieces, 1) == 4 * Columns && low < high, "the table is malformed");
    }

    // In pieces from the start. A NaN gets the first piece.
    INLINE Real position(Real x) const {
        const auto count = static_cast<double>(length(pieces) - 1);
        const Real place = (x - low) * (count / (high - low));
        return place > 0 ? min(place, all(count)) : Real{};
    }

    INLINE void at(double place, double* __restrict values) const {
        const auto piece = static_cast<Size>(place);
        const double s = place - static_cast<double>(piece);
        const double* __restrict c = pieces.data() + 4 * Columns * piece;
        for (Size j = 0; j < Columns; ++j) values[j] = c[j] + s * (c[Columns + j] + s * (c[2 * Columns + j] + s * c[3 * Columns + j]));
    }

    INLINE Real operator()(Real x) const {
        auto each = lanes(position(x));
        for (double& lane : each) at(lane, &lane);
        return x == x ? bit_cast<Real>(each) : x;
    }
};

// A response's distance from its location, whose law is the same on every row: y, or log y, less a number by key.
struct Pivots {
    const double* y;
    bool logged;
    const double* locations;
    Size keys;
    const Key* key;

    // Fills whole lanes, and pads the last with zeros.
    INLINE void strip(Size start, Size rows, Strip<>& out) const {
        for (Size i = 0; i < rows; ++i) out[i] = locations[key ? checked(key[start + i], keys) : start + i];
        for (Size i = 0; i < rows; i += LANES) {
            const Real own = load(y + start + i, rows - i);
            store(&out[i], (logged ? log(own) : own) - load(&out[i], rows - i, logged ? 0 : 1));
        }
    }
};

inline nb::object cubic(const Matrix& pieces, double low, double high, const Column& x) {
    return mapped(Table<>(pieces, low, high), x);
}

inline std::pair<nb::object, Size> cubic_of_pivots(const Matrix& pieces, double low, double high, const Column& y, bool logged,
                                                   const Column& locations, const std::optional<Keys>& key) {
    const Size rows = length(y);
    const Table<> table(pieces, low, high);
    const Pivots pivots{y.data(), logged, key ? locations.data() : rows_of(locations, rows), length(locations), rows_of(key, rows)};
    const auto out = Out<>::empty(rows);
    Real beyond{};
    {
        const Unlocked unlocked;
        Strip<> places;
        for (Size start = 0; start < rows; start += STRIP) {
            const Size count = std::min(STRIP, rows - start);
            pivots.strip(start, count, places);
            for (Size i = 0; i < count; i += LANES) {
                const Real x = load(&places[i]), one = weights_at(nullptr, 0, count - i);
                beyond += x > low ? (x < high ? Real{} : one) : one;
                store(&places[i], table.position(x));
            }
            for (Size i = 0; i < count; ++i) table.at(places[i], out.data + start + i);
        }
    }
    return {out.array, static_cast<Size>(total(beyond))};
}

// The cubic through the values at −1, 0, 1 and 2 is their sum with these weights.
INLINE std::array<double, 4> lagrange(double s) {
    const double inner = s * (s - 1) * (1.0 / 6), outer = (s + 1) * (s - 2) * 0.5;
    return {inner * (2 - s), outer * (s - 1), -outer * s, inner * (s + 1)};
}

inline nb::object bicubic(const Matrix& values, const Column& down, const Column& across) {
    const Size rows = length(down), height = length(values), width = length(values, 1);
    require(height >= 4 && width >= 4, "the table is malformed");
    rows_of(across, rows);
    const auto out = Out<>::empty(rows);
    const auto corner = [](double place, Size size) { return static_cast<Size>(place > 1 ? std::min(place, static_cast<double>(size - 3)) : 1); };
    {
        const Unlocked unlocked;
        for (Size row = 0; row < rows; ++row) {
            const Size i = corner(down(row), height), j = corner(across(row), width);
            const auto a = lagrange(down(row) - static_cast<double>(i)), b = lagrange(across(row) - static_cast<double>(j));
            double sum = 0;
            for (Size k = 0; k < 4; ++k) {
                const double* near = values.data() + (i - 1 + k) * width + (j - 1);
                sum += a[k] * (b[0] * near[0] + b[1] * near[1] + b[2] * near[2] + b[3] * near[3]);
            }
            out.data[row] = sum;
        }
    }
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

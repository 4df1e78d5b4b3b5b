// Look-ups in tables of polynomial pieces.
#pragma once

#include <vector>

#include "arrays.hpp"

namespace mglm::MGLM_MODULE {

// A piece has the six coefficients of a quintic, and then two of a straight line for a second function, which fill a
// line of the cache. Arguments beyond the ends get the ends' values.
class Table {
   public:
    static constexpr Size WIDTH = 8;
    double low, high;

    Table(const Matrix& given, double low, double high) : low(low), high(high), pieces(length(given)) {
        const Size width = length(given, 1);
        require(length(given) > 1 && (width == 6 || width == WIDTH) && low < high, "the table is malformed");
        for (Size i = 0; i < length(given); ++i) std::copy_n(&given(i, 0), width, pieces[i].begin());
    }

    struct Found {
        Real value, slope, other;
    };

    struct Place {
        Real piece, share;
    };

    // One between the ends, and zero elsewhere.
    INLINE Real holds(Real x) const { return x > low ? (x < high ? all(1) : Real{}) : Real{}; }

    // A NaN gets the first piece, and a share of the way through it that is NaN.
    INLINE Place place(Real x) const {
        const Real position = clip((x - low) * density, 0, count);
        const Real piece = ((position == position ? position : Real{}) - 0.5) + ROUNDER;
        return {piece, position - (piece - ROUNDER)};
    }

    // From what `place` has stored. The last bits of a `piece` are its number.
    INLINE Found at(const double* piece, Real s) const {
        std::array<Real, WIDTH> c;
#pragma GCC unroll 8
        for (Size k = 0; k < WIDTH; ++k) {
            const auto number = static_cast<std::uint32_t>(bit_cast<std::uint64_t>(piece[k % LANES]));
            c[k] = load(&pieces[number][k - k % LANES]);
        }
#pragma GCC unroll 8
        for (Size k = 0; k < WIDTH; k += LANES) transpose(&c[k]);
        const Real slope = polynomial(s, std::array<Real, 5>{c[1], 2 * c[2], 3 * c[3], 4 * c[4], 5 * c[5]});
        return {polynomial(s, std::array<Real, 6>{c[0], c[1], c[2], c[3], c[4], c[5]}), slope * density,
                c[6] + s * c[7]};
    }

    INLINE Real operator()(Real x) const {
        const auto [piece, share] = place(x);
        return at(lanes(piece).data(), share).value;
    }

   private:
    struct alignas(64) Piece : std::array<double, WIDTH> {};
    std::vector<Piece> pieces;
    double count = static_cast<double>(pieces.size() - 1), density = count / (high - low);
};

// Where each row of a strip stands in a table.
class Places {
   public:
    INLINE Places(const Table& table, const Strip<>& x, Size count) : table(table) {
        by_vectors(
            count, [&](Size i) { return table.place(load(&x[i])); },
            [&](Size i, Table::Place own) { store(&pieces[i], own.piece), store(&shares[i], own.share); });
    }
    INLINE Table::Found operator[](Size i) const { return table.at(&pieces[i], load(&shares[i])); }

   private:
    const Table& table;
    Strip<> pieces, shares;
};

// A copula's argument on every row. It is `y` itself, or is looked up by the pivot: y, or log y, less a location by
// key or by row. `beyond` counts the pivots that the last kernel found beyond the table.
class Argument {
   public:
    Column y;
    std::optional<Table> table;
    Size beyond = 0;

    explicit Argument(const Column& y) : y(y) {}
    Argument(const Matrix& pieces, double low, double high, const Column& y, bool logged, const Column& locations,
             const std::optional<Keys>& key)
        : y(y), table(Table(pieces, low, high)), logged(logged), locations(locations), key(key) {
        if (key) {
            keys.emplace(*key, length(y), length(locations));
        } else {
            rows_of(locations, length(y));
        }
    }

    const KeyColumn& key_column() const { return keys.value(); }
    Size cells() const { return length(locations); }

    // Both give valid values to rows beyond the last.
    INLINE void pivots(Size start, Size count, Strip<>& out) const {
        prefetch(y.data(), 8 * (start + 4 * STRIP), 8 * std::min(start + 5 * STRIP, length(y)));
        if (keys) {
            Strip<Index> own;
            keys->strip(start, count, own);
            const double* __restrict by_key = locations.data();
#pragma GCC unroll 4
            for (Size i = 0; i < count; ++i) out[i] = by_key[own[i]];
        } else {
            std::copy_n(locations.data() + start, count, out.begin());
        }
        std::fill(out.begin() + count, out.end(), logged ? 0 : 1);
        const Padded own(y.data(), start, count, 1);
        if (logged) {
            fill(out, count, [&](Size i) { return log(own[i]) - load(&out[i]); });
        } else {
            fill(out, count, [&](Size i) { return own[i] - load(&out[i]); });
        }
    }

    void strip(Size start, Size count, Strip<>& out) {
        if (!table) {
            const Padded own(y.data(), start, count, y(start));
            return fill(out, count, [&](Size i) { return own[i]; });
        }
        pivots(start, count, out);
        const Padded one(nullptr, 0, count, 0);
        Real outside{};
        for (Size i = 0; i < count; i += LANES) outside += one[i] * (1 - table->holds(load(&out[i])));
        beyond = (start == 0 ? 0 : beyond) + static_cast<Size>(total(outside));
        const Places places(*table, out, count);
        fill(out, count, [&](Size i) INLINE_LAMBDA { return places[i].value; });
    }

    nb::object values() {
        const auto out = Out<>::empty(length(y));
        by_strips(length(y), [&](Size start, Size count) {
            Strip<> found;
            strip(start, count, found);
            std::copy_n(found.begin(), count, out.data + start);
        });
        return out.array;
    }

   private:
    bool logged = false;
    Column locations;
    std::optional<Keys> key;
    std::optional<KeyColumn> keys;
};

inline nb::object quintic(const Matrix& pieces, double low, double high, const Column& x) {
    return mapped([table = Table(pieces, low, high)](Real own) { return table(own); }, x);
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
    const auto corner = [](double place, Size size) {
        return static_cast<Size>(place > 1 ? std::min(place, static_cast<double>(size - 3)) : 1);
    };
    {
        const Unlocked unlocked;
        for (Size row = 0; row < rows; ++row) {
            const Size i = corner(down(row), height), j = corner(across(row), width);
            const auto a = lagrange(down(row) - static_cast<double>(i)),
                       b = lagrange(across(row) - static_cast<double>(j));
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

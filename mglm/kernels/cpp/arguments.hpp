// A copula's argument for a continuous response, computed a strip at a time so that no column has to be stored.
#pragma once

#include "tables.hpp"

namespace mglm::MGLM_MODULE {

// One response on a copula's scale, for every row. Either the values are given, or they are looked up by the *pivot*.
//
// The pivot is y − location, or log y − location. Its distribution is the same in every row, so one table takes it
// straight to the copula's scale. Reference: `PivotBounds` in distributions/univariate/pivots.py.
class Argument {
   public:
    Column y;                    // The responses. Without a table, these are the copula's arguments themselves.
    std::optional<Table> table;  // The copula's argument, as a function of the pivot.
    Size n_beyond_table = 0;     // How many pivots were at or beyond the table's ends, in the latest pass.

    // Take `values` that are already on the copula's scale.
    explicit Argument(const Column& values) : y(values) {}

    // Look the responses `y` up by their pivots, in the `Table` that `pieces`, `low` and `high` describe.
    // If `takes_log`, the pivot is log y − location. There is one location for each of the `keys`, or for each row if
    // `keys` is None.
    Argument(const Matrix& pieces, double low, double high, const Column& y, bool takes_log, const Column& locations,
             const std::optional<Keys>& keys)
        : y(y), table(Table(pieces, low, high)), takes_log(takes_log), locations(locations), key_array(keys) {
        if (keys) {
            location_keys.emplace(*keys, length(y), length(locations));
        } else {
            require_length(locations, length(y));
        }
    }

    Size n_rows() const { return length(y); }
    Size n_locations() const { return length(locations); }

    // Return the column that says which location each row has. It is an error if the locations are by row.
    const KeyColumn& key_column() const { return location_keys.value(); }

    // Write the pivots, y − location or log y − location, of `n_in_strip` rows from row `start` into `out`.
    // Lanes beyond the last row get a pivot of zero, which is safe to compute with.
    INLINE void read_pivots(Size start, Size n_in_strip, Strip<>& out) const {
        // The responses are fetched from memory this many strips before they are needed.
        constexpr Size STRIPS_AHEAD = 4;
        const Size later_start = start + STRIPS_AHEAD * STRIP;
        prefetch(y.data(), later_start, std::min(later_start + STRIP, length(y)));

        // First `out` holds each row's location.
        if (location_keys) {
            Strip<Key> keys;
            location_keys->read_strip(start, n_in_strip, keys);
            const double* __restrict location_of_key = locations.data();
#pragma GCC unroll 4
            for (Size i = 0; i < n_in_strip; ++i) out[i] = location_of_key[keys[i]];
        } else {
            std::copy_n(locations.data() + start, n_in_strip, out.begin());
        }
        const double location_of_one = takes_log ? 0 : 1;
        std::fill(out.begin() + n_in_strip, out.end(), location_of_one);

        const PaddedStrip response(y.data(), start, n_in_strip, /*padding=*/1);
        if (takes_log) {
            fill_strip(out, n_in_strip, [&](Size i) { return log(response[i]) - load(&out[i]); });
        } else {
            fill_strip(out, n_in_strip, [&](Size i) { return response[i] - load(&out[i]); });
        }
    }

    // Write the copula's argument for `n_in_strip` rows from row `start` into `out`, and count the pivots that lie
    // beyond the table. Lanes beyond the last row get values that are safe to compute with.
    void read_strip(Size start, Size n_in_strip, Strip<>& out) {
        if (!table) {
            const PaddedStrip given(y.data(), start, n_in_strip, /*padding=*/y(start));
            fill_strip(out, n_in_strip, [&](Size i) { return given[i]; });
            return;
        }
        read_pivots(start, n_in_strip, out);

        // `is_row` is 1 for each row, and 0 for the lanes beyond the last.
        const PaddedStrip is_row(nullptr, 0, n_in_strip, /*padding=*/0);
        Real n_outside{};
        for (Size i = 0; i < n_in_strip; i += LANES) n_outside += is_row[i] * (1 - table->is_inside(load(&out[i])));
        if (start == 0) n_beyond_table = 0;
        n_beyond_table += static_cast<Size>(sum_lanes(n_outside));

        const StripLookup lookup(*table, out, n_in_strip);
        fill_strip(out, n_in_strip, [&](Size i) INLINE_LAMBDA { return lookup[i].value; });
    }

    // Return the copula's argument for every row, as a new column.
    nb::object values() {
        const auto out = OutputArray<>::empty(n_rows());
        by_strips(n_rows(), [&](Size start, Size n_in_strip) {
            Strip<> arguments;
            read_strip(start, n_in_strip, arguments);
            std::copy_n(arguments.begin(), n_in_strip, out.data + start);
        });
        return out.array;
    }

   private:
    bool takes_log = false;
    Column locations;
    std::optional<Keys> key_array;  // Keeps alive the memory that `location_keys` points to.
    std::optional<KeyColumn> location_keys;
};

}  // namespace mglm::MGLM_MODULE

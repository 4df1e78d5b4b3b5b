// Sums by key and look-ups by key, which are the products with a model matrix that is never built.
//
// A *key* is an integer for a row's level of a factor, or for its combination of levels. If X is the matrix of that
// factor's indicators, then Xβ is a look-up by key, Xᵀw is a sum by key, and X₁ᵀWX₂ is a sum by a pair of keys.
#pragma once

#include <type_traits>
#include <vector>

#include "arrays.hpp"
#include "elementary.hpp"

namespace mglm::MGLM_MODULE {

// Return each row's key code₀ + n₀·(code₁ + n₁·(code₂ + …)), as a column of the integer type T.
// Factor k has the codes `columns[k]`, and nₖ = `n_levels[k]` levels. T must be wide enough for every combination.
template <class T>
nb::object combine_codes(const std::vector<KeyColumn>& columns, const std::vector<Size>& n_levels, Size n_rows) {
    const auto out = OutputArray<T>::empty(n_rows);
    by_strips(n_rows, [&](Size start, Size n_in_strip) {
        Strip<Key> codes;
        Strip<T> keys{};
        // Horner's scheme, from the last factor to the first.
        for (auto k = static_cast<Size>(columns.size()) - 1; k >= 0; --k) {
            columns[k].read_strip(start, n_in_strip, codes);
            const auto radix = static_cast<T>(n_levels[k]);
            for (Size i = 0; i < n_in_strip; ++i) keys[i] = static_cast<T>(keys[i] * radix + codes[i]);
        }
        std::copy_n(keys.begin(), n_in_strip, out.data + start);
    });
    return out.array;
}

// Return one key for each row's combination of several factors' levels. The first factor varies fastest.
//
// `codes` has a column for each factor, and `n_levels` the number of levels of each. The keys are 16 bits wide if that
// is enough, and otherwise 64. Reference: `combined` in numerics/keys.py.
inline nb::object combined(const std::vector<Keys>& codes, const std::vector<Size>& n_levels) {
    // The numbers of combinations that signed integers of 16 and of 64 bits can safely count.
    constexpr double MAX_NARROW_COMBINATIONS = 0x1p15;
    constexpr double MAX_COMBINATIONS = 0x1p62;

    require(!codes.empty() && codes.size() == n_levels.size(), "give a size for each column");
    const Size n_rows = length(codes[0]);
    std::vector<KeyColumn> columns;
    double n_combinations = 1;  // A double cannot overflow here, as an integer could.
    for (std::size_t k = 0; k < codes.size(); ++k) {
        columns.emplace_back(codes[k], n_rows, n_levels[k]);
        n_combinations *= static_cast<double>(n_levels[k]);
    }
    require(n_combinations < MAX_COMBINATIONS, "there are too many combinations");

    if (n_combinations < MAX_NARROW_COMBINATIONS) return combine_codes<std::int16_t>(columns, n_levels, n_rows);
    return combine_codes<std::int64_t>(columns, n_levels, n_rows);
}

// Return the band of each value, which is the number of `edges` that the value exceeds, as 16-bit integers.
// Reference: `bands` in numerics/keys.py.
template <class T>
nb::object bands(const InputArray<T>& values, const InputArray<T>& edges) {
    require(length(edges) < std::numeric_limits<std::int16_t>::max(), "there are too many edges");
    const auto out = OutputArray<std::int16_t>::empty(length(values));
    by_strips(length(values), [&](Size start, Size n_in_strip) {
        const T* __restrict strip_values = values.data() + start;
        // The counts are as wide as the values, so that the compiler can use vectors.
        Strip<std::int64_t> n_exceeded{};
        for (Size k = 0; k < length(edges); ++k) {
            const T edge = edges(k);
            for (Size i = 0; i < n_in_strip; ++i) n_exceeded[i] += static_cast<std::int64_t>(strip_values[i] > edge);
        }
        for (Size i = 0; i < n_in_strip; ++i) out.data[start + i] = static_cast<std::int16_t>(n_exceeded[i]);
    });
    return out.array;
}

// Return the sum of the weights for each of `n_keys` keys, or the number of rows if the weights are None.
// Reference: `totals_by_key` in numerics/keys.py.
inline nb::object totals_by_key(const Keys& keys, Size n_keys, const Weights& weights) {
    // With few keys, neighbouring rows often share one, so each addition would wait for the one before. Each key then
    // gets several partial sums, which the rows use in turn.
    constexpr Size MAX_FEW_KEYS = 64;
    static constexpr Size N_PARTS = 4;

    const double* weight = checked_data(weights, length(keys));
    const auto out = OutputArray<>::zeros(n_keys);
    if (n_keys > MAX_FEW_KEYS) {
        by_keyed_rows(keys, n_keys,
                      [=, totals = out.data](Size row, Size key) { totals[key] += weight ? weight[row] : 1.0; });
        return out.array;
    }

    std::array<double, N_PARTS * MAX_FEW_KEYS> partial_sums{};
    by_keyed_rows(keys, n_keys, [=, sums = partial_sums.data()](Size row, Size key) {
        const auto part = static_cast<Size>(static_cast<std::size_t>(row) % N_PARTS);
        sums[N_PARTS * key + part] += weight ? weight[row] : 1.0;
    });
    for (Size k = 0; k < N_PARTS * n_keys; ++k) out.data[k / N_PARTS] += partial_sums[k];
    return out.array;
}

// Add `weights[i]` to the entry (first_keys[i], second_keys[i]) of a two-way table, for a strip's `n_rows` rows.
// `table` is stored row by row, and has `n_second_keys` columns.
INLINE void add_by_pair(const Strip<Key>& first_keys, const Strip<Key>& second_keys, Size n_second_keys,
                        const double* weights, Size n_rows, double* table) {
    Strip<Key> entries;
    for (Size i = 0; i < n_rows; ++i) entries[i] = first_keys[i] * static_cast<Key>(n_second_keys) + second_keys[i];
#pragma GCC unroll 4
    for (Size i = 0; i < n_rows; ++i) table[entries[i]] += weights[i];
}

// Return the two-way table of the sums of the weights by two keys, in the shape (n_first_keys, n_second_keys).
// Reference: `totals_by_pair` in numerics/keys.py.
inline nb::object totals_by_pair(const Keys& first, Size n_first_keys, const Keys& second, Size n_second_keys,
                                 const Column& weights) {
    const Size n_rows = length(weights);
    const KeyColumn first_column(first, n_rows, n_first_keys);
    const KeyColumn second_column(second, n_rows, n_second_keys);
    require(n_first_keys * n_second_keys <= MAX_KEYS, "there are too many keys");

    const auto out = OutputArray<>::zeros(n_first_keys, n_second_keys);
    by_strips(n_rows, [&, table = out.data](Size start, Size n_in_strip) {
        Strip<Key> first_keys;
        Strip<Key> second_keys;
        first_column.read_strip(start, n_in_strip, first_keys);
        second_column.read_strip(start, n_in_strip, second_keys);
        add_by_pair(first_keys, second_keys, n_second_keys, weights.data() + start, n_in_strip, table);
    });
    return out.array;
}

// A smooth term has four numeric columns, for the powers of a cubic.
constexpr Size N_CUBIC_COLUMNS = 4;

// Call `work(n_columns)`. Four columns are passed as a constant that the compiler knows, so that a loop over the
// columns of a smooth term becomes one vector operation.
template <class Work>
INLINE void with_column_count(Size n_columns, Work work) {
    if (n_columns == N_CUBIC_COLUMNS) return work(std::integral_constant<Size, N_CUBIC_COLUMNS>{});
    work(n_columns);
}

// Add `factor` times the vector `values` to the vector `sums`. Both have `n_columns` entries.
template <class Count>
INLINE void add_multiple(double* __restrict sums, double factor, const double* __restrict values, Count n_columns) {
    for (Size j = 0; j < n_columns; ++j) sums[j] += factor * values[j];
}

// Return the dot product of two vectors of `n_columns` entries.
template <class Count>
INLINE double dot(const double* a, const double* b, Count n_columns) {
    double sum = 0;
    for (Size j = 0; j < n_columns; ++j) sum += a[j] * b[j];
    return sum;
}

// Return Σ w·x for each key, in the shape (n_keys, columns). x is a row of `values`, which is (rows, columns).
// Reference: `sums_by_key` in numerics/keys.py.
inline nb::object sums_by_key(const Keys& keys, Size n_keys, const Column& weights, const Matrix& values) {
    const double* weight = checked_data(weights, length(keys));
    const double* value_data = checked_data(values, length(keys));
    const auto out = OutputArray<>::zeros(n_keys, length(values, 1));
    with_column_count(length(values, 1), [&](auto n_columns) {
        by_keyed_rows(keys, n_keys, [=, sums = out.data](Size row, Size key) {
            const double* x = value_data + row * n_columns;
            add_multiple(sums + key * n_columns, weight[row], x, n_columns);
        });
    });
    return out.array;
}

// Return xᵀβ for each row, where x is that row of `values` and β is the row of `table` for the row's key.
// `table` is (keys, columns), and `values` is (rows, columns). Reference: `dot_by_key` in numerics/keys.py.
inline nb::object dot_by_key(const Keys& keys, const Matrix& table, const Matrix& values) {
    require(length(table, 1) == length(values, 1), "give the table a column for each of the values'");
    const double* value_data = checked_data(values, length(keys));
    const auto out = OutputArray<>::empty(length(keys));
    with_column_count(length(values, 1), [&](auto n_columns) {
        by_keyed_rows(keys, length(table), [=, coefficients = table.data(), products = out.data](Size row, Size key) {
            products[row] = dot(coefficients + key * n_columns, value_data + row * n_columns, n_columns);
        });
    });
    return out.array;
}

// Return each row's sum of `tables[k][keys[k][row]]` over all k, or the product of those entries if `multiply`.
// The sum of effects is a linear predictor, and the product of relativities is a mean.
// Reference: `look_up` in numerics/keys.py.
inline nb::object look_up(const std::vector<Keys>& keys, const std::vector<Column>& tables, bool multiply) {
    require(!keys.empty() && keys.size() == tables.size(), "give a table for each key");
    const Size n_rows = length(keys[0]);
    std::vector<KeyColumn> key_columns;
    key_columns.reserve(keys.size());
    for (std::size_t k = 0; k < keys.size(); ++k) key_columns.emplace_back(keys[k], n_rows, length(tables[k]));

    const auto out = OutputArray<>::empty(n_rows);
    by_strips(n_rows, [&](Size start, Size n_in_strip) {
        double* __restrict result = out.data + start;
        Strip<Key> strip_keys;
        for (std::size_t k = 0; k < keys.size(); ++k) {
            key_columns[k].read_strip(start, n_in_strip, strip_keys);
            const double* __restrict table = tables[k].data();
            if (k == 0) {
                for (Size i = 0; i < n_in_strip; ++i) result[i] = table[strip_keys[i]];
            } else if (multiply) {
                for (Size i = 0; i < n_in_strip; ++i) result[i] *= table[strip_keys[i]];
            } else {
                for (Size i = 0; i < n_in_strip; ++i) result[i] += table[strip_keys[i]];
            }
        }
    });
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

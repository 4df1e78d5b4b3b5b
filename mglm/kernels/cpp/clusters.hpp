// The totals of a model matrix's rows within clusters, and the sum of their outer products. Both are sparse.
#pragma once
#include <nanobind/stl/tuple.h>

#include <tuple>
#include <vector>

#include "arrays.hpp"

namespace mglm::MGLM_MODULE {

// A sparse matrix by rows, as SciPy keeps it. Row i has the entries from `starts[i]` up to `starts[i + 1]`.
struct SparseRows {
    InputArray<std::int32_t> starts;
    InputArray<std::int32_t> columns;
    Column entries;

    Size n_rows() const { return length(starts) - 1; }

    // Raise a ValueError unless every row lies within the arrays, and every column is below `n_columns`.
    void check(Size n_columns) const {
        require(length(starts) > 0, "the matrix is malformed");
        require_length(columns, length(entries));
        const std::int32_t* first = starts.data();
        const std::int32_t* last = first + n_rows();
        require(*first == 0 && *last <= length(entries) && std::is_sorted(first, last + 1), "the matrix is malformed");
        std::uint32_t largest = 0;
        for (Size k = 0; k < *last; ++k) largest = std::max(largest, static_cast<std::uint32_t>(columns.data()[k]));
        require(*last == 0 || largest < n_columns, "a column is out of range");
    }
};

// The three arrays of a sparse matrix, in SciPy's order: entries, columns and starts.
using SparseArrays = std::tuple<Column, InputArray<std::int32_t>, InputArray<std::int32_t>>;

inline SparseRows sparse_rows_of(const SparseArrays& arrays, Size n_columns) {
    const SparseRows rows{std::get<2>(arrays), std::get<1>(arrays), std::get<0>(arrays)};
    rows.check(n_columns);
    return rows;
}

// A piece of a model matrix: the rows' keys or None, their numeric columns or None for ones, and the sparse map that
// has a row of the model matrix for each pair of a key and a numeric column.
using MappedPiece = std::tuple<std::optional<Keys>, std::optional<Matrix>, SparseArrays>;

// A piece of a model matrix whose arrays have been checked, with its keys on the current strip.
struct CheckedPiece {
    std::optional<KeyColumn> keys;
    const double* values;
    Size n_values;
    SparseRows map;
    Strip<Key> strip_keys{};

    CheckedPiece(const std::optional<Keys>& given_keys, const std::optional<Matrix>& given_values,
                 const SparseArrays& given_map, Size n_rows, Size n_columns)
        : values(checked_data(given_values, n_rows)),
          n_values(given_values ? length(*given_values, 1) : 1),
          map(sparse_rows_of(given_map, n_columns)) {
        require(n_values > 0 && map.n_rows() >= n_values, "a map has too few rows");
        if (given_keys) keys.emplace(*given_keys, n_rows, map.n_rows() / n_values);
    }

    // Return a bound on the number of entries that this piece gives one row.
    Size max_entries() const {
        Size longest = 0;
        for (Size k = 0; k < map.n_rows(); ++k) longest = std::max<Size>(longest, map.starts(k + 1) - map.starts(k));
        return longest * n_values;
    }
};

// A cluster's running total in one column, and the number of the last cluster that reached that column.
struct ColumnTotal {
    double total = 0;
    Size cluster = -1;
};

// Add one row of a piece to the `totals` of its `cluster`. It is number `row` of all rows, and i of the strip.
// Each column that is new to the cluster is written at `next_column`. Return where the one after those is to go.
INLINE std::int32_t* add_row(const CheckedPiece& piece, Size row, Size i, Size cluster, ColumnTotal* __restrict totals,
                             std::int32_t* __restrict next_column) {
    const std::int32_t* starts = piece.map.starts.data() + piece.strip_keys[i] * piece.n_values;
    const std::int32_t* columns = piece.map.columns.data();
    const double* entries = piece.map.entries.data();
    for (Size j = 0; j < piece.n_values; ++j) {
        const double weight = piece.values ? piece.values[row * piece.n_values + j] : 1.0;
        for (Size k = starts[j]; k < starts[j + 1]; ++k) {
            ColumnTotal& column = totals[columns[k]];
            // Whether the column is new is close to random, so there is no branch on it.
            *next_column = columns[k];
            next_column += static_cast<Size>(column.cluster != cluster);
            column = {column.total + weight * entries[k], cluster};
        }
    }
    return next_column;
}

// Return the totals of a model matrix's rows within clusters, as the three arrays of a sparse (clusters, n_columns).
//
// The rows of a cluster are consecutive, and `is_last` flags the last row of each. The first two arrays may be longer
// than their entries. Reference: `CompactMatrix` in design/cluster_totals.py.
inline nb::object cluster_totals(const std::vector<MappedPiece>& parts, const InputArray<bool>& is_last,
                                 Size n_columns) {
    const Size n_rows = length(is_last);
    std::vector<CheckedPiece> pieces;
    Size max_entries_per_row = 0;
    for (const auto& [keys, values, map] : parts) {
        max_entries_per_row += pieces.emplace_back(keys, values, map, n_rows, n_columns).max_entries();
    }
    const Size n_clusters = std::count(is_last.data(), is_last.data() + n_rows, true);
    // One spare column is written ahead, and rows after the last flag would make one more cluster.
    const Size max_entries = std::min(n_rows * max_entries_per_row, (n_clusters + 1) * n_columns) + 1;
    require(max_entries <= MAX_KEYS, "there are too many entries");

    const auto entries = OutputArray<>::empty(max_entries);
    const auto columns = OutputArray<std::int32_t>::empty(max_entries);
    const auto starts = OutputArray<std::int32_t>::zeros(n_clusters + 1);
    std::vector<ColumnTotal> totals(n_columns);
    std::int32_t* next_column = columns.data;
    Size cluster = 0;
    by_strips(n_rows, [&](Size start, Size n_in_strip) {
        for (CheckedPiece& piece : pieces) {
            if (piece.keys) piece.keys->read_strip(start, n_in_strip, piece.strip_keys);
        }
        for (Size i = 0; i < n_in_strip; ++i) {
            for (const CheckedPiece& piece : pieces)
                next_column = add_row(piece, start + i, i, cluster, totals.data(), next_column);
            if (!is_last.data()[start + i]) continue;
            const Size end = next_column - columns.data;
            for (Size k = starts.data[cluster]; k < end; ++k)
                entries.data[k] = std::exchange(totals[columns.data[k]].total, 0);
            starts.data[++cluster] = static_cast<std::int32_t>(end);
        }
    });
    return nb::make_tuple(entries.array, columns.array, starts.array);
}

// Add the outer product of a sparse row, which has `n_entries`, to the square matrix `sums` with rows of `width`.
// Each pair of entries is added once, on whichever side of the diagonal it falls.
INLINE void add_sparse_product(const double* entries, const std::int32_t* columns, Size n_entries, double* sums,
                               Size width) {
    for (Size j = 0; j < n_entries; ++j) {
        double* __restrict line = sums + columns[j] * width;
        for (Size k = j; k < n_entries; ++k) line[columns[k]] += entries[j] * entries[k];
    }
}

// Add the same product on both sides of the diagonal, a vector at a time. `dense` is a row of zeros to work in.
INLINE void add_dense_product(const double* entries, const std::int32_t* columns, Size n_entries, double* sums,
                              Size width, double* dense) {
    for (Size j = 0; j < n_entries; ++j) dense[columns[j]] = entries[j];
    for (Size k = 0; k < width; k += LANES) {
        const Real others = load(dense + k);
        store(dense + k, Real{});
        for (Size j = 0; j < n_entries; ++j) {
            double* const at = sums + columns[j] * width + k;
            store(at, load(at) + entries[j] * others);
        }
    }
}

// Return SᵀS as a dense matrix, for a sparse matrix S with `n_columns` columns, of which no row has one twice.
// Reference: `outer_products` in design/cluster_totals.py.
inline nb::object sparse_gram(const SparseArrays& arrays, Size n_columns) {
    const SparseRows matrix = sparse_rows_of(arrays, n_columns);
    const auto out = OutputArray<>::empty(n_columns, n_columns);
    const Size n_vectors = (n_columns + LANES - 1) / LANES;
    const Size width = n_vectors * LANES;
    const std::int32_t* starts = matrix.starts.data();
    // A vector costs about as much as one entry, and the sparse form takes half of the pairs of entries.
    const bool is_dense = n_vectors * matrix.n_rows() <= starts[matrix.n_rows()];
    {
        const ReleasedGil released;
        // The matrix is followed by one row to work in.
        std::vector<Strip<>> memory((n_columns + 1) * width / STRIP + 1);
        double* const sums = reinterpret_cast<double*>(memory.data());
        for (Size row = 0; row < matrix.n_rows(); ++row) {
            const double* entries = matrix.entries.data() + starts[row];
            const std::int32_t* columns = matrix.columns.data() + starts[row];
            const Size n_entries = starts[row + 1] - starts[row];
            if (is_dense) {
                add_dense_product(entries, columns, n_entries, sums, width, sums + n_columns * width);
            } else {
                add_sparse_product(entries, columns, n_entries, sums, width);
            }
        }
        for (Size i = 0; i < n_columns; ++i) {
            for (Size j = 0; j <= i; ++j) {
                const double mirrored = is_dense || i == j ? 0 : sums[j * width + i];
                out.data[j * n_columns + i] = out.data[i * n_columns + j] = sums[i * width + j] + mirrored;
            }
        }
    }
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

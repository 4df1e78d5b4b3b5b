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

// One numeric column of a piece of a model matrix: the rows' keys or None, their numbers or None for ones, and the
// sparse map that has a row of the model matrix for each key.
using MappedColumn = std::tuple<std::optional<Keys>, Weights, SparseArrays>;

// Adds up the rows of one cluster at a time, and writes each total as a row of a sparse matrix.
class ClusterTotals {
   public:
    ClusterTotals(Size n_columns, double* entries, std::int32_t* columns)
        : place_of_column(n_columns, -1), entries(entries), columns(columns) {}

    // Add `weight` times row number `key` of a `map` to the current cluster's total.
    INLINE void add(const std::int32_t* map_starts, const std::int32_t* map_columns, const double* map_entries, Key key,
                    double weight) {
        for (std::int32_t k = map_starts[key]; k < map_starts[key + 1]; ++k) {
            const std::int32_t column = map_columns[k];
            // Whether the column is new to this cluster is close to random, so there is no branch on it.
            const std::int32_t known_place = place_of_column[column];
            const bool is_new = known_place < cluster_start;
            const std::int32_t place = std::max(known_place, -static_cast<std::int32_t>(is_new) & n_entries);
            entries[n_entries] = 0;
            entries[place] += weight * map_entries[k];
            columns[place] = column;
            place_of_column[column] = place;
            n_entries += static_cast<std::int32_t>(is_new);
        }
    }

    // End the current cluster, and return the number of entries so far.
    std::int32_t end_cluster() { return cluster_start = n_entries; }

   private:
    std::vector<std::int32_t> place_of_column;  // Where each column's latest entry is.
    double* entries;
    std::int32_t* columns;
    std::int32_t n_entries = 0;
    std::int32_t cluster_start = 0;
};

// Return the totals of a model matrix's rows within clusters, as the three arrays of a sparse (clusters, n_columns).
//
// The rows of a cluster are consecutive, and `is_last` flags the last row of each. The first two arrays may be longer
// than their entries. Reference: `totals_by_cluster` in design/cluster_totals.py.
inline nb::object cluster_totals(const std::vector<MappedColumn>& parts, const InputArray<bool>& is_last,
                                 Size n_columns) {
    struct Part {
        std::optional<KeyColumn> keys;
        const double* values;
        SparseRows map;
        Strip<Key> strip_keys{};
    };
    const Size n_rows = length(is_last);
    std::vector<Part> checked;
    Size max_entries_per_row = 0;
    for (const auto& [keys, values, map] : parts) {
        Part& part = checked.emplace_back(Part{{}, checked_data(values, n_rows), sparse_rows_of(map, n_columns)});
        require(part.map.n_rows() > 0, "a map has no rows");
        if (keys) part.keys.emplace(*keys, n_rows, part.map.n_rows());
        Size longest = 0;
        for (Size key = 0; key < part.map.n_rows(); ++key)
            longest = std::max<Size>(longest, part.map.starts(key + 1) - part.map.starts(key));
        max_entries_per_row += longest;
    }
    const Size n_clusters = std::count(is_last.data(), is_last.data() + n_rows, true);
    // One spare entry is cleared ahead, and rows after the last flag would make one more cluster.
    const Size max_entries = std::min(n_rows * max_entries_per_row, (n_clusters + 1) * n_columns) + 1;
    require(max_entries <= MAX_KEYS, "there are too many entries");

    const auto entries = OutputArray<>::empty(max_entries);
    const auto columns = OutputArray<std::int32_t>::empty(max_entries);
    const auto starts = OutputArray<std::int32_t>::zeros(n_clusters + 1);
    ClusterTotals totals(n_columns, entries.data, columns.data);
    std::int32_t* next_start = starts.data + 1;
    by_strips(n_rows, [&](Size start, Size n_in_strip) {
        for (Part& part : checked) {
            if (part.keys) part.keys->read_strip(start, n_in_strip, part.strip_keys);
        }
        for (Size i = 0; i < n_in_strip; ++i) {
            for (const Part& part : checked) {
                const double weight = part.values ? part.values[start + i] : 1.0;
                totals.add(part.map.starts.data(), part.map.columns.data(), part.map.entries.data(), part.strip_keys[i],
                           weight);
            }
            if (is_last.data()[start + i]) *next_start++ = totals.end_cluster();
        }
    });
    return nb::make_tuple(entries.array, columns.array, starts.array);
}

// Return SᵀS as a dense matrix, for a sparse matrix S with `n_columns` columns, of which no row has one twice.
// Reference: `dense_gram` in design/cluster_totals.py.
inline nb::object sparse_gram(const SparseArrays& arrays, Size n_columns) {
    const SparseRows matrix = sparse_rows_of(arrays, n_columns);
    const auto out = OutputArray<>::zeros(n_columns, n_columns);
    {
        const ReleasedGil released;
        const std::int32_t* starts = matrix.starts.data();
        const std::int32_t* columns = matrix.columns.data();
        const double* entries = matrix.entries.data();
        // Each pair of a row's entries is added once, on whichever side of the diagonal it falls.
        for (Size row = 0; row < matrix.n_rows(); ++row) {
            const Size end = starts[row + 1];
            for (Size j = starts[row]; j < end; ++j) {
                double* __restrict sums = out.data + columns[j] * n_columns;
                const double entry = entries[j];
                for (Size k = j; k < end; ++k) sums[columns[k]] += entry * entries[k];
            }
        }
        for (Size i = 0; i < n_columns; ++i) {
            for (Size j = 0; j < i; ++j) {
                out.data[j * n_columns + i] = out.data[i * n_columns + j] += out.data[j * n_columns + i];
            }
        }
    }
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

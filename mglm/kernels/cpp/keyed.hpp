// Sums by key, and look-ups by key: the products with a model matrix that is never built.
#pragma once

#include <vector>

#include "arrays.hpp"

namespace mglm::MGLM_MODULE {

constexpr Size FEW_KEYS = 64;

// The first column varies fastest.
template <class T>
nb::object combined_as(const std::vector<KeyColumn>& columns, const std::vector<Size>& sizes, Size rows) {
    const auto out = Out<T>::empty(rows);
    by_strips(rows, [&](Size start, Size count) {
        Strip<Index> codes;
        Strip<T> keys{};
        for (std::size_t k = columns.size(); k-- > 0;) {
            columns[k].strip(start, count, codes);
            const auto size = static_cast<T>(sizes[k]);
            for (Size i = 0; i < count; ++i) keys[i] = static_cast<T>(keys[i] * size + codes[i]);
        }
        std::copy_n(keys.begin(), count, out.data + start);
    });
    return out.array;
}

inline nb::object combined(const std::vector<Keys>& codes, const std::vector<Size>& sizes) {
    require(!codes.empty() && codes.size() == sizes.size(), "give a size for each column");
    const Size rows = length(codes[0]);
    std::vector<KeyColumn> columns;
    double cells = 1;
    for (std::size_t k = 0; k < codes.size(); ++k)
        columns.emplace_back(codes[k], rows, sizes[k]), cells *= static_cast<double>(sizes[k]);
    require(cells < 0x1p62, "there are too many combinations");
    return cells < 0x1p15 ? combined_as<std::int16_t>(columns, sizes, rows) : combined_as<Key>(columns, sizes, rows);
}

// How many of the edges each value exceeds.
template <class T>
nb::object bands(const In<T>& values, const In<T>& edges) {
    require(length(edges) < std::numeric_limits<std::int16_t>::max(), "there are too many edges");
    const auto out = Out<std::int16_t>::empty(length(values));
    by_strips(length(values), [&](Size start, Size count) {
        const T* __restrict own = values.data() + start;
        Strip<Key> below{};
        for (Size k = 0; k < length(edges); ++k) {
            const T edge = edges(k);
            for (Size i = 0; i < count; ++i) below[i] += own[i] > edge;
        }
        for (Size i = 0; i < count; ++i) out.data[start + i] = static_cast<std::int16_t>(below[i]);
    });
    return out.array;
}

inline nb::object totals_by_key(const Keys& key, Size size, const Weights& weights) {
    const double* values = rows_of(weights, length(key));
    const auto out = Out<>::zeros(size);
    if (size > FEW_KEYS) {
        by_rows(key, size, [=, sums = out.data](Size row, Size own) { sums[own] += values ? values[row] : 1.0; });
        return out.array;
    }
    // With few keys, each sum would wait for the one before. Four rows in turn have sums of their own.
    std::array<double, 4 * FEW_KEYS> apart{};
    by_rows(key, size, [=, sums = apart.data()](Size row, Size own) {
        sums[4 * own + static_cast<Size>(static_cast<std::size_t>(row) % 4)] += values ? values[row] : 1.0;
    });
    for (Size k = 0; k < 4 * size; ++k) out.data[k / 4] += apart[k];
    return out.array;
}

INLINE void add_by_pair(const Strip<Index>& down, const Strip<Index>& across, Size width, const double* values,
                        Size count, double* sums) {
    Strip<Index> keys;
    for (Size i = 0; i < count; ++i) keys[i] = down[i] * static_cast<Index>(width) + across[i];
#pragma GCC unroll 4
    for (Size i = 0; i < count; ++i) sums[keys[i]] += values[i];
}

inline nb::object totals_by_pair(const Keys& first, Size height, const Keys& second, Size width,
                                 const Column& weights) {
    const Size rows = length(weights);
    const KeyColumn down(first, rows, height), across(second, rows, width);
    require(height * width <= std::numeric_limits<Index>::max(), "there are too many keys");
    const auto out = Out<>::zeros(height, width);
    by_strips(rows, [&, sums = out.data](Size start, Size count) {
        Strip<Index> keys, others;
        down.strip(start, count, keys), across.strip(start, count, others);
        add_by_pair(keys, others, width, weights.data() + start, count, sums);
    });
    return out.array;
}

inline nb::object sums_by_key(const Keys& key, Size size, const Column& weights, const Matrix& values) {
    const Size rows = length(key), width = length(values, 1);
    const double *factors = rows_of(weights, rows), *table = rows_of(values, rows);
    const auto out = Out<>::zeros(size, width);
    by_rows(key, size, [=, all_sums = out.data](Size row, Size own) {
        double* __restrict sums = all_sums + own * width;
        const double factor = factors[row];
        for (Size j = 0; j < width; ++j) sums[j] += factor * table[row * width + j];
    });
    return out.array;
}

inline nb::object moments_by_key(const Keys& key, Size size, const Column& y, const Weights& weights) {
    const double *values = rows_of(y, length(key)), *mass = rows_of(weights, length(key));
    const auto out = Out<>::zeros(size, 2);
    by_rows(key, size, [=, sums = out.data](Size row, Size own) {
        const double value = values[row], weighted = mass ? mass[row] * value : value;
        sums[2 * own] += weighted, sums[2 * own + 1] += weighted * value;
    });
    return out.array;
}

// The tables of Σ mass·μ for each pair of keys, where μ is the product of a factor for each key.
inline std::vector<nb::object> fitted_by_pairs(const std::vector<Keys>& keys, const std::vector<Column>& factors,
                                               const Column& mass) {
    require(keys.size() == factors.size(), "give a table for each key");
    const Size rows = length(mass), count = static_cast<Size>(keys.size());
    std::vector<KeyColumn> columns;
    std::vector<nb::object> tables;
    std::vector<double*> sums;
    for (Size j = 0; j < count; ++j) {
        columns.emplace_back(keys[j], rows, length(factors[j]));
        for (Size k = j + 1; k < count; ++k) {
            require(length(factors[j]) * length(factors[k]) <= std::numeric_limits<Index>::max(),
                    "there are too many keys");
            const auto out = Out<>::zeros(length(factors[j]), length(factors[k]));
            tables.push_back(out.array), sums.push_back(out.data);
        }
    }
    std::vector<Strip<Index>> own(count);
    by_strips(rows, [&](Size start, Size some) {
        Strip<> fitted;
        std::copy_n(mass.data() + start, some, fitted.begin());
        for (Size j = 0; j < count; ++j) {
            columns[j].strip(start, some, own[j]);
            const double* __restrict factor = factors[j].data();
            for (Size i = 0; i < some; ++i) fitted[i] *= factor[own[j][i]];
        }
        auto table = sums.begin();
        for (Size j = 0; j < count; ++j) {
            for (Size k = j + 1; k < count; ++k)
                add_by_pair(own[j], own[k], length(factors[k]), fitted.data(), some, *table++);
        }
    });
    return tables;
}

inline nb::object look_up(const std::vector<Keys>& keys, const std::vector<Column>& tables, bool multiply) {
    require(!keys.empty() && keys.size() == tables.size(), "give a table for each key");
    const Size rows = length(keys[0]);
    std::vector<KeyColumn> columns;
    columns.reserve(keys.size());
    for (std::size_t k = 0; k < keys.size(); ++k) columns.emplace_back(keys[k], rows, length(tables[k]));
    const auto out = Out<>::empty(rows);
    by_strips(rows, [&](Size start, Size count) {
        double* __restrict result = out.data + start;
        Strip<Index> own;
        for (std::size_t k = 0; k < keys.size(); ++k) {
            columns[k].strip(start, count, own);
            const double* __restrict table = tables[k].data();
            if (k == 0) {
                for (Size i = 0; i < count; ++i) result[i] = table[own[i]];
            } else if (multiply) {
                for (Size i = 0; i < count; ++i) result[i] *= table[own[i]];
            } else {
                for (Size i = 0; i < count; ++i) result[i] += table[own[i]];
            }
        }
    });
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

// Sums by key, and look-ups by key: the products with a model matrix that is never built.
#pragma once

#include <type_traits>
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

// A smooth has four columns. A loop whose length is known when it is compiled is one vector operation.
constexpr Size CUBIC = 4;

template <class Work>
INLINE void with_width(Size width, Work work) {
    if (width == CUBIC) return work(std::integral_constant<Size, CUBIC>{});
    work(width);
}

template <class Width>
INLINE void add_times(double* __restrict sums, double factor, const double* __restrict values, Width width) {
    for (Size j = 0; j < width; ++j) sums[j] += factor * values[j];
}

template <class Width>
INLINE double dot(const double* a, const double* b, Width width) {
    double sum = 0;
    for (Size j = 0; j < width; ++j) sum += a[j] * b[j];
    return sum;
}

inline nb::object sums_by_key(const Keys& key, Size size, const Column& weights, const Matrix& values) {
    const Size rows = length(key);
    const double *factors = rows_of(weights, rows), *table = rows_of(values, rows);
    const auto out = Out<>::zeros(size, length(values, 1));
    with_width(length(values, 1), [&](auto width) {
        by_rows(key, size, [=, sums = out.data](Size row, Size own) {
            add_times(sums + own * width, factors[row], table + row * width, width);
        });
    });
    return out.array;
}

inline nb::object squares_by_key(const Keys& key, Size size, const Column& weights, const Matrix& values) {
    const Size rows = length(key);
    const double *factors = rows_of(weights, rows), *table = rows_of(values, rows);
    const auto out = Out<>::zeros(size, length(values, 1) * length(values, 1));
    with_width(length(values, 1), [&](auto width) {
        by_rows(key, size, [=, sums = out.data](Size row, Size own) {
            const double* x = table + row * width;
            for (Size j = 0; j < width; ++j) add_times(sums + (own * width + j) * width, factors[row] * x[j], x, width);
        });
    });
    return out.array;
}

inline nb::object dot_by_key(const Keys& key, const Matrix& table, const Matrix& values) {
    require(length(table, 1) == length(values, 1), "give the table a column for each of the values'");
    const double* columns = rows_of(values, length(key));
    const auto out = Out<>::empty(length(key));
    with_width(length(values, 1), [&](auto width) {
        by_rows(key, length(table), [=, entries = table.data(), result = out.data](Size row, Size own) {
            result[row] = dot(entries + own * width, columns + row * width, width);
        });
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

// Σ mass·exp(η) by each key, times its values if it has any. η is the sum of the tables' entries, likewise.
inline std::vector<nb::object> fitted_by_keys(const std::vector<Keys>& keys, const std::vector<Matrix>& tables,
                                              const std::vector<std::optional<Matrix>>& values, const Column& mass) {
    require(keys.size() == tables.size() && keys.size() == values.size(), "give a table and values for each key");
    const Size rows = length(mass), count = static_cast<Size>(keys.size());
    std::vector<KeyColumn> columns;
    std::vector<nb::object> results;
    std::vector<double*> sums;
    std::vector<const double*> numbers;
    for (Size j = 0; j < count; ++j) {
        const auto& given = values[j];
        require(length(tables[j], 1) == (given ? length(*given, 1) : 1), "a table does not suit its values");
        const auto out = Out<>::zeros(length(tables[j]), length(tables[j], 1));
        columns.emplace_back(keys[j], rows, length(tables[j])), numbers.push_back(rows_of(given, rows));
        results.push_back(out.array), sums.push_back(out.data);
    }
    std::vector<Strip<Index>> own(count);
    by_strips(rows, [&](Size start, Size some) {
        Strip<> eta{}, fitted;
        for (Size j = 0; j < count; ++j) {
            columns[j].strip(start, some, own[j]);
            const double* __restrict table = tables[j].data();
            if (!numbers[j]) {
                for (Size i = 0; i < some; ++i) eta[i] += table[own[j][i]];
                continue;
            }
            with_width(length(tables[j], 1), [&](auto width) {
                for (Size i = 0; i < some; ++i)
                    eta[i] += dot(table + own[j][i] * width, numbers[j] + (start + i) * width, width);
            });
        }
        const Padded weights(mass.data(), start, some, 0);
        fill(fitted, some, [&](Size i) { return weights[i] * exp(load(eta.data() + i)); });
        for (Size j = 0; j < count; ++j) {
            double* __restrict totals = sums[j];
            if (!numbers[j]) {
                for (Size i = 0; i < some; ++i) totals[own[j][i]] += fitted[i];
                continue;
            }
            with_width(length(tables[j], 1), [&](auto width) {
                for (Size i = 0; i < some; ++i)
                    add_times(totals + own[j][i] * width, fitted[i], numbers[j] + (start + i) * width, width);
            });
        }
    });
    return results;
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

// Sums by key, and look-ups by key: the products with a model matrix that is never built.
#pragma once

#include <vector>

#include "arrays.hpp"

namespace mglm::MGLM_MODULE {

inline nb::object totals_by_key(const Keys& key, Size size, const Weights& weights) {
    const Size rows = length(key);
    const Key* keys = key.data();
    const double* values = rows_of(weights, rows);
    const auto out = Out<>::zeros(size);
    {
        const Unlocked unlocked;
        for (Size i = 0; i < rows; ++i) out.data[checked(keys[i], size)] += values ? values[i] : 1.0;
    }
    return out.array;
}

inline nb::object totals_by_pair(const Keys& first, Size height, const Keys& second, Size width, const Column& weights) {
    const Size rows = length(weights);
    const Key *down = rows_of(first, rows), *across = rows_of(second, rows);
    const double* values = weights.data();
    const auto out = Out<>::zeros(height, width);
    {
        const Unlocked unlocked;
        for (Size i = 0; i < rows; ++i) out.data[checked(down[i], height) * width + checked(across[i], width)] += values[i];
    }
    return out.array;
}

inline nb::object sums_by_key(const Keys& key, Size size, const Column& weights, const Matrix& values) {
    const Size rows = length(key), width = length(values, 1);
    const double *factors = rows_of(weights, rows), *table = rows_of(values, rows);
    const auto out = Out<>::zeros(size, width);
    {
        const Unlocked unlocked;
        for (Size i = 0; i < rows; ++i) {
            double* __restrict sums = out.data + checked(key(i), size) * width;
            for (Size j = 0; j < width; ++j) sums[j] += factors[i] * table[i * width + j];
        }
    }
    return out.array;
}

inline nb::object moments_by_key(const Keys& key, Size size, const Column& y, const Weights& weights) {
    const Size rows = length(key);
    const Key* keys = key.data();
    const double *values = rows_of(y, rows), *mass = rows_of(weights, rows);
    const auto out = Out<>::zeros(size, 2);
    {
        const Unlocked unlocked;
        for (Size i = 0; i < rows; ++i) {
            double* __restrict sums = out.data + 2 * checked(keys[i], size);
            const double value = values[i], weighted = mass ? mass[i] * value : value;
            sums[0] += weighted, sums[1] += weighted * value;
        }
    }
    return out.array;
}

inline nb::object look_up(const std::vector<Keys>& keys, const std::vector<Column>& tables, bool multiply) {
    require(!keys.empty() && keys.size() == tables.size(), "give a table for each key");
    const Size rows = length(keys[0]);
    const auto out = Out<>::empty(rows);
    {
        const Unlocked unlocked;
        for (Size start = 0; start < rows; start += STRIP) {
            const Size stop = std::min(start + STRIP, rows);
            double* __restrict result = out.data;
            for (std::size_t k = 0; k < keys.size(); ++k) {
                const Key* key = rows_of(keys[k], rows);
                const double* table = tables[k].data();
                const Size size = length(tables[k]);
                for (Size i = start; i < stop; ++i) {
                    const double entry = table[checked(key[i], size)];
                    result[i] = k == 0 ? entry : multiply ? result[i] * entry : result[i] + entry;
                }
            }
        }
    }
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

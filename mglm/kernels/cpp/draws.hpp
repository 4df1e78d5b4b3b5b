// The simulation's inner loops. NumPy supplies all random numbers, so that a seed gives the same draws without these.
#pragma once

#include <vector>

#include "arrays.hpp"

namespace mglm::MGLM_MODULE {

// The cells in which sorted `times` fall, each once. Row r spans `edges` r to r + 1, which its draws share equally.
inline std::pair<nb::object, Size> cells_hit(const Column& times, const Column& edges, Size draws) {
    const Size count = length(times), rows = length(edges) - 1;
    require(rows >= 0 && draws > 0, "there must be edges and draws");
    const auto out = Out<Key>::empty(2, count);
    Size found = 0;
    {
        const Unlocked unlocked;
        Size i = 0;
        for (Size row = 0; row < rows; ++row) {
            const double start = edges(row), stop = edges(row + 1), rate = static_cast<double>(draws) / (stop - start);
            for (Key last = -1; i < count && times(i) < stop; ++i) {
                const auto draw = static_cast<Key>(std::max(0.0, std::min((times(i) - start) * rate, static_cast<double>(draws - 1))));
                out.data[found] = draw, out.data[count + found] = row;
                found += draw != last;
                last = draw;
            }
        }
    }
    return {out.array, found};
}

// A Gaussian copula's uniforms for cells in which some response is to claim; see the function of this name in Python.
inline nb::object given_a_claim(const Matrix& chances, const Keys& key, const Column& levels, const Matrix& normals, const In<double, 3>& loadings) {
    const Size dim = length(chances), rows = length(chances, 1), count = length(key);
    const KeyColumn keys(key, count, rows);
    rows_of(levels, count), rows_of(normals, dim - 1), rows_of(loadings, dim);
    require(length(normals, 1) == count && length(loadings, 1) == dim && length(loadings, 2) == dim, "the shapes disagree");
    const auto out = Out<>::empty(dim, count);
    const auto one_strip = [&](Size start, Size some) {
        Strip<Index> row;
        keys.strip(start, some, row);
        Strip<Size> leader;
        Strip<> tail, z, mixed, kept;
        for (Size i = 0; i < some; ++i) {
            const double* own = chances.data() + row[i];
            double sum = 0, before = 0;
            for (Size j = 0; j < dim; ++j) sum += own[j * rows];
            const double level = levels(start + i) * sum;
            leader[i] = 0, sum = 0;
            for (Size j = 0; j + 1 < dim; ++j) {
                sum += own[j * rows];
                leader[i] += level >= sum, before = level >= sum ? sum : before;
            }
            tail[i] = std::max(level - before, 0x1p-53), kept[i] = 1;
        }
        for (Size i = 0; i < some; i += LANES) store(&z[i], -normal_quantile(load(&tail[i], some - i, 0.5)));
        for (Size j = 0; j < dim; ++j) {
            for (Size i = 0; i < some; ++i) {
                const double* own = &loadings(leader[i], j, 0);
                mixed[i] = own[0] * z[i];
                for (Size k = 1; k < dim; ++k) mixed[i] += own[k] * normals(k - 1, start + i);
            }
            double* u = out.data + j * count + start;
            for (Size i = 0; i < some; i += LANES) store(u + i, normal_cdf(load(&mixed[i], some - i)), some - i);
            for (Size i = 0; i < some; ++i) kept[i] *= static_cast<double>((j >= leader[i]) | (u[i] <= 1 - chances(j, row[i])));
        }
        for (Size j = 0; j < dim; ++j) {
            for (Size i = 0; i < some; ++i) out.data[j * count + start + i] *= kept[i];
        }
    };
    by_strips(count, one_strip);
    return out.array;
}

// The positions at which u exceeds its row's threshold.
inline std::pair<nb::object, Size> above(const Column& u, const Keys& row, const Column& thresholds) {
    const double *values = rows_of(u, length(row)), *least = thresholds.data();
    const auto out = Out<Key>::empty(length(row));
    Key* next = out.data;
    by_rows(row, length(thresholds), [&](Size i, Size own) {
        *next = i;
        next += values[i] > least[own];
    });
    const Size found = next - out.data;
    return {out.array, found};
}

// How many of its row's rising `rungs`, which are (rows, rungs), each u exceeds.
inline nb::object climb(const Column& u, const Keys& row, const Matrix& rungs) {
    const Size height = length(rungs, 1);
    const double* values = rows_of(u, length(row));
    const auto out = Out<>::empty(length(row));
    by_rows(row, length(rungs), [=, ladders = rungs.data(), counts = out.data](Size i, Size own) {
        // Most stop within the first rungs, at one that cannot be foreseen, so those are counted without a branch.
        const double* ladder = ladders + own * height;
        Size k = height < 2 ? 0 : static_cast<Size>(values[i] > ladder[0]) + static_cast<Size>(values[i] > ladder[1]);
        while (k < height && values[i] > ladder[k]) ++k;
        counts[i] = static_cast<double>(k);
    });
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

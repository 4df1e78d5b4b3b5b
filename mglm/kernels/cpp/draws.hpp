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
    Size found = 0, hits = 0;
    {
        const Unlocked unlocked;
        // The row changes at no foreseeable time, so each turn either takes a time or moves on, without a branch.
        Key last = -1;
        for (Size i = 0, row = 0; i < count && row < rows;) {
            const bool inside = times(i) < edges(row + 1);
            out.data[count + i] = row;
            i += inside, row += !inside, hits = i;
        }
        for (Size i = 0; i < hits; ++i) {
            const Key row = out.data[count + i];
            const double place = (times(i) - edges(row)) * (static_cast<double>(draws) / (edges(row + 1) - edges(row)));
            const auto draw = static_cast<Key>(std::max(0.0, std::min(place, static_cast<double>(draws - 1))));
            out.data[found] = draw, out.data[count + found] = row;
            found += row * draws + draw != last;
            last = row * draws + draw;
        }
    }
    return {out.array, found};
}

// A Gaussian copula's uniforms for cells in which some response is to claim; see the function of this name in Python.
inline nb::object given_a_claim(const Matrix& chances, const Keys& key, const Matrix& levels,
                                const In<double, 3>& loadings) {
    const Size dim = length(chances), rows = length(chances, 1), count = length(key);
    const KeyColumn keys(key, count, rows);
    rows_of(levels, dim), rows_of(loadings, dim);
    require(length(levels, 1) == count && length(loadings, 1) == dim && length(loadings, 2) == dim,
            "the shapes disagree");
    const auto out = Out<>::empty(dim, count);
    std::vector<Strip<>> own(dim), sources(dim), u(dim);
    by_strips(count, [&](Size start, Size some) {
        Strip<Index> row{};
        keys.strip(start, some, row);
        Strip<> sums{}, leaders, kept;
        for (Size j = 0; j < dim; ++j) {
            for (Size i = 0; i < STRIP; ++i) own[j][i] = chances.data()[j * rows + row[i]], sums[i] += own[j][i];
        }
        for (Size i = 0; i < some; i += LANES) {
            const Real level = load(&levels(0, start + i), some - i, 0.5) * load(&sums[i]);
            Real leader{}, sum{}, before{};
            for (Size j = 0; j + 1 < dim; ++j) {
                sum += load(&own[j][i]);
                leader += level >= sum ? all(1) : Real{}, before = level >= sum ? sum : before;
            }
            store(&leaders[i], leader), store(&kept[i], all(1));
            store(&sources[0][i], -normal_quantile(max(level - before, all(0x1p-53))));
        }
        for (Size k = 1; k < dim; ++k) {
            for (Size i = 0; i < some; i += LANES)
                store(&sources[k][i], normal_quantile(max(load(&levels(k, start + i), some - i, 0.5), all(0x1p-54))));
        }
        for (Size j = 0; j < dim; ++j) {
            for (Size i = 0; i < some; i += LANES) {
                const Real leader = load(&leaders[i]);
                Real z{};
                for (Size first = 0; first < dim; ++first) {
                    Real mixed{};
                    for (Size k = 0; k < dim; ++k) mixed += loadings(first, j, k) * load(&sources[k][i]);
                    z = leader == static_cast<double>(first) ? mixed : z;
                }
                const Real found = normal_cdf(z), still = load(&kept[i]);
                store(&u[j][i], found);
                store(&kept[i],
                      leader > static_cast<double>(j) ? (found > 1 - load(&own[j][i]) ? Real{} : still) : still);
            }
        }
        for (Size j = 0; j < dim; ++j) {
            for (Size i = 0; i < some; ++i) out.data[j * count + start + i] = u[j][i] * kept[i];
        }
    });
    return out.array;
}

// One trial of Marsaglia and Tsang (2000) from three uniforms: a standard gamma, or NaN.
INLINE Real gamma_trials(Real shape, Real first, Real second, Real third) {
    const Real d = (shape < 1 ? shape + 1 : shape) - 1.0 / 3, x = normal_quantile(first);
    const Real root = 1 + x / sqrt(9 * d), v = root * root * root;
    const Real found = log(second) < 0.5 * x * x + d * (1 - v + log(v)) ? d * v : all(NOT_A_NUMBER);
    if (total(shape < 1 ? all(1) : Real{}) == 0) return found;
    return shape < 1 ? found * exp(log(1 - third) / shape) : found;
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

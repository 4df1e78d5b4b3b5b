// The simulation's inner loops. NumPy supplies all random numbers, so that a seed gives the same draws without these.
#pragma once

#include <vector>

#include "arrays.hpp"

namespace mglm::MGLM_MODULE {

// The cells that a Poisson process hits; see the function of this name in Python.
inline std::pair<nb::object, Size> cells_hit(const Column& levels, const Column& edges, Size draws) {
    const Size count = length(levels), rows = length(edges) - 1;
    require(rows >= 0 && draws > 0, "there must be edges and draws");
    const auto out = Out<Key>::empty(2, count);
    const auto most = static_cast<double>(draws - 1);
    Size found = 0, row = -1;
    double time = 0, start = 0, stop = 0, rate = 0;
    Key last = -1;
    by_strips(count, [&](Size first, Size some) {
        Strip<> gaps;
        for (Size i = 0; i < some; i += LANES) store(&gaps[i], -log(1 - load(levels.data() + first + i, some - i, 0)));
        for (Size i = 0; i < some && row < rows; ++i) {
            time += gaps[i];
            while (!(time < stop) && ++row < rows) {
                start = edges(row), stop = edges(row + 1), rate = static_cast<double>(draws) / (stop - start),
                last = -1;
            }
            if (row == rows) return;
            const auto draw = static_cast<Key>(std::max(0.0, std::min((time - start) * rate, most)));
            out.data[found] = draw, out.data[count + found] = row;
            found += draw != last;
            last = draw;
        }
    });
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

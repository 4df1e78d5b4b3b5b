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
    Size found = 0;
    {
        const Unlocked unlocked;
        const auto most = static_cast<double>(draws - 1);
        Size row = -1;
        double time = 0, start = 0, stop = 0, rate = 0;
        Key last = -1, *const hit_draws = out.data, *const hit_rows = out.data + count;
        for (Size first = 0; first < count && row < rows; first += STRIP) {
            const Size some = std::min(STRIP, count - first);
            const Padded level(levels.data(), first, some, 0);
            Strip<> gaps;
            fill(gaps, some, [&](Size i) { return -log(1 - level[i]); });
            for (Size i = 0; i < some; ++i) {
                time += gaps[i];
                while (!(time < stop) && ++row < rows) {
                    start = edges(row), stop = edges(row + 1), rate = static_cast<double>(draws) / (stop - start),
                    last = -1;
                }
                if (row == rows) break;
                const auto draw = static_cast<Key>(std::max(0.0, std::min((time - start) * rate, most)));
                hit_draws[found] = draw, hit_rows[found] = row;
                found += draw != last;
                last = draw;
            }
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
        const Padded choice(levels.data(), start, some, 0.5);
        for (Size i = 0; i < STRIP; i += LANES) {
            const Real level = choice[i] * load(&sums[i]);
            Real leader{}, sum{}, before{};
            for (Size j = 0; j + 1 < dim; ++j) {
                sum += load(&own[j][i]);
                leader += level >= sum ? all(1) : Real{}, before = level >= sum ? sum : before;
            }
            store(&leaders[i], leader), store(&kept[i], all(1)),
                store(&sources[0][i], max(level - before, all(0x1p-53)));
        }
        for (Size k = 1; k < dim; ++k) {
            const Padded level(&levels(k, 0), start, some, 0.5);
            fill(sources[k], STRIP, [&](Size i) { return max(level[i], all(0x1p-54)); });
        }
        for (Size k = 0; k < dim; ++k) to_normal_quantiles(sources[k], STRIP);
        for (Size j = 0; j < dim; ++j) {
            Strip<>& found = u[j];
            for (Size first = 0; first < dim; ++first) {
                Strip<> mixed{};
                for (Size k = 0; k < dim; ++k) {
                    // The leader's level is a chance of being higher.
                    const double loading = (k == 0 ? -1 : 1) * loadings(first, j, k);
                    for (Size i = 0; i < STRIP; ++i) mixed[i] += loading * sources[k][i];
                }
                fill(found, some, [&](Size i) {
                    return load(&leaders[i]) == static_cast<double>(first) ? load(&mixed[i]) : load(&found[i]);
                });
            }
            fill(found, some, [&](Size i) INLINE_LAMBDA { return normal_cdf(load(&found[i])); });
            fill(kept, some, [&](Size i) {
                const Real still = load(&kept[i]),
                           unless_it_claims = load(&found[i]) > 1 - load(&own[j][i]) ? Real{} : still;
                return load(&leaders[i]) > static_cast<double>(j) ? unless_it_claims : still;
            });
        }
        for (Size j = 0; j < dim; ++j) {
            for (Size i = 0; i < some; ++i) out.data[j * count + start + i] = u[j][i] * kept[i];
        }
    });
    return out.array;
}

// One trial of Marsaglia and Tsang (2000); see the function of this name in Python.
inline nb::object gamma_trials(const Column& shapes, const Column& first, const Column& second) {
    const Size rows = length(shapes);
    rows_of(first, rows), rows_of(second, rows);
    const auto out = Out<>::empty(rows);
    by_strips(rows, [&](Size start, Size count) {
        const Padded shape(shapes.data(), start, count, 1), level(first.data(), start, count, 0.5);
        const Padded test(second.data(), start, count, 0.5);
        Strip<> x, log_share, found;
        fill(x, count, [&](Size i) { return level[i]; });
        to_normal_quantiles(x, count);
        fill(log_share, count, [&](Size i) { return log(1 - test[i]); });
        by_vectors(
            count,
            [&](Size i) INLINE_LAMBDA {
                const Real d = (shape[i] < 1 ? shape[i] + 1 : shape[i]) - 1.0 / 3, z = load(&x[i]);
                const Real root = 1 + z / sqrt(9 * d), v = root * root * root;
                return std::array<Real, 2>{d * v, load(&log_share[i]) - (0.5 * z * z + d * (1 - v + log(v)))};
            },
            [&](Size i, const std::array<Real, 2>& own) { store(&found[i], own[0]), store(&log_share[i], own[1]); });
        fill(found, count, [&](Size i) {
            const Real own = load(&log_share[i]),
                       shrunk = load(&found[i]) * exp(shape[i] < 1 ? own / shape[i] : Real{});
            return own < 0 ? shrunk : all(NOT_A_NUMBER);
        });
        std::copy_n(found.begin(), count, out.data + start);
    });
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

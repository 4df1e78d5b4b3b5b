// The inner loops of a simulation. NumPy supplies all random numbers, so a seed gives the same draws without these.
//
// Here a *cell* is one row of the data in one draw of the simulation.
#pragma once

#include <vector>

#include "arrays.hpp"
#include "copulas.hpp"
#include "links.hpp"
#include "normal.hpp"

namespace mglm::MGLM_MODULE {

// Return the cells that a Poisson process of rate 1 hits. This picks rare cells without a random number for each cell.
//
// Row r covers the times from `edges[r]` to `edges[r + 1]`, which its `n_draws` cells share equally. The gaps between
// events are −log(1 − u), for u in `uniforms`. The result is a pair: an array of the shape (2, uniforms) that holds
// each hit's draw and then its row, and the number of hits. A cell that is hit twice is listed once. Columns beyond the
// last hit mean nothing. Reference: `cells_hit` in distributions/draws/claiming.py.
inline std::pair<nb::object, Size> cells_hit(const Column& uniforms, const Column& edges, Size n_draws) {
    constexpr std::int64_t NO_DRAW = -1;
    const Size n_events = length(uniforms);
    const Size n_rows = length(edges) - 1;
    require(n_rows >= 0 && n_draws > 0, "there must be edges and draws");

    const auto out = OutputArray<std::int64_t>::empty(2, n_events);
    std::int64_t* const hit_draws = out.data;
    std::int64_t* const hit_rows = out.data + n_events;
    Size n_hits = 0;
    {
        const ReleasedGil released;
        const auto last_draw = static_cast<double>(n_draws - 1);
        double time = 0;

        // The row that the process has reached. At first it stands before row 0.
        Size row = -1;
        double row_start = 0;
        double row_stop = 0;
        double draws_per_time = 0;
        std::int64_t previous_draw = NO_DRAW;

        for (Size start = 0; start < n_events && row < n_rows; start += STRIP) {
            const Size n_in_strip = std::min(STRIP, n_events - start);
            const PaddedStrip u(uniforms.data(), start, n_in_strip, /*padding=*/0);
            Strip<> gaps;
            fill_strip(gaps, n_in_strip, [&](Size i) { return -log(1 - u[i]); });

            for (Size i = 0; i < n_in_strip; ++i) {
                time += gaps[i];
                // Move on to the row that covers this time. A time of NaN runs through all the rows, and so ends.
                while (!(time < row_stop)) {
                    ++row;
                    if (row == n_rows) break;
                    row_start = edges(row);
                    row_stop = edges(row + 1);
                    draws_per_time = static_cast<double>(n_draws) / (row_stop - row_start);
                    previous_draw = NO_DRAW;
                }
                if (row == n_rows) break;

                const double position_in_row = (time - row_start) * draws_per_time;
                const auto draw = static_cast<std::int64_t>(std::max(0.0, std::min(position_in_row, last_draw)));
                // Every hit is written, but a repeat is not counted, so the next hit replaces it. That needs no branch.
                hit_draws[n_hits] = draw;
                hit_rows[n_hits] = row;
                n_hits += static_cast<Size>(draw != previous_draw);
                previous_draw = draw;
            }
        }
    }
    return {out.array, n_hits};
}

// The work space of `given_a_claim` for one strip of cells, with a method for each stage.
// A cell's *leader* is the response that is chosen to claim.
struct ClaimingStrip {
    Size n_responses;
    // These three have one strip for each response.
    std::vector<Strip<>> claim_probabilities = std::vector<Strip<>>(n_responses);
    std::vector<Strip<>> sources = std::vector<Strip<>>(n_responses);  // Independent normals. The leader's comes first.
    std::vector<Strip<>> u = std::vector<Strip<>>(n_responses);        // The copula's uniforms.
    Strip<> leaders{};                                                 // The number of each cell's leader.
    Strip<> is_kept{};                                                 // 1 for a cell that counts, and otherwise 0.

    // Choose each cell's leader, in proportion to the responses' claim probabilities in the cell's row.
    //
    // `probabilities` is (responses, rows). The claim probabilities are laid end to end, and `choice`, a uniform, picks
    // a position along them. The distance into the leader's part is uniform below the leader's claim probability. So it
    // serves as the leader's upper tail probability, and is left in `sources[0]`.
    INLINE void choose_leaders(const Matrix& probabilities, const Strip<Key>& row_of_cell, const PaddedStrip& choice) {
        // The step between NumPy's uniforms. A tail probability is at least this, so that 1 − tail is below 1.
        constexpr double MIN_TAIL = 0x1p-53;

        Strip<> totals{};
        for (Size j = 0; j < n_responses; ++j) {
            const double* probability_of_row = probabilities.data() + j * length(probabilities, 1);
            for (Size i = 0; i < STRIP; ++i) {
                claim_probabilities[j][i] = probability_of_row[row_of_cell[i]];
                totals[i] += claim_probabilities[j][i];
            }
        }

        for (Size i = 0; i < STRIP; i += LANES) {
            const Real position = choice[i] * load(&totals[i]);
            Real leader{};
            Real leader_start{};
            Real cumulative{};
            for (Size j = 0; j + 1 < n_responses; ++j) {
                cumulative += load(&claim_probabilities[j][i]);
                const auto is_past_response = position >= cumulative;
                leader += indicator(is_past_response);
                leader_start = is_past_response ? cumulative : leader_start;
            }
            store(&leaders[i], leader);
            store(&is_kept[i], broadcast(1));
            store(&sources[0][i], max(position - leader_start, broadcast(MIN_TAIL)));
        }
    }

    // Turn `sources` into independent normals for the `n_cells` cells from cell `start`. The first is the normal
    // quantile of the leader's tail probability. Source k ≥ 1 is the quantile of row k of `uniforms`, whose shape is
    // (responses, cells).
    INLINE void draw_sources(const Matrix& uniforms, Size start, Size n_cells) {
        // A uniform of zero is raised to half the step between NumPy's uniforms, so that its quantile is finite.
        static constexpr double MIN_UNIFORM = 0x1p-54;

        for (Size k = 1; k < n_responses; ++k) {
            const PaddedStrip uniform(&uniforms(k, 0), start, n_cells, /*padding=*/0.5);
            fill_strip(sources[k], STRIP, [&](Size i) { return max(uniform[i], broadcast(MIN_UNIFORM)); });
        }
        for (Size k = 0; k < n_responses; ++k) to_normal_quantiles(sources[k], STRIP);
    }

    // Set the copula's uniform for one response in `n_cells` cells: u = Φ(Σₖ loadings[leader, response, k]·zₖ).
    // Here z₀ = −`sources[0]` is the leader's normal score, and zₖ = `sources[k]` for k ≥ 1.
    // Lanes differ in their leader, so the sum is computed for every possible leader, and each lane keeps its own.
    INLINE void set_uniforms(Size response, const InputArray<double, 3>& loadings, Size n_cells) {
        // This strip holds the normal scores first, and then their cdf.
        Strip<>& result = u[response];
        for (Size leader = 0; leader < n_responses; ++leader) {
            Strip<> scores{};
            for (Size k = 0; k < n_responses; ++k) {
                // The first source is the quantile of an upper tail, so the leader's score has the opposite sign.
                const double sign = k == 0 ? -1 : 1;
                const double loading = sign * loadings(leader, response, k);
                for (Size i = 0; i < STRIP; ++i) scores[i] += loading * sources[k][i];
            }
            fill_strip(result, n_cells, [&](Size i) {
                const auto has_this_leader = load(&leaders[i]) == static_cast<double>(leader);
                return has_this_leader ? load(&scores[i]) : load(&result[i]);
            });
        }
        fill_strip(result, n_cells, [&](Size i) INLINE_LAMBDA { return normal_cdf(load(&result[i])); });
    }

    // Drop each of `n_cells` cells in which this response claims and comes before the leader.
    // An outcome with several claims could arise under several leaders. It counts only under the first.
    INLINE void drop_earlier_claims(Size response, Size n_cells) {
        fill_strip(is_kept, n_cells, [&](Size i) {
            const auto has_claim = load(&u[response][i]) > 1 - load(&claim_probabilities[response][i]);
            const auto is_before_leader = load(&leaders[i]) > static_cast<double>(response);
            const Real kept_so_far = load(&is_kept[i]);
            const Real kept_unless_claim = has_claim ? Real{} : kept_so_far;
            return is_before_leader ? kept_unless_claim : kept_so_far;
        });
    }
};

// Return a Gaussian copula's uniforms for cells in which at least one response claims, in the shape (responses, cells).
//
// A response claims if its uniform exceeds 1 − its claim probability. In each cell one response, the leader, is chosen
// to claim, and the others are drawn given it. If an earlier response claims too, the cell does not count, and gets
// zeros. So each outcome with a claim is counted once, as in Karp and Luby's sampler for a union of events.
//
//   claim_probabilities  (responses, rows)              Each response's probability of a claim
//   rows                 (cells)                        The row of each cell
//   uniforms             (responses, cells)             Independent. The first chooses the leader and its uniform.
//   loadings             (leaders, responses, sources)  Each normal score, from the leader's and independent normals
//
// Reference: `given_a_claim` in distributions/draws/claiming.py.
inline nb::object given_a_claim(const Matrix& claim_probabilities, const Keys& rows, const Matrix& uniforms,
                                const InputArray<double, 3>& loadings) {
    const Size n_responses = length(claim_probabilities);
    const Size n_cells = length(rows);
    const KeyColumn row_column(rows, n_cells, length(claim_probabilities, 1));
    require_length(uniforms, n_responses);
    require_length(loadings, n_responses);
    require(length(uniforms, 1) == n_cells, "the shapes disagree");
    require(length(loadings, 1) == n_responses && length(loadings, 2) == n_responses, "the shapes disagree");

    const auto out = OutputArray<>::empty(n_responses, n_cells);
    ClaimingStrip strip{n_responses};
    by_strips(n_cells, [&](Size start, Size n_in_strip) {
        // Lanes beyond the last cell use row 0.
        Strip<Key> row_of_cell{};
        row_column.read_strip(start, n_in_strip, row_of_cell);
        const PaddedStrip choice(uniforms.data(), start, n_in_strip, /*padding=*/0.5);

        strip.choose_leaders(claim_probabilities, row_of_cell, choice);
        strip.draw_sources(uniforms, start, n_in_strip);
        for (Size j = 0; j < n_responses; ++j) {
            strip.set_uniforms(j, loadings, n_in_strip);
            strip.drop_earlier_claims(j, n_in_strip);
        }

        for (Size j = 0; j < n_responses; ++j) {
            for (Size i = 0; i < n_in_strip; ++i) out.data[j * n_cells + start + i] = strip.u[j][i] * strip.is_kept[i];
        }
    });
    return out.array;
}

// Return a uniform on an Archimedean link's scale, from its `tail` 1 − u. If `is_flipped`, the link takes 1 − u.
template <class Link, class Mask>
INLINE Real on_link_scale(Real tail, Mask is_flipped) {
    // Joe's link takes log(1 − u) where the others take log u.
    constexpr bool TAKES_COMPLEMENT = std::is_same_v<Link, JoeLink>;
    const Real complement = 1 - tail;
    const Real argument = TAKES_COMPLEMENT ? (is_flipped ? complement : tail) : (is_flipped ? tail : complement);
    if constexpr (std::is_same_v<Link, GumbelLink>) return log(-log(argument));
    return log(argument);
}

// Return which responses of an Archimedean pair claim in cells that were picked to claim, in the shape (3, cells).
//
// One response, the leader, is made to claim. The other claims if an independent uniform p exceeds its probability of
// no claim given the leader. The result has each response's uniform if it leads and the cell counts, and otherwise
// zero. Its third row has p where the first response leads and the second claims too, and otherwise zero.
//
//   flips                                  Whether the copula's rotation turns each response's u into 1 − u
//   claim_probabilities  (2, rows)         Each response's probability of a claim
//   no_claim_bounds      (2, rows)         The uniform up to which it has no claim, flipped and on the link's scale
//   rows                 (cells)           The row of each cell
//   uniforms             (2, cells)        Independent. The first chooses the leader and its uniform. The second is p.
//
// Reference: `_claims_of_pair` in distributions/draws/leaders.py.
template <class Link>
nb::object claims_of_pair(const Link& link, double theta, std::array<bool, 2> flips, const Matrix& claim_probabilities,
                          const Matrix& no_claim_bounds, const Keys& rows, const Matrix& uniforms) {
    // The step between NumPy's uniforms. A tail probability is at least this, so that 1 − tail is below 1.
    static constexpr double MIN_TAIL = 0x1p-53;
    const Size n_cells = length(rows);
    const Size n_rows = length(claim_probabilities, 1);
    const KeyColumn row_column(rows, n_cells, n_rows);
    require(length(claim_probabilities) == 2 && length(no_claim_bounds) == 2 && length(uniforms) == 2, "give a pair");
    require(length(no_claim_bounds, 1) == n_rows && length(uniforms, 1) == n_cells, "the shapes disagree");

    const LinkJet parameter = link_jet(theta);
    const Real flips_first = broadcast(flips[0] ? 1 : 0);
    const Real flips_second = broadcast(flips[1] ? 1 : 0);
    const auto out = OutputArray<>::empty(3, n_cells);
    by_strips(n_cells, [&](Size start, Size n_in_strip) {
        // Lanes beyond the last cell use row 0.
        Strip<Key> row_of_cell{};
        row_column.read_strip(start, n_in_strip, row_of_cell);
        std::array<Strip<>, 2> probabilities;
        std::array<Strip<>, 2> bounds;
        for (Size j = 0; j < 2; ++j) {
            const double* probability_of_row = claim_probabilities.data() + j * n_rows;
            const double* bound_of_row = no_claim_bounds.data() + j * n_rows;
            for (Size i = 0; i < STRIP; ++i) {
                probabilities[j][i] = probability_of_row[row_of_cell[i]];
                bounds[j][i] = bound_of_row[row_of_cell[i]];
            }
        }
        const PaddedStrip choice(uniforms.data(), start, n_in_strip, /*padding=*/0.5);
        const PaddedStrip p(uniforms.data() + n_cells, start, n_in_strip, /*padding=*/0.5);

        // The two probabilities lie end to end. The distance into the leader's part is the leader's 1 − u.
        Strip<> second_leads;
        Strip<> tails;
        for (Size i = 0; i < STRIP; i += LANES) {
            const Real first = load(&probabilities[0][i]);
            const Real distance = choice[i] * (first + load(&probabilities[1][i]));
            store(&second_leads[i], indicator(distance >= first));
            store(&tails[i], max(distance >= first ? distance - first : distance, broadcast(MIN_TAIL)));
        }
        const auto by_leader = [&](Size i, Real if_first, Real if_second) {
            return load(&second_leads[i]) > 0 ? if_second : if_first;
        };

        Strip<> given;
        fill_strip(given, STRIP, [&](Size i) INLINE_LAMBDA {
            return on_link_scale<Link>(load(&tails[i]), by_leader(i, flips_first, flips_second) > 0);
        });
        Strip<> log_cdf;
        fill_strip(log_cdf, STRIP, [&](Size i) INLINE_LAMBDA {
            const Real other_bound = by_leader(i, load(&bounds[1][i]), load(&bounds[0][i]));
            return link.log_below(other_bound, load(&given[i]), parameter).value;
        });

        for (Size i = 0; i < n_in_strip; i += LANES) {
            const Real cdf = exp(load(&log_cdf[i]));
            const Real no_claim = by_leader(i, flips_second, flips_first) > 0 ? 1 - cdf : cdf;
            const Real can_claim = indicator(by_leader(i, load(&probabilities[1][i]), load(&probabilities[0][i])) > 0);
            const Real other_claims = can_claim * indicator(p[i] > no_claim);
            const Real u = 1 - load(&tails[i]);
            double* const cell = out.data + start + i;
            store(cell, by_leader(i, u, Real{}), n_in_strip - i);
            store(cell + n_cells, by_leader(i, Real{}, u * (1 - other_claims)), n_in_strip - i);
            store(cell + 2 * n_cells, by_leader(i, p[i] * other_claims, Real{}), n_in_strip - i);
        }
    });
    return out.array;
}

// Replace the first `n_values` uniforms of a strip by their values on a pair copula's scale.
// If `is_flipped`, the copula takes 1 − u. Only Student's has `asinh_quantiles`: asinh t by the normal score.
template <class Copula>
void to_copula_scale(Strip<>& values, Size n_values, bool is_flipped, [[maybe_unused]] const Table* asinh_quantiles) {
    const auto apply = [&](auto function) {
        fill_strip(values, n_values, [&](Size i) INLINE_LAMBDA { return function(load(&values[i])); });
    };
    if constexpr (std::is_same_v<Copula, Frank>) {
        if (is_flipped) apply([](Real u) { return 1 - u; });
    } else if constexpr (Copula::CAN_MIRROR) {
        to_normal_quantiles(values, n_values);
        if (is_flipped) apply([](Real z) { return -z; });
        if constexpr (std::is_same_v<Copula, Student>) {
            apply([&](Real z) { return (*asinh_quantiles)(z); });
            apply([](Real asinh_t) {
                const Real growth = exp(asinh_t);
                return 0.5 * (growth - 1 / growth);
            });
        }
    } else {
        // Joe's copula takes log(1 − u) where the others take log u.
        if (is_flipped != std::is_same_v<Copula, Joe>) {
            apply([](Real u) { return log1p(-u); });
        } else {
            apply([](Real u) { return log(u); });
        }
        if constexpr (std::is_same_v<Copula, Gumbel>) apply([](Real log_u) { return log(-log_u); });
    }
}

// Return a rotated pair copula's cdf at each row's u and at each of its values of v, in the shape of v: (lines, rows).
//
// `flips` says whether the rotation turns u into 1 − u, and the same for v. On the border of the unit square every
// copula is min(u, v), so only the other corners are listed and evaluated. A corner that the copula gives up is NaN.
// Reference: `_cdf_by_boxes` in copulas/compiled.py.
template <class Copula>
nb::object pair_cdf(const Copula& copula, double theta, const Table* asinh_quantiles, std::array<bool, 2> flips,
                    const Column& u, const Matrix& v) {
    const Size n_rows = length(u);
    require(length(v, 1) == n_rows, "the shapes disagree");
    require(asinh_quantiles || !std::is_same_v<Copula, Student>, "Student's copula needs its quantiles");

    const auto out = OutputArray<>::empty(length(v), n_rows);
    by_strips(n_rows, [&](Size start, Size n_in_strip) {
        const double* const own = u.data() + start;
        Strip<> scaled_own;
        scaled_own.fill(0.5);
        std::copy_n(own, n_in_strip, scaled_own.begin());
        to_copula_scale<Copula>(scaled_own, n_in_strip, flips[0], asinh_quantiles);

        for (Size line = 0; line < length(v); ++line) {
            const double* const other = v.data() + line * n_rows + start;
            double* const result = out.data + line * n_rows + start;

            // Every corner is listed, but the next one replaces it if it lies on the border. That needs no branch.
            Strip<Size> inside;
            Size n_inside = 0;
            for (Size i = 0; i < n_in_strip; ++i) {
                result[i] = std::min(own[i], other[i]);
                inside[n_inside] = i;
                n_inside += static_cast<Size>(result[i] > 0) * static_cast<Size>(std::max(own[i], other[i]) < 1);
            }

            Strip<> x{};
            Strip<> y;
            y.fill(0.5);
            for (Size k = 0; k < n_inside; ++k) {
                x[k] = scaled_own[inside[k]];
                y[k] = other[inside[k]];
            }
            to_copula_scale<Copula>(y, n_inside, flips[1], asinh_quantiles);
            // Draws need no derivatives, and the compiler drops them.
            Strip<> inner_cdf;
            fill_strip(inner_cdf, n_inside, [&](Size k) INLINE_LAMBDA {
                return copula.cdf(x_jet(load(&x[k])), y_jet(load(&y[k])), theta_jet(broadcast(theta))).value;
            });

            for (Size k = 0; k < n_inside; ++k) {
                const Size i = inside[k];
                const double inner_u = flips[0] ? 1 - own[i] : own[i];
                const double below_v = flips[1] ? inner_u - inner_cdf[k] : inner_cdf[k];
                result[i] = flips[0] ? other[i] - below_v : below_v;
            }
        }
    });
    return out.array;
}

// A proposed draw of a gamma, and the result of its acceptance test.
struct GammaProposal {
    Real draw;
    Real log_test_ratio;  // The log of the test's uniform over the acceptance probability. Below zero, it is accepted.
};

// Return Marsaglia and Tsang's (2000) proposal for a standard gamma of this `shape`, from a standard normal z.
//
// With d = shape − ⅓ and v = (1 + z/√(9d))³, the proposal is d·v. It is accepted if a uniform's log, `log_uniform`, is
// below z²/2 + d·(1 − v + log v). A shape below 1 is first raised by 1, for which the caller must correct.
INLINE GammaProposal propose_gamma(Real shape, Real z, Real log_uniform) {
    const Real raised_shape = shape < 1 ? shape + 1 : shape;
    const Real d = raised_shape - 1.0 / 3;
    const Real cube_root = 1 + z / sqrt(9 * d);
    const Real v = cube_root * cube_root * cube_root;
    const Real log_acceptance = 0.5 * z * z + d * (1 - v + log(v));
    return {d * v, log_uniform - log_acceptance};
}

// Return one trial of Marsaglia and Tsang's (2000) sampler for each row: a standard gamma, or NaN if rejected.
//
// `proposal_uniforms` give the proposal's normal, and `test_uniforms` decide whether it is accepted. For a shape a
// below 1, a gamma of the shape a + 1 is multiplied by U^(1/a), which needs a third uniform U. Given acceptance, the
// ratio of the test's uniform to the acceptance probability is such a uniform.
// Reference: `gamma_trials` in families/gamma.py.
inline nb::object gamma_trials(const Column& shapes, const Column& proposal_uniforms, const Column& test_uniforms) {
    const Size n_rows = length(shapes);
    require_length(proposal_uniforms, n_rows);
    require_length(test_uniforms, n_rows);

    const auto out = OutputArray<>::empty(n_rows);
    by_strips(n_rows, [&](Size start, Size n_in_strip) {
        const PaddedStrip shape(shapes.data(), start, n_in_strip, /*padding=*/1);
        const PaddedStrip proposal_uniform(proposal_uniforms.data(), start, n_in_strip, /*padding=*/0.5);
        const PaddedStrip test_uniform(test_uniforms.data(), start, n_in_strip, /*padding=*/0.5);

        Strip<> z;
        fill_strip(z, n_in_strip, [&](Size i) { return proposal_uniform[i]; });
        to_normal_quantiles(z, n_in_strip);
        Strip<> log_uniforms;
        fill_strip(log_uniforms, n_in_strip, [&](Size i) { return log(1 - test_uniform[i]); });

        Strip<> draws;
        Strip<> log_test_ratios;
        by_vectors(
            n_in_strip,
            [&](Size i) INLINE_LAMBDA { return propose_gamma(shape[i], load(&z[i]), load(&log_uniforms[i])); },
            [&](Size i, const GammaProposal& proposal) {
                store(&draws[i], proposal.draw);
                store(&log_test_ratios[i], proposal.log_test_ratio);
            });

        fill_strip(draws, n_in_strip, [&](Size i) {
            const Real log_test_ratio = load(&log_test_ratios[i]);
            const Real log_correction = shape[i] < 1 ? log_test_ratio / shape[i] : Real{};
            const Real draw = load(&draws[i]) * exp(log_correction);
            return log_test_ratio < 0 ? draw : broadcast(NOT_A_NUMBER);
        });
        std::copy_n(draws.begin(), n_in_strip, out.data + start);
    });
    return out.array;
}

// Return the positions i at which `u[i]` exceeds `thresholds[rows[i]]`, the threshold of its row.
//
// The result is a pair: an array as long as `u` that starts with those positions, and the number of them.
// Reference: `above` in distributions/draws/sampling.py.
inline std::pair<nb::object, Size> above(const Column& u, const Keys& rows, const Column& thresholds) {
    const double* values = checked_data(u, length(rows));
    const double* threshold_of_row = thresholds.data();
    const auto out = OutputArray<std::int64_t>::empty(length(rows));

    // Every position is written, but the next one replaces it unless it exceeds its threshold. That needs no branch.
    std::int64_t* next_free = out.data;
    by_keyed_rows(rows, length(thresholds), [&](Size i, Size row) {
        *next_free = i;
        next_free += static_cast<Size>(values[i] > threshold_of_row[row]);
    });
    const Size n_above = next_free - out.data;
    return {out.array, n_above};
}

// Return how many of its row's thresholds each `u[i]` exceeds, where its row is `rows[i]`.
//
// `thresholds` has the shape (rows, thresholds), and rises along each row. If a row holds a count's cdf at 0, 1, 2, …,
// the result is that count's quantile. Reference: `climb` in distributions/univariate/quantile_function.py.
inline nb::object climb(const Column& u, const Keys& rows, const Matrix& thresholds) {
    const Size n_thresholds = length(thresholds, 1);
    const double* values = checked_data(u, length(rows));
    const auto out = OutputArray<>::empty(length(rows));

    by_keyed_rows(rows, length(thresholds), [=, table = thresholds.data(), counts = out.data](Size i, Size row) {
        const double* row_thresholds = table + row * n_thresholds;
        // Most values stop within the first two thresholds, and the processor cannot predict where. So those two are
        // counted without a branch.
        const auto exceeds = [&](Size k) { return static_cast<Size>(values[i] > row_thresholds[k]); };
        Size n_exceeded = n_thresholds < 2 ? 0 : exceeds(0) + exceeds(1);
        while (n_exceeded < n_thresholds && values[i] > row_thresholds[n_exceeded]) ++n_exceeded;
        counts[i] = static_cast<double>(n_exceeded);
    });
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

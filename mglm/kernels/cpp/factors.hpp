// One response's log-likelihood given an unobserved factor, at each node of that factor.
//
// A *unit* is whatever has one factor, and a *cell* is one row at one node of its unit. The nodes of all units lie in
// one flat column, one unit after another.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "boxes.hpp"
#include "links.hpp"

namespace mglm::MGLM_MODULE {

// Positions in a column, or counts of its entries.
using Positions = InputArray<std::int64_t>;

// The calculation of `add_link_sums`, with its work space. N_TERMS is 1 for the log-likelihood, or 3 with two
// derivatives.
//
// Rows differ in which formula they need, and few have a whole number of vectors of nodes. So each formula has a strip
// in which its cells queue up. A full strip is evaluated, and the results are added to the sums of their nodes.
template <class Link, Size N_TERMS>
class LinkSums {
   public:
    // What one row says of its uniform, which decides the formula for its cells.
    enum Shape : std::uint8_t { POINT, BELOW, ABOVE, BETWEEN, N_SHAPES };

    // The cells of one row at consecutive nodes.
    struct Run {
        Size first_node;
        Size n_cells;
        double weight;
        double log_width;  // Of the row's interval, and zero for a point.
    };

    // `factors` has each node's factor on the link's scale. `sums` has the shape (N_TERMS, nodes), and is added to.
    LinkSums(const Link& link, const std::array<double, 3>& theta, const Column& factors, double* sums)
        : link(link), theta(theta), factors(factors.data()), n_nodes(length(factors)), sums(sums) {}

    // Put the cells of one row in the queue of its shape. `lower` and `upper` are its bounds on the link's scale.
    INLINE void add_row(Shape shape, double lower, double upper, Run run) {
        Queue& queue = queues[shape];
        while (run.n_cells > 0) {
            const Size n_taken = std::min(run.n_cells, STRIP - queue.n_cells);
            // Whole vectors are written. The next row overwrites the lanes that this one does not need.
            for (Size i = 0; i < n_taken; i += LANES) {
                const Size node = run.first_node + i;
                store(&queue.lower[queue.n_cells + i], broadcast(lower));
                store(&queue.upper[queue.n_cells + i], broadcast(upper));
                store(&queue.factors[queue.n_cells + i], load(factors + node, n_nodes - node, factors[node]));
            }
            queue.runs[queue.n_runs++] = {run.first_node, n_taken, run.weight, run.log_width};
            queue.n_cells += n_taken;
            run.first_node += n_taken;
            run.n_cells -= n_taken;
            if (queue.n_cells == STRIP) empty_queue(shape);
        }
    }

    // Add the cells that are still in the queues to the sums.
    void finish() {
        for (const Shape shape : {POINT, BELOW, ABOVE, BETWEEN}) empty_queue(shape);
    }

   private:
    // One number for each cell of a strip, with room for a vector that starts at the last cell.
    struct alignas(CACHE_LINE_BYTES) Cells : std::array<double, STRIP + LANES> {};

    // The cells that wait for one formula.
    struct Queue {
        Cells lower{};
        Cells upper{};
        Cells factors{};
        std::array<Run, STRIP> runs{};
        Size n_runs = 0;
        Size n_cells = 0;
    };

    std::array<Queue, N_SHAPES> queues;
    std::array<Strip<>, N_TERMS> terms{};  // Of the cells in the queue that was last evaluated.
    const Link& link;
    std::array<double, 3> theta;
    const double* factors;
    Size n_nodes;
    double* sums;

    // Set `terms` to the log-probability or log-density of the cells in the queue of one shape, with its derivatives.
    template <Shape SHAPE>
    void evaluate() {
        const Queue& queue = queues[SHAPE];
        const LinkJet parameter = link_jet(theta[0], theta[1], theta[2]);
        by_vectors(
            queue.n_cells,
            [&](Size i) INLINE_LAMBDA {
                const Real lower = load(&queue.lower[i]);
                const Real upper = load(&queue.upper[i]);
                const Real y = load(&queue.factors[i]);
                if constexpr (SHAPE == POINT) return link.log_density(upper, y, parameter);
                if constexpr (SHAPE == BELOW) return link.log_below(upper, y, parameter);
                if constexpr (SHAPE == ABOVE) return link.log_above(lower, y, parameter);
                if constexpr (SHAPE == BETWEEN) return link.log_between(lower, upper, y, parameter);
            },
            [&](Size i, const LinkJet& result) INLINE_LAMBDA {
                store(&terms[VALUE][i], result.value);
                if constexpr (N_TERMS > 1) {
                    store(&terms[BY_THETA][i], result.d_theta);
                    store(&terms[BY_THETA_TWICE][i], result.d_theta_theta);
                }
            });
    }

    // Evaluate the cells in the queue of one shape, and add them to the sums of their nodes.
    void empty_queue(Shape shape) {
        if (shape == POINT) evaluate<POINT>();
        if (shape == BELOW) evaluate<BELOW>();
        if (shape == ABOVE) evaluate<ABOVE>();
        if (shape == BETWEEN) evaluate<BETWEEN>();

        Queue& queue = queues[shape];
        Size first_cell = 0;
        for (Size k = 0; k < queue.n_runs; ++k) {
            const Run run = queue.runs[k];
            for (Size term = 0; term < N_TERMS; ++term) {
                const double* __restrict cells = &terms[term][first_cell];
                double* __restrict totals = sums + term * n_nodes + run.first_node;
                const double if_independent = term == VALUE ? run.log_width : 0;
                for (Size i = 0; i < run.n_cells; ++i) totals[i] += run.weight * (cells[i] - if_independent);
            }
            first_cell += run.n_cells;
        }
        queue.n_runs = 0;
        queue.n_cells = 0;
    }
};

// One response's rows, under some value of its link's parameter.
struct ResponseRows {
    std::array<double, 3> theta;  // The parameter, and its first two derivatives by some function of it.
    SideColumns side;             // The response's bounds on each row, as in `box_terms`.
    Column log_widths;            // The log of the width of each row's interval.
    Keys units;                   // The unit of each row.
    Weights weights;              // How often each row counts.
};

// The nodes of all units.
struct Nodes {
    const Positions& starts;  // The position of each unit's first node.
    const Positions& counts;  // The number of each unit's nodes.
    const Column& factors;    // The factor at each node, on the link's scale.
};

// Add, at each node, the log-likelihood of the rows of its unit, relative to independence, to `out`.
// That has the shape (N_TERMS, nodes). Terms 1 and 2 are the first and second derivatives by the function of the link's
// parameter. The caller has released the interpreter's lock.
template <class Link, Size N_TERMS>
void add_link_sums(const Link& link, const ResponseRows& rows, const Nodes& nodes, double* out) {
    using Sums = LinkSums<Link, N_TERMS>;
    const SideColumns& side = rows.side;
    const Size n_rows = length(rows.units);
    const Size n_nodes = length(nodes.factors);
    const double* log_lower = checked_data(side[0], n_rows);
    const double* log_upper = checked_data(side[1], n_rows);
    const double* lower = checked_data(side[2], n_rows);
    const double* upper = checked_data(side[3], n_rows);
    const double* log_width = checked_data(rows.log_widths, n_rows);
    const double* weight = checked_data(rows.weights, n_rows);
    const std::int64_t* first_node = nodes.starts.data();
    const std::int64_t* n_nodes_of_unit = checked_data(nodes.counts, length(nodes.starts));

    // The work space is large, so it is kept off the stack.
    const auto sums = std::make_unique<Sums>(link, rows.theta, nodes.factors, out);
    for_each_keyed_row(rows.units, length(nodes.starts), [&](Size row, Size unit) {
        typename Sums::Run run{first_node[unit], n_nodes_of_unit[unit], weight ? weight[row] : 1, log_width[row]};
        if (run.n_cells == 0 || run.weight == 0) return;
        require(run.first_node >= 0 && run.n_cells <= n_nodes - run.first_node, "a unit's nodes are out of range");

        // A bound that is infinite on the link's scale is as good as 0 or 1. A row with neither bound says nothing.
        const bool is_open_below = log_lower[row] == -INF || std::isinf(lower[row]);
        const bool is_open_above = log_upper[row] == 0 || std::isinf(upper[row]);
        if (is_open_below && is_open_above) return;

        auto shape = Sums::BETWEEN;
        if (is_open_below) {
            shape = Sums::BELOW;
        } else if (is_open_above) {
            shape = Sums::ABOVE;
        } else if (lower[row] == upper[row]) {
            shape = Sums::POINT;
            run.log_width = 0;
        }
        sums->add_row(shape, lower[row], upper[row], run);
    });
    sums->finish();
}

// A response with its link, whatever the link's family is. Each member calls `add_link_sums`.
struct LinkedResponse {
    std::function<void(const Nodes&, double*)> add_logliks;
    std::function<void(const Nodes&, double*)> add_derivatives;
};

// Return a response with its link. It keeps the arrays alive. The arguments are the members of `ResponseRows`.
template <class Link>
LinkedResponse linked_response(const Link& link, const std::array<double, 3>& theta, const SideColumns& side,
                               const Column& log_widths, const Keys& units, const Weights& weights) {
    const ResponseRows rows{theta, side, log_widths, units, weights};
    return {[=](const Nodes& nodes, double* out) { add_link_sums<Link, 1>(link, rows, nodes, out); },
            [=](const Nodes& nodes, double* out) {
                add_link_sums<Link, N_BOX_TERMS_WITHOUT_BOUNDS>(link, rows, nodes, out);
            }};
}

// Return, at each node, the log-likelihood of some responses together. Each has the factors on its own link's scale.
// One call for many responses keeps threads from waiting for the interpreter's lock between them.
// Reference: `TiedResponse.logliks` in copulas/factors/link_sums.py.
inline nb::object link_logliks(const std::vector<const LinkedResponse*>& responses, const Positions& starts,
                               const Positions& counts, const std::vector<Column>& factors) {
    require(!factors.empty() && factors.size() == responses.size(), "each response needs its factors");
    const Size n_nodes = length(factors[0]);
    const auto out = OutputArray<>::zeros(n_nodes);
    {
        const ReleasedGil released;
        for (std::size_t k = 0; k < responses.size(); ++k) {
            require(responses[k] != nullptr, "a response is None");
            require_length(factors[k], n_nodes);
            responses[k]->add_logliks({starts, counts, factors[k]}, out.data);
        }
    }
    return out.array;
}

// Return one response's log-likelihood at each node with its two derivatives, as (3, nodes).
// Reference: `TiedResponse.derivatives` in copulas/factors/link_sums.py.
inline nb::object link_derivatives(const LinkedResponse& response, const Positions& starts, const Positions& counts,
                                   const Column& factors) {
    const auto out = OutputArray<>::zeros(Size{N_BOX_TERMS_WITHOUT_BOUNDS}, length(factors));
    {
        const ReleasedGil released;
        response.add_derivatives({starts, counts, factors}, out.data);
    }
    return out.array;
}

// Return each row's log P(U ≤ u | V = v) under a link, for 0 < u < 1. x and y are u and v on the link's scale.
// Reference: the copula's own `log_conditional_cdf`.
template <class Link>
nb::object log_conditional_cdf(const Link& link, double theta, const Column& x, const Column& y) {
    const LinkJet parameter = link_jet(theta);
    return map_rows([&](Real x_i, Real y_i) INLINE_LAMBDA { return link.log_below(x_i, y_i, parameter).value; }, x, y);
}

// Return each row's log u with P(U ≤ u | V = v) = p under a link, for 0 < p < 1. y is v on the link's scale.
// Reference: the copula's own `log_conditional_quantile`.
template <class Link>
nb::object log_conditional_quantile(const Link& link, double theta, const Column& log_p, const Column& y) {
    return map_rows([&](Real log_p_i, Real y_i) { return link.log_quantile(log_p_i, y_i, theta); }, log_p, y);
}

}  // namespace mglm::MGLM_MODULE

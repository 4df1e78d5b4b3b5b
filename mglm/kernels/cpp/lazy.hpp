// Lazy columns: formulas on the rows that are worked out a strip at a time, so that no column is ever stored.
//
// Python builds a graph of `Step`s, by ordinary arithmetic on `Lazy` columns. A `Program` then takes each strip of rows
// through all the steps, while the strip is in the fastest cache. The other headers named lazy_… define the steps.
#pragma once
#include <functional>
#include <map>
#include <memory>
#include <string_view>
#include <tuple>
#include <unordered_map>
#include <vector>

#include "arrays.hpp"

namespace mglm::MGLM_MODULE {

// The number of rows of a column that is the same on all rows.
constexpr Size ANY_LENGTH = -1;

// Where one column's current strip is held. A column of numbers uses `values`, and a column of keys uses `keys`.
struct Slot {
    Strip<> values;
    Strip<Key> keys;
};

// What a step is given for each strip.
//
// A step computes whole strips. Beyond the last row, every column repeats that row, so those lanes are safe to use.
struct StripWork {
    Size start;   // The strip's first row.
    Size n_rows;  // How many of its rows exist.
    Slot* const* inputs;
    Slot* const* outputs;

    // Return the vector at row i of the strip, from input number k.
    INLINE Real input(Size k, Size i) const { return load(&inputs[k]->values[i]); }

    // Write the vector at row i of the strip, to output number k.
    INLINE void set_output(Size k, Size i, Real x) const { store(&outputs[k]->values[i], x); }
};

struct Step;

// A lazy column: one of a step's outputs, times a `factor`. So to multiply a column by a number costs nothing.
struct Lazy {
    std::shared_ptr<const Step> step;
    Size output = 0;
    double factor = 1;
};

// What a step does. Two steps that agree in this, and have the same inputs, are worked out only once.
struct Operation {
    std::string_view name;
    std::array<double, 3> numbers{};  // Any numbers that the result depends on.
    const void* data = nullptr;       // Any array or object that it depends on. The step keeps that alive.
};

// One stage of a formula: a function from the strips of some columns to the strips of others.
struct Step {
    Operation operation;
    std::vector<Lazy> inputs;  // The step sees these without their factors.
    Size n_outputs;
    Size n_rows;
    std::function<void(const StripWork&)> compute;
};

// Return the length that two columns share. Raise a ValueError if they differ.
inline Size common_length(Size first, Size second) {
    require(first == second || first == ANY_LENGTH || second == ANY_LENGTH, "the columns differ in length");
    return std::max(first, second);
}

// Return the outputs of a new step. A step that reads an array gives its `n_rows`, and any other has those of its
// inputs.
inline std::vector<Lazy> new_step(const Operation& operation, std::vector<Lazy> inputs, Size n_outputs,
                                  std::function<void(const StripWork&)> compute, Size n_rows = ANY_LENGTH) {
    for (const Lazy& input : inputs) n_rows = common_length(n_rows, input.step->n_rows);
    const auto step = std::make_shared<Step>(Step{operation, std::move(inputs), n_outputs, n_rows, std::move(compute)});
    std::vector<Lazy> outputs;
    outputs.reserve(n_outputs);
    for (Size k = 0; k < n_outputs; ++k) outputs.push_back({step, k});
    return outputs;
}

// One pass over some rows, in which *consumers* take lazy columns a strip at a time, to store them or to add them up.
//
// Only the steps that a consumer needs are run. A *value* is a number for one output of one distinct step.
class Program {
   public:
    explicit Program(Size n_rows) : n_rows(n_rows) { require(n_rows >= 0, "the number of rows is negative"); }

    // Return the number of a column's value, apart from its factor. Columns with the same formula get the same number.
    Size value_of(const Lazy& column) {
        common_length(n_rows, column.step->n_rows);
        return nodes[node_of(column.step)].first_value + column.output;
    }

    // Have `consume` called for each strip, with the columns that have these `values` as its inputs.
    void add_consumer(std::vector<Size> values, std::function<void(const StripWork&)> consume) {
        const auto step = std::make_shared<Step>(Step{{"consumer"}, {}, 0, n_rows, std::move(consume)});
        nodes.push_back({step, std::move(values), 0});
        schedule(static_cast<Size>(nodes.size()) - 1);
    }

    // Take every strip through the steps, with the interpreter's lock released.
    void run() {
        const ReleasedGil released;
        std::vector<Slot> slots(assign_slots());
        std::vector<Call> calls;
        for (const Size node : order) {
            Call call = call_of(nodes[node], slots);
            // A column that is the same on all rows is worked out once.
            if (nodes[node].step->n_rows == ANY_LENGTH) {
                call(0, STRIP);
            } else {
                calls.push_back(std::move(call));
            }
        }
        for (Size start = 0; start < n_rows; start += STRIP) {
            for (const Call& call : calls) call(start, std::min(STRIP, n_rows - start));
        }
    }

   private:
    // A distinct step, with the values that it reads and the first that it writes.
    struct Node {
        std::shared_ptr<const Step> step;
        std::vector<Size> input_values;
        Size first_value;
        bool is_scheduled = false;
    };

    // A step with the slots that it reads and writes.
    struct Call {
        const Step* step;
        std::vector<Slot*> inputs;
        std::vector<Slot*> outputs;

        void operator()(Size start, Size n_in_strip) const {
            step->compute({start, n_in_strip, inputs.data(), outputs.data()});
        }
    };

    // The numbers are compared by their bits, since NaN has no place in an order.
    using Formula = std::tuple<std::vector<Size>, std::string_view, std::array<std::uint64_t, 3>, const void*>;

    Size n_rows;
    std::vector<Node> nodes;
    std::vector<Size> order;  // The nodes that are needed, each after those that it reads.
    std::vector<Size> node_of_value;
    std::vector<Size> slot_of_value;
    std::unordered_map<std::shared_ptr<const Step>, Size> node_of_step;
    std::map<Formula, Size> node_of_formula;

    // Return the number of a step's node, which is new unless an earlier step has the same formula.
    Size node_of(const std::shared_ptr<const Step>& step) {
        if (const auto known = node_of_step.find(step); known != node_of_step.end()) return known->second;

        std::vector<Size> inputs;
        inputs.reserve(step->inputs.size());
        for (const Lazy& input : step->inputs) inputs.push_back(value_of(input));
        const Operation& operation = step->operation;
        if (operation.name == "multiply") std::sort(inputs.begin(), inputs.end());

        const auto numbers = bit_cast<std::array<std::uint64_t, 3>>(operation.numbers);
        const auto [entry, is_new] =
            node_of_formula.try_emplace({inputs, operation.name, numbers, operation.data}, nodes.size());
        if (is_new) {
            nodes.push_back({step, inputs, static_cast<Size>(node_of_value.size())});
            node_of_value.insert(node_of_value.end(), step->n_outputs, entry->second);
        }
        return node_of_step[step] = entry->second;
    }

    // Add a node to the order of the steps, after any that it reads and that are not there yet.
    void schedule(Size node) {
        if (nodes[node].is_scheduled) return;
        nodes[node].is_scheduled = true;
        for (const Size value : nodes[node].input_values) schedule(node_of_value[value]);
        order.push_back(node);
    }

    // Give each value a slot, and return the number of slots. A slot is used again once its value has had its last
    // reader, which keeps the slots few enough for the cache. A step's outputs get their slots before its inputs' are
    // freed, so no step writes where it reads.
    Size assign_slots() {
        std::vector<Size> n_readers(node_of_value.size());
        for (const Size node : order) {
            for (const Size value : nodes[node].input_values) ++n_readers[value];
        }

        slot_of_value.resize(node_of_value.size());
        Size n_slots = 0;
        std::vector<Size> free_slots;
        const auto release_if_unread = [&](Size value) {
            const bool is_constant = nodes[node_of_value[value]].step->n_rows == ANY_LENGTH;
            if (n_readers[value] == 0 && !is_constant) free_slots.push_back(slot_of_value[value]);
        };
        for (const Size number : order) {
            const Node& node = nodes[number];
            const Size end = node.first_value + node.step->n_outputs;
            for (Size value = node.first_value; value < end; ++value) {
                // A constant is written only once, so no other value may ever have its slot.
                if (free_slots.empty() || node.step->n_rows == ANY_LENGTH) free_slots.push_back(n_slots++);
                slot_of_value[value] = free_slots.back();
                free_slots.pop_back();
            }
            for (Size value = node.first_value; value < end; ++value) release_if_unread(value);
            for (const Size value : node.input_values) {
                --n_readers[value];
                release_if_unread(value);
            }
        }
        return n_slots;
    }

    // Return a node's step with the addresses of its slots.
    Call call_of(const Node& node, std::vector<Slot>& slots) const {
        Call call{node.step.get(), {}, {}};
        for (const Size value : node.input_values) call.inputs.push_back(&slots[slot_of_value[value]]);
        for (Size k = 0; k < node.step->n_outputs; ++k)
            call.outputs.push_back(&slots[slot_of_value[node.first_value + k]]);
        return call;
    }
};

// Return some lazy columns as arrays of `n_rows` rows, from one pass. The steps that they share are run once.
inline std::vector<nb::object> evaluate(const std::vector<Lazy>& columns, Size n_rows) {
    Program program(n_rows);
    std::vector<nb::object> arrays;
    for (const Lazy& column : columns) {
        const auto out = OutputArray<>::empty(n_rows);
        arrays.push_back(out.array);
        program.add_consumer({program.value_of(column)},
                             [data = out.data, factor = column.factor](const StripWork& work) {
                                 for (Size i = 0; i < work.n_rows; i += LANES) {
                                     store(data + work.start + i, factor * work.input(0, i), work.n_rows - i);
                                 }
                             });
    }
    program.run();
    return arrays;
}

}  // namespace mglm::MGLM_MODULE

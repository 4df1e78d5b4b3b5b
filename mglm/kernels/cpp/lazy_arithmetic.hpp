// The elementary steps of lazy columns: arrays, keys, look-ups, arithmetic and functions. Their reference is NumPy.
#pragma once
#include "lazy.hpp"
#include "normal.hpp"
#include "tables.hpp"

namespace mglm::MGLM_MODULE {

// A column whose rows need not lie side by side, such as one column of a matrix.
using StridedColumn = nb::ndarray<const double, nb::ndim<1>, nb::device::cpu>;

// Return the lazy column whose rows are `function(inputs...)`. The function takes vectors, without their factors.
template <class Function, class... Inputs>
Lazy elementwise(const Operation& operation, Function function, const Inputs&... inputs) {
    const auto compute = [function](const StripWork& work) {
        constexpr Size N_INPUTS = sizeof...(Inputs);
        // Local copies let the compiler see that the stores do not change them.
        const Function local_function = function;
        std::array<const double*, N_INPUTS> strips{};
        for (Size k = 0; k < N_INPUTS; ++k) strips[k] = work.inputs[k]->values.data();
        double* const out = work.outputs[0]->values.data();
        by_vectors<4>(
            STRIP,
            [&](Size i) INLINE_LAMBDA {
                return std::apply([&](auto... strip) INLINE_LAMBDA { return local_function(load(strip + i)...); },
                                  strips);
            },
            [out](Size i, Real x) { store(out + i, x); });
    };
    return new_step(operation, {inputs...}, 1, compute)[0];
}

// Return the lazy column that has this number on every row.
inline Lazy constant(double number) {
    static const auto ones = new_step({"ones"}, {}, 1, [](const StripWork& work) { work.outputs[0]->values.fill(1); });
    return {ones[0].step, 0, number};
}

inline bool is_constant(const Lazy& x) { return x.step == constant(1).step; }

// Return the lazy column that reads an array.
inline Lazy read_array(const StridedColumn& array) {
    const auto read = [array](const StripWork& work) {
        Strip<>& out = work.outputs[0]->values;
        const Size stride = array.stride(0);
        const double* first = array.data() + work.start * stride;
        if (stride == 1 && work.n_rows == STRIP) {
            // The rows are fetched from memory this many strips before they are needed.
            constexpr Size STRIPS_AHEAD = 4;
            const Size later_start = work.start + STRIPS_AHEAD * STRIP;
            prefetch(array.data(), later_start, std::min(later_start + STRIP, length(array)));
            fill_strip(out, STRIP, [&](Size i) { return load(first + i); });
            return;
        }
        for (Size i = 0; i < work.n_rows; ++i) out[i] = first[i * stride];
        std::fill(out.begin() + work.n_rows, out.end(), out[work.n_rows - 1]);
    };
    const auto stride = static_cast<double>(array.stride(0));
    return new_step({"array", {stride}, array.data()}, {}, 1, read, length(array))[0];
}

// A lazy column of keys. Each key is checked to lie in 0, …, n_keys − 1 when it is read.
struct LazyKeys {
    Lazy column;
    Size n_keys;

    LazyKeys(const Keys& keys, Size n_keys) : n_keys(n_keys) {
        const auto read = [keys, reader = KeyColumn(keys, length(keys), n_keys)](const StripWork& work) {
            Strip<Key>& out = work.outputs[0]->keys;
            reader.read_strip(work.start, work.n_rows, out);
            std::fill(out.begin() + work.n_rows, out.end(), out[work.n_rows - 1]);
        };
        const Operation operation{
            "keys", {static_cast<double>(n_keys), static_cast<double>(keys.itemsize())}, keys.data()};
        column = new_step(operation, {}, 1, read, length(keys))[0];
    }

    // Return each row's entry in a `table` that has one for each key.
    Lazy look_up(const Column& table) const {
        require_length(table, n_keys);
        const auto compute = [table](const StripWork& work) {
            const Key* __restrict keys = work.inputs[0]->keys.data();
            const double* __restrict entries = table.data();
            double* __restrict out = work.outputs[0]->values.data();
#pragma GCC unroll 8
            for (Size i = 0; i < STRIP; ++i) out[i] = entries[keys[i]];
        };
        return new_step({"look up", {}, table.data()}, {column}, 1, compute)[0];
    }
};

// Return x times a number.
inline Lazy times(const Lazy& x, double number) { return {x.step, x.output, x.factor * number}; }

// Return the same column with a factor of 1, for a step that does not allow for factors.
inline Lazy with_unit_factor(const Lazy& x) {
    if (x.factor == 1) return x;
    return elementwise({"scale", {x.factor}}, [factor = x.factor](Real a) { return factor * a; }, x);
}

inline Lazy add(const Lazy& x, const Lazy& y) {
    const double a = x.factor;
    const double b = y.factor;
    if (is_constant(x)) return is_constant(y) ? constant(a + b) : add(y, x);
    if (is_constant(y)) return elementwise({"shift", {a, b}}, [=](Real first) { return a * first + b; }, x);
    return elementwise({"add", {a, b}}, [=](Real first, Real second) { return a * first + b * second; }, x, y);
}

inline Lazy subtract(const Lazy& x, const Lazy& y) { return add(x, times(y, -1)); }

inline Lazy multiply(const Lazy& x, const Lazy& y) {
    if (is_constant(x)) return times(y, x.factor);
    if (is_constant(y)) return times(x, y.factor);
    return times(elementwise({"multiply"}, [](Real a, Real b) { return a * b; }, x, y), x.factor * y.factor);
}

inline Lazy divide(const Lazy& x, const Lazy& y) {
    if (is_constant(y)) return times(x, 1 / y.factor);
    return times(elementwise({"divide"}, [](Real a, Real b) { return a / b; }, x, y), x.factor / y.factor);
}

// Return FUNCTION(x), for a function on vectors that has this `name`.
template <Real (*FUNCTION)(Real)>
Lazy apply(std::string_view name, const Lazy& x) {
    if (is_constant(x)) return constant(to_lanes(FUNCTION(broadcast(x.factor)))[0]);
    return elementwise(
        {name, {x.factor}}, [factor = x.factor](Real a) INLINE_LAMBDA { return FUNCTION(factor * a); }, x);
}

// Return √x. A column's factor is taken out of the root, so that columns which are in proportion share the work.
inline Lazy square_root(const Lazy& x) {
    if (!(x.factor > 0)) return apply<sqrt>("sqrt", x);
    return times(apply<sqrt>("sqrt", {x.step, x.output}), std::sqrt(x.factor));
}

// Return x moved into [low, high]. A NaN passes through.
inline Lazy clipped(const Lazy& x, double low, double high) {
    if (is_constant(x)) return constant(std::clamp(x.factor, low, high));
    const double factor = x.factor;
    return elementwise({"clip", {factor, low, high}}, [=](Real a) { return clip(factor * a, low, high); }, x);
}

// Return 1 on the rows where low < x ≤ high, and 0 on the others.
inline Lazy is_between(const Lazy& x, double low, double high) {
    const auto test = [=](Real a) { return a > low ? indicator(a <= high) : Real{}; };
    return elementwise({"is between", {low, high}}, test, with_unit_factor(x));
}

// Return x on the rows where `condition` is not zero, and y on the others.
inline Lazy choose(const Lazy& condition, const Lazy& x, const Lazy& y) {
    const double a = x.factor;
    const double b = y.factor;
    const auto select = [=](Real is_first, Real first, Real second) { return is_first != 0 ? a * first : b * second; };
    return elementwise({"choose", {a, b}}, select, with_unit_factor(condition), x, y);
}

// Return four columns from a `Table`, which `pieces`, `low` and `high` describe: its function at x, that function's
// derivative, its second function, and a flag of 1 where x is at or beyond an end. There, the middle two are zero.
inline std::vector<Lazy> interpolate(const Lazy& x, const Matrix& pieces, double low, double high) {
    const auto compute = [pieces, table = Table(pieces, low, high)](const StripWork& work) {
        const StripLookup lookup(table, work.inputs[0]->values, STRIP);
        by_vectors(
            STRIP, [&](Size i) INLINE_LAMBDA { return lookup[i]; },
            [&](Size i, const Table::Entry& entry) {
                const Real is_inside = table.is_inside(work.input(0, i));
                work.set_output(0, i, entry.value);
                work.set_output(1, i, entry.derivative * is_inside);
                work.set_output(2, i, entry.second_function * is_inside);
                work.set_output(3, i, 1 - is_inside);
            });
    };
    return new_step({"interpolate", {low, high}, pieces.data()}, {with_unit_factor(x)}, 4, compute);
}

}  // namespace mglm::MGLM_MODULE

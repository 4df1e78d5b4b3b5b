// NumPy's arrays as the kernels see them, and the loops over their rows.
//
// Every array is stored row by row ("C order"). An argument of another type or layout is first copied into that form.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include <optional>
#include <stdexcept>
#include <type_traits>

#include "lanes.hpp"

namespace mglm::MGLM_MODULE {

namespace nb = nanobind;

// A read-only array of T with N_AXES axes.
template <class T, int N_AXES = 1>
using InputArray = nb::ndarray<const T, nb::ndim<N_AXES>, nb::c_contig, nb::device::cpu>;
using Column = InputArray<double>;
using Matrix = InputArray<double, 2>;
// A column that may be None, which stands for a column of ones.
using Weights = std::optional<Column>;
// A column of keys, which are signed integers of any width. Kernels read it through a `KeyColumn`.
using Keys = nb::ndarray<nb::ro, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

// A key within a kernel, where it is a position in a table.
using Key = std::int32_t;
constexpr Size MAX_KEYS = std::numeric_limits<Key>::max();

// While a variable of this type exists, Python's global interpreter lock is released, so other threads may run Python.
// No Python object may be made or changed in that time.
using ReleasedGil = nb::gil_scoped_release;

// Return the length of an array along an axis, which by default is the first.
template <class Array>
Size length(const Array& array, int axis = 0) {
    return static_cast<Size>(array.shape(axis));
}

// Raise a ValueError in Python with this message, unless the condition holds.
inline void require(bool condition, const char* message) {
    if (!condition) throw std::invalid_argument(message);
}

// Raise a ValueError unless the array's first axis has the expected length.
template <class Array>
void require_length(const Array& array, Size expected) {
    require(length(array) == expected, "the columns differ in length");
}

// Raise a ValueError if an optional array is given and its first axis does not have the expected length.
template <class Array>
void require_length(const std::optional<Array>& array, Size expected) {
    if (array) require_length(*array, expected);
}

// Return a pointer to an array's numbers, after checking that it has `n_rows` rows.
template <class Array>
auto checked_data(const Array& array, Size n_rows) {
    require_length(array, n_rows);
    return array.data();
}

// Return a pointer to an optional array's numbers, after checking that it has `n_rows` rows. None gives a null pointer.
template <class Array>
auto checked_data(const std::optional<Array>& array, Size n_rows) {
    return array ? checked_data(*array, n_rows) : nullptr;
}

// Ask the processor to start reading rows `start` to `stop` of a column into its cache. This changes no result.
INLINE void prefetch([[maybe_unused]] const double* column, [[maybe_unused]] Size start, [[maybe_unused]] Size stop) {
#ifdef __GNUC__
    constexpr Size ROWS_PER_LINE = CACHE_LINE_BYTES / sizeof(double);
    for (Size row = start; row < stop; row += ROWS_PER_LINE) __builtin_prefetch(column + row);
#endif
}

// A column of keys that is read a strip at a time, with a check that each key lies in 0, …, n_keys − 1.
// The keys may be 1, 2, 4 or 8 bytes wide. Narrow ones are quicker, because there is less memory to read.
class KeyColumn {
   public:
    // Check that `keys` holds `n_rows` signed integers. Their values are checked when they are read.
    KeyColumn(const Keys& keys, Size n_rows, Size n_keys)
        : data(checked_data(keys, n_rows)), bytes_per_key(keys.itemsize()), n_keys(n_keys) {
        require(keys.dtype().code == nb::dtype<Key>().code, "keys must be signed integers");
        require(n_keys >= 0 && n_keys <= MAX_KEYS, "there are too many keys");
    }

    // Copy the keys of `n_rows` rows, from row `start`, into `out`. Raise an IndexError if any is out of range.
    void read_strip(Size start, Size n_rows, Strip<Key>& out) const {
        if (bytes_per_key == 1) return read_as<std::int8_t>(start, n_rows, out.data());
        if (bytes_per_key == 2) return read_as<std::int16_t>(start, n_rows, out.data());
        if (bytes_per_key == 4) return read_as<std::int32_t>(start, n_rows, out.data());
        read_as<std::int64_t>(start, n_rows, out.data());
    }

   private:
    const void* data;
    std::size_t bytes_per_key;
    Size n_keys;

    // Copy `n_rows` keys of the type `Stored`, from row `start`, into `out`. Raise an IndexError for a bad key.
    // As an unsigned number a negative key is huge, so the largest key alone shows whether all are in range.
    template <class Stored>
    void read_as(Size start, Size n_rows, Key* __restrict out) const {
        using Unsigned = std::conditional_t<sizeof(Stored) == 8, std::uint64_t, std::uint32_t>;
        const Stored* __restrict keys = static_cast<const Stored*>(data) + start;
        Unsigned largest = 0;
        for (Size i = 0; i < n_rows; ++i) {
            const auto key = static_cast<Unsigned>(keys[i]);  // NOLINT(bugprone-signed-char-misuse): a key is a number
            largest = std::max(largest, key);
            out[i] = static_cast<Key>(key);
        }
        if (largest >= static_cast<Unsigned>(n_keys)) throw std::out_of_range("a key is out of range");
    }
};

// Call `work(start, n_in_strip)` for each strip of `n_rows` rows, in order, with the interpreter's lock released.
// `start` is the strip's first row. `n_in_strip` is STRIP for every strip but perhaps the last.
template <class Work>
INLINE void by_strips(Size n_rows, Work work) {
    const ReleasedGil released;
    for (Size start = 0; start < n_rows; start += STRIP) work(start, std::min(STRIP, n_rows - start));
}

// Call `work(row, key)` for each row of a column of keys, in order. The caller has released the interpreter's lock.
// Raise an IndexError unless every key lies in 0, …, n_keys − 1.
template <class Work>
INLINE void for_each_keyed_row(const Keys& keys, Size n_keys, Work work) {
    const KeyColumn column(keys, length(keys), n_keys);
    for (Size start = 0; start < length(keys); start += STRIP) {
        const Size n_in_strip = std::min(STRIP, length(keys) - start);
        Strip<Key> strip_keys;
        column.read_strip(start, n_in_strip, strip_keys);
#pragma GCC unroll 4
        for (Size i = 0; i < n_in_strip; ++i) work(start + i, static_cast<Size>(strip_keys[i]));
    }
}

// Call `for_each_keyed_row` with the interpreter's lock released.
template <class Work>
INLINE void by_keyed_rows(const Keys& keys, Size n_keys, Work work) {
    const ReleasedGil released;
    for_each_keyed_row(keys, n_keys, work);
}

// A new array of T for a kernel's result. NumPy allocates it, so that Python's tools for measuring memory see it.
template <class T = double>
struct OutputArray {
    nb::object array;  // What the kernel returns to Python.
    T* data;           // Where the kernel writes, row by row.

    // Return an array of this shape whose entries are not initialised.
    template <class... Shape>
    static OutputArray empty(Shape... shape) {
        return allocate("empty", shape...);
    }

    // Return an array of zeros of this shape.
    template <class... Shape>
    static OutputArray zeros(Shape... shape) {
        return allocate("zeros", shape...);
    }

   private:
    // Return NumPy's name for T, which is a double or a signed integer of 8, 4 or 2 bytes.
    static constexpr const char* dtype_name() {
        if (std::is_same_v<T, double>) return "f8";
        if (sizeof(T) == 8) return "i8";
        if (sizeof(T) == 4) return "i4";
        return "i2";
    }

    // Return the array that `numpy.<numpy_function>(shape, dtype)` makes, with a pointer to its numbers.
    template <class... Shape>
    static OutputArray allocate(const char* numpy_function, Shape... shape) {
        static const nb::handle numpy = nb::module_::import_("numpy").release();
        const nb::object array = numpy.attr(numpy_function)(nb::make_tuple(shape...), dtype_name());
        T* data = nb::cast<nb::ndarray<T, nb::c_contig>>(array, /*convert=*/false).data();
        return {array, data};
    }
};

// Return the new column whose row i is `function(first[i], others[i]...)`. All columns must have the same length.
// `function` takes and returns vectors. Lanes beyond the last row are given ones, and their results are dropped.
template <class Function, class... Columns>
nb::object map_rows(const Function& function, const Column& first, const Columns&... others) {
    const Size n_rows = length(first);
    (require_length(others, n_rows), ...);
    const auto out = OutputArray<>::empty(n_rows);

    by_strips(n_rows, [&](Size start, Size n_in_strip) {
        const auto map_strips = [&](const auto&... strips) {
            by_vectors(
                n_in_strip, [&](Size i) { return function(strips[i]...); },
                [&](Size i, Real result) {
                    if (i < n_in_strip) store(out.data + start + i, result, n_in_strip - i);
                });
        };
        map_strips(PaddedStrip(first.data(), start, n_in_strip, /*padding=*/1),
                   PaddedStrip(others.data(), start, n_in_strip, /*padding=*/1)...);
    });
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

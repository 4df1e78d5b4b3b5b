// NumPy's arrays as kernels see them. An argument of another type or layout is copied into this one.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include <optional>
#include <stdexcept>

#include "lanes.hpp"

namespace mglm::MGLM_MODULE {

namespace nb = nanobind;

using Key = std::int64_t;
template <class T, int Axes = 1>
using In = nb::ndarray<const T, nb::ndim<Axes>, nb::c_contig, nb::device::cpu>;
using Column = In<double>;
using Matrix = In<double, 2>;
using Keys = nb::ndarray<nb::ro, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Weights = std::optional<Column>;
// From here to the end of the scope, other threads may run Python.
using Unlocked = nb::gil_scoped_release;

template <class Array>
Size length(const Array& array, int axis = 0) {
    return static_cast<Size>(array.shape(axis));
}

inline void require(bool holds, const char* fault) {
    if (!holds) throw std::invalid_argument(fault);
}

template <class Array>
auto rows_of(const Array& column, Size rows) {
    require(length(column) == rows, "the columns differ in length");
    return column.data();
}

template <class Array>
auto rows_of(const std::optional<Array>& column, Size rows) {
    return column ? rows_of(*column, rows) : nullptr;
}

INLINE void prefetch([[maybe_unused]] const void* data, [[maybe_unused]] Size start, [[maybe_unused]] Size stop) {
#ifdef __GNUC__
    for (Size at = start; at < stop; at += 64) __builtin_prefetch(static_cast<const char*>(data) + at);
#endif
}

using Index = std::int32_t;

// A column of signed integers of any width, which must lie below `size`. Narrow ones spare most of the reading.
class KeyColumn {
   public:
    KeyColumn(const Keys& keys, Size rows, Size size) : data(rows_of(keys, rows)), width(keys.itemsize()), size(size) {
        require(keys.dtype().code == nb::dtype<Key>().code, "keys must be signed integers");
        require(size >= 0 && size <= std::numeric_limits<Index>::max(), "there are too many keys");
    }

    void strip(Size start, Size count, Strip<Index>& out) const {
        const bool valid = width == 1   ? widened<std::int8_t>(start, count, out.data())
                           : width == 2 ? widened<std::int16_t>(start, count, out.data())
                           : width == 4 ? widened<std::int32_t>(start, count, out.data())
                                        : widened<std::int64_t>(start, count, out.data());
        if (!valid) throw std::out_of_range("a key is out of range");
    }

   private:
    const void* data;
    std::size_t width;
    Size size;

    template <class T>
    bool widened(Size start, Size count, Index* __restrict out) const {
        using Wide = std::conditional_t<sizeof(T) == 8, std::uint64_t, std::uint32_t>;
        const T* __restrict keys = static_cast<const T*>(data) + start;
        Wide highest = 0;
        for (Size i = 0; i < count; ++i) {
            const auto key = static_cast<Wide>(keys[i]);  // NOLINT(bugprone-signed-char-misuse): a code is a number
            highest = std::max(highest, key), out[i] = static_cast<Index>(key);
        }
        return highest < static_cast<Wide>(size);
    }
};

// Calls `work(start, count)` for each strip of the rows, without the interpreter's lock.
template <class Work>
INLINE void by_strips(Size rows, Work work) {
    const Unlocked unlocked;
    for (Size start = 0; start < rows; start += STRIP) work(start, std::min(STRIP, rows - start));
}

// Calls `work(row, key)` for each row, likewise.
template <class Work>
INLINE void by_rows(const Keys& key, Size size, Work work) {
    const KeyColumn column(key, length(key), size);
    by_strips(length(key), [&](Size start, Size count) {
        Strip<Index> keys;
        column.strip(start, count, keys);
#pragma GCC unroll 4
        for (Size i = 0; i < count; ++i) work(start + i, static_cast<Size>(keys[i]));
    });
}

// A result. NumPy allocates it, so that Python's tools for memory see it.
template <class T = double>
struct Out {
    nb::object array;
    T* data;

    template <class... Shape>
    static Out empty(Shape... shape) {
        return made("empty", shape...);
    }
    template <class... Shape>
    static Out zeros(Shape... shape) {
        return made("zeros", shape...);
    }

   private:
    template <class... Shape>
    static Out made(const char* how, Shape... shape) {
        static const nb::handle numpy = nb::module_::import_("numpy").release();
        const char* type = std::is_same_v<T, double> ? "f8" : sizeof(T) == 8 ? "i8" : sizeof(T) == 4 ? "i4" : "i2";
        const nb::object array = numpy.attr(how)(nb::make_tuple(shape...), type);
        return {array, nb::cast<nb::ndarray<T, nb::c_contig>>(array, false).data()};
    }
};

// A new array of a function of the columns, which all have one length.
template <class Function, class... Columns>
nb::object mapped(const Function& function, const Column& x, const Columns&... others) {
    const Size rows = length(x);
    (rows_of(others, rows), ...);
    const auto out = Out<>::empty(rows);
    by_strips(rows, [&](Size start, Size count) {
        const auto apply = [&](const auto&... own) {
            by_vectors(
                count, [&](Size i) { return function(own[i]...); },
                [&](Size i, Real found) {
                    if (i < count) store(out.data + start + i, found, count - i);
                });
        };
        apply(Padded(x.data(), start, count, 1), Padded(others.data(), start, count, 1)...);
    });
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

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
template <class T, int Axes = 1> using In = nb::ndarray<const T, nb::ndim<Axes>, nb::c_contig, nb::device::cpu>;
using Column = In<double>;
using Matrix = In<double, 2>;
using Keys = In<Key>;
using Weights = std::optional<Column>;
// From here to the end of the scope, other threads may run Python.
using Unlocked = nb::gil_scoped_release;

template <class Array> Size length(const Array& array, int axis = 0) { return static_cast<Size>(array.shape(axis)); }

inline void require(bool holds, const char* fault) {
    if (!holds) throw std::invalid_argument(fault);
}

template <class Array> auto rows_of(const Array& column, Size rows) {
    require(length(column) == rows, "the columns differ in length");
    return column.data();
}

template <class Array> auto rows_of(const std::optional<Array>& column, Size rows) {
    return column ? rows_of(*column, rows) : nullptr;
}

INLINE Key checked(Key key, Size size) {
    if (static_cast<std::uint64_t>(key) >= static_cast<std::uint64_t>(size)) throw std::out_of_range("a key is out of range");
    return key;
}

// A result. NumPy allocates it, so that Python's tools for memory see it.
template <class T = double> struct Out {
    nb::object array;
    T* data;

    template <class... Shape> static Out empty(Shape... shape) { return made("empty", shape...); }
    template <class... Shape> static Out zeros(Shape... shape) { return made("zeros", shape...); }

   private:
    template <class... Shape> static Out made(const char* how, Shape... shape) {
        static const nb::handle numpy = nb::module_::import_("numpy").release();
        const char* type = std::is_same_v<T, double> ? "f8" : sizeof(T) == 8 ? "i8" : sizeof(T) == 4 ? "i4" : "i1";
        const nb::object array = numpy.attr(how)(nb::make_tuple(shape...), type);
        return {array, nb::cast<nb::ndarray<T, nb::c_contig>>(array, false).data()};
    }
};

// A new array of a function of the columns, which all have one length.
template <class Function, class... Columns> nb::object mapped(Function function, const Column& x, const Columns&... others) {
    const Size rows = length(x);
    (rows_of(others, rows), ...);
    const auto out = Out<>::empty(rows);
    {
        const Unlocked unlocked;
        for (Size i = 0; i < rows; i += LANES) {
            store(out.data + i, function(load(x.data() + i, rows - i), load(others.data() + i, rows - i)...), rows - i);
        }
    }
    return out.array;
}

}  // namespace mglm::MGLM_MODULE

// What every source file needs to offer its routines to Python.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <vector>

namespace sparsechan {

namespace py = pybind11;

// An argument in C order. Other layouts and types are copied on the way in.
template <typename T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

// A source file adds its routines to the module by defining one static Binding.
struct Binding {
    using Function = void (*)(py::module_&);
    explicit Binding(Function bind) { all().push_back(bind); }
    static std::vector<Function>& all();
};

// Raises ValueError in Python.
inline void require(bool holds, const char* message)
{
    if (!holds)
        throw std::invalid_argument(message);
}

} // namespace sparsechan

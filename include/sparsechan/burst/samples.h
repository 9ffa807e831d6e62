// The samples that the burst routines read: a stretch of each row of a longer buffer, which is not copied.
#pragma once

#include <sparsechan/binding.h>

#include <algorithm>
#include <complex>

namespace sparsechan::burst {

using Complex = std::complex<float>;

inline bool has_shape(const py::array& array, std::initializer_list<py::ssize_t> shape)
{
    return std::equal(shape.begin(), shape.end(), array.shape(), array.shape() + array.ndim());
}

class Samples {
public:
    using Given = py::array_t<Complex, py::array::forcecast>;

    explicit Samples(const Given& given) : held(given)
    {
        require(given.ndim() == 2 && given.shape(0) > 0, "samples must have the shape [rx, time]");
        if (given.strides(1) != sizeof(Complex) || given.strides(0) % sizeof(Complex))
            held = Array<Complex>(given);
        antennas = held.shape(0), length = held.shape(1);
        first = held.data(), stride = held.strides(0) / py::ssize_t(sizeof(Complex));
    }

    const Complex* row(py::ssize_t rx) const { return first + rx * stride; }

    py::ssize_t antennas, length;

private:
    Given held;
    const Complex* first;
    py::ssize_t stride;
};

} // namespace sparsechan::burst

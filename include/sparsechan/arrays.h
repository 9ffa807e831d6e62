// Between NumPy's arrays and std::vector.
#pragma once

#include <sparsechan/binding.h>

namespace sparsechan {

template <typename T>
std::vector<T> to_vector(const Array<T>& values)
{
    return {values.data(), values.data() + values.size()};
}

// The array takes over the vector's memory.
template <typename T>
Array<T> to_array(std::vector<T>&& values, std::vector<py::ssize_t> shape)
{
    auto* owned = new std::vector<T>(std::move(values));
    const py::capsule owner(owned, [](void* vector) { delete static_cast<std::vector<T>*>(vector); });
    return Array<T>(std::move(shape), owned->data(), owner);
}

} // namespace sparsechan

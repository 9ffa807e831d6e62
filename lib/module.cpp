#include <sparsechan/binding.h>

std::vector<sparsechan::Binding::Function>& sparsechan::Binding::all()
{
    static std::vector<Function> bindings;
    return bindings;
}

PYBIND11_MODULE(_native, module)
{
    module.doc() = "The C++ kernel. Each routine has a NumPy twin in sparsechan.kernel.";
    for (const auto bind : sparsechan::Binding::all())
        bind(module);
}

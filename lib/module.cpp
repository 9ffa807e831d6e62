#include <sparsechan/constants.h>

namespace sparsechan {

std::vector<Constants::Entry>& Constants::all()
{
    static std::vector<Entry> entries;
    return entries;
}

py::list Constants::read()
{
    const py::object loaded = py::module_::import("sys").attr("modules").attr("get");
    py::list missing;
    for (const Entry& entry : all()) {
        const py::object value = py::getattr(loaded(entry.module), entry.name.c_str(), py::none());
        if (value.is_none())
            missing.append(py::make_tuple(entry.module, entry.name));
        else
            entry.set(value);
    }
    return missing;
}

} // namespace sparsechan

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
    module.def("read_constants", sparsechan::Constants::read);
}

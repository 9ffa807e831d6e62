// A routine's constants stand once, in its NumPy twin, with their units and reasons. C++ only names them:
//
//     SPARSECHAN_CONSTANTS("kernel.lanczos", double, ROUNDING, FRESH_SHARE);
//
// They are variables, which `with_native` fills in before Python can reach the routine. A hot loop that stores values
// of the same type should work on a copy. Only sizes and tables that the compiler must know are stated again.
#pragma once

#include <sparsechan/binding.h>

#include <functional>
#include <sstream>
#include <string>

namespace sparsechan {

class Constants {
public:
    template <typename... Types>
    Constants(const std::string& module, const char* names, Types&... values)
    {
        std::istringstream list(names);
        const auto add = [&](auto& value) {
            std::string name;
            std::getline(list >> std::ws, name, ',');
            all().push_back({"sparsechan." + module, name, [&value](const py::object& given) {
                // Other threads may be reading one that was filled in before.
                if (const auto own = given.cast<std::decay_t<decltype(value)>>(); own != value)
                    value = own;
            }});
        };
        (add(values), ...);
    }

    // Fills in those that Python has defined by now, and returns the module and name of each of the others.
    static py::list read();

private:
    struct Entry {
        std::string module, name;
        std::function<void(const py::object&)> set;
    };
    static std::vector<Entry>& all();
};

} // namespace sparsechan

#define SPARSECHAN_JOINED(first, second) first##second
#define SPARSECHAN_NUMBERED(name, number) SPARSECHAN_JOINED(name, number)
#define SPARSECHAN_CONSTANTS(module, type, ...) \
    inline type __VA_ARGS__; \
    const ::sparsechan::Constants SPARSECHAN_NUMBERED(constants_, __COUNTER__)(module, #__VA_ARGS__, __VA_ARGS__)

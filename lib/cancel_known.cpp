// Taking known resource elements, as their channel passed them, out of received symbols.
#include <sparsechan/binding.h>

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstdint>
#include <cstring>

namespace sparsechan::cancel_known {
namespace {

using Complex = std::complex<float>;
using Writable = py::array_t<Complex, py::array::c_style>;

// The compiler passes std::complex through memory in these scattered loops, which is far slower.
typedef float Pair __attribute__((vector_size(8), aligned(4), may_alias));
constexpr std::uint64_t WITHOUT_SIGNS = 0x7FFFFFFF7FFFFFFF; // Of the bits of a complex value.

Pair pair_of(const Complex& value) { return *reinterpret_cast<const Pair*>(&value); }
Pair times(Pair a, Pair b) { return a * b[0] + Pair{-a[1], a[0]} * b[1]; }

void cancel_known(Writable symbols, py::ssize_t first, const Array<Complex>& rows, const Array<Complex>& weights,
                  const Array<int>& starts, const Array<int>& columns, const Array<Complex>& values, Writable gains,
                  bool fit)
{
    require(symbols.ndim() == 3 && rows.ndim() == 4 && weights.ndim() == 4 && values.ndim() == 2,
            "symbols, rows, weights and values must have 3, 4, 4 and 2 axes");
    const py::ssize_t antennas = rows.shape(0), senders = rows.shape(1), depth = rows.shape(2), width = rows.shape(3);
    const py::ssize_t count = weights.shape(2), held = symbols.shape(1);
    require(weights.shape(0) == antennas && weights.shape(1) == senders && weights.shape(3) == depth
                && symbols.shape(0) == antennas && symbols.shape(2) == width && first >= 0 && first + count <= held,
            "the channel does not fit the symbols");
    const int *start = starts.data(), *column = columns.data();
    require(starts.size() == count + 1 && gains.size() == count && std::is_sorted(start, start + count + 1)
                && start[0] >= 0 && start[count] <= columns.size() && values.shape(0) == columns.size()
                && values.shape(1) == senders,
            "the elements do not fit the channel");
    require(std::all_of(column + start[0], column + start[count], [&](int at) { return at >= 0 && at < width; }),
            "an element is outside the symbol");
    Complex *const grid = symbols.mutable_data(), *const gain = gains.mutable_data();
    const Complex *const sent = values.data(), *const all_rows = rows.data(), *const all_weights = weights.data();
    std::vector<float> heard;
    for (py::ssize_t symbol = 0; symbol < count; ++symbol) {
        const int begin = start[symbol], elements = start[symbol + 1] - begin, *const places = column + begin;
        if (!elements || (!fit && gain[symbol] == Complex()))
            continue;
        heard.assign(2 * antennas * elements, 0.0f);
        Pair* const sums = reinterpret_cast<Pair*>(heard.data());
        for (py::ssize_t link = 0; link < antennas * senders; ++link) {
            const Complex *const weight = all_weights + (link * count + symbol) * depth;
            const Complex *const own_rows = all_rows + link * depth * width;
            const Complex* value = sent + begin * senders + link % senders;
            Pair* const sum = sums + link / senders * elements;
            for (int element = 0; element < elements; ++element, value += senders) {
                std::uint64_t bits;
                std::memcpy(&bits, value, sizeof bits);
                if (!(bits & WITHOUT_SIGNS))
                    continue;
                Pair response{};
                for (py::ssize_t row = 0; row < depth; ++row)
                    response += times(pair_of(weight[row]), pair_of(own_rows[row * width + places[element]]));
                sum[element] += times(response, pair_of(*value));
            }
        }
        const auto each = [&](auto&& visit) {
            for (py::ssize_t antenna = 0; antenna < antennas; ++antenna) {
                Pair* const received = reinterpret_cast<Pair*>(grid + (antenna * held + first + symbol) * width);
                for (int element = 0; element < elements; ++element)
                    visit(received[places[element]], sums[antenna * elements + element]);
            }
        };
        if (fit) {
            Pair product{}, energy{};
            each([&](Pair& received, Pair own) {
                product += times(Pair{own[0], -own[1]}, received), energy += own * own;
            });
            product /= energy[0] + energy[1];
            gain[symbol] = std::isfinite(product[0] + product[1]) ? Complex(product[0], product[1]) : Complex();
        }
        if (const Pair scale = pair_of(gain[symbol]); gain[symbol] != Complex())
            each([scale](Pair& received, Pair own) { received -= times(scale, own); });
    }
}

const Binding binding([](py::module_& module) {
    module.def("cancel_known", cancel_known, py::arg("symbols").noconvert(), py::arg("first"), py::arg("rows"),
               py::arg("weights"), py::arg("starts"), py::arg("columns"), py::arg("values"),
               py::arg("gains").noconvert(), py::arg("fit"));
});

} // namespace
} // namespace sparsechan::cancel_known

// Taking known resource elements, as their channel passed them, out of received symbols.
#include <sparsechan/binding.h>

#include <algorithm>
#include <cmath>
#include <complex>

namespace sparsechan::cancel_known {
namespace {

using Complex = std::complex<float>;
using Writable = py::array_t<Complex, py::array::c_style>;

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
    std::vector<Complex> heard;
    for (py::ssize_t symbol = 0; symbol < count; ++symbol) {
        const int begin = start[symbol], elements = start[symbol + 1] - begin, *const places = column + begin;
        if (!elements || (!fit && gain[symbol] == Complex()))
            continue;
        heard.assign(antennas * elements, Complex());
        for (py::ssize_t link = 0; link < antennas * senders; ++link) {
            const Complex *const weight = all_weights + (link * count + symbol) * depth;
            const Complex *const own_rows = all_rows + link * depth * width;
            const Complex* value = sent + begin * senders + link % senders;
            Complex* const sum = heard.data() + link / senders * elements;
            for (int element = 0; element < elements; ++element, value += senders) {
                if (*value == Complex())
                    continue;
                Complex response;
                for (py::ssize_t row = 0; row < depth; ++row)
                    response += weight[row] * own_rows[row * width + places[element]];
                sum[element] += response * *value;
            }
        }
        const auto each = [&](auto&& visit) {
            for (py::ssize_t antenna = 0; antenna < antennas; ++antenna) {
                Complex* const received = grid + (antenna * held + first + symbol) * width;
                for (int element = 0; element < elements; ++element)
                    visit(received[places[element]], heard[antenna * elements + element]);
            }
        };
        if (fit) {
            Complex product;
            float energy = 0;
            each([&](Complex received, Complex own) {
                product += std::conj(own) * received;
                energy += own.real() * own.real() + own.imag() * own.imag();
            });
            product /= energy;
            gain[symbol] = std::isfinite(product.real()) && std::isfinite(product.imag()) ? product : Complex();
        }
        if (const Complex scale = gain[symbol]; scale != Complex())
            each([scale](Complex& received, Complex own) { received -= scale * own; });
    }
}

const Binding binding([](py::module_& module) {
    module.def("cancel_known", cancel_known, py::arg("symbols").noconvert(), py::arg("first"), py::arg("rows"),
               py::arg("weights"), py::arg("starts"), py::arg("columns"), py::arg("values"),
               py::arg("gains").noconvert(), py::arg("fit"));
});

} // namespace
} // namespace sparsechan::cancel_known

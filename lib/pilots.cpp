// Taking the pilots out of received symbols.
#include <sparsechan/binding.h>

#include <algorithm>
#include <complex>
#include <cstring>
#include <optional>

namespace sparsechan::pilots {
namespace {

using Complex = std::complex<float>;
constexpr py::ssize_t WORTH_THE_GIL = 1 << 14; // Fewer values are done sooner than the GIL would come back.

// `symbols` keeps its strides, because it is often a few symbols of a long recording.
Array<Complex> extract_pilots(const py::array_t<Complex>& symbols, const Array<int>& rows, const Array<int>& counts,
                              const Array<int>& columns, const Array<Complex>& inverses)
{
    require(symbols.ndim() == 3 && rows.size() == symbols.shape(1), "symbols must be [rx, symbol, fft_len], with rows");
    require(columns.ndim() == 2 && inverses.size() == columns.size() && counts.size() == columns.shape(0),
            "columns and inverses must be [row, width], with a count for each row");
    const auto cells = symbols.unchecked<3>();
    const py::ssize_t width = columns.shape(1), grid_rows = columns.shape(0);
    Array<Complex> pilots({cells.shape(0), cells.shape(1), width});
    Complex* out = pilots.mutable_data();
    const auto in_symbol = [&](int column) { return column >= 0 && column < cells.shape(2); };
    for (const int* row = rows.data(); row < rows.data() + rows.size(); ++row) {
        require(*row >= 0 && *row < grid_rows, "a row is outside the grid");
        const int count = counts.data()[*row], *column = columns.data() + *row * width;
        require(count >= 0 && count <= width, "a row has more pilots than the width");
        require(std::all_of(column, column + count, in_symbol), "a pilot is outside the symbol");
    }
    std::optional<py::gil_scoped_release> release;
    if (pilots.size() >= WORTH_THE_GIL)
        release.emplace();
    for (py::ssize_t antenna = 0; antenna < cells.shape(0); ++antenna)
        for (py::ssize_t symbol = 0; symbol < cells.shape(1); ++symbol, out += width) {
            const int row = rows.data()[symbol], count = counts.data()[row], *column = columns.data() + row * width;
            const Complex* inverse = inverses.data() + row * width;
            for (int k = 0; k < count; ++k)
                out[k] = cells(antenna, symbol, column[k]) * inverse[k];
            std::memset(static_cast<void*>(out + count), 0, (width - count) * sizeof(Complex));
        }
    release.reset();
    return pilots;
}

const Binding binding([](py::module_& module) { module.def("extract_pilots", &extract_pilots); });

} // namespace
} // namespace sparsechan::pilots

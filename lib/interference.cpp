// The steps of interference rejection that touch every pilot or carrier. kernel/interference.py explains them.
#include <sparsechan/binding.h>

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace sparsechan {
namespace {

using Complex = std::complex<float>;
using Precise = std::complex<double>;
using Index = py::ssize_t;

bool all_below(const std::int64_t* values, Index count, Index limit)
{
    return std::all_of(values, values + count, [limit](std::int64_t value) { return value >= 0 && value < limit; });
}

py::tuple pilot_residuals(const py::sequence& symbols, const Array<Complex>& rows, const Array<Complex>& weights,
    const Array<std::int64_t>& places, const Array<Complex>& values)
{
    require(rows.ndim() == 4 && weights.ndim() == 4 && places.ndim() == 2, "rows, weights or places lack an axis");
    const Index antennas = rows.shape(0), transmitters = rows.shape(1), rank = rows.shape(2), fft_len = rows.shape(3);
    const Index length = weights.shape(2), count = places.shape(1);
    require(weights.shape(0) == antennas && weights.shape(1) == transmitters && weights.shape(3) == rank
            && static_cast<Index>(symbols.size()) == antennas && places.shape(0) == 3 && values.size() == count,
        "the shapes of the symbols, the channel and the pilots do not fit each other");
    const std::int64_t *tx = places.data(), *symbol = tx + count, *column = symbol + count;
    require(all_below(tx, count, transmitters) && all_below(symbol, count, length) && all_below(column, count, fft_len),
        "a pilot lies outside the batch");

    Array<Precise> residuals({antennas, count});
    Array<double> signal(antennas);
    for (Index rx = 0; rx < antennas; ++rx) {
        const Array<Complex> received(symbols[rx]);
        require(received.ndim() == 2 && received.shape(0) == length && received.shape(1) == fft_len,
            "each antenna's symbols must be [symbol, fft_len]");
        Precise* out = residuals.mutable_data() + rx * count;
        double& power = signal.mutable_data()[rx] = 0;
        py::gil_scoped_release release;
        for (Index pilot = 0; pilot < count; ++pilot) {
            const Index link = rx * transmitters + tx[pilot];
            const Complex* weight = weights.data() + (link * length + symbol[pilot]) * rank;
            Complex response = 0;
            for (Index row = 0; row < rank; ++row)
                response += weight[row] * rows.data()[(link * rank + row) * fft_len + column[pilot]];
            const Precise expected = response * values.data()[pilot];
            out[pilot] = Precise(received.data()[symbol[pilot] * fft_len + column[pilot]]) - expected;
            power += std::norm(expected) / count;
        }
    }
    return py::make_tuple(residuals, signal);
}

Array<Precise> product_sums(const Array<Precise>& residuals, const Array<std::int64_t>& slots, Index slot_count)
{
    require(residuals.ndim() == 2 && slots.size() == residuals.shape(1), "each pilot needs one slot");
    const Index antennas = residuals.shape(0), count = slots.size();
    require(slot_count >= 0 && all_below(slots.data(), count, slot_count), "a slot is out of range");
    Array<Precise> sums({slot_count, antennas * antennas});
    Precise* out = sums.mutable_data();
    const Precise* in = residuals.data();
    py::gil_scoped_release release;
    std::fill_n(out, slot_count * antennas * antennas, Precise());
    for (Index pilot = 0; pilot < count; ++pilot) {
        Precise* sum = out + slots.data()[pilot] * antennas * antennas;
        for (Index i = 0; i < antennas; ++i)
            for (Index j = 0; j < antennas; ++j)
                *sum++ += in[i * count + pilot] * std::conj(in[j * count + pilot]);
    }
    return sums;
}

// Gram-Schmidt under the covariance: row i of `matrix` takes out of antenna i what the earlier ones explain.
void whiten_bin(const Precise* covariance, Index size, Precise* matrix)
{
    std::fill_n(matrix, size * size, Precise());
    for (Index i = 0; i < size; ++i) {
        Precise* row = matrix + i * size;
        double left = covariance[i * size + i].real();
        row[i] = 1;
        for (Index j = 0; j < i; ++j) {
            const Precise* earlier = matrix + j * size;
            Precise shared = 0;
            for (Index k = 0; k <= j; ++k)
                shared += covariance[i * size + k] * std::conj(earlier[k]);
            for (Index k = 0; k <= j; ++k)
                row[k] -= shared * earlier[k];
            left -= std::norm(shared);
        }
        std::for_each(row, row + i + 1, [scale = 1 / std::sqrt(left)](Precise& entry) { entry *= scale; });
    }
}

Array<Complex> whitening_matrix(const Array<Precise>& covariance, const Array<std::int64_t>& bins)
{
    require(covariance.ndim() == 3 && covariance.shape(1) == covariance.shape(2), "covariance must be [bin, rx, rx]");
    const Index size = covariance.shape(1), square = size * size, fft_len = bins.size(), count = covariance.shape(0);
    require(all_below(bins.data(), fft_len, count), "a bin is out of range");
    Array<Complex> result({size, size, fft_len});
    Complex* out = result.mutable_data();
    py::gil_scoped_release release;
    std::vector<Precise> matrix(square);
    std::vector<Complex> by_entry(square * count);
    for (Index bin = 0; bin < count; ++bin) {
        const Precise* own = covariance.data() + bin * square;
        whiten_bin(own, size, matrix.data());
        for (Index entry = 0; entry < square; ++entry)
            by_entry[entry * count + bin] = matrix[entry] * std::sqrt(own[entry / size * (size + 1)].real());
    }
    for (Index entry = 0; entry < square; ++entry)
        std::transform(bins.data(), bins.data() + fft_len, out + entry * fft_len,
            [&](std::int64_t bin) { return by_entry[entry * count + bin]; });
    return result;
}

const Binding binding([](py::module_& module) {
    module.def("pilot_residuals", &pilot_residuals);
    module.def("product_sums", &product_sums);
    module.def("whitening_matrix", &whitening_matrix);
});

} // namespace
} // namespace sparsechan

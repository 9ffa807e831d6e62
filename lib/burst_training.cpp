// The channel from a burst's training, and its header under that channel. The twin is kernel/burst_training.py.
#include <sparsechan/binding.h>

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace sparsechan {
namespace {

using Complex = std::complex<float>;
using Wide = std::complex<double>;

constexpr double min_noise_share = 1e-6, min_noise = 1e-30;

// Returns weights[row] @ matrix[row, column].
template <typename T>
std::vector<Wide> mix(const std::vector<Wide>& weights, const Array<T>& matrix)
{
    const py::ssize_t columns = matrix.shape(1);
    std::vector<Wide> sums(columns);
    for (std::size_t row = 0; row < weights.size(); ++row) {
        const T* values = matrix.data() + row * columns;
        for (py::ssize_t column = 0; column < columns; ++column)
            sums[column] += weights[row] * Wide(values[column]);
    }
    return sums;
}

double energy_of(const std::vector<Wide>& values)
{
    double energy = 0;
    for (const Wide each : values)
        energy += std::norm(each);
    return energy;
}

py::tuple fit_training(const Array<Complex>& values, const Array<int64_t>& places, const Array<Wide>& analysis,
                       const Array<double>& strengths, const Array<Wide>& synthesis, const Array<Complex>& shapes)
{
    require(values.ndim() == 3 && analysis.ndim() == 2 && synthesis.ndim() == 2 && shapes.ndim() == 2,
            "values must have three dimensions, and each matrix two");
    const py::ssize_t antennas = values.shape(0), stride = values.shape(1) * values.shape(2), count = places.size();
    const py::ssize_t rank = strengths.size(), modes = shapes.shape(0), width = shapes.shape(1);
    require(analysis.shape(0) == count && analysis.shape(1) == rank && rank < count && synthesis.shape(0) == rank
                && synthesis.shape(1) == modes,
            "the arrays' shapes do not fit each other");
    for (py::ssize_t cell = 0; cell < count; ++cell)
        require(places.data()[cell] >= 0 && places.data()[cell] < stride, "a place lies outside the symbols");
    Array<Complex> gains({antennas, modes}), response({antennas, width});
    Array<double> noises(antennas);
    Complex *gain = gains.mutable_data(), *out = response.mutable_data();
    double* noise = noises.mutable_data();
    {
        py::gil_scoped_release released;
        std::vector<Wide> cells(count);
        for (py::ssize_t rx = 0; rx < antennas; ++rx) {
            for (py::ssize_t cell = 0; cell < count; ++cell)
                cells[cell] = values.data()[rx * stride + places.data()[cell]];
            auto seen = mix(cells, analysis);
            const double energy = energy_of(cells), explained = energy_of(seen);
            noise[rx] = std::max((energy - explained) / (count - rank), energy * min_noise_share / count + min_noise);
            for (py::ssize_t each = 0; each < rank; ++each) {
                const double snr = std::max(explained / noise[rx] - rank, 1.0) * strengths.data()[each];
                seen[each] *= snr / (snr + 1);
            }
            const auto own = mix(seen, synthesis), across = mix(own, shapes);
            std::transform(own.begin(), own.end(), gain + rx * modes, [](Wide each) { return Complex(each); });
            std::transform(across.begin(), across.end(), out + rx * width, [](Wide each) { return Complex(each); });
        }
    }
    return py::make_tuple(gains, response, noises);
}

Array<Wide> combine_early(const Array<Complex>& values, const Array<Complex>& pilots, const Array<Complex>& response,
                          const Array<double>& noise)
{
    const py::ssize_t antennas = noise.size(), width = pilots.size();
    for (const auto* each : {&values, &response})
        require(each->ndim() == 2 && each->shape(0) == antennas && each->shape(1) == width,
                "values and response must have the shape [rx, fft_len]");
    Array<Wide> combined(width);
    Wide *matched = combined.mutable_data(), turn = 0;
    for (py::ssize_t k = 0; k < width; ++k) {
        double strength = 0;
        matched[k] = 0;
        for (py::ssize_t rx = 0; rx < antennas; ++rx) {
            const Wide own = response.data()[rx * width + k];
            matched[k] += std::conj(own) * Wide(values.data()[rx * width + k]) / noise.data()[rx];
            strength += std::norm(own) / noise.data()[rx];
        }
        const Wide pilot = pilots.data()[k];
        turn += std::conj(pilot) * (matched[k] + strength * pilot);
    }
    const Wide back = std::polar(4.0, -std::arg(turn));
    std::for_each(matched, matched + width, [back](Wide& each) { each *= back; });
    return combined;
}

const Binding binding([](py::module_& module) {
    module.def("fit_training", fit_training);
    module.def("combine_early", combine_early);
});

} // namespace
} // namespace sparsechan

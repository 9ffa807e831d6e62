// OFDM demodulation in one pass: DC removal, derotation, prefix removal, FFT, fine timing and centring.
#include <sparsechan/binding.h>
#include <sparsechan/fft.h>
#include <sparsechan/parallel.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace sparsechan {
namespace {

using Complex = std::complex<float>;

constexpr float largest_sample = 1e15f; // Its square can still be summed over a symbol.
constexpr int longest_fft = 1 << 16;
constexpr int stride = 32;

std::complex<double> phasor(double turns) { return std::polar(1.0, -2 * M_PI * (turns - std::round(turns))); }

// out[n] = scale * exp(-2 pi j (turns + n step)), from a coarse and a fine table so that no error builds up.
SPARSECHAN_CLONES void fill_ramp(Complex* out, int count, double scale, double turns, double step)
{
    Complex fine[stride];
    const std::complex<double> one_step = phasor(step), one_stride = phasor(step * stride);
    std::complex<double> value = 1;
    for (int n = 0; n < stride; ++n, value *= one_step)
        fine[n] = Complex(value);
    value = scale * phasor(turns);
    for (int start = 0; start < count; start += stride, value *= one_stride) {
        const Complex coarse(value);
        const int length = std::min(stride, count - start);
        for (int n = 0; n < length; ++n)
            out[start + n] = coarse * fine[n];
    }
}

// Copies the samples less `dc`, with zero for those that are not finite, and returns their mean and their power.
SPARSECHAN_CLONES std::pair<Complex, float> clean(const Complex* samples, Complex dc, Complex* cleaned, int count)
{
    const float* in = reinterpret_cast<const float*>(samples);
    float* out = reinterpret_cast<float*>(cleaned);
    const float dc_real = dc.real(), dc_imag = dc.imag();
    float sum_real = 0, sum_imag = 0, energy = 0;
#pragma omp simd reduction(+ : sum_real, sum_imag, energy)
    for (int n = 0; n < count; ++n) {
        const float raw_real = in[2 * n] - dc_real, raw_imag = in[2 * n + 1] - dc_imag;
        const bool good = (std::fabs(raw_real) < largest_sample) & (std::fabs(raw_imag) < largest_sample);
        const float real = good ? raw_real : 0, imag = good ? raw_imag : 0;
        out[2 * n] = real;
        out[2 * n + 1] = imag;
        sum_real += real;
        sum_imag += imag;
        energy += real * real + imag * imag;
    }
    return {Complex(sum_real, sum_imag) / float(count), energy / float(count)};
}

SPARSECHAN_CLONES void multiply(const Complex* left, const Complex* right, Complex* out, int count)
{
#pragma omp simd
    for (int n = 0; n < count; ++n)
        out[n] = left[n] * right[n];
}

py::tuple demodulate(Array<Complex> samples, int fft_len, Array<std::int64_t> starts, Array<double> shifts,
                     Array<double> phases, double frequency, Array<Complex> dc, const py::object& meanwhile,
                     const py::sequence& later)
{
    require(samples.ndim() == 2 && dc.ndim() == 1 && dc.size() == samples.shape(0),
            "samples must have the shape [rx, time], and dc the shape [rx]");
    require(starts.ndim() == 1 && shifts.ndim() == 1 && phases.ndim() == 1 && shifts.size() == starts.size() &&
                phases.size() == starts.size(),
            "starts, shifts and phases must each have the shape [symbol]");
    require(fft_len >= 1 && fft_len <= longest_fft, "fft_len must be from 1 to 65536");
    const py::ssize_t antennas = samples.shape(0), length = samples.shape(1), symbols = starts.size();
    std::vector<Array<Complex>> rows;
    for (const py::object row : later) {
        rows.emplace_back(row);
        require(py::ssize_t(later.size()) == antennas && rows.back().ndim() == 1 && rows.back().size() == rows[0].size(),
                "later must have the shape [rx][time]");
    }
    const py::ssize_t more = rows.empty() ? 0 : rows[0].size();
    for (py::ssize_t symbol = 0; symbol < symbols; ++symbol) {
        const std::int64_t start = starts.data()[symbol];
        require(start >= 0 && start <= length - fft_len + (start < length ? 0 : more),
                "every window must lie within the samples");
    }
    const auto window_at = [&](py::ssize_t rx, std::int64_t start) {
        return start < length ? samples.data() + rx * length + start : rows[rx].data() + (start - length);
    };

    Array<Complex> values({antennas, symbols, py::ssize_t(fft_len)}), means({antennas, symbols});
    Array<float> powers({antennas, symbols});
    Complex *value = values.mutable_data(), *mean = means.mutable_data();
    float* power = powers.mutable_data();
    {
        py::gil_scoped_release release;
        const Fft<float> fft(fft_len);
        const int below = fft_len / 2, above = fft_len - below;
        AlignedVector<Complex> derotation(fft_len);
        fill_ramp(derotation.data(), fft_len, 1 / std::sqrt(fft_len), 0, frequency);
        const auto work = [&](Turns& turns) {
            AlignedVector<Complex> ramp(fft_len), window(fft_len), spectrum(fft_len);
            for (std::ptrdiff_t symbol; turns.take(symbol);) {
                const double step = shifts.data()[symbol] / fft_len;
                fill_ramp(ramp.data(), fft_len, 1, phases.data()[symbol] - below * step, step);
                for (py::ssize_t rx = 0; rx < antennas; ++rx) {
                    const py::ssize_t item = rx * symbols + symbol;
                    const Complex* in = window_at(rx, starts.data()[symbol]);
                    std::tie(mean[item], power[item]) = clean(in, dc.data()[rx], window.data(), fft_len);
                    multiply(window.data(), derotation.data(), window.data(), fft_len);
                    fft.forward(window.data(), spectrum.data());
                    multiply(spectrum.data() + above, ramp.data(), value + item * fft_len, below);
                    multiply(spectrum.data(), ramp.data() + below, value + item * fft_len + below, above);
                }
            }
        };
        share(symbols, antennas * symbols * fft_len, work, [&] {
            if (!meanwhile.is_none()) {
                const py::gil_scoped_acquire acquire;
                meanwhile();
            }
        });
    }
    return py::make_tuple(values, means, powers);
}

const Binding binding([](py::module_& module) {
    module.def("demodulate", demodulate, py::arg("samples"), py::arg("fft_len"), py::arg("starts"), py::arg("shifts"),
               py::arg("phases"), py::arg("frequency"), py::arg("dc"), py::arg("meanwhile") = py::none(),
               py::arg("later") = py::tuple());
});

} // namespace
} // namespace sparsechan

// OFDM demodulation in one pass: DC removal, derotation, prefix removal, FFT, fine timing and centring.
#include <sparsechan/binding.h>
#include <sparsechan/constants.h>
#include <sparsechan/fft.h>
#include <sparsechan/sample_windows.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>

namespace sparsechan::demodulate {
namespace {

using Complex = std::complex<float>;

SPARSECHAN_CONSTANTS("kernel.demodulate", float, LARGEST_SAMPLE);
constexpr int longest_fft = 1 << 16;
constexpr int stride = 32;

using Lanes = float __attribute__((vector_size(32)));
constexpr int lanes = 4; // Complex values.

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

// out[lanes] = left * right[lanes]
SPARSECHAN_INLINE void multiply_lanes(const Lanes& left, const Complex* right, Complex* out)
{
    Lanes r;
    std::memcpy(&r, right, sizeof r);
    const Lanes real = {r[0], r[0], r[2], r[2], r[4], r[4], r[6], r[6]};
    const Lanes imag = {r[1], r[1], r[3], r[3], r[5], r[5], r[7], r[7]};
    const Lanes swapped = {left[1], left[0], left[3], left[2], left[5], left[4], left[7], left[6]};
    const Lanes product = left * real + swapped * imag * Lanes{-1, 1, -1, 1, -1, 1, -1, 1};
    std::memcpy(static_cast<void*>(out), &product, sizeof product);
}

// out = (samples - dc) * ramp. Returns the sum of the samples less `dc`, and their energy.
SPARSECHAN_CLONES std::pair<Complex, float> derotate(const Complex* samples, Complex dc, const Complex* ramp,
                                                     Complex* out, int count)
{
    const Lanes offset = {dc.real(), dc.imag(), dc.real(), dc.imag(), dc.real(), dc.imag(), dc.real(), dc.imag()};
    Lanes sums = {}, energies = {}, x;
    int n = 0;
    for (; n + lanes <= count; n += lanes) {
        std::memcpy(&x, samples + n, sizeof x);
        x -= offset;
        sums += x;
        energies += x * x;
        multiply_lanes(x, ramp + n, out + n);
    }
    Complex sum = 0;
    float energy = 0;
    for (int lane = 0; lane < 2 * lanes; lane += 2) {
        sum += Complex(sums[lane], sums[lane + 1]);
        energy += energies[lane] + energies[lane + 1];
    }
    for (; n < count; ++n) {
        sum += samples[n] - dc;
        energy += std::norm(samples[n] - dc);
        out[n] = (samples[n] - dc) * ramp[n];
    }
    return {sum, energy};
}

// out = left * right. The stream is bound by memory, so meanwhile as many `upcoming` samples are fetched.
SPARSECHAN_CLONES void multiply(const Complex* left, const Complex* right, Complex* out, int count,
                                const Complex* upcoming)
{
    Lanes x;
    int n = 0;
    for (; n + lanes <= count; n += lanes) {
        __builtin_prefetch(upcoming + n, 0, 2);
        std::memcpy(&x, left + n, sizeof x);
        multiply_lanes(x, right + n, out + n);
    }
    for (; n < count; ++n)
        out[n] = left[n] * right[n];
}

// Copies the samples less `dc`, with zero for those that are not finite.
void clean(const Complex* samples, Complex dc, Complex* out, int count)
{
    for (int n = 0; n < count; ++n) {
        const Complex value = samples[n] - dc;
        out[n] = std::fabs(value.real()) < LARGEST_SAMPLE && std::fabs(value.imag()) < LARGEST_SAMPLE ? value : 0;
    }
}

py::tuple demodulate(Array<Complex> samples, int fft_len, Array<std::int64_t> starts, Array<double> shifts,
                     Array<double> phases, double frequency, Array<Complex> dc, const py::sequence& later)
{
    require(samples.ndim() == 2 && dc.ndim() == 1 && dc.size() == samples.shape(0),
            "samples must have the shape [rx, time], and dc the shape [rx]");
    require(starts.ndim() == 1 && shifts.ndim() == 1 && phases.ndim() == 1 && shifts.size() == starts.size() &&
                phases.size() == starts.size(),
            "starts, shifts and phases must each have the shape [symbol]");
    require(fft_len >= 1 && fft_len <= longest_fft, "fft_len must be from 1 to 65536");
    const py::ssize_t antennas = samples.shape(0), symbols = starts.size();
    const SampleWindows windows(samples, later, starts, fft_len);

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
        AlignedVector<Complex> ramp(fft_len), window(fft_len), spectrum(fft_len);
        for (py::ssize_t symbol = 0; symbol < symbols; ++symbol) {
            const double step = shifts.data()[symbol] / fft_len;
            fill_ramp(ramp.data(), fft_len, 1, phases.data()[symbol] - below * step, step);
            for (py::ssize_t rx = 0; rx < antennas; ++rx) {
                const py::ssize_t item = rx * symbols + symbol;
                const Complex* in = windows.at(rx, symbol);
                const Complex* next = rx + 1 < antennas ? windows.at(rx + 1, symbol)
                                                        : windows.at(0, std::min(symbol + 1, symbols - 1));
                auto sums = derotate(in, dc.data()[rx], derotation.data(), window.data(), fft_len);
                if (!(sums.second < LARGEST_SAMPLE * LARGEST_SAMPLE)) {
                    clean(in, dc.data()[rx], spectrum.data(), fft_len);
                    sums = derotate(spectrum.data(), 0, derotation.data(), window.data(), fft_len);
                }
                mean[item] = sums.first / float(fft_len);
                power[item] = sums.second / fft_len;
                fft.forward(window.data(), spectrum.data());
                multiply(spectrum.data() + above, ramp.data(), value + item * fft_len, below, next);
                multiply(spectrum.data(), ramp.data() + below, value + item * fft_len + below, above, next + below);
            }
        }
    }
    return py::make_tuple(values, means, powers);
}

const Binding binding([](py::module_& module) {
    module.def("demodulate", demodulate, py::arg("samples"), py::arg("fft_len"), py::arg("starts"), py::arg("shifts"),
               py::arg("phases"), py::arg("frequency"), py::arg("dc"), py::arg("later") = py::tuple());
});

} // namespace
} // namespace sparsechan::demodulate

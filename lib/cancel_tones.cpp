// Follows and subtracts steady tones, and then the image of IQ imbalance. The twin is kernel/cancel_tones.py.
#include <sparsechan/binding.h>
#include <sparsechan/vectorise.h>

#include <cmath>
#include <complex>

namespace sparsechan {
namespace {

using Sample = std::complex<float>;
using Complex = std::complex<double>;

constexpr int block = 64;

struct Tone {
    Complex amplitude, turn; // The turn in one block, without the drift.
    double frequency, drift;
    float same[2 * block], quarter[2 * block]; // I and Q of the tone at amplitudes of 1 and j.
};

SPARSECHAN_CLONES double cancel(const float* in, float* __restrict out, py::ssize_t blocks, std::vector<Tone>& tones,
                                double weight, double memory, Sample image)
{
    for (; blocks--; in += 2 * block, out += 2 * block) {
        float left[2 * block], energy = 0;
        for (int n = 0; n < 2 * block; ++n)
            left[n] = in[n];
        for (const Tone& tone : tones) {
            const float real = tone.amplitude.real(), imag = tone.amplitude.imag();
            for (int n = 0; n < 2 * block; ++n)
                left[n] -= real * tone.same[n] + imag * tone.quarter[n];
        }
#pragma omp simd reduction(+ : energy)
        for (int n = 0; n < 2 * block; ++n)
            energy += left[n] * left[n];
        const bool usable = energy > 0 && std::isfinite(energy) && !tones.empty();
        if (usable)
            weight += block / double(energy) - weight / memory;
        for (Tone& tone : tones) {
            if (usable) {
                float real = 0, imag = 0;
#pragma omp simd reduction(+ : real, imag)
                for (int n = 0; n < 2 * block; ++n) {
                    real += left[n] * tone.same[n];
                    imag += left[n] * tone.quarter[n];
                }
                const Complex step = Complex(real, imag) / (energy * weight);
                if (tone.frequency != 0)
                    tone.drift += (step * std::conj(tone.amplitude)).imag() /
                                  ((std::norm(tone.amplitude) + std::norm(step) + 1e-300) * 2 * memory);
                tone.amplitude += step;
            }
            if (tone.frequency != 0)
                tone.amplitude *= tone.turn * std::polar(1.0, tone.drift);
        }
        for (int n = 0; n < 2 * block; n += 2) {
            out[n] = left[n] - image.real() * left[n] - image.imag() * left[n + 1];
            out[n + 1] = left[n + 1] + image.real() * left[n + 1] - image.imag() * left[n];
        }
    }
    return weight;
}

py::tuple cancel_tones(const Array<Sample>& samples, const Array<double>& table, double weight, double memory,
                       Sample image)
{
    require(samples.ndim() == 1 && samples.size() % block == 0, "samples must be whole blocks of one antenna");
    require(table.ndim() == 2 && table.shape(1) == 4, "tones must be [tone, 4]");
    std::vector<Tone> tones(table.shape(0));
    for (std::size_t k = 0; k < tones.size(); ++k) {
        const double* row = table.data(k);
        Tone& tone = tones[k] = {{row[0], row[1]}, std::polar(1.0, block * row[2]), row[2], row[3], {}, {}};
        const Complex step = std::polar(1.0, tone.frequency);
        Complex value = 1;
        for (int n = 0; n < 2 * block; n += 2, value *= step) {
            tone.same[n] = tone.quarter[n + 1] = value.real();
            tone.same[n + 1] = value.imag();
            tone.quarter[n] = -value.imag();
        }
    }
    Array<Sample> cleaned(samples.size());
    float* out = reinterpret_cast<float*>(cleaned.mutable_data());
    {
        const py::gil_scoped_release release;
        weight = cancel(reinterpret_cast<const float*>(samples.data()), out, samples.size() / block, tones, weight,
                        memory, image);
    }
    Array<double> after({table.shape(0), table.shape(1)});
    for (std::size_t k = 0; k < tones.size(); ++k) {
        double* row = after.mutable_data(k);
        row[0] = tones[k].amplitude.real(), row[1] = tones[k].amplitude.imag();
        row[2] = tones[k].frequency, row[3] = tones[k].drift;
    }
    return py::make_tuple(cleaned, after, weight);
}

const Binding binding([](py::module_& module) { module.def("cancel_tones", cancel_tones); });

} // namespace
} // namespace sparsechan

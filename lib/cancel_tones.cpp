// Follows and subtracts steady tones, and then the image of IQ imbalance. The twin is kernel/cancel_tones.py.
#include <sparsechan/binding.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstring>

namespace sparsechan::cancel_tones {
namespace {

using Sample = std::complex<float>;
using Complex = std::complex<double>;

constexpr int longest_block = 512;

struct Tone {
    Complex amplitude, turn; // The turn in one block, without the drift.
    double frequency, drift;
    alignas(64) float same[2 * longest_block], quarter[2 * longest_block]; // I and Q at amplitudes of 1 and j.
};

// `count` is a multiple of 32. Four sums run side by side, so that none waits for the last addition.
SPARSECHAN_INLINE float dot(const float* left, const float* right, int count)
{
    typedef float Lanes __attribute__((vector_size(32)));
    Lanes sums[4] = {}, x, y;
    for (int n = 0; n < count; n += 32)
#pragma GCC unroll 4
        for (int k = 0; k < 4; ++k) {
            std::memcpy(&x, left + n + 8 * k, sizeof x);
            std::memcpy(&y, right + n + 8 * k, sizeof y);
            sums[k] += x * y;
        }
    x = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]));
}

SPARSECHAN_CLONES double cancel(const float* in, float* __restrict out, py::ssize_t blocks, int block,
                                std::vector<Tone>& tones, double weight, double memory, Sample image)
{
    for (; blocks--; in += 2 * block, out += 2 * block) {
        alignas(64) float left[2 * longest_block];
        float energy = 0;
        std::copy_n(in, 2 * block, left);
        for (int n = 0; blocks && n < 2 * block; n += 16) { // The stream is bound by memory.
            __builtin_prefetch(in + 2 * block + n);
            __builtin_prefetch(out + 2 * block + n, 1);
        }
        for (const Tone& tone : tones) {
            const float real = tone.amplitude.real(), imag = tone.amplitude.imag();
#pragma omp simd
            for (int n = 0; n < 2 * block; ++n)
                left[n] -= real * tone.same[n] + imag * tone.quarter[n];
        }
        if (!tones.empty())
            energy = dot(left, left, 2 * block);
        const bool usable = energy > 0 && std::isfinite(energy);
        if (usable)
            weight += block / double(energy) - weight / memory;
        for (Tone& tone : tones) {
            if (usable) {
                const double real = dot(left, tone.same, 2 * block), imag = dot(left, tone.quarter, 2 * block);
                const Complex step = Complex(real, imag) / (energy * weight);
                if (tone.frequency != 0)
                    tone.drift += (step * std::conj(tone.amplitude)).imag() /
                                  ((std::norm(tone.amplitude) + std::norm(step) + 1e-300) * 2 * memory);
                tone.amplitude += step;
            }
            if (tone.frequency != 0)
                tone.amplitude *= tone.turn * std::polar(1.0, tone.drift);
        }
        if (image == Sample(0)) {
            std::copy_n(left, 2 * block, out);
            continue;
        }
        for (int n = 0; n < 2 * block; n += 2) {
            out[n] = left[n] - image.real() * left[n] - image.imag() * left[n + 1];
            out[n + 1] = left[n + 1] + image.real() * left[n + 1] - image.imag() * left[n];
        }
    }
    return weight;
}

py::tuple cancel_tones(const Array<Sample>& samples, int block, const Array<double>& table, double weight,
                       double memory, Sample image)
{
    require(block > 0 && block <= longest_block && block % 16 == 0, "a block is a multiple of 16, up to 512");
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
        weight = cancel(reinterpret_cast<const float*>(samples.data()), out, samples.size() / block, block, tones,
                        weight, memory, image);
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
} // namespace sparsechan::cancel_tones

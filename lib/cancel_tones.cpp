// Follows and subtracts steady tones, and then the image of IQ imbalance. The twin is kernel/cancel_tones.py.
#include <sparsechan/binding.h>
#include <sparsechan/matrix.h>
#include <sparsechan/vectorise.h>

#include <cmath>
#include <complex>

namespace sparsechan::cancel_tones {
namespace {

using Sample = std::complex<float>;
using Complex = std::complex<double>;

constexpr int longest_block = 512;

typedef float Lanes __attribute__((vector_size(32), aligned(4), may_alias));
constexpr int lanes = 8, side_by_side = 4; // So many sums run at once, so that none waits for the last addition.

struct Tone {
    Complex amplitude, turn; // The turn in one block, without the drift.
    double frequency, drift;
    alignas(64) float unit[2 * longest_block]; // I and Q at an amplitude of 1.
};

SPARSECHAN_INLINE const Lanes& at(const float* values) { return *reinterpret_cast<const Lanes*>(values); }
SPARSECHAN_INLINE Lanes& at(float* values) { return *reinterpret_cast<Lanes*>(values); }
SPARSECHAN_INLINE float total(const Lanes (&sums)[side_by_side])
{
    const Lanes x = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]));
}
#define SWAPPED(x) (Lanes{x[1], x[0], x[3], x[2], x[5], x[4], x[7], x[6]})
#define TIMES_J(x) (SWAPPED(x) * Lanes{-1, 1, -1, 1, -1, 1, -1, 1})
#define EACH_SUM(k) _Pragma("GCC unroll 4") for (int k = 0; k < side_by_side; ++k)

// Writes what the tones leave of `count` parts, and j times that, and returns its energy.
SPARSECHAN_INLINE float subtract(const float* in, const std::vector<Tone>& tones, int count, float* left, float* turned)
{
    Lanes energies[side_by_side] = {};
    for (int n = 0; n < count; n += lanes * side_by_side) {
        Lanes by_real[side_by_side] = {}, by_imaginary[side_by_side] = {};
        for (const Tone& tone : tones) {
            const float real = tone.amplitude.real(), imag = tone.amplitude.imag();
            EACH_SUM(k) {
                const Lanes unit = at(tone.unit + n + lanes * k);
                by_real[k] += real * unit, by_imaginary[k] += imag * unit;
            }
        }
        EACH_SUM(k) {
            const int place = n + lanes * k;
            if (k % 2) // The stream is bound by memory.
                __builtin_prefetch(in + count + place), __builtin_prefetch(left + count + place, 1);
            const Lanes rest = at(in + place) - by_real[k] - TIMES_J(by_imaginary[k]);
            at(left + place) = rest, at(turned + place) = TIMES_J(rest), energies[k] += rest * rest;
        }
    }
    return total(energies);
}

SPARSECHAN_INLINE Complex correlate(const float* left, const float* turned, const Tone& tone, int count)
{
    Lanes real[side_by_side] = {}, imag[side_by_side] = {};
    for (int n = 0; n < count; n += lanes * side_by_side)
        EACH_SUM(k) {
            const Lanes unit = at(tone.unit + n + lanes * k);
            real[k] += at(left + n + lanes * k) * unit, imag[k] -= at(turned + n + lanes * k) * unit;
        }
    return {total(real), total(imag)};
}

SPARSECHAN_CLONES double cancel(const float* in, float* __restrict out, py::ssize_t blocks, int block,
                                std::vector<Tone>& tones, double weight, double memory, Sample image)
{
    for (; blocks--; in += 2 * block, out += 2 * block) {
        alignas(64) float turned[2 * longest_block];
        const float energy = subtract(in, tones, 2 * block, out, turned);
        const bool usable = !tones.empty() && energy > 0 && std::isfinite(energy);
        if (usable)
            weight += block / double(energy) - weight / memory;
        for (Tone& tone : tones) {
            if (usable) {
                const Complex step = correlate(out, turned, tone, 2 * block) * (1 / (energy * weight));
                if (tone.frequency != 0)
                    tone.drift += (step * std::conj(tone.amplitude)).imag() /
                                  ((power(tone.amplitude) + power(step) + 1e-300) * 2 * memory);
                tone.amplitude += step;
            }
            if (tone.frequency != 0)
                tone.amplitude *= tone.turn * std::polar(1.0, tone.drift);
        }
        const float real = image.real(), imag = image.imag();
        const Lanes same = {real, -real, real, -real, real, -real, real, -real};
        for (int n = 0; image != Sample(0) && n < 2 * block; n += lanes) {
            const Lanes left = at(out + n);
            at(out + n) = left - same * left - imag * SWAPPED(left);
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
        Tone& tone = tones[k] = {{row[0], row[1]}, std::polar(1.0, block * row[2]), row[2], row[3], {}};
        const Complex step = std::polar(1.0, tone.frequency);
        Complex value = 1;
        for (int n = 0; n < 2 * block; n += 2, value *= step)
            tone.unit[n] = value.real(), tone.unit[n + 1] = value.imag();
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

// A polyphase filter that reads a stream at evenly spaced instants between its samples.
#include <sparsechan/binding.h>
#include <sparsechan/vectorise.h>

#include <cmath>
#include <cstdint>
#include <cstring>

namespace sparsechan::resample {
namespace {

using Complex = std::complex<float>;
using Lanes = float __attribute__((vector_size(32)));
constexpr int lanes = 8;
constexpr std::int64_t max_denominator = std::int64_t{1} << 40;

// The sum of taps times samples, of which those that are not finite count as zero.
Complex careful_sum(const float* samples, const float* taps, std::int64_t width)
{
    Complex sum = 0;
    for (std::int64_t k = 0; k < width; k += 2)
        if (std::isfinite(samples[k]) && std::isfinite(samples[k + 1]))
            sum += Complex(samples[k], samples[k + 1]) * taps[k];
    return std::isfinite(sum.real() + sum.imag()) ? sum : 0;
}

SPARSECHAN_CLONES void filter(const float* samples, const float* table, std::int64_t phases, std::int64_t width,
                              std::int64_t start, std::int64_t step, std::int64_t denominator, std::int64_t count,
                              Complex* out)
{
    const std::int64_t whole_step = step / denominator, part_step = step % denominator;
    const double phase_scale = static_cast<double>(phases) / static_cast<double>(denominator);
    std::int64_t whole = start / denominator, part = start % denominator;
    for (std::int64_t n = 0; n < count; ++n) {
        const float* taps = table + static_cast<std::int64_t>(static_cast<double>(part) * phase_scale + 0.5) * width;
        const float* window = samples + 2 * whole;
        Lanes even = {}, odd = {}, x, h;
        for (std::int64_t k = 0; k < width; k += 2 * lanes) {
            std::memcpy(&x, window + k, sizeof x);
            std::memcpy(&h, taps + k, sizeof h);
            even += x * h;
            std::memcpy(&x, window + k + lanes, sizeof x);
            std::memcpy(&h, taps + k + lanes, sizeof h);
            odd += x * h;
        }
        even += odd;
        const Complex sum((even[0] + even[4]) + (even[2] + even[6]), (even[1] + even[5]) + (even[3] + even[7]));
        out[n] = std::isfinite(sum.real() + sum.imag()) ? sum : careful_sum(window, taps, width);
        part += part_step;
        const bool carry = part >= denominator;
        whole += whole_step + carry;
        part -= carry ? denominator : 0;
    }
}

Array<Complex> resample(const Array<Complex>& samples, const Array<float>& table, std::int64_t start, std::int64_t step,
                        std::int64_t denominator, std::int64_t count)
{
    require(samples.ndim() == 2, "samples must be [rx, time]");
    require(table.ndim() == 3 && table.shape(0) >= 2 && table.shape(1) > 0 && table.shape(1) % lanes == 0 &&
                table.shape(2) == 2,
            "the table must be [phase, tap, 2], with two phases or more and a multiple of 8 taps");
    require(start >= 0 && step > 0 && count >= 0 && denominator > 0 && denominator <= max_denominator,
            "start, step, denominator or count is out of range");
    const std::int64_t antennas = samples.shape(0), length = samples.shape(1), taps = table.shape(1);
    const std::int64_t phases = table.shape(0) - 1;
    std::int64_t last = 0;
    require(count == 0 || (!__builtin_mul_overflow(count - 1, step, &last) &&
                           !__builtin_add_overflow(last, start, &last) && last / denominator <= length - taps),
            "the last instant lies beyond the samples");
    Array<Complex> resampled({antennas, count});
    const float *in = reinterpret_cast<const float*>(samples.data()), *filters = table.data();
    Complex* out = resampled.mutable_data();
    {
        const py::gil_scoped_release release;
        for (std::int64_t rx = 0; rx < antennas; ++rx)
            filter(in + 2 * rx * length, filters, phases, 2 * taps, start, step, denominator, count, out + rx * count);
    }
    return resampled;
}

const Binding binding([](py::module_& module) { module.def("resample", &resample); });

} // namespace
} // namespace sparsechan::resample

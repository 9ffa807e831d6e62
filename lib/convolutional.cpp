// Viterbi decoding of the rate 1/2 code 133, 171 (octal). The twin is kernel/convolutional.py.
#include <sparsechan/binding.h>
#include <sparsechan/vectorise.h>

#include <array>
#include <cmath>
#include <cstdint>

namespace sparsechan {
namespace {

constexpr int states = 64, half = states / 2;
constexpr unsigned first_taps = 0155, second_taps = 0117; // With the newest bit lowest.
constexpr float impossible = -1e30f, max_ratio = 1e4f;

float limited(float ratio) { return std::isfinite(ratio) ? std::min(std::max(ratio, -max_ratio), max_ratio) : 0; }

// Both generators tap the newest and the oldest bit, so one branch metric serves a whole butterfly.
SPARSECHAN_CLONES void search(const float* ratios, py::ssize_t steps, uint8_t* choices)
{
    std::array<float, half> first, second;
    for (unsigned state = 0; state < half; ++state) {
        first[state] = __builtin_parity(2 * state & first_taps) ? 1 : -1;
        second[state] = __builtin_parity(2 * state & second_taps) ? 1 : -1;
    }
    std::array<float, states> metrics, next;
    metrics.fill(impossible);
    metrics[0] = 0;
    for (py::ssize_t step = 0; step < steps; ++step, choices += states) {
        const float a = limited(ratios[2 * step]), b = limited(ratios[2 * step + 1]), base = metrics[0];
#pragma omp simd
        for (int state = 0; state < half; ++state) {
            const float branch = first[state] * a + second[state] * b;
            const float low = metrics[state] - base, high = metrics[state + half] - base;
            const float low_zero = low + branch, high_zero = high - branch;
            const float low_one = low - branch, high_one = high + branch;
            choices[state] = high_zero > low_zero;
            choices[state + half] = high_one > low_one;
            next[2 * state] = high_zero > low_zero ? high_zero : low_zero;
            next[2 * state + 1] = high_one > low_one ? high_one : low_one;
        }
        metrics = next;
    }
}

Array<uint8_t> decode_convolutional(const Array<float>& ratios)
{
    require(ratios.ndim() == 1 && ratios.size() % 2 == 0, "ratios must be a list of two for each bit");
    const py::ssize_t steps = ratios.size() / 2;
    Array<uint8_t> bits(steps);
    uint8_t* bit = bits.mutable_data();
    {
        py::gil_scoped_release released;
        std::vector<uint8_t> choices(steps * states);
        search(ratios.data(), steps, choices.data());
        for (py::ssize_t step = steps - 1, state = 0; step >= 0; --step) {
            bit[step] = state & 1;
            state = state / 2 + half * choices[step * states + state / 2 + half * (state & 1)];
        }
    }
    return bits;
}

const Binding binding([](py::module_& module) { module.def("decode_convolutional", decode_convolutional); });

} // namespace
} // namespace sparsechan

// Viterbi decoding of the rate 1/2 code 133, 171 (octal). The twin is kernel/convolutional.py.
#include <sparsechan/binding.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>

namespace sparsechan {
namespace {

constexpr int states = 64, half = states / 2;
constexpr unsigned first_taps = 0155, second_taps = 0117; // With the newest bit lowest.
constexpr float impossible = -1e30f, max_ratio = 1e4f;

float limited(float ratio) { return std::isfinite(ratio) ? std::min(std::max(ratio, -max_ratio), max_ratio) : 0; }

// For each state's successors after a 0 and after a 1: whether the better path came from the upper half.
using Choices = std::array<uint32_t, 2>;

// Both generators tap the newest and the oldest bit, so one branch metric serves a whole butterfly.
SPARSECHAN_CLONES void search(const float* ratios, py::ssize_t steps, Choices* choices)
{
    float first[half], second[half], metrics[states], zeros[half], ones[half];
    uint32_t masks[half];
    for (unsigned state = 0; state < half; ++state) {
        first[state] = __builtin_parity(2 * state & first_taps) ? 1 : -1;
        second[state] = __builtin_parity(2 * state & second_taps) ? 1 : -1;
        masks[state] = 1u << state;
    }
    std::fill_n(metrics, states, impossible);
    metrics[0] = 0;
    for (py::ssize_t step = 0; step < steps; ++step) {
        const float a = limited(ratios[2 * step]), b = limited(ratios[2 * step + 1]), base = metrics[0];
        uint32_t after_zero = 0, after_one = 0;
        for (int state = 0; state < half; ++state) {
            const float branch = first[state] * a + second[state] * b;
            const float low = metrics[state] - base, high = metrics[state + half] - base;
            const float low_zero = low + branch, high_zero = high - branch;
            const float low_one = low - branch, high_one = high + branch;
            after_zero |= masks[state] & -uint32_t(high_zero > low_zero);
            after_one |= masks[state] & -uint32_t(high_one > low_one);
            zeros[state] = high_zero > low_zero ? high_zero : low_zero;
            ones[state] = high_one > low_one ? high_one : low_one;
        }
        for (int state = 0; state < half; ++state)
            metrics[2 * state] = zeros[state], metrics[2 * state + 1] = ones[state];
        choices[step] = {after_zero, after_one};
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
        std::vector<Choices> choices(steps);
        search(ratios.data(), steps, choices.data());
        for (py::ssize_t step = steps - 1, state = 0; step >= 0; --step) {
            bit[step] = state & 1;
            state = state / 2 + half * (choices[step][state & 1] >> state / 2 & 1);
        }
    }
    return bits;
}

const Binding binding([](py::module_& module) { module.def("decode_convolutional", decode_convolutional); });

} // namespace
} // namespace sparsechan

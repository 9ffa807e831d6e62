// Maximum-likelihood decoding of short tail-biting convolutional codes of constraint length 7.
#include <sparsechan/binding.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>

namespace sparsechan {
namespace {

constexpr int states = 64;
constexpr int registers = 2 * states; // A state with the next input bit above it.
constexpr float unreachable = -1e30f;
constexpr float largest_soft = 1e15f;

// The gain of each step for each content of the shift register.
std::vector<float> branch_gains(const float* soft, py::ssize_t steps, const int* generators, py::ssize_t outputs)
{
    std::vector<float> gains(steps * registers, 0.f);
    for (py::ssize_t output = 0; output < outputs; ++output) {
        std::array<float, registers> signs;
        for (int content = 0; content < registers; ++content)
            signs[content] = __builtin_parity(content & generators[output]) ? 1.f : -1.f;
        for (py::ssize_t step = 0; step < steps; ++step) {
            const float value = soft[step * outputs + output];
            if (std::fabs(value) < largest_soft)
                for (int content = 0; content < registers; ++content)
                    gains[step * registers + content] += signs[content] * value;
        }
    }
    return gains;
}

// Runs the trellis from all start states side by side, and returns the one whose path back to itself is best.
SPARSECHAN_CLONES int best_start(const float* gains, py::ssize_t steps)
{
    alignas(64) float metrics[2][states][states];
    for (int state = 0; state < states; ++state)
        for (int start = 0; start < states; ++start)
            metrics[0][state][start] = state == start ? 0 : unreachable;
    for (py::ssize_t step = 0; step < steps; ++step, gains += registers)
        for (int state = 0; state < states; ++state) {
            const float *even = metrics[step % 2][2 * state % states], *odd = even + states;
            const float even_gain = gains[2 * state], odd_gain = gains[2 * state + 1];
            float* next = metrics[1 - step % 2][state];
#pragma omp simd
            for (int start = 0; start < states; ++start) {
                const float by_even = even[start] + even_gain, by_odd = odd[start] + odd_gain;
                next[start] = by_odd > by_even ? by_odd : by_even;
            }
        }
    int best = 0;
    for (int start = 1; start < states; ++start)
        if (metrics[steps % 2][start][start] > metrics[steps % 2][best][best])
            best = start;
    return best;
}

// Writes the bits of the best path from `start` back to it, and returns its metric.
float trace(const float* gains, py::ssize_t steps, int start, std::uint8_t* bits)
{
    std::array<float, states> metrics, next;
    metrics.fill(unreachable);
    metrics[start] = 0;
    std::vector<std::uint8_t> choices(steps * states);
    for (py::ssize_t step = 0; step < steps; ++step, gains += registers, metrics = next)
        for (int state = 0; state < states; ++state) {
            const float by_even = metrics[2 * state % states] + gains[2 * state];
            const float by_odd = metrics[2 * state % states + 1] + gains[2 * state + 1];
            choices[step * states + state] = by_odd > by_even;
            next[state] = std::max(by_even, by_odd);
        }
    int state = start;
    for (py::ssize_t step = steps - 1; step >= 0; --step) {
        bits[step] = state >= states / 2;
        state = (2 * state + choices[step * states + state]) % states;
    }
    return metrics[start];
}

py::tuple tail_biting_viterbi(Array<float> soft, Array<int> generators)
{
    require(soft.ndim() == 3 && generators.ndim() == 1 && soft.shape(2) == generators.size(),
            "soft must have the shape [word, bit, output], with an output for each generator");
    const py::ssize_t words = soft.shape(0), steps = soft.shape(1), outputs = soft.shape(2);
    Array<std::uint8_t> bits({words, steps});
    Array<float> metrics(words);
    std::uint8_t* bit = bits.mutable_data();
    float* metric = metrics.mutable_data();
    {
        py::gil_scoped_release release;
        for (py::ssize_t word = 0; word < words; ++word) {
            const auto gains = branch_gains(soft.data() + word * steps * outputs, steps, generators.data(), outputs);
            metric[word] = trace(gains.data(), steps, best_start(gains.data(), steps), bit + word * steps);
        }
    }
    return py::make_tuple(bits, metrics);
}

const Binding binding([](py::module_& module) {
    module.def("tail_biting_viterbi", tail_biting_viterbi, py::arg("soft"), py::arg("generators"));
});

} // namespace
} // namespace sparsechan

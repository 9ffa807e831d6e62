// The likeliest few words of a short tail-biting convolutional code. kernel/list_viterbi.py explains how.
#include <sparsechan/binding.h>
#include <sparsechan/lanes.h>

#include <algorithm>
#include <bitset>
#include <cmath>
#include <memory>
#include <queue>

namespace sparsechan::list_viterbi {
namespace {

constexpr int memory = 6, states = 64, most_bits = 64;
constexpr int generators[] = {0133, 0171, 0165};
constexpr float unreachable = -1e30f;

using Gains = float[2 * states]; // By the register: the new bit over the state.
using Metrics = float[states][states]; // By the state, and then by the start.

struct Turn {
    double metric;
    int word, start, stop, state;
    uint64_t later;
    bool operator<(const Turn& other) const { return metric < other.metric; }
};

SPARSECHAN_CLONES void forward(const Gains* gains, int steps, Metrics* metrics)
{
    for (int state = 0; state < states; ++state)
        for (int start = 0; start < states; ++start)
            metrics[0][state][start] = state == start ? 0 : unreachable;
    for (int step = 0; step < steps; ++step)
        for (int state = 0; state < states; ++state) {
            const float *even = metrics[step][2 * state % states], *odd = metrics[step][2 * state % states + 1];
            const float even_gain = gains[step][2 * state], odd_gain = gains[step][2 * state + 1];
            float* next = metrics[step + 1][state];
#pragma omp simd
            for (int start = 0; start < states; ++start) {
                const float first = even[start] + even_gain, second = odd[start] + odd_gain;
                next[start] = first > second ? first : second;
            }
        }
}

py::tuple list_viterbi(const Array<float>& soft, int count)
{
    require(soft.ndim() == 3 && soft.shape(0) > 0 && soft.shape(1) >= memory && soft.shape(1) <= most_bits
                && soft.shape(2) <= 3 && count >= 0 && count <= states,
            "soft must be [word, 6 to 64 bits, up to 3 outputs], and count at most 64");
    const int words = soft.shape(0), steps = soft.shape(1), outputs = soft.shape(2);
    Array<int32_t> sources(count);
    Array<uint8_t> bits({count, steps});
    int32_t* source = sources.mutable_data();
    uint8_t* bit = bits.mutable_data();
    const float* values = soft.data();
    {
        py::gil_scoped_release released;
        const auto gains = std::make_unique<Gains[]>(size_t(words) * steps);
        const std::unique_ptr<Metrics[]> metrics(new Metrics[size_t(words) * (steps + 1)]);
        for (int output = 0; output < outputs; ++output)
            for (int own = 0; own < 2 * states; ++own) {
                const float sign = std::bitset<memory + 1>(own & generators[output]).count() % 2 ? 1 : -1;
                for (int step = 0; step < words * steps; ++step)
                    gains[step][own] += sign * values[step * outputs + output];
            }
        std::priority_queue<Turn> turns;
        for (int word = 0; word < words; ++word) {
            forward(&gains[word * steps], steps, &metrics[word * (steps + 1)]);
            for (int end = 0; end < states; ++end)
                turns.push({metrics[word * (steps + 1) + steps][end][end], word, end, steps, end, 0});
        }
        for (int path = 0; path < count; ++path) {
            auto [metric, word, start, stop, state, later] = turns.top();
            turns.pop();
            for (int step = stop - 1; step >= 0; --step) {
                later |= uint64_t(state >> (memory - 1)) << step;
                const Metrics& before = metrics[word * (steps + 1) + step];
                const float* gain = gains[word * steps + step] + 2 * state;
                state = 2 * state % states;
                const float even = before[state][start] + gain[0], odd = before[state + 1][start] + gain[1];
                state += odd > even;
                turns.push({metric - std::abs(odd - even), word, start, step, state ^ 1, later});
            }
            source[path] = word;
            for (int step = 0; step < steps; ++step)
                *bit++ = later >> step & 1;
        }
    }
    return py::make_tuple(sources, bits);
}

const Binding binding([](py::module_& module) { module.def("list_viterbi", list_viterbi); });

} // namespace
} // namespace sparsechan::list_viterbi

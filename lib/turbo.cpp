// One half of a turbo decoder's iteration: max-log-MAP on 3GPP's recursive code of eight states.
#include <sparsechan/binding.h>

#include <algorithm>
#include <array>

namespace sparsechan::turbo {
namespace {

constexpr int states = 8;
constexpr float unreachable = -1e30f;
using Metrics = std::array<float, states>;
constexpr Metrics nowhere = {unreachable, unreachable, unreachable, unreachable,
                             unreachable, unreachable, unreachable, unreachable};

// A branch is numbered by its register: the bit that enters it, over the state, whose highest bit is the newest.
constexpr int input_of(int branch) { return (branch >> 3 ^ branch >> 1 ^ branch) & 1; }
constexpr int parity_of(int branch) { return (branch >> 3 ^ branch >> 2 ^ branch) & 1; }

Metrics normalised(Metrics metrics)
{
    const float base = metrics[0];
    for (float& metric : metrics)
        metric -= base;
    return metrics;
}

Array<float> turbo_extrinsic(const Array<float>& systematic, const Array<float>& parity)
{
    require(systematic.ndim() == 1 && parity.ndim() == 1 && systematic.size() == parity.size(),
            "there must be one parity ratio for each systematic one");
    const py::ssize_t steps = systematic.size();
    const float *inputs = systematic.data(), *checks = parity.data();
    Array<float> result(steps);
    float* extrinsic = result.mutable_data();
    std::vector<Metrics> before(steps + 1, nowhere);
    Metrics after = nowhere;
    before[0][0] = after[0] = 0;
    for (py::ssize_t step = 0; step < steps; ++step) {
        Metrics into = nowhere;
#pragma GCC unroll 16
        for (int branch = 0; branch < 2 * states; ++branch) {
            const float gain = parity_of(branch) * checks[step] + input_of(branch) * inputs[step];
            into[branch / 2] = std::max(into[branch / 2], before[step][branch % states] + gain);
        }
        before[step + 1] = normalised(into);
    }
    for (py::ssize_t step = steps - 1; step >= 0; --step) {
        Metrics out_of = nowhere;
        float best[2] = {unreachable, unreachable};
#pragma GCC unroll 16
        for (int branch = 0; branch < 2 * states; ++branch) {
            const int input = input_of(branch), state = branch % states;
            const float onward = parity_of(branch) * checks[step] + after[branch / 2];
            best[input] = std::max(best[input], before[step][state] + onward);
            out_of[state] = std::max(out_of[state], onward + input * inputs[step]);
        }
        extrinsic[step] = best[1] - best[0];
        after = normalised(out_of);
    }
    return result;
}

const Binding binding([](py::module_& module) { module.def("turbo_extrinsic", turbo_extrinsic); });

} // namespace
} // namespace sparsechan::turbo

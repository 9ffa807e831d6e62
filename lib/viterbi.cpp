// Maximum-likelihood decoding of the convolutional code of constraint length 7. kernel/viterbi.py explains how.
#include <sparsechan/binding.h>
#include <sparsechan/lanes.h>

#include <algorithm>
#include <array>

namespace sparsechan::viterbi {
namespace {

using lanes::Ints;

constexpr int memory = 6, states = 64, blocks = states / lanes::count;
constexpr int generators[] = {0133, 0171, 0165};
constexpr float steps_per_neper = 256, max_ratio = 1000;
constexpr int32_t unreachable = -(1 << 30);
constexpr Ints lane_states = {0, 1, 2, 3, 4, 5, 6, 7};
enum Ends { terminated, open, tail_biting };

constexpr auto unpacked = [] {
    std::array<std::array<uint8_t, memory>, states> bits{};
    for (int state = 0; state < states; ++state)
        for (int place = 0; place < memory; ++place)
            bits[state][place] = state >> place & 1;
    return bits;
}();

struct alignas(32) Metrics {
    Ints at[blocks];
    int32_t operator[](int state) const { return reinterpret_cast<const int32_t*>(at)[state]; }
};

// Of each state, the one that its path was in six steps before. A byte each, so that a long word's stay in the cache.
struct alignas(32) Choices {
    Ints at[blocks / 4];
    int operator[](int state) const
    {
        const int32_t four = reinterpret_cast<const int32_t*>(at)[state / 32 * lanes::count + state % lanes::count];
        return four >> (state & 24) & (states - 1);
    }
};

// An output's sign for a state whose bit at `place` is replaced by the same bit.
constexpr int sign(int place, int output, int state)
{
    int bit = 0;
    for (int age = 0; age <= memory; ++age)
        bit ^= generators[output] >> (memory - age) & state >> (place + memory - age) % memory & 1;
    return 2 * bit - 1;
}

// The code is linear, so each block's outputs are those of the first, or their inverses. With all signs known to the
// compiler, a step has only a few different branch metrics.
template <int outputs, int place>
SPARSECHAN_INLINE void advance(const int32_t* soft, Metrics& metrics)
{
    static constexpr auto signs = [] {
        std::array<std::array<int, states>, outputs> all{};
        for (int output = 0; output < outputs; ++output)
            for (int state = 0; state < states; ++state)
                all[output][state] = sign(place, output, state);
        return all;
    }();
    Ints first[outputs];
#pragma GCC unroll 3
    for (int output = 0; output < outputs; ++output) {
        const auto& own = signs[output];
        first[output] = Ints{own[0], own[1], own[2], own[3], own[4], own[5], own[6], own[7]} * soft[output];
    }
    const Metrics before = metrics;
#pragma GCC unroll 8
    for (int at = 0; at < blocks; ++at) {
        const int lead = signs[0][at * lanes::count];
        Ints branch = first[0];
#pragma GCC unroll 2
        for (int output = 1; output < outputs; ++output)
            branch = signs[output][at * lanes::count] == lead ? branch + first[output] : branch - first[output];
        constexpr int bit = place < 3 ? 1 << place : 0;
        const Ints own = before.at[at];
        const Ints other = place >= 3 ? before.at[at ^ (1 << place >> 3)]
            : SPARSECHAN_SHUFFLE(own, own, bit, 1 ^ bit, 2 ^ bit, 3 ^ bit, 4 ^ bit, 5 ^ bit, 6 ^ bit, 7 ^ bit);
        const Ints kept = lead < 0 ? own + branch : own - branch, changed = lead < 0 ? other - branch : other + branch;
        metrics.at[at] = kept > changed ? kept : changed;
    }
}

// Runs from state `start`, or from all if that is negative. Keeps the choices after each six steps and the `last`
// metrics, and returns what has been taken off those.
template <int outputs>
SPARSECHAN_INLINE int64_t search(const int32_t* soft, py::ssize_t steps, int start, Choices* kept, Metrics& last)
{
    Metrics metrics;
    for (int at = 0; at < blocks; ++at) {
        const Ints own = lane_states + at * lanes::count;
        metrics.at[at] = own + (start < 0 ? Ints{} : (own != start) & unreachable);
    }
    int64_t removed = 0;
    for (py::ssize_t step = -((memory - steps % memory) % memory); step < steps; step += memory) {
#define ADVANCE(place) \
    if (step + place >= 0) \
    advance<outputs, place>(soft + (step + place) * outputs, metrics)
        ADVANCE(0); ADVANCE(1); ADVANCE(2); ADVANCE(3); ADVANCE(4); ADVANCE(5);
#undef ADVANCE
        const int32_t base = step + memory < steps && step >= 0 ? metrics.at[0][0] & -states : 0;
        removed += base;
        Choices choices{};
#pragma GCC unroll 8
        for (int at = 0; at < blocks; ++at) {
            const Ints chosen = (metrics.at[at] & (states - 1)) << at % 4 * 8;
            choices.at[at / 4] = at % 4 ? choices.at[at / 4] | chosen : chosen;
            metrics.at[at] = (metrics.at[at] & -states) + (lane_states + (at * lanes::count - base));
        }
        kept->at[0] = choices.at[0], kept++->at[1] = choices.at[1];
    }
    last = metrics;
    return removed;
}

SPARSECHAN_CLONES int64_t search(int outputs, const int32_t* soft, py::ssize_t steps, int start, Choices* kept,
                                 Metrics& last)
{
    return outputs == 2 ? search<2>(soft, steps, start, kept, last) : search<3>(soft, steps, start, kept, last);
}

void decode(int outputs, const int32_t* soft, py::ssize_t steps, int ends, Choices* kept, uint8_t* bits)
{
    const py::ssize_t last = (steps - 1) / memory, skipped = (last + 1) * memory - steps;
    const auto start_for = [skipped](int end) { return (end << skipped | end >> (memory - skipped)) % states; };
    int state = 0;
    int64_t best = INT64_MIN;
    Metrics metrics;
    for (int end = 0; ends == tail_biting && end < states; ++end) {
        const int64_t removed = search(outputs, soft, steps, start_for(end), kept, metrics);
        if (const int64_t metric = removed + (metrics[end] & -states); metric > best)
            best = metric, state = end;
    }
    search(outputs, soft, steps, ends == open ? -1 : start_for(state), kept, metrics);
    for (int end = 0; ends == open && end < states; ++end)
        state = (metrics[end] & -states) > (metrics[state] & -states) ? end : state;
    for (py::ssize_t group = last; group > 0; state = kept[group--][state])
        std::memcpy(bits + group * memory - skipped, unpacked[state].data(), memory);
    std::memcpy(bits, unpacked[state].data() + skipped, memory - skipped);
}

SPARSECHAN_CLONES void quantise(const float* ratios, py::ssize_t count, int32_t* levels)
{
    for (py::ssize_t at = 0; at < count; at += lanes::count) {
        lanes::Floats own{};
        if (at + lanes::count <= count)
            std::memcpy(&own, ratios + at, sizeof own);
        else
            std::memcpy(&own, ratios + at, (count - at) * sizeof(float));
        own = own - own == 0 ? own : lanes::Floats{};
        own = -lanes::larger(-lanes::larger(own, lanes::Floats{} - max_ratio), lanes::Floats{} - max_ratio);
        const Ints level = __builtin_convertvector(own * steps_per_neper, Ints) * states;
        std::memcpy(levels + at, &level, sizeof level);
    }
}

Array<uint8_t> viterbi(const Array<float>& ratios, const Array<int32_t>& places, const Array<int64_t>& words,
                       int outputs, int ends)
{
    const py::ssize_t per_row = places.size();
    require(outputs == 2 || outputs == 3, "there must be two or three outputs");
    require(ratios.ndim() == 2 && per_row > 0 && per_row % outputs == 0 && words.ndim() == 2 && words.shape(1) == 2,
            "ratios must have the shape [row, width], words [word, 2], and places one for each output of whole bits");
    const py::ssize_t width = ratios.shape(1);
    const int32_t* place = places.data();
    const auto [least, most] = std::minmax_element(place, place + per_row);
    require(*least >= 0 && *most <= width, "a place lies outside the ratios");
    py::ssize_t total = 0, longest = 0;
    const int64_t* const after = words.data() + words.size();
    for (const int64_t* word = words.data(); word < after; word += 2) {
        require(word[0] >= 0 && word[1] >= 0 && word[1] <= ratios.shape(0) * (per_row / outputs) - word[0],
                "a word lies outside the ratios");
        total += (word[1] + 7) / 8 * 8, longest = std::max<py::ssize_t>(longest, word[1]);
    }
    Array<uint8_t> result(total);
    uint8_t* bits = result.mutable_data();
    {
        py::gil_scoped_release released;
        std::vector<int32_t> levels(width + lanes::count), soft(longest * outputs);
        std::vector<Choices> kept(longest / memory + 1);
        std::fill_n(bits, total, 0);
        for (const int64_t* word = words.data(); word < after; bits += (word[1] + 7) / 8 * 8, word += 2) {
            int32_t* to = soft.data();
            for (py::ssize_t at = word[0] * outputs, end = at + word[1] * outputs; at < end;) {
                const py::ssize_t from = at % per_row, count = std::min(per_row - from, end - at);
                quantise(ratios.data() + at / per_row * width, width, levels.data());
#pragma GCC unroll 8
                for (py::ssize_t each = from; each < from + count; ++each)
                    *to++ = levels[place[each]];
                at += count;
            }
            if (word[1])
                decode(outputs, soft.data(), word[1], ends, kept.data(), bits);
        }
    }
    return result;
}

const Binding binding([](py::module_& module) { module.def("viterbi", viterbi); });

} // namespace
} // namespace sparsechan::viterbi

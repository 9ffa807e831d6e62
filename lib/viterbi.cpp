// Maximum-likelihood decoding of the convolutional code of constraint length 7. kernel/viterbi.py explains how.
#include <sparsechan/constants.h>
#include <sparsechan/lanes.h>

#include <algorithm>
#include <array>
#include <queue>
#include <tuple>
#include <utility>

namespace sparsechan::viterbi {
namespace {

using lanes::Ints;

constexpr int memory = 6, states = 64, blocks = states / lanes::count;
constexpr int generators[] = {0133, 0171, 0165};
SPARSECHAN_CONSTANTS("kernel.viterbi", float, STEPS_PER_NEPER, MAX_RATIO);
SPARSECHAN_CONSTANTS("kernel.viterbi", int32_t, UNREACHABLE);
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

// By the place, the output and the state: the output's sign if the state's bit there is replaced by the same bit.
constexpr auto signs = [] {
    std::array<std::array<std::array<int, states>, std::size(generators)>, memory> all{};
    for (int place = 0; place < memory; ++place)
        for (size_t output = 0; output < std::size(generators); ++output)
            for (int state = 0; state < states; ++state) {
                int bit = 0;
                for (int age = 0; age <= memory; ++age)
                    bit ^= generators[output] >> (memory - age) & state >> (place + memory - age) % memory & 1;
                all[place][output][state] = 2 * bit - 1;
            }
    return all;
}();

// The code is linear, so each block's outputs are those of the first, or their inverses. With all signs known to the
// compiler, a step has only a few different branch metrics.
template <int outputs, int place>
SPARSECHAN_INLINE void advance(const int32_t* soft, Metrics& metrics)
{
    Ints first[outputs];
#pragma GCC unroll 3
    for (int output = 0; output < outputs; ++output) {
        const auto& own = signs[place][output];
        first[output] = Ints{own[0], own[1], own[2], own[3], own[4], own[5], own[6], own[7]} * soft[output];
    }
    const Metrics before = metrics;
#pragma GCC unroll 8
    for (int at = 0; at < blocks; ++at) {
        const int lead = signs[place][0][at * lanes::count];
        Ints branch = first[0];
#pragma GCC unroll 2
        for (int output = 1; output < outputs; ++output)
            branch = signs[place][output][at * lanes::count] == lead ? branch + first[output] : branch - first[output];
        constexpr int bit = place < 3 ? 1 << place : 0;
        const Ints own = before.at[at];
        const Ints other = place >= 3 ? before.at[at ^ (1 << place >> 3)]
            : SPARSECHAN_SHUFFLE(own, own, bit, 1 ^ bit, 2 ^ bit, 3 ^ bit, 4 ^ bit, 5 ^ bit, 6 ^ bit, 7 ^ bit);
        const Ints kept = lead < 0 ? own + branch : own - branch, changed = lead < 0 ? other - branch : other + branch;
        metrics.at[at] = kept > changed ? kept : changed;
    }
}

struct Word {
    const int32_t* soft;
    py::ssize_t steps;
    int outputs;

    // The steps end with the state's last place, so the first takes this one.
    int skipped() const { return (memory - steps % memory) % memory; }
    int start_for(int end) const { return (end << skipped() | end >> (memory - skipped())) % states; }
};

// Runs from state `start`, or from all if that is negative. Keeps the choices after each six steps, the `last` metrics,
// and those before each step if there is a `history`. Returns what has been taken off the last.
template <int outputs>
SPARSECHAN_INLINE int64_t search(const int32_t* soft, py::ssize_t steps, int start, Choices* kept, Metrics& last,
                                 Metrics* history)
{
    Metrics metrics;
    for (int at = 0; at < blocks; ++at) {
        const Ints own = lane_states + at * lanes::count;
        metrics.at[at] = own + (start < 0 ? Ints{} : (own != start) & UNREACHABLE);
    }
    int64_t removed = 0;
    for (py::ssize_t step = -((memory - steps % memory) % memory); step < steps; step += memory) {
#define ADVANCE(place) \
    if (step + place >= 0) { \
        if (history) \
            *history++ = metrics; \
        advance<outputs, place>(soft + (step + place) * outputs, metrics); \
    }
        ADVANCE(0) ADVANCE(1) ADVANCE(2) ADVANCE(3) ADVANCE(4) ADVANCE(5)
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

SPARSECHAN_CLONES int64_t search(const Word& word, int start, Choices* kept, Metrics& last, Metrics* history = nullptr)
{
    return word.outputs == 2 ? search<2>(word.soft, word.steps, start, kept, last, history)
                             : search<3>(word.soft, word.steps, start, kept, last, history);
}

void decode(const Word& word, int ends, Choices* kept, uint8_t* bits)
{
    int state = 0;
    Metrics metrics;
    search(word, ends == open ? -1 : 0, kept, metrics);
    for (int end = 0; ends == open && end < states; ++end)
        state = (metrics[end] & -states) > (metrics[state] & -states) ? end : state;
    const int skipped = word.skipped();
    for (py::ssize_t group = (word.steps - 1) / memory; group > 0; state = kept[group--][state])
        std::memcpy(bits + group * memory - skipped, unpacked[state].data(), memory);
    std::memcpy(bits, unpacked[state].data() + skipped, memory - skipped);
}

// Writes so many `paths`, each `stride` after the one before.
void list_tail_biting(const Word& word, int paths, Choices* kept, uint8_t* bits, py::ssize_t stride)
{
    // The metric, the end state, the step at which it joins an earlier path and its state there, and that path.
    std::priority_queue<std::tuple<int64_t, int, py::ssize_t, int, int>> turns;
    std::vector<Metrics> history(word.steps);
    std::array<int64_t, states> best;
    Metrics last;
    for (int end = 0; end < states; ++end) {
        best[end] = search(word, word.start_for(end), kept, last);
        turns.emplace(best[end] += last[end] & -states, end, word.steps, end, 0);
    }
    std::nth_element(best.begin(), best.end() - paths, best.end());
    const int64_t least = best[states - paths]; // These alone fill the list, so most turns need not be queued.
    for (int path = 0, searched = -1; path < paths; ++path) {
        auto [metric, end, stop, state, joined] = turns.top();
        turns.pop();
        if (end != std::exchange(searched, end))
            search(word, word.start_for(end), kept, last, history.data());
        std::memmove(bits + path * stride, bits + joined * stride, word.steps);
        for (py::ssize_t step = stop - 1; step >= 0; --step) {
            const int place = (step + word.skipped()) % memory, other = state ^ 1 << place;
            bits[path * stride + step] = state >> place & 1;
            int64_t lead = int64_t{history[step][state] & -states} - (history[step][other] & -states);
            for (int output = 0; output < word.outputs; ++output)
                lead += 2 * signs[place][output][state] * word.soft[step * word.outputs + output];
            state = lead < 0 ? other : state;
            if (step >= memory && metric - std::abs(lead) >= least)
                turns.emplace(metric - std::abs(lead), end, step, state ^ 1 << place, path);
        }
    }
}

SPARSECHAN_CLONES void quantise(const float* ratios, py::ssize_t count, int32_t* levels)
{
    const float max_ratio = MAX_RATIO, steps_per_neper = STEPS_PER_NEPER;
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
                       int outputs, int ends, int paths)
{
    const py::ssize_t per_row = places.size();
    require(outputs == 2 || outputs == 3, "there must be two or three outputs");
    require(ratios.ndim() == 2 && per_row > 0 && per_row % outputs == 0 && words.ndim() == 2 && words.shape(1) == 2,
            "ratios must have the shape [row, width], words [word, 2], and places one for each output of whole bits");
    const py::ssize_t width = ratios.shape(1);
    const int32_t* place = places.data();
    const auto [least, most] = std::minmax_element(place, place + per_row);
    require(*least >= 0 && *most <= width, "a place lies outside the ratios");
    const auto padded = [](int64_t bits) { return (bits + 7) / 8 * 8; };
    py::ssize_t total = 0, longest = 0;
    const int64_t* const after = words.data() + words.size();
    for (const int64_t* word = words.data(); word < after; word += 2) {
        require(word[0] >= 0 && word[1] >= 0 && word[1] <= ratios.shape(0) * (per_row / outputs) - word[0],
                "a word lies outside the ratios");
        require(paths == 1 || (ends == tail_biting && word[1] >= memory && paths > 1 && paths <= states),
                "a list is of up to 64 paths, through a tail-biting word of six bits or more");
        total += paths * padded(word[1]), longest = std::max<py::ssize_t>(longest, word[1]);
    }
    Array<uint8_t> result(total);
    uint8_t* bits = result.mutable_data();
    {
        py::gil_scoped_release released;
        std::vector<int32_t> levels(width + lanes::count), soft(longest * outputs);
        std::vector<Choices> kept(longest / memory + 1);
        std::fill_n(bits, total, 0);
        for (const int64_t* word = words.data(); word < after; bits += paths * padded(word[1]), word += 2) {
            int32_t* to = soft.data();
            for (py::ssize_t at = word[0] * outputs, end = at + word[1] * outputs; at < end;) {
                const py::ssize_t from = at % per_row, count = std::min(per_row - from, end - at);
                quantise(ratios.data() + at / per_row * width, width, levels.data());
#pragma GCC unroll 8
                for (py::ssize_t each = from; each < from + count; ++each)
                    *to++ = levels[place[each]];
                at += count;
            }
            if (word[1] && ends == tail_biting)
                list_tail_biting({soft.data(), word[1], outputs}, paths, kept.data(), bits, padded(word[1]));
            else if (word[1])
                decode({soft.data(), word[1], outputs}, ends, kept.data(), bits);
        }
    }
    return result;
}

const Binding binding([](py::module_& module) { module.def("viterbi", viterbi); });

} // namespace
} // namespace sparsechan::viterbi

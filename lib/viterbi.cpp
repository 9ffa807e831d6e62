// Maximum-likelihood decoding of convolutional codes of constraint length 7. kernel/viterbi.py explains the method.
#include <sparsechan/binding.h>
#include <sparsechan/lanes.h>

#include <algorithm>
#include <array>

namespace sparsechan {
namespace {

using lanes::Ints;

constexpr int memory = 6, states = 64, blocks = states / lanes::count, max_outputs = 3;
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

// The outputs for a state whose bit at `place` is replaced by the same bit. They are linear in the state, so a block's
// are those of the first block, with some of them inverted.
struct alignas(32) Code {
    int outputs;
    Ints signs[memory][max_outputs];
    std::size_t inverted[memory][blocks]; // As the offset in bytes of that combination among all.

    Code(const int32_t* generators, int outputs) : outputs(outputs), signs{}, inverted{}
    {
        for (int place = 0; place < memory; ++place)
            for (int output = 0; output < outputs; ++output) {
                int taps = 0;
                for (int age = 0; age <= memory; ++age)
                    taps ^= (generators[output] >> (memory - age) & 1) << (place + memory - age) % memory;
                for (int at = 0; at < blocks; ++at) {
                    signs[place][output][at] = __builtin_parity(taps & at) ? 1 : -1;
                    inverted[place][at] |= __builtin_parity(taps & at * lanes::count) * sizeof(Ints) << output;
                }
            }
    }
};

template <int outputs, int place>
SPARSECHAN_INLINE void advance(const Code& code, const int32_t* soft, Metrics& metrics)
{
    Ints branches[1 << outputs];
    const Ints a = code.signs[place][0] * soft[0], b = code.signs[place][1] * soft[1];
    branches[0] = a + b, branches[1] = b - a, branches[2] = a - b, branches[3] = -branches[0];
    if constexpr (outputs == 3)
        for (int each = 0; each < 4; ++each) {
            const Ints c = code.signs[place][2] * soft[2];
            branches[each + 4] = branches[each] - c, branches[each] += c;
        }
    const Metrics before = metrics;
#pragma GCC unroll 8
    for (int at = 0; at < blocks; ++at) {
        const Ints own = before.at[at];
        const Ints branch = *reinterpret_cast<Ints*>(reinterpret_cast<char*>(branches) + code.inverted[place][at]);
        constexpr int bit = place < 3 ? 1 << place : 0;
        const Ints other = place >= 3 ? before.at[at ^ (1 << place >> 3)]
            : SPARSECHAN_SHUFFLE(own, own, bit, 1 ^ bit, 2 ^ bit, 3 ^ bit, 4 ^ bit, 5 ^ bit, 6 ^ bit, 7 ^ bit);
        const Ints kept = own + branch, changed = other - branch;
        metrics.at[at] = kept > changed ? kept : changed;
    }
}

// Runs from state `start`, or from all if that is negative. Keeps the metrics after each six steps, and returns what
// has been taken off the last ones.
template <int outputs>
SPARSECHAN_INLINE int64_t search(const Code& code, const int32_t* soft, py::ssize_t steps, int start, Metrics* kept)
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
    advance<outputs, place>(code, soft + (step + place) * outputs, metrics)
        ADVANCE(0); ADVANCE(1); ADVANCE(2); ADVANCE(3); ADVANCE(4); ADVANCE(5);
#undef ADVANCE
        const int32_t base = step + memory < steps && step >= 0 ? metrics.at[0][0] & -states : 0;
        removed += base;
#pragma GCC unroll 8
        for (int at = 0; at < blocks; ++at) {
            kept->at[at] = metrics.at[at];
            metrics.at[at] = (metrics.at[at] & -states) + (lane_states + (at * lanes::count - base));
        }
        ++kept;
    }
    return removed;
}

SPARSECHAN_CLONES int64_t search(const Code& code, const int32_t* soft, py::ssize_t steps, int start, Metrics* kept)
{
    return code.outputs == 2 ? search<2>(code, soft, steps, start, kept) : search<3>(code, soft, steps, start, kept);
}

void decode(const Code& code, const int32_t* soft, py::ssize_t steps, int ends, Metrics* kept, uint8_t* bits)
{
    const py::ssize_t last = (steps - 1) / memory, skipped = (last + 1) * memory - steps;
    const auto start_for = [skipped](int end) { return (end << skipped | end >> (memory - skipped)) % states; };
    int state = 0;
    int64_t best = INT64_MIN;
    for (int end = 0; ends == tail_biting && end < states; ++end) {
        const int64_t removed = search(code, soft, steps, start_for(end), kept);
        if (const int64_t metric = removed + (kept[last][end] & -states); metric > best)
            best = metric, state = end;
    }
    search(code, soft, steps, ends == open ? -1 : start_for(state), kept);
    for (int end = 0; ends == open && end < states; ++end)
        state = (kept[last][end] & -states) > (kept[last][state] & -states) ? end : state;
    for (py::ssize_t group = last; group > 0; state = kept[group--][state] & (states - 1))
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
                       const Array<int32_t>& generators, int ends)
{
    const py::ssize_t outputs = generators.size(), per_row = places.size();
    require(outputs == 2 || outputs == max_outputs, "there must be two or three generators");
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
        const Code code(generators.data(), outputs);
        std::vector<int32_t> levels(width + lanes::count), soft(longest * outputs);
        std::vector<Metrics> kept(longest / memory + 1);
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
                decode(code, soft.data(), word[1], ends, kept.data(), bits);
        }
    }
    return result;
}

const Binding binding([](py::module_& module) { module.def("viterbi", viterbi); });

} // namespace
} // namespace sparsechan

// List decoding of a polar code, with a path in each lane. kernel/polar.py has the twin.
#include <sparsechan/binding.h>

#include <algorithm>
#include <array>
#include <numeric>

namespace sparsechan::polar {
namespace {

constexpr int paths = 8;
constexpr float unborn = 1e30f;
using Lanes = std::array<float, paths>;
using Parents = std::array<int, paths>;

// The first `paths` places of `values` in rising order. Counting keeps ties in order, and takes no branches.
template <size_t count>
Parents ranked(const std::array<float, count>& values)
{
    Parents order{};
    for (size_t own = 0; own < count; ++own) {
        int rank = 0;
        for (size_t other = 0; other < count; ++other)
            rank += (values[other] < values[own]) | ((values[other] == values[own]) & (other < own));
        if (rank < paths)
            order[rank] = int(own);
    }
    return order;
}

struct Decoder {
    const bool* free;
    Lanes penalties;
    std::vector<Parents> forks; // For each free bit and path: its parent, plus `paths` if the bit is one.

    // Fills `signs` with a subcode's bits, as 1 for a zero and -1 for a one. What follows `soft` is scratch.
    Parents decode(Lanes* soft, Lanes* signs, py::ssize_t first, py::ssize_t size)
    {
        Parents parents;
        if (std::none_of(free + first, free + first + size, [](bool own) { return own; })) {
            Lanes sums{};
            for (py::ssize_t bit = 0; bit < size; signs[bit++].fill(1))
                for (int path = 0; path < paths; ++path)
                    sums[path] += std::max(-soft[bit][path], 0.0f);
            for (int path = 0; path < paths; ++path)
                penalties[path] += sums[path];
            std::iota(parents.begin(), parents.end(), 0);
            return parents;
        }
        if (size == 1)
            return fork(*soft, *signs);
        const py::ssize_t half = size / 2;
        Lanes* inner = soft + size;
        for (py::ssize_t bit = 0; bit < half; ++bit) {
            const Lanes upper = soft[bit], lower = soft[half + bit];
            for (int path = 0; path < paths; ++path)
                inner[bit][path] = std::max(std::min(upper[path], lower[path]), -std::max(upper[path], lower[path]));
        }
        const Parents earlier = decode(inner, signs, first, half);
        for (py::ssize_t bit = 0; bit < half; ++bit)
            for (int path = 0; path < paths; ++path)
                inner[bit][path] = soft[half + bit][earlier[path]] + signs[bit][path] * soft[bit][earlier[path]];
        const Parents later = decode(inner, signs + half, first + half, half);
        for (py::ssize_t bit = 0; bit < half; ++bit) {
            const Lanes left = signs[bit];
            for (int path = 0; path < paths; ++path)
                signs[bit][path] = left[later[path]] * signs[half + bit][path];
        }
        for (int path = 0; path < paths; ++path)
            parents[path] = earlier[later[path]];
        return parents;
    }

    Parents fork(const Lanes& soft, Lanes& signs)
    {
        std::array<float, 2 * paths> both;
        for (int path = 0; path < paths; ++path) {
            both[path] = penalties[path] + std::max(-soft[path], 0.0f);
            both[paths + path] = penalties[path] + std::max(soft[path], 0.0f);
        }
        Parents kept = forks.emplace_back(ranked(both));
        for (int path = 0; path < paths; ++path) {
            penalties[path] = both[kept[path]];
            signs[path] = kept[path] < paths ? 1 : -1;
            kept[path] %= paths;
        }
        return kept;
    }
};

Array<uint8_t> polar_list(const Array<float>& ratios, const Array<bool>& free)
{
    const py::ssize_t size = ratios.size();
    require(ratios.ndim() == 1 && free.size() == size && size > 0 && !(size & (size - 1)),
            "ratios and free must have the same length, a power of two");
    Decoder decoder{free.data(), {}, {}};
    std::fill(decoder.penalties.begin() + 1, decoder.penalties.end(), unborn);
    std::vector<Lanes> soft(2 * size), signs(size);
    for (py::ssize_t bit = 0; bit < size; ++bit)
        soft[bit].fill(ratios.data()[bit]);
    decoder.decode(soft.data(), signs.data(), 0, size);
    const py::ssize_t count = decoder.forks.size();
    Array<uint8_t> words({py::ssize_t(paths), count});
    uint8_t* word = words.mutable_data();
    for (int path : ranked(decoder.penalties)) {
        for (py::ssize_t bit = count; bit-- > 0; path = decoder.forks[bit][path] % paths)
            word[bit] = decoder.forks[bit][path] / paths;
        word += count;
    }
    return words;
}

const Binding binding([](py::module_& module) { module.def("polar_list", polar_list); });

} // namespace
} // namespace sparsechan::polar

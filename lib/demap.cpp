// Max-log likelihood ratios of Gray-coded square constellations. kernel/demap.py explains the arguments.
#include <sparsechan/binding.h>
#include <sparsechan/constants.h>
#include <sparsechan/tile.h>

#include <cmath>
#include <limits>

namespace sparsechan::demap {
namespace {

using namespace tiles;

SPARSECHAN_CONSTANTS("kernel.demap", float, MIN_NOISE);
constexpr float INFINITE = std::numeric_limits<float>::infinity();

// Writes the ratios of one axis, whose LEVELS lie at the odd numbers. The first bit is the sign. Gray's code mirrors
// the rest, so folding the axis over leaves the same problem with half as many levels.
template <int LEVELS>
SPARSECHAN_INLINE void demap_axis(float position, float scale, Reals* ratios, int lane)
{
    const float distance = std::abs(position);
    const float nearest = static_cast<float>(static_cast<int>(pick(distance < LEVELS - 1, distance, LEVELS - 1)) | 1);
    const float ratio = std::copysign((nearest + 1) * (2 * distance + 1 - nearest), position) * scale;
    ratios->at[lane] = pick(std::abs(ratio) < INFINITE, ratio, 0);
    if constexpr (LEVELS > 2)
        demap_axis<LEVELS / 2>(LEVELS / 2 - distance, scale, ratios + 1, lane);
}

// Writes the ratios of so many `lanes`.
template <int BITS>
SPARSECHAN_INLINE void demap_tile(const Tile& value, const Reals& variance, int lanes, float unit, float* ratios)
{
    constexpr int LEVELS = 1 << (BITS + 1) / 2;
    const float per_unit = 1 / unit, least_noise = MIN_NOISE;
    Reals found[BITS]; // Apart, since a loop that stores six bits for each cell does not vectorise.
    EACH_LANE(k) {
        const bool finite = (std::abs(value.re[k]) < INFINITE) & (std::abs(value.im[k]) < INFINITE);
        const float least = pick(variance.at[k] < least_noise, least_noise, variance.at[k]);
        const float scale = pick(finite, unit * unit / least, 0);
        demap_axis<LEVELS>(value.re[k] * per_unit, scale, found, k);
        if constexpr (BITS > 1)
            demap_axis<LEVELS>(value.im[k] * per_unit, scale, found + BITS / 2, k);
    }
    for (int k = 0; k < lanes; ++k)
        for (int bit = 0; bit < BITS; ++bit)
            ratios[k * BITS + bit] = found[bit].at[k];
}

SPARSECHAN_INLINE void demap_tile(const Tile& value, const Reals& variance, int lanes, int bits, float unit, float* ratios)
{
    switch (bits) {
    case 1: return demap_tile<1>(value, variance, lanes, unit, ratios);
    case 2: return demap_tile<2>(value, variance, lanes, unit, ratios);
    case 4: return demap_tile<4>(value, variance, lanes, unit, ratios);
    case 6: return demap_tile<6>(value, variance, lanes, unit, ratios);
    default: return demap_tile<8>(value, variance, lanes, unit, ratios);
    }
}

SPARSECHAN_CLONES void run(
    const Complex* cells, const float* noise, py::ssize_t count, int bits, float unit, float* ratios)
{
    for (py::ssize_t first = 0; first < count; first += WIDTH) {
        const int lanes = static_cast<int>(std::min<py::ssize_t>(WIDTH, count - first));
        Tile value;
        Reals variance;
        load(value, cells + first, lanes);
        load(variance.at, noise + first, lanes);
        demap_tile(value, variance, lanes, bits, unit, ratios + first * bits);
    }
}

// Adds the usable cells' squared distances from their nearest points to sums[0], and their number to sums[1].
SPARSECHAN_INLINE void add_misses(const Tile& value, const Reals& variance, int lanes, int bits, float unit, float* sums)
{
    const float top = (1 << (bits + 1) / 2) - 1, per_unit = 1 / unit, across = bits > 1;
    const auto miss = [=](float position, float has_levels) __attribute__((always_inline)) {
        const float distance = std::abs(position) * per_unit;
        const float nearest = static_cast<float>(static_cast<int>(pick(distance < top, distance, top)) | 1);
        return unit * (distance - has_levels * nearest);
    };
    float squares = 0, usable = 0;
#pragma omp simd reduction(+ : squares, usable)
    for (int k = 0; k < WIDTH; ++k) {
        const float re = miss(value.re[k], 1), im = miss(value.im[k], across), square = re * re + im * im;
        const bool counts = (k < lanes) & (variance.at[k] < INFINITE);
        squares += pick(counts, pick(square < 1, square, 1), 0), usable += pick(counts, 1, 0);
    }
    sums[0] += squares, sums[1] += usable;
}

SPARSECHAN_CLONES void run_symbol(const Complex* cells, const float* noise, const std::vector<py::ssize_t>& places,
    int bits, float unit, float* ratios, float* misses)
{
    Tile value{};
    Reals variance{};
    for (std::size_t first = 0; first < places.size(); first += WIDTH) {
        const int lanes = static_cast<int>(std::min<std::size_t>(WIDTH, places.size() - first));
        for (int k = 0; k < lanes; ++k) {
            const py::ssize_t at = places[first + k];
            value.re[k] = cells[at].real(), value.im[k] = cells[at].imag(), variance.at[k] = noise[at];
        }
        demap_tile(value, variance, lanes, bits, unit, ratios + first * bits);
        add_misses(value, variance, lanes, bits, unit, misses);
    }
}

void require_bits(int bits)
{
    require(bits == 1 || (bits >= 2 && bits <= 8 && bits % 2 == 0), "a cell holds 1, 2, 4, 6 or 8 bits");
}

py::tuple demap_symbols(const Array<Complex>& cells, const Array<float>& noise, const Array<int64_t>& symbols,
    const Array<int64_t>& columns, int bits, float unit)
{
    require(cells.ndim() == 3 && noise.ndim() == 3 && std::equal(cells.shape(), cells.shape() + 3, noise.shape()),
        "cells and noise must both have the shape [stream, symbol, fft_len]");
    require_bits(bits);
    const py::ssize_t count = symbols.size(), length = cells.shape(1), width = cells.shape(2);
    const auto all_under = [](const Array<int64_t>& places, int64_t stop) {
        return std::all_of(places.data(), places.data() + places.size(), [=](int64_t at) { return at >= 0 && at < stop; });
    };
    require(all_under(symbols, length) && all_under(columns, width), "a symbol or a column lies outside the cells");
    std::vector<py::ssize_t> places;
    for (py::ssize_t stream = 0; stream < cells.shape(0); ++stream)
        for (py::ssize_t column = 0; column < columns.size(); ++column)
            places.push_back(stream * length * width + columns.data()[column]);
    const py::ssize_t per_symbol = places.size() * bits;
    Array<float> ratios({count, per_symbol}), misses({count, py::ssize_t(2)});
    float *out = ratios.mutable_data(), *sums = misses.mutable_data();
    {
        py::gil_scoped_release release;
        std::fill_n(sums, 2 * count, 0);
        for (py::ssize_t row = 0; row < count; ++row) {
            const py::ssize_t at = symbols.data()[row] * width;
            run_symbol(cells.data() + at, noise.data() + at, places, bits, unit, out + row * per_symbol, sums + 2 * row);
        }
    }
    return py::make_tuple(ratios, misses);
}

Array<float> demap(const Array<Complex>& cells, const Array<float>& noise, int bits, float unit)
{
    require(cells.ndim() == 1 && noise.ndim() == 1 && cells.size() == noise.size(), "each cell needs one variance");
    require_bits(bits);
    Array<float> ratios(cells.size() * bits);
    float* out = ratios.mutable_data();
    {
        py::gil_scoped_release release;
        run(cells.data(), noise.data(), cells.size(), bits, unit, out);
    }
    return ratios;
}

const Binding binding([](py::module_& module) {
    module.def("demap", &demap);
    module.def("demap_symbols", &demap_symbols);
});

} // namespace
} // namespace sparsechan::demap

// Max-log likelihood ratios of Gray-coded square constellations. kernel/demap.py explains the arguments.
#include <sparsechan/binding.h>
#include <sparsechan/tile.h>

#include <cmath>
#include <limits>

namespace sparsechan::demap {
namespace {

using namespace tiles;

constexpr float MIN_NOISE = 1e-12f, INFINITE = std::numeric_limits<float>::infinity();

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

template <int BITS>
SPARSECHAN_INLINE void demap_cells(
    const Complex* cells, const float* noise, py::ssize_t count, float unit, float* ratios)
{
    constexpr int LEVELS = 1 << (BITS + 1) / 2;
    const float per_unit = 1 / unit;
    for (py::ssize_t first = 0; first < count; first += WIDTH) {
        const int lanes = static_cast<int>(std::min<py::ssize_t>(WIDTH, count - first));
        Tile value;
        Reals variance, found[BITS]; // Apart, since a loop that stores six bits for each cell does not vectorise.
        load(value, cells + first, lanes);
        load(variance.at, noise + first, lanes);
        EACH_LANE(k) {
            const bool finite = (std::abs(value.re[k]) < INFINITE) & (std::abs(value.im[k]) < INFINITE);
            const float least = pick(variance.at[k] < MIN_NOISE, MIN_NOISE, variance.at[k]);
            const float scale = pick(finite, unit * unit / least, 0);
            demap_axis<LEVELS>(value.re[k] * per_unit, scale, found, k);
            if constexpr (BITS > 1)
                demap_axis<LEVELS>(value.im[k] * per_unit, scale, found + BITS / 2, k);
        }
        for (int k = 0; k < lanes; ++k)
            for (int bit = 0; bit < BITS; ++bit)
                ratios[(first + k) * BITS + bit] = found[bit].at[k];
    }
}

SPARSECHAN_CLONES void run(
    const Complex* cells, const float* noise, py::ssize_t count, int bits, float unit, float* ratios)
{
    switch (bits) {
    case 1: return demap_cells<1>(cells, noise, count, unit, ratios);
    case 2: return demap_cells<2>(cells, noise, count, unit, ratios);
    case 4: return demap_cells<4>(cells, noise, count, unit, ratios);
    case 6: return demap_cells<6>(cells, noise, count, unit, ratios);
    default: return demap_cells<8>(cells, noise, count, unit, ratios);
    }
}

Array<float> demap(const Array<Complex>& cells, const Array<float>& noise, int bits, float unit)
{
    require(cells.ndim() == 1 && noise.ndim() == 1 && cells.size() == noise.size(), "each cell needs one variance");
    require(bits == 1 || (bits >= 2 && bits <= 8 && bits % 2 == 0), "a cell holds 1, 2, 4, 6 or 8 bits");
    Array<float> ratios(cells.size() * bits);
    float* out = ratios.mutable_data();
    {
        py::gil_scoped_release release;
        run(cells.data(), noise.data(), cells.size(), bits, unit, out);
    }
    return ratios;
}

const Binding binding([](py::module_& module) { module.def("demap", &demap); });

} // namespace
} // namespace sparsechan::demap

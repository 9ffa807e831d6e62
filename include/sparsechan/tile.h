// A tile of carriers with real and imaginary parts apart, over which plain loops vectorise fully.
#pragma once

#include <sparsechan/vectorise.h>

#include <algorithm>
#include <complex>
#include <cstdint>
#include <cstring>

#define EACH_LANE(k) _Pragma("omp simd") for (int k = 0; k < sparsechan::tiles::WIDTH; ++k)

namespace sparsechan::tiles {

using Complex = std::complex<float>;

constexpr int WIDTH = 64;

struct alignas(64) Reals {
    float at[WIDTH];
};
struct alignas(64) Tile {
    float re[WIDTH], im[WIDTH];
};

// `condition ? yes : no` without a branch, which a compiler keeps wherever the arithmetic of a side might trap.
SPARSECHAN_INLINE float pick(bool condition, float yes, float no)
{
    const std::int32_t mask = -static_cast<std::int32_t>(condition);
    return __builtin_bit_cast(
        float, (__builtin_bit_cast(std::int32_t, yes) & mask) | (__builtin_bit_cast(std::int32_t, no) & ~mask));
}

// With negative zeros, since GCC would turn plain ones into a string instruction that is slow at this size.
SPARSECHAN_INLINE void clear(Tile& tile)
{
    EACH_LANE(k) tile.re[k] = tile.im[k] = -0.0f;
}

// Both of these read `lanes` values, and fill the rest of the tile with zeros.
SPARSECHAN_INLINE void load(Tile& to, const Complex* from, int lanes)
{
    const float* parts = reinterpret_cast<const float*>(from);
    if (lanes == WIDTH) {
        EACH_LANE(k) to.re[k] = parts[2 * k], to.im[k] = parts[2 * k + 1];
        return;
    }
    clear(to);
    for (int k = 0; k < lanes; ++k)
        to.re[k] = parts[2 * k], to.im[k] = parts[2 * k + 1];
}

template <typename T>
SPARSECHAN_INLINE void load(T* to, const T* from, int lanes)
{
    if (lanes == WIDTH) {
        EACH_LANE(k) to[k] = from[k];
        return;
    }
    EACH_LANE(k) to[k] = 0;
    std::copy_n(from, lanes, to);
}

} // namespace sparsechan::tiles

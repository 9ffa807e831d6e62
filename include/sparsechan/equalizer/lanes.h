// Neighbouring subcarriers in the lanes of one vector register, with real and imaginary parts apart.
// This and the headers that build on it are compiled once for each width, so all they define is local to a source file.
#pragma once

#include <sparsechan/equalizer/job.h>

namespace sparsechan::equalizer {
namespace {

#ifdef SPARSECHAN_EIGHT_LANES
constexpr int LANES = 8;
#define SPARSECHAN_EVEN 0, 2, 4, 6, 8, 10, 12, 14
#define SPARSECHAN_LOW 0, 8, 1, 9, 2, 10, 3, 11
#else
constexpr int LANES = 4;
#define SPARSECHAN_EVEN 0, 2, 4, 6
#define SPARSECHAN_LOW 0, 4, 1, 5
#endif

using Reals = float __attribute__((vector_size(LANES * sizeof(float))));
using Ints = std::int32_t __attribute__((vector_size(sizeof(Reals))));

// The alignment is spelled out, since a vector's own depends on the instruction set of the function that uses it.
struct alignas(sizeof(Reals)) Values {
    Reals re, im;
};
// Unlike memcpy, a store of this type leaves the compiler sure that pointers and counts are as they were.
// Clang lowers the alignment only in a typedef.
typedef float Unaligned __attribute__((vector_size(sizeof(Reals)), aligned(sizeof(float))));
struct alignas(sizeof(Reals)) Stored {
    Reals value;
};

SPARSECHAN_INLINE Values operator+(const Values& a, const Values& b) { return {a.re + b.re, a.im + b.im}; }
SPARSECHAN_INLINE Values operator*(const Values& a, const Reals& b) { return {a.re * b, a.im * b}; }
// Member by member, since a whole struct would be copied through memory.
SPARSECHAN_INLINE void set(Values& to, const Values& from) { to.re = from.re, to.im = from.im; }
SPARSECHAN_INLINE Reals power(const Values& a) { return a.re * a.re + a.im * a.im; }
SPARSECHAN_INLINE Reals all(float value) { return value - Reals{}; }

SPARSECHAN_INLINE void add_product(Values& sum, const Values& a, const Values& b)
{
    set(sum, {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re});
}

// Adds conj(a) b.
SPARSECHAN_INLINE void add_conjugate_product(Values& sum, const Values& a, const Values& b)
{
    set(sum, {sum.re + a.re * b.re + a.im * b.im, sum.im + a.re * b.im - a.im * b.re});
}

// A mask is what a comparison gives: all ones in the lanes where it holds. `pick` reads only the sign.
SPARSECHAN_INLINE Reals only(const Ints& mask, const Reals& value) { return (Reals)(mask & (Ints)value); }
SPARSECHAN_INLINE Values only(const Ints& mask, const Values& a) { return {only(mask, a.re), only(mask, a.im)}; }
SPARSECHAN_INLINE Reals pick(const Ints& mask, const Reals& yes, const Reals& no) { return mask < 0 ? yes : no; }

SPARSECHAN_INLINE bool any(const Ints& bits)
{
    std::uint64_t words[LANES / 2], found = 0;
    std::memcpy(words, &bits, sizeof bits);
    for (const std::uint64_t word : words)
        found |= word;
    return found;
}

// Those lanes of two vectors in a row, each `STEP` further on.
template <int STEP, int... INDEX>
SPARSECHAN_INLINE Reals shuffle(const Reals& a, const Reals& b)
{
#ifdef __clang__
    return __builtin_shufflevector(a, b, (INDEX + STEP)...);
#else
    return __builtin_shuffle(a, b, Ints{(INDEX + STEP)...});
#endif
}

// These move `lanes` values. Reading fills the other lanes with zeros.
template <typename Vector, typename T>
SPARSECHAN_INLINE Vector read(const T* from, int lanes = LANES)
{
    Vector vector;
    if (__builtin_expect(lanes == LANES, true)) {
        std::memcpy(&vector, from, sizeof vector);
        return vector;
    }
    T padded[LANES] = {};
    std::memcpy(padded, from, lanes * sizeof(T));
    std::memcpy(&vector, padded, sizeof vector);
    return vector;
}

SPARSECHAN_INLINE void write(float* to, const Reals& vector, int lanes = LANES)
{
    if (__builtin_expect(lanes == LANES, true)) {
        *reinterpret_cast<Unaligned*>(to) = vector;
        return;
    }
    const Reals copy = vector;
    std::memcpy(to, &copy, lanes * sizeof(float));
}

SPARSECHAN_INLINE Values read_values(const Complex* from, int lanes)
{
    const float* parts = reinterpret_cast<const float*>(from);
    const int first = std::min(2 * lanes, LANES);
    const Reals low = read<Reals>(parts, first), high = read<Reals>(parts + first, 2 * lanes - first);
    return {shuffle<0, SPARSECHAN_EVEN>(low, high), shuffle<1, SPARSECHAN_EVEN>(low, high)};
}

SPARSECHAN_INLINE void write_values(Complex* to, const Values& values, int lanes)
{
    float* parts = reinterpret_cast<float*>(to);
    const int first = std::min(2 * lanes, LANES);
    write(parts, shuffle<0, SPARSECHAN_LOW>(values.re, values.im), first);
    write(parts + first, shuffle<LANES / 2, SPARSECHAN_LOW>(values.re, values.im), 2 * lanes - first);
}

} // namespace
} // namespace sparsechan::equalizer

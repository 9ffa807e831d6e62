// Eight values at a time, for loops too short for the compiler to vectorise well by itself.
#pragma once

#include <sparsechan/vectorise.h>

#include <cmath>
#include <complex>
#include <cstdint>
#include <cstring>

// All of these are inlined into their callers, so no vector crosses a call.
#pragma GCC diagnostic ignored "-Wpsabi"

#if defined(__clang__) || __GNUC__ >= 12
#define SPARSECHAN_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SPARSECHAN_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, ::sparsechan::lanes::Ints{__VA_ARGS__})
#endif

namespace sparsechan::lanes {

constexpr int count = 8;
typedef float Floats __attribute__((vector_size(4 * count)));
typedef std::int32_t Ints __attribute__((vector_size(4 * count)));
constexpr Floats places = {0, 1, 2, 3, 4, 5, 6, 7};

constexpr int blocks_for(std::ptrdiff_t values) { return int((values + count - 1) / count); }

struct alignas(4 * count) Complexes {
    Floats re{}, im{};

    SPARSECHAN_INLINE Complexes operator+(const Complexes& b) const { return {re + b.re, im + b.im}; }
    SPARSECHAN_INLINE Complexes operator-(const Complexes& b) const { return {re - b.re, im - b.im}; }
    SPARSECHAN_INLINE Complexes operator*(const Floats& b) const { return {re * b, im * b}; }
    SPARSECHAN_INLINE Complexes operator*(float b) const { return {re * b, im * b}; }
    SPARSECHAN_INLINE Complexes operator*(const Complexes& b) const
    {
        return {re * b.re - im * b.im, re * b.im + im * b.re};
    }
    SPARSECHAN_INLINE Complexes operator*(std::complex<float> b) const
    {
        return {re * b.real() - im * b.imag(), re * b.imag() + im * b.real()};
    }
    SPARSECHAN_INLINE void operator+=(const Complexes& b) { re += b.re, im += b.im; }
    SPARSECHAN_INLINE Complexes conj() const { return {re, -im}; }
    SPARSECHAN_INLINE Floats power() const { return re * re + im * im; }
};

SPARSECHAN_INLINE Floats larger(const Floats& a, const Floats& b) { return a > b ? a : b; }

SPARSECHAN_INLINE float sum(const Floats& values)
{
    Floats sums = values + SPARSECHAN_SHUFFLE(values, values, 4, 5, 6, 7, 0, 1, 2, 3);
    sums += SPARSECHAN_SHUFFLE(sums, sums, 2, 3, 0, 1, 6, 7, 4, 5);
    return sums[0] + sums[1];
}

SPARSECHAN_INLINE std::complex<float> sum(const Complexes& values) { return {sum(values.re), sum(values.im)}; }

// Reads as many values as are `left`, up to eight, and fills up with zeros.
SPARSECHAN_INLINE Complexes load(const std::complex<float>* from, std::ptrdiff_t left = count)
{
    if (left < count) {
        Complexes values;
        for (int lane = 0; lane < left; ++lane)
            values.re[lane] = from[lane].real(), values.im[lane] = from[lane].imag();
        return values;
    }
    Floats low, high;
    std::memcpy(&low, static_cast<const void*>(from), sizeof low);
    std::memcpy(&high, static_cast<const void*>(from + count / 2), sizeof high);
    return {SPARSECHAN_SHUFFLE(low, high, 0, 2, 4, 6, 8, 10, 12, 14),
            SPARSECHAN_SHUFFLE(low, high, 1, 3, 5, 7, 9, 11, 13, 15)};
}

SPARSECHAN_INLINE void store(const Complexes& values, std::complex<float>* to, std::ptrdiff_t left = count)
{
    if (left < count) {
        for (int lane = 0; lane < left; ++lane)
            to[lane] = {values.re[lane], values.im[lane]};
        return;
    }
    const Floats low = SPARSECHAN_SHUFFLE(values.re, values.im, 0, 8, 1, 9, 2, 10, 3, 11);
    const Floats high = SPARSECHAN_SHUFFLE(values.re, values.im, 4, 12, 5, 13, 6, 14, 7, 15);
    std::memcpy(static_cast<void*>(to), &low, sizeof low);
    std::memcpy(static_cast<void*>(to + count / 2), &high, sizeof high);
}

// Added to a float under 2^22, this leaves its nearest whole number in the lowest bits.
constexpr float rounder = 12582912.f;

// exp(x) for x <= 0, to five digits. NaN counts as far below zero.
SPARSECHAN_INLINE Floats decay(const Floats& x)
{
    const Floats exponent = larger(x, Floats{} - 60) * 1.442695f, whole = exponent + rounder;
    const Floats part = exponent - (whole - rounder);
    const Floats power = 1 + part * (0.6931240f + part * (0.2402410f + part * (0.0559064f + part * 0.0095829f)));
    return (Floats)((Ints)power + (((Ints)whole - (Ints)(Floats{} + rounder)) * (1 << 23)));
}

// exp(2 pi j cycles), to six digits, as the square of the value at half the angle.
SPARSECHAN_INLINE Complexes turn(const Floats& cycles)
{
    const Floats x = (cycles - ((cycles + rounder) - rounder)) * 3.14159265f, xx = x * x;
    const Floats sine = x * (0.9999966f + xx * (-0.16664824f + xx * (0.00830629f + xx * -0.00018363f)));
    const Floats cosine = 1 + xx * (-0.4999993f + xx * (0.04166391f + xx * (-0.00138555f + xx * 0.00002319f)));
    return {cosine * cosine - sine * sine, 2 * sine * cosine};
}

// exp(2 pi j (first + step n)) for the eight n from `at`, however many cycles that is.
SPARSECHAN_INLINE Complexes spiral(double first, double step, std::ptrdiff_t at)
{
    const double cycles = first + step * at;
    return turn(float(cycles - std::rint(cycles)) + float(step) * places);
}

} // namespace sparsechan::lanes

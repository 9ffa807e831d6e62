// Values over time with real and imaginary parts apart, so that loops over them need no shuffles.
#pragma once

#include "schedule.h"

#include <sparsechan/fft.h>
#include <sparsechan/vectorise.h>

namespace sparsechan::tracking {

struct Series {
    double *re, *im;
    Complex operator[](int time) const { return {re[time], im[time]}; }
    void set(int time, Complex value) const { re[time] = value.real(), im[time] = value.imag(); }
};

// Rows of one length. That is padded with zeros to whole vectors, so loops have no ends to treat apart.
class SeriesTable {
public:
    static constexpr int padded(int length) { return (length + 3) / 4 * 4; }
    SeriesTable(int rows = 0, int length = 0) : length_(padded(length)), values_(std::size_t(rows) * 2 * length_) {}
    Series operator[](int row) const
    {
        double* start = values_.data() + std::size_t(row) * 2 * length_;
        return {start, start + length_};
    }
    void reserve(int rows) { values_.reserve(std::size_t(rows) * 2 * length_); }
    void add_row() { values_.resize(values_.size() + 2 * length_); }

private:
    int length_;
    mutable AlignedVector<double> values_;
};

// Loops are written on these, since a compiler's own vector sums cost more to end than such short ones do to run.
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
#define EACH_QUAD(at, count) for (int at = 0; at < (count); at += 4)
SPARSECHAN_INLINE Quad& quad(double* values, int at) { return *reinterpret_cast<Quad*>(values + at); }
SPARSECHAN_INLINE const Quad& quad(const double* values, int at) { return *reinterpret_cast<const Quad*>(values + at); }
SPARSECHAN_INLINE double total_of(const Quad& values) { return (values[0] + values[2]) + (values[1] + values[3]); }

// The sum of conj(a) b.
SPARSECHAN_INLINE Complex dot(Series a, Series b, int count)
{
    Quad reals{}, imaginaries{}, crossed{}, crossed_back{};
    EACH_QUAD(at, count) {
        reals += quad(a.re, at) * quad(b.re, at), imaginaries += quad(a.im, at) * quad(b.im, at);
        crossed += quad(a.re, at) * quad(b.im, at), crossed_back += quad(a.im, at) * quad(b.re, at);
    }
    return {total_of(reals + imaginaries), total_of(crossed - crossed_back)};
}

SPARSECHAN_INLINE void add_scaled(Series sum, Complex factor, Series values, int count)
{
    const double real = factor.real(), imaginary = factor.imag();
    EACH_QUAD(at, count) {
        const Quad re = quad(values.re, at), im = quad(values.im, at);
        quad(sum.re, at) = quad(sum.re, at) + real * re - imaginary * im;
        quad(sum.im, at) = quad(sum.im, at) + real * im + imaginary * re;
    }
}

} // namespace sparsechan::tracking

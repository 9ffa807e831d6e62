// The loops over complex vectors that the Lanczos steps and the path fit share, vectorised for the CPU at hand.
#pragma once

#include <sparsechan/vectorise.h>

#include <complex>
#include <cstddef>
#include <cstring>

namespace sparsechan {
namespace { // Each file needs its own clones.

template <typename Real>
SPARSECHAN_CLONES double squared_norm(const std::complex<Real>* values, int count)
{
    const Real* parts = reinterpret_cast<const Real*>(values);
    Real sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int i = 0; i < 2 * count; ++i)
        sum += parts[i] * parts[i];
    return sum;
}

// aᴴ b
SPARSECHAN_CLONES std::complex<double> inner_product(const std::complex<double>* a, const std::complex<double>* b,
                                                     int count)
{
    const double *x = reinterpret_cast<const double*>(a), *y = reinterpret_cast<const double*>(b);
    double real = 0, imaginary = 0;
#pragma omp simd reduction(+ : real, imaginary)
    for (int i = 0; i < count; ++i) {
        real += x[2 * i] * y[2 * i] + x[2 * i + 1] * y[2 * i + 1];
        imaginary += x[2 * i] * y[2 * i + 1] - x[2 * i + 1] * y[2 * i];
    }
    return {real, imaginary};
}

// sum += factor * values
SPARSECHAN_CLONES void add_scaled(std::complex<double> factor, const std::complex<double>* __restrict values,
                                  std::complex<double>* __restrict sum, int count)
{
    const double real = factor.real(), imaginary = factor.imag(), *x = reinterpret_cast<const double*>(values);
    double* y = reinterpret_cast<double*>(sum);
    for (int i = 0; i < count; ++i) {
        y[2 * i] += real * x[2 * i] - imaginary * x[2 * i + 1];
        y[2 * i + 1] += real * x[2 * i + 1] + imaginary * x[2 * i];
    }
}

// out[count] = weights[row] @ rows[row, count]. The sums for the weights' real and imaginary parts stay apart until the
// end, so that the inner loop needs no shuffles.
SPARSECHAN_CLONES void mix(const std::complex<double>* weights, int row_count, const std::complex<double>* rows,
                           int count, std::complex<double>* __restrict out)
{
    typedef double Pair __attribute__((vector_size(32))); // Two complex values. Plain loops leave the end scalar.
    constexpr int pairs = 4;
    int first = 0;
    for (; first + 2 * pairs <= count; first += 2 * pairs) {
        Pair by_real[pairs] = {}, by_imaginary[pairs] = {};
        for (int row = 0; row < row_count; ++row)
#pragma GCC unroll 4
            for (int k = 0; k < pairs; ++k) {
                Pair values;
                std::memcpy(&values, rows + std::size_t(row) * count + first + 2 * k, sizeof values);
                by_real[k] += weights[row].real() * values, by_imaginary[k] += weights[row].imag() * values;
            }
#pragma GCC unroll 4
        for (int k = 0; k < pairs; ++k) {
            const Pair v = by_imaginary[k], sum = by_real[k] + Pair{v[1], v[0], v[3], v[2]} * Pair{-1, 1, -1, 1};
            std::memcpy(static_cast<void*>(out + first + 2 * k), &sum, sizeof sum);
        }
    }
    for (; first < count; ++first) {
        out[first] = 0;
        for (int row = 0; row < row_count; ++row)
            out[first] += weights[row] * rows[std::size_t(row) * count + first];
    }
}

} // namespace
} // namespace sparsechan

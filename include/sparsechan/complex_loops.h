// The loops over complex vectors that the Lanczos steps and the path fit share, vectorised for the CPU at hand.
#pragma once

#include <sparsechan/vectorise.h>

#include <complex>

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

} // namespace
} // namespace sparsechan

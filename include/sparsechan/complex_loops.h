// The loops over complex vectors that the Lanczos steps and the path fit share, vectorised for the CPU at hand.
#pragma once

#include <sparsechan/vectorise.h>

#include <algorithm>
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

typedef double Pair __attribute__((vector_size(32))); // Two complex values. Plain loops shuffle more, and end scalar.

// aᴴ b
[[maybe_unused]] SPARSECHAN_CLONES std::complex<double> inner_product(const std::complex<double>* a,
                                                                      const std::complex<double>* b, int count)
{
    Pair alike = {}, crossed = {};
    for (int i = 0; i + 2 <= count; i += 2) {
        Pair x, y;
        std::memcpy(&x, a + i, sizeof x), std::memcpy(&y, b + i, sizeof y);
        alike += x * y, crossed += x * Pair{y[1], y[0], y[3], y[2]};
    }
    const std::complex<double> sum((alike[0] + alike[2]) + (alike[1] + alike[3]),
                                   (crossed[0] + crossed[2]) - (crossed[1] + crossed[3]));
    return count % 2 ? sum + std::conj(a[count - 1]) * b[count - 1] : sum;
}

// out[count] = weights[row] @ rows[row, count]. The sums for the weights' real and imaginary parts stay apart until the
// end, so that the inner loop needs no shuffles.
[[maybe_unused]] SPARSECHAN_CLONES void mix(const std::complex<double>* weights, int row_count,
                                            const std::complex<double>* rows, int count,
                                            std::complex<double>* __restrict out)
{
    constexpr int pairs = 4;
    if (count < 2 * pairs) {
        for (int i = 0; i < count; ++i) {
            out[i] = 0;
            for (int row = 0; row < row_count; ++row)
                out[i] += weights[row] * rows[std::size_t(row) * count + i];
        }
        return;
    }
    for (int next = 0; next < count; next += 2 * pairs) {
        const int first = std::min(next, count - 2 * pairs); // The last tile repeats some of the one before.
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
}

} // namespace
} // namespace sparsechan

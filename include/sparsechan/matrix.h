// Small complex matrices in row order, and their two products, vectorised for the CPU at hand.
//
// Eigen picks its instructions when it is compiled, and a BLAS may start threads of its own.
#pragma once

#include <sparsechan/vectorise.h>

#include <algorithm>
#include <complex>
#include <cstddef>
#include <vector>

namespace sparsechan {

// Rows that lie `stride` apart in someone else's memory.
template <typename Real>
struct Rows {
    const std::complex<Real>* data;
    int count, length;
    std::ptrdiff_t stride;
    const std::complex<Real>* operator[](int row) const { return data + row * stride; }
};

template <typename Real>
class Matrix {
public:
    using Complex = std::complex<Real>;
    Matrix(int rows = 0, int columns = 0) { reset(rows, columns); }
    template <typename Other>
    explicit Matrix(const Matrix<Other>& other)
    {
        resize(other.rows(), other.columns());
        std::copy_n(reinterpret_cast<const Other*>(other[0]), parts_.size(), parts_.data());
    }
    // For a caller that writes every value.
    static Matrix unset(int rows, int columns)
    {
        Matrix out;
        out.resize(rows, columns);
        return out;
    }
    Matrix(const Matrix& other) { *this = other; }
    Matrix(Matrix&&) = default;
    Matrix& operator=(Matrix&&) = default;
    Matrix& operator=(const Matrix& other)
    {
        resize(other.rows_, other.columns_);
        std::copy(other.parts_.begin(), other.parts_.end(), parts_.begin());
        return *this;
    }

    void reset(int rows, int columns) { resize(rows, columns), std::fill(parts_.begin(), parts_.end(), Real()); }
    int rows() const { return rows_; }
    int columns() const { return columns_; }
    Complex* operator[](int row) { return reinterpret_cast<Complex*>(parts_.data()) + std::size_t(row) * columns_; }
    const Complex* operator[](int row) const { return const_cast<Matrix&>(*this)[row]; }
    Rows<Real> corner(int rows, int columns) const { return {(*this)[0], rows, columns, columns_}; }
    Rows<Real> all() const { return corner(rows_, columns_); }
    void keep_rows(int rows) { resize(rows, columns_); }

private:
    // A vector would otherwise clear what it adds.
    template <typename T>
    struct Uncleared : std::allocator<T> {
        template <typename Other>
        struct rebind {
            using other = Uncleared<Other>;
        };
        void construct(T*) {}
        void construct(T* place, T value) { *place = value; }
    };

    void resize(int rows, int columns) { parts_.resize(2 * std::size_t(rows_ = rows) * (columns_ = columns)); }

    int rows_, columns_;
    std::vector<Real, Uncleared<Real>> parts_;
};

// out[i, :] = the sum over k of weights[i, k] rows[k, :]
template <typename Real>
void combine(Rows<Real> weights, Rows<Real> rows, std::complex<Real>* out, std::ptrdiff_t out_stride);

// As that, for rows of `length` values that are their own conjugates backwards, of which the upper `halves` are given.
void combine_mirrored(Rows<float> weights, Rows<float> halves, int length, std::complex<float>* out,
                      std::ptrdiff_t out_stride);

// out[i, j] = the sum over k of left[i, k] conj(right[j, k]). If that is known to be `hermitian`, it costs half.
template <typename Real>
Matrix<Real> products(Rows<Real> left, Rows<Real> right, bool hermitian = false);

template <typename Real>
Matrix<Real> combine(const Matrix<Real>& weights, const Matrix<Real>& rows)
{
    auto out = Matrix<Real>::unset(weights.rows(), rows.columns());
    combine(weights.all(), rows.all(), out[0], out.columns());
    return out;
}

template <typename Real>
Matrix<Real> products(const Matrix<Real>& left, const Matrix<Real>& right, bool hermitian = false)
{
    return products(left.all(), right.all(), hermitian);
}

// Each column times its factor.
template <typename Real>
SPARSECHAN_FMA_CLONES Matrix<Real> scaled(const Matrix<Real>& matrix, const std::vector<double>& factors)
{
    auto out = Matrix<Real>::unset(matrix.rows(), matrix.columns());
    std::vector<Real> twice(2 * factors.size());
    for (std::size_t at = 0; at < twice.size(); ++at)
        twice[at] = Real(factors[at / 2]);
    for (int row = 0; row < out.rows(); ++row) {
        const Real* parts = reinterpret_cast<const Real*>(matrix[row]);
        Real* product = reinterpret_cast<Real*>(out[row]);
#pragma omp simd
        for (int at = 0; at < 2 * out.columns(); ++at)
            product[at] = parts[at] * twice[at];
    }
    return out;
}

// std::norm takes a square root first.
template <typename Real>
inline double power(std::complex<Real> value)
{
    return double(value.real()) * value.real() + double(value.imag()) * value.imag();
}

// covariance[i, j] is nearly the sum of factor[part, i] conj(factor[part, j]), with under `weakest` left of any row.
struct PivotedCholesky {
    Matrix<double> factor;
    std::vector<int> pivots;
    PivotedCholesky(const Matrix<double>& covariance, double weakest, int most);

    // mixing[part, :] combines the pivots' vectors to orthonormal ones, if the covariance holds their `products`.
    Matrix<double> mixing() const;
};

// The inverse of a Hermitian matrix that has no eigenvalue under zero, with a `ridge` added to its diagonal.
Matrix<double> inverse(Matrix<double> matrix, double ridge);

} // namespace sparsechan

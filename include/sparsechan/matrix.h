// Small complex matrices in row order, and their two products, vectorised for the CPU at hand.
//
// Eigen picks its instructions when it is compiled, and a BLAS may start threads of its own.
#pragma once

#include <sparsechan/vectorise.h>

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
    Matrix(int rows = 0, int columns = 0) : rows_(rows), columns_(columns), values_(std::size_t(rows) * columns) {}
    template <typename Other>
    explicit Matrix(const Matrix<Other>& other)
        : rows_(other.rows()), columns_(other.columns()), values_(other[0], other[other.rows()])
    {
    }
    int rows() const { return rows_; }
    int columns() const { return columns_; }
    Complex* operator[](int row) { return values_.data() + std::size_t(row) * columns_; }
    const Complex* operator[](int row) const { return values_.data() + std::size_t(row) * columns_; }
    Rows<Real> corner(int rows, int columns) const { return {values_.data(), rows, columns, columns_}; }
    Rows<Real> all() const { return corner(rows_, columns_); }
    void keep_rows(int rows) { values_.resize(std::size_t(rows_ = rows) * columns_); }

private:
    int rows_, columns_;
    std::vector<Complex> values_;
};

// out[i, :] = the sum over k of weights[i, k] rows[k, :]
template <typename Real>
void combine(Rows<Real> weights, Rows<Real> rows, std::complex<Real>* out, std::ptrdiff_t out_stride);

// out[i, j] = the sum over k of left[i, k] conj(right[j, k]). If that is known to be `hermitian`, it costs half.
template <typename Real>
Matrix<Real> products(Rows<Real> left, Rows<Real> right, bool hermitian = false);

template <typename Real>
Matrix<Real> combine(const Matrix<Real>& weights, const Matrix<Real>& rows)
{
    Matrix<Real> out(weights.rows(), rows.columns());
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
SPARSECHAN_FMA_CLONES Matrix<Real> scaled(Matrix<Real> matrix, const std::vector<double>& factors)
{
    const std::vector<Real> own(factors.begin(), factors.end());
    for (int row = 0; row < matrix.rows(); ++row)
        for (int column = 0; column < matrix.columns(); ++column)
            matrix[row][column] *= own[column];
    return matrix;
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

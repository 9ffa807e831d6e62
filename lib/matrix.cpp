#include <sparsechan/matrix.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>
#include <cstring>

#define UNROLLED _Pragma("GCC unroll 8")

namespace sparsechan {
namespace {

// Sums with the real and the imaginary part of one factor stay apart until the end, so the inner loops hardly shuffle.
template <typename Real>
struct Lanes {
    typedef Real Vector __attribute__((vector_size(32)));
    static constexpr int width = 16 / sizeof(Real); // In complex values.
    Vector at;

    SPARSECHAN_INLINE void load(const std::complex<Real>* from) { std::memcpy(&at, from, sizeof at); }
    SPARSECHAN_INLINE void swap_parts()
    {
        if constexpr (width == 2)
            at = Vector{at[1], at[0], at[3], at[2]};
        else
            at = Vector{at[1], at[0], at[3], at[2], at[5], at[4], at[7], at[6]};
    }
    SPARSECHAN_INLINE void negate_reals()
    {
        if constexpr (width == 2)
            at *= Vector{-1, 1, -1, 1};
        else
            at *= Vector{-1, 1, -1, 1, -1, 1, -1, 1};
    }
    SPARSECHAN_INLINE void store(std::complex<Real>* to) const { std::memcpy(static_cast<void*>(to), &at, sizeof at); }
    SPARSECHAN_INLINE Real sum() const
    {
        if constexpr (width == 2)
            return (at[0] + at[2]) + (at[1] + at[3]);
        else
            return ((at[0] + at[4]) + (at[2] + at[6])) + ((at[1] + at[5]) + (at[3] + at[7]));
    }
};

// With `Mirrored`, the same sums for the rows' conjugates run backwards from out[mirror].
template <int Height, int Vectors, bool Mirrored, typename Real>
SPARSECHAN_INLINE void combine_rows(Rows<Real> weights, int first, Rows<Real> rows, std::complex<Real>* out,
                                    std::ptrdiff_t out_stride, int mirror)
{
    constexpr int width = Lanes<Real>::width, tile = Vectors * width;
    for (int next = 0; next < rows.length; next += tile) {
        const int start = std::min(next, rows.length - tile); // The last tile overlaps the one before.
        Lanes<Real> by_real[Height][Vectors] = {}, by_imaginary[Height][Vectors] = {}, values[Vectors];
        for (int k = 0; k < rows.count; ++k) {
            UNROLLED for (int v = 0; v < Vectors; ++v) values[v].load(rows[k] + start + v * width);
            UNROLLED for (int i = 0; i < Height; ++i) {
                const Real* weight = reinterpret_cast<const Real*>(weights[first + i] + k);
                UNROLLED for (int v = 0; v < Vectors; ++v) by_real[i][v].at += weight[0] * values[v].at;
                UNROLLED for (int v = 0; v < Vectors; ++v) by_imaginary[i][v].at += weight[1] * values[v].at;
            }
        }
        UNROLLED for (int i = 0; i < Height; ++i) UNROLLED for (int v = 0; v < Vectors; ++v) {
            Lanes<Real> sum = by_imaginary[i][v];
            std::complex<Real>* row = out + (first + i) * out_stride;
            sum.swap_parts();
            if constexpr (Mirrored) {
                using Vector = typename Lanes<Real>::Vector;
                const Vector x = sum.at + by_real[i][v].at * Vector{1, -1, 1, -1, 1, -1, 1, -1};
                Lanes<Real>{Vector{x[6], x[7], x[4], x[5], x[2], x[3], x[0], x[1]}}.store(
                    row + mirror + 1 - start - (v + 1) * width);
            }
            sum.negate_reals();
            sum.at += by_real[i][v].at;
            sum.store(row + start + v * width);
        }
    }
}

template <bool Mirrored, typename Real>
SPARSECHAN_INLINE void combine_all(Rows<Real> weights, Rows<Real> rows, std::complex<Real>* out, std::ptrdiff_t stride,
                                   int mirror = 0)
{
    int row = 0;
    if (rows.length >= 2 * Lanes<Real>::width) {
        for (; row + 3 <= weights.count && weights.count - row != 4; row += 3)
            combine_rows<3, 2, Mirrored>(weights, row, rows, out, stride, mirror);
        for (; row + 2 <= weights.count; row += 2)
            combine_rows<2, 2, Mirrored>(weights, row, rows, out, stride, mirror);
        if (row < weights.count)
            combine_rows<1, 2, Mirrored>(weights, row++, rows, out, stride, mirror);
    }
    for (; row < weights.count; ++row)
        for (int column = 0; column < rows.length; ++column) {
            std::complex<Real> sum = 0, mirrored = 0;
            for (int k = 0; k < rows.count; ++k)
                sum += weights[row][k] * rows[k][column], mirrored += weights[row][k] * std::conj(rows[k][column]);
            if (Mirrored)
                out[row * stride + mirror - column] = mirrored;
            out[row * stride + column] = sum;
        }
}

template <typename Real>
SPARSECHAN_INLINE void all_products(Rows<Real> left, Rows<Real> right, bool lower, Matrix<Real>& out)
{
    constexpr int width = Lanes<Real>::width, height = 3, columns = 2;
    const int whole = left.length / width * width;
    for (int top = 0; top < left.count; top += height)
        for (int start = 0; start < (lower ? std::min(top + height, right.count) : right.count); start += columns) {
            const std::complex<Real>*a[height], *b[columns]; // At the edges, the last row is taken again.
            UNROLLED for (int i = 0; i < height; ++i) a[i] = left[std::min(top + i, left.count - 1)];
            UNROLLED for (int j = 0; j < columns; ++j) b[j] = right[std::min(start + j, right.count - 1)];
            Lanes<Real> straight[height][columns] = {}, crossed[height][columns] = {}, own[height], other;
            for (int k = 0; k < whole; k += width) {
                UNROLLED for (int i = 0; i < height; ++i) own[i].load(a[i] + k);
                UNROLLED for (int j = 0; j < columns; ++j) {
                    other.load(b[j] + k);
                    UNROLLED for (int i = 0; i < height; ++i) straight[i][j].at += own[i].at * other.at;
                    other.swap_parts();
                    UNROLLED for (int i = 0; i < height; ++i) crossed[i][j].at += own[i].at * other.at;
                }
            }
            UNROLLED for (int i = 0; i < height; ++i) UNROLLED for (int j = 0; j < columns; ++j) {
                Lanes<Real> imaginary = crossed[i][j];
                imaginary.negate_reals();
                std::complex<Real> sum(straight[i][j].sum(), imaginary.sum());
                for (int k = whole; k < left.length; ++k)
                    sum += a[i][k] * std::conj(b[j][k]);
                if (top + i < left.count && start + j < right.count)
                    out[top + i][start + j] = sum;
            }
        }
}

SPARSECHAN_CLONES void run(Rows<float> weights, Rows<float> rows, std::complex<float>* out, std::ptrdiff_t stride)
{
    combine_all<false>(weights, rows, out, stride);
}
SPARSECHAN_CLONES void run(Rows<double> weights, Rows<double> rows, std::complex<double>* out, std::ptrdiff_t stride)
{
    combine_all<false>(weights, rows, out, stride);
}
SPARSECHAN_CLONES void run(Rows<float> weights, Rows<float> rows, std::complex<float>* out, std::ptrdiff_t stride,
                           int mirror)
{
    combine_all<true>(weights, rows, out, stride, mirror);
}
SPARSECHAN_CLONES void run(Rows<float> left, Rows<float> right, bool lower, Matrix<float>& out)
{
    all_products(left, right, lower, out);
}
SPARSECHAN_CLONES void run(Rows<double> left, Rows<double> right, bool lower, Matrix<double>& out)
{
    all_products(left, right, lower, out);
}

} // namespace

template <typename Real>
void combine(Rows<Real> weights, Rows<Real> rows, std::complex<Real>* out, std::ptrdiff_t out_stride)
{
    run(weights, rows, out, out_stride);
}

void combine_mirrored(Rows<float> weights, Rows<float> halves, int length, std::complex<float>* out,
                      std::ptrdiff_t out_stride)
{
    run(weights, halves, out + length / 2, out_stride, length % 2 - 1);
}

template <typename Real>
Matrix<Real> products(Rows<Real> left, Rows<Real> right, bool hermitian)
{
    auto out = Matrix<Real>::unset(left.count, right.count);
    run(left, right, hermitian, out);
    for (int row = 0; hermitian && row < out.rows(); ++row)
        for (int column = 0; column < row; ++column)
            out[column][row] = std::conj(out[row][column]);
    return out;
}

template void combine(Rows<float>, Rows<float>, std::complex<float>*, std::ptrdiff_t);
template void combine(Rows<double>, Rows<double>, std::complex<double>*, std::ptrdiff_t);
template Matrix<float> products(Rows<float>, Rows<float>, bool);
template Matrix<double> products(Rows<double>, Rows<double>, bool);

PivotedCholesky::PivotedCholesky(const Matrix<double>& covariance, double weakest, int most)
    : factor(std::min(most, covariance.rows()), covariance.rows())
{
    const int size = covariance.rows();
    std::vector<double> left(size);
    for (int row = 0; row < size; ++row)
        left[row] = covariance[row][row].real();
    Matrix<double> weights(1, factor.rows());
    for (int part = 0; part < factor.rows(); ++part) {
        const int pivot = int(std::max_element(left.begin(), left.end()) - left.begin());
        if (!(left[pivot] > weakest))
            break;
        for (int earlier = 0; earlier < part; ++earlier)
            weights[0][earlier] = std::conj(factor[earlier][pivot]);
        combine(weights.corner(1, part), factor.corner(part, size), factor[part], 0);
        const double scale = 1 / std::sqrt(left[pivot]);
        for (int row = 0; row < size; ++row) {
            factor[part][row] = (std::conj(covariance[pivot][row]) - factor[part][row]) * scale;
            left[row] -= power(factor[part][row]);
        }
        left[pivot] = 0;
        pivots.push_back(pivot);
    }
    factor.keep_rows(int(pivots.size()));
}

Matrix<double> PivotedCholesky::mixing() const
{
    const int size = factor.rows();
    Matrix<double> out(size, size), weights(1, size);
    for (int part = 0; part < size; ++part) {
        const double scale = 1 / factor[part][pivots[part]].real();
        for (int earlier = 0; earlier < part; ++earlier)
            weights[0][earlier] = -scale * factor[earlier][pivots[part]];
        combine(weights.corner(1, part), out.corner(part, part), out[part], 0);
        out[part][part] = scale;
    }
    return out;
}

Matrix<double> inverse(Matrix<double> matrix, double ridge)
{
    const int size = matrix.rows();
    for (int row = 0; row < size; ++row)
        matrix[row][row] += ridge;
    // A direction that only rounding has taken below the ridge is left out.
    const PivotedCholesky cholesky(matrix, ridge / 4, size);
    const Matrix<double> mixing = cholesky.mixing();
    Matrix<double> columns(size, mixing.rows());
    for (int part = 0; part < mixing.rows(); ++part)
        for (int earlier = 0; earlier <= part; ++earlier)
            columns[cholesky.pivots[earlier]][part] = std::conj(mixing[part][earlier]);
    return products(columns, columns, true);
}

} // namespace sparsechan

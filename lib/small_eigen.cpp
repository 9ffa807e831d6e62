#include <sparsechan/arrays.h>
#include <sparsechan/small_eigen.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <utility>

namespace sparsechan {
namespace {

using Complex = std::complex<double>;

constexpr double negligible = 1e-15; // An entry this small beside the diagonal's is rounding.
constexpr int max_sweeps = 60;       // For one value, which takes two or three.
constexpr int lanes = 4;

// Leaves the eigenvalues in `main`, and turns the rows of vectors[size, stride] with them.
SPARSECHAN_CLONES void diagonalise(double* main, double* side, int size, double* vectors, int stride)
{
    typedef double Four __attribute__((vector_size(8 * lanes)));
    for (int top = 0; top < size; ++top)
        for (int sweep = 0; sweep < max_sweeps; ++sweep) {
            int end = top;
            while (end + 1 < size && std::abs(side[end]) > negligible * (std::abs(main[end]) + std::abs(main[end + 1])))
                ++end;
            if (end == top)
                break;
            const double half = (main[top + 1] - main[top]) / 2, square = side[top] * side[top];
            const double shift = main[top] - square / (half + std::copysign(std::sqrt(half * half + square), half));
            double pivot = main[end] - shift;
            double sine = 1, cosine = 1, moved = 0;
            for (int i = end - 1; i >= top; --i) {
                const double bulge = sine * side[i], kept = cosine * side[i], sum = bulge * bulge + pivot * pivot;
                const double length = std::sqrt(sum), inverse = length * (1 / sum); // The two run side by side.
                side[i + 1] = length;
                sine = sum > 0 ? bulge * inverse : 0, cosine = sum > 0 ? pivot * inverse : 1;
                const double lower = main[i + 1] - moved, mixed = (main[i] - lower) * sine + 2 * kept * cosine;
                moved = sine * mixed;
                main[i + 1] = lower + moved;
                pivot = cosine * mixed - kept;
                for (double *own = vectors + i * stride, *stop = own + stride; own < stop; own += lanes) {
                    Four first, second;
                    std::memcpy(&first, own, sizeof first), std::memcpy(&second, own + stride, sizeof second);
                    const Four turned = cosine * first - sine * second, next = sine * first + cosine * second;
                    std::memcpy(own, &turned, sizeof turned), std::memcpy(own + stride, &next, sizeof next);
                }
            }
            main[top] -= moved, side[top] = pivot, side[end] = 0;
        }
}

// The unitary matrix that takes (a, b) to (length, 0).
struct Rotation {
    Rotation() = default;
    SPARSECHAN_INLINE Rotation(Complex a, Complex b)
    {
        if (const double sum = std::norm(a) + std::norm(b); sum > 1e-300) {
            const double inverse = std::sqrt(sum) * (1 / sum);
            cosine = a * inverse, sine = b * inverse;
        }
    }
    SPARSECHAN_INLINE void from_left(Complex& upper, Complex& lower) const
    {
        const Complex first = std::conj(cosine) * upper + std::conj(sine) * lower;
        lower = cosine * lower - sine * upper, upper = first;
    }
    SPARSECHAN_INLINE void undo_from_right(Complex& left, Complex& right) const
    {
        const Complex first = left * cosine + right * sine;
        right = right * std::conj(cosine) - left * std::conj(sine), left = first;
    }
    Complex cosine = 1, sine = 0;
};

// The eigenvalue of [[a, b], [c, d]] that is nearer to d.
SPARSECHAN_INLINE Complex wilkinson_shift(Complex a, Complex b, Complex c, Complex d)
{
    const Complex half = (a - d) / 2.0, square = half * half + b * c;
    const double larger = std::sqrt((std::sqrt(std::norm(square)) + std::abs(square.real())) / 2);
    if (larger < 1e-100)
        return d + half;
    const double smaller = square.imag() / (2 * larger);
    const Complex root = square.real() >= 0 ? Complex(larger, smaller) : Complex(smaller, larger);
    return d + half + ((half * std::conj(root)).real() > 0 ? -root : root);
}

// Leaves the eigenvalues on the diagonal.
SPARSECHAN_CLONES void triangularise(Complex* matrix, int size, Rotation* rotations)
{
    const auto at = [=](int row, int column) -> Complex& { return matrix[row * size + column]; };
    for (int column = 0; column + 2 < size; ++column)
        for (int row = size - 1; row > column + 1; --row) {
            const Rotation rotation(at(row - 1, column), at(row, column));
            for (int k = column; k < size; ++k)
                rotation.from_left(at(row - 1, k), at(row, k));
            for (int k = 0; k < size; ++k)
                rotation.undo_from_right(at(k, row - 1), at(k, row));
        }
    for (int end = size - 1; end > 0; --end)
        for (int sweep = 1; sweep <= max_sweeps; ++sweep) {
            int top = end;
            while (top > 0 && std::norm(at(top, top - 1)) > negligible * negligible)
                --top;
            if (top == end)
                break;
            Complex shift = wilkinson_shift(at(end - 1, end - 1), at(end - 1, end), at(end, end - 1), at(end, end));
            if (sweep % 10 == 0) // A cyclic shift matrix is a fixed point of the plain steps.
                shift += Complex(0.75, 0.4) * at(end, end - 1);
            for (int i = top; i <= end; ++i)
                at(i, i) -= shift;
            for (int i = top; i < end; ++i) {
                const Rotation rotation = rotations[i] = Rotation(at(i, i), at(i + 1, i));
                for (int k = i; k <= end; ++k)
                    rotation.from_left(at(i, k), at(i + 1, k));
                at(i + 1, i) = 0;
            }
            for (int i = top; i < end; ++i) {
                const Rotation rotation = rotations[i];
                for (int k = top; k <= i + 1; ++k)
                    rotation.undo_from_right(at(k, i), at(k, i + 1));
            }
            for (int i = top; i <= end; ++i)
                at(i, i) += shift;
        }
}

// For the tests, which hold them to LAPACK's results.
const Binding binding([](py::module_& module) {
    module.def("tridiagonal_eigen", [](const Array<double>& diagonal, const Array<double>& beside) {
        const py::ssize_t size = diagonal.size();
        require(size == beside.size() + 1 && size < 1 << 14, "there must be one value fewer beside the diagonal");
        SymmetricEigen found = tridiagonal_eigen(diagonal.data(), beside.data(), int(size));
        return py::make_tuple(to_array(std::move(found.values), {size}),
                              to_array(std::move(found.vectors), {size, size}));
    });
    module.def("eigenvalues", [](const Array<Complex>& matrix) {
        require(matrix.ndim() == 2 && matrix.shape(0) == matrix.shape(1) && matrix.shape(0) < 1 << 14,
                "the matrix must be square");
        return to_array(eigenvalues(to_vector(matrix), int(matrix.shape(0))), {matrix.shape(0)});
    });
});

} // namespace

SymmetricEigen tridiagonal_eigen(const double* diagonal, const double* beside, int size)
{
    const int stride = (size + lanes - 1) / lanes * lanes;
    std::vector<double> work(std::size_t(size) * (stride + 2));
    double *vectors = work.data(), *main = vectors + size * stride, *side = main + size;
    std::copy_n(diagonal, size, main), std::copy_n(beside, size - 1, side);
    for (int i = 0; i < size; ++i)
        vectors[i * stride + i] = 1;
    diagonalise(main, side, size, vectors, stride);
    SymmetricEigen found;
    found.values.reserve(size), found.vectors.reserve(size * size);
    for (int rank = 0; rank < size; ++rank) {
        double* largest = std::max_element(main, main + size);
        const double* vector = vectors + (largest - main) * stride;
        found.values.push_back(std::exchange(*largest, -INFINITY));
        found.vectors.insert(found.vectors.end(), vector, vector + size);
    }
    return found;
}

std::vector<Complex> eigenvalues(std::vector<Complex> matrix, int size)
{
    std::vector<Rotation> rotations(size);
    triangularise(matrix.data(), size, rotations.data());
    for (int i = 0; i < size; ++i)
        matrix[i] = matrix[i * (size + 1)];
    matrix.resize(size);
    return matrix;
}

} // namespace sparsechan

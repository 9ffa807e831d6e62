// Eigenvalues of the small matrices of a subspace method, several of which come with each pilot symbol. At these sizes
// Eigen's solvers spend most of their time guarding against overflow, and take three to four times as long. The entries
// here must be about one or less.
#pragma once

#include <complex>
#include <vector>

namespace sparsechan {

struct SymmetricEigen {
    std::vector<double> values, vectors; // Falling; [value, row]
};

// Of the symmetric matrix with that diagonal, and `size - 1` values beside it. By QL steps with Wilkinson's shift.
SymmetricEigen tridiagonal_eigen(const double* diagonal, const double* beside, int size);

// Of matrix[row, column]. By QR steps on its Hessenberg form.
std::vector<std::complex<double>> eigenvalues(std::vector<std::complex<double>> matrix, int size);

} // namespace sparsechan

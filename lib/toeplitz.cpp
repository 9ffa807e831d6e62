// The inverse of a Hermitian Toeplitz matrix, held as Levinson's predictor and applied by FFTs (Gohberg-Semencul).
#include <sparsechan/binding.h>
#include <sparsechan/fft.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>

namespace sparsechan::toeplitz {
namespace {

using Complex = std::complex<double>;
using Buffer = AlignedVector<Complex>;

// Writes the predictor, and each order's prediction error. Returns false if the matrix is not positive definite.
// The predictor and its mirror image are kept as separate real and imaginary parts, so that both loops vectorise.
SPARSECHAN_CLONES bool levinson(const Complex* column, int size, Complex* predictor, double* errors)
{
    std::vector<double> memory(6 * static_cast<size_t>(size), 0.0);
    double *lag_re = memory.data(), *lag_im = lag_re + size, *re = lag_im + size, *im = re + size;
    double *mirror_re = im + size, *mirror_im = mirror_re + size;
    for (int k = 0; k < size; ++k) {
        lag_re[size - 1 - k] = column[k].real();
        lag_im[size - 1 - k] = column[k].imag();
    }
    re[0] = mirror_re[size - 1] = 1;
    errors[0] = column[0].real();
    for (int order = 1; order < size; ++order) {
        if (!(errors[order - 1] > 0))
            return false;
        const int start = size - 1 - order;
        double sum_re = 0, sum_im = 0;
#pragma omp simd reduction(+ : sum_re, sum_im)
        for (int k = 0; k < order; ++k) {
            sum_re += re[k] * lag_re[start + k] - im[k] * lag_im[start + k];
            sum_im += re[k] * lag_im[start + k] + im[k] * lag_re[start + k];
        }
        const double step_re = -sum_re / errors[order - 1], step_im = -sum_im / errors[order - 1];
#pragma omp simd
        for (int k = 0; k <= order; ++k) {
            const double a = re[k], b = im[k], c = mirror_re[start + k], d = mirror_im[start + k];
            re[k] = a + step_re * c - step_im * d;
            im[k] = b + step_re * d + step_im * c;
            mirror_re[start + k] = c + step_re * a + step_im * b;
            mirror_im[start + k] = d + step_re * b - step_im * a;
        }
        errors[order] = errors[order - 1] * (1 - step_re * step_re - step_im * step_im);
    }
    for (int k = 0; k < size; ++k)
        predictor[k] = {re[k], im[k]};
    return errors[size - 1] > 0 && std::isfinite(errors[size - 1]);
}

SPARSECHAN_CLONES void multiply_conjugate(const Complex* a, const Complex* b, Complex* out, int size)
{
    for (int k = 0; k < size; ++k)
        out[k] = a[k] * std::conj(b[k]);
}

SPARSECHAN_CLONES void add_product(const Complex* a, const Complex* b, double scale, Complex* out, int size)
{
    for (int k = 0; k < size; ++k)
        out[k] += a[k] * b[k] * scale;
}

class ToeplitzInverse {
public:
    explicit ToeplitzInverse(const Array<Complex>& column)
        : size_(checked_size(column)), padded_(fast_fft_size(2 * size_)), fft_(padded_), predictor_(padded_)
    {
        const Complex* lags = column.data();
        const py::gil_scoped_release release;
        std::vector<double> errors(size_);
        require(levinson(lags, size_, predictor_.data(), errors.data()), "the covariance is not positive definite");
        error_ = errors.back();
        for (const double error : errors)
            log_det += std::log(error);
        Buffer mirrored(padded_);
        for (int k = 1; k < size_; ++k)
            mirrored[k] = std::conj(predictor_[size_ - k]);
        spectra_[0] = spectra_[1] = Buffer(padded_);
        fft_.forward(predictor_.data(), spectra_[0].data());
        fft_.forward(mirrored.data(), spectra_[1].data());
    }

    Array<Complex> solve(const Array<Complex>& vectors) const
    {
        require(vectors.ndim() == 2 && vectors.shape(1) == size_, "vectors must be [vector, size]");
        const py::ssize_t count = vectors.shape(0);
        Array<Complex> solved({count, py::ssize_t{size_}});
        const Complex* in = vectors.data();
        Complex* out = solved.mutable_data();
        {
            const py::gil_scoped_release release;
            Buffer samples(padded_), spectrum(padded_), work(padded_), total(padded_);
            const double scale = 1 / (error_ * padded_ * padded_);
            for (py::ssize_t row = 0; row < count; ++row) {
                std::fill(std::copy_n(in + row * size_, size_, samples.begin()), samples.end(), 0);
                fft_.forward(samples.data(), spectrum.data());
                std::fill(total.begin(), total.end(), 0);
                for (int part = 0; part < 2; ++part) {
                    multiply_conjugate(spectrum.data(), spectra_[part].data(), work.data(), padded_);
                    fft_.backward(work.data(), samples.data());
                    std::fill(samples.begin() + size_, samples.end(), 0);
                    fft_.forward(samples.data(), work.data());
                    add_product(work.data(), spectra_[part].data(), part ? -scale : scale, total.data(), padded_);
                }
                fft_.backward(total.data(), samples.data());
                std::copy_n(samples.begin(), size_, out + row * size_);
            }
        }
        return solved;
    }

    Array<Complex> lag_sums() const
    {
        Buffer weighted(padded_), spectrum(padded_);
        for (int k = 0; k < size_; ++k)
            weighted[k] = predictor_[k] * (size_ / 2.0 - k);
        fft_.forward(weighted.data(), spectrum.data());
        for (int k = 0; k < padded_; ++k)
            spectrum[k] = 2 * (spectrum[k] * std::conj(spectra_[0][k])).real() / (error_ * padded_);
        fft_.backward(spectrum.data(), weighted.data());
        return Array<Complex>(size_, weighted.data());
    }

    double log_det = 0;

private:
    static int checked_size(const Array<Complex>& column)
    {
        require(column.ndim() == 1 && column.size() >= 1 && column.size() <= 1 << 20,
                "the column must be a vector of 1 to 2^20 lags");
        return static_cast<int>(column.size());
    }

    int size_, padded_;
    Fft<double> fft_;
    Buffer predictor_, spectra_[2];
    double error_ = 0;
};

const Binding binding([](py::module_& module) {
    py::class_<ToeplitzInverse>(module, "ToeplitzInverse")
        .def(py::init<const Array<Complex>&>())
        .def("solve", &ToeplitzInverse::solve)
        .def("lag_sums", &ToeplitzInverse::lag_sums)
        .def_readonly("log_det", &ToeplitzInverse::log_det);
});

} // namespace
} // namespace sparsechan::toeplitz

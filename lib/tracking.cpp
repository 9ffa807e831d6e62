// The tracker's work on every batch: pilots onto modes, modes through time, and back onto carriers.
#include <pybind11/stl.h>
#include <sparsechan/binding.h>
#include <sparsechan/fft.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>
#include <cstring>

namespace sparsechan {
namespace {

using Complex = std::complex<float>;
using Buffer = AlignedVector<Complex>;
template <typename T>
using Output = py::array_t<T, py::array::c_style>;

constexpr float largest_pilot = 1e12f;
constexpr int lanes = 8; // Complex values in the widest vector.

int whole_vectors(py::ssize_t count) { return static_cast<int>((count + lanes - 1) / lanes * lanes); }

// A matrix whose rows are padded with zeros to whole vectors.
struct Matrix {
    int rows = 0, columns = 0, stride = 0;
    Buffer values;

    Matrix(py::ssize_t row_count, py::ssize_t column_count)
        : rows(static_cast<int>(row_count)), columns(static_cast<int>(column_count)),
          stride(whole_vectors(column_count)), values(static_cast<size_t>(rows) * stride)
    {
    }
    explicit Matrix(const Array<Complex>& array) : Matrix(checked(array).shape(0), checked(array).shape(1))
    {
        for (int index = 0; index < rows; ++index)
            std::copy_n(array.data() + static_cast<size_t>(index) * columns, columns, row(index));
    }
    Complex* row(int index) { return values.data() + static_cast<size_t>(index) * stride; }
    const Complex* row(int index) const { return values.data() + static_cast<size_t>(index) * stride; }

    static const Array<Complex>& checked(const Array<Complex>& array)
    {
        require(array.ndim() == 2, "a matrix must have two axes");
        return array;
    }
};

// Up to `Rows` rows of a complex product. The sums for the factors' real and imaginary parts stay apart until the end,
// so that the inner loop needs no shuffles.
template <int Rows>
SPARSECHAN_INLINE void product_rows(const Complex* factors, int stride, const Matrix& matrix, Complex* const* out)
{
    for (int column = 0; column < matrix.columns; column += lanes) {
        float by_real[Rows][2 * lanes] = {}, by_imaginary[Rows][2 * lanes] = {};
        for (int inner = 0; inner < matrix.rows; ++inner) {
            const float* values = reinterpret_cast<const float*>(matrix.row(inner) + column);
#pragma GCC unroll 4
            for (int row = 0; row < Rows; ++row) {
                const float real = factors[row * stride + inner].real(), imaginary = factors[row * stride + inner].imag();
#pragma omp simd
                for (int k = 0; k < 2 * lanes; ++k) {
                    by_real[row][k] += real * values[k];
                    by_imaginary[row][k] += imaginary * values[k];
                }
            }
        }
#pragma GCC unroll 4
        for (int row = 0; row < Rows; ++row) {
            float sums[2 * lanes];
            for (int k = 0; k < 2 * lanes; k += 2) {
                sums[k] = by_real[row][k] - by_imaginary[row][k + 1];
                sums[k + 1] = by_real[row][k + 1] + by_imaginary[row][k];
            }
            float* target = reinterpret_cast<float*>(out[row] + column);
            if (column + lanes <= matrix.columns)
                std::memcpy(target, sums, sizeof sums);
            else
                std::memcpy(target, sums, (matrix.columns - column) * sizeof(Complex));
        }
    }
}

// out[row] = factors[row] @ matrix, for `count` rows of factors that are `stride` apart.
SPARSECHAN_CLONES void product(const Complex* factors, int count, int stride, const Matrix& matrix, Complex* const* out)
{
    int row = 0;
    for (; row + 4 <= count; row += 4)
        product_rows<4>(factors + static_cast<size_t>(row) * stride, stride, matrix, out + row);
    for (; row + 2 <= count; row += 2)
        product_rows<2>(factors + static_cast<size_t>(row) * stride, stride, matrix, out + row);
    if (row < count)
        product_rows<1>(factors + static_cast<size_t>(row) * stride, stride, matrix, out + row);
}

SPARSECHAN_CLONES void whiten(const Complex* pilots, const float* whitening, int count, Complex* out)
{
    const float* in = reinterpret_cast<const float*>(pilots);
    float* values = reinterpret_cast<float*>(out);
    int faults = 0;
#pragma omp simd reduction(+ : faults)
    for (int k = 0; k < count; ++k) {
        values[2 * k] = in[2 * k] * whitening[k];
        values[2 * k + 1] = in[2 * k + 1] * whitening[k];
        faults += !(std::abs(values[2 * k]) + std::abs(values[2 * k + 1]) < largest_pilot);
    }
    for (int k = 0; faults && k < count; ++k)
        if (!(std::abs(values[2 * k]) + std::abs(values[2 * k + 1]) < largest_pilot))
            out[k] = 0;
}

// Replaces `fit` by `values - fit`, and adds up its energy and the products of its neighbours.
SPARSECHAN_CLONES void take_residual(const Complex* values, Complex* fit, int count, double* sums)
{
    const float* in = reinterpret_cast<const float*>(values);
    float* left = reinterpret_cast<float*>(fit);
    float energy = 0, real = 0, imaginary = 0;
#pragma omp simd reduction(+ : energy)
    for (int k = 0; k < 2 * count; ++k) {
        left[k] = in[k] - left[k];
        energy += left[k] * left[k];
    }
#pragma omp simd reduction(+ : real, imaginary)
    for (int k = 0; k < count - 1; ++k) {
        real += left[2 * k] * left[2 * k + 2] + left[2 * k + 1] * left[2 * k + 3];
        imaginary += left[2 * k] * left[2 * k + 3] - left[2 * k + 1] * left[2 * k + 2];
    }
    sums[0] += energy;
    sums[2] += real;
    sums[3] += imaginary;
}

SPARSECHAN_CLONES void add_powers(const Complex* values, int count, float* powers)
{
    const float* parts = reinterpret_cast<const float*>(values);
    for (int k = 0; k < count; ++k)
        powers[k] += parts[2 * k] * parts[2 * k] + parts[2 * k + 1] * parts[2 * k + 1];
}

// Returns the largest of the scaled values.
SPARSECHAN_CLONES float scale_all(float* values, int count, float scale)
{
    float peak = 0;
#pragma omp simd reduction(max : peak)
    for (int k = 0; k < count; ++k) {
        values[k] *= scale;
        peak = values[k] > peak ? values[k] : peak;
    }
    return peak;
}

// out[size] = the sum over `count` rows of weights[row * weight_stride] x rows[row, size].
SPARSECHAN_CLONES void mix(const float* weights, int weight_stride, const float* rows, int count, int size, float* out)
{
    int first = 0;
    for (; first + 2 * lanes <= size; first += 2 * lanes) {
        float sums[2 * lanes] = {};
        for (int row = 0; row < count; ++row)
#pragma omp simd
            for (int k = 0; k < 2 * lanes; ++k)
                sums[k] += weights[row * weight_stride] * rows[static_cast<size_t>(row) * size + first + k];
        std::memcpy(out + first, sums, sizeof sums);
    }
    std::fill(out + first, out + size, 0.0f);
    for (int row = 0; row < count; ++row)
        for (int k = first; k < size; ++k)
            out[k] += weights[row * weight_stride] * rows[static_cast<size_t>(row) * size + k];
}

class Projector {
public:
    using Description = std::tuple<Array<float>, Array<Complex>, Array<Complex>, Array<int>>;

    Projector(const std::vector<Description>& patterns, const Array<int>& pattern_of, const Array<int>& offsets, int bins)
        : bins_(bins), fft_(bins), pattern_of_(pattern_of.data(), pattern_of.data() + pattern_of.size()),
          offsets_(offsets.data(), offsets.data() + offsets.size())
    {
        require(!patterns.empty() && pattern_of.ndim() == 2 && offsets.size() == pattern_of.size(),
                "there must be patterns, and pattern_of and offsets must both be [tx, row]");
        transmitters_ = static_cast<int>(pattern_of.shape(0));
        rows_ = static_cast<int>(pattern_of.shape(1));
        for (const auto& [whitening, analysis, shapes, places] : patterns) {
            patterns_.push_back({{whitening.data(), whitening.data() + whitening.size()},
                                 Matrix(analysis),
                                 Matrix(shapes),
                                 {places.data(), places.data() + places.size()}});
            const Pattern& pattern = patterns_.back();
            modes_ = patterns_[0].analysis.columns;
            require(pattern.analysis.rows == whitening.size() && pattern.shapes.columns == whitening.size() &&
                        places.size() == whitening.size() && pattern.analysis.columns == modes_ &&
                        pattern.shapes.rows == modes_,
                    "a pattern's arrays must agree on the numbers of pilots and modes");
            for (const int place : pattern.places)
                require(place >= 0 && place < bins, "a pilot's place is outside the bins");
        }
        for (const int pattern : pattern_of_)
            require(pattern >= 0 && pattern < static_cast<int>(patterns_.size()), "pattern_of names no pattern");
    }

    Array<double> project(const Array<Complex>& pilots, const Array<int>& picks, const Array<int>& rows,
                          Output<Complex> gains, Output<float> spectra) const
    {
        const py::ssize_t slots = picks.size();
        require(pilots.ndim() == 2 && rows.size() == slots, "pilots must be [symbol, width], with a row for each pick");
        require(gains.size() == slots * transmitters_ * modes_ && spectra.size() == slots * bins_,
                "gains must be [slot, tx, mode], and spectra [slot, bin]");
        std::vector<Job> jobs;
        for (py::ssize_t slot = 0; slot < slots; ++slot) {
            const int pick = picks.data()[slot], row = rows.data()[slot];
            require(pick >= 0 && pick < pilots.shape(0) && row >= 0 && row < rows_, "a pick or a row is out of range");
            for (int tx = 0; tx < transmitters_; ++tx) {
                const int pattern = pattern_of_[tx * rows_ + row], offset = offsets_[tx * rows_ + row];
                require(offset >= 0 && offset + py::ssize_t{patterns_[pattern].analysis.rows} <= pilots.shape(1),
                        "the pilot vectors are too short");
                jobs.push_back({pattern, slot, pilots.data() + pick * pilots.shape(1) + offset,
                                gains.mutable_data() + (slot * transmitters_ + tx) * modes_});
            }
        }
        Array<double> figures({slots, py::ssize_t{4}});
        double* sums = figures.mutable_data();
        float* powers = spectra.mutable_data();
        {
            const py::gil_scoped_release release;
            std::fill_n(sums, 4 * slots, 0.0);
            std::fill_n(powers, slots * bins_, 0.0f);
            std::stable_sort(jobs.begin(), jobs.end(), [](const Job& a, const Job& b) { return a.pattern < b.pattern; });
            for (size_t first = 0, end = 0; first < jobs.size(); first = end) {
                while (end < jobs.size() && end - first < together && jobs[end].pattern == jobs[first].pattern)
                    ++end;
                run(&jobs[first], static_cast<int>(end - first), sums, powers);
            }
            for (py::ssize_t slot = 0; slot < slots; ++slot) {
                double* own = sums + 4 * slot;
                const double scale = 1 / std::max(own[0], 1e-30);
                own[3] = (own[2] * own[2] + own[3] * own[3]) * scale * scale;
                own[2] = scale_all(powers + slot * bins_, bins_, static_cast<float>(scale));
            }
        }
        return figures;
    }

private:
    static constexpr size_t together = 4; // Pilot vectors that share one pass over a pattern's matrices.

    struct Pattern {
        std::vector<float> whitening;
        Matrix analysis, shapes;
        std::vector<int> places;
    };
    struct Job {
        int pattern;
        py::ssize_t slot;
        const Complex* pilots;
        Complex* gains;
    };

    void run(const Job* jobs, int count, double* sums, float* powers) const
    {
        const Pattern& pattern = patterns_[jobs[0].pattern];
        const int pilots = pattern.analysis.rows;
        Matrix values(count, pilots), found(count, modes_), residual(count, pilots);
        Complex *found_rows[together], *residual_rows[together];
        for (int job = 0; job < count; ++job) {
            whiten(jobs[job].pilots, pattern.whitening.data(), pilots, values.row(job));
            found_rows[job] = found.row(job);
            residual_rows[job] = residual.row(job);
        }
        product(values.row(0), count, values.stride, pattern.analysis, found_rows);
        product(found.row(0), count, found.stride, pattern.shapes, residual_rows);
        Buffer spread(bins_), spectrum(bins_);
        for (int job = 0; job < count; ++job) {
            double* own = sums + 4 * jobs[job].slot;
            for (int mode = 0; mode < modes_; ++mode)
                own[1] += std::norm(jobs[job].gains[mode] = found_rows[job][mode]);
            take_residual(values.row(job), residual_rows[job], pilots, own);
            for (int k = 0; k < pilots; ++k)
                spread[pattern.places[k]] = residual_rows[job][k];
            fft_.backward(spread.data(), spectrum.data());
            add_powers(spectrum.data(), bins_, powers + jobs[job].slot * bins_);
        }
    }

    int bins_, transmitters_ = 0, rows_ = 0, modes_ = 0;
    Fft<float> fft_;
    std::vector<int> pattern_of_, offsets_;
    std::vector<Pattern> patterns_;
};

py::tuple smooth(const Array<Complex>& series, const Array<float>& basis, const Array<float>& shrink,
                 const Array<float>& strengths, const Array<float>& outputs, int last)
{
    require(series.ndim() == 3 && basis.ndim() == 2 && outputs.ndim() == 2, "series needs three axes, and matrices two");
    const py::ssize_t transmitters = series.shape(1), modes = series.shape(2), rows = outputs.shape(0);
    const int slots = static_cast<int>(series.shape(0)), shapes = static_cast<int>(basis.shape(1));
    const int size = static_cast<int>(2 * transmitters * modes);
    require(basis.shape(0) == slots && shrink.size() == shapes * transmitters * modes && strengths.size() == shapes &&
                outputs.shape(1) == shapes && last >= 0 && last <= slots,
            "the arrays must agree on the numbers of slots, shapes and modes");
    Array<Complex> gains({transmitters, rows, modes});
    Array<double> misfit(last);
    float* out = reinterpret_cast<float*>(gains.mutable_data());
    double* energies = misfit.mutable_data();
    const float* flat = reinterpret_cast<const float*>(series.data());

    // This takes microseconds, less than handing the GIL over would.
    std::vector<float> coordinates(static_cast<size_t>(shapes) * size), mixed(size), weights(shapes);
    for (int shape = 0; shape < shapes; ++shape) {
        float* own = coordinates.data() + static_cast<size_t>(shape) * size;
        mix(basis.data() + shape, shapes, flat, slots, size, own);
        for (int k = 0; k < size; ++k)
            own[k] *= shrink.data()[static_cast<size_t>(shape) * size / 2 + k / 2];
    }
    for (py::ssize_t row = 0; row < rows; ++row) {
        mix(outputs.data() + row * shapes, 1, coordinates.data(), shapes, size, mixed.data());
        for (py::ssize_t tx = 0; tx < transmitters; ++tx)
            std::copy_n(mixed.data() + 2 * tx * modes, 2 * modes, out + 2 * (tx * rows + row) * modes);
    }
    for (int slot = slots - last; slot < slots; ++slot) {
        for (int shape = 0; shape < shapes; ++shape)
            weights[shape] = basis.data()[slot * shapes + shape] * strengths.data()[shape];
        mix(weights.data(), 1, coordinates.data(), shapes, size, mixed.data());
        double energy = 0;
        for (int k = 0; k < size; ++k) {
            const double difference = flat[static_cast<size_t>(slot) * size + k] - mixed[k];
            energy += difference * difference;
        }
        *energies++ = energy;
    }
    return py::make_tuple(gains, misfit);
}

class Synthesiser {
public:
    Synthesiser(const Array<Complex>& modes, int first_column) : modes_(modes), first_(first_column)
    {
        require(first_column >= 0, "the first column must not be negative");
    }

    void synthesise(const Array<Complex>& gains, const Array<int>& transmitters, Output<Complex> out) const
    {
        require(gains.ndim() == 3 && gains.shape(0) == transmitters.size() && gains.shape(2) == modes_.rows,
                "gains must be [tx, row, mode]");
        require(out.ndim() == 3 && out.shape(1) >= gains.shape(1) && out.shape(2) >= py::ssize_t{first_} + modes_.columns,
                "out must be [tx, row, fft_len], with room for the rows and the band");
        const py::ssize_t rows = out.shape(1), used = gains.shape(1), size = out.shape(2);
        Complex* const responses = out.mutable_data();
        std::vector<Complex*> targets;
        const py::gil_scoped_release release;
        for (py::ssize_t index = 0; index < transmitters.size(); ++index) {
            const int tx = transmitters.data()[index];
            require(tx >= 0 && tx < out.shape(0), "a transmit antenna is out of range");
            for (py::ssize_t row = 0; row < rows; ++row) {
                Complex* response = responses + (tx * rows + row) * size;
                std::fill(response, response + (row < used ? first_ : size), 0);
                if (row < used) {
                    std::fill(response + first_ + modes_.columns, response + size, 0);
                    targets.push_back(response + first_);
                }
            }
        }
        product(gains.data(), static_cast<int>(targets.size()), modes_.rows, modes_, targets.data());
    }

private:
    Matrix modes_;
    int first_;
};

const Binding binding([](py::module_& module) {
    py::class_<Projector>(module, "Projector")
        .def(py::init<const std::vector<Projector::Description>&, const Array<int>&, const Array<int>&, int>())
        .def("project", &Projector::project, py::arg("pilots"), py::arg("picks"), py::arg("rows"),
             py::arg("gains").noconvert(), py::arg("spectra").noconvert());
    module.def("smooth", &smooth);
    py::class_<Synthesiser>(module, "Synthesiser")
        .def(py::init<const Array<Complex>&, int>())
        .def("synthesise", &Synthesiser::synthesise, py::arg("gains"), py::arg("transmitters"),
             py::arg("out").noconvert());
});

} // namespace
} // namespace sparsechan

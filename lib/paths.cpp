// The least-squares fit of paths with known delays. kernel/paths.py describes it and holds the twin.
#include <sparsechan/binding.h>
#include <sparsechan/complex_loops.h>

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <cstdint>

namespace sparsechan {
namespace {

using Complex = std::complex<double>;
using Matrix = Eigen::Matrix<Complex, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

constexpr double ridge = 1e-10;
constexpr std::int64_t max_carrier = 1 << 20;
constexpr int fine_steps = 64;
constexpr int piece = 128; // Carriers synthesised at once, so that their paths stay in the first-level cache.

// exp(-2πj · carrier · turns[path]), as the product of a coarse and a fine table.
class Steering {
public:
    Steering(const double* turns, int paths, std::int64_t lowest, std::int64_t highest)
        : lowest_(lowest), coarse_(paths, (highest - lowest) / fine_steps + 1), fine_(paths, fine_steps)
    {
        for (int path = 0; path < paths; ++path) {
            const double angle = -2 * M_PI * (turns[path] - std::floor(turns[path]));
            fill(&fine_(path, 0), fine_steps, 1, std::polar(1.0, angle));
            fill(&coarse_(path, 0), int(coarse_.cols()), std::polar(1.0, angle * double(lowest)),
                 std::polar(1.0, angle * fine_steps));
        }
    }

    // As [path, carrier].
    void at(const std::int64_t* carriers, int count, Matrix& values) const
    {
        values.resize(fine_.rows(), count);
        for (int i = 0, run; i < count; i += run) {
            const std::int64_t place = carriers[i] - lowest_, coarse = place / fine_steps, fine = place % fine_steps;
            for (run = 1; i + run < count && fine + run < fine_steps && carriers[i + run] == carriers[i] + run;)
                ++run;
            for (int path = 0; path < fine_.rows(); ++path)
                if (run == 1)
                    values(path, i) = coarse_(path, coarse) * fine_(path, fine);
                else
                    mix(&coarse_(path, coarse), 1, &fine_(path, fine), run, &values(path, i));
        }
    }

private:
    static void fill(Complex* table, int count, Complex value, Complex ratio)
    {
        for (int i = 0; i < count; ++i, value *= ratio)
            table[i] = value;
    }

    std::int64_t lowest_;
    Matrix coarse_, fine_;
};

// The inverse of the Cholesky factor of the paths' Gram matrix: it makes them orthonormal over the pilots.
Matrix whitening(const Matrix& steering)
{
    const int paths = int(steering.rows()), pilots = int(steering.cols());
    Matrix gram = Matrix::Identity(paths, paths) * (ridge * pilots), inverse = Matrix::Identity(paths, paths);
    for (int row = 0; row < paths; ++row)
        for (int column = 0; column <= row; ++column)
            gram(row, column) += inner_product(&steering(column, 0), &steering(row, 0), pilots);
    if (paths)
        gram.llt().matrixL().solveInPlace(inverse);
    return inverse;
}

void fit_link(const Matrix& steering, const Matrix& inverse, Complex* residual, Complex* gains)
{
    const int paths = int(steering.rows()), pilots = int(steering.cols());
    std::vector<Complex> matched(paths);
    std::fill_n(gains, paths, Complex());
    for (int path = 0; path < paths; ++path) {
        matched[path] = inner_product(&steering(path, 0), residual, pilots);
        add_scaled(inner_product(&inverse(path, 0), matched.data(), path + 1), &inverse(path, 0), gains, path + 1);
    }
    for (int path = 0; path < paths; ++path)
        add_scaled(-gains[path], &steering(path, 0), residual, pilots);
}

SPARSECHAN_CLONES void write_leverage(const Matrix& steering, const Matrix& inverse, double* leverage)
{
    Complex whitened[piece];
    std::fill_n(leverage, steering.cols(), 0.0);
    for (int path = 0; path < steering.rows(); ++path) {
        mix(&inverse(path, 0), path + 1, steering.data(), int(steering.cols()), whitened);
        for (int i = 0; i < steering.cols(); ++i)
            leverage[i] += std::norm(whitened[i]);
    }
}

py::tuple fit_paths(const Array<Complex>& observed, const Array<std::int64_t>& pilots,
                    const Array<std::int64_t>& carriers, const Array<double>& turns)
{
    require(observed.ndim() == 2 && pilots.ndim() == 1 && pilots.size() == observed.shape(1) && pilots.size() > 0 &&
                carriers.ndim() == 1 && turns.ndim() == 1,
            "observed must be [link, pilot], with one or more pilots, and the rest one-dimensional");
    require(std::max({observed.shape(0), pilots.size(), carriers.size(), turns.size()}) <= 1 << 24, "too many values");
    const int links = int(observed.shape(0)), count = int(pilots.size()), wanted = int(carriers.size());
    const int paths = int(turns.size());
    std::int64_t lowest = pilots.data()[0], highest = lowest;
    for (const auto* places : {&pilots, &carriers})
        std::for_each(places->data(), places->data() + places->size(), [&](std::int64_t place) {
            lowest = std::min(lowest, place);
            highest = std::max(highest, place);
        });
    require(std::all_of(turns.data(), turns.data() + paths, [](double turn) { return std::isfinite(turn); }) &&
                lowest >= -max_carrier && highest <= max_carrier,
            "turns must be finite, and carriers within 2**20 of DC");

    Array<Complex> gains({links, paths}), residual({links, count}, observed.data()), response({links, wanted});
    Array<double> leverage(wanted);
    {
        py::gil_scoped_release release;
        const Steering table(turns.data(), paths, lowest, highest);
        Matrix steering;
        table.at(pilots.data(), count, steering);
        const Matrix inverse = whitening(steering);
        for (std::size_t link = 0; link < std::size_t(links); ++link)
            fit_link(steering, inverse, residual.mutable_data() + link * count, gains.mutable_data() + link * paths);
        for (int first = 0; first < wanted; first += piece) {
            table.at(carriers.data() + first, std::min(piece, wanted - first), steering);
            write_leverage(steering, inverse, leverage.mutable_data() + first);
            for (std::size_t link = 0; link < std::size_t(links); ++link)
                mix(gains.data() + link * paths, paths, steering.data(), int(steering.cols()),
                    response.mutable_data() + link * wanted + first);
        }
    }
    return py::make_tuple(gains, residual, response, leverage);
}

const Binding binding([](py::module_& module) {
    module.def("fit_paths", &fit_paths, py::arg("observed"), py::arg("pilots"), py::arg("carriers"), py::arg("turns"));
});

} // namespace
} // namespace sparsechan

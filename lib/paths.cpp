#include <sparsechan/arrays.h>
#include <sparsechan/complex_loops.h>
#include <sparsechan/constants.h>
#include <sparsechan/paths.h>

#include <algorithm>
#include <cmath>
#include <utility>

namespace sparsechan {
namespace {

using Complex = std::complex<double>;
using Vector = std::vector<Complex>;

SPARSECHAN_CONSTANTS("kernel.paths", double, RIDGE);
SPARSECHAN_CONSTANTS("kernel.paths", std::int64_t, MAX_CARRIER);
constexpr int piece = 128; // Subcarriers synthesised at once, so that their paths stay in the first-level cache.

Complex phasor(double turns, std::int64_t subcarrier)
{
    const double whole = (turns - std::floor(turns)) * double(subcarrier);
    return std::polar(1.0, -2 * M_PI * (whole - std::floor(whole + 0.5)));
}

// out[i] = first * ratio ** i
SPARSECHAN_CLONES void fill_powers(Complex first, Complex ratio, int count, Complex* out)
{
    out[0] = first;
    for (int done = 1; done < count; done *= 2, ratio *= ratio) {
        const int more = std::min(done, count - done);
#pragma omp simd
        for (int i = 0; i < more; ++i)
            out[done + i] = out[i] * ratio;
    }
}

// The sum of ratio ** i for i below `count`, by doubling, since the usual formula fails near a ratio of one.
Complex sum_of_powers(Complex ratio, int count)
{
    Complex sum = 0, block = 1;
    for (; count; count /= 2, block += block * ratio, ratio *= ratio)
        if (count % 2)
            sum = block + ratio * sum;
    return sum;
}

// The inverse of the Cholesky factor of the Gram matrix of steering[path, pilot].
Vector whitening(const Vector& steering, int paths, int pilots)
{
    Vector inverse(std::size_t(paths) * paths), overlaps(paths);
    for (int path = 0; path < paths; ++path) {
        Complex* own = &inverse[path * paths];
        double rest = pilots * (1 + RIDGE);
        for (int other = 0; other < path; ++other) {
            overlaps[other] = inner_product(&steering[other * pilots], &steering[path * pilots], pilots);
            Complex share = 0;
            for (int k = 0; k <= other; ++k)
                share += std::conj(inverse[other * paths + k]) * overlaps[k];
            for (int k = 0; k <= other; ++k)
                own[k] -= share * inverse[other * paths + k];
            rest -= std::norm(share);
        }
        own[path] = 1;
        const double scale = 1 / std::sqrt(std::max(rest, RIDGE * pilots));
        for (int k = 0; k <= path; ++k)
            own[k] *= scale;
    }
    return inverse;
}

SPARSECHAN_CLONES void add_powers(const Complex* values, int count, double* sum)
{
    for (int i = 0; i < count; ++i)
        sum[i] += std::norm(values[i]);
}

py::tuple fit_paths(const Array<Complex>& observed, const Array<std::int64_t>& pilots,
                    const Array<std::int64_t>& carriers, const Array<double>& turns)
{
    require(observed.ndim() == 2 && pilots.ndim() == 1 && pilots.size() == observed.shape(1) && pilots.size() > 0 &&
                carriers.ndim() == 1 && turns.ndim() == 1,
            "observed must be [link, pilot], with one or more pilots, and the rest one-dimensional");
    require(std::max({observed.shape(0), pilots.size(), carriers.size(), turns.size()}) <= 1 << 24 &&
                turns.size() * std::max(pilots.size(), turns.size()) <= 1 << 30,
            "too many values");
    const py::ssize_t links = observed.shape(0);
    Array<Complex> response({links, carriers.size()});
    Array<double> leverage(carriers.size());
    PathFit fit = [&] {
        py::gil_scoped_release release;
        PathFit own(observed.data(), int(links), Subcarriers(to_vector(pilots)), to_vector(turns));
        own.synthesise(Subcarriers(to_vector(carriers)), response.mutable_data(), leverage.mutable_data());
        return own;
    }();
    return py::make_tuple(to_array(std::move(fit.gains), {links, turns.size()}),
                          to_array(std::move(fit.residual), {links, pilots.size()}), response, leverage);
}

const Binding binding([](py::module_& module) {
    module.def("fit_paths", &fit_paths, py::arg("observed"), py::arg("pilots"), py::arg("carriers"), py::arg("turns"));
});

} // namespace

Subcarriers::Subcarriers(const std::vector<std::int64_t>& numbers) : size(int(numbers.size()))
{
    for (const std::int64_t number : numbers)
        require(number >= -MAX_CARRIER && number <= MAX_CARRIER, "carriers must be within 2**20 of DC");
    if (size > 1) // A comb is most likely to be regular away from DC and from the band's edges.
        step = numbers[size / 4 + 1] - numbers[size / 4];
    for (const std::int64_t number : numbers)
        if (!runs.empty() && number == runs.back().first + runs.back().count * step)
            ++runs.back().count;
        else
            runs.push_back({number, 1});
}

PathFit::PathFit(const Complex* observed, int links, const Subcarriers& pilots, std::vector<double> given)
    : turns(std::move(given)), gains(links * turns.size()),
      residual(observed, observed + std::size_t(links) * pilots.size), links_(links)
{
    for (const double own : turns)
        require(std::isfinite(own), "turns must be finite");
    const int paths = int(turns.size()), count = pilots.size;
    if (!paths)
        return;
    Vector steering(std::size_t(paths) * count), matched(paths), fitted(count);
    Complex* next = steering.data();
    for (const double own : turns) {
        const Complex ratio = phasor(own, pilots.step);
        for (const auto& run : pilots.runs)
            fill_powers(phasor(own, run.first), ratio, run.count, std::exchange(next, next + run.count));
    }
    whitening_ = whitening(steering, paths, count);
    for (std::size_t link = 0; link < std::size_t(links); ++link) {
        Complex *values = &residual[link * count], *own = &gains[link * paths];
        for (int path = 0; path < paths; ++path) {
            const Complex* row = &whitening_[path * paths];
            matched[path] = inner_product(&steering[path * count], values, count);
            Complex share = 0;
            for (int k = 0; k <= path; ++k)
                share += std::conj(row[k]) * matched[k];
            for (int k = 0; k <= path; ++k)
                own[k] += share * row[k];
        }
        mix(own, paths, steering.data(), count, fitted.data());
        for (int i = 0; i < count; ++i)
            values[i] -= fitted[i];
    }
}

void PathFit::synthesise(const Subcarriers& wanted, Complex* response, double* leverage) const
{
    const int paths = int(turns.size());
    Vector steering(std::size_t(paths) * piece), whitened(piece), ratios(paths);
    std::transform(turns.begin(), turns.end(), ratios.begin(), [&](double own) { return phasor(own, wanted.step); });
    std::fill_n(leverage, wanted.size, 0.0);
    for (const auto& run : wanted.runs)
        for (int done = 0, count; done < run.count; done += count, response += count, leverage += count) {
            count = std::min(piece, run.count - done);
            for (int path = 0; path < paths; ++path) {
                const Complex first = phasor(turns[path], run.first + done * wanted.step);
                fill_powers(first, ratios[path], count, &steering[path * count]);
                mix(&whitening_[path * paths], path + 1, steering.data(), count, whitened.data());
                add_powers(whitened.data(), count, leverage);
            }
            for (std::size_t link = 0; link < std::size_t(links_); ++link)
                mix(gains.data() + link * paths, paths, steering.data(), count, response + link * wanted.size);
        }
}

double PathFit::mean_leverage(const Subcarriers& wanted) const
{
    const int paths = int(turns.size());
    Vector ratios(paths), firsts(paths);
    std::transform(turns.begin(), turns.end(), ratios.begin(), [&](double own) { return phasor(own, wanted.step); });
    double sum = 0;
    for (const auto& run : wanted.runs)
        for (int path = 0; path < paths; ++path) {
            firsts[path] = phasor(turns[path], run.first);
            for (int other = 0; other <= path; ++other) {
                Complex weight = 0;
                for (int row = path; row < paths; ++row)
                    weight += whitening_[row * paths + path] * std::conj(whitening_[row * paths + other]);
                const Complex overlap = firsts[path] * std::conj(firsts[other]) *
                                        sum_of_powers(ratios[path] * std::conj(ratios[other]), run.count);
                sum += (other < path ? 2 : 1) * (weight * overlap).real();
            }
        }
    return sum / wanted.size;
}

} // namespace sparsechan

#include <sparsechan/arrays.h>
#include <sparsechan/complex_loops.h>
#include <sparsechan/constants.h>
#include <sparsechan/fft.h>
#include <sparsechan/flat_filter.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>

namespace sparsechan {
namespace {

using Complex = std::complex<double>;
using Reals = std::vector<double>;

SPARSECHAN_CONSTANTS("estimation.fitting.noise", double, LOWEST_RATIO, HIGHEST_RATIO, QUIET_SHARE, LOUD, TINY);
SPARSECHAN_CONSTANTS("estimation.fitting.noise", int, SKIRT);
SPARSECHAN_CONSTANTS("estimation.fitting.flat_filter", double, NEGLIGIBLE);

// left[rows, inner] @ right[inner, columns]. Eigen would use only the instructions that every CPU has.
template <typename Real>
SPARSECHAN_CLONES std::vector<Real> product(const Real* left, int stride, int rows, int inner,
                                            const std::vector<Real>& right)
{
    typedef Real Lanes __attribute__((vector_size(32)));
    constexpr int tall = 4, wide = 2 * sizeof(Lanes) / sizeof(Real);
    const int columns = int(right.size() / inner);
    std::vector<Real> out(std::size_t(rows) * columns);
    if (columns < wide) {
        for (int row = 0; row < rows; ++row)
            for (int k = 0; k < inner; ++k)
                for (int column = 0; column < columns; ++column)
                    out[row * columns + column] += left[std::size_t(row) * stride + k] * right[k * columns + column];
        return out;
    }
    for (int next = 0; next < columns; next += wide)
        for (int top = 0; top < rows; top += tall) { // Tiles at the ends repeat some of the work before them.
            const std::size_t first = std::min(next, columns - wide);
            const auto row = [&](int offset) { return std::size_t(std::min(top + offset, rows - 1)); };
            Lanes low[tall] = {}, high[tall] = {};
            for (int k = 0; k < inner; ++k) {
                Lanes lower, higher;
                std::memcpy(&lower, &right[std::size_t(k) * columns + first], sizeof lower);
                std::memcpy(&higher, &right[std::size_t(k) * columns + first + wide / 2], sizeof higher);
#pragma GCC unroll 4
                for (int i = 0; i < tall; ++i)
                    low[i] += left[row(i) * stride + k] * lower, high[i] += left[row(i) * stride + k] * higher;
            }
#pragma GCC unroll 4
            for (int i = 0; i < tall; ++i) {
                const Lanes lower = low[i], higher = high[i];
                std::memcpy(&out[row(i) * columns + first], &lower, sizeof lower);
                std::memcpy(&out[row(i) * columns + first + wide / 2], &higher, sizeof higher);
            }
        }
    return out;
}

// observed[link, pilot] * turns[pilot], as [link, real or imaginary, pilot].
template <typename Real>
SPARSECHAN_CLONES std::vector<Real> turned_parts(const Complex* observed, int links, const std::vector<Complex>& turns)
{
    const std::size_t count = turns.size();
    std::vector<Real> parts(2 * links * count);
    for (int link = 0; link < links; ++link)
        for (std::size_t i = 0; i < count; ++i) {
            const Complex value = observed[link * count + i] * turns[i];
            parts[2 * link * count + i] = Real(value.real()), parts[(2 * link + 1) * count + i] = Real(value.imag());
        }
    return parts;
}

template <typename T>
std::vector<T> table(const py::handle& owner, const char* name)
{
    return to_vector(owner.attr(name).cast<Array<T>>());
}

} // namespace

NoiseMeter::NoiseMeter(const py::object& tables, int pilots) : pilots_(pilots)
{
    if (py::hasattr(tables, "taper")) {
        taper_ = table<double>(tables, "taper"), run_start_ = tables.attr("start").cast<int>();
        require(!taper_.empty() && run_start_ >= 0 && taper_.size() + run_start_ <= std::size_t(pilots),
                "the taper must lie within the pilots");
        return;
    }
    turns_ = table<Complex>(tables, "turns");
    weights_ = table<float>(tables, "weights"), costs_ = table<double>(tables, "costs");
    std::size_t modes = 0;
    for (const py::handle section : tables.attr("sections")) {
        const auto [start, shapes] = section.cast<std::pair<int, Array<float>>>();
        require(shapes.ndim() == 2 && shapes.shape(0) == shapes.shape(1) && shapes.size() > 0 && start >= 0 &&
                    start + shapes.shape(0) <= pilots,
                "a section must be square, and lie within the pilots");
        sections_.push_back({start, int(shapes.shape(0)), to_vector(shapes)});
        modes += shapes.shape(0);
    }
    require(int(turns_.size()) == pilots && !weights_.empty() && weights_.size() == modes * costs_.size(),
            "the noise's tables must fit the pilots");
}

Levels NoiseMeter::operator()(const Complex* observed, int links) const
{
    Levels levels{Reals(links), taper_.empty() ? likeliest(observed, links) : Reals(links)};
    for (int link = 0; link < links; ++link, observed += pilots_) {
        const double power = squared_norm(observed, pilots_) / pilots_;
        double& noise = levels.noise[link];
        noise = std::clamp(taper_.empty() ? noise : quietest(observed), power / HIGHEST_RATIO, power) + TINY;
        levels.signal[link] = std::max(power - noise, LOWEST_RATIO * noise);
    }
    return levels;
}

Reals NoiseMeter::likeliest(const Complex* observed, int links) const
{
    const std::size_t ratios = costs_.size(), modes = weights_.size() / ratios;
    const auto parts = turned_parts<float>(observed, links, turns_); // Its rounding lies below the highest ratio.
    std::vector<float> energies(links * modes);
    Reals noise(links);
    std::size_t done = 0;
    for (const auto& [start, size, shapes] : sections_) {
        const auto own = product(&parts[start], pilots_, 2 * links, size, shapes);
        for (int link = 0; link < links; ++link)
            for (int mode = 0; mode < size; ++mode)
                energies[link * modes + done + mode] =
                    std::norm(std::complex<float>(own[2 * link * size + mode], own[(2 * link + 1) * size + mode]));
        done += size;
    }
    const auto levels = product(energies.data(), int(modes), links, int(modes), weights_);
    for (int link = 0; link < links; ++link) {
        double least = INFINITY;
        for (std::size_t ratio = 0; ratio < ratios; ++ratio)
            if (const double level = levels[link * ratios + ratio]; level * costs_[ratio] < least)
                least = level * costs_[ratio], noise[link] = level;
    }
    return noise;
}

double NoiseMeter::quietest(const Complex* observed) const
{
    const int size = 2 * int(taper_.size());
    AlignedVector<Complex> tapered(size), spectrum(size);
    for (std::size_t i = 0; i < taper_.size(); ++i)
        tapered[i] = observed[run_start_ + i] * taper_[i];
    Fft<double>(size).forward(tapered.data(), spectrum.data());
    const double gain = std::inner_product(taper_.begin(), taper_.end(), taper_.begin(), 0.0);
    Reals powers(size);
    for (int i = 0; i < size; ++i)
        powers[i] = std::norm(spectrum[i]) / gain;

    Reals ranked = powers;
    const double place = QUIET_SHARE * (size - 1);
    const auto below = ranked.begin() + int(place);
    std::nth_element(ranked.begin(), below, ranked.end());
    const double quantile = *below + (place - int(place)) * (*std::min_element(below + 1, ranked.end()) - *below);
    double noise = quantile / -std::log(1 - QUIET_SHARE);
    for (int pass = 0; pass < 2; ++pass) {
        std::vector<char> quiet(size, true);
        for (int i = 0; i < size; ++i)
            for (int shift = -SKIRT; shift <= SKIRT && powers[i] > LOUD * noise; ++shift)
                quiet[(i + shift + size) % size] = false;
        if (const auto count = std::count(quiet.begin(), quiet.end(), true))
            noise = std::inner_product(powers.begin(), powers.end(), quiet.begin(), 0.0) / double(count);
    }
    return noise;
}

FlatFilter::FlatFilter(const py::object& tables, int pilots)
    : pilot_turns_(table<Complex>(tables, "pilot_turns")), carrier_turns_(table<Complex>(tables, "carrier_turns"))
{
    require(int(pilot_turns_.size()) == pilots, "the filter must fit the pilots");
    for (const py::handle given : tables.attr("sections")) {
        Section section{given.attr("start").cast<int>(), int(py::len(given.attr("shapes"))),
                        table<std::int64_t>(given, "owned"), table<double>(given, "strengths"),
                        table<double>(given, "shapes"), table<double>(given, "reach"), {}};
        const std::size_t modes = section.strengths.size();
        require(section.start >= 0 && section.size > 0 && section.start + section.size <= pilots && modes > 0 &&
                    section.shapes.size() == section.size * modes &&
                    section.reach.size() == modes * section.owned.size() &&
                    std::all_of(section.owned.begin(), section.owned.end(),
                                [&](std::int64_t place) { return place >= 0 && place < size(); }),
                "a section of the filter must fit the pilots and the subcarriers");
        for (const double value : section.reach)
            section.reach_squared.push_back(value * value);
        sections_.push_back(std::move(section));
    }
}

void FlatFilter::operator()(const Complex* observed, const Reals& signal_to_noise, Complex* response,
                            double* error) const
{
    const int links = int(signal_to_noise.size()), pilots = int(pilot_turns_.size());
    const Reals parts = turned_parts<double>(observed, links, pilot_turns_);
    for (const Section& section : sections_) {
        const int modes = int(section.strengths.size());
        Reals amounts = product(&parts[section.start], pilots, 2 * links, section.size, section.shapes);
        Reals gains(std::size_t(links) * modes);
        for (int link = 0; link < links; ++link)
            for (int mode = 0; mode < modes; ++mode) {
                const double gain = 1 / (section.strengths[mode] + 1 / signal_to_noise[link]);
                gains[link * modes + mode] = gain;
                amounts[2 * link * modes + mode] *= gain, amounts[(2 * link + 1) * modes + mode] *= gain;
            }
        const Reals values = product(amounts.data(), modes, 2 * links, modes, section.reach);
        const Reals explained = error ? product(gains.data(), modes, links, modes, section.reach_squared) : Reals();
        const std::size_t owned = section.owned.size();
        for (std::size_t link = 0; link < std::size_t(links); ++link)
            for (std::size_t i = 0; i < owned; ++i) {
                const std::size_t place = link * size() + section.owned[i];
                const Complex value(values[2 * link * owned + i], values[(2 * link + 1) * owned + i]);
                response[place] = value * carrier_turns_[section.owned[i]];
                if (error)
                    error[place] = std::max(1 - explained[link * owned + i], NEGLIGIBLE);
            }
    }
}

} // namespace sparsechan

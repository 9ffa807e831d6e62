// Matches stretches of samples with a burst's training. The twin is kernel/burst_match.py.
#include <sparsechan/burst/samples.h>
#include <sparsechan/constants.h>
#include <sparsechan/fft.h>
#include <sparsechan/lanes.h>

#include <limits>
#include <numeric>

namespace sparsechan::burst_match {
namespace {

using namespace burst;
using namespace lanes;

SPARSECHAN_CONSTANTS("kernel.burst_match", float, PATH_SHARE, PATH_OVER_FLOOR, NEAR_SHARE);
SPARSECHAN_CONSTANTS("kernel.burst_match", int, NEAR);

// Writes the samples without their mean, size and CFO.
SPARSECHAN_CLONES void take_phases(const Complex* samples, int length, double cfo, Complex* phases)
{
    Complexes sums;
    for (int at = 0; at < length; at += count)
        sums += load(samples + at, length - at);
    const Complex mean = sum(sums) / float(length);
    for (int at = 0; at < length; at += count) {
        const Complexes centred
            = load(samples + at, length - at) - Complexes{Floats{} + mean.real(), Floats{} + mean.imag()};
        Floats size = centred.power() + std::numeric_limits<float>::min();
        for (int lane = 0; lane < count; ++lane)
            size[lane] = std::sqrt(size[lane]);
        store(centred * (1 / size) * spiral(0, -cfo, at), phases + at, length - at);
    }
}

SPARSECHAN_CLONES void multiply(const Complex* a, const Complex* b, int size, Complex* products)
{
    for (int at = 0; at < size; at += count)
        store(load(a + at, size - at) * load(b + at, size - at), products + at, size - at);
}

class Matcher {
public:
    Matcher(const Samples& samples, int length, const Array<Complex>& filters, int delays, int width)
        : samples(samples), filters(filters.data()), transmitters(filters.shape(0)), size(filters.shape(1)),
          length(length), delays(delays), width(width), fft(size), phases(size), product(size), matched(size),
          spectra(samples.antennas, AlignedVector<Complex>(2 * size)), powers(samples.antennas * delays),
          best_powers(powers), profile(delays), best_profile(delays)
    {
    }

    void match(int64_t start, double cfo, const int64_t* shifts, const double* handicaps, py::ssize_t trials,
               double* shares, int64_t* found)
    {
        for (py::ssize_t rx = 0; rx < samples.antennas; ++rx) {
            take_phases(samples.row(rx) + start, length, cfo, phases.data());
            fft.forward(phases.data(), spectra[rx].data());
            std::copy_n(spectra[rx].data(), size, spectra[rx].data() + size);
        }
        double most = -1;
        int opening = 0;
        for (py::ssize_t trial = 0; trial < trials; ++trial) {
            correlate((shifts[trial] % size + size) % size);
            const double before = most;
            double window = std::accumulate(profile.begin(), profile.begin() + width - 1, 0.0);
            for (int first = 0; first + width <= delays; window -= profile[first++])
                if ((window += profile[first + width - 1]) * handicaps[trial] > most)
                    most = window * handicaps[trial], opening = first;
            if (most > before || !trial)
                found[0] = shifts[trial], powers.swap(best_powers), profile.swap(best_profile);
        }
        describe(opening, shares, found);
    }

private:
    void correlate(int shift)
    {
        const float scale = 1 / (float(size) * size);
        std::fill(powers.begin(), powers.end(), 0.f), std::fill(profile.begin(), profile.end(), 0.f);
        for (py::ssize_t rx = 0; rx < samples.antennas; ++rx) {
            float* own = &powers[rx * delays];
            for (py::ssize_t tx = 0; tx < transmitters; ++tx) {
                multiply(&spectra[rx][shift], filters + tx * size, size, product.data());
                fft.backward(product.data(), matched.data());
                for (int delay = 0; delay < delays; ++delay)
                    own[delay] += std::norm(matched[delay]) * scale;
            }
            for (int delay = 0; delay < delays; ++delay)
                profile[delay] += own[delay] = std::isfinite(own[delay]) ? own[delay] : 0;
        }
    }

    void describe(int opening, double* shares, int64_t* found)
    {
        float floors = 0;
        shares[0] = shares[1] = 0;
        for (py::ssize_t rx = 0; rx < samples.antennas; ++rx) {
            float* own = &best_powers[rx * delays];
            const double window = std::accumulate(own + opening, own + opening + width, 0.0);
            std::nth_element(own, own + delays / 2, own + delays);
            const double excess = std::max(window - width * own[delays / 2], 0.0);
            floors += own[delays / 2];
            shares[0] = std::max(shares[0], excess), shares[1] += excess / samples.antennas;
        }
        const float *inside = &best_profile[opening], peak = *std::max_element(inside, inside + width);
        const float level = std::min(std::max(PATH_SHARE * peak, PATH_OVER_FLOOR * floors), peak);
        const auto is_path = [&](int at) {
            const float most = *std::max_element(inside + std::max(at - NEAR, 0), inside + std::min(at + NEAR + 1, width));
            return inside[at] >= std::max(level, NEAR_SHARE * most);
        };
        int first = 0, last = width - 1;
        while (!is_path(first))
            ++first;
        while (!is_path(last))
            --last;
        found[1] = opening + first, found[2] = opening + last;
    }

    const Samples& samples;
    const Complex* filters;
    const int transmitters, size, length, delays, width;
    const Fft<float> fft;
    AlignedVector<Complex> phases, product, matched;
    std::vector<AlignedVector<Complex>> spectra; // Each twice over, so that a shift needs no wrapping.
    std::vector<float> powers, best_powers, profile, best_profile;
};

py::tuple match_training(const Samples::Given& given, const Array<int64_t>& starts, int length,
                         const Array<double>& cfos, const Array<Complex>& filters, const Array<int64_t>& shifts,
                         const Array<double>& handicaps, int delays, int width)
{
    const Samples samples(given);
    const py::ssize_t stretches = starts.size();
    require(filters.ndim() == 2 && filters.size() > 0 && filters.size() < INT32_MAX / 2 && filters.shape(1) >= length,
            "filters must have the shape [tx, frequency], with as many frequencies as a stretch has samples");
    require(0 < length && 0 < width && width <= delays && delays <= filters.shape(1),
            "length, width and delays must fit the filters");
    require(shifts.ndim() == 2 && shifts.shape(1) > 0 && shifts.shape(0) == stretches && cfos.size() == stretches
                && has_shape(handicaps, {stretches, shifts.shape(1)}),
            "shifts and handicaps must have the shape [stretch, trial], and cfos [stretch]");
    for (py::ssize_t at = 0; at < stretches; ++at)
        require(starts.data()[at] >= 0 && starts.data()[at] <= samples.length - length,
                "a stretch lies outside the samples");
    Array<double> shares({stretches, py::ssize_t(2)});
    Array<int64_t> found({stretches, py::ssize_t(3)});
    double* share = shares.mutable_data();
    int64_t* own = found.mutable_data();
    {
        py::gil_scoped_release released;
        Matcher matcher(samples, length, filters, delays, width);
        for (py::ssize_t at = 0, trials = shifts.shape(1); at < stretches; ++at)
            matcher.match(starts.data()[at], cfos.data()[at], shifts.data() + at * trials,
                          handicaps.data() + at * trials, trials, share + 2 * at, own + 3 * at);
    }
    return py::make_tuple(shares, found);
}

const Binding binding([](py::module_& module) { module.def("match_training", match_training); });

} // namespace
} // namespace sparsechan::burst_match

// Matches a stretch of samples with a burst's training. The twin is kernel/burst_match.py.
#include <sparsechan/binding.h>
#include <sparsechan/fft.h>

#include <algorithm>
#include <cmath>
#include <numeric>

namespace sparsechan {
namespace {

using Complex = std::complex<float>;

constexpr double path_share = 0.03, path_over_floor = 8, near_share = 0.1;
constexpr int near = 3;

// The samples' phases alone, without their mean and their carrier offset.
void take_phases(const Complex* samples, int count, double offset, Complex* phases)
{
    const auto mean = std::accumulate(samples, samples + count, std::complex<double>(),
                                      [](auto sum, Complex each) { return sum + std::complex<double>(each); })
        / double(count);
    const auto step = std::polar(1.0, -2 * M_PI * offset);
    std::complex<double> turn = 1;
    for (int at = 0; at < count; ++at, turn *= step) {
        const auto centred = std::complex<double>(samples[at]) - mean;
        const double power = std::norm(centred);
        phases[at] = power > 0 && std::isfinite(power) ? Complex(centred * turn * (1 / std::sqrt(power))) : 0;
    }
}

// Returns powers[offset, rx, delay].
std::vector<float> delay_powers(const Array<Complex>& samples, double offset, const Array<Complex>& filters, int delays)
{
    const int antennas = samples.shape(0), count = samples.shape(1);
    const int offsets = filters.shape(1), size = filters.shape(2);
    const Fft<float> fft(size);
    AlignedVector<Complex> phases(size), spectrum(size), product(size), matched(size);
    std::vector<float> powers(std::size_t(offsets) * antennas * delays);
    for (int rx = 0; rx < antennas; ++rx) {
        take_phases(samples.data() + std::size_t(rx) * count, count, offset, phases.data());
        fft.forward(phases.data(), spectrum.data());
        for (py::ssize_t each = 0; each < filters.shape(0) * offsets; ++each) {
            const Complex* filter = filters.data() + each * size;
            for (int k = 0; k < size; ++k)
                product[k] = spectrum[k] * filter[k];
            fft.backward(product.data(), matched.data());
            float* power = &powers[(each % offsets * antennas + rx) * delays];
            for (int delay = 0; delay < delays; ++delay)
                power[delay] += std::norm(matched[delay]) / (float(size) * size);
        }
    }
    for (float& power : powers)
        power = std::isfinite(power) ? power : 0;
    return powers;
}

std::vector<double> over_antennas(const float* powers, int antennas, int delays)
{
    std::vector<double> profile(delays);
    for (int rx = 0; rx < antennas; ++rx)
        for (int delay = 0; delay < delays; ++delay)
            profile[delay] += powers[std::size_t(rx) * delays + delay];
    return profile;
}

std::tuple<double, int, int, int> match_training(const Array<Complex>& samples, double offset,
                                                 const Array<Complex>& filters, const Array<double>& handicaps,
                                                 int delays, int width)
{
    require(samples.ndim() == 2 && samples.size() > 0, "samples must have the shape [rx, time]");
    require(filters.ndim() == 3 && filters.size() > 0 && filters.size() < INT32_MAX
                && filters.shape(2) >= samples.shape(1),
            "filters must have the shape [tx, offset, frequency], with as many frequencies as there are samples");
    require(handicaps.size() == filters.shape(1), "there must be one handicap for each offset");
    require(0 < width && width <= delays && delays <= filters.shape(2), "width and delays must fit the filters");
    py::gil_scoped_release released;
    const int antennas = samples.shape(0);
    const std::size_t stride = std::size_t(antennas) * delays;
    std::vector<float> powers = delay_powers(samples, offset, filters, delays);
    int best = 0, opening = 0;
    double most = -1;
    for (int each = 0; each < filters.shape(1); ++each) {
        const auto profile = over_antennas(&powers[each * stride], antennas, delays);
        double window = std::accumulate(profile.begin(), profile.begin() + width - 1, 0.0);
        for (int start = 0; start + width <= delays; window -= profile[start++]) {
            window += profile[start + width - 1];
            if (window * handicaps.data()[each] > most)
                std::tie(most, best, opening) = std::tuple(window * handicaps.data()[each], each, start);
        }
    }
    const auto profile = over_antennas(&powers[best * stride], antennas, delays);
    double excess = 0, floors = 0;
    for (int rx = 0; rx < antennas; ++rx) {
        float* own = &powers[best * stride + std::size_t(rx) * delays];
        const double window = std::accumulate(own + opening, own + opening + width, 0.0);
        std::nth_element(own, own + delays / 2, own + delays);
        floors += own[delays / 2];
        excess = std::max(excess, window - width * own[delays / 2]);
    }
    const double peak = *std::max_element(&profile[opening], &profile[opening] + width);
    const double level = std::min(std::max(path_share * peak, path_over_floor * floors), peak);
    const auto is_path = [&](int delay) {
        const auto from = profile.begin() + std::max(delay - near, opening);
        const auto to = profile.begin() + std::min(delay + near + 1, opening + width);
        return profile[delay] >= std::max(level, near_share * *std::max_element(from, to));
    };
    int first = opening, last = opening + width - 1;
    while (!is_path(first))
        ++first;
    while (!is_path(last))
        --last;
    return {excess, best, first, last};
}

const Binding binding([](py::module_& module) { module.def("match_training", match_training); });

} // namespace
} // namespace sparsechan

// What the synchroniser's loops measure in each stretch of symbols. The twins are in kernel/discriminators.py.
#include <sparsechan/binding.h>
#include <sparsechan/constants.h>
#include <sparsechan/fft.h>
#include <sparsechan/sample_windows.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace sparsechan::discriminators {
namespace {

using Complex = std::complex<float>;
using Index = std::int64_t;

SPARSECHAN_CONSTANTS("kernel.discriminators", float, CLIP_RATIO, LEAST_AMPLITUDE, LEAST_POWER);
SPARSECHAN_CONSTANTS("kernel.discriminators", Index, QUARTILE_PILOTS);

SPARSECHAN_CLONES bool all_below(const Index* indices, Index count, Index limit)
{
    std::uint64_t outside = 0;
    for (Index n = 0; n < count; ++n)
        outside |= std::uint64_t(indices[n]) >= std::uint64_t(limit);
    return !outside;
}

SPARSECHAN_CLONES void take_pilots(const Complex* values, const Index* elements, const Complex* inverses, Index count,
                                   Complex* __restrict pilots)
{
    for (Index n = 0; n < count; ++n)
        pilots[n] = values[elements[n]];
    std::vector<float> some;
    for (Index n = 0; n < count; n += count / QUARTILE_PILOTS | 1)
        some.push_back(std::norm(pilots[n]));
    const auto quartile = some.begin() + 3 * some.size() / 4;
    std::nth_element(some.begin(), quartile, some.end());
    const float limit = CLIP_RATIO * std::sqrt(*quartile) + LEAST_AMPLITUDE;
    float* part = reinterpret_cast<float*>(pilots);
    const float* inverse = reinterpret_cast<const float*>(inverses);
#pragma omp simd
    for (Index n = 0; n < count; ++n) {
        const float real = part[2 * n], imag = part[2 * n + 1], size = std::sqrt(real * real + imag * imag);
        const float gain = 1 / (size > limit ? size : limit);
        part[2 * n] = (real * inverse[2 * n] - imag * inverse[2 * n + 1]) * gain;
        part[2 * n + 1] = (real * inverse[2 * n + 1] + imag * inverse[2 * n]) * gain;
    }
}

SPARSECHAN_CLONES void add_powers(const Complex* values, int count, float* __restrict powers)
{
    const float* part = reinterpret_cast<const float*>(values);
    for (int n = 0; n < count; ++n)
        powers[n] += part[2 * n] * part[2 * n] + part[2 * n + 1] * part[2 * n + 1];
}

SPARSECHAN_CLONES void scale_to_unit_mean(float* powers, int count)
{
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int n = 0; n < count; ++n)
        sum += powers[n];
    for (int n = 0; n < count; ++n)
        powers[n] *= count / sum;
}

py::tuple measure_pilots(const Array<Complex>& values, const Array<Index>& elements, const Array<Complex>& inverses,
                         const Array<Index>& steps_back, const Array<Index>& comb_pilots,
                         const Array<float>& comb_tapers, const Array<Index>& comb_bins, int combs, int bins,
                         const Array<Complex>& earlier, const py::object& mixing)
{
    require(values.ndim() == 3 && earlier.ndim() == 2 && earlier.shape(0) == values.shape(0),
            "values must be [rx, symbol, fft_len], and earlier [rx, pilot]");
    const Index antennas = values.shape(0), size = values.shape(1) * values.shape(2), count = elements.size();
    const Index reach = earlier.shape(1), chosen = comb_pilots.size();
    require(count > 0 && inverses.size() == count && steps_back.size() == count && comb_tapers.size() == chosen &&
                comb_bins.size() == chosen && combs >= 0 && bins > 0,
            "the pilots' tables must be equally long");
    const Array<Complex> mix = mixing.is_none() ? Array<Complex>(0) : Array<Complex>(mixing);
    const bool mixes = !mixing.is_none();
    require(!mixes || mix.size() == antennas * antennas, "mixing must be [rx, rx]");
    Array<Complex> pilots({antennas, count}), rotations(antennas);
    Array<float> profiles({antennas, Index(bins)});
    Complex *pilot = pilots.mutable_data(), *rotation = rotations.mutable_data();
    float* profile = profiles.mutable_data();
    {
        const py::gil_scoped_release release;
        require(all_below(elements.data(), count, size) && all_below(steps_back.data(), count, reach + 1) &&
                    all_below(comb_pilots.data(), chosen, count) &&
                    all_below(comb_bins.data(), chosen, Index(combs) * bins),
                "an index is out of range");
        for (Index rx = 0; rx < antennas; ++rx)
            take_pilots(values.data() + rx * size, elements.data(), inverses.data(), count, pilot + rx * count);
        if (mixes) {
            const std::vector<Complex> plain(pilot, pilot + antennas * count);
            std::fill_n(pilot, antennas * count, 0);
            for (Index pair = 0; pair < antennas * antennas; ++pair)
                for (Index n = 0; n < count; ++n)
                    pilot[pair / antennas * count + n] += mix.data()[pair] * plain[pair % antennas * count + n];
        }
        const Fft<float> fft(bins);
        const Index *back = steps_back.data(), *which = comb_pilots.data(), *place = comb_bins.data();
        AlignedVector<Complex> spectra(Index(combs) * bins), spectrum(bins), response(bins);
        for (Index rx = 0; rx < antennas; ++rx, pilot += count, profile += bins) {
            const Complex* before = earlier.data() + (rx + 1) * reach;
            Complex sum = 0;
            for (Index n = 0; n < count; ++n)
                if (back[n])
                    sum += pilot[n] * std::conj((n < back[n] ? before : pilot)[n - back[n]]);
            rotation[rx] = sum;
            for (Index n = 0; n < chosen; ++n)
                spectra[place[n]] = pilot[which[n]] * comb_tapers.data()[n];
            std::fill_n(profile, bins, LEAST_POWER);
            for (Index comb = 0; comb < combs; ++comb) {
                std::copy_n(spectra.data() + comb * bins, bins, spectrum.data()); // For its alignment.
                fft.backward(spectrum.data(), response.data());
                add_powers(response.data(), bins, profile);
            }
            scale_to_unit_mean(profile, bins);
        }
    }
    return py::make_tuple(pilots, profiles, rotations);
}

// Adds each sample times the conjugate of the one `lag` before it, over the window's power, to `folded[count]`.
SPARSECHAN_CLONES void fold_products(const Complex* window, int lag, int count, float weight, float* __restrict real,
                                     float* __restrict imag)
{
    const float *early = reinterpret_cast<const float*>(window), *late = early + 2 * lag;
    float energy = 0;
#pragma omp simd reduction(+ : energy)
    for (int n = 0; n < 2 * (lag + count); ++n)
        energy += early[n] * early[n];
    const float gain = weight / (energy / (lag + count));
    if (!(std::isfinite(gain) && gain > 0))
        return;
    for (int n = 0; n < count; ++n) {
        real[n] += gain * (late[2 * n] * early[2 * n] + late[2 * n + 1] * early[2 * n + 1]);
        imag[n] += gain * (late[2 * n + 1] * early[2 * n] - late[2 * n] * early[2 * n + 1]);
    }
}

// It keeps the GIL, since it is over sooner than another thread would hand that back.
py::tuple correlate_prefixes(const Array<Complex>& samples, const Array<Index>& starts, const py::sequence& later,
                             int fft_len, int prefix, int width, const Array<float>& weights)
{
    require(prefix > 0 && prefix <= fft_len && fft_len <= 1 << 16 && width > 0, "a length is out of range");
    const int length = fft_len + prefix;
    const SampleWindows windows(samples, later, starts, length + fft_len);
    require(weights.size() == samples.shape(0), "weights must be [rx]");
    std::vector<float> real(length), imag(length);
    double variance = 0;
    for (py::ssize_t rx = 0; rx < weights.size(); ++rx) {
        const float weight = weights.data()[rx];
        variance += double(prefix) * starts.size() * weight * weight;
        for (py::ssize_t symbol = 0; symbol < starts.size(); ++symbol)
            fold_products(windows.at(rx, symbol), fft_len, length, weight, real.data(), imag.data());
    }
    const auto folded = [&](int n) { return std::complex<double>(real[n], imag[n]); };
    std::complex<double> sum = 0, total = 0, inside = 0;
    for (int n = 0; n < length; ++n)
        (n < prefix ? sum : total) += folded(n);
    sum -= (sum + total) * (double(prefix) / length);
    double outside = 0;
    for (int n = 0; n < length; ++n) {
        if (n >= width)
            outside = std::max(outside, std::norm(sum));
        else if (std::norm(sum) > std::norm(inside))
            inside = sum;
        sum += folded(n < fft_len ? n + prefix : n - fft_len) - folded(n);
    }
    return py::make_tuple(inside / std::sqrt(variance), std::sqrt(outside / variance));
}

const Binding binding([](py::module_& module) {
    module.def("measure_pilots", measure_pilots, py::arg("values"), py::arg("elements"), py::arg("inverses"),
               py::arg("steps_back"), py::arg("comb_pilots"), py::arg("comb_tapers"), py::arg("comb_bins"),
               py::arg("combs"), py::arg("bins"), py::arg("earlier"), py::arg("mixing") = py::none());
    module.def("correlate_prefixes", correlate_prefixes);
});

} // namespace
} // namespace sparsechan::discriminators

// A burst's channel, followed and then smoothed. The twin is kernel/burst_track.py.
#include <sparsechan/binding.h>
#include <sparsechan/burst_follower.h>
#include <sparsechan/burst_smoother.h>

namespace sparsechan {
namespace {

using namespace burst;

constexpr double min_scatter_share = 0.1, min_noise = 1e-30;

// The parts of a ChannelBatch, and the rest of the result.
struct Results {
    Complex *rows, *weights;
    float *profile, *scale, *noise_variance;
    double *scatter, phase, tilt, agility;
};

// Brings the guide to units of the noise amplitude, and returns each mode's power in them.
std::vector<double> whiten(const Burst& b, const double* shares, std::vector<Complex>& guide)
{
    std::vector<double> powers(std::size_t(b.antennas) * b.modes);
    for (std::size_t rx = 0; rx < std::size_t(b.antennas); ++rx) {
        Complex* own = guide.data() + rx * b.guided * b.modes;
        const float scale = 1 / std::sqrt(b.noise[rx]);
        std::for_each(own, own + b.guided * b.modes, [scale](Complex& gain) { gain *= scale; });
        double total = 0;
        for (int mode = 0; mode < b.modes; ++mode)
            total += std::norm(own[mode]);
        for (int mode = 0; mode < b.modes; ++mode)
            powers[rx * b.modes + mode] = std::max<double>(std::norm(own[mode]), total * shares[mode]);
    }
    return powers;
}

SPARSECHAN_INLINE void describe(const Burst& b, std::size_t rx, const std::vector<float>& variances, Results& out)
{
    const std::size_t size = std::size_t(b.modes) * b.width;
    std::copy_n(b.shapes, size, out.rows + rx * size);
    std::vector<float> per_mode(b.modes);
    float *profile = out.profile + rx * b.width, *scale = out.scale + rx * b.symbols, total = 0;
    for (std::size_t symbol = 0; symbol < std::size_t(b.symbols); ++symbol) {
        float sum = 0;
#pragma omp simd reduction(+ : sum)
        for (int mode = 0; mode < b.modes; ++mode) {
            sum += variances[symbol * b.modes + mode];
            per_mode[mode] += variances[symbol * b.modes + mode];
        }
        total += scale[symbol] = sum;
    }
    std::for_each(scale, scale + b.symbols, [total](float& each) { each /= total + float(min_noise); });
    std::fill_n(profile, b.width, 0.f);
    for (std::size_t mode = 0; mode < std::size_t(b.modes); ++mode) {
        const float variance = per_mode[mode] * b.noise[rx];
        for (int k = 0; k < b.width; ++k)
            profile[k] += variance * std::norm(b.shapes[mode * b.width + k]);
    }
    for (int k = 0; k < b.width; ++k)
        out.noise_variance[rx * b.width + k] = b.used[k] ? out.scatter[rx] : 0;
}

SPARSECHAN_CLONES void track(const Burst& b, const std::vector<double>& agilities, Results& out)
{
    Follower follower(b);
    follower.run();
    out.phase = follower.phase.level, out.tilt = follower.tilt.level;
    const std::size_t size = std::size_t(b.symbols) * b.modes;
    std::vector<Smoother> smoothers;
    for (std::size_t rx = 0; rx < std::size_t(b.antennas); ++rx) {
        out.scatter[rx] = b.noise[rx] * std::max(follower.scatter(rx), min_scatter_share) + min_noise;
        smoothers.push_back({follower.looks.data() + rx * size, follower.precisions.data() + rx * b.symbols,
                             b.powers + rx * b.modes, b.noise[rx] / out.scatter[rx], b.symbols, b.modes});
    }
    double least = INFINITY;
    out.agility = agilities[0];
    for (const double agility : agilities) {
        double cost = 0;
        for (const Smoother& smoother : smoothers)
            cost += smoother.filter(agility, nullptr);
        if (!(cost < least))
            break;
        least = cost, out.agility = agility;
    }
    std::vector<float> variances(size);
    for (std::size_t rx = 0; rx < std::size_t(b.antennas); ++rx) {
        smoothers[rx].smooth(out.agility, std::sqrt(b.noise[rx]), out.weights + rx * size, variances.data());
        describe(b, rx, variances, out);
    }
}

template <typename T>
bool has_shape(const Array<T>& array, std::initializer_list<py::ssize_t> shape)
{
    return std::equal(shape.begin(), shape.end(), array.shape(), array.shape() + array.ndim());
}

py::tuple track_burst(const Array<Complex>& received, const Array<Complex>& known, const Array<bool>& data,
                      const Array<Complex>& points, const Array<bool>& used, const Array<Complex>& shapes,
                      const Array<double>& shares, const Array<double>& noise, const Array<Complex>& guide,
                      double agility, double drift, bool anchored, const Array<double>& agilities)
{
    require(received.ndim() == 3 && received.size() > 0, "received must have the shape [rx, symbol, fft_len]");
    require(guide.ndim() == 3 && guide.size() > 0, "guide must have the shape [rx, symbol, mode]");
    require(std::max({received.size(), shapes.size(), guide.size()}) < INT32_MAX, "the burst is too large");
    require(points.size() > 0 && agilities.size() > 0, "there must be at least one point and one agility");
    require(drift >= 0, "drift must not be negative");
    const int antennas = received.shape(0), symbols = received.shape(1), width = received.shape(2);
    const int guided = guide.shape(1), modes = guide.shape(2);
    require(has_shape(known, {symbols, width}) && has_shape(data, {symbols, width}) && has_shape(used, {width})
                && has_shape(shapes, {modes, width}) && has_shape(shares, {modes}) && has_shape(noise, {antennas})
                && guide.shape(0) == antennas,
            "the arrays' shapes do not fit each other");
    Array<Complex> steadied({antennas, symbols, width}), rows({antennas, 1, modes, width});
    Array<Complex> weights({antennas, 1, symbols, modes});
    Array<float> profile({antennas, 1, width}), scale({antennas, 1, symbols}), noise_variance({antennas, width});
    Array<double> scatter(antennas);
    Results out{rows.mutable_data(), weights.mutable_data(), profile.mutable_data(), scale.mutable_data(),
                noise_variance.mutable_data(), scatter.mutable_data(), 0, 0, 0};
    std::vector<Complex> whitened(guide.data(), guide.data() + guide.size());
    Burst burst{antennas, symbols, width, modes, int(points.size()), guided, received.data(), known.data(),
                points.data(), shapes.data(), whitened.data(), data.data(), used.data(), nullptr, noise.data(), agility,
                drift, anchored, steadied.mutable_data()};
    {
        py::gil_scoped_release released;
        const auto powers = whiten(burst, shares.data(), whitened);
        burst.powers = powers.data();
        track(burst, {agilities.data(), agilities.data() + agilities.size()}, out);
    }
    const auto channel = py::make_tuple(rows, weights, profile, scale, noise_variance);
    return py::make_tuple(steadied, channel, scatter, out.phase, out.tilt, out.agility);
}

const Binding binding([](py::module_& module) { module.def("track_burst", track_burst); });

} // namespace
} // namespace sparsechan

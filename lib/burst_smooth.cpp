// Smooths a burst's channel over time. The twin is kernel/burst_smooth.py.
#include <sparsechan/kalman_line.h>

#include <cmath>
#include <cstdint>

namespace sparsechan {
namespace {

using namespace kalman;
using Complex = std::complex<float>;

// One antenna's looks[symbol, mode], filtered forwards.
struct Track {
    const Complex* looks;
    const double *precisions, *powers;
    int symbols, modes;

    // Returns the looks' negative log-likelihood, and keeps each filtered line in `lines` if that is given.
    double filter(double agility, Gain* lines) const
    {
        std::vector<Gain> gains;
        for (int mode = 0; mode < modes; ++mode)
            gains.push_back(unknown_gain(powers[mode], agility));
        double cost = 0, product = 1;
        for (int symbol = 0; symbol < symbols; ++symbol) {
            for (int mode = 0; mode < modes; ++mode) {
                Gain& gain = gains[mode];
                const std::size_t at = std::size_t(symbol) * modes + mode;
                if (symbol)
                    gain.predict(0, gain_wander(powers[mode], agility));
                const auto error = std::complex<double>(looks[at]) - gain.level;
                const double widening = 1 + precisions[symbol] * gain.doubt.level;
                cost += std::norm(error) * precisions[symbol] * (1 / widening);
                gain.update(error, precisions[symbol]);
                if ((product *= widening) > 1e200)
                    cost += std::log(std::exchange(product, 1));
                if (lines)
                    lines[at] = gain;
            }
        }
        return cost + std::log(product);
    }

    // The Rauch-Tung-Striebel pass, in its form that needs no inverse of a covariance.
    void smooth(double agility, Complex* levels, float* variances) const
    {
        std::vector<Gain> lines(std::size_t(symbols) * modes);
        filter(agility, lines.data());
        std::vector<Gain> later(modes); // What later symbols say: a pull on the line, and its information.
        for (int symbol = symbols - 1; symbol >= 0; --symbol) {
            for (int mode = 0; mode < modes; ++mode) {
                const std::size_t at = std::size_t(symbol) * modes + mode;
                const Doubt& own = lines[at].doubt;
                auto& [pull, slope_pull, info] = later[mode];
                levels[at] = lines[at].level + own.level * pull + own.cross * slope_pull;
                variances[at] = std::max(0.0, own.level - own.level * (own.level * info.level + 2 * own.cross * info.cross)
                                                  - own.cross * own.cross * info.slope);
                const double precision = precisions[symbol], kept = 1 - precision * own.level;
                const double slope_gain = precision * own.cross;
                pull = precision * (std::complex<double>(looks[at]) - lines[at].level) + kept * pull - slope_gain * slope_pull;
                slope_pull += pull;
                const double cross = kept * info.cross - slope_gain * info.slope;
                info.level = kept * (precision + kept * info.level - slope_gain * info.cross) - slope_gain * cross;
                info.slope += info.level + 2 * cross;
                info.cross = info.level + cross;
            }
        }
    }
};

py::tuple smooth_burst(const Array<Complex>& looks, const Array<double>& precisions, const Array<double>& powers,
                       const Array<double>& agilities)
{
    require(looks.ndim() == 3 && looks.size() < INT32_MAX, "looks must have the shape [rx, symbol, mode]");
    require(agilities.ndim() == 1 && agilities.size() > 0, "agilities must be a list of one or more");
    const int antennas = looks.shape(0), symbols = looks.shape(1), modes = looks.shape(2);
    require(has_shape(precisions, {antennas, symbols}) && has_shape(powers, {antennas, modes}),
            "the arrays' shapes do not fit each other");
    Array<Complex> levels({antennas, symbols, modes});
    Array<float> variances({antennas, symbols, modes});
    Complex* level = levels.mutable_data();
    float* variance = variances.mutable_data();
    double best = agilities.data()[0], least = INFINITY;
    {
        py::gil_scoped_release released;
        const std::size_t size = std::size_t(symbols) * modes;
        std::vector<Track> tracks;
        for (std::size_t rx = 0; rx < std::size_t(antennas); ++rx)
            tracks.push_back({looks.data() + rx * size, precisions.data() + rx * symbols, powers.data() + rx * modes,
                              symbols, modes});
        for (py::ssize_t each = 0; each < agilities.size(); ++each) {
            double cost = 0;
            for (const Track& track : tracks)
                cost += track.filter(agilities.data()[each], nullptr);
            if (!(cost < least))
                break;
            least = cost;
            best = agilities.data()[each];
        }
        for (int rx = 0; rx < antennas; ++rx)
            tracks[rx].smooth(best, level + rx * size, variance + rx * size);
    }
    return py::make_tuple(levels, variances, best);
}

const Binding binding([](py::module_& module) { module.def("smooth_burst", smooth_burst); });

} // namespace
} // namespace sparsechan

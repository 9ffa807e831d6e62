// Oscillator noise: a phase that all paths and antennas share, and that strays as a random walk.
#pragma once

#include "time_filter.h"

namespace sparsechan::tracking::oscillator {

struct CommonGains {
    std::vector<Complex> factors;
    Reals variances, doubts;

    CommonGains(const Observations& seen, const Modes& modes, const Fit& fit, const std::vector<Reals>& weights,
                int first)
        : factors(seen.size())
        , variances(seen.size())
        , doubts(seen.size())
    {
        Reals energies(seen.size(), 1e-30);
        for (const auto& [pattern, sightings] : seen.by_pattern(first)) {
            const Matrix<double> gains = fit.gather<double>(sightings),
                                 seen_as = combine(gains, modes.view(pattern).gram);
            for (int row = 0; row < gains.rows(); ++row) {
                const auto [symbol, rx, tx, link] = sightings[row];
                for (int mode = 0; mode < modes.count(); ++mode) {
                    const Complex weighted = weights[rx][symbol] * std::conj(gains[row][mode]);
                    factors[symbol] += weighted * seen[symbol].matched[link][mode];
                    doubts[symbol] += power(weights[rx][symbol] * seen_as[row][mode])
                        * fit.filter(link).variances[mode].re[symbol] * fit.units[rx];
                    energies[symbol] += (weighted * seen_as[row][mode]).real();
                }
            }
        }
        for (int symbol = 0; symbol < seen.size(); ++symbol) {
            factors[symbol] /= energies[symbol], variances[symbol] = 0.5 / energies[symbol];
            doubts[symbol] *= 0.5 / square(energies[symbol]);
        }
    }
};

inline double measure_wander(const Tuning& tuning, const Observations& seen, const Modes& modes, const Fit& fit)
{
    const CommonGains common(seen, modes, fit, fit.weights, 0);
    Reals times, phases, amplitudes, variances;
    for (int symbol = 0; symbol < seen.size(); ++symbol)
        if (common.variances[symbol] < 1) {
            times.push_back(double(seen[symbol].time - seen[0].time)), variances.push_back(common.variances[symbol]);
            phases.push_back(seen[symbol].phase + std::arg(common.factors[symbol]));
            amplitudes.push_back(std::abs(common.factors[symbol]));
        }
    const int inner = size_of(times) - 2;
    if (size_of(times) < tuning.MIN_WANDER_SYMBOLS)
        return 0;
    const auto gap = [&](int at) { return times[at + 1] - times[at]; };
    const auto lever = [&](int at) { return gap(at) * gap(at + 1) / (gap(at) + gap(at + 1)); };
    const auto roughness = [&](const Reals& values) {
        Reals squares;
        for (int at = 0; at < inner; ++at)
            squares.push_back(
                square((values[at + 2] - values[at + 1]) / gap(at + 1) - (values[at + 1] - values[at]) / gap(at))
                * lever(at));
        const double most = tuning.JUMP_RATIO * ranked(squares, inner / 2);
        return std::accumulate(squares.begin(), squares.end(), 0.0,
                               [&](double a, double b) { return a + std::min(b, most); })
            / inner;
    };
    double by_noise = 0;
    for (int at = 0; at < inner; ++at)
        by_noise += 1.5 * variances[at + 1] / lever(at) / inner;
    const double phase = roughness(phases), amplitude = std::max(roughness(amplitudes), by_noise);
    return phase > tuning.WANDER_RATIO * chance_limit(inner / 4.0, tuning.QUIET_DEVIATIONS) * amplitude
        ? phase - amplitude
        : 0;
}

inline void follow(Observations& seen, const Modes& modes, const Fit& fit, double wander, int first)
{
    const CommonGains common(seen, modes, fit, seen.weights(seen.size()), first);
    Reals phases(seen.size() + 1), doubts(seen.size() + 1);
    phases[first] = seen[std::max(first - 1, 0)].phase, doubts[first] = first ? 0 : square(M_PI);
    const auto step
        = [&](int symbol) { return symbol ? wander * double(seen[symbol].time - seen[symbol - 1].time) : 0; };
    for (int symbol = first; symbol < seen.size(); ++symbol) {
        const double doubt = doubts[symbol] + step(symbol),
                     share = doubt / (doubt + common.variances[symbol] + common.doubts[symbol]);
        const double miss = std::arg(common.factors[symbol] * std::polar(1.0, seen[symbol].phase - phases[symbol]));
        phases[symbol + 1] = phases[symbol] + share * miss, doubts[symbol + 1] = (1 - share) * doubt;
    }
    for (int symbol = seen.size() - 1; symbol > first; --symbol)
        phases[symbol] += doubts[symbol] / (doubts[symbol] + step(symbol)) * (phases[symbol + 1] - phases[symbol]);
    for (int symbol = first; symbol < seen.size(); ++symbol)
        seen.turn_symbol(symbol, phases[symbol + 1] - seen[symbol].phase);
}

// The phase at a time, from the symbols that the fit has used, and the variance that a random walk adds.
inline std::pair<double, double> between(const Observations& seen, const Fit& fit, std::int64_t time, double wander)
{
    const PilotSymbol *before = nullptr, *after = nullptr;
    for (int symbol = seen.size() - 1; symbol >= 0 && !before; --symbol)
        if (std::any_of(fit.weights.begin(), fit.weights.end(), [&](const Reals& own) { return own[symbol] > 0; }))
            (seen[symbol].time < time ? before : after) = &seen[symbol];
    if (!before && !after)
        return {0, 0};
    const double since = before ? double(time - before->time) : 0, until = after ? double(after->time - time) : 0;
    if (!before || !after)
        return {(before ? before : after)->phase, std::min(wander * (since + until), 2.0)};
    const double share = since / (since + until);
    return {before->phase + share * (after->phase - before->phase), std::min(wander * share * until, 2.0)};
}

} // namespace sparsechan::tracking::oscillator

// What the filter leaves of the pilots: snapshots for the delay profile, and the noise on each subcarrier.
#pragma once

#include "time_filter.h"

namespace sparsechan::tracking::residuals {

SPARSECHAN_FMA_CLONES inline Snapshots snapshots(const Schedule& schedule, const Observations& seen, const Modes& modes,
                                                 const Fit& fit, const Matrix<double>& correlation)
{
    double strongest = 0, total = 0;
    for (int symbol = 0; symbol < seen.size(); ++symbol)
        strongest = std::max(strongest, correlation[symbol][symbol].real());
    Matrix<double> shapes
        = PivotedCholesky(correlation, tuning::SNAPSHOT_SHARE * strongest, int(tuning::MAX_SHAPES))
              .factor;
    const int count = shapes.rows(), senders = schedule.transmitters;
    Reals relative(seen.size()), shares(seen.size());
    for (int symbol = 0; symbol < seen.size(); ++symbol) {
        for (int rx = 0; rx < seen.antennas(); ++rx)
            relative[symbol] += fit.weights[rx][symbol] * seen.noise[rx];
        for (int shape = 0; shape < count; ++shape)
            shares[symbol] += power(shapes[shape][symbol]) * relative[symbol];
        const int* patterns = seen[symbol].patterns;
        total += shares[symbol] * std::count_if(patterns, patterns + senders, [](int pattern) { return pattern >= 0; });
    }

    Snapshots out{Matrix<double>(seen.links() * count, schedule.pilots()), Reals(schedule.pilots()),
                  Reals(seen.antennas()), 0};
    Matrix<double> gains(seen.links() * count, modes.count());
    for (const auto& [pattern, sightings] : seen.by_pattern()) {
        const PatternView& view = modes.view(pattern);
        const Integers& places = schedule.places[pattern];
        std::map<int, std::vector<Sighting>> by_link;
        double share = 0;
        for (const Sighting& own : sightings) {
            share += own.rx ? 0 : shares[own.symbol] / total;
            if (fit.weights[own.rx][own.symbol] > 0)
                by_link[own.link].push_back(own);
        }
        for (int at = 0; at < size_of(places); ++at)
            out.precisions[places[at]] += share * view.weights[at];
        for (const auto& [link, own] : by_link) {
            const int rx = link / senders;
            Matrix<float> averages(count, size_of(own));
            for (int shape = 0; shape < count; ++shape)
                for (int at = 0; at < size_of(own); ++at)
                    averages[shape][at] = Single(std::conj(shapes[shape][own[at].symbol])
                                                 * fit.weights[rx][own[at].symbol] * std::sqrt(seen.noise[rx] / total));
            const auto values = combine(averages, seen.gather<float>(own, &PilotSymbol::values, size_of(places)));
            const Matrix<float> fitted = combine(averages, fit.gather<float>(own)),
                                responses = combine(fitted, view.shapes);
            for (int shape = 0, row = link * count; shape < count; ++shape, ++row) {
                for (int at = 0; at < size_of(places); ++at)
                    out.values[row][places[at]] += view.weights[at] * Complex(values[shape][at] - responses[shape][at]);
                for (int mode = 0; mode < modes.count(); ++mode)
                    gains[row][mode] += view.strength * Complex(fitted[shape][mode]);
            }
        }
    }
    const double precision = sum(out.precisions), weight = sum(modes.weights);
    for (int row = 0; row < gains.rows(); ++row)
        for (int mode = 0; mode < modes.count(); ++mode)
            out.signal[row / (count * senders)] += power(gains[row][mode] /= precision) / weight;
    Reals variances(out.precisions);
    for (double& each : variances)
        each = 1 / std::max(each, 1e-30);
    const Matrix<float> filled = combine(Matrix<float>(gains), modes.shapes);
    for (int row = 0; row < gains.rows(); ++row)
        for (int pilot = 0; pilot < schedule.pilots(); ++pilot)
            out.values[row][pilot] = out.values[row][pilot] * variances[pilot] + Complex(filled[row][pilot]);

    const Matrix<double> overlaps = products(scaled(shapes, relative), shapes);
    const double squares
        = std::accumulate(overlaps[0], overlaps[count], 0.0, [](double a, Complex b) { return a + power(b); });
    const auto heard
        = std::count_if(fit.weights.begin(), fit.weights.end(), [](const Reals& own) { return sum(own) > 0; });
    out.count = heard * senders * square(sum(shares)) / squares;
    return out;
}

// From the summed squares and their counts on each pilot subcarrier.
inline Reals excess_noise(const Reals& totals, const Reals& counts)
{
    Reals excess(totals.size(), 1), means;
    Integers heard;
    for (int pilot = 0; pilot < size_of(totals); ++pilot)
        if (counts[pilot])
            heard.push_back(pilot), means.push_back(totals[pilot] / counts[pilot] / chance_limit(counts[pilot], 0));
    if (heard.empty())
        return excess;
    const double usual = std::max(ranked(means, size_of(means) / 2), tuning::NOISE_FLOOR_SHARE);
    for (const int reach : {int(tuning::SPUR_RUN), 0})
        for (int at = 0; at < size_of(heard); ++at) {
            double capped = 0, raw = 0, number = 0;
            for (int near = std::max(at - reach, 0); near < std::min(at + reach + 1, size_of(heard)); ++near) {
                const double total = totals[heard[near]], count = counts[heard[near]];
                capped += reach ? std::min(total, square(tuning::SPUR_RATIO) * usual * count) : total;
                raw += total, number += count;
            }
            if (capped > usual * number * tuning::SPUR_RATIO
                && capped > usual * number * chance_limit(number, tuning::SPUR_DEVIATIONS))
                excess[heard[at]] = std::max(excess[heard[at]], raw / number / usual);
        }
    return excess;
}

inline std::vector<Reals> subcarrier_noise(const Schedule& schedule, const Observations& seen, const Modes& modes,
                                           const Fit& fit)
{
    std::vector<Reals> totals(seen.antennas(), Reals(schedule.pilots())), counts = totals;
    for (const auto& [pattern, sightings] :
         seen.by_pattern(std::max(seen.size() - int(tuning::NOISE_SYMBOLS), 0))) {
        const Matrix<float> fitted = combine(fit.gather<float>(sightings), modes.view(pattern).shapes);
        const Integers& places = schedule.places[pattern];
        for (int row = 0; row < fitted.rows(); ++row) {
            const auto [symbol, rx, tx, link] = sightings[row];
            const Single* values = seen[symbol].values[link];
            const double weight = fit.weights[rx][symbol];
            for (int at = 0; weight > 0 && at < size_of(places); ++at) {
                totals[rx][places[at]]
                    += weight * schedule.precisions[pattern][at] * power(values[at] - fitted[row][at]);
                counts[rx][places[at]] += 1;
            }
        }
    }
    for (int rx = 0; rx < seen.antennas(); ++rx)
        totals[rx] = excess_noise(totals[rx], counts[rx]);
    return totals;
}

inline Reals residual_noise(const Observations& seen, const Modes& modes, const Fit& fit)
{
    Reals energies(seen.noise), spare(seen.antennas());
    for (const auto& [pattern, sightings] : seen.by_pattern()) {
        Matrix<double> apart = fit.gather<double>(sightings);
        const auto measured = seen.gather<double>(sightings, &PilotSymbol::measured, modes.count());
        std::transform(measured[0], measured[measured.rows()], apart[0], apart[0], std::minus<>());
        const Matrix<double> seen_as = combine(apart, modes.view(pattern).gram);
        for (int row = 0; row < apart.rows(); ++row)
            if (const auto [symbol, rx, tx, link] = sightings[row]; fit.weights[rx][symbol] > 0)
                for (int mode = 0; mode < modes.count(); ++mode) {
                    energies[rx] += (std::conj(apart[row][mode]) * seen_as[row][mode]).real();
                    spare[rx] -= fit.leverage(link, mode, symbol);
                }
    }
    for (int rx = 0; rx < seen.antennas(); ++rx) {
        for (int symbol = 0; symbol < seen.size(); ++symbol)
            if (fit.weights[rx][symbol] > 0)
                energies[rx] += seen[symbol].left[rx], spare[rx] += seen[symbol].rank + seen[symbol].spare;
        energies[rx] = std::max(energies[rx], 0.0) / (std::max(spare[rx], 0.0) + 1);
    }
    return energies;
}

} // namespace sparsechan::tracking::residuals

// Change detection: what the newest pilot symbols say about the prior, and about the symbols before them.
#pragma once

#include "time_filter.h"

namespace sparsechan::tracking::changes {

inline bool loud(const Observations& seen, int symbol, int rx)
{
    const PilotSymbol& own = seen[symbol];
    return own.usable[rx] && seen.own_noise(symbol, rx) > tuning::STEP_RATIO * seen.noise[rx]
        && own.left[rx] > tuning::LOUD_SHARE * own.explained[rx];
}

inline bool loud(const Observations& seen, int symbol)
{
    for (int rx = 0; rx < seen.antennas(); ++rx)
        if (loud(seen, symbol, rx))
            return true;
    return false;
}

inline void drop_before_onset(Observations& seen, int first)
{
    for (int rx = 0; rx < seen.antennas(); ++rx)
        for (int symbol = first; symbol < seen.size(); ++symbol) {
            Reals alike;
            for (int other = first; other < seen.size(); ++other)
                if (seen.share_ports(symbol, other))
                    alike.push_back(seen[other].left[rx] / seen[other].strength);
            if (!(tuning::STEP_RATIO * seen[symbol].left[rx] / seen[symbol].strength
                  < ranked(alike, size_of(alike) / 2)))
                break;
            seen[symbol].usable[rx] = false;
        }
}

inline void drop_silent(Observations& seen, int first, bool novel)
{
    const auto limit = [&](int symbol) {
        const double rank = std::max(seen[symbol].rank, 1.0), spare = std::max(seen[symbol].spare, tuning::MIN_SPARE);
        return rank * chance_limit(1 / (1 / rank + 1 / spare), tuning::ALARM_DEVIATIONS);
    };
    const auto quiet = [&](int symbol, int rx) {
        return seen[symbol].explained[rx] < limit(symbol) * seen.own_noise(symbol, rx)
            && !(novel && loud(seen, symbol, rx));
    };
    const auto snr = [&](int symbol, int rx) {
        const bool heard = seen[symbol].usable[rx] && !quiet(symbol, rx);
        return heard ? seen[symbol].explained[rx] / (seen[symbol].strength * seen.own_noise(symbol, rx)) : 0;
    };
    for (int symbol = first; symbol < seen.size(); ++symbol) {
        Integers witnesses;
        for (int other = symbol - 1; other >= std::max(symbol - int(tuning::MAX_SILENCE), 0); --other)
            if (seen[other].any_usable() && size_of(witnesses) < 2)
                witnesses.push_back(other);
        if (witnesses.empty())
            for (int other = symbol; other < seen.size(); ++other)
                witnesses.push_back(other);
        bool due = false, heard = false;
        for (int rx = 0; rx < seen.antennas(); ++rx) {
            double before = 0;
            for (const int other : witnesses)
                before = std::max(before, snr(other, rx));
            due |= seen[symbol].usable[rx] && before * seen[symbol].strength > tuning::SILENCE_DROP * limit(symbol);
            heard |= seen[symbol].usable[rx] && !quiet(symbol, rx);
        }
        if (due && !heard)
            seen[symbol].usable.assign(seen.antennas(), false);
    }
}

SPARSECHAN_FMA_CLONES inline double novelty(const Schedule& schedule, const Observations& seen, const Modes& modes,
                                            int first)
{
    const int step = schedule.comb_step;
    Periodogram spectrum(schedule, step, schedule.comb_size);
    double count = 0, dimensions = 0;
    for (const auto& [pattern, sightings] : seen.by_pattern(first)) {
        const PatternView& view = modes.view(pattern);
        const auto fitted = combine(seen.gather<float>(sightings, &PilotSymbol::measured, modes.count()), view.shapes);
        const Integers& places = schedule.comb_places[pattern];
        spectrum.clear();
        for (int row = 0; row < fitted.rows(); ++row) {
            const auto [place, rx, tx, link] = sightings[row];
            const PilotSymbol& symbol = seen[place];
            if (!(symbol.usable[rx] && seen.measures_noise(place)
                  && symbol.left[rx] > 2 * tuning::ROUNDING * symbol.explained[rx]))
                continue;
            const double scale = 1 / std::sqrt(symbol.left[rx] / symbol.spare * view.strength);
            for (int at = 0; at < size_of(places); ++at)
                spectrum.lattice()[places[at]]
                    = (symbol.values[link][at] - fitted[row][at]) * float(scale * view.weights[at]);
            spectrum.add();
            count += 1, dimensions += size_of(places);
        }
    }
    if (!count)
        return 0;
    double highest = 0, mean = 0;
    for (int bin = 0; bin < spectrum.count; ++bin)
        highest = std::max(highest, spectrum[bin] / count), mean += spectrum[bin] / count / spectrum.count;
    const auto limit = [&](double own) { return chance_limit(seen.independence * own, tuning::NOVELTY_DEVIATIONS); };
    return std::max(highest / limit(count), mean / limit(dimensions * spectrum.count / schedule.comb_size));
}

inline double misfit(const Observations& seen, const Fit& fit, int first)
{
    Reals totals(fit.modes);
    double count = 0, dimensions = 0;
    for (int symbol = first; symbol < seen.size(); ++symbol)
        for (int rx = 0; rx < seen.antennas(); ++rx)
            if (const int links = fit.add_misfits(symbol, rx, totals))
                count += links, dimensions += seen[symbol].rank;
    if (!(dimensions >= 1))
        return 0;
    const auto limit = [&](double own) {
        return count * chance_limit(seen.independence * own, tuning::ALARM_DEVIATIONS);
    };
    return std::max(sum(totals) / fit.modes / limit(dimensions),
                    *std::max_element(totals.begin(), totals.end()) / limit(count));
}

inline bool stepped(const Observations& seen, const Modes& modes, const Fit& fit, int symbol)
{
    const double limit = chance_limit(std::max(seen[symbol].rank, 1.0), tuning::ALARM_DEVIATIONS);
    for (int rx = 0; rx < seen.antennas(); ++rx) {
        Reals totals(fit.modes);
        const int links = fit.add_misfits(symbol, rx, totals);
        const double least = links * std::max(tuning::STEP_RATIO, tuning::ALARM_MARGIN * limit);
        double hit = 0;
        for (int mode = 0; mode < fit.modes; ++mode)
            hit += totals[mode] > least ? modes.powers[mode] : 0;
        if (sum(totals) > fit.modes * least && hit > tuning::STEP_SHARE * sum(modes.powers))
            return true;
    }
    return false;
}

} // namespace sparsechan::tracking::changes

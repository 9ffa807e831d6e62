// Oscillator noise: a phase that all paths and antennas share, and that strays as a random walk.
#pragma once

#include "time_filter.h"

#include <optional>

namespace sparsechan::tracking::oscillator {

// Sums over the pilots that two symbols share.
struct Comparison {
    Complex product;
    double before = 0, after = 0;
};

namespace {

SPARSECHAN_FMA_CLONES void compare(const Single* old, const Single* now, const double* trust, int count, double weight,
                                   Comparison& sums)
{
    const float *a = reinterpret_cast<const float*>(old), *b = reinterpret_cast<const float*>(now);
    double re = 0, im = 0, before = 0, after = 0;
#pragma omp simd reduction(+ : re, im, before, after)
    for (int at = 0; at < count; ++at) {
        const double ar = a[2 * at], ai = a[2 * at + 1], br = b[2 * at], bi = b[2 * at + 1];
        re += trust[at] * (br * ar + bi * ai), im += trust[at] * (bi * ar - br * ai);
        before += trust[at] * (ar * ar + ai * ai), after += trust[at] * (br * br + bi * bi);
    }
    sums.product += weight * Complex(re, im), sums.before += weight * before, sums.after += weight * after;
}

} // namespace

// Returns whether the two have much the same pilots.
inline bool measure_step(const Schedule& schedule, Observations& seen, const Modes& modes, double shift, int earlier,
                         int symbol)
{
    const PilotSymbol& old = seen[earlier];
    PilotSymbol& now = seen[symbol];
    if (!old.any_usable() || !now.any_usable())
        return false;
    const int senders = schedule.transmitters;
    int shared = 0, count = 0;
    for (int tx = 0; tx < senders; ++tx)
        for (const SharedRun& run : seen.shared_runs(old.patterns[tx], now.patterns[tx]))
            shared += run.count;
    const auto held = [&](const PilotSymbol& own) {
        return std::accumulate(own.patterns, own.patterns + senders, 0, [&](int total, int pattern) {
            return total + (pattern < 0 ? 0 : size_of(schedule.places[pattern]));
        });
    };
    if (!(shared > tuning::WITNESS_SHARE * std::min(held(old), held(now))))
        return false;
    Comparison sums;
    for (int rx = 0; rx < seen.antennas(); ++rx)
        if (old.usable[rx] && now.usable[rx]) {
            const double weight = 1 / (seen.own_noise(earlier, rx) + seen.own_noise(symbol, rx));
            for (int tx = 0, link = rx * senders; tx < senders; ++tx, ++link)
                for (const SharedRun& run : seen.shared_runs(old.patterns[tx], now.patterns[tx]))
                    compare(old.values[link] + run.one, now.values[link] + run.other,
                            &modes.view(now.patterns[tx]).weights[run.other], run.count, weight, sums);
            count += shared;
        }
    const double both = sums.before * sums.after, evidence = 2 * (count - 1) * power(sums.product);
    const double incoherence = std::max(both - power(sums.product), tuning::ROUNDING * both);
    const double gap = double(now.time - old.time), expected = 2 * M_PI * shift * gap;
    const double turn = std::remainder(std::arg(sums.product) + now.phase - old.phase - expected, 2 * M_PI);
    if (incoherence < tuning::NOISIEST_STEP * evidence && std::abs(turn) < tuning::LARGEST_STEP) {
        now.lag = symbol - earlier, now.gap = gap, now.step_variance = incoherence / evidence;
        now.step = {(sums.after - sums.before) / (2 * std::abs(sums.product)), expected + turn};
        now.coherence = std::log(power(sums.product) / both) / 2;
    }
    return count > 0;
}

inline void measure_steps(const Schedule& schedule, Observations& seen, const Modes& modes, double shift, int first)
{
    for (int symbol = first; symbol < seen.size(); ++symbol)
        for (int earlier = symbol - 1; earlier >= 0 && !measure_step(schedule, seen, modes, shift, earlier, symbol);)
            --earlier;
}

struct Squares {
    std::vector<Reals> of_phase, of_amplitude;
};

inline Squares bends(const Observations& seen)
{
    Reals phases, jerks, amplitudes, by_shape, by_noise;
    std::vector<std::optional<double>> last(seen.size());
    for (int symbol = 0; symbol < seen.size(); ++symbol) {
        int earlier = seen[symbol].lag ? symbol - 1 : -1;
        while (earlier >= 0 && !(seen[earlier].lag && seen.same_patterns(earlier, symbol)))
            --earlier;
        if (earlier < 0)
            continue;
        const PilotSymbol &old = seen[earlier], &now = seen[symbol];
        const double lever = old.gap * now.gap / (old.gap + now.gap);
        const Complex bend = (now.step / now.gap - old.step / old.gap) * std::sqrt(lever);
        last[symbol] = bend.imag();
        if (last[earlier])
            jerks.push_back(square(bend.imag() - *last[earlier]) / 2);
        phases.push_back(square(bend.imag())), amplitudes.push_back(square(bend.real()));
        by_shape.push_back(square(now.coherence - old.coherence) / (old.gap + now.gap));
        by_noise.push_back((old.step_variance / square(old.gap) + now.step_variance / square(now.gap)) * lever);
    }
    return {{phases, jerks}, {amplitudes, by_shape, by_noise}};
}

inline double measure_wander(const Schedule& schedule, const Observations& seen, double known, bool knows_doppler)
{
    Reals turns, rises, by_noise, gaps;
    for (int symbol = 0; symbol < seen.size(); ++symbol)
        if (const PilotSymbol& own = seen[symbol]; own.lag) {
            turns.push_back(square(own.step.imag()) / own.gap), rises.push_back(square(own.step.real()) / own.gap);
            by_noise.push_back(own.step_variance / own.gap), gaps.push_back(own.gap);
        }
    const double gap = sum(gaps) / std::max(size_of(gaps), 1);
    const bool any_turn = !knows_doppler && gap < tuning::LEAST_WATCH * schedule.longest_gap;
    const Squares squares = any_turn ? Squares{{turns}, {rises, by_noise}} : bends(seen);
    if (squares.of_phase.back().empty())
        return 0;
    const auto mean_but_for_jumps = [&](const Reals& own) {
        const double most = tuning::JUMP_RATIO * ranked(own, size_of(own) / 2);
        return std::accumulate(own.begin(), own.end(), 0.0, [&](double a, double b) { return a + std::min(b, most); })
            / size_of(own);
    };
    double phase = INFINITY, amplitude = 0;
    for (const Reals& own : squares.of_phase)
        phase = std::min(phase, mean_but_for_jumps(own));
    for (const Reals& own : squares.of_amplitude)
        amplitude = std::max(amplitude, mean_but_for_jumps(own));
    const double by_chance = chance_limit(size_of(squares.of_phase[0]) / 4.0, tuning::WANDER_DEVIATIONS);
    const double limit = known ? 1 : tuning::WANDER_RATIO * by_chance;
    const bool clear = phase > limit * amplitude && amplitude * gap < tuning::ROUGHEST_FADING;
    return clear ? std::max(phase - amplitude, known / 2) : 0;
}

// The normal equations are those of a network of springs. Taking out its last node ties that one's neighbours to each
// other, which keeps the band narrow and subtracts nothing.
inline double follow(Observations& seen, double wander, double shift)
{
    const int size = seen.size();
    const auto slope = [&](int at) { return seen[at].lag ? seen[at].step.real() / seen[at].gap : 0; };
    int reach = 1, steps = 0, oldest = 0;
    double fading = 0;
    for (int symbol = size - 1; symbol >= 0; --symbol) {
        if (const int lag = seen[symbol].lag; lag && lag <= symbol)
            reach = std::max(reach, lag), fading += slope(symbol) * slope(symbol - lag), ++steps;
        oldest = seen[symbol].any_usable() ? symbol : oldest;
    }
    fading = std::max(fading, 0.0) / std::max(steps, 1);
    Reals springs(std::size_t(size) * reach), forces(size), totals(size), phases(size);
    const auto spring = [&](int symbol, int lag) -> double& { return springs[symbol * reach + lag - 1]; };
    for (int symbol = 1; symbol < size; ++symbol) {
        const PilotSymbol& own = seen[symbol];
        spring(symbol, 1) = 1 / (wander * double(own.time - seen[symbol - 1].time));
        if (own.lag && own.lag <= symbol) {
            const double stiffness
                = 1 / (fading * square(own.gap) + own.step_variance * std::max(-own.coherence, tuning::LEAST_LASTING));
            const double force = stiffness * (own.step.imag() - 2 * M_PI * shift * own.gap);
            spring(symbol, own.lag) += stiffness;
            forces[symbol] += force, forces[symbol - own.lag] -= force;
        }
    }
    for (int symbol = size - 1; symbol > 0; --symbol) {
        const int most = std::min(reach, symbol);
        totals[symbol] = std::accumulate(&spring(symbol, 1), &spring(symbol, 1) + most, 0.0);
        for (int lag = 1; lag <= most; ++lag)
            if (const double share = spring(symbol, lag) / totals[symbol]; share > 0) {
                forces[symbol - lag] += share * forces[symbol];
                for (int further = lag + 1; further <= most; ++further)
                    spring(symbol - lag, further - lag) += share * spring(symbol, further);
            }
    }
    for (int symbol = 1; symbol < size; ++symbol) {
        for (int lag = 1; lag <= std::min(reach, symbol); ++lag)
            forces[symbol] += spring(symbol, lag) * phases[symbol - lag];
        phases[symbol] = forces[symbol] / totals[symbol];
    }
    const double time = double(seen[size - 1].time - seen[oldest].time), turn = phases.back() - phases[oldest];
    const double drift = square(turn) > square(tuning::WANDER_DEVIATIONS) * wander * time ? turn / time : 0;
    for (int symbol = 0; symbol < size; ++symbol)
        seen.turn_symbol(symbol,
                         phases[symbol] - drift * double(seen[symbol].time - seen[0].time) - seen[symbol].phase);
    return drift / (2 * M_PI);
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

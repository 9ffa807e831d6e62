// Follows a burst's channel on its pilots and soft decisions. The twins, kernel/burst_track.py and kernel/observe.py,
// explain the model and the constants.
#pragma once

#include <sparsechan/burst/sent.h>

namespace sparsechan::burst {

template <bool single>
class Tracker {
public:
    SPARSECHAN_INLINE explicit Tracker(const Setting& setting)
        : s(setting), band(s), groups(band.groups), blocks(band.blocks), antennas(s.antennas),
          links(std::size_t(s.antennas) * streams()), smoother(s.choices), sent(s, band), misses(blocks),
          spreads(streams()), gradient(blocks), gains(groups)
    {
        for (Link& link : links)
            link.response.resize(blocks), link.first.resize(blocks), link.modes.resize(groups), link.powers.resize(groups);
    }

    SPARSECHAN_INLINE void run(const Burst& burst)
    {
        b = burst, freedom = 0, lead = std::clamp(b.symbols - 1, 0, s.settling);
        loops.start();
        for (int rx = 0; rx < s.antennas; ++rx) {
            antennas[rx] = {float(std::sqrt(b.noise[rx]))};
            std::copy_n(b.received + rx * s.symbols * s.width, lead * s.width, b.values + rx * s.symbols * s.width);
            for (int at = rx * streams(); at < (rx + 1) * streams(); ++at)
                start(links[at], b.first + std::size_t(at) * s.modes, antennas[rx].scale);
        }
        for (int symbol = lead; symbol < b.symbols; ++symbol)
            step(symbol);
        smooth();
    }

private:
    struct Miss {
        Complexes value;
        Floats weight{}, filled{};
    };
    SPARSECHAN_INLINE int streams() const { return single ? 1 : s.streams; }

    SPARSECHAN_INLINE void start(Link& link, const Complex* first, float scale)
    {
        link.precisions.resize(b.symbols - lead);
        link.observed.resize(std::max(link.observed.size(), link.precisions.size() * groups));
        Floats energy{};
        for (int g = 0; g < groups; ++g)
            energy += (link.modes[g].first = load(first + g * count, s.modes - g * count) * (1 / scale)).power();
        const float total = sum(energy);
        for (int g = 0; g < groups; ++g) {
            Floats shares{};
            for (int lane = 0; lane < std::min(count, s.modes - g * count); ++lane)
                shares[lane] = s.shares[g * count + lane];
            link.powers[g].of = larger(link.modes[g].first.power(), total * shares);
            link.modes[g].gains = kalman::unknown_gains(link.powers[g].of, b.doppler);
        }
    }

    SPARSECHAN_INLINE void step(int symbol)
    {
        const std::size_t at = std::size_t(symbol) * s.width;
        if (symbol > lead)
            loops.predict();
        for (Antenna& own : antennas)
            own.trust = 1 / std::max(own.misfit, 1.f);
        for (Link& link : links)
            predict(link, symbol, int(&link - links.data()) % streams());
        sent.combine(b, at + band.low, links, antennas, loops);
        const float moved = loops.follow_phase(sent.correlations);
        if (std::find(b.data + at, b.data + at + s.width, true) != b.data + at + s.width) {
            sent.decide(b.points, b.data + at + band.low, turn(Floats{} + Oscillator::cycles(moved)));
            loops.follow_phase(sent.correlations);
            loops.follow_timing(sent.correlations,
                                b.anchored ? loops.absorbed(links, antennas, streams()) : std::pair(0.0, 0.0));
        }
        const float offset = Oscillator::cycles(loops.phase.level), slope = -loops.timing.level / (2 * M_PI * s.width);
        for (int k = 0; k < s.width; k += count) {
            const Complexes back = turn(offset + slope * (places + float(k - s.width / 2)));
            for (std::size_t rx = 0, from = at + k; rx < antennas.size(); ++rx, from += s.symbols * s.width)
                store(load(b.received + from, s.width - k) * back, b.values + from, s.width - k);
        }
        observe(symbol);
    }

    SPARSECHAN_INLINE void predict(Link& link, int symbol, int tx)
    {
        for (Modes& modes : link.modes) {
            if (symbol > lead)
                modes.gains.predict();
            modes.expected = symbol < s.training ? modes.first : modes.gains.level;
        }
        if (symbol > lead && symbol < s.training)
            return;
        for (int g = 0; g < groups; ++g)
            gains[g] = link.modes[g].expected;
        for (int k = 0; k < blocks; ++k)
            link.response[k] = band.response(gains.data(), k) * sent.at(k, tx).shift;
        if (symbol == lead)
            link.first = link.response;
    }

    SPARSECHAN_INLINE void observe(int symbol)
    {
        Floats filled{}, shares{};
        for (int k = 0; k < blocks; ++k) {
            Floats any{};
            for (int tx = 0; tx < streams(); ++tx) {
                const auto& here = sent.at(k, tx);
                any += here.mean.power() + here.variance > 0 ? Floats{} + 1 : Floats{};
            }
            filled += misses[k].filled = any > 0 ? Floats{} + 1 : Floats{}, shares += any;
        }
        const float elements = sum(filled), fitted = s.modes * sum(shares) / (band.used * streams());
        const bool shows_noise = single || symbol < s.training;
        freedom += shows_noise ? std::max(elements - fitted, 0.f) : 0;
        for (int rx = 0; rx < s.antennas; ++rx) {
            Antenna& own = antennas[rx];
            Link* link = &links[rx * streams()];
            const float missed = compare(b.values + (rx * s.symbols + symbol) * s.width + band.low, own, link);
            const float misfit = elements ? missed / elements : own.misfit;
            const float surprise = std::max(misfit * own.trust / OUTLIER, 1.f);
            float all_spread = 0, explained = 0;
            for (int tx = 0; tx < streams(); ++tx) {
                Floats variances{};
                for (const Modes& modes : link[tx].modes)
                    variances += modes.gains.variance;
                all_spread += spreads[tx] = std::min(sum(variances) / band.used, symbol < s.training ? 1 : INFINITY);
            }
            for (int tx = 0; tx < streams(); ++tx) {
                const float others = symbol < s.training ? 0 : all_spread - spreads[tx];
                explained += update(link[tx], tx, symbol - lead, spreads[tx], others, surprise);
            }
            own.residual += shows_noise ? std::max(missed - explained / streams(), 0.f) : 0;
            own.misfit += MISFIT_MEMORY * (misfit / surprise - own.misfit);
        }
    }

    // Finds what one antenna's `values` miss the prediction by, and returns the sum of its expected square.
    SPARSECHAN_INLINE float compare(const Complex* values, const Antenna& own, const Link* link)
    {
        Floats total{};
        for (int k = 0; k < blocks; ++k) {
            Complexes miss = load(values + k * count, band.left(k)) * (1 / own.scale);
            Floats unsure{};
            for (int tx = 0; tx < streams(); ++tx) {
                const auto& here = sent.at(k, tx);
                miss = miss - link[tx].response[k] * here.mean, unsure += here.variance * link[tx].response[k].power();
            }
            misses[k].value = miss, misses[k].weight = single ? Floats{} + 1 : 1 / (1 + unsure * own.trust);
            total += (miss.power() + unsure) * misses[k].weight * misses[k].filled;
        }
        return sum(total);
    }

    // Takes the misses as an observation of one link's gains, and returns how much of them that explains.
    SPARSECHAN_INLINE float update(Link& link, int tx, int place, float spread, float others, float surprise)
    {
        Floats filled{}, energies{}, squares{}, informations{}, explained{};
        for (int k = 0; k < blocks; ++k) {
            const auto& here = sent.at(k, tx);
            const Floats energy = (here.mean.power() + here.variance) * misses[k].weight;
            filled += energy > 0 ? Floats{} + 1 : Floats{}, energies += energy, squares += energy * energy;
            informations += energy * (1 - here.variance * (1 + here.snr));
            gradient[k] = (misses[k].value * here.mean.conj() - link.response[k] * here.variance) * here.shift.conj()
                * misses[k].weight;
        }
        const float if_known = sum(energies) / band.used + tiny, information = std::max(sum(informations) / band.used, 0.f);
        const float unevenness = std::max(sum(squares) / band.used - if_known * if_known, 0.f);
        const float step = 1 / std::max(information, MIN_INFORMATION * if_known);
        const float alone = information * information / (information + unevenness * spread + tiny);
        const float precision = link.precisions[place] = alone / ((1 + alone * others) * surprise);
        for (int g = 0; g < groups; ++g) {
            const Complexes pulls = band.gains(gradient.data(), g);
            Modes& modes = link.modes[g];
            const Complexes observed = link.observed[std::size_t(place) * groups + g] = modes.expected + pulls * step;
            modes.gains.update(observed - modes.gains.level, precision);
            explained += pulls.power();
        }
        return sum(explained) / if_known * sum(filled) / band.used;
    }

    SPARSECHAN_INLINE void smooth()
    {
        for (int rx = 0; rx < s.antennas; ++rx) {
            const float measured = freedom < MIN_FREEDOM ? 1 : antennas[rx].residual / freedom;
            const float scatter = std::max(measured, MIN_NOISE_SHARE);
            b.seen_noise[rx] = b.noise[rx] * scatter + tiny;
            for (int at = rx * streams(); at < (rx + 1) * streams(); ++at) {
                for (float& precision : links[at].precisions)
                    precision /= scatter;
                smoother.weigh(links[at]);
            }
        }
        const float doppler = smoother.doppler();
        for (std::size_t at = 0; at < links.size(); ++at) {
            Complex* found = b.gains + at * s.symbols * s.modes;
            float* error = b.error + at * s.symbols;
            smoother.smooth(links[at], doppler, antennas[at / streams()].scale, s.modes, found + lead * s.modes, error + lead);
            for (int symbol = 0; symbol < lead; ++symbol)
                std::copy_n(found + lead * s.modes, s.modes, found + symbol * s.modes), error[symbol] = error[lead];
        }
    }

    const Setting& s;
    Burst b{};
    const Band band;
    const int groups, blocks;
    int lead = 0; // The symbols before the first that is followed.
    double freedom = 0;
    std::vector<Antenna> antennas;
    std::vector<Link> links; // [rx, tx]
    Smoother smoother;
    Sent<single> sent;
    std::vector<Miss> misses;
    std::vector<float> spreads; // Of each stream's prediction on one antenna, as a variance per subcarrier.
    std::vector<Complexes> gradient, gains;

public:
    Oscillator loops{s, band};
};

} // namespace sparsechan::burst

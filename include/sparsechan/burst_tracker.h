// Follows a burst's channel on its pilots and soft decisions. The twins, kernel/burst_track.py and kernel/observe.py,
// explain the model and the constants.
#pragma once

#include <sparsechan/burst_decisions.h>
#include <sparsechan/burst_smoother.h>

#include <algorithm>
#include <cmath>
#include <vector>

namespace sparsechan::burst {

using Loop = kalman::Line<double, double>;

constexpr double phase_jitter = 0.015, phase_slope = 0.1, phase_wander = 0.002;
constexpr double timing_error = 0.1, timing_wander = 0.003, min_likeness = 0.7, fading_penalty = 30, min_span = 1e-4;
constexpr float misfit_memory = 0.25f, outlier = 3, min_information = 0.5f, min_freedom = 8, min_noise_share = 0.1f;

// What all bursts of a call share.
struct Setting {
    int antennas, streams, width, modes, settling, training;
    std::ptrdiff_t symbols; // Of all bursts together.
    const Complex *shapes, *shifts;
    const bool* used;
    const double* shares;
    double drift;
    std::vector<double> choices;
};

// The pointers are to the burst's first symbol on the first antenna or link.
struct Burst {
    int symbols;
    const Complex *received, *known, *first;
    Constellation points;
    const bool* data;
    const double* noise;
    float doppler;
    bool anchored;
    Complex *values, *gains;
    float* error;
    double* seen_noise;
};

// With a `single` stream, the compiler drops all loops over streams.
template <bool single>
class Tracker {
public:
    SPARSECHAN_INLINE explicit Tracker(const Setting& setting)
        : s(setting), used(std::count(s.used, s.used + s.width, true)), groups(blocks_for(s.modes)),
          low(int(std::find(s.used, s.used + s.width, true) - s.used)), antennas(s.antennas),
          links(std::size_t(s.antennas) * streams()), smoother(s.choices)
    {
        int high = s.width;
        while (high > low && !s.used[high - 1])
            --high;
        blocks = blocks_for(high - low);
        band.resize(blocks), by_mode.resize(std::size_t(blocks) * s.modes), gains.resize(groups);
        by_subcarrier.resize(std::size_t(groups) * blocks * count);
        sent.resize(blocks * streams()), grams.resize(sent.size() * streams()), inverse.resize(streams() * streams());
        misses.resize(blocks), gradient.resize(blocks), spreads.resize(streams());
        for (int k = 0; k < blocks * count; ++k) {
            const bool inside = low + k < high && s.used[low + k];
            band[k / count].frequency[k % count] = float(low + k - s.width / 2) / s.width;
            band[k / count].used[k % count] = inside;
            for (int mode = 0; inside && mode < s.modes; ++mode) {
                const Complex value = s.shapes[std::size_t(mode) * s.width + low + k];
                Complexes &across = by_mode[std::size_t(k / count) * s.modes + mode];
                Complexes &down = by_subcarrier[std::size_t(mode / count) * blocks * count + k];
                across.re[k % count] = down.re[mode % count] = value.real();
                across.im[k % count] = down.im[mode % count] = value.imag();
            }
        }
        for (int k = 0; k < blocks; ++k)
            for (int tx = 0; tx < streams(); ++tx)
                sent[k * streams() + tx].shift = load(s.shifts + tx * s.width + low + k * count, left(k));
        for (Link& link : links)
            link.response.resize(blocks), link.first.resize(blocks), link.modes.resize(groups), link.powers.resize(groups);
    }

    SPARSECHAN_INLINE void run(const Burst& burst)
    {
        b = burst, freedom = 0, lead = std::clamp(b.symbols - 1, 0, s.settling);
        phase = {0, 0, 0, 0, phase_slope * phase_slope, phase_wander * phase_wander};
        timing = {0, 0, 0, 0, s.drift * s.drift, std::pow(timing_wander * s.drift, 2)};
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

    Loop phase, timing;

private:
    struct Subcarriers {
        Complexes product; // Of what came and what was expected.
        Floats weight{}, filled{}, frequency{}, used{};
    };
    struct Stream {
        Complexes mean, matched, shift;
        Floats variance{}, snr{};
    };
    struct Miss {
        Complexes value;
        Floats weight{};
    };
    struct Modes {
        kalman::Gains gains;
        Complexes first, expected;
    };
    struct Link : Observations {
        std::vector<Complexes> response, first;
        std::vector<Modes> modes;
    };
    struct Antenna {
        float scale = 1, misfit = 1, trust = 1;
        double residual = 0;
    };

    SPARSECHAN_INLINE int streams() const { return single ? 1 : s.streams; }
    SPARSECHAN_INLINE int left(int block) const { return s.width - low - block * count; }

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
            phase.predict(phase_jitter * phase_jitter), timing.predict();
        for (Antenna& own : antennas)
            own.trust = 1 / std::max(own.misfit, 1.f);
        for (Link& link : links)
            predict(link, symbol, int(&link - links.data()) % streams());
        combine(at + low);
        const float moved = follow_phase();
        if (std::find(b.data + at, b.data + at + s.width, true) != b.data + at + s.width) {
            decide(b.data + at + low, turn(Floats{} + cycles(moved)));
            follow_phase();
            follow_timing();
        }
        const float offset = cycles(phase.level), slope = -timing.level / (2 * M_PI * s.width);
        for (int k = 0; k < s.width; k += count) {
            const Complexes back = turn(offset + slope * (places + float(k - s.width / 2)));
            for (std::size_t rx = 0, from = at + k; rx < antennas.size(); ++rx, from += s.symbols * s.width)
                store(load(b.received + from, s.width - k) * back, b.values + from, s.width - k);
        }
        observe(symbol);
    }

    static SPARSECHAN_INLINE float cycles(double radians)
    {
        const double back = radians * (-0.5 / M_PI);
        return back - std::rint(back);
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
            link.response[k] = mix(&by_mode[std::size_t(k) * s.modes], gains.data(), s.modes, 1)
                * sent[k * streams() + tx].shift;
        if (symbol == lead)
            link.first = link.response;
    }

    // The sum of each of the `rows`, conjugated if `sign` is -1, times its own lane of the `weights`.
    static SPARSECHAN_INLINE Complexes mix(const Complexes* rows, const Complexes* weights, int number, float sign)
    {
        Complexes by_re[2], by_im[2]; // Eight sums, so that none waits for the last product.
        int row = 0;
        for (; row + count <= number; row += count, ++weights) {
            const float *re = reinterpret_cast<const float*>(weights), *im = re + count;
#pragma GCC unroll 8
            for (int lane = 0; lane < count; ++lane)
                by_re[lane % 2] += rows[row + lane] * re[lane], by_im[lane % 2] += rows[row + lane] * im[lane];
        }
        for (; row < number; ++row)
            by_re[0] += rows[row] * weights->re[row % count], by_im[0] += rows[row] * weights->im[row % count];
        const Complexes re = by_re[0] + by_re[1], im = by_im[0] + by_im[1];
        return {re.re - sign * im.im, sign * re.im + im.re};
    }

    // Combines the antennas under the predicted phase and timing, and takes the pilots for all that was sent.
    SPARSECHAN_INLINE void combine(std::size_t at)
    {
        const float offset = cycles(phase.level), slope = timing.level * (-0.5 / M_PI);
        for (int k = 0; k < blocks; ++k) {
            const Complexes back = turn(offset + slope * band[k].frequency);
            for (int tx = 0; tx < streams(); ++tx) {
                Complexes matched;
                for (int rx = 0; rx < s.antennas; ++rx)
                    matched += links[rx * streams() + tx].response[k].conj()
                        * load(b.received + rx * s.symbols * s.width + at + k * count, left(k))
                        * (antennas[rx].trust / antennas[rx].scale);
                for (int other = 0; other < streams(); ++other) {
                    Complexes gram;
                    for (int rx = 0; rx < s.antennas; ++rx) {
                        const Link* own = &links[rx * streams()];
                        gram += (single ? Complexes{own->response[k].power(), Floats{}}
                                        : own[tx].response[k].conj() * own[other].response[k])
                            * antennas[rx].trust;
                    }
                    grams[(k * streams() + tx) * streams() + other] = gram;
                }
                Stream& here = sent[k * streams() + tx];
                here.matched = matched * back, here.variance = here.snr = Floats{};
                here.mean = load(b.known + tx * s.symbols * s.width + at + k * count, left(k)) * band[k].used;
            }
            correlate(k);
        }
    }

    SPARSECHAN_INLINE void correlate(int k)
    {
        const Stream* own = &sent[k * streams()];
        Complexes product;
        Floats weight{};
        for (int tx = 0; tx < streams(); ++tx) {
            const Complexes* gram = &grams[(k * streams() + tx) * streams()];
            product += own[tx].mean.conj() * own[tx].matched;
            weight += gram[tx].re * own[tx].mean.power();
            for (int other = 0; other < tx; ++other)
                weight += 2 * (own[tx].mean.conj() * gram[other] * own[other].mean).re;
        }
        band[k].product = product, band[k].weight = weight;
    }

    SPARSECHAN_INLINE float follow_phase()
    {
        Complexes products;
        Floats weights{};
        for (const Subcarriers& here : band)
            products += here.product, weights += here.weight;
        const Complex product = sum(products);
        const float precision = 2 * sum(weights);
        if (!(precision > 0 && std::isfinite(precision + product.real() + product.imag())))
            return 0;
        const double error = angle(product), before = phase.level;
        phase.variance = std::max(phase.variance, error * error / 4 - outlier / precision);
        phase.update(error, precision);
        return phase.level - before;
    }

    // Nearly all angles here are small, and then two terms of the series give five digits.
    static SPARSECHAN_INLINE float angle(Complex value)
    {
        if (!(std::abs(value.imag()) < 0.1f * value.real()))
            return std::arg(value);
        const float tangent = value.imag() / value.real();
        return tangent * (1 - tangent * tangent * (1.f / 3));
    }

    // Of frequencies with weights: the weights' sum, and the sums of the frequencies and their squares by weight.
    struct Moments {
        Floats weight{}, lever{}, inertia{};
        SPARSECHAN_INLINE void add(const Floats& own, const Floats& f)
        {
            weight += own, lever += own * f, inertia += own * f * f;
        }
    };

    SPARSECHAN_INLINE void follow_timing()
    {
        Moments moments;
        Floats across{}, torque{};
        for (const Subcarriers& here : band) {
            moments.add(here.weight, here.frequency);
            across += here.product.im, torque += here.product.im * here.frequency;
        }
        const double weight = sum(moments.weight), centre = sum(moments.lever) / weight;
        const double inertia = sum(moments.inertia) - centre * centre * weight;
        if (!(inertia > min_span * weight))
            return;
        const auto [taken, change] = b.anchored ? absorbed() : std::pair(0.0, 0.0);
        const double seen = std::clamp((sum(torque) - sum(across) * centre) / inertia + taken, -1.0, 1.0);
        timing.update(seen, 1 / (0.5 / inertia + timing_error * timing_error + fading_penalty * change));
        timing.slope = std::clamp(timing.slope, -2 * s.drift, 2 * s.drift);
    }

    SPARSECHAN_INLINE std::pair<double, double> absorbed()
    {
        Moments moments;
        Complexes products, torque;
        Floats now{};
        for (std::size_t at = 0; at < links.size(); ++at)
            for (int k = 0; k < blocks; ++k) {
                const Link& link = links[at];
                const float trust = antennas[at / streams()].trust;
                const Complexes product = link.first[k].conj() * link.response[k] * trust;
                moments.add(link.first[k].power() * trust, band[k].frequency);
                products += product, torque += product * band[k].frequency;
                now += link.response[k].power() * trust;
            }
        const std::complex<double> total = sum(products), moment = sum(torque);
        const double then = sum(moments.weight), lever = sum(moments.lever);
        const double inertia = sum(moments.inertia) - lever * lever / then;
        const double lean = (moment * std::conj(total)).imag() / std::norm(total) * then;
        const double likeness = std::norm(total) / (then * sum(now));
        if (!(likeness > min_likeness && inertia > 0))
            return {0, 0};
        return {lean / inertia, std::max(1 - likeness * (1 + lean * lean / inertia / then), 0.0)};
    }

    SPARSECHAN_INLINE void decide(const bool* data, const Complexes& turned)
    {
        for (int k = 0; k < blocks; ++k) {
            std::uint64_t flags = 0; // Copied whole where possible, which is one instruction.
            left(k) >= count ? std::memcpy(&flags, data + k * count, count) : std::memcpy(&flags, data + k * count, left(k));
            typedef std::uint8_t Bytes __attribute__((vector_size(count)));
            const Floats open = __builtin_convertvector(__builtin_convertvector((Bytes)flags, Ints), Floats) * band[k].used;
            Stream* own = &sent[k * streams()];
            for (int tx = 0; tx < streams(); ++tx)
                own[tx].matched = own[tx].matched * turned;
            if (!single) {
                std::copy_n(&grams[k * inverse.size()], inverse.size(), inverse.data());
                invert_loaded(inverse.data(), streams());
            }
            for (int tx = 0; tx < streams(); ++tx) {
                Complexes matched, mean;
                Floats energy{};
                if (single) {
                    matched = own->matched, own->snr = grams[k].re;
                } else {
                    const Floats precision = 1 / larger(inverse[tx * streams() + tx].re, Floats{} + tiny);
                    for (int other = 0; other < streams(); ++other)
                        matched += inverse[tx * streams() + other] * own[other].matched;
                    matched = matched * precision, own[tx].snr = larger(precision - 1, Floats{});
                }
                b.points.decide(matched, own[tx].snr, band[k].used, mean, energy);
                own[tx].mean = own[tx].mean * (1 - open) + mean * open;
                own[tx].variance = larger(energy - mean.power(), Floats{}) * open;
            }
            correlate(k);
        }
    }

    SPARSECHAN_INLINE void observe(int symbol)
    {
        Floats filled{}, shares{};
        for (int k = 0; k < blocks; ++k) {
            Floats any{};
            for (int tx = 0; tx < streams(); ++tx) {
                const Stream& here = sent[k * streams() + tx];
                any += here.mean.power() + here.variance > 0 ? Floats{} + 1 : Floats{};
            }
            filled += band[k].filled = any > 0 ? Floats{} + 1 : Floats{}, shares += any;
        }
        const float elements = sum(filled), fitted = s.modes * sum(shares) / (used * streams());
        const bool shows_noise = single || symbol < s.training;
        freedom += shows_noise ? std::max(elements - fitted, 0.f) : 0;
        for (int rx = 0; rx < s.antennas; ++rx) {
            Antenna& own = antennas[rx];
            Link* link = &links[rx * streams()];
            const float missed = compare(b.values + (rx * s.symbols + symbol) * s.width + low, own, link);
            const float misfit = elements ? missed / elements : own.misfit;
            const float surprise = std::max(misfit * own.trust / outlier, 1.f);
            float all_spread = 0, explained = 0;
            for (int tx = 0; tx < streams(); ++tx) {
                Floats variances{};
                for (const Modes& modes : link[tx].modes)
                    variances += modes.gains.variance;
                all_spread += spreads[tx] = std::min(sum(variances) / used, symbol < s.training ? 1 : INFINITY);
            }
            for (int tx = 0; tx < streams(); ++tx) {
                const float others = symbol < s.training ? 0 : all_spread - spreads[tx];
                explained += update(link[tx], tx, symbol - lead, spreads[tx], others, surprise);
            }
            own.residual += shows_noise ? std::max(missed - explained / streams(), 0.f) : 0;
            own.misfit += misfit_memory * (misfit / surprise - own.misfit);
        }
    }

    // Finds what one antenna's `values` miss the prediction by, and returns the sum of its expected square.
    SPARSECHAN_INLINE float compare(const Complex* values, const Antenna& own, const Link* link)
    {
        Floats total{};
        for (int k = 0; k < blocks; ++k) {
            Complexes miss = load(values + k * count, left(k)) * (1 / own.scale);
            Floats unsure{};
            for (int tx = 0; tx < streams(); ++tx) {
                const Stream& here = sent[k * streams() + tx];
                miss = miss - link[tx].response[k] * here.mean, unsure += here.variance * link[tx].response[k].power();
            }
            misses[k] = {miss, single ? Floats{} + 1 : 1 / (1 + unsure * own.trust)};
            total += (miss.power() + unsure) * misses[k].weight * band[k].filled;
        }
        return sum(total);
    }

    // Takes the misses as an observation of one link's gains, and returns how much of them that explains.
    SPARSECHAN_INLINE float update(Link& link, int tx, int place, float spread, float others, float surprise)
    {
        Floats filled{}, energies{}, squares{}, informations{}, explained{};
        for (int k = 0; k < blocks; ++k) {
            const Stream& here = sent[k * streams() + tx];
            const Floats energy = (here.mean.power() + here.variance) * misses[k].weight;
            filled += energy > 0 ? Floats{} + 1 : Floats{}, energies += energy, squares += energy * energy;
            informations += energy * (1 - here.variance * (1 + here.snr));
            gradient[k] = (misses[k].value * here.mean.conj() - link.response[k] * here.variance) * here.shift.conj()
                * misses[k].weight;
        }
        const float if_known = sum(energies) / used + tiny, information = std::max(sum(informations) / used, 0.f);
        const float unevenness = std::max(sum(squares) / used - if_known * if_known, 0.f);
        const float step = 1 / std::max(information, min_information * if_known);
        const float alone = information * information / (information + unevenness * spread + tiny);
        const float precision = link.precisions[place] = alone / ((1 + alone * others) * surprise);
        for (int g = 0; g < groups; ++g) {
            const int rows = blocks * count;
            const Complexes pulls = mix(&by_subcarrier[std::size_t(g) * rows], gradient.data(), rows, -1);
            Modes& modes = link.modes[g];
            const Complexes observed = link.observed[std::size_t(place) * groups + g] = modes.expected + pulls * step;
            modes.gains.update(observed - modes.gains.level, precision);
            explained += pulls.power();
        }
        return sum(explained) / if_known * sum(filled) / used;
    }

    SPARSECHAN_INLINE void smooth()
    {
        for (int rx = 0; rx < s.antennas; ++rx) {
            const float scatter
                = std::max<float>(freedom < min_freedom ? 1 : antennas[rx].residual / freedom, min_noise_share);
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
    const float used;
    const int groups, low; // Of eight modes; the first used subcarrier.
    int blocks;            // Of eight subcarriers, from there.
    int lead = 0;          // The symbols before the first that is followed.
    double freedom = 0;
    std::vector<Antenna> antennas;
    std::vector<Link> links; // [rx, tx]
    Smoother smoother;
    std::vector<Subcarriers> band;
    std::vector<Stream> sent; // [block, tx]
    std::vector<Miss> misses;
    std::vector<float> spreads; // Of each stream's prediction on one antenna, as a variance per subcarrier.
    std::vector<Complexes> grams, inverse, gradient, gains; // The first is [block, tx, tx].
    std::vector<Complexes> by_mode, by_subcarrier;          // The shapes as [block, mode] and as [group, subcarrier].
};

} // namespace sparsechan::burst

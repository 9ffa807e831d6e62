// Follows a burst's channel on its pilots and soft decisions. The twins, kernel/burst_track.py and kernel/observe.py,
// explain the model and the constants.
#pragma once

#include <sparsechan/kalman.h>

#include <algorithm>
#include <cmath>
#include <vector>

namespace sparsechan::burst {

using namespace lanes;
using Complex = std::complex<float>;
using Loop = kalman::Line<double, double>;

constexpr double phase_jitter = 0.015, phase_slope = 0.1, phase_wander = 0.002;
constexpr double timing_error = 0.1, timing_wander = 0.003, min_likeness = 0.7, fading_penalty = 30, min_span = 1e-4;
constexpr float misfit_memory = 0.25f, outlier = 3, min_information = 0.5f, min_freedom = 8, min_noise_share = 0.1f;
constexpr float tiny = 1e-30f;

// What all bursts of a call share.
struct Setting {
    int antennas, width, modes, training;
    std::ptrdiff_t symbols; // Of all bursts together.
    const Complex* shapes;
    const bool* used;
    const double* shares;
    double drift;
    std::vector<double> choices;
};

// The pointers are to the burst's first symbol on the first antenna.
struct Burst {
    int symbols;
    const Complex *received, *known, *first, *axes;
    const bool* data;
    int axis_count, axis_values;
    const double* noise;
    float doppler;
    bool anchored;
    Complex *values, *gains;
    float* error;
    double* seen_noise;
};

class Tracker {
public:
    SPARSECHAN_INLINE explicit Tracker(const Setting& setting)
        : s(setting), used(std::count(s.used, s.used + s.width, true)), groups(blocks_for(s.modes)),
          low(int(std::find(s.used, s.used + s.width, true) - s.used)), antennas(s.antennas)
    {
        int high = s.width;
        while (high > low && !s.used[high - 1])
            --high;
        blocks = blocks_for(high - low);
        band.resize(blocks), by_mode.resize(std::size_t(blocks) * s.modes);
        by_subcarrier.resize(std::size_t(groups) * blocks * count);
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
        for (Antenna& own : antennas) {
            own.gradient.resize(blocks), own.response.resize(blocks), own.first.resize(blocks);
            own.modes.resize(groups);
        }
    }

    SPARSECHAN_INLINE void run(const Burst& burst)
    {
        const bool same_axes = burst.axes == b.axes;
        b = burst, freedom = 0;
        is_ladder = same_axes ? is_ladder : has_ladders();
        phase = {0, 0, 0, 0, phase_slope * phase_slope, phase_wander * phase_wander};
        timing = {0, 0, 0, 0, s.drift * s.drift, std::pow(timing_wander * s.drift, 2)};
        for (int rx = 0; rx < s.antennas; ++rx)
            start(antennas[rx], b.first + std::size_t(rx) * s.modes, b.noise[rx]);
        for (int symbol = 0; symbol < b.symbols; ++symbol)
            step(symbol);
        smooth();
    }

    Loop phase, timing;

private:
    struct Subcarriers {
        Complexes mean, matched;
        Floats variance{}, snr{}, filled{}, frequency{}, used{};
    };
    struct Modes {
        kalman::Gains gains;
        Complexes first, expected;
        Floats powers{};
    };
    struct Filtered {
        Complexes level;
        Floats variance, covariance;
    };
    struct Antenna {
        std::vector<Complexes> gradient, response, first, observed; // The last is [symbol, group].
        std::vector<Modes> modes;
        std::vector<float> precisions;
        float scale = 1, misfit = 1, trust = 1;
        double residual = 0;
    };

    SPARSECHAN_INLINE void start(Antenna& own, const Complex* first, double noise)
    {
        own.scale = std::sqrt(noise), own.misfit = 1, own.residual = 0;
        own.precisions.resize(b.symbols);
        own.observed.resize(std::max(own.observed.size(), std::size_t(b.symbols) * groups));
        Floats energy{};
        for (int g = 0; g < groups; ++g)
            energy += (own.modes[g].first = load(first + g * count, s.modes - g * count) * (1 / own.scale)).power();
        const float total = sum(energy);
        for (int g = 0; g < groups; ++g) {
            Modes& modes = own.modes[g];
            Floats shares{};
            for (int lane = 0; lane < std::min(count, s.modes - g * count); ++lane)
                shares[lane] = s.shares[g * count + lane];
            modes.powers = larger(modes.first.power(), total * shares);
            modes.gains = kalman::unknown_gains(modes.powers, b.doppler);
        }
    }

    SPARSECHAN_INLINE void step(int symbol)
    {
        const std::size_t at = std::size_t(symbol) * s.width;
        if (symbol)
            phase.predict(phase_jitter * phase_jitter), timing.predict();
        for (Antenna& own : antennas)
            predict(own, symbol);
        combine(at + low);
        const Complex turned = std::polar(1.f, -follow_phase());
        if (std::find(b.data + at, b.data + at + s.width, true) != b.data + at + s.width) {
            decide(b.data + at + low, turned);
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
        const double back = -radians / (2 * M_PI);
        return back - std::rint(back);
    }

    SPARSECHAN_INLINE void predict(Antenna& own, int symbol)
    {
        for (Modes& modes : own.modes) {
            if (symbol)
                modes.gains.predict();
            modes.expected = symbol < s.training ? modes.first : modes.gains.level;
        }
        own.trust = 1 / std::max(own.misfit, 1.f);
        if (symbol && symbol < s.training)
            return;
        gains.resize(groups);
        for (int g = 0; g < groups; ++g)
            gains[g] = own.modes[g].expected;
        for (int k = 0; k < blocks; ++k)
            own.response[k] = mix(&by_mode[std::size_t(k) * s.modes], gains.data(), s.modes, 1);
        if (!symbol)
            own.first = own.response;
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
        const float offset = cycles(phase.level), slope = -timing.level / (2 * M_PI);
        for (int k = 0; k < blocks; ++k) {
            const int left = s.width - low - k * count;
            Complexes matched;
            Floats snr{};
            for (int rx = 0; rx < s.antennas; ++rx) {
                const Antenna& own = antennas[rx];
                const Complexes values = load(b.received + rx * s.symbols * s.width + at + k * count, left);
                matched += own.response[k].conj() * values * (own.trust / own.scale);
                snr += own.response[k].power() * own.trust;
            }
            Subcarriers& here = band[k];
            here.matched = matched * turn(offset + slope * here.frequency);
            here.mean = load(b.known + at + k * count, left) * here.used;
            here.snr = snr, here.variance = Floats{};
        }
    }

    SPARSECHAN_INLINE float follow_phase()
    {
        Complexes products;
        Floats weights{};
        for (const Subcarriers& here : band)
            products += here.mean.conj() * here.matched, weights += here.snr * here.mean.power();
        const Complex product = sum(products);
        const float precision = 2 * sum(weights);
        if (!(precision > 0 && std::isfinite(precision + product.real() + product.imag())))
            return 0;
        const double error = std::arg(product), before = phase.level;
        phase.variance = std::max(phase.variance, error * error / 4 - outlier / precision);
        phase.update(error, precision);
        return phase.level - before;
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
            const Floats imag = (here.mean.conj() * here.matched).im;
            moments.add(here.snr * here.mean.power(), here.frequency);
            across += imag, torque += imag * here.frequency;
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
        for (const Antenna& own : antennas)
            for (int k = 0; k < blocks; ++k) {
                const Complexes product = own.first[k].conj() * own.response[k] * own.trust;
                moments.add(own.first[k].power() * own.trust, band[k].frequency);
                products += product, torque += product * band[k].frequency;
                now += own.response[k].power() * own.trust;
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

    SPARSECHAN_INLINE void decide(const bool* data, Complex turned)
    {
        for (int k = 0; k < blocks; ++k) {
            Subcarriers& here = band[k];
            const Complexes matched = here.matched = here.matched * turned;
            Complexes mean;
            Floats energy{};
            for (const Complex* axis = b.axes; axis < b.axes + b.axis_count * b.axis_values; axis += b.axis_values) {
                if (is_ladder && (b.axis_values == 2 || is_clear(here, std::norm(axis[1] - axis[0])))) {
                    between_neighbours(here, axis, mean, energy);
                    continue;
                }
                Floats best = Floats{} - INFINITY, total{}, squares{};
                Complexes sums;
                for (int each = 0; each < b.axis_values; ++each)
                    best = larger(fit(matched, here.snr, axis[each]), best);
                for (int each = 0; each < b.axis_values; ++each) {
                    const Floats chance = decay(fit(matched, here.snr, axis[each]) - best);
                    total += chance, squares += chance * std::norm(axis[each]);
                    sums += {chance * axis[each].real(), chance * axis[each].imag()};
                }
                total = 1 / total;
                mean += sums * total, energy += squares * total;
            }
            std::uint64_t flags = 0; // Copied whole where possible, which is one instruction.
            const int left = s.width - low - k * count;
            left >= count ? std::memcpy(&flags, data + k * count, count) : std::memcpy(&flags, data + k * count, left);
            typedef std::uint8_t Bytes __attribute__((vector_size(count)));
            const Floats open = __builtin_convertvector(__builtin_convertvector((Bytes)flags, Ints), Floats) * here.used;
            here.mean = here.mean * (1 - open) + mean * open;
            here.variance = larger(energy - mean.power(), Floats{}) * open;
        }
    }

    // Whether each axis has evenly spaced values, which are symmetric about zero.
    SPARSECHAN_INLINE bool has_ladders() const
    {
        bool even = b.axis_values > 1;
        for (int at = 0; even && at < b.axis_count * b.axis_values; ++at) {
            const Complex *axis = b.axes + at - at % b.axis_values, step = axis[1] - axis[0];
            const Complex expected = step * (at % b.axis_values - 0.5f * (b.axis_values - 1));
            even = std::norm(b.axes[at] - expected) < 1e-6f * std::norm(step);
        }
        return even;
    }

    // Whether all but the two nearest values are less likely than one in a thousand.
    static SPARSECHAN_INLINE bool is_clear(const Subcarriers& here, float step_squared)
    {
        return sum(larger(7 - here.snr * step_squared, Floats{}) * here.used) == 0;
    }

    SPARSECHAN_INLINE void between_neighbours(const Subcarriers& here, const Complex* axis, Complexes& mean,
                                              Floats& energy) const
    {
        const Complex step = axis[1] - axis[0];
        const Floats along = here.matched.re * step.real() + here.matched.im * step.imag();
        const Floats strength = here.snr * std::norm(step), outermost = Floats{} + 0.5f * (b.axis_values - 2);
        // In steps from the axis's middle: the boundary between the two, and then the mean.
        const Floats place = -larger(-larger(along / (strength + tiny), -outermost), -outermost);
        const Floats boundary = (place + outermost + rounder) - rounder - outermost;
        const Floats ratio = 2 * (along - strength * boundary), odds = decay(-larger(ratio, -ratio));
        const Floats lean = 1 / (1 + odds) - 0.5f, shift = ratio > 0 ? lean : -lean, level = boundary + shift;
        mean += {level * step.real(), level * step.imag()};
        energy += (level * level + 0.25f - lean * lean) * std::norm(step);
    }

    static SPARSECHAN_INLINE Floats fit(const Complexes& matched, const Floats& snr, Complex point)
    {
        return 2 * (matched.re * point.real() + matched.im * point.imag()) - snr * std::norm(point);
    }

    SPARSECHAN_INLINE void observe(int symbol)
    {
        Floats filled{}, energies{}, squares{}, informations{};
        for (Subcarriers& here : band) {
            const Floats energy = here.mean.power() + here.variance;
            here.filled = energy > 0 ? Floats{} + 1 : Floats{};
            filled += here.filled, energies += energy, squares += energy * energy;
            informations += energy * (1 - here.variance * (1 + here.snr));
        }
        const float elements = sum(filled), share = elements / used, if_known = sum(energies) / used + tiny;
        const float information = std::max(sum(informations) / used, 0.f);
        const float unevenness = std::max(sum(squares) / used - if_known * if_known, 0.f);
        const float step = 1 / std::max(information, min_information * if_known);
        freedom += std::max(elements - s.modes * share, 0.f);
        for (int rx = 0; rx < s.antennas; ++rx) {
            Antenna& own = antennas[rx];
            const Complex* values = b.values + (rx * s.symbols + symbol) * s.width + low;
            Floats misses{}, variances{}, explained{};
            for (int k = 0; k < blocks; ++k) {
                const Subcarriers& here = band[k];
                const Complexes miss = load(values + k * count, s.width - low - k * count) * (1 / own.scale)
                    - own.response[k] * here.mean;
                misses += (miss.power() + here.variance * own.response[k].power()) * here.filled;
                own.gradient[k] = miss * here.mean.conj() - own.response[k] * here.variance;
            }
            for (const Modes& modes : own.modes)
                variances += modes.gains.variance;
            const float variance = std::min(sum(variances) / used, symbol < s.training ? 1 : INFINITY);
            const float missed = sum(misses), misfit = elements ? missed / elements : own.misfit;
            const float surprise = std::max(misfit * own.trust / outlier, 1.f);
            const float precision = own.precisions[symbol]
                = information * information / (information + unevenness * variance + tiny) / surprise;
            for (int g = 0; g < groups; ++g) {
                const int rows = blocks * count;
                const Complexes pulls = mix(&by_subcarrier[std::size_t(g) * rows], own.gradient.data(), rows, -1);
                Modes& modes = own.modes[g];
                const Complexes observed = own.observed[std::size_t(symbol) * groups + g] = modes.expected + pulls * step;
                modes.gains.update(observed - modes.gains.level, precision);
                explained += pulls.power();
            }
            own.residual += std::max(missed - sum(explained) / if_known * share, 0.f);
            own.misfit += misfit_memory * (misfit / surprise - own.misfit);
        }
    }

    // All choices run side by side, since each step of one waits for its last.
    SPARSECHAN_INLINE float likeliest_doppler()
    {
        costs.assign(s.choices.size(), {}), trials.resize(s.choices.size());
        for (const Antenna& own : antennas)
            for (int g = 0; g < groups; ++g) {
                for (std::size_t each = 0; each < trials.size(); ++each)
                    trials[each] = kalman::unknown_gains(own.modes[g].powers, s.choices[each]);
                for (std::size_t symbol = 0; symbol < own.precisions.size(); ++symbol)
                    for (std::size_t each = 0; each < trials.size(); ++each) {
                        const float precision = own.precisions[symbol];
                        const Complexes error = own.observed[symbol * groups + g] - trials[each].level;
                        costs[each].add(error.power() * precision, trials[each].update(error, precision));
                        trials[each].predict();
                    }
            }
        double least = INFINITY, best = s.choices[0];
        for (std::size_t each = 0; each < costs.size(); ++each)
            if (const double cost = costs[each].total(); cost < least)
                least = cost, best = s.choices[each];
        return best;
    }

    SPARSECHAN_INLINE void smooth()
    {
        for (int rx = 0; rx < s.antennas; ++rx) {
            Antenna& own = antennas[rx];
            const float scatter = std::max<float>(freedom < min_freedom ? 1 : own.residual / freedom, min_noise_share);
            b.seen_noise[rx] = b.noise[rx] * scatter + tiny;
            for (float& precision : own.precisions)
                precision /= scatter;
        }
        const float doppler = likeliest_doppler();
        filtered.resize(std::max(filtered.size(), std::size_t(b.symbols) * groups));
        for (int rx = 0; rx < s.antennas; ++rx) {
            Antenna& own = antennas[rx];
            for (Modes& modes : own.modes)
                modes.gains = kalman::unknown_gains(modes.powers, doppler);
            for (std::size_t symbol = 0, at = 0; symbol < own.precisions.size(); ++symbol)
                for (Modes& modes : own.modes) {
                    modes.gains.update(own.observed[at] - modes.gains.level, own.precisions[symbol]);
                    filtered[at++] = {modes.gains.level, modes.gains.variance, modes.gains.covariance};
                    modes.gains.predict();
                }
            later.assign(groups, {});
            for (std::ptrdiff_t symbol = b.symbols - 1; symbol >= 0; --symbol) {
                Floats variances{};
                for (int g = 0; g < groups; ++g) {
                    Filtered line = filtered[symbol * groups + g];
                    later[g].smooth(line.level, line.variance, line.covariance, own.observed[symbol * groups + g],
                                    own.precisions[symbol]);
                    store(line.level * own.scale, b.gains + (rx * s.symbols + symbol) * s.modes + g * count,
                          s.modes - g * count);
                    variances += line.variance;
                }
                b.error[rx * s.symbols + symbol] = sum(variances) * b.noise[rx];
            }
        }
    }

    const Setting& s;
    Burst b{};
    const float used;
    const int groups, low; // Of eight modes; the first used subcarrier.
    int blocks;            // Of eight subcarriers, from there.
    double freedom = 0;
    bool is_ladder = false;
    std::vector<Antenna> antennas;
    std::vector<Subcarriers> band;
    std::vector<Complexes> by_mode, by_subcarrier, gains; // The shapes as [block, mode] and as [group, subcarrier].
    std::vector<kalman::Gains> trials;
    std::vector<kalman::Cost> costs;
    std::vector<kalman::Later> later;
    std::vector<Filtered> filtered;
};

} // namespace sparsechan::burst

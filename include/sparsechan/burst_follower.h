// Follows a burst's channel on its pilots and soft decisions. The twin is kernel/burst_follow.py, which explains the
// model and the constants.
#pragma once

#include <sparsechan/kalman_line.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>

namespace sparsechan::burst {

constexpr double phase_jitter = 0.015, phase_slope = 0.1, phase_wander = 0.002;
constexpr double tilt_doubt = 0.1, tilt_wander = 0.003, min_likeness = 0.7, fading_doubt = 30;
constexpr float scatter_memory = 0.25f, outlier = 3, min_information = 0.5f, min_freedom = 8;

// Rows of complex numbers with the real and imaginary parts apart, so that loops along a row vectorise.
struct Rows {
    Rows(int rows, int width) : width(width), parts(2 * std::size_t(rows) * width) {}
    SPARSECHAN_INLINE float* re(int row = 0) { return parts.data() + 2 * std::size_t(row) * width; }
    SPARSECHAN_INLINE float* im(int row = 0) { return re(row) + width; }

    SPARSECHAN_INLINE void load(int row, const Complex* values, float scale = 1)
    {
        const float* pairs = reinterpret_cast<const float*>(values);
        float *real = re(row), *imag = im(row);
#pragma omp simd
        for (int k = 0; k < width; ++k) {
            real[k] = pairs[2 * k] * scale;
            imag[k] = pairs[2 * k + 1] * scale;
        }
    }

    const int width;
    std::vector<float> parts;
};

// exp(x) for x <= 0, to five digits, in a form that vectorises.
SPARSECHAN_INLINE float decay(float x)
{
    // Limits x to -60, NaN included, without a branch: negative floats are ordered as their bits are.
    uint32_t pattern;
    x = -std::abs(x);
    std::memcpy(&pattern, &x, sizeof x);
    pattern = std::min(pattern, 0xc2700000u);
    std::memcpy(&x, &pattern, sizeof x);
    const float exponent = x * 1.442695f + 127;
    const int32_t whole = int32_t(exponent), bits = whole << 23;
    const float part = exponent - float(whole);
    float power;
    std::memcpy(&power, &bits, sizeof power);
    return power * (1.0000026f + part * (0.6930038f + part * (0.2414428f + part * (0.0520115f + part * 0.0135342f))));
}

struct Burst {
    int antennas, symbols, width, modes, points, guided;
    const Complex *received, *known, *constellation, *shapes, *guide;
    const bool *data, *used;
    const double *powers, *noise;
    double agility, drift;
    bool anchored;
    Complex* steadied;
};

class Follower {
public:
    SPARSECHAN_INLINE explicit Follower(const Burst& burst)
        : looks(std::size_t(burst.antennas) * burst.symbols * burst.modes), precisions(burst.antennas * burst.symbols),
          b(burst), width(b.width), used(std::count(b.used, b.used + width, true)), shapes(b.modes, width),
          by_carrier(width, (b.modes + lanes - 1) / lanes * lanes), pulls(1, by_carrier.width),
          y(b.antennas, width), h(b.antennas, width), first(b.antennas, width),
          sent(1, width), matched(1, width), work(1, width), strength(width),
          energy(width), spread(width), top(width), total(width), counted(width), frequency(width),
          recent(b.antennas, 1), left(b.antennas)
    {
        for (int mode = 0; mode < b.modes; ++mode) {
            shapes.load(mode, b.shapes + std::size_t(mode) * width);
            for (int k = 0; k < width; ++k)
                by_carrier.re(k)[mode] = shapes.re(mode)[k], by_carrier.im(k)[mode] = shapes.im(mode)[k];
        }
        for (int k = 0; k < width; ++k)
            frequency[k] = float(k - width / 2) / width;
        for (std::size_t rx = 0; rx < std::size_t(b.antennas); ++rx)
            gains.emplace_back(b.powers + rx * b.modes, b.modes, b.agility);
        phase.slope_doubt = phase_slope * phase_slope;
        tilt.slope_doubt = b.drift * b.drift;
    }

    SPARSECHAN_INLINE void run()
    {
        for (int symbol = 0; symbol < b.symbols; ++symbol) {
            const bool* data = b.data + std::size_t(symbol) * width;
            predict(symbol);
            if (!symbol)
                first.parts = h.parts;
            turn(phase.level, tilt.level);
            sent.load(0, b.known + std::size_t(symbol) * width);
            for (int k = 0; k < width; ++k) {
                energy[k] = sent.re()[k] * sent.re()[k] + sent.im()[k] * sent.im()[k];
                spread[k] = 0;
            }
            steady(false);
            if (std::find(data, data + width, true) != data + width) {
                decide(data);
                steady(true);
            }
            correct(symbol);
        }
    }

    // The noise that was seen, over that which was expected.
    double scatter(int rx) const { return freedom < min_freedom ? 1 : left[rx] / freedom; }

    std::vector<Complex> looks;
    std::vector<double> precisions;
    Line phase, tilt;

private:
    SPARSECHAN_INLINE void predict(int symbol)
    {
        if (symbol) {
            phase.predict(phase_jitter * phase_jitter, phase_wander * phase_wander);
            tilt.predict(0, tilt_wander * tilt_wander * b.drift * b.drift);
        }
        std::fill(h.parts.begin(), h.parts.end(), 0.f);
        for (int rx = 0; rx < b.antennas; ++rx) {
            y.load(rx, b.received + (std::size_t(rx) * b.symbols + symbol) * width, 1 / std::sqrt(b.noise[rx]));
            float *re = h.re(rx), *im = h.im(rx);
            Complex* expected = &looks[(std::size_t(rx) * b.symbols + symbol) * b.modes];
            for (int mode = 0; mode < b.modes; ++mode) {
                const Complex gain = expected[mode] = symbol < b.guided
                    ? b.guide[(std::size_t(rx) * b.guided + symbol) * b.modes + mode]
                    : Complex(gains[rx].part(Gains::real)[mode], gains[rx].part(Gains::imag)[mode]);
                const float *shape_re = shapes.re(mode), *shape_im = shapes.im(mode);
                const float gain_re = gain.real(), gain_im = gain.imag();
#pragma omp simd
                for (int k = 0; k < width; ++k) {
                    re[k] += gain_re * shape_re[k] - gain_im * shape_im[k];
                    im[k] += gain_re * shape_im[k] + gain_im * shape_re[k];
                }
            }
        }
    }

    // Turns the symbol back by a phase and a tilt, and combines the antennas.
    SPARSECHAN_INLINE void turn(double by_phase, double by_tilt)
    {
        float *turn_re = work.re(), *turn_im = work.im(), *sum_re = matched.re(), *sum_im = matched.im();
        const Complex edge = std::polar(1.f, float(std::remainder(-by_phase - by_tilt * frequency[0], 2 * M_PI)));
        turn_re[0] = edge.real(), turn_im[0] = edge.imag();
        auto step = std::polar(1.0, -by_tilt / width);
        for (int done = 1; done < width; done *= 2, step *= step) {
            const float step_re = step.real(), step_im = step.imag();
            for (int k = 0; k < std::min(done, width - done); ++k) {
                turn_re[done + k] = turn_re[k] * step_re - turn_im[k] * step_im;
                turn_im[done + k] = turn_re[k] * step_im + turn_im[k] * step_re;
            }
        }
        std::fill(matched.parts.begin(), matched.parts.end(), 0.f);
        std::fill(strength.begin(), strength.end(), 0.f);
        for (int rx = 0; rx < b.antennas; ++rx) {
            float *re = y.re(rx), *im = y.im(rx), *power = strength.data();
            const float *h_re = h.re(rx), *h_im = h.im(rx), trust = 1 / std::max(recent[rx], 1.f);
#pragma omp simd
            for (int k = 0; k < width; ++k) {
                const float real = re[k] * turn_re[k] - im[k] * turn_im[k];
                const float imag = re[k] * turn_im[k] + im[k] * turn_re[k];
                re[k] = real;
                im[k] = imag;
                sum_re[k] += trust * (h_re[k] * real + h_im[k] * imag);
                sum_im[k] += trust * (h_re[k] * imag - h_im[k] * real);
                power[k] += trust * (h_re[k] * h_re[k] + h_im[k] * h_im[k]);
            }
        }
    }

    // Corrects the phase from the cells that are known so far, and then, if these are all, the tilt.
    SPARSECHAN_INLINE void steady(bool with_tilt)
    {
        float along = 0, across = 0, weight = 0, moment = 0, lever = 0, inertia = 0;
        const float *x_re = sent.re(), *x_im = sent.im(), *re = matched.re(), *im = matched.im();
#pragma omp simd reduction(+ : along, across, weight, moment, lever, inertia)
        for (int k = 0; k < width; ++k) {
            const float imag = x_re[k] * im[k] - x_im[k] * re[k], own = strength[k] * (energy[k] - spread[k]);
            along += x_re[k] * re[k] + x_im[k] * im[k];
            across += imag;
            weight += own;
            moment += imag * frequency[k];
            lever += own * frequency[k];
            inertia += own * frequency[k] * frequency[k];
        }
        if (!(weight > 0 && std::isfinite(weight + along + across)))
            return;
        const double error = std::atan2(across, along), precision = 2.0 * weight;
        // A jump that the doubt cannot explain is believed.
        phase.level_doubt = std::max(phase.level_doubt, error * error / 4 - outlier / precision);
        const double moved = phase.update(error, precision), centred = inertia - lever * (lever / weight);
        double tilted = 0;
        if (with_tilt && centred > 1e-4 * weight) {
            const auto [absorbed, change] = b.anchored ? absorbed_tilt() : std::pair(0.0, 0.0);
            const double seen = std::clamp((moment - across * (lever / weight)) / centred + absorbed, -1.0, 1.0);
            tilted = tilt.update(seen, 1 / (0.5 / centred + tilt_doubt * tilt_doubt + fading_doubt * change));
            tilt.slope = std::clamp(tilt.slope, -2 * b.drift, 2 * b.drift);
        }
        turn(moved, tilted);
    }

    // The tilt that the gains have taken on since the first symbol, and the share of their change that is no tilt.
    SPARSECHAN_INLINE std::pair<double, double> absorbed_tilt()
    {
        std::complex<double> total, moment;
        double then = 0, lever = 0, inertia = 0, now = 0;
        for (int rx = 0; rx < b.antennas; ++rx) {
            const float *a_re = first.re(rx), *a_im = first.im(rx), *re = h.re(rx), *im = h.im(rx);
            const float* f = frequency.data();
            float along = 0, across = 0, along_f = 0, across_f = 0, old = 0, old_f = 0, old_ff = 0, fresh = 0;
#pragma omp simd reduction(+ : along, across, along_f, across_f, old, old_f, old_ff, fresh)
            for (int k = 0; k < width; ++k) {
                const float real = a_re[k] * re[k] + a_im[k] * im[k], imag = a_re[k] * im[k] - a_im[k] * re[k];
                const float own = a_re[k] * a_re[k] + a_im[k] * a_im[k];
                along += real, across += imag, along_f += real * f[k], across_f += imag * f[k];
                old += own, old_f += own * f[k], old_ff += own * f[k] * f[k], fresh += re[k] * re[k] + im[k] * im[k];
            }
            const double trust = 1 / std::max(recent[rx], 1.f);
            total += trust * std::complex<double>(along, across);
            moment += trust * std::complex<double>(along_f, across_f);
            then += trust * old, lever += trust * old_f, inertia += trust * old_ff, now += trust * fresh;
        }
        inertia -= lever * lever / then;
        const double lean = (moment * std::conj(total)).imag() / std::norm(total) * then;
        const double likeness = std::norm(total) / (then * now);
        if (!(likeness > min_likeness && inertia > 0))
            return {0, 0};
        return {lean / inertia, std::max(1 - likeness * (1 + lean * lean / inertia / then), 0.0)};
    }

    // Fills in each data cell's expected point, its expected energy and its variance.
    SPARSECHAN_INLINE void decide(const bool* data)
    {
        const float *re = matched.re(), *im = matched.im(), *power = strength.data();
        float *mean_re = work.re(), *mean_im = work.im(), *square = spread.data();
        float *most = top.data(), *sum = total.data();
        std::fill(top.begin(), top.end(), -INFINITY);
        std::fill(total.begin(), total.end(), 0.f);
        std::fill(work.parts.begin(), work.parts.end(), 0.f);
        for (int each = 0; each < b.points; ++each) {
            const float i = b.constellation[each].real(), q = b.constellation[each].imag(), own = i * i + q * q;
#pragma omp simd
            for (int k = 0; k < width; ++k) {
                const float fit = 2 * (i * re[k] + q * im[k]) - own * power[k];
                most[k] = fit > most[k] ? fit : most[k];
            }
        }
        for (int each = 0; each < b.points; ++each) {
            const float i = b.constellation[each].real(), q = b.constellation[each].imag(), own = i * i + q * q;
#pragma omp simd
            for (int k = 0; k < width; ++k) {
                const float chance = decay(2 * (i * re[k] + q * im[k]) - own * power[k] - most[k]);
                sum[k] += chance;
                mean_re[k] += chance * i;
                mean_im[k] += chance * q;
                square[k] += chance * own;
            }
        }
        float *x_re = sent.re(), *x_im = sent.im(), *own = energy.data();
        const uint8_t* open = reinterpret_cast<const uint8_t*>(data);
#pragma omp simd
        for (int k = 0; k < width; ++k) {
            // What is known of a data cell is zero, so the decision can be added.
            const float scale = open[k] / sum[k], i = mean_re[k] * scale, q = mean_im[k] * scale;
            const float variance = square[k] * scale - i * i - q * q;
            x_re[k] += i;
            x_im[k] += q;
            own[k] += square[k] * scale;
            square[k] = 0.5f * (variance + std::abs(variance));
        }
    }

    // Measures each mode's gain in this symbol, and updates its line.
    SPARSECHAN_INLINE void correct(int symbol)
    {
        float cells = 0, mean_energy = 0, information = 0;
#pragma omp simd reduction(+ : cells, mean_energy, information)
        for (int k = 0; k < width; ++k) {
            cells += counted[k] = energy[k] > 0 ? 1.f : 0.f;
            mean_energy += energy[k];
            information += energy[k] * (1 - spread[k] * strength[k]);
        }
        const float share = cells / std::max(used, 1);
        freedom += std::max(cells - b.modes * share * share, 0.f);
        information = cells ? std::max(min_information * mean_energy, information) / cells : 1;
        mean_energy = cells ? mean_energy / cells : 1;
        const float step = 1 / information;
        for (int rx = 0; rx < b.antennas; ++rx) {
            const std::size_t at = std::size_t(rx) * b.symbols + symbol;
            Complex* look = &looks[at * b.modes];
            const float misfit = gradient(rx), mean_misfit = cells ? misfit / cells : recent[rx];
            const float surprise = std::max(mean_misfit / (outlier * std::max(recent[rx], 1.f)), 1.f);
            const double precision = precisions[at] = information * share / surprise;
            float explained = 0;
            project();
            for (int mode = 0; mode < b.modes; ++mode) {
                const Complex pull(pulls.re()[mode], pulls.im()[mode]);
                explained += std::norm(pull);
                look[mode] += pull * step;
            }
            gains[rx].step(look, precision);
            left[rx] += std::max(misfit - explained / mean_energy, 0.f);
            recent[rx] += scatter_memory * (mean_misfit / surprise - recent[rx]);
            const float scale = std::sqrt(b.noise[rx]);
            const float *re = y.re(rx), *im = y.im(rx);
            float* out = reinterpret_cast<float*>(b.steadied + at * width);
#pragma omp simd
            for (int k = 0; k < width; ++k)
                out[2 * k] = re[k] * scale, out[2 * k + 1] = im[k] * scale;
        }
    }

    // Leaves the likelihood's gradient in `work`, and returns the expected squared misfit of the prediction.
    SPARSECHAN_INLINE float gradient(int rx)
    {
        const float *x_re = sent.re(), *x_im = sent.im(), *h_re = h.re(rx), *h_im = h.im(rx);
        const float *y_re = y.re(rx), *y_im = y.im(rx);
        float *re = work.re(), *im = work.im(), misfit = 0;
#pragma omp simd reduction(+ : misfit)
        for (int k = 0; k < width; ++k) {
            const float real = y_re[k] - (h_re[k] * x_re[k] - h_im[k] * x_im[k]);
            const float imag = y_im[k] - (h_re[k] * x_im[k] + h_im[k] * x_re[k]);
            const float own = real * real + imag * imag + spread[k] * (h_re[k] * h_re[k] + h_im[k] * h_im[k]);
            misfit += own * counted[k];
            re[k] = x_re[k] * real + x_im[k] * imag - spread[k] * h_re[k];
            im[k] = x_re[k] * imag - x_im[k] * real - spread[k] * h_im[k];
        }
        return misfit;
    }

    // Projects `work` on the shapes, a block of them at a time, so that no sum runs across a vector's lanes.
    SPARSECHAN_INLINE void project()
    {
        typedef float Lanes __attribute__((vector_size(lanes * sizeof(float)), aligned(4), may_alias));
        const float *re = work.re(), *im = work.im();
        for (int mode = 0; mode < b.modes; mode += lanes) {
            Lanes re_re{}, im_im{}, re_im{}, im_re{};
            for (int k = 0; k < width; ++k) {
                const Lanes shape_re = *reinterpret_cast<Lanes*>(by_carrier.re(k) + mode);
                const Lanes shape_im = *reinterpret_cast<Lanes*>(by_carrier.im(k) + mode);
                re_re += shape_re * re[k], im_im += shape_im * im[k];
                re_im += shape_re * im[k], im_re += shape_im * re[k];
            }
            *reinterpret_cast<Lanes*>(pulls.re() + mode) = re_re + im_im;
            *reinterpret_cast<Lanes*>(pulls.im() + mode) = re_im - im_re;
        }
    }

    static constexpr int lanes = 8;
    const Burst b;
    const int width, used;
    Rows shapes, by_carrier, pulls, y, h, first, sent, matched, work;
    std::vector<float> strength, energy, spread, top, total, counted, frequency;
    std::vector<float> recent;
    std::vector<double> left;
    double freedom = 0;
    std::vector<Gains> gains;
};

} // namespace sparsechan::burst

// Kalman tracking of a burst's channel from its pilots and soft decisions. The twin is kernel/burst_follow.py,
// which explains the model and the constants.
#include <sparsechan/kalman_line.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstdint>
#include <cstring>

namespace sparsechan {
namespace {

using namespace kalman;
using Complex = std::complex<float>;

constexpr double phase_jitter = 0.015, phase_slope = 0.1, phase_wander = 0.002;
constexpr double tilt_doubt = 0.1, tilt_wander = 0.003;
constexpr float scatter_memory = 0.25f, outlier = 3, min_information = 0.5f, min_freedom = 8;

// Rows of complex numbers with the real and imaginary parts apart, so that loops along a row vectorise.
struct Rows {
    Rows(int rows, int width) : width(width), parts(2 * std::size_t(rows) * width) {}
    float* re(int row = 0) { return parts.data() + 2 * std::size_t(row) * width; }
    float* im(int row = 0) { return re(row) + width; }

    void load(int row, const Complex* values, float scale = 1)
    {
        for (int k = 0; k < width; ++k) {
            re(row)[k] = values[k].real() * scale;
            im(row)[k] = values[k].imag() * scale;
        }
    }

    int width;
    std::vector<float> parts;
};

// exp(x) for x <= 0, to five digits, in a form that vectorises.
SPARSECHAN_INLINE float decay(float x)
{
    const float exponent = (x > -60 ? (x < 0 ? x : 0) : -60) * 1.442695f + 127;
    const int32_t whole = int32_t(exponent), bits = whole << 23;
    const float part = exponent - float(whole);
    float power;
    std::memcpy(&power, &bits, sizeof power);
    return power * (1.0000026f + part * (0.6930038f + part * (0.2414428f + part * (0.0520115f + part * 0.0135342f))));
}

struct Burst {
    int antennas, symbols, width, modes, points, guided;
    const Complex *received, *known, *constellation, *shapes, *guide;
    const bool* data;
    const double *powers, *noise;
    double agility, drift;
    Complex *steadied, *looks;
    double *precisions, *angles, *scatter;
};

class Follower {
public:
    explicit Follower(const Burst& burst)
        : b(burst), width(b.width), shapes(b.modes, width), y(b.antennas, width), h(b.antennas, width), sent(1, width),
          matched(1, width), work(1, width), strength(width), energy(width), spread(width), top(width), total(width),
          frequency(width), expected(b.modes * b.antennas), recent(b.antennas, 1), left(b.antennas)
    {
        for (int mode = 0; mode < b.modes; ++mode)
            shapes.load(mode, b.shapes + std::size_t(mode) * width);
        for (int k = 0; k < width; ++k) {
            frequency[k] = float(k - width / 2) / width;
            int mode = 0;
            while (mode < b.modes && shapes.re(mode)[k] == 0 && shapes.im(mode)[k] == 0)
                ++mode;
            used += mode < b.modes;
        }
        for (int each = 0; each < b.antennas * b.modes; ++each)
            gains.push_back(unknown_gain(b.powers[each], b.agility));
        phase.doubt = {0, 0, phase_slope * phase_slope};
        tilt.doubt = {0, 0, b.drift * b.drift};
    }

    SPARSECHAN_INLINE void run()
    {
        for (int symbol = 0; symbol < b.symbols; ++symbol) {
            const bool* data = b.data + std::size_t(symbol) * width;
            predict(symbol);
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
            b.angles[2 * symbol] = phase.level;
            b.angles[2 * symbol + 1] = tilt.level;
        }
        for (int rx = 0; rx < b.antennas; ++rx)
            b.scatter[rx] = b.noise[rx] * (freedom < min_freedom ? 1 : left[rx] / freedom);
    }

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
            for (int mode = 0; mode < b.modes; ++mode) {
                const int each = rx * b.modes + mode;
                if (symbol)
                    gains[each].predict(0, gain_wander(b.powers[each], b.agility));
                const Complex gain = expected[each] = symbol < b.guided
                    ? b.guide[(std::size_t(rx) * b.guided + symbol) * b.modes + mode]
                    : Complex(gains[each].level);
                const float *shape_re = shapes.re(mode), *shape_im = shapes.im(mode);
#pragma omp simd
                for (int k = 0; k < width; ++k) {
                    re[k] += gain.real() * shape_re[k] - gain.imag() * shape_im[k];
                    im[k] += gain.real() * shape_im[k] + gain.imag() * shape_re[k];
                }
            }
        }
    }

    // Turns the symbol back by a phase and a tilt, and combines the antennas.
    SPARSECHAN_INLINE void turn(double by_phase, double by_tilt)
    {
        auto factor = std::polar(1.0, -by_phase - by_tilt * frequency[0]);
        const auto step = std::polar(1.0, -by_tilt / width);
        float *turn_re = work.re(), *turn_im = work.im(), *sum_re = matched.re(), *sum_im = matched.im();
        for (int k = 0; k < width; ++k, factor *= step) {
            turn_re[k] = factor.real();
            turn_im[k] = factor.imag();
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
        phase.doubt.level = std::max(phase.doubt.level, error * error / 4 - outlier / precision);
        const double moved = phase.update(error, precision), centred = inertia - lever * (lever / weight);
        double tilted = 0;
        if (with_tilt && centred > 1e-4 * weight) {
            const double seen = std::clamp((moment - across * (lever / weight)) / centred, -1.0, 1.0);
            tilted = tilt.update(seen, 1 / (0.5 / centred + tilt_doubt * tilt_doubt));
            tilt.slope = std::clamp(tilt.slope, -2 * b.drift, 2 * b.drift);
        }
        turn(moved, tilted);
    }

    // Fills in each data cell's expected point, its expected energy and its variance.
    SPARSECHAN_INLINE void decide(const bool* data)
    {
        const float *re = matched.re(), *im = matched.im(), *power = strength.data();
        float *mean_re = work.re(), *mean_im = work.im(), *square = spread.data(), *most = top.data(), *sum = total.data();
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
        for (int k = 0; k < width; ++k) {
            if (data[k]) {
                const float i = sent.re()[k] = mean_re[k] / sum[k], q = sent.im()[k] = mean_im[k] / sum[k];
                energy[k] = square[k] / sum[k];
                spread[k] = std::max(energy[k] - i * i - q * q, 0.f);
            } else {
                spread[k] = 0;
            }
        }
    }

    // Measures each mode's gain in this symbol, and updates its line.
    SPARSECHAN_INLINE void correct(int symbol)
    {
        float cells = 0, mean_energy = 0, information = 0;
#pragma omp simd reduction(+ : cells, mean_energy, information)
        for (int k = 0; k < width; ++k) {
            cells += energy[k] > 0 ? 1.f : 0.f;
            mean_energy += energy[k];
            information += energy[k] * (1 - spread[k] * strength[k]);
        }
        const float share = cells / std::max(used, 1);
        freedom += std::max(cells - b.modes * share * share, 0.f);
        information = cells ? std::max(min_information * mean_energy, information) / cells : 1;
        mean_energy = cells ? mean_energy / cells : 1;
        for (int rx = 0; rx < b.antennas; ++rx) {
            const std::size_t at = std::size_t(rx) * b.symbols + symbol;
            Complex* look = b.looks + at * b.modes;
            const float misfit = gradient(rx), mean_misfit = cells ? misfit / cells : recent[rx];
            const float surprise = std::max(mean_misfit / (outlier * std::max(recent[rx], 1.f)), 1.f);
            const double precision = b.precisions[at] = information * share / surprise;
            float explained = 0;
            for (int mode = 0; mode < b.modes; ++mode) {
                const Complex pull = project(mode);
                Gain& gain = gains[rx * b.modes + mode];
                explained += std::norm(pull) / mean_energy;
                look[mode] = expected[rx * b.modes + mode] + pull / information;
                gain.update(std::complex<double>(look[mode]) - gain.level, precision);
            }
            left[rx] += std::max(misfit - explained, 0.f);
            recent[rx] += scatter_memory * (mean_misfit / surprise - recent[rx]);
            const float scale = std::sqrt(b.noise[rx]);
            for (int k = 0; k < width; ++k)
                b.steadied[at * width + k] = {y.re(rx)[k] * scale, y.im(rx)[k] * scale};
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
            misfit += own * (energy[k] > 0 ? 1.f : 0.f);
            re[k] = x_re[k] * real + x_im[k] * imag - spread[k] * h_re[k];
            im[k] = x_re[k] * imag - x_im[k] * real - spread[k] * h_im[k];
        }
        return misfit;
    }

    SPARSECHAN_INLINE Complex project(int mode)
    {
        const float *shape_re = shapes.re(mode), *shape_im = shapes.im(mode), *re = work.re(), *im = work.im();
        float real = 0, imag = 0;
#pragma omp simd reduction(+ : real, imag)
        for (int k = 0; k < width; ++k) {
            real += shape_re[k] * re[k] + shape_im[k] * im[k];
            imag += shape_re[k] * im[k] - shape_im[k] * re[k];
        }
        return {real, imag};
    }

    const Burst b;
    const int width;
    int used = 0;
    Rows shapes, y, h, sent, matched, work;
    std::vector<float> strength, energy, spread, top, total, frequency;
    std::vector<Complex> expected;
    std::vector<float> recent;
    std::vector<double> left;
    double freedom = 0;
    std::vector<Gain> gains;
    Line<double> phase, tilt;
};

SPARSECHAN_CLONES void follow(Follower& follower) { follower.run(); }

py::tuple follow_burst(const Array<Complex>& received, const Array<Complex>& known, const Array<bool>& data,
                       const Array<Complex>& points, const Array<Complex>& shapes, const Array<double>& powers,
                       const Array<double>& noise, const Array<Complex>& guide, double agility, double drift)
{
    require(received.ndim() == 3 && received.shape(2) > 0, "received must have the shape [rx, symbol, fft_len]");
    require(received.size() < INT32_MAX && shapes.size() < INT32_MAX, "the burst is too large");
    require(shapes.ndim() == 2 && guide.ndim() == 3, "shapes must have two dimensions, and guide three");
    require(points.ndim() == 1 && points.size() > 0, "points must be a list of one or more");
    require(drift >= 0, "drift must not be negative");
    const int antennas = received.shape(0), symbols = received.shape(1), width = received.shape(2);
    const int modes = shapes.shape(0), guided = guide.shape(1);
    require(has_shape(known, {symbols, width}) && has_shape(data, {symbols, width}) && shapes.shape(1) == width
                && has_shape(powers, {antennas, modes}) && has_shape(noise, {antennas})
                && has_shape(guide, {antennas, guided, modes}),
            "the arrays' shapes do not fit each other");
    Array<Complex> steadied({antennas, symbols, width}), looks({antennas, symbols, modes});
    Array<double> precisions({antennas, symbols}), angles({symbols, 2}), scatter(antennas);
    const Burst burst{antennas, symbols, width, modes, int(points.size()), guided, received.data(), known.data(),
                      points.data(), shapes.data(), guide.data(), data.data(), powers.data(), noise.data(), agility,
                      drift, steadied.mutable_data(), looks.mutable_data(), precisions.mutable_data(),
                      angles.mutable_data(), scatter.mutable_data()};
    {
        py::gil_scoped_release released;
        Follower follower(burst);
        follow(follower);
    }
    return py::make_tuple(steadied, looks, precisions, angles, scatter);
}

const Binding binding([](py::module_& module) { module.def("follow_burst", follow_burst); });

} // namespace
} // namespace sparsechan

// The common phase and the timing of a burst. The twins are in kernel/observe.py and kernel/burst_track.py.
#pragma once

#include <sparsechan/burst/band.h>
#include <sparsechan/burst/links.h>

namespace sparsechan::burst {

class Oscillator {
public:
    SPARSECHAN_INLINE Oscillator(const Setting& s, const Band& band) : band(band), drift(s.drift) {}

    SPARSECHAN_INLINE void start()
    {
        phase = {0, 0, 0, 0, PHASE_SLOPE * PHASE_SLOPE, PHASE_WANDER * PHASE_WANDER};
        timing = {0, 0, 0, 0, drift * drift, std::pow(TIMING_WANDER * drift, 2)};
    }

    SPARSECHAN_INLINE void predict() { phase.predict(PHASE_JITTER * PHASE_JITTER), timing.predict(); }

    // The turns that take so many radians out.
    static SPARSECHAN_INLINE float cycles(double radians)
    {
        const double back = radians * (-0.5 / M_PI);
        return back - std::rint(back);
    }

    // Returns how far the phase moved.
    SPARSECHAN_INLINE float follow_phase(const std::vector<Correlation>& seen)
    {
        Complexes products;
        Floats weights{};
        for (const Correlation& here : seen)
            products += here.product, weights += here.weight;
        const Complex product = sum(products);
        const float precision = 2 * sum(weights);
        if (!(precision > 0 && std::isfinite(precision + product.real() + product.imag())))
            return 0;
        const double error = angle(product), before = phase.level;
        phase.variance = std::max(phase.variance, error * error / 4 - OUTLIER / precision);
        phase.update(error, precision);
        return phase.level - before;
    }

    SPARSECHAN_INLINE void follow_timing(const std::vector<Correlation>& correlations, std::pair<double, double> absorbed)
    {
        Moments moments;
        Floats across{}, torque{};
        for (int k = 0; k < band.blocks; ++k) {
            const Correlation& here = correlations[k];
            moments.add(here.weight, band.at[k].frequency);
            across += here.product.im, torque += here.product.im * band.at[k].frequency;
        }
        const double weight = sum(moments.weight), centre = sum(moments.lever) / weight;
        const double inertia = sum(moments.inertia) - centre * centre * weight;
        if (!(inertia > MIN_SPAN * weight))
            return;
        const auto [taken, change] = absorbed;
        const double seen = std::clamp((sum(torque) - sum(across) * centre) / inertia + taken, -1.0, 1.0);
        const double least = TIMING_ERROR * TIMING_ERROR;
        timing.update(seen, 1 / (0.5 / inertia + least + FADING_PENALTY * change));
        timing.slope = std::clamp(timing.slope, -2 * drift, 2 * drift);
    }

    // The timing that the gains took on since the first symbol, and the share of their change that is no timing.
    SPARSECHAN_INLINE std::pair<double, double> absorbed(const std::vector<Link>& links,
                                                         const std::vector<Antenna>& antennas, int streams) const
    {
        Moments moments;
        Complexes products, torque;
        Floats now{};
        for (std::size_t at = 0; at < links.size(); ++at)
            for (int k = 0; k < band.blocks; ++k) {
                const Link& link = links[at];
                const float trust = antennas[at / streams].trust;
                const Complexes product = link.first[k].conj() * link.response[k] * trust;
                moments.add(link.first[k].power() * trust, band.at[k].frequency);
                products += product, torque += product * band.at[k].frequency;
                now += link.response[k].power() * trust;
            }
        const std::complex<double> total = sum(products), moment = sum(torque);
        const double then = sum(moments.weight), lever = sum(moments.lever);
        const double inertia = sum(moments.inertia) - lever * lever / then;
        const double lean = (moment * std::conj(total)).imag() / std::norm(total) * then;
        const double likeness = std::norm(total) / (then * sum(now));
        if (!(likeness > MIN_LIKENESS && inertia > 0))
            return {0, 0};
        return {lean / inertia, std::max(1 - likeness * (1 + lean * lean / inertia / then), 0.0)};
    }

    kalman::Line<double, double> phase, timing;

private:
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

    const Band& band;
    const double drift;
};

} // namespace sparsechan::burst

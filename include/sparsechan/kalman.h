// A Kalman filter and smoother for values that move along slowly bending lines. The twin is kernel/kalman.py.
#pragma once

#include <sparsechan/lanes.h>

namespace sparsechan::kalman {

using lanes::Complexes;
using lanes::Floats;

template <typename Value, typename Real>
struct Line {
    Value level{}, slope{};
    Real variance{}, covariance{}, slope_variance{}, wander{};

    SPARSECHAN_INLINE void predict(float jitter = 0)
    {
        level += slope;
        variance += 2 * covariance + slope_variance + jitter + wander * (1.f / 3);
        covariance += slope_variance + wander * 0.5f;
        slope_variance += wander;
    }

    // Returns the share of the level's variance that is left.
    SPARSECHAN_INLINE Real update(const Value& error, float precision)
    {
        const Real shrink = 1 / (1 + precision * variance);
        slope_variance -= precision * shrink * covariance * covariance;
        variance *= shrink;
        covariance *= shrink;
        level += error * (precision * variance);
        slope += error * (precision * covariance);
        return shrink;
    }
};

// Eight modes' gains.
using Gains = Line<Complexes, Floats>;

SPARSECHAN_INLINE Gains unknown_gains(const Floats& powers, float doppler)
{
    return {{}, {}, powers, Floats{}, powers * (doppler * doppler), powers * (doppler * doppler * doppler)};
}

// The negative log-likelihood of the observations so far. The logarithm is that of a product with its exponent apart.
struct alignas(Complexes) Cost {
    Floats squares{}, product = Floats{} + 1;
    lanes::Ints exponent{};

    SPARSECHAN_INLINE void add(const Floats& square, const Floats& shrink)
    {
        const lanes::Ints bits = (lanes::Ints)(product * shrink);
        squares += square * shrink;
        exponent += (bits >> 23) - 127;
        product = (Floats)((bits & 0x007fffff) | 0x3f800000);
    }

    SPARSECHAN_INLINE double total() const
    {
        double twos = 0, rest = 1;
        for (int lane = 0; lane < lanes::count; ++lane)
            twos += exponent[lane], rest *= product[lane];
        return lanes::sum(squares) - twos * M_LN2 - std::log(rest);
    }
};

// The backward pass: what later symbols say, as a pull on the level and on the slope, and its information matrix.
struct Later {
    Complexes pull, slope_pull;
    Floats level_info{}, cross_info{}, slope_info{};

    // Smooths the `level` and the `variance` of a filtered line.
    SPARSECHAN_INLINE void smooth(Complexes& level, Floats& variance, const Floats& cross, const Complexes& observed,
                                  float precision)
    {
        const Floats own = variance, kept = 1 - precision * own, slope_gain = precision * cross;
        const Complexes error = observed - level;
        level += pull * own + slope_pull * cross;
        variance = lanes::larger(own - own * (own * level_info + 2 * cross * cross_info) - cross * cross * slope_info,
                                 Floats{});
        pull = error * precision + pull * kept - slope_pull * slope_gain;
        slope_pull += pull;
        const Floats mixed = kept * cross_info - slope_gain * slope_info;
        level_info = kept * (precision + kept * level_info - slope_gain * cross_info) - slope_gain * mixed;
        slope_info += level_info + 2 * mixed;
        cross_info = level_info + mixed;
    }
};

} // namespace sparsechan::kalman

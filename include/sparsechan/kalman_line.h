// A Kalman filter for a value that moves along a slowly bending line. The twin is kernel/kalman_line.py.
#pragma once

#include <sparsechan/binding.h>

#include <algorithm>
#include <complex>
#include <utility>

namespace sparsechan::kalman {

// The covariance of a level and its slope per symbol.
struct Doubt {
    double level, cross, slope;

    void predict(double jitter, double wander)
    {
        level += 2 * cross + slope + jitter + wander / 3;
        cross += slope + wander / 2;
        slope += wander;
    }

    // Returns the gains of the level and of the slope.
    std::pair<double, double> update(double precision)
    {
        const double shrink = 1 / (1 + precision * level);
        const double level_gain = level * precision * shrink, slope_gain = cross * precision * shrink;
        slope -= slope_gain * cross;
        level *= shrink;
        cross *= shrink;
        return {level_gain, slope_gain};
    }
};

template <typename Value>
struct Line {
    Value level{}, slope{};
    Doubt doubt{};

    void predict(double jitter, double wander)
    {
        level += slope;
        doubt.predict(jitter, wander);
    }

    // Returns how far the level moved.
    Value update(Value error, double precision)
    {
        const auto [level_gain, slope_gain] = doubt.update(precision);
        level += error * level_gain;
        slope += error * slope_gain;
        return error * level_gain;
    }
};

using Gain = Line<std::complex<double>>;

inline Gain unknown_gain(double power, double agility) { return {{}, {}, {power, 0, power * agility * agility}}; }
inline double gain_wander(double power, double agility) { return power * agility * agility * agility; }

template <typename T>
bool has_shape(const Array<T>& array, std::initializer_list<py::ssize_t> shape)
{
    return std::equal(shape.begin(), shape.end(), array.shape(), array.shape() + array.ndim());
}

} // namespace sparsechan::kalman

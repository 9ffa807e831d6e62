// A Kalman filter for values that move along slowly bending lines. The twin is kernel/kalman_line.py.
#pragma once

#include <sparsechan/vectorise.h>

#include <algorithm>
#include <complex>
#include <vector>

namespace sparsechan::burst {

using Complex = std::complex<float>;

// A level and its slope per symbol, with their variances and their covariance.
struct Line {
    double level = 0, slope = 0, level_doubt = 0, cross_doubt = 0, slope_doubt = 0;

    SPARSECHAN_INLINE void predict(double jitter, double wander)
    {
        level += slope;
        level_doubt += 2 * cross_doubt + slope_doubt + jitter + wander / 3;
        cross_doubt += slope_doubt + wander / 2;
        slope_doubt += wander;
    }

    // Returns how far the level moved.
    SPARSECHAN_INLINE double update(double error, double precision)
    {
        const double shrink = 1 / (1 + precision * level_doubt);
        slope_doubt -= precision * shrink * cross_doubt * cross_doubt;
        level_doubt *= shrink;
        cross_doubt *= shrink;
        level += error * precision * level_doubt;
        slope += error * precision * cross_doubt;
        return error * precision * level_doubt;
    }
};

// The lines of one antenna's complex gains. Each of their parts is an array, so that loops over modes vectorise.
class Gains {
public:
    enum Part { real, imag, real_slope, imag_slope, level_doubt, cross_doubt, slope_doubt, wander, shrunk, parts };

    SPARSECHAN_INLINE Gains(const double* powers, int modes, double agility)
        : modes(modes), values(std::size_t(parts) * modes)
    {
        for (int mode = 0; mode < modes; ++mode) {
            part(level_doubt)[mode] = powers[mode];
            part(slope_doubt)[mode] = powers[mode] * agility * agility;
            part(wander)[mode] = powers[mode] * agility * agility * agility;
            part(shrunk)[mode] = 1;
        }
    }

    // `shrunk` is the product of what each update has left of the level's doubt.
    SPARSECHAN_INLINE double* part(Part which) { return values.data() + std::size_t(which) * modes; }

    // Takes in one symbol's looks and moves on to the next. Returns the sum of the squared errors over their
    // variances. If `kept` is given, it gets the two parts of the level and its two doubts as they are in between.
    SPARSECHAN_INLINE double step(const Complex* looks, double precision, double* kept = nullptr)
    {
        double *re = part(real), *im = part(imag), *re_slope = part(real_slope), *im_slope = part(imag_slope);
        double *level = part(level_doubt), *cross = part(cross_doubt), *slope = part(slope_doubt);
        double *product = part(shrunk), cost = 0;
        const double* steps = part(wander);
        const float* look = reinterpret_cast<const float*>(looks);
#pragma omp simd reduction(+ : cost)
        for (int mode = 0; mode < modes; ++mode) {
            const double re_error = look[2 * mode] - re[mode], im_error = look[2 * mode + 1] - im[mode];
            const double shrink = 1 / (1 + precision * level[mode]);
            cost += (re_error * re_error + im_error * im_error) * precision * shrink;
            product[mode] *= shrink;
            slope[mode] -= precision * shrink * cross[mode] * cross[mode];
            level[mode] *= shrink;
            cross[mode] *= shrink;
            re[mode] += re_error * precision * level[mode];
            im[mode] += im_error * precision * level[mode];
            re_slope[mode] += re_error * precision * cross[mode];
            im_slope[mode] += im_error * precision * cross[mode];
        }
        if (kept) {
            std::copy_n(re, 2 * modes, kept);
            std::copy_n(level, 2 * modes, kept + 2 * modes);
        }
#pragma omp simd
        for (int mode = 0; mode < modes; ++mode) {
            re[mode] += re_slope[mode];
            im[mode] += im_slope[mode];
            level[mode] += 2 * cross[mode] + slope[mode] + steps[mode] * (1.0 / 3);
            cross[mode] += slope[mode] + steps[mode] / 2;
            slope[mode] += steps[mode];
        }
        return cost;
    }

private:
    int modes;
    std::vector<double> values;
};

} // namespace sparsechan::burst

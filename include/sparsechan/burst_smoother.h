// Smooths a burst's channel over time. The twin is kernel/burst_smooth.py.
#pragma once

#include <sparsechan/kalman_line.h>

#include <algorithm>
#include <cmath>
#include <memory>

namespace sparsechan::burst {

// For one antenna's looks[symbol, mode], whose precisions are `trust` times those given.
struct Smoother {
    static constexpr int kept_parts = 4;
    static constexpr int symbols_per_logarithm = 16; // Fewer than could make a product underflow.

    const Complex* looks;
    const double *precisions, *powers;
    double trust;
    int symbols, modes;

    // Returns the looks' negative log-likelihood, and fills kept[symbol, part, mode] if that is given.
    SPARSECHAN_INLINE double filter(double agility, double* kept) const
    {
        Gains gains(powers, modes, agility);
        double cost = 0, *shrunk = gains.part(Gains::shrunk);
        for (int symbol = 0; symbol < symbols; ++symbol) {
            const std::size_t at = std::size_t(symbol) * modes;
            cost += gains.step(looks + at, trust * precisions[symbol], kept ? kept + kept_parts * at : nullptr);
            if ((symbols - 1 - symbol) % symbols_per_logarithm == 0) {
                for (int mode = 0; mode < modes; shrunk[mode++] = 1)
                    cost -= kept ? 0 : std::log(shrunk[mode]);
            }
        }
        return cost;
    }

    // The Rauch-Tung-Striebel pass, in its form that needs no inverse of a covariance. The levels come out scaled.
    SPARSECHAN_INLINE void smooth(double agility, double scale, Complex* levels, float* variances) const
    {
        const std::unique_ptr<double[]> filtered(new double[std::size_t(kept_parts) * symbols * modes]);
        filter(agility, filtered.get());
        // What later symbols say: a pull on the level and on the slope, and its information matrix.
        std::vector<double> later(7 * std::size_t(modes));
        double *pull_re = later.data(), *pull_im = pull_re + modes;
        double *lean_re = pull_im + modes, *lean_im = lean_re + modes;
        double *level_info = lean_im + modes, *cross_info = level_info + modes, *slope_info = cross_info + modes;
        for (int symbol = symbols - 1; symbol >= 0; --symbol) {
            const std::size_t at = std::size_t(symbol) * modes;
            const double *re = &filtered[kept_parts * at], *im = re + modes;
            const double *level = im + modes, *cross = level + modes;
            const double precision = trust * precisions[symbol];
            const float* look = reinterpret_cast<const float*>(looks + at);
            float* out = reinterpret_cast<float*>(levels + at);
#pragma omp simd
            for (int m = 0; m < modes; ++m) {
                out[2 * m] = scale * (re[m] + level[m] * pull_re[m] + cross[m] * lean_re[m]);
                out[2 * m + 1] = scale * (im[m] + level[m] * pull_im[m] + cross[m] * lean_im[m]);
                const float variance = level[m] - level[m] * (level[m] * level_info[m] + 2 * cross[m] * cross_info[m])
                    - cross[m] * cross[m] * slope_info[m];
                variances[at + m] = variance > 0 ? variance : 0;
                const double kept = 1 - precision * level[m], slope_gain = precision * cross[m];
                pull_re[m] = precision * (look[2 * m] - re[m]) + kept * pull_re[m] - slope_gain * lean_re[m];
                pull_im[m] = precision * (look[2 * m + 1] - im[m]) + kept * pull_im[m] - slope_gain * lean_im[m];
                lean_re[m] += pull_re[m];
                lean_im[m] += pull_im[m];
                const double mixed = kept * cross_info[m] - slope_gain * slope_info[m];
                level_info[m] = kept * (precision + kept * level_info[m] - slope_gain * cross_info[m])
                    - slope_gain * mixed;
                slope_info[m] += level_info[m] + 2 * mixed;
                cross_info[m] = level_info[m] + mixed;
            }
        }
    }
};

} // namespace sparsechan::burst

// What the burst tracker is given. kernel/burst_track.py explains the arguments.
#pragma once

#include <sparsechan/burst/decisions.h>
#include <sparsechan/constants.h>

#include <vector>

namespace sparsechan::burst {

SPARSECHAN_CONSTANTS("kernel.burst_track", double, PHASE_JITTER, PHASE_SLOPE, PHASE_WANDER, TIMING_ERROR, TIMING_WANDER,
                     MIN_LIKENESS, FADING_PENALTY, MIN_SPAN);
SPARSECHAN_CONSTANTS("kernel.burst_track", float, MISFIT_MEMORY, MIN_FREEDOM, MIN_NOISE_SHARE, MIN_INFORMATION);
SPARSECHAN_CONSTANTS("kernel.observe", float, OUTLIER);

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

} // namespace sparsechan::burst

// What the burst tracker is given. kernel/burst_track.py explains the arguments.
#pragma once

#include <sparsechan/burst/decisions.h>

#include <vector>

namespace sparsechan::burst {

// The twins' constants, which the binding reads from them.
struct Tuning {
    double phase_jitter, phase_slope, phase_wander, timing_error, timing_wander, min_likeness, fading_penalty, min_span;
    float misfit_memory, min_freedom, min_noise_share, outlier, min_information;
};

// What all bursts of a call share.
struct Setting {
    int antennas, streams, width, modes, settling, training;
    std::ptrdiff_t symbols; // Of all bursts together.
    const Complex *shapes, *shifts;
    const bool* used;
    const double* shares;
    double drift;
    std::vector<double> choices;
    Tuning tuning;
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

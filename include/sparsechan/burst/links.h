// What the burst tracker knows of each link and each antenna.
#pragma once

#include <sparsechan/burst/smoother.h>

namespace sparsechan::burst {

struct Modes {
    kalman::Gains gains;
    Complexes first, expected;
};
struct Link : Observations {
    std::vector<Complexes> response, first;
    std::vector<Modes> modes;
};
struct Antenna {
    float scale = 1, misfit = 1, trust = 1;
    double residual = 0;
};

// Of what came and what was expected on a block of subcarriers.
struct Correlation {
    Complexes product;
    Floats weight{};
};

} // namespace sparsechan::burst

// One batch for the equalizer. kernel/equalize.py explains the arguments and the constants.
#pragma once

#include <sparsechan/constants.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstdint>
#include <cstring>
#include <limits>
#include <vector>

namespace sparsechan::equalizer {

using Complex = std::complex<float>;
using Index = std::ptrdiff_t;

enum Detector { MATCHED, ZERO_FORCING, MMSE };
SPARSECHAN_CONSTANTS("kernel.equalize", float, MIN_NOISE_SHARE, MIN_PIVOT_SHARE, MAX_NOISE);
constexpr float INFINITE = std::numeric_limits<float>::infinity(), INVALID = std::numeric_limits<float>::quiet_NaN();
constexpr int ROLE_BITS = 2, ROLE_MASK = 3, SECOND_ANTENNAS = 2;

struct Job {
    Index antennas, transmitters, symbols, rank, fft_len, start, stop;
    std::vector<const Complex*> received;
    const Complex *rows, *weights, *whitening;
    const float *error_profile, *error_scale, *noise_variance;
    const std::int32_t* layout;
    int detector;
    bool alamouti;
    std::vector<Complex*> cells;
    std::vector<float*> noise;

    Index links() const { return antennas * transmitters; }
    Index unknowns() const { return alamouti ? 2 : transmitters; }
};

// The same loops, for the narrowest vectors of any processor, and for those of AVX2 where the compiler can.
void run_anywhere(const Job& job);
#if defined(__x86_64__) && !defined(__clang__)
#define SPARSECHAN_HAS_AVX2
void run_with_avx2(const Job& job);
#endif

} // namespace sparsechan::equalizer

// One call of the equalizer, and its working memory. kernel/equalize.py explains the arguments and the constants.
#pragma once

#include <sparsechan/fft.h>
#include <sparsechan/tile.h>

#include <cmath>
#include <limits>
#include <vector>

namespace sparsechan::equalizer {

using namespace tiles;
using Index = std::ptrdiff_t;

enum Detector { MATCHED, ZERO_FORCING, MMSE };
constexpr float MAX_SNR = 1e6f, MIN_PIVOT_SHARE = 5e-7f, MAX_NOISE = 1e5f;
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

    Index tiles() const { return (stop - start + WIDTH - 1) / WIDTH; }
    Index links() const { return antennas * transmitters; }
    Index unknowns() const { return alamouti ? 2 : transmitters; }
    Index column(Index tile) const { return start + tile * WIDTH; }
    int lanes(Index tile) const { return static_cast<int>(std::min<Index>(WIDTH, stop - column(tile))); }
};

// What one cell gives to its Alamouti pair, each as a line over the band with a tile's margin at both ends.
enum Term { POWER_0, POWER_1, CROSS_RE, CROSS_IM, MATCHED_0_RE, MATCHED_0_IM, MATCHED_1_RE, MATCHED_1_IM, TERMS };

struct Scratch {
    std::vector<Tile> rows, whitening;     // [tile][link][row], [tile][rx][rx]
    std::vector<Reals> errors, noise;      // [tile][link], [tile][rx]
    std::vector<Tile> received, response;  // [rx], [rx][tx]
    std::vector<Tile> gram, matched;       // [stream][stream], [stream]
    std::vector<Reals> variance;           // [rx]
    AlignedVector<float> lines;
    Index line_length;

    void fit(const Job& job)
    {
        rows.resize(job.tiles() * job.links() * job.rank);
        whitening.resize(job.whitening ? job.tiles() * job.antennas * job.antennas : 0);
        errors.resize(job.tiles() * job.links());
        noise.resize(job.tiles() * job.antennas);
        received.resize(job.antennas);
        response.resize(job.links());
        variance.resize(job.antennas);
        gram.resize(job.unknowns() * job.unknowns());
        matched.resize(job.unknowns());
        line_length = (job.tiles() + 2) * WIDTH;
        lines.resize(job.alamouti ? TERMS * line_length : 0);
    }
    float* line(int term) { return lines.data() + term * line_length + WIDTH; }
};

} // namespace sparsechan::equalizer

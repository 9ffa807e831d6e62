// The equalizer's working memory.
#pragma once

#include <sparsechan/equalizer/lanes.h>

namespace sparsechan::equalizer {
namespace {

// The resource elements of one symbol that fill a vector's lanes. `index` is the first one's in [symbol, fft_len].
struct Place {
    Index group, index;
    int lanes;
};

// What a resource element gives to its Alamouti pair, each as a line over the band with a margin at both ends.
enum Term { POWER_0, POWER_1, CROSS_RE, CROSS_IM, MATCHED_0_RE, MATCHED_0_IM, MATCHED_1_RE, MATCHED_1_IM, TERMS };

// A row that counts in a link's response during one symbol.
struct Weight {
    Index row;
    float re, im;
};
struct Link {
    const Weight *first, *stop;
    float error_scale;
    bool real;
};

struct Scratch {
    std::vector<Values> rows, whitening; // [group][link][row], [group][rx][rx]
    std::vector<Stored> errors, noise;   // [group][link], [group][rx]
    std::vector<Weight> weights;         // Of the symbol at hand, as are the links.
    std::vector<Link> links;
    std::vector<Values> raw, equations; // [rx][unknown, and then what was received]; as in Equations
    std::vector<float> lines;
    Index line_length;

    void fit(const Job& job)
    {
        const Index groups = (job.stop - job.start + LANES - 1) / LANES;
        rows.resize(groups * job.links() * job.rank);
        whitening.resize(job.whitening ? groups * job.antennas * job.antennas : 0);
        errors.resize(groups * job.links());
        noise.resize(groups * job.antennas);
        weights.resize(job.links() * job.rank);
        links.resize(job.links());
        raw.resize(job.antennas * (job.unknowns() + 1));
        equations.resize(job.unknowns() * (job.unknowns() + 2) + 1);
        line_length = ((groups + 2) | 1) * LANES; // An odd length spreads the lines over the cache's sets.
        lines.resize(job.alamouti ? TERMS * line_length : 0);
    }
    float* line(int term) { return lines.data() + term * line_length + LANES; }
};

// gram[unknown][unknown], matched[unknown], and seen[unknown + 1]: one antenna's responses, and then its sample.
// With a constant SIZE they stay in registers; 0 stands for any size.
template <int SIZE>
struct Equations {
    SPARSECHAN_INLINE Equations(const Job& job, Scratch& scratch)
        : any_size_(job.unknowns()), far_(scratch.equations.data())
    {
    }
    SPARSECHAN_INLINE Index size() const { return SIZE ? SIZE : any_size_; }
    SPARSECHAN_INLINE Values& gram(Index i, Index j) { return at(i * size() + j); }
    SPARSECHAN_INLINE Values& matched(Index i) { return at(size() * size() + i); }
    SPARSECHAN_INLINE Values& seen(Index i) { return at(size() * (size() + 1) + i); }

private:
    SPARSECHAN_INLINE Values& at(Index place) { return SIZE ? near_[place] : far_[place]; }

    const Index any_size_;
    Values *const far_, near_[SIZE * (SIZE + 2) + 1];
};

} // namespace
} // namespace sparsechan::equalizer

// The least-squares fit of paths with known delays. kernel/paths.py describes it and holds the twin.
#pragma once

#include <complex>
#include <cstdint>
#include <vector>

namespace sparsechan {

// Subcarriers, as runs of evenly spaced ones.
struct Subcarriers {
    explicit Subcarriers(const std::vector<std::int64_t>& numbers);
    struct Run {
        std::int64_t first;
        int count;
    };
    std::vector<Run> runs;
    std::int64_t step = 1;
    int size;
};

class PathFit {
public:
    // `observed` is [link, pilot]. There must be a pilot, and `turns` must be finite.
    PathFit(const std::complex<double>* observed, int links, const Subcarriers& pilots, std::vector<double> turns);

    // Writes response[link, subcarrier] and leverage[subcarrier].
    void synthesise(const Subcarriers& wanted, std::complex<double>* response, double* leverage) const;

    // In closed form, for a small part of that cost.
    double mean_leverage(const Subcarriers& wanted) const;

    std::vector<double> turns;
    std::vector<std::complex<double>> gains, residual; // [link, path], [link, pilot]

private:
    int links_;
    std::vector<std::complex<double>> whitening_; // Lower triangular. It makes the paths orthonormal over the pilots.
};

} // namespace sparsechan

// The leading singular subspace of a block-Toeplitz matrix. kernel/lanczos.py describes it and holds the twin.
#pragma once

#include <complex>
#include <functional>
#include <optional>
#include <vector>

namespace sparsechan {

struct Comb {
    const std::complex<double>* values; // [link, pilot]
    int links, pilots, rows;
    int columns() const { return pilots - rows + 1; }
};

// How many singular vectors are wanted, and how exactly.
struct OrderRule {
    double noise_edge;
    int max_order;
    double tolerance;
    std::optional<double> per_slack;
    int per_after;
};

struct Subspace {
    std::vector<double> values;
    std::vector<std::complex<double>> basis; // [order, row]
};

// Gives the subspace for a `per_after`. A later call takes up the Lanczos steps of the earlier ones.
using SubspaceSearch = std::function<Subspace(int per_after)>;

// `start` is empty, or the sum of an earlier basis's vectors. The comb's values are copied.
SubspaceSearch subspace_search(const Comb& comb, OrderRule rule, std::vector<std::complex<double>> start = {});

} // namespace sparsechan

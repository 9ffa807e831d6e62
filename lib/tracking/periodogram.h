// The summed power at each delay of residuals on a lattice of subcarriers.
#pragma once

#include "schedule.h"

#include <sparsechan/fft.h>

namespace sparsechan::tracking {

class Periodogram {
public:
    // It keeps the bins of the delay window, and one more on each side.
    Periodogram(const Schedule& schedule, int step, int size) : size_(size), fft_(size), lattice_(size), spectrum_(size)
    {
        std::tie(first, count) = schedule.window_bins(step, size);
        powers_.resize(count + 2);
    }

    // Every call fills the same places, until `clear`.
    Single* lattice() { return lattice_.data(); }
    void clear() { std::fill(lattice_.begin(), lattice_.end(), 0); }

    void add()
    {
        fft_.backward(lattice_.data(), spectrum_.data());
        for (int at = 0, bin = ((first - 1) % size_ + size_) % size_; at < count + 2; ++at) {
            powers_[at] += power(spectrum_[bin]);
            bin = bin + 1 == size_ ? 0 : bin + 1;
        }
    }

    double operator[](int bin) const { return powers_[bin + 1]; } // Counted from `first`.

    int first, count;

private:
    const int size_;
    const Fft<float> fft_;
    AlignedVector<Single> lattice_, spectrum_;
    Reals powers_;
};

} // namespace sparsechan::tracking

// The interference learner's constants, as kernel/interference.py gives them.
#pragma once

#include <sparsechan/equalizer/batch.h>

#include <numeric>

#include <pybind11/stl.h>

namespace sparsechan::equalizer::interference {

using Precise = std::complex<double>;
constexpr double ENDLESS = std::numeric_limits<double>::infinity();
SPARSECHAN_CONSTANTS("kernel.interference", double, ROUNDING);

struct Settings {
    explicit Settings(const py::object& from)
    {
        const auto read = [&](const char* name, auto& value) {
            value = from.attr(name).cast<std::decay_t<decltype(value)>>();
        };
        read("reaches", reaches), read("memories", memories), read("scored_bins", scored_bins);
        read("review_period", review_period), read("rest_period", rest_period), read("loading", loading);
        read("max_outlier", max_outlier), read("spur_ratio", spur_ratio), read("min_coherence", min_coherence);
        read("min_residual_share", min_residual_share), read("coherence_pilots", coherence_pilots);
        read("min_residual_to_signal", min_residual_to_signal);
    }

    std::vector<Index> reaches;
    std::vector<double> memories;
    Index scored_bins, review_period, rest_period, coherence_pilots;
    double loading, max_outlier, spur_ratio, min_residual_share, min_coherence, min_residual_to_signal;
};

} // namespace sparsechan::equalizer::interference

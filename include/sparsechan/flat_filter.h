// The noise level and the linear estimator for a flat delay profile, on tables that Python makes once for a pilot
// layout. estimation/noise.py and estimation/flat_filter.py describe them and hold the twins.
#pragma once

#include <sparsechan/binding.h>

#include <complex>
#include <cstdint>
#include <vector>

namespace sparsechan {

struct Levels {
    std::vector<double> signal, noise; // [link]
};

class NoiseMeter {
public:
    NoiseMeter(const py::object& tables, int pilots);
    Levels operator()(const std::complex<double>* observed, int links) const;

private:
    struct Section {
        int start, size;
        std::vector<float> shapes; // [pilot, mode]
    };
    std::vector<double> likeliest(const std::complex<double>* observed, int links) const;
    double quietest(const std::complex<double>* observed) const;

    int pilots_, run_start_ = 0;
    std::vector<std::complex<double>> turns_;
    std::vector<Section> sections_;
    std::vector<float> weights_;
    std::vector<double> costs_, taper_;
};

class FlatFilter {
public:
    FlatFilter(const py::object& tables, int pilots);
    int size() const { return int(carrier_turns_.size()); }

    // Writes response[link, subcarrier] and, unless it is null, its `error` variance as a share of the power.
    void operator()(const std::complex<double>* observed, const std::vector<double>& signal_to_noise,
                    std::complex<double>* response, double* error) const;

private:
    struct Section {
        int start, size;
        std::vector<std::int64_t> owned;
        std::vector<double> strengths, shapes, reach, reach_squared; // [mode], [pilot, mode], [mode, owned]
    };
    std::vector<std::complex<double>> pilot_turns_, carrier_turns_;
    std::vector<Section> sections_;
};

} // namespace sparsechan

// The tracker's constants and the pilots' schedule. Each header here mirrors the module of its name in
// python/sparsechan/estimation/tracking/, which explains it. Arrays have their axes the other way round.
#pragma once

#include <sparsechan/binding.h>
#include <sparsechan/constants.h>
#include <sparsechan/matrix.h>
#include <sparsechan/vectorise.h>

#include <pybind11/stl.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <utility>

namespace sparsechan::tracking {

using Complex = std::complex<double>;
using Single = std::complex<float>;
using Reals = std::vector<double>;
using Integers = std::vector<int>;
using Times = std::vector<std::int64_t>;

template <typename Container>
int size_of(const Container& values) { return static_cast<int>(values.size()); }
inline double sum(const Reals& values) { return std::accumulate(values.begin(), values.end(), 0.0); }
inline double square(double value) { return value * value; }
inline Complex turn(double turns) { return std::polar(1.0, 2 * M_PI * turns); }

inline double ranked(Reals values, int place)
{
    std::nth_element(values.begin(), values.begin() + place, values.end());
    return values[place];
}

// The places of the values, from the highest to the lowest.
inline Integers falling_order(const Reals& values)
{
    Integers order(values.size());
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(), [&](int a, int b) { return values[a] > values[b]; });
    return order;
}

inline double chance_limit(double count, double deviations)
{
    const double root = 1 - 1 / (9 * count) + deviations / (3 * std::sqrt(count));
    return root * root * root;
}

template <typename T>
std::vector<T> vector_of(const py::handle& values)
{
    const auto array = py::cast<Array<T>>(values);
    return {array.data(), array.data() + array.size()};
}

namespace tuning {
SPARSECHAN_CONSTANTS("estimation.tracking.tuning", double,
    MOST_CYCLES, PAUSE_SHARE, LARGEST_VALUE, ROUNDING, COUPLED_NOISE, UNCHECKED_NOISE,
    MIN_SPARE, NOISE_SYMBOLS, NOISE_DEVIATIONS, SPUR_DEVIATIONS,
    SPUR_RATIO, SPUR_RUN, NOISE_FLOOR_SHARE, LEAST_SIGNAL, LEARNING_SHARE, CHEAP_PATHS, SETTLING, THOROUGH_STEPS,
    MAX_ROUNDS, ALARM_INTERVAL, URGENT_MISFIT, REPORT_INTERVAL, NOISE_TOLERANCE, ALARM_DEVIATIONS, NOVELTY_DEVIATIONS,
    ALARM_MARGIN, STEP_RATIO, STEP_SHARE, LOUD_SHARE, WITNESS_SHARE, SILENCE_DROP, MAX_SILENCE, WANDER_DEVIATIONS,
    WANDER_RATIO, NOISIEST_STEP, LARGEST_STEP, ROUGHEST_FADING, LEAST_LASTING, JUMP_RATIO, MAX_PATHS, SNAPSHOT_SHARE,
    FAINT_BIN, MAX_SHAPES, OLDEST_WEIGHT, NEWCOMER_SHARE, NEW_PATH_SHARE, SIDE_LOBE_PILOTS, SEARCH_MARGIN, WEAKEST_PATH,
    MERGE_LOSS, PATH_PRICE, USUAL_SLIDE, MAX_SLIDE, CHANCE_SLIDE, DAMPING, ABSENT_SHARE, CLEAR_PATH, FOREIGN_SHARE,
    FOREIGN_STEP, WEAKEST_MODE, WEAKEST_SHAPE, WEAKEST_BIN, SPECTRUM_FLOOR, CLEAR_BIN, BIN_MARGIN, SIZE_SUBCARRIERS,
    MAX_NOISE_RISE, RIDGE, FINEST_BIN, BIN_GROWTH, WIDEST_BIN, FASTEST, LEAST_SPREAD, ZOOM_RATIO, LEAST_OFFSET,
    BIN_PRICE, SPECTRUM_LEAK, SPECTRUM_SHARING, WEAK_CHANNEL, SPECTRUM_POOLING, STRONG_MODE, DOPPLER_ANTENNAS,
    MIN_DOPPLER_SYMBOLS, LEAST_WATCH, SNR_TOLERANCE, KEPT_FILTERS, MAX_ITERATIONS, ITERATION_TOLERANCE, PROBE_RATE,
    PROBE_TOLERANCE, DELAY_COST, ROW_ERROR_SHARE);
}

struct Schedule {
    int fft_len, lookahead, memory, least_memory, search_step, search_size, comb_step, comb_size;
    double interval, longest_gap, noise_ratio, first_guess;
    bool unchecked;
    double duration, earliest, latest, cell, deviations, hasty_deviations;
    double learning_interval, learning_rate;
    Integers subcarriers, pilot_subcarriers, patterns, offsets, port_groups;
    Reals coverage;
    std::vector<Integers> places, comb_places;
    std::vector<Reals> precisions;
    int transmitters, groups, widest = 0, width = 0;
    double middle, band_centre; // Of the pilots, and of the used subcarriers.
    Integers group_sizes, upper_half; // The latter are all subcarriers from the centre to the last that is used.
    std::vector<std::pair<int, int>> unused; // Runs of a symbol's columns.

    explicit Schedule(const py::handle& given)
    {
#define TAKE(name) name = given.attr(#name).cast<decltype(name)>();
#define TAKE_ARRAY(name) name = vector_of<decltype(name)::value_type>(given.attr(#name));
        TAKE(fft_len) TAKE(lookahead) TAKE(memory) TAKE(search_step) TAKE(search_size) TAKE(comb_step) TAKE(comb_size)
        TAKE(least_memory) TAKE(interval) TAKE(longest_gap) TAKE(unchecked) TAKE(noise_ratio)
        TAKE(first_guess)
        TAKE(duration) TAKE(earliest) TAKE(latest) TAKE(cell)
        TAKE(deviations) TAKE(hasty_deviations) TAKE(learning_interval) TAKE(learning_rate)
        TAKE_ARRAY(subcarriers) TAKE_ARRAY(pilot_subcarriers) TAKE_ARRAY(patterns) TAKE_ARRAY(offsets)
        TAKE_ARRAY(port_groups) TAKE_ARRAY(coverage)
#undef TAKE
#undef TAKE_ARRAY
        for (const py::handle own : given.attr("places")) {
            places.push_back(vector_of<int>(own));
            widest = std::max(widest, size_of(places.back()));
        }
        for (const py::handle own : given.attr("comb_places"))
            comb_places.push_back(vector_of<int>(own));
        for (const py::handle own : given.attr("precisions"))
            precisions.push_back(vector_of<double>(own));
        for (int at = 0; at < size_of(patterns); ++at)
            if (patterns[at] >= 0)
                width = std::max(width, offsets[at] + size_of(places[patterns[at]]));
        transmitters = size_of(port_groups);
        groups = *std::max_element(port_groups.begin(), port_groups.end()) + 1;
        group_sizes.resize(groups);
        for (int group : port_groups)
            ++group_sizes[group];
        middle = std::accumulate(pilot_subcarriers.begin(), pilot_subcarriers.end(), 0.0) / pilots();
        band_centre = (subcarriers[0] + subcarriers.back()) / 2.0;
        for (int own = int(std::ceil(band_centre)); own <= subcarriers.back(); ++own)
            upper_half.push_back(own);
        for (int at = 0, start = 0; at <= size_of(subcarriers); ++at) {
            const int stop = at < size_of(subcarriers) ? subcarriers[at] + fft_len / 2 : fft_len;
            if (start < stop)
                unused.emplace_back(start, stop);
            start = stop + 1;
        }
    }

    int pilots() const { return size_of(pilot_subcarriers); }

    // What paths of those delays and amplitudes give, as [path, subcarrier]. Evenly spaced runs share a table.
    template <typename Real>
    SPARSECHAN_FMA_CLONES Matrix<Real> steering(const Integers& wanted, const Reals& delays,
                                                const Reals& amplitudes) const
    {
        constexpr int block = 16;
        Integers stops(wanted.size());
        std::adjacent_difference(wanted.begin(), wanted.end(), stops.begin());
        std::nth_element(stops.begin(), stops.begin() + size_of(stops) / 2, stops.end());
        const int spacing = stops[stops.size() / 2];
        stops.clear();
        for (int at = 1; at <= size_of(wanted); ++at)
            if (at == size_of(wanted) || wanted[at] != wanted[at - 1] + spacing)
                stops.push_back(at);
        auto out = Matrix<Real>::unset(size_of(delays), size_of(wanted));
        for (int path = 0; path < out.rows(); ++path) {
            const Complex step = turn(-delays[path] * spacing);
            Complex stride = 1;
            std::complex<Real> table[block], *__restrict row = out[path];
            for (auto& each : table)
                each = std::complex<Real>(stride), stride *= step;
            int at = 0;
            for (const int stop : stops) {
                Complex value = amplitudes[path] * turn(-delays[path] * (wanted[at] - band_centre));
                for (; at + block <= stop; at += block, value *= stride) {
                    const std::complex<Real> base(value);
#pragma omp simd
                    for (int k = 0; k < block; ++k)
                        row[at + k] = base * table[k];
                }
                for (int k = 0; at < stop; ++k)
                    row[at++] = std::complex<Real>(value) * table[k];
            }
        }
        return out;
    }

    Matrix<double> on_pilots(const Reals& delays, const Reals& amplitudes) const
    {
        return steering<double>(pilot_subcarriers, delays, amplitudes);
    }

    // The first bin and how many there are in the delay window, of an FFT over a lattice.
    std::pair<int, int> window_bins(int step, int size) const
    {
        const int first = int(std::lrint(earliest * step * size)), last = int(std::lrint(latest * step * size));
        return {first, std::min(last + 1 - first, size)};
    }
};

} // namespace sparsechan::tracking

// The tracker's constants and the pilots' schedule. Each header here mirrors the module of its name in
// python/sparsechan/estimation/tracking/, which explains it. Arrays have their axes the other way round.
#pragma once

#include <sparsechan/binding.h>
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

struct Tuning {
    static double get(const char* name)
    {
        return py::module_::import("sparsechan.estimation.tracking.tuning").attr(name).cast<double>();
    }
#define CONSTANT(name) const double name = get(#name);
    CONSTANT(MOST_CYCLES) CONSTANT(PAUSE_SHARE) CONSTANT(LARGEST_VALUE) CONSTANT(ROUNDING) CONSTANT(MIN_SPARE)
    CONSTANT(NOISE_SYMBOLS) CONSTANT(NOISE_DEVIATIONS) CONSTANT(SPUR_DEVIATIONS)
    CONSTANT(SPUR_RATIO) CONSTANT(SPUR_RUN) CONSTANT(NOISE_FLOOR_SHARE) CONSTANT(LEAST_SIGNAL) CONSTANT(LEARNING_SHARE)
    CONSTANT(CHEAP_PATHS) CONSTANT(SETTLING) CONSTANT(THOROUGH_STEPS) CONSTANT(MAX_ROUNDS) CONSTANT(ALARM_INTERVAL)
    CONSTANT(URGENT_MISFIT) CONSTANT(REPORT_INTERVAL) CONSTANT(NOISE_TOLERANCE) CONSTANT(ALARM_DEVIATIONS)
    CONSTANT(NOVELTY_DEVIATIONS) CONSTANT(ALARM_MARGIN) CONSTANT(STEP_RATIO) CONSTANT(STEP_SHARE) CONSTANT(LOUD_SHARE)
    CONSTANT(WITNESS_SHARE) CONSTANT(QUIET_DEVIATIONS) CONSTANT(SILENCE_DROP) CONSTANT(MAX_SILENCE)
    CONSTANT(WANDER_RATIO) CONSTANT(NOISIEST_STEP) CONSTANT(LARGEST_STEP) CONSTANT(ROUGHEST_FADING)
    CONSTANT(LEAST_LASTING) CONSTANT(JUMP_RATIO) CONSTANT(MAX_PATHS) CONSTANT(SNAPSHOT_SHARE) CONSTANT(FAINT_BIN)
    CONSTANT(MAX_SHAPES) CONSTANT(OLDEST_WEIGHT) CONSTANT(NEWCOMER_SHARE) CONSTANT(NEW_PATH_SHARE)
    CONSTANT(SIDE_LOBE_PILOTS) CONSTANT(SEARCH_MARGIN) CONSTANT(WEAKEST_PATH) CONSTANT(MERGE_LOSS) CONSTANT(PATH_PRICE)
    CONSTANT(USUAL_SLIDE) CONSTANT(MAX_SLIDE) CONSTANT(DAMPING) CONSTANT(ABSENT_SHARE) CONSTANT(CLEAR_PATH)
    CONSTANT(FOREIGN_SHARE) CONSTANT(FOREIGN_STEP) CONSTANT(WEAKEST_MODE) CONSTANT(WEAKEST_SHAPE) CONSTANT(WEAKEST_BIN)
    CONSTANT(SPECTRUM_FLOOR) CONSTANT(CLEAR_BIN) CONSTANT(BIN_MARGIN) CONSTANT(SIZE_SUBCARRIERS)
    CONSTANT(MAX_NOISE_RISE) CONSTANT(RIDGE) CONSTANT(FINEST_BIN) CONSTANT(BIN_GROWTH) CONSTANT(WIDEST_BIN)
    CONSTANT(FASTEST) CONSTANT(LEAST_SPREAD) CONSTANT(ZOOM_RATIO) CONSTANT(LEAST_OFFSET)
    CONSTANT(BIN_PRICE) CONSTANT(SPECTRUM_LEAK) CONSTANT(SPECTRUM_SHARING) CONSTANT(WEAK_CHANNEL)
    CONSTANT(SPECTRUM_POOLING) CONSTANT(STRONG_MODE) CONSTANT(DOPPLER_ANTENNAS) CONSTANT(MIN_DOPPLER_SYMBOLS)
    CONSTANT(LEAST_WATCH) CONSTANT(SNR_TOLERANCE) CONSTANT(KEPT_FILTERS) CONSTANT(MAX_ITERATIONS)
    CONSTANT(ITERATION_TOLERANCE) CONSTANT(PROBE_RATE) CONSTANT(PROBE_TOLERANCE) CONSTANT(DELAY_COST)
    CONSTANT(ROW_ERROR_SHARE)
#undef CONSTANT
};

struct Schedule {
    const Tuning tuning;
    int fft_len, lookahead, memory, least_memory, search_step, search_size, comb_step, comb_size;
    double interval, longest_gap, coupled_noise, noise_ratio, first_guess;
    double duration, earliest, latest, cell, deviations, hasty_deviations;
    double learning_interval, power_step;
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
        TAKE(least_memory) TAKE(interval) TAKE(longest_gap) TAKE(coupled_noise) TAKE(noise_ratio)
        TAKE(first_guess)
        TAKE(duration) TAKE(earliest) TAKE(latest) TAKE(cell)
        TAKE(deviations) TAKE(hasty_deviations) TAKE(learning_interval) TAKE(power_step)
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

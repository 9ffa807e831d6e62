// A delay profile's modes, and how each pattern of pilots sees them.
#pragma once

#include "delay_profile.h"

#include <map>

namespace sparsechan::tracking {

// gram[m, n] is what mode m gives in the matched filter of mode n.
struct PatternView {
    Reals weights, matched_precisions, measured_precisions;
    Matrix<float> shapes, weighted; // [mode, pilot]
    Matrix<double> gram, inverse;
    double ridge, rank, strength;
    bool separates;
};

class Modes {
public:
    Modes(const DelayProfile& profile, const Schedule& schedule, const Reals& quietness, double gain)
        : weights(schedule.coverage), schedule_(&schedule), quietness_(quietness)
    {
        for (int pilot = 0; pilot < schedule.pilots(); ++pilot)
            weights[pilot] *= quietness[pilot];
        const Reals amplitudes = roots(profile.powers);
        const auto paths = schedule.on_pilots(profile.delays, amplitudes);
        const PivotedCholesky cholesky(products(scaled(paths, weights), paths, true),
                                       tuning::WEAKEST_MODE / gain, paths.rows());
        const int count = size_of(cholesky.pivots);
        auto pivot_paths = Matrix<float>::unset(count, schedule.pilots());
        Reals delays, pivot_amplitudes;
        for (int mode = 0; mode < count; ++mode) {
            const int path = cholesky.pivots[mode];
            std::copy(paths[path], paths[path + 1], pivot_paths[mode]);
            delays.push_back(profile.delays[path]), pivot_amplitudes.push_back(amplitudes[path]);
            powers.push_back(0);
            for (int other = 0; other < paths.rows(); ++other)
                powers.back() += power(cholesky.factor[mode][other]);
        }
        left = std::max(sum(profile.powers) - sum(powers) / sum(weights), 0.0);
        mixing_ = Matrix<float>(cholesky.mixing());
        shapes = combine(mixing_, pivot_paths);
        halves_ = schedule.steering<float>(schedule.upper_half, delays, pivot_amplitudes);
        const int stride = std::max(size_of(schedule.subcarriers) / int(tuning::SIZE_SUBCARRIERS), 1);
        Integers some;
        for (int at = stride / 2; at < size_of(schedule.subcarriers); at += stride)
            some.push_back(schedule.subcarriers[at]);
        const Matrix<float> responses = combine(mixing_, schedule.steering<float>(some, delays, pivot_amplitudes));
        for (int mode = 0; mode < count; ++mode) {
            sizes.push_back(0);
            for (int at = 0; at < responses.columns(); ++at)
                sizes.back() += power(responses[mode][at]) / responses.columns();
        }
    }

    int count() const { return size_of(powers); }

    // The modes as whole symbols.
    Matrix<float> responses() const
    {
        auto out = Matrix<float>::unset(count(), schedule_->fft_len);
        write_paths(mixing_, out[0]);
        return out;
    }

    // Writes gains[row, mode] as whole symbols, one after another.
    void synthesise(const Matrix<float>& gains, Single* out) const { write_paths(combine(gains, mixing_), out); }

    Matrix<float> products_with(const Modes& older) const { return products(scaled(shapes, weights), older.shapes); }

    const PatternView& view(int pattern) const
    {
        const auto [place, is_new] = views_.try_emplace(pattern);
        PatternView& view = place->second;
        if (!is_new)
            return view;
        const Integers& places = schedule_->places[pattern];
        view.weights = schedule_->precisions[pattern];
        view.shapes = Matrix<float>::unset(count(), size_of(places));
        for (int at = 0; at < size_of(places); ++at)
            view.weights[at] *= quietness_[places[at]];
        for (int mode = 0; mode < count(); ++mode)
            for (int at = 0; at < size_of(places); ++at)
                view.shapes[mode][at] = shapes[mode][places[at]];
        view.weighted = scaled(view.shapes, view.weights), view.strength = sum(view.weights);
        view.gram = Matrix<double>(products(view.shapes, view.weighted, true));
        view.ridge = tuning::RIDGE * view.strength / sum(weights);
        view.inverse = inverse(view.gram, view.ridge), view.rank = count();
        double rise = 0;
        for (int mode = 0; mode < count(); ++mode) {
            view.matched_precisions.push_back(view.gram[mode][mode].real() + view.ridge);
            view.measured_precisions.push_back(1 / view.inverse[mode][mode].real());
            rise += view.matched_precisions.back() / view.measured_precisions.back();
            view.rank -= view.ridge * view.inverse[mode][mode].real();
        }
        view.separates = rise <= tuning::MAX_NOISE_RISE * count();
        return view;
    }

    Reals weights, powers, sizes;
    Matrix<float> shapes; // [mode, pilot]
    double left;

private:
    void write_paths(const Matrix<float>& weights, Single* out) const
    {
        const Integers& used = schedule_->subcarriers;
        const int size = schedule_->fft_len;
        combine_mirrored(weights.all(), halves_.all(), used.back() + 1 - used[0], out + used[0] + size / 2, size);
        for (int row = 0; row < weights.rows(); ++row, out += size)
            for (const auto& [start, stop] : schedule_->unused)
                std::fill(out + start, out + stop, 0);
    }

    const Schedule* schedule_;
    Reals quietness_;
    Matrix<float> mixing_, halves_; // [mode, path] and [path, subcarrier from the centre up]
    mutable std::map<int, PatternView> views_;
};

} // namespace sparsechan::tracking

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
                                       schedule.tuning.WEAKEST_MODE / gain, paths.rows());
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
        everywhere_ = schedule.steering<float>(schedule.subcarriers, delays, pivot_amplitudes);
        const Matrix<float> responses = this->responses(size_stride());
        for (int mode = 0; mode < count; ++mode) {
            sizes.push_back(0);
            for (int at = 0; at < responses.columns(); ++at)
                sizes.back() += power(responses[mode][at]) / responses.columns();
        }
    }

    int count() const { return size_of(powers); }

    // The modes on every so many of the used subcarriers.
    Matrix<float> responses(int stride) const
    {
        Matrix<float> paths(count(), (everywhere_.columns() + stride - 1 - stride / 2) / stride);
        for (int path = 0; path < count(); ++path)
            for (int at = 0; at < paths.columns(); ++at)
                paths[path][at] = everywhere_[path][at * stride + stride / 2];
        return combine(mixing_, paths);
    }

    // Writes gains[row, mode] as whole symbols, one after another.
    void synthesise(const Matrix<float>& gains, Single* out) const
    {
        const Integers& used = schedule_->subcarriers;
        const Matrix<float> weights = combine(gains, mixing_);
        const int size = schedule_->fft_len;
        int done = 0;
        const auto clear_until = [&](int column) {
            for (int row = 0; row < gains.rows(); ++row)
                std::fill(out + std::size_t(row) * size + done, out + std::size_t(row) * size + column, 0);
        };
        for (int start = 0, stop = 1; start < size_of(used); start = stop++) {
            while (stop < size_of(used) && used[stop] == used[stop - 1] + 1)
                ++stop;
            const int column = used[start] + size / 2;
            clear_until(column);
            const Rows<float> run{count() ? everywhere_[0] + start : nullptr, count(), stop - start, size_of(used)};
            combine(weights.all(), run, out + column, size);
            done = column + stop - start;
        }
        clear_until(size);
    }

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
        view.ridge = schedule_->tuning.RIDGE * view.strength / sum(weights);
        view.inverse = inverse(view.gram, view.ridge), view.rank = count();
        double rise = 0;
        for (int mode = 0; mode < count(); ++mode) {
            view.matched_precisions.push_back(view.gram[mode][mode].real() + view.ridge);
            view.measured_precisions.push_back(1 / view.inverse[mode][mode].real());
            rise += view.matched_precisions.back() / view.measured_precisions.back();
            view.rank -= view.ridge * view.inverse[mode][mode].real();
        }
        view.separates = rise <= schedule_->tuning.MAX_NOISE_RISE * count();
        return view;
    }

    Reals weights, powers, sizes;
    Matrix<float> shapes; // [mode, pilot]
    double left;

private:
    int size_stride() const { return std::max(everywhere_.columns() / int(schedule_->tuning.SIZE_SUBCARRIERS), 1); }

    const Schedule* schedule_;
    Reals quietness_;
    Matrix<float> mixing_, everywhere_; // [mode, path] and [path, subcarrier]
    mutable std::map<int, PatternView> views_;
};

} // namespace sparsechan::tracking

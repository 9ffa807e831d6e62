// A Doppler spectrum for each mode, and one step that makes them likelier.
#pragma once

#include "time_filter.h"

namespace sparsechan::tracking {

class DopplerSpectra {
public:
    explicit DopplerSpectra(const Schedule& schedule) : schedule_(&schedule)
    {
        const double guess = schedule.first_guess;
        make_bins(guess, guess);
        for (int bin = 0; bin < bins(); ++bin)
            common.push_back(widths_[bin] * std::exp(-square(dopplers_[bin] / guess)));
        normalise(common, 1);
    }

    // As [bin, time]. Times come in a few steps, each of which is turned into a phasor once.
    Matrix<double> phasors(const Times& times) const
    {
        Matrix<double> out(bins(), size_of(times));
        std::map<std::int64_t, std::vector<Complex>> steps;
        for (int at = 0; at < size_of(times); ++at) {
            const std::int64_t gap = times[at] - (at ? times[at - 1] : 0);
            std::vector<Complex>& step = steps[gap];
            for (int bin = size_of(step); bin < bins(); ++bin)
                step.push_back(turn((centre + dopplers_[bin]) * gap));
            for (int bin = 0; bin < bins(); ++bin)
                out[bin][at] = at ? out[bin][at - 1] * step[bin] : step[bin];
        }
        return out;
    }

    SPARSECHAN_FMA_CLONES TimeShapes shapes(const Matrix<double>& phasors, double gain) const
    {
        const int times = phasors.columns();
        const double weakest = tuning::WEAKEST_SHAPE / gain, faintest = tuning::WEAKEST_BIN / gain;
        TimeShapes out{SeriesTable(0, times), {0}, times, {}};
        out.rows.reserve(4 * size_of(powers));
        Matrix<double> weights(1, bins()), column(1, times);
        for (const Reals& own : powers) {
            int low = bins(), high = 0, row = out.count();
            double total = 0;
            for (int bin = 0; bin < bins(); ++bin)
                if (own[bin] > faintest)
                    low = std::min(low, bin), high = bin + 1, total += own[bin];
            Reals left(times, total);
            for (; row < out.count() + times; ++row) {
                const int pivot = int(std::max_element(left.begin(), left.end()) - left.begin());
                if (!(left[pivot] > weakest))
                    break;
                for (int bin = low; bin < high; ++bin)
                    weights[0][bin - low] = own[bin] > faintest ? own[bin] * std::conj(phasors[bin][pivot]) : 0;
                combine(weights.corner(1, high - low), Rows<double>{phasors[low], high - low, times, times}, column[0],
                        0);
                out.rows.add_row();
                const Series shape = out.rows[row];
                const double scale = 1 / std::sqrt(left[pivot]);
                for (int at = 0; at < times; ++at)
                    shape.set(at, scale * column[0][at]);
                for (int earlier = out.count(); earlier < row; ++earlier)
                    add_scaled(shape, -scale * std::conj(out.rows[earlier][pivot]), out.rows[earlier], times);
                for (int at = 0; at < times; ++at)
                    left[at] -= power(shape[at]);
            }
            out.starts.push_back(row);
        }
        return out;
    }

    void improve(const Fit& fit, const Matrix<double>& phasors, double gain, double independence, bool everywhere)
    {
        const auto [low, high] = everywhere ? std::pair(0, bins()) : reach(gain);
        const Rows<double> tested{phasors[low], high - low, fit.past, phasors.columns()};
        Reals strengths(fit.levels);
        for (int rx = 0; rx < size_of(strengths); ++rx)
            strengths[rx] *= sum(fit.weights[rx]);
        Integers best = falling_order(strengths);
        best.resize(std::min(size_of(best), int(tuning::DOPPLER_ANTENNAS)));
        const auto [found, expected, unfiltered] = scores(fit, best, tested);

        for (Reals& own : powers)
            for (double& value : own)
                value = std::max(value, tuning::SPECTRUM_FLOOR / gain);
        const double links = size_of(best) * schedule_->transmitters,
                     limit = chance_limit(links * independence, tuning::ALARM_DEVIATIONS);
        for (int at = 0, bin = low; bin < high; ++at, ++bin) {
            double all_found = 0, all_expected = 1e-300;
            for (int mode = 0; mode < fit.modes; ++mode)
                all_found += powers[mode][bin] * found[mode][at],
                    all_expected += powers[mode][bin] * expected[mode][at];
            for (int mode = 0; mode < fit.modes; ++mode) {
                double& own = powers[mode][bin];
                const double ratio = found[mode][at] / expected[mode][at], pooling = tuning::SPECTRUM_POOLING;
                const double growth = (links * ratio + pooling * all_found / all_expected) / (links + pooling)
                    / (1 + tuning::BIN_PRICE * expected[mode][at] / unfiltered[mode]);
                const bool sudden = ratio > limit && own * expected[mode][at] < links / 2;
                own *= growth;
                own += sudden ? (ratio - 1) * links / expected[mode][at] * widths_[bin] : 0;
            }
        }
        std::fill(common.begin(), common.end(), 0);
        for (Reals& own : powers) {
            const Reals before = own;
            for (int bin = 0; bin + 1 < bins(); ++bin) {
                const double flow = tuning::SPECTRUM_LEAK * (before[bin + 1] - before[bin]);
                own[bin] += flow, own[bin + 1] -= flow;
            }
            const double weight = std::min(1.0, tuning::STRONG_MODE / (gain * sum(own)));
            for (int bin = 0; bin < bins(); ++bin)
                common[bin] += weight * own[bin];
        }
        normalise(common, 1);
    }

    int useful_memory() const
    {
        const double share = std::min(tuning::MOST_CYCLES / (spread_ * schedule_->duration), 1.0);
        return std::max(int(share * schedule_->memory), schedule_->least_memory);
    }

    bool zoom()
    {
        const auto [mean, variance] = moments(common);
        const double least = tuning::LEAST_SPREAD / schedule_->duration, spread = std::max(std::sqrt(variance), least);
        const bool off_centre = mean * mean > variance + square(tuning::LEAST_OFFSET / schedule_->duration);
        const double core = std::clamp(shift_and_spread()[1], least, spread);
        const auto near = [&](double a, double b) { return std::max(a, b) < tuning::ZOOM_RATIO * std::min(a, b); };
        if (!off_centre && near(spread, spread_) && near(core, core_))
            return false;
        const Reals old = dopplers_;
        const double shift = off_centre ? mean : 0;
        make_bins(spread, core);
        powers.push_back(common);
        std::vector<Reals> moved(powers.size(), Reals(bins()));
        for (int from = 0; from < size_of(old); ++from) {
            const double place = std::clamp(old[from] - shift, dopplers_.front(), dopplers_.back());
            const int bin = int(std::upper_bound(dopplers_.begin(), dopplers_.end() - 1, place) - dopplers_.begin());
            const double share = (place - dopplers_[bin - 1]) / (dopplers_[bin] - dopplers_[bin - 1]);
            for (std::size_t mode = 0; mode < powers.size(); ++mode)
                moved[mode][bin - 1] += (1 - share) * powers[mode][from],
                    moved[mode][bin] += share * powers[mode][from];
        }
        common = moved.back(), moved.pop_back();
        powers = moved, centre += shift;
        return true;
    }

    // The mean shift and the root mean square width of all modes together.
    Reals shift_and_spread() const
    {
        Reals total(bins(), 1e-300);
        for (const Reals& own : powers)
            std::transform(own.begin(), own.end(), total.begin(), total.begin(), std::plus<>());
        normalise(total, 1);
        const auto [mean, variance] = moments(total);
        return {centre + mean, std::sqrt(variance)};
    }

    SPARSECHAN_FMA_CLONES void carry_over(const Modes& modes, const Modes& older, double gain)
    {
        const Matrix<float> products = modes.products_with(older);
        const Reals& totals = modes.powers;
        const double sharing = tuning::SPECTRUM_SHARING + 1 / (1 + gain * sum(totals) / tuning::WEAK_CHANNEL);
        std::vector<Reals> next(totals.size(), Reals(bins()));
        for (int mode = 0; mode < size_of(totals); ++mode) {
            Reals& own = next[mode];
            double covered = 0, inherited = 1e-300;
            for (int old = 0; old < products.columns(); ++old) {
                const double overlap = power(products[mode][old]);
                covered += overlap, inherited += overlap * older.powers[old];
                for (int bin = 0; bin < bins(); ++bin)
                    own[bin] += overlap * powers[old][bin];
            }
            const double fresh = square(std::max(1 - covered, 0.0));
            const double borrowed = std::min(totals[mode],
                                             sharing * std::min(totals[mode], tuning::STRONG_MODE / gain)
                                                 + totals[mode] * fresh);
            for (int bin = 0; bin < bins(); ++bin)
                own[bin] = own[bin] / inherited * (totals[mode] - borrowed) + borrowed * common[bin];
        }
        powers = std::move(next);
    }

    std::vector<Reals> powers; // [mode][bin]
    Reals common;
    double centre = 0;

private:
    int bins() const { return size_of(dopplers_); }

    void make_bins(double spread, double core)
    {
        spread_ = spread, core_ = core;
        const double cell = schedule_->memory / schedule_->duration / useful_memory();
        const double fastest = std::min(tuning::FASTEST * cell, 0.5 / schedule_->interval);
        const auto width = [&](double shift) {
            return std::min(std::max(tuning::FINEST_BIN * core, tuning::BIN_GROWTH * std::abs(shift)),
                            tuning::WIDEST_BIN * cell);
        };
        dopplers_ = {0}, widths_.clear();
        while (dopplers_.back() < fastest) {
            dopplers_.push_back(dopplers_.back() + width(dopplers_.back()));
            dopplers_.insert(dopplers_.begin(), -dopplers_.back());
        }
        for (const double shift : dopplers_)
            widths_.push_back(width(shift) / cell);
    }

    std::pair<double, double> moments(const Reals& shares) const
    {
        const double mean = std::inner_product(shares.begin(), shares.end(), dopplers_.begin(), 0.0);
        double variance = 0;
        for (int bin = 0; bin < bins(); ++bin)
            variance += shares[bin] * square(dopplers_[bin] - mean);
        return {mean, variance};
    }

    static void normalise(Reals& values, double total)
    {
        const double scale = 1 / std::max(sum(values), 1e-300);
        for (double& value : values)
            value = value * scale * total;
    }

    std::pair<int, int> reach(double gain) const
    {
        int low = bins() / 2, high = low + 1;
        for (const Reals& own : powers)
            for (int bin = 0; bin < bins(); ++bin)
                if (own[bin] * gain > tuning::CLEAR_BIN)
                    low = std::min(low, bin), high = std::max(high, bin + 1);
        const int margin = int(tuning::BIN_MARGIN);
        return {std::max(low - margin, 0), std::min(high + margin, bins())};
    }

    // What the links' misses hold in each bin [mode][bin], what they are expected to, and what noise alone would.
    struct Scores {
        std::vector<Reals> found, expected;
        Reals unfiltered;
    };

    SPARSECHAN_FMA_CLONES Scores scores(const Fit& fit, const Integers& antennas, Rows<double> tested) const
    {
        const std::vector<Reals> zeros(fit.modes, Reals(tested.count, 1e-300));
        Scores out{zeros, zeros, Reals(fit.modes, 1e-300)};
        std::vector<std::pair<const Filter*, int>> filters;
        Matrix<float> misses(fit.modes, fit.past), phasors(tested.count, fit.past);
        for (int at = 0; at < tested.count; ++at)
            std::copy_n(tested[at], fit.past, phasors[at]);
        for (int rx : antennas)
            for (int link = rx * schedule_->transmitters; link < (rx + 1) * schedule_->transmitters; ++link) {
                const Filter* filter = &fit.filter(link);
                if (filters.empty() || filters.back().first != filter)
                    filters.emplace_back(filter, 0);
                ++filters.back().second;
                const double scale = 1 / std::sqrt(fit.units[rx]);
                for (int mode = 0; mode < fit.modes; ++mode)
                    for (int at = 0; at < fit.past; ++at)
                        misses[mode][at] = Single(scale * fit.misses(link, mode)[at]);
                const Matrix<float> matched = products(misses, phasors);
                for (int mode = 0; mode < fit.modes; ++mode)
                    for (int at = 0; at < tested.count; ++at)
                        out.found[mode][at] += filter->snr * power(matched[mode][at]);
            }
        Matrix<double> weighted(fit.starts.back(), fit.past);
        for (const auto& [filter, links] : filters) {
            for (int mode = 0; mode < fit.modes; ++mode)
                for (int row = fit.starts[mode]; row < fit.starts[mode + 1]; ++row)
                    for (int at = 0; at < fit.past; ++at)
                        weighted[row][at] = filter->precisions[mode].re[at] * filter->factors[row][at];
            const Matrix<double> absorbed = products(weighted.all(), tested);
            for (int mode = 0; mode < fit.modes; ++mode) {
                const double total
                    = std::accumulate(filter->precisions[mode].re, filter->precisions[mode].re + fit.past, 0.0);
                Reals left(tested.count, total);
                for (int row = fit.starts[mode]; row < fit.starts[mode + 1]; ++row)
                    for (int at = 0; at < tested.count; ++at)
                        left[at] -= power(absorbed[row][at]);
                for (int at = 0; at < tested.count; ++at)
                    out.expected[mode][at] += filter->snr * links * std::max(left[at], 1e-13 * total);
                out.unfiltered[mode] += filter->snr * links * total;
            }
        }
        return out;
    }

    const Schedule* schedule_;
    Reals dopplers_, widths_;
    double spread_, core_;
};

} // namespace sparsechan::tracking

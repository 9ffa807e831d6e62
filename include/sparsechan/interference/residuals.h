// What the channel estimate leaves of a batch's pilots. kernel/interference.py explains every step.
#pragma once

#include <sparsechan/interference/settings.h>

namespace sparsechan::equalizer::interference {

// What one transmit antenna sends in a pilot's resource element, and that element with its share of those.
struct Sent {
    int tx;
    Complex value;
};
struct Pilot {
    int symbol, column, first_sent, stop_sent;
};

class Residuals {
public:
    Residuals(const Array<Complex>& pilots, Index antennas, const Settings& settings)
        : set_(settings), antennas_(antennas), transmitters_(pilots.shape(0)), fft_len_(pilots.shape(2))
    {
        const auto grid = pilots.unchecked<3>();
        rows_.resize(grid.shape(1));
        for (Index row = 0; row < grid.shape(1); ++row)
            for (int column = 0; column < fft_len_; ++column) {
                const int first = sent_.size();
                for (int tx = 0; tx < transmitters_; ++tx)
                    if (grid(tx, row, column) != Complex())
                        sent_.push_back({tx, grid(tx, row, column)});
                if (const int stop = sent_.size(); stop > first)
                    rows_[row].push_back({0, column, first, stop});
            }
    }

    // Returns whether the batch, whose symbols have those `rows` of the grid, holds any pilot.
    bool find(const Run& run, const Batch& batch, const std::int64_t* rows)
    {
        find_pilots(rows + batch.first, batch.symbols);
        if (!pilots_.empty())
            find_residuals(run, batch);
        return !pilots_.empty();
    }

    // Lists the pilots that are no outliers, and returns their shortfall, or 0 if the estimate absorbs nearly all.
    double keep_sound(const Batch& batch)
    {
        // Most batches have no outlier, which shows without a median: half the powers are near enough the largest.
        const auto finite = [](double power) { return power < ENDLESS ? power : ENDLESS; };
        std::transform(powers_.begin(), powers_.end(), powers_.begin(), finite);
        const double least = *std::max_element(powers_.begin(), powers_.end()) / set_.max_outlier;
        const Index weak = std::count_if(powers_.begin(), powers_.end(), [&](double power) { return power <= least; });
        double limit = ENDLESS;
        if (const Index middle = powers_.size() / 2; weak > middle) {
            std::vector<double> sorted = powers_;
            std::nth_element(sorted.begin(), sorted.begin() + middle, sorted.end());
            limit = set_.max_outlier * sorted[middle];
        }
        double noise = 0, left = 0;
        sound_.clear();
        for (std::size_t number = 0; number < pilots_.size(); ++number)
            if (powers_[number] > 0 && powers_[number] < limit) {
                sound_.push_back(number);
                left += powers_[number];
                for (Index rx = 0; rx < antennas_; ++rx)
                    noise += batch.noise_variance[rx * fft_len_ + pilots_[number].column];
            }
        return left > set_.min_residual_share * noise ? std::max(noise / left, 1.0) : 0;
    }

    bool interfered() const
    {
        const Index size = set_.coherence_pilots, groups = sound_.size() / size;
        const auto product = [&](Index group, Index i, Index j) {
            Precise sum = 0;
            for (Index number = group * size; number < (group + 1) * size; ++number)
                sum += residuals_[sound_[number] * antennas_ + i] * std::conj(residuals_[sound_[number] * antennas_ + j]);
            return sum;
        };
        std::vector<double> powers(antennas_ * groups);
        for (Index i = 0; i < antennas_; ++i)
            for (Index group = 0; group < groups; ++group)
                powers[i * groups + group] = product(group, i, i).real();
        const auto matters = [&](Index i, Index group) {
            return powers[i * groups + group] > set_.min_residual_to_signal * size * signal_[i];
        };
        for (Index i = 0; i < antennas_; ++i) {
            const double* own = powers.data() + i * groups;
            const double total = std::accumulate(own, own + groups, std::numeric_limits<double>::min());
            const double by_chance = (1 + 4 * std::sqrt(std::inner_product(own, own + groups, own, 0.0)) / total) / size;
            for (Index j = 0; j < antennas_; ++j) {
                double coherence = 0;
                for (Index group = 0; j != i && group < groups; ++group)
                    if (matters(i, group) && matters(j, group))
                        coherence += std::norm(product(group, i, j)) / powers[j * groups + group] / total;
                if (coherence > set_.min_coherence + by_chance)
                    return true;
            }
        }
        return false;
    }

    // Calls `take` with each sound pilot's number, its column, and its residual on each antenna.
    template <typename Take>
    void each_sound(Take take) const
    {
        for (const int number : sound_)
            take(number, pilots_[number].column, &residuals_[number * antennas_]);
    }

private:
    // By rising column, and then by symbol.
    void find_pilots(const std::int64_t* rows, Index count)
    {
        places_.assign(fft_len_ + 1, 0);
        for (Index symbol = 0; symbol < count; ++symbol)
            for (const Pilot& pilot : rows_[rows[symbol]])
                ++places_[pilot.column + 1];
        std::partial_sum(places_.begin(), places_.end(), places_.begin());
        pilots_.resize(places_.back());
        for (int symbol = 0; symbol < count; ++symbol)
            for (const Pilot& pilot : rows_[rows[symbol]])
                pilots_[places_[pilot.column]++] = {symbol, pilot.column, pilot.first_sent, pilot.stop_sent};
    }

    void find_residuals(const Run& run, const Batch& batch)
    {
        const Index count = pilots_.size(), rank = batch.rank;
        residuals_.resize(count * antennas_), powers_.assign(count, 0), signal_.resize(antennas_);
        for (Index rx = 0; rx < antennas_; ++rx) {
            const Complex* received = run.received[rx] + batch.first * fft_len_;
            double signal = 0;
            for (Index number = 0; number < count; ++number) {
                const Pilot& pilot = pilots_[number];
                Complex expected = 0;
                for (int sent = pilot.first_sent; sent < pilot.stop_sent; ++sent) {
                    const Index link = rx * transmitters_ + sent_[sent].tx;
                    const Complex* weight = batch.weights + (link * batch.symbols + pilot.symbol) * rank;
                    Complex response = 0;
                    for (Index row = 0; row < rank; ++row)
                        response += weight[row] * batch.rows[(link * rank + row) * fft_len_ + pilot.column];
                    expected += response * sent_[sent].value;
                }
                const Precise residual = received[pilot.symbol * fft_len_ + pilot.column] - expected;
                residuals_[number * antennas_ + rx] = residual;
                powers_[number] += std::norm(residual);
                signal += std::norm(Precise(expected));
            }
            signal_[rx] = signal / count;
        }
    }

    const Settings& set_;
    const Index antennas_, transmitters_, fft_len_;
    std::vector<Sent> sent_;
    std::vector<std::vector<Pilot>> rows_;

    // Of the batch at hand.
    std::vector<Pilot> pilots_;
    std::vector<int> places_, sound_;
    std::vector<Precise> residuals_;      // [pilot][rx]
    std::vector<double> powers_, signal_; // [pilot], [rx]
};

} // namespace sparsechan::equalizer::interference

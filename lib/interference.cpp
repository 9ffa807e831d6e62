// Learning the covariance of noise and interference between antennas. kernel/interference.py explains every step.
#include <sparsechan/equalizer/batch.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <memory>
#include <numeric>

#include <pybind11/stl.h>

namespace sparsechan::equalizer::interference {
namespace {

using Precise = std::complex<double>;
constexpr double ENDLESS = std::numeric_limits<double>::infinity(), ROUNDING = 1e-9;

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

// What one transmit antenna sends in a pilot's resource element, and that element with its share of those.
struct Sent {
    int tx;
    Complex value;
};
struct Pilot {
    int symbol, column, first_sent, stop_sent;
};

struct Whitening {
    std::unique_ptr<Complex[]> matrix; // [rx][rx][column]
    std::unique_ptr<float[]> noise;    // [rx][column]
};

// Gram-Schmidt under the covariance: row i of `matrix` takes out of antenna i what the earlier ones explain.
void inverse_cholesky(const Precise* covariance, Index size, Precise* matrix)
{
    std::fill_n(matrix, size * size, Precise());
    for (Index i = 0; i < size; ++i) {
        Precise* row = matrix + i * size;
        double left = covariance[i * size + i].real();
        row[i] = 1;
        for (Index j = 0; j < i; ++j) {
            const Precise* earlier = matrix + j * size;
            Precise shared = 0;
            for (Index k = 0; k <= j; ++k)
                shared += covariance[i * size + k] * std::conj(earlier[k]);
            for (Index k = 0; k <= j; ++k)
                row[k] -= shared * earlier[k];
            left -= std::norm(shared);
        }
        std::for_each(row, row + i + 1, [scale = 1 / std::sqrt(left)](Precise& entry) { entry *= scale; });
    }
}

// Weighted sums over bins of `lines[line][bin]`. The last line takes the squares of the weights.
SPARSECHAN_CLONES void smooth(const double* lines, Index count, Index bins, Index bin, Index reach, double* sums)
{
    const int low = std::max<Index>(bin - reach, 0), high = std::min(bin + reach + 1, bins), centre = bin;
    const double slope = 1.0 / (reach + 1);
    for (Index line = 0; line < count; ++line) {
        const double *values = lines + line * bins, squared = line + 1 == count;
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (int other = low; other < high; ++other) {
            const double fall = slope * std::abs(other - centre);
            sum += (1 - fall) * (1 - squared * fall) * values[other];
        }
        sums[line] = sum;
    }
}

class Learner {
public:
    Learner(const Array<Complex>& pilots, const Array<std::int64_t>& bins, Index antennas, bool always, bool bursts,
        const py::object& settings)
        : set_(settings), antennas_(antennas), square_(antennas * antennas), always_(always), bursts_(bursts)
    {
        require(pilots.ndim() == 3 && bins.size() == pilots.shape(2) && bins.size() && antennas > 0,
            "pilots must be [tx, row, fft_len], with a bin for each column");
        bins_.assign(bins.data(), bins.data() + bins.size());
        require(bins_[0] == 0 && std::is_sorted(bins_.begin(), bins_.end()), "bins must rise from 0");
        transmitters_ = pilots.shape(0), fft_len_ = pilots.shape(2), bin_count_ = bins_.back() + 1;
        for (Index bin = 0; bin <= bin_count_; ++bin)
            edges_.push_back(std::lower_bound(bins_.begin(), bins_.end(), bin) - bins_.begin());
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
        sums_.resize(set_.memories.size() * lines() * bin_count_);
        smoothed_.resize(lines()), covariance_.resize(square_), matrix_.resize(square_);
    }

    py::list update(const py::sequence& symbols, const py::sequence& channels, const Array<std::int64_t>& rows)
    {
        const Run run(symbols, channels, antennas_, transmitters_, fft_len_);
        const std::int64_t* row = rows.data();
        const auto inside = [&](std::int64_t each) { return each >= 0 && each < static_cast<Index>(rows_.size()); };
        require(rows.size() == run.symbols && std::all_of(row, row + run.symbols, inside),
            "each symbol needs one row of the pilots' grid");
        std::vector<std::shared_ptr<Whitening>> found(run.batches.size());
        if (const Index count = found.size(); !(always_ || bursts_ || whitening_) && wait_ > count) {
            wait_ -= count; // Without letting go of the GIL, which would cost more than this.
        } else {
            const py::gil_scoped_release release;
            for (Index number = 0; number < count; ++number) {
                learn(run, run.batches[number], row);
                found[number] = whitening_;
            }
        }
        py::list result;
        for (const auto& each : found)
            result.append(each ? as_arrays(each) : py::none());
        return result;
    }

private:
    // Each bin's sums are kept as lines over the bins: the lower half of the products, their weights, and the squared.
    Index lines() const { return square_ + 2; }
    double* sums(Index memory) { return sums_.data() + memory * lines() * bin_count_; }

    py::object as_arrays(const std::shared_ptr<Whitening>& found) const
    {
        using Owner = std::shared_ptr<Whitening>;
        const py::capsule owner(new Owner(found), [](void* kept) { delete static_cast<Owner*>(kept); });
        return py::make_tuple(Array<Complex>({antennas_, antennas_, fft_len_}, found->matrix.get(), owner),
            Array<float>({antennas_, fft_len_}, found->noise.get(), owner));
    }

    void forget()
    {
        std::fill(sums_.begin(), sums_.end(), 0);
        whitening_.reset();
    }

    void learn(const Run& run, const Batch& batch, const std::int64_t* rows)
    {
        --wait_;
        if (bursts_)
            forget(), wait_ = 0;
        if (wait_ > 0 && !whitening_ && !always_)
            return;
        find_pilots(rows + batch.first, batch.symbols);
        if (pilots_.empty())
            return;
        find_residuals(run, batch);
        const double shortfall = keep_sound(batch);
        const bool review = wait_ <= 0;
        if (review)
            wait_ = period_, period_ = std::min(2 * period_, set_.rest_period);
        if (!shortfall || (review && !(always_ || interfered())))
            return forget();

        wait_ = std::min(wait_, set_.review_period);
        sum_products();
        for (std::size_t memory = 0; memory < set_.memories.size(); ++memory) {
            const double kept = set_.memories[memory];
            double *values = sums(memory), *squares = values + (lines() - 1) * bin_count_;
            std::for_each(values, squares, [kept](double& value) { value *= kept; });
            std::for_each(squares, squares + bin_count_, [kept](double& value) { value *= kept * kept; });
        }
        add_half(0);
        if (review)
            choose();
        add_half(1);
        whitening_ = whiten(shortfall, batch.noise_variance);
    }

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

    // Entry (i, j) of a Hermitian matrix has its real part in line (i, j) and its imaginary part in line (j, i).
    void sum_products()
    {
        halves_.assign(2 * lines() * bin_count_, 0);
        for (const int number : sound_) {
            double* sum = &halves_[number % 2 * lines() * bin_count_ + bins_[pilots_[number].column]];
            const Precise* residual = &residuals_[number * antennas_];
            for (Index i = 0; i < antennas_; ++i) {
                sum[(i * antennas_ + i) * bin_count_] += std::norm(residual[i]);
                for (Index j = 0; j < i; ++j) {
                    const Precise product = residual[i] * std::conj(residual[j]);
                    sum[(i * antennas_ + j) * bin_count_] += product.real();
                    sum[(j * antennas_ + i) * bin_count_] += product.imag();
                }
            }
            ++sum[square_ * bin_count_], ++sum[(square_ + 1) * bin_count_];
        }
    }

    Precise entry(const double* lines, Index stride, Index i, Index j) const
    {
        const double lower = lines[(i * antennas_ + j) * stride], upper = lines[(j * antennas_ + i) * stride];
        return i == j ? Precise(lower) : i > j ? Precise(lower, upper) : Precise(upper, -lower);
    }

    void add_half(Index half)
    {
        const Index size = lines() * bin_count_;
        for (std::size_t memory = 0; memory < set_.memories.size(); ++memory)
            std::transform(sums(memory), sums(memory) + size, &halves_[half * size], sums(memory), std::plus<>());
    }

    // Fills covariance_ and its inverse Cholesky factor matrix_, and returns the excess, or ENDLESS on too few pilots.
    double covariance(Index memory, Index reach, Index bin)
    {
        smooth(sums(memory), lines(), bin_count_, bin, set_.reaches[reach], smoothed_.data());
        const double count = smoothed_[square_], pilots = count * count / smoothed_[square_ + 1], scale = 1 / count;
        if (!(pilots > antennas_ + 1 + ROUNDING))
            return ENDLESS;
        for (Index i = 0; i < antennas_; ++i) {
            for (Index j = 0; j <= i; ++j)
                covariance_[i * antennas_ + j] = scale * entry(smoothed_.data(), 1, i, j);
            Precise& own = covariance_[i * antennas_ + i];
            own = own.real() > 0 ? own.real() * (1 + set_.loading) : 1;
        }
        inverse_cholesky(covariance_.data(), antennas_, matrix_.data());
        return pilots / (pilots - antennas_);
    }

    void choose()
    {
        const double *held = &halves_[lines() * bin_count_], *counts = held + square_ * bin_count_;
        std::vector<Index> bins;
        for (Index bin = 0; bin < bin_count_; ++bin)
            if (counts[bin])
                bins.push_back(bin);
        const std::size_t step = std::max<Index>(bins.size() / set_.scored_bins, 1);
        double best = ENDLESS;
        memory_ = set_.memories.size() - 1, reach_ = set_.reaches.size() - 1;
        for (std::size_t memory = 0; memory < set_.memories.size(); ++memory)
            for (std::size_t reach = 0; reach < set_.reaches.size(); ++reach) {
                double cost = 0;
                for (std::size_t number = 0; number < bins.size() && cost < ENDLESS; number += step) {
                    const Index bin = bins[number];
                    const double excess = covariance(memory, reach, bin);
                    cost += excess < ENDLESS ? cost_of(held + bin, counts[bin], excess) : ENDLESS;
                }
                if (cost < ENDLESS && (best == ENDLESS || cost < best - ROUNDING * std::abs(best)))
                    best = cost, memory_ = memory, reach_ = reach;
            }
    }

    // The negative log-likelihood of `count` pilots with those sums of products, under matrix_.
    double cost_of(const double* products, double count, double excess) const
    {
        double cost = 0;
        for (Index i = 0; i < antennas_; ++i) {
            const Precise* row = &matrix_[i * antennas_];
            for (Index j = 0; j <= i; ++j)
                for (Index k = 0; k <= i; ++k)
                    cost += (row[j] * entry(products, bin_count_, j, k) * std::conj(row[k])).real() / excess;
            cost += count * std::log(excess / std::norm(row[i]));
        }
        return cost;
    }

    std::shared_ptr<Whitening> whiten(double shortfall, const float* stated_noise)
    {
        auto found = std::make_shared<Whitening>();
        found->matrix.reset(new Complex[square_ * fft_len_]), found->noise.reset(new float[antennas_ * fft_len_]);
        for (Index bin = 0; bin < bin_count_; ++bin) {
            double excess = covariance(memory_, reach_, bin);
            if (excess == ENDLESS && (excess = covariance(memory_, set_.reaches.size() - 1, bin)) == ENDLESS)
                return nullptr;
            const Index start = edges_[bin], width = edges_[bin + 1] - start;
            for (Index i = 0; i < antennas_; ++i) {
                const double variance = covariance_[i * antennas_ + i].real(), deviation = std::sqrt(variance);
                for (Index place = i * antennas_; place <= i * antennas_ + i; ++place)
                    std::fill_n(&found->matrix[place * fft_len_ + start], width, Complex(deviation * matrix_[place]));
                std::fill_n(&found->noise[i * fft_len_ + start], width, variance * shortfall * excess * excess);
            }
        }
        const auto with_spurs = [ratio = static_cast<float>(set_.spur_ratio)](float stated, float learned) {
            return stated > ratio * learned ? stated : learned;
        };
        std::transform(
            stated_noise, stated_noise + antennas_ * fft_len_, found->noise.get(), found->noise.get(), with_spurs);
        return found;
    }

    const Settings set_;
    const Index antennas_, square_;
    const bool always_, bursts_;
    Index transmitters_, fft_len_, bin_count_;
    std::vector<Index> bins_, edges_;
    std::vector<Sent> sent_;
    std::vector<std::vector<Pilot>> rows_;

    Index wait_ = 0, period_ = 1, memory_ = 0, reach_ = 0;
    std::vector<double> sums_; // [memory][line][bin]
    std::shared_ptr<Whitening> whitening_;

    // Of the batch at hand.
    std::vector<Pilot> pilots_;
    std::vector<int> places_, sound_;
    std::vector<Precise> residuals_, covariance_, matrix_; // [pilot][rx], [rx][rx], [rx][rx]
    std::vector<double> powers_, signal_, halves_, smoothed_; // [pilot], [rx], [half][line][bin], [line]
};

const Binding binding([](py::module_& module) {
    py::class_<Learner>(module, "InterferenceLearner")
        .def(py::init<const Array<Complex>&, const Array<std::int64_t>&, Index, bool, bool, const py::object&>())
        .def("update", &Learner::update);
});

} // namespace
} // namespace sparsechan::equalizer::interference

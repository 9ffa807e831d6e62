// The covariance between antennas in each bin of subcarriers, averaged as widely as predicts best, and its whitening.
#pragma once

#include <sparsechan/interference/residuals.h>

#include <memory>

namespace sparsechan::equalizer::interference {

struct Whitening {
    std::unique_ptr<Complex[]> matrix; // [rx][rx][column]
    std::unique_ptr<float[]> noise;    // [rx][column]
};

// Gram-Schmidt under the covariance: row i of `matrix` takes out of antenna i what the earlier ones explain.
inline void inverse_cholesky(const Precise* covariance, Index size, Precise* matrix)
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
SPARSECHAN_CLONES static void smooth(const double* lines, Index count, Index bins, Index bin, Index reach, double* sums)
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

class Covariances {
public:
    Covariances(const Array<std::int64_t>& bins, Index antennas, const Settings& settings)
        : set_(settings), bins_(bins.data(), bins.data() + bins.size()), antennas_(antennas), square_(antennas * antennas),
          fft_len_(bins.size()), bin_count_(bins_.back() + 1), sums_(set_.memories.size() * lines() * bin_count_),
          smoothed_(lines()), covariance_(square_), matrix_(square_)
    {
        for (Index bin = 0; bin <= bin_count_; ++bin)
            edges_.push_back(std::lower_bound(bins_.begin(), bins_.end(), bin) - bins_.begin());
    }

    void forget() { std::fill(sums_.begin(), sums_.end(), 0); }

    // With `review`, half of the pilots are held back to choose the memory and the reach.
    void learn(const Residuals& residuals, bool review)
    {
        sum_products(residuals);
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

private:
    // Each bin's sums are kept as lines over the bins: the lower half of the products, their weights, and the squared.
    Index lines() const { return square_ + 2; }
    double* sums(Index memory) { return sums_.data() + memory * lines() * bin_count_; }

    // Entry (i, j) of a Hermitian matrix has its real part in line (i, j) and its imaginary part in line (j, i).
    void sum_products(const Residuals& residuals)
    {
        halves_.assign(2 * lines() * bin_count_, 0);
        residuals.each_sound([&](int number, int column, const Precise* residual) {
            double* sum = &halves_[number % 2 * lines() * bin_count_ + bins_[column]];
            for (Index i = 0; i < antennas_; ++i) {
                sum[(i * antennas_ + i) * bin_count_] += std::norm(residual[i]);
                for (Index j = 0; j < i; ++j) {
                    const Precise product = residual[i] * std::conj(residual[j]);
                    sum[(i * antennas_ + j) * bin_count_] += product.real();
                    sum[(j * antennas_ + i) * bin_count_] += product.imag();
                }
            }
            ++sum[square_ * bin_count_], ++sum[(square_ + 1) * bin_count_];
        });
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

    const Settings& set_;
    const std::vector<Index> bins_;
    const Index antennas_, square_, fft_len_, bin_count_;
    std::vector<Index> edges_;
    Index memory_ = 0, reach_ = 0;
    std::vector<double> sums_, halves_, smoothed_; // [memory][line][bin], [half][line][bin], [line]
    std::vector<Precise> covariance_, matrix_;     // [rx][rx]
};

} // namespace sparsechan::equalizer::interference

// The estimate for some of a batch's symbols, as a few rows and their weights.
#pragma once

#include "oscillator.h"

#include <memory>
#include <optional>

namespace sparsechan::tracking {

struct Report {
    Reals delays, powers, doppler, levels, noise;
    std::vector<Reals> excess;
    Reals error_profile;
};

// Returns weights[row, symbol].
inline Matrix<double> row_weights(const Matrix<double>& gains, double allowed)
{
    Matrix<double> left = products(gains, gains, true), rows(gains.rows(), gains.rows());
    const int size = gains.rows();
    int count = 0;
    for (; count < size; ++count) {
        int worst = 0;
        for (int symbol = 0; symbol < size; ++symbol)
            worst = left[symbol][symbol].real() > left[worst][worst].real() ? symbol : worst;
        if (!(left[worst][worst].real() > allowed))
            break;
        Complex* row = rows[count];
        const double length = std::sqrt(
            std::accumulate(left[worst], left[worst + 1], 0.0, [](double a, Complex b) { return a + power(b); }));
        for (int symbol = 0; symbol < size; ++symbol)
            row[symbol] = left[symbol][worst] / length;
        std::vector<Complex> image(size);
        Complex both = 0;
        for (int symbol = 0; symbol < size; ++symbol) {
            image[symbol] = std::inner_product(row, row + size, left[symbol], Complex());
            both += std::conj(row[symbol]) * image[symbol];
        }
        for (int i = 0; i < size; ++i)
            for (int j = 0; j < size; ++j)
                left[i][j] += (both * row[i] - image[i]) * std::conj(row[j]) - row[i] * std::conj(image[j]);
    }
    if (!count)
        std::fill_n(rows[count++], size, 1 / std::sqrt(size));
    rows.keep_rows(count);
    return rows;
}

struct Piece {
    int symbols, row_count;
    std::unique_ptr<float[]> rows; // Complex values, which an array of those would first clear.
    Matrix<float> weights; // [symbol, row], for all links.
    std::vector<float> errors; // [link, symbol]
    std::optional<Report> report;

    // `times` are those of the batch, of which this piece has the ones from `start` to before `stop`.
    Piece(const Schedule& schedule, const Observations& seen, const Modes& modes, const Fit& fit, double wander,
          double delay_cost, const Times& times, int start, int stop)
        : symbols(stop - start)
    {
        const int first = seen.size() + start, links = seen.links(), count = modes.count();
        Matrix<double> gains(symbols, links * count);
        Reals variances(std::size_t(links) * symbols), scales(gains.columns());
        for (int link = 0; link < links; ++link) {
            const int rx = link / schedule.transmitters;
            const Filter& filter = fit.filter(link);
            const bool seen_at_all = count
                && std::any_of(filter.precisions[0].re, filter.precisions[0].re + fit.past,
                               [](double own) { return own > 0; });
            const double unseen = !count ? seen.noise[rx] / sum(schedule.coverage)
                : seen_at_all            ? 0
                                         : std::max(seen.noise[rx], fit.levels[rx]);
            double* own = &variances[std::size_t(link) * symbols];
            std::fill_n(own, symbols, modes.left * fit.levels[rx] + unseen);
            for (int mode = 0; mode < count; ++mode)
                for (int symbol = 0; symbol < symbols; ++symbol) {
                    own[symbol] += filter.variances[mode].re[first + symbol] * fit.units[rx] * fit.inflations[link]
                        * (1 + delay_cost) * modes.sizes[mode];
                    gains[symbol][link * count + mode] = fit.gains(link, mode)[first + symbol];
                }
            const double mean = std::accumulate(own, own + symbols, 0.0) / symbols + 1e-300;
            for (int mode = 0; mode < count; ++mode)
                scales[link * count + mode] = std::sqrt(modes.sizes[mode] / mean);
        }
        Matrix<double> basis = row_weights(scaled(gains, scales), tuning::ROW_ERROR_SHARE * links);
        row_count = basis.rows();
        weights = Matrix<float>(symbols, row_count);
        errors.resize(variances.size());
        for (int symbol = 0; symbol < symbols; ++symbol) {
            const auto [phase, doubt] = oscillator::between(seen, fit, times[start + symbol], wander);
            for (int row = 0; row < row_count; ++row) {
                weights[symbol][row] = Single(basis[row][symbol] * std::polar(1.0, phase));
                basis[row][symbol] = std::conj(basis[row][symbol]);
            }
            for (int link = 0; link < links; ++link)
                errors[link * symbols + symbol]
                    = float(variances[link * symbols + symbol] + doubt * fit.levels[link / schedule.transmitters]);
        }
        const Matrix<double> mixed = combine(basis, gains);
        Matrix<float> by_link(links * row_count, count);
        for (int row = 0; row < by_link.rows(); ++row)
            std::copy_n(mixed[row % row_count] + row / row_count * count, count, by_link[row]);
        rows.reset(new float[2 * std::size_t(by_link.rows()) * schedule.fft_len]);
        modes.synthesise(by_link, reinterpret_cast<Single*>(rows.get()));
    }
};

} // namespace sparsechan::tracking

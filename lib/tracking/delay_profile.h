// The paths' delays and powers, and one step that makes them likelier.
#pragma once

#include "periodogram.h"

namespace sparsechan::tracking {

struct Snapshots {
    Matrix<double> values; // [rx * snapshot, pilot]
    Reals precisions, signal;
    double count;
};

struct DelayProfile {
    Reals delays, powers;
};

struct Step {
    DelayProfile profile;
    int added = 0;
    Reals lacking;
    double independence;
};

inline Reals roots(Reals values)
{
    for (double& value : values)
        value = std::sqrt(value);
    return values;
}

inline double independence(const Matrix<double>& residual, int antennas)
{
    const int length = residual.rows() / antennas * residual.columns();
    const Rows<double> rows{residual[0], antennas, length, length};
    const Matrix<double> covariance = products(rows, rows, true);
    double own = 1e-300, all = 1e-300;
    for (int rx = 0; rx < antennas; ++rx) {
        own += power(covariance[rx][rx]);
        for (int other = 0; other < antennas; ++other)
            all += power(covariance[rx][other]);
    }
    return own / all;
}

inline Reals peaks(const Matrix<double>& residual, double noise, double count, const Schedule& schedule,
                   double deviations)
{
    const int step = schedule.search_step, size = schedule.search_size;
    Periodogram spectrum(schedule, step, size);
    Integers places(schedule.pilot_subcarriers);
    for (int& place : places)
        place = (place - schedule.pilot_subcarriers[0]) / step;
    for (int row = 0; row < residual.rows(); ++row) {
        for (int pilot = 0; pilot < residual.columns(); ++pilot)
            spectrum.lattice()[places[pilot]] = Single(residual[row][pilot]);
        spectrum.add();
    }
    double highest = 0;
    for (int bin = 0; bin < spectrum.count; ++bin)
        highest = std::max(highest, spectrum[bin] / noise);
    const double side_lobes = std::max(tuning::NEW_PATH_SHARE, 1 / (1 + schedule.pilots() / tuning::SIDE_LOBE_PILOTS));
    const double least
        = noise * std::max(chance_limit(count, deviations - tuning::SEARCH_MARGIN), 1 + side_lobes * (highest - 1));
    Reals levels, delays, ordered;
    for (int bin = 0; bin < spectrum.count; ++bin)
        if (spectrum[bin] > least && spectrum[bin] > spectrum[bin - 1] && spectrum[bin] >= spectrum[bin + 1]) {
            const double before = std::sqrt(spectrum[bin - 1]), after = std::sqrt(spectrum[bin + 1]);
            const double offset = 0.5 * (after - before) / (2 * std::sqrt(spectrum[bin]) - before - after + 1e-300);
            const double delay = (spectrum.first + bin + offset) / (double(step) * size);
            levels.push_back(spectrum[bin]);
            delays.push_back(std::clamp(delay, schedule.earliest, schedule.latest));
        }
    for (int place : falling_order(levels))
        ordered.push_back(delays[place]);
    return ordered;
}

inline void merge(DelayProfile& profile, const Reals& distinctness, double precision, const Schedule& schedule)
{
    Reals &delays = profile.delays, &powers = profile.powers;
    const int count = size_of(delays);
    std::vector<char> kept(count);
    for (int path = 0; path < count; ++path)
        kept[path] = powers[path] * precision > tuning::WEAKEST_PATH;
    for (int path = 0; path + 1 < count; ++path) {
        const int next = path + 1;
        const double total = powers[path] + powers[next];
        if (kept[path] && kept[next] && std::abs(delays[next] - delays[path]) < schedule.cell / 2
            && distinctness[path] * powers[path] * powers[next] / total < tuning::MERGE_LOSS) {
            delays[path] = (delays[path] * powers[path] + delays[next] * powers[next]) / total;
            powers[path] = total, kept[next] = false;
            path += 2;
        }
    }
    int left = 0;
    for (int path = 0; path < count; ++path)
        if (kept[path])
            delays[left] = delays[path], powers[left++] = powers[path];
    delays.resize(left), powers.resize(left);
}

// The pilots are whitened here, so that all products are plain.
class ProfileFit {
public:
    ProfileFit(const DelayProfile& profile, const Snapshots& seen, const Schedule& schedule)
        : schedule_(schedule)
        , seen_(seen)
        , profile_(profile)
        , count_(size_of(profile.delays))
        , whitening_(roots(seen.precisions))
        , precision_(sum(seen.precisions))
    {
        const double scale = std::max(sum(seen.signal), 1e-3 / precision_);
        for (double& own : profile_.powers)
            own *= scale;
        paths_ = steering(profile_.delays, roots(profile_.powers));
        posterior_ = inverse(products(paths_, paths_, true), 1);
        residual_ = scaled(seen.values, whitening_);
        gains_ = combine(products(residual_, paths_), posterior_);
        const Matrix<double> fitted = combine(gains_, paths_);
        std::transform(residual_[0], residual_[residual_.rows()], fitted[0], residual_[0], std::minus<>());
        independence_ = independence(residual_, size_of(seen.signal)), worth_ = seen.count * independence_;
    }

    Step improve(double share, double deviations) const
    {
        const int antennas = size_of(seen_.signal), each = gains_.rows() / antennas;
        Reals determined(count_), totals(count_), energies(std::size_t(count_) * antennas);
        for (int path = 0; path < count_; ++path) {
            determined[path] = std::max(1 - posterior_[path][path].real(), 1e-12);
            for (int row = 0; row < gains_.rows(); ++row) {
                energies[path * antennas + row / each] += power(gains_[row][path]);
                totals[path] += power(gains_[row][path]);
            }
        }
        DelayProfile next = profile_;
        if (share) {
            const Reals slides = slide(share);
            for (int path = 0; path < count_; ++path) {
                const double moved = next.delays[path] + slides[path] * schedule_.cell;
                next.delays[path] = std::clamp(moved, schedule_.earliest, schedule_.latest);
                next.powers[path] *= 1 + share * (totals[path] / (determined[path] + tuning::PATH_PRICE / worth_) - 1);
            }
            merge(next, distinctness(), precision_, schedule_);
        }
        Step step;
        step.added = add_paths(next, deviations), step.independence = independence_;
        Reals earliness(next.delays);
        for (double& delay : earliness)
            delay = -delay;
        const double total = sum(next.powers);
        for (int path : falling_order(earliness)) {
            step.profile.delays.push_back(next.delays[path]);
            step.profile.powers.push_back(next.powers[path] / total);
        }
        for (int rx = 0; rx < antennas; ++rx) {
            const double own = seen_.signal[rx] / std::max(sum(seen_.signal), 1e-300);
            int clear = 0, absent = 0;
            for (int path = 0; path < count_; ++path)
                if (determined[path] * own * antennas > tuning::CLEAR_PATH * (1 - determined[path]))
                    ++clear, absent += energies[path * antennas + rx] < tuning::ABSENT_SHARE * totals[path] * own;
            step.lacking.push_back(std::max(absent - 0.5, 0.0) / std::max(clear, 1));
        }
        return step;
    }

private:
    Matrix<double> steering(const Reals& delays, const Reals& amplitudes) const
    {
        return scaled(schedule_.on_pilots(delays, amplitudes), whitening_);
    }

    int add_paths(DelayProfile& next, double deviations) const
    {
        Reals delays = peaks(scaled(residual_, whitening_), precision_, worth_, schedule_, deviations);
        delays.resize(std::min(size_of(delays), int(tuning::MAX_PATHS) - count_));
        const Matrix<double> candidates = steering(delays, Reals(delays.size(), 1));
        const Matrix<double> shared = products(candidates, paths_), matched = products(candidates, residual_);
        const Matrix<double> known = products(combine(shared, posterior_), shared, true);
        int added = 0;
        for (int path = 0; path < size_of(delays); ++path) {
            const double expected = std::max(precision_ - known[path][path].real(), 1e-6 * precision_);
            double found = 0;
            for (int row = 0; row < matched.columns(); ++row)
                found += power(matched[path][row]) / expected;
            if (found > chance_limit(worth_, deviations))
                next.delays.push_back(delays[path]), next.powers.push_back((found - 1) / expected), ++added;
        }
        return added;
    }

    // A Gauss-Newton step, in resolution cells. A path's slope is -j times its row of `ramps`.
    Reals slide(double share) const
    {
        Reals ramp(schedule_.pilots()), slides(count_);
        for (int pilot = 0; pilot < schedule_.pilots(); ++pilot)
            ramp[pilot] = 2 * M_PI * schedule_.cell * (schedule_.pilot_subcarriers[pilot] - schedule_.middle);
        const Matrix<double> ramps = scaled(paths_, ramp), shared = products(ramps, paths_, true);
        const Matrix<double> absorbed = combine(shared, posterior_), known = products(absorbed, shared, true);
        const Matrix<double> matched = products(residual_, ramps);
        Matrix<double> curvature = products(ramps, ramps, true), gains(count_, gains_.rows());
        Reals gradient(count_);
        for (int path = 0; path < count_; ++path) {
            gradient[path] = -absorbed[path][path].imag();
            for (int row = 0; row < gains_.rows(); ++row) {
                gains[path][row] = gains_[row][path];
                gradient[path] -= (std::conj(gains_[row][path]) * matched[row][path]).imag();
            }
        }
        const Matrix<double> moments = products(gains, gains, true);
        for (int path = 0; path < count_; ++path) {
            for (int other = 0; other < count_; ++other)
                curvature[path][other] = ((curvature[path][other] - known[path][other]) * moments[path][other]).real();
            curvature[path][path] *= 1 + tuning::DAMPING;
        }
        const Matrix<double> spread = inverse(curvature, 0.5 / (worth_ * square(tuning::USUAL_SLIDE)));
        for (int path = 0; path < count_; ++path) {
            for (int other = 0; other < count_; ++other)
                slides[path] += spread[path][other].real() * gradient[other];
            const double variance = spread[path][path].real() / (2 * worth_);
            slides[path] *= std::max(share, 1 - tuning::CHANCE_SLIDE * variance / (square(slides[path]) + 1e-300));
            slides[path] = std::clamp(slides[path], -tuning::MAX_SLIDE, tuning::MAX_SLIDE);
        }
        return slides;
    }

    Reals distinctness() const
    {
        const Reals& powers = profile_.powers;
        const auto own = [&](int path) { return (1 - posterior_[path][path].real()) / powers[path]; };
        Reals out;
        for (int path = 0, next = 1; next < count_; ++path, ++next)
            out.push_back(own(path) + own(next)
                          + 2 * posterior_[path][next].real() / std::sqrt(powers[path] * powers[next]));
        return out;
    }

    const Schedule& schedule_;
    const Snapshots& seen_;
    DelayProfile profile_;
    const int count_;
    const Reals whitening_;
    const double precision_;
    double independence_, worth_; // The latter in independent snapshots.
    Matrix<double> paths_, posterior_, residual_, gains_;
};

} // namespace sparsechan::tracking

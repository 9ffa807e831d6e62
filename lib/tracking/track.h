// The tracker for antennas that share a prior.
#pragma once

#include "changes.h"
#include "doppler.h"
#include "piece.h"
#include "residuals.h"

namespace sparsechan::tracking {

enum class State { blank, settling, tracking };

class Track {
public:
    Track(std::shared_ptr<const Schedule> given, int antennas)
        : owned_(std::move(given)), schedule(*owned_), seen_(schedule, antennas),
          spectra_(schedule), excess_(antennas, Reals(schedule.pilots(), 1)), modes_(profile_, schedule, excess_[0], 1),
          lacking_(antennas), reported_noise_(antennas)
    {
    }

    int antennas() const { return seen_.antennas(); }

    // One batch, whose symbols' pilot vectors lie `strides[rx]` apart.
    void estimate(std::vector<const Single*> pilots, const std::vector<std::ptrdiff_t>& strides,
                  const std::int64_t* rows, const Times& times, std::vector<Piece>& pieces)
    {
        wanted_ = times;
        int count = 0, start = 0;
        for (int symbol = 0; symbol < size_of(times); ++symbol) {
            count += seen_.append(pilots, int(rows[symbol]), times[symbol]);
            for (int rx = 0; rx < antennas(); ++rx)
                pilots[rx] += strides[rx];
        }
        if (!count)
            return pieces.push_back(piece(filter(), 0, size_of(times)));
        int first = seen_.size() - count;
        seen_.project(modes_, first);
        if (state() == State::blank)
            changes::drop_before_onset(seen_, first);
        if (std::count(seen_.noise.begin(), seen_.noise.end(), 0.0))
            seen_.measure_noise();
        bool novel = is_novel(first);
        for (int symbol = first; !confirmed_ && symbol < seen_.size(); ++symbol)
            novel |= changes::loud(seen_, symbol);
        changes::drop_silent(seen_, first, novel);
        follow_oscillator(first);
        Fit fit = filter();
        const bool misfitting = is_misfitting(fit, first);
        if (!remembered_ && misses_from_the_start(first, novel, misfitting))
            age_ = 0;
        else if (novel || (misfitting && misfit_ > tuning::URGENT_MISFIT)) {
            const int change = find_change(first, novel);
            if (change >= 0 && !has_past(change))
                remembered_ = age_ = 0;
            else if (change >= 0) {
                if (change > first) {
                    const auto place = [&](int symbol) {
                        return int(std::lower_bound(times.begin(), times.end(), seen_[symbol].time) - times.begin());
                    };
                    start = (place(change - 1) + place(change)) / 2 + 1;
                    pieces.push_back(piece(filter(change), 0, start));
                }
                forget_before(change);
                age_ = 0, first = change;
            }
            fit = filter();
        }
        const int usable = heard(first, seen_.size());
        unlearned_ += usable;
        const double due = std::min(schedule.learning_interval, tuning::LEARNING_SHARE * age_);
        if (usable
            && (novel || misfitting || unlearned_ >= due * square(std::max(modes_.count() / tuning::CHEAP_PATHS, 1.0))))
            learn(fit, first, novel, misfitting);
        else
            seen_.measure_noise();
        remembered_ += usable, age_ += usable;
        if (unreported_)
            *unreported_ += count;
        pieces.push_back(piece(fit, start, size_of(times)));
    }

    void interrupt() { forget_before(seen_.size()); }

    bool has_stranger() const { return *std::max_element(lacking_.begin(), lacking_.end()) > tuning::FOREIGN_SHARE; }

    Track part(int rx) const
    {
        require(rx >= 0 && rx < antennas(), "a part needs one of the track's antennas");
        Track other(*this);
        other.seen_.keep_antenna(rx), other.excess_ = {excess_[rx]};
        other.lacking_ = other.reported_noise_ = Reals(1);
        other.age_ = 0, other.unreported_.reset();
        return other;
    }

private:
    const std::shared_ptr<const Schedule> owned_;

public:
    const Schedule& schedule;

private:
    State state(int later = 0) const
    {
        return !modes_.count()                       ? State::blank
            : remembered_ + later < tuning::SETTLING ? State::settling
                                                     : State::tracking;
    }

    int heard(int first, int stop) const
    {
        int count = 0;
        for (int symbol = first; symbol < stop; ++symbol)
            count += seen_[symbol].any_usable();
        return count;
    }

    // Whether some symbol of the window, or some `usable` one, has pilots to spare.
    bool measuring(bool usable) const
    {
        for (int symbol = 0; symbol < seen_.size(); ++symbol)
            if (seen_.measures_noise(symbol) && (!usable || seen_[symbol].any_usable()))
                return true;
        return false;
    }

    // Whether the window remembers any of that symbol's ports from before it.
    bool has_past(int symbol) const
    {
        for (int earlier = 0; earlier < symbol; ++earlier)
            if (seen_[earlier].any_usable() && seen_.share_ports(earlier, symbol))
                return true;
        return false;
    }

    void forget_before(int stop)
    {
        for (int symbol = 0; symbol < stop; ++symbol)
            seen_[symbol].usable.assign(antennas(), false);
        remembered_ = 0;
    }

    void follow_oscillator(int first)
    {
        oscillator::measure_steps(schedule, seen_, modes_, spectra_.centre, first);
        if (age_ < tuning::REPORT_INTERVAL || !unlearned_)
            wander_ = oscillator::measure_wander(schedule, seen_, wander_, measured_doppler_);
        if (const double drift = wander_ ? oscillator::follow(seen_, wander_, spectra_.centre) : 0)
            spectra_.centre += drift, times_.clear();
    }

    bool misses_from_the_start(int first, bool novel, bool misfitting)
    {
        if (state() == State::blank || !(novel || misfitting))
            return false;
        const int stop = std::min(first + int(tuning::SETTLING), seen_.size());
        return novel || changes::misfit(seen_, filter(stop), first) > 1;
    }

    bool is_novel(int first)
    {
        novelty_ = changes::novelty(schedule, seen_, modes_, first);
        return novelty_ > std::max(1.0, tuning::ALARM_MARGIN * usual_novelty_);
    }

    bool is_misfitting(const Fit& fit, int first)
    {
        misfit_ = changes::misfit(seen_, fit, first);
        const bool just_learned = age_ >= tuning::SETTLING && unlearned_ < tuning::ALARM_INTERVAL;
        return misfit_ > std::max(just_learned ? tuning::URGENT_MISFIT : 1.0, tuning::ALARM_MARGIN * usual_misfit_);
    }

    // Returns -1 if there is none.
    int find_change(int first, bool novel)
    {
        int suspect = -1;
        std::vector<char> usable;
        for (int symbol = first; symbol < seen_.size(); ++symbol) {
            if (!seen_[symbol].any_usable())
                continue;
            const bool tracking = state(novel ? 0 : symbol - first) == State::tracking;
            if ((novel && changes::loud(seen_, symbol))
                || (tracking && changes::stepped(seen_, modes_, filter(symbol + 1), symbol))) {
                if (suspect >= 0)
                    break;
                suspect = symbol, usable = std::exchange(seen_[symbol].usable, std::vector<char>(antennas()));
            } else if (suspect >= 0 && seen_.share_ports(suspect, symbol)
                       && seen_[symbol].strength > tuning::WITNESS_SHARE * seen_[suspect].strength)
                suspect = -1;
        }
        if (suspect >= 0)
            seen_[suspect].usable = usable;
        return suspect;
    }

    void learn(Fit& fit, int first, bool novel, bool misfitting)
    {
        const bool doubted = age_ < tuning::SETTLING || (novel && !(confirmed_ && remembered_));
        unlearned_ = 0;
        if (measuring(false) && !measuring(true)) {
            seen_.noise = residuals::residual_noise(seen_, modes_, fit), confirmed_ = false;
            fit = filter();
            return;
        }
        for (int turn = 0; turn < (doubted ? tuning::MAX_ROUNDS : 1); ++turn) {
            const Reals noise = seen_.noise;
            const int added
                = step(fit, novel && !doubted ? first : -1, doubted, !turn, doubted || novel || misfitting);
            fit = filter();
            const bool measured = measuring(true);
            bool fell = false;
            if (!measured)
                seen_.noise = residuals::residual_noise(seen_, modes_, fit), fit = filter();
            confirmed_ = modes_.count() && (measured || (confirmed_ && !doubted));
            for (int rx = 0; rx < antennas(); ++rx)
                fell |= seen_.noise[rx] * tuning::NOISE_TOLERANCE < noise[rx];
            novel = is_novel(first), misfitting = is_misfitting(fit, first);
            if (!(misfitting || novel || (doubted && (added || fell))))
                break;
        }
        usual_novelty_ = novelty_, usual_misfit_ = misfit_;
        if (doubted)
            unreported_.reset();
    }

    // How the snapshots weigh the window's symbols, or only those from `newest` on.
    Matrix<double> correlation(int newest) const
    {
        const Reals& common = spectra_.common;
        Integers bins;
        for (int bin = 0; bin < size_of(common); ++bin)
            if (common[bin] > tuning::FAINT_BIN)
                bins.push_back(bin);
        const int size = seen_.size();
        Matrix<double> phasors(size, size_of(bins));
        Reals recency(size);
        double strongest = 0;
        for (int symbol = std::max(newest, 0); symbol < size; ++symbol)
            strongest = std::max(strongest, seen_[symbol].any_usable() * seen_[symbol].strength);
        for (int symbol = std::max(newest, 0); symbol < size; ++symbol)
            if (seen_[symbol].any_usable() && seen_[symbol].strength >= tuning::WITNESS_SHARE * strongest)
                recency[symbol] = 1 - (1 - tuning::OLDEST_WEIGHT) * (size - 1 - symbol) / size;
        for (int at = 0; at < size_of(bins); ++at)
            for (int symbol = 0; symbol < size; ++symbol)
                phasors[symbol][at] = phasors_[bins[at]][symbol] * (std::sqrt(common[bins[at]]) * recency[symbol]);
        Matrix<double> out = products(phasors, phasors, true);
        for (int symbol = 0; newest >= 0 && symbol < size; ++symbol)
            out[symbol][symbol] += tuning::NEWCOMER_SHARE * square(recency[symbol]);
        return out;
    }

    // A `newest` of -1 stands for none.
    int step(const Fit& fit, int newest, bool doubted, bool first_round, bool alarmed)
    {
        const int present = heard(std::max(newest, 0), seen_.size());
        if (!present)
            return 0;
        const Snapshots found = residuals::snapshots(schedule, seen_, modes_, fit, correlation(newest));
        const double share = newest >= 0 ? 0 : doubted || age_ < present ? 1 : schedule.learning_rate;
        const Step step = ProfileFit(profile_, found, schedule)
                              .improve(share, doubted ? schedule.hasty_deviations : schedule.deviations);
        seen_.independence = step.added ? seen_.independence : step.independence;
        steps_ += !doubted;
        if (newest < 0) {
            delay_cost_ = tuning::DELAY_COST / found.count;
            if (doubted || age_ < tuning::REPORT_INTERVAL || steps_ % int(tuning::THOROUGH_STEPS) == 0)
                excess_ = residuals::subcarrier_noise(schedule, seen_, modes_, fit);
            for (int rx = 0; first_round && rx < antennas(); ++rx)
                lacking_[rx] += tuning::FOREIGN_STEP * (step.lacking[rx] - lacking_[rx]);
        }
        const bool watched
            = measured_doppler_ || seen_.longest_watch() > tuning::LEAST_WATCH * schedule.longest_gap;
        if (modes_.count() && watched && !(doubted && step.added)) {
            spectra_.improve(fit, phasors_, gain_, seen_.independence, alarmed);
            if (spectra_.zoom())
                times_.clear();
            seen_.span = spectra_.useful_memory();
            measured_doppler_ |= present >= tuning::MIN_DOPPLER_SYMBOLS;
        }
        profile_ = step.profile, gain_ = best_snr(fit, step.added) * seen_.span + 1e-30;
        Reals quietness(schedule.pilots(), 1);
        for (const Reals& own : excess_)
            for (int pilot = 0; pilot < schedule.pilots(); ++pilot)
                quietness[pilot] = std::min(quietness[pilot], 1 / own[pilot]);
        Modes modes(profile_, schedule, quietness, gain_);
        spectra_.carry_over(modes, modes_, gain_);
        modes_ = std::move(modes), shapes_.reset();
        seen_.project(modes_);
        seen_.measure_noise();
        return step.added;
    }

    // With `all`, what the modes leave counts as signal too.
    double best_snr(const Fit& fit, bool all) const
    {
        double best = 0;
        for (int rx = 0; rx < antennas(); ++rx) {
            double energy = 0, strength = 1e-300, count = 0;
            for (int symbol = 0; symbol < seen_.size(); ++symbol) {
                const double weight = fit.weights[rx][symbol];
                energy += weight * (seen_[symbol].explained[rx] + seen_[symbol].left[rx]);
                strength += weight * seen_[symbol].strength, count += weight > 0;
            }
            best = std::max(
                best, std::max(fit.levels[rx], all * energy / strength) * sum(fit.weights[rx]) / std::max(count, 1.0));
        }
        return best;
    }

    Fit filter() { return filter(seen_.size()); }

    Fit filter(int stop)
    {
        Times times;
        for (int symbol = 0; symbol < seen_.size(); ++symbol)
            times.push_back(seen_[symbol].time - wanted_[0]);
        for (const std::int64_t time : wanted_)
            times.push_back(time - wanted_[0]);
        if (times != times_)
            times_ = times, phasors_ = spectra_.phasors(times), shapes_.reset();
        if (!shapes_)
            shapes_ = spectra_.shapes(phasors_, gain_);
        return Fit(schedule, seen_, modes_, *shapes_, stop);
    }

    Piece piece(const Fit& fit, int start, int stop)
    {
        Piece out(schedule, seen_, modes_, fit, wander_, delay_cost_, wanted_, start, stop);
        bool moved = false;
        for (int rx = 0; rx < antennas(); ++rx) {
            const auto [low, high] = std::minmax(seen_.noise[rx], reported_noise_[rx]);
            moved |= high > tuning::NOISE_TOLERANCE * low;
        }
        const double due = moved ? tuning::NOISE_SYMBOLS : std::clamp(age_ / 2.0, 1.0, tuning::REPORT_INTERVAL);
        if (!unreported_ || *unreported_ >= due)
            unreported_ = 0, reported_noise_ = seen_.noise, out.report = report(fit, start, stop);
        return out;
    }

    Report report(const Fit& fit, int start, int stop) const
    {
        const Matrix<float> responses = modes_.responses();
        Reals errors(schedule.subcarriers.size(), 1e-30);
        for (int mode = 0; mode < modes_.count(); ++mode) {
            double relative = 0;
            for (int link = 0; link < seen_.links(); ++link) {
                const double* own = fit.filter(link).variances[mode].re + seen_.size();
                relative += std::accumulate(own + start, own + stop, 0.0);
            }
            for (int at = 0; at < size_of(errors); ++at)
                errors[at] += relative * power(responses[mode][schedule.subcarriers[at] + schedule.fft_len / 2]);
        }
        const double mean = sum(errors) / size_of(errors);
        for (double& error : errors)
            error /= mean;
        const Reals doppler = measured_doppler_ && modes_.count() ? spectra_.shift_and_spread() : Reals(2, NAN);
        return {profile_.delays, profile_.powers, doppler, fit.levels, seen_.noise, excess_, errors};
    }

    Observations seen_;
    DelayProfile profile_;
    DopplerSpectra spectra_;
    std::vector<Reals> excess_;
    Modes modes_;
    Reals lacking_, reported_noise_;
    double wander_ = 0, gain_ = 1, delay_cost_ = 0;
    double novelty_ = 0, misfit_ = 0, usual_novelty_ = 0, usual_misfit_ = 0;
    bool measured_doppler_ = false, confirmed_ = false;
    std::int64_t remembered_ = 0, age_ = 0, unlearned_ = 0, steps_ = 0;
    std::optional<int> unreported_;
    Times wanted_, times_;
    Matrix<double> phasors_;
    std::optional<TimeShapes> shapes_;
};

} // namespace sparsechan::tracking

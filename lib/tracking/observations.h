// The window of recent observations, what each pilot symbol shows of the modes, and its noise.
#pragma once

#include "modes.h"

#include <sparsechan/vectorise.h>

#include <deque>

namespace sparsechan::tracking {

// A link is rx * transmitters + tx. Its values are only those of its pattern.
struct PilotSymbol {
    std::int64_t time;
    double phase = 0, rank = 0, spare = 0, strength = 0, floor = 0, gap = 0, step_variance = 0, coherence = 0;
    int lag = 0;
    Complex step;
    const int* patterns;
    std::vector<char> usable;
    Reals explained, left;
    Matrix<float> values;
    Matrix<double> matched, measured;

    bool any_usable() const { return std::count(usable.begin(), usable.end(), 1) > 0; }
};

// One link in one pilot symbol.
struct Sighting {
    int symbol, rx, tx, link;
};

// Consecutive pilots that two patterns share, and where they start in each.
struct SharedRun {
    int one, other, count;
};

namespace {

SPARSECHAN_FMA_CLONES double weighted_energy(const Single* values, const double* weights, int count)
{
    const float* parts = reinterpret_cast<const float*>(values);
    double energy = 0;
#pragma omp simd reduction(+ : energy)
    for (int at = 0; at < count; ++at)
        energy += weights[at] * (double(parts[2 * at]) * parts[2 * at] + double(parts[2 * at + 1]) * parts[2 * at + 1]);
    return energy;
}

} // namespace

class Observations {
public:
    Observations(const Schedule& schedule, int antennas)
        : noise(antennas)
        , span(schedule.memory)
        , schedule_(&schedule)
    {
    }

    int size() const { return size_of(symbols_); }
    int antennas() const { return size_of(noise); }
    int links() const { return antennas() * schedule_->transmitters; }
    PilotSymbol& operator[](int symbol) { return symbols_[symbol]; }
    const PilotSymbol& operator[](int symbol) const { return symbols_[symbol]; }
    bool measures_noise(int symbol) const { return symbols_[symbol].spare >= tuning::MIN_SPARE; }

    bool share_ports(int one, int other) const
    {
        for (int tx = 0; tx < schedule_->transmitters; ++tx)
            if (symbols_[one].patterns[tx] >= 0 && symbols_[other].patterns[tx] >= 0)
                return true;
        return false;
    }

    bool same_patterns(int one, int other) const
    {
        const int* own = symbols_[one].patterns;
        return std::equal(own, own + schedule_->transmitters, symbols_[other].patterns);
    }

    // Takes a symbol's pilots[rx] if its row of the grid holds any, and says whether it did.
    SPARSECHAN_FMA_CLONES bool append(const std::vector<const Single*>& pilots, int row, std::int64_t time)
    {
        const int senders = schedule_->transmitters, *patterns = &schedule_->patterns[row * senders];
        if (std::all_of(patterns, patterns + senders, [](int pattern) { return pattern < 0; }))
            return false;
        const auto is_sent = [&](const Single* own) {
            return std::any_of(own, own + schedule_->width, [](Single value) { return value != Single(); });
        };
        if (std::any_of(pilots.begin(), pilots.end(), is_sent))
            last_sent_ = double(time);
        else if (time - last_sent_ < tuning::PAUSE_SHARE * schedule_->duration)
            return false;
        const double phase = size() ? symbols_.back().phase : 0;
        PilotSymbol symbol;
        while (size() >= span)
            symbol = std::move(symbols_.front()), symbols_.pop_front();
        if (!symbol.values.rows())
            symbol.values = Matrix<float>(links(), schedule_->widest);
        symbol.time = time, symbol.patterns = patterns, symbol.phase = 0, symbol.lag = 0;
        symbol.usable.resize(antennas());
        const float largest = float(tuning::LARGEST_VALUE);
        for (int rx = 0; rx < antennas(); ++rx) {
            int unsound = 0, heard = 0;
            for (int tx = 0; tx < senders; ++tx) {
                const int count = patterns[tx] < 0 ? 0 : size_of(schedule_->places[patterns[tx]]);
                const Single* own = pilots[rx] + schedule_->offsets[row * senders + tx];
                const float* parts = reinterpret_cast<const float*>(own);
                for (int at = 0; at < 2 * count; ++at)
                    unsound += !(std::abs(parts[at]) < largest), heard += parts[at] != 0;
                std::copy_n(own, count, symbol.values[rx * senders + tx]);
            }
            symbol.usable[rx] = heard && !unsound;
            if (unsound)
                std::fill(symbol.values[rx * senders], symbol.values[(rx + 1) * senders], 0);
        }
        symbols_.push_back(std::move(symbol));
        if (phase)
            turn_symbol(size() - 1, phase);
        return true;
    }

    void keep_antenna(int rx)
    {
        const int senders = schedule_->transmitters;
        const auto keep_links = [&](auto& matrix) {
            std::remove_reference_t<decltype(matrix)> own(senders, matrix.columns());
            std::copy(matrix[rx * senders], matrix[(rx + 1) * senders], own[0]);
            matrix = own;
        };
        noise = {noise[rx]}, independence = 1;
        for (PilotSymbol& symbol : symbols_) {
            symbol.usable = {symbol.usable[rx]}, symbol.explained = {symbol.explained[rx]};
            symbol.left = {symbol.left[rx]};
            keep_links(symbol.values), keep_links(symbol.matched), keep_links(symbol.measured);
        }
    }

    // Either pattern may be -1.
    const std::vector<SharedRun>& shared_runs(int one, int other)
    {
        const auto [place, is_new] = shared_.try_emplace({one, other});
        std::vector<SharedRun>& runs = place->second;
        if (!is_new || one < 0 || other < 0)
            return runs;
        const Integers &a = schedule_->places[one], &b = schedule_->places[other];
        for (int i = 0, j = 0; i < size_of(a) && j < size_of(b);) {
            const int order = a[i] - b[j];
            if (!order && i && j && a[i - 1] == b[j - 1])
                ++runs.back().count;
            else if (!order)
                runs.push_back({i, j, 1});
            i += order <= 0, j += order >= 0;
        }
        return runs;
    }

    void turn_symbol(int place, double phase)
    {
        PilotSymbol& symbol = symbols_[place];
        symbol.phase += phase;
        const auto rotate = [&](auto& matrix) {
            const std::decay_t<decltype(*matrix[0])> factor(std::polar(1.0, -phase));
            std::for_each(matrix[0], matrix[matrix.rows()], [&](auto& value) { value *= factor; });
        };
        rotate(symbol.values), rotate(symbol.matched), rotate(symbol.measured);
    }

    double longest_watch() const
    {
        std::int64_t longest = 0;
        for (int tx = 0; tx < schedule_->transmitters; ++tx) {
            const auto holds = [&](const PilotSymbol& own) { return own.patterns[tx] >= 0 && own.any_usable(); };
            if (const auto oldest = std::find_if(symbols_.begin(), symbols_.end(), holds); oldest != symbols_.end())
                longest
                    = std::max(longest, std::find_if(symbols_.rbegin(), symbols_.rend(), holds)->time - oldest->time);
        }
        return double(longest);
    }

    std::map<int, std::vector<Sighting>> by_pattern(int first = 0) const
    {
        std::map<int, std::vector<Sighting>> found;
        for (int symbol = first; symbol < size(); ++symbol)
            for (int tx = 0; tx < schedule_->transmitters; ++tx)
                if (const int pattern = symbols_[symbol].patterns[tx]; pattern >= 0)
                    for (int rx = 0; rx < antennas(); ++rx)
                        found[pattern].push_back({symbol, rx, tx, rx * schedule_->transmitters + tx});
        return found;
    }

    // The first columns of one of the symbols' matrices, with a row for each sighting.
    template <typename Out, typename Real>
    Matrix<Out> gather(const std::vector<Sighting>& sightings, Matrix<Real> PilotSymbol::*which, int columns) const
    {
        auto out = Matrix<Out>::unset(size_of(sightings), columns);
        for (int row = 0; row < out.rows(); ++row)
            std::copy_n((symbols_[sightings[row].symbol].*which)[sightings[row].link], columns, out[row]);
        return out;
    }

    SPARSECHAN_FMA_CLONES void project(const Modes& modes, int first = 0)
    {
        for (int place = first; place < size(); ++place) {
            PilotSymbol& symbol = symbols_[place];
            symbol.matched.reset(links(), modes.count()), symbol.measured.reset(links(), modes.count());
            symbol.explained.assign(antennas(), 0), symbol.left.assign(antennas(), 0);
            symbol.rank = symbol.spare = symbol.strength = symbol.floor = 0;
        }
        for (const auto& [pattern, sightings] : by_pattern(first)) {
            const PatternView& view = modes.view(pattern);
            const int count = size_of(view.weights);
            const auto values = gather<float>(sightings, &PilotSymbol::values, count);
            const Matrix<double> matched(products(values, view.weighted)), measured = combine(matched, view.inverse);
            for (int row = 0; row < values.rows(); ++row) {
                const Sighting& own = sightings[row];
                PilotSymbol& symbol = symbols_[own.symbol];
                std::copy(matched[row], matched[row + 1], symbol.matched[own.link]);
                std::copy(measured[row], measured[row + 1], symbol.measured[own.link]);
                const double total = weighted_energy(values[row], view.weights.data(), count);
                double explained = 0;
                for (int mode = 0; mode < modes.count(); ++mode)
                    explained
                        += (std::conj(measured[row][mode]) * (matched[row][mode] + view.ridge * measured[row][mode]))
                               .real();
                symbol.explained[own.rx] += explained;
                symbol.left[own.rx] += std::max(total - explained, tuning::ROUNDING * total);
                symbol.floor = std::max(symbol.floor, view.separates ? tuning::ROUNDING : tuning::COUPLED_NOISE);
                if (own.rx == 0)
                    symbol.rank += view.rank, symbol.spare += count - view.rank, symbol.strength += view.strength;
            }
        }
        if (!schedule_->unchecked)
            return;
        const double floor = std::max(tuning::COUPLED_NOISE, tuning::UNCHECKED_NOISE * change());
        for (int place = first; place < size(); ++place)
            if (symbols_[place].floor > tuning::ROUNDING)
                symbols_[place].floor = floor;
    }

    double change() const
    {
        for (int place = size() - 1, last = -1; place >= 0; --place) {
            if (!measures_noise(place) || !symbols_[place].any_usable())
                continue;
            if (last < 0)
                last = place;
            else if (same_patterns(place, last)
                     && symbols_[last].time - symbols_[place].time > tuning::LEAST_WATCH * schedule_->longest_gap) {
                const auto &old = symbols_[place].measured, &now = symbols_[last].measured;
                std::complex<double> product;
                double before = 0, after = 0;
                for (int link = 0; link < old.rows(); ++link)
                    for (int mode = 0; mode < old.columns(); ++mode) {
                        product += std::conj(old[link][mode]) * now[link][mode];
                        before += std::norm(old[link][mode]), after += std::norm(now[link][mode]);
                    }
                return 1 - std::norm(product) / (before * after + 1e-300);
            }
        }
        return 1;
    }

    void measure_noise()
    {
        for (int rx = 0; rx < antennas(); ++rx) {
            Reals own, spare;
            double energy = 0, dimensions = 0, total = 0;
            for (int place = size() - 1; place >= 0; --place)
                if (const PilotSymbol& symbol = symbols_[place]; symbol.usable[rx]) {
                    energy += symbol.explained[rx] + symbol.left[rx], dimensions += symbol.rank + symbol.spare;
                    if (measures_noise(place) && size_of(own) < tuning::NOISE_SYMBOLS)
                        own.push_back(symbol.left[rx] / symbol.spare), spare.push_back(symbol.spare);
                }
            if (!own.empty()) {
                const double median = ranked(own, (size_of(own) - 1) / 2);
                for (int at = 0; at < size_of(own); ++at)
                    total += spare[at] * std::min(own[at], median * chance_limit(spare[at], tuning::NOISE_DEVIATIONS));
                noise[rx] = total / sum(spare);
            } else if (!noise[rx] && dimensions)
                noise[rx] = energy / dimensions;
        }
    }

    double own_noise(int place, int rx) const
    {
        const PilotSymbol& symbol = symbols_[place];
        const double spare = std::max(symbol.spare, tuning::MIN_SPARE), own = symbol.left[rx] / spare;
        const auto beyond = [&](double up, double down) { return own > up * noise[rx] || own * down < noise[rx]; };
        bool other = measures_noise(place) && beyond(schedule_->noise_ratio, schedule_->noise_ratio);
        if (other) {
            const double limit = chance_limit(spare, tuning::NOISE_DEVIATIONS);
            other = beyond(limit, limit * limit);
        }
        const double least = symbol.floor * symbol.explained[rx] / std::max(symbol.rank + symbol.spare, 1.0);
        return std::max(other || !noise[rx] ? own : noise[rx], least + 1e-80);
    }

    // As [rx][symbol], with zeros from `stop` on.
    std::vector<Reals> weights(int stop) const
    {
        std::vector<Reals> out(antennas(), Reals(size()));
        for (int rx = 0; rx < antennas(); ++rx)
            for (int symbol = 0; symbol < stop; ++symbol)
                out[rx][symbol] = symbols_[symbol].usable[rx] ? 1 / own_noise(symbol, rx) : 0;
        return out;
    }

    double level(int rx, const Reals& weights) const
    {
        double explained = 0, ranks = 0, strength = 1e-300;
        for (int place = 0; place < size(); ++place)
            if (const PilotSymbol& symbol = symbols_[place]; weights[place] > 0) {
                explained += weights[place] * symbol.explained[rx];
                ranks += symbol.rank, strength += weights[place] * symbol.strength;
            }
        return std::max(explained - ranks, tuning::LEAST_SIGNAL * std::sqrt(std::max(ranks, 0.0))) / strength;
    }

    Reals noise;
    int span;
    double independence = 1;

private:
    const Schedule* schedule_;
    std::deque<PilotSymbol> symbols_;
    std::map<std::pair<int, int>, std::vector<SharedRun>> shared_;
    double last_sent_ = -INFINITY;
};

} // namespace sparsechan::tracking

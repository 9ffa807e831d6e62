// The Wiener filter over time, with each mode's own Doppler spectrum.
#pragma once

#include "observations.h"
#include "series.h"

#include <memory>

namespace sparsechan::tracking {

// The filter for one port group on one antenna, in units of its noise. Others use it too if they are alike.
struct Filter {
    Integers patterns; // [symbol * tx of the group]
    Reals weights;
    double snr;
    bool coupled;
    SeriesTable precisions, variances; // [mode], of which only the real parts are used.
    SeriesTable factors; // [shape]
};

// A mode's shapes are the rows from starts[mode] to before starts[mode + 1].
struct TimeShapes {
    SeriesTable rows;
    Integers starts{0};
    int times = 0;
    std::vector<std::shared_ptr<const Filter>> filters; // The latest that were made of them.
    int count() const { return starts.back(); }
};

namespace {

// Gram-Schmidt on one mode's shapes, under the prior and the measurements' precisions together.
SPARSECHAN_FMA_CLONES void orthonormalise(const TimeShapes& shapes, int mode, double level, const double* precisions,
                                      int past, const SeriesTable& factors, Series weighted, double* variances)
{
    const int first = shapes.starts[mode], times = SeriesTable::padded(shapes.times);
    for (int row = first; row < shapes.starts[mode + 1]; ++row) {
        const Series shape = shapes.rows[row], factor = factors[row];
        EACH_QUAD(at, past) {
            quad(weighted.re, at) = quad(precisions, at) * quad(shape.re, at);
            quad(weighted.im, at) = quad(precisions, at) * quad(shape.im, at);
        }
        add_scaled(factor, 1, shape, times);
        double left = dot(shape, weighted, past).real();
        for (int earlier = first; earlier < row; ++earlier) {
            const Complex shared = dot(factors[earlier], weighted, past);
            add_scaled(factor, -shared, factors[earlier], times);
            left -= power(shared);
        }
        const double scale = std::sqrt(level / (1 + level * std::max(left, 0.0)));
        EACH_QUAD(at, times) {
            const Quad re = scale * quad(factor.re, at), im = scale * quad(factor.im, at);
            quad(factor.re, at) = re, quad(factor.im, at) = im, quad(variances, at) += re * re + im * im;
        }
    }
}

SPARSECHAN_FMA_CLONES void analyse(const SeriesTable& factors, int first, int count, Series evidence, int past,
                                   Complex* out)
{
    for (int shape = 0; shape < count; ++shape)
        out[shape] = dot(factors[first + shape], evidence, past);
}

SPARSECHAN_FMA_CLONES void expand(const SeriesTable& factors, int first, int count, const Complex* coordinates,
                                  int times, Series out)
{
    std::fill_n(out.re, SeriesTable::padded(times), 0.0), std::fill_n(out.im, SeriesTable::padded(times), 0.0);
    for (int shape = 0; shape < count; ++shape)
        add_scaled(out, coordinates[shape], factors[first + shape], times);
}

} // namespace

class Fit {
public:
    Fit(const Schedule& schedule, const Observations& seen, const Modes& modes, TimeShapes& shapes, int stop)
        : weights(seen.weights(stop)), starts(shapes.starts), past(seen.size()), times(shapes.times),
          modes(modes.count()), schedule_(&schedule), gains_(seen.links() * modes.count(), times),
          misses_(seen.links() * modes.count(), past)
    {
        for (int rx = 0; rx < seen.antennas(); ++rx) {
            levels.push_back(seen.level(rx, weights[rx]));
            units.push_back(seen.noise[rx] > 0 ? seen.noise[rx] : 1);
            for (int group = 0; group < schedule.groups; ++group)
                filters_.push_back(filter_for(seen, modes, shapes, rx, group));
        }
        for (int link = 0; link < seen.links(); ++link)
            solve(seen, modes, link);
    }

    const Filter& filter(int link) const
    {
        const int senders = schedule_->transmitters;
        return *filters_[link / senders * schedule_->groups + schedule_->port_groups[link % senders]];
    }
    double unit(int link) const { return units[link / schedule_->transmitters]; }
    Series gains(int link, int mode) const { return gains_[link * modes + mode]; }
    // Like a filter's figures, these are for noise of one `unit`.
    Series misses(int link, int mode) const { return misses_[link * modes + mode]; }

    // The gains[sighting, mode].
    template <typename Real>
    Matrix<Real> gather(const std::vector<Sighting>& sightings) const
    {
        auto out = Matrix<Real>::unset(size_of(sightings), modes);
        for (int row = 0; row < out.rows(); ++row)
            for (int mode = 0; mode < modes; ++mode)
                out[row][mode] = std::complex<Real>(gains(sightings[row].link, mode)[sightings[row].symbol]);
        return out;
    }

    double leverage(int link, int mode, int symbol) const
    {
        return filter(link).precisions[mode].re[symbol] * filter(link).variances[mode].re[symbol];
    }

    // Adds each mode's misfit on an antenna's links to its total, and returns how many links the symbol has for it.
    int add_misfits(int symbol, int rx, Reals& totals) const
    {
        int count = 0;
        for (int link = rx * schedule_->transmitters; link < (rx + 1) * schedule_->transmitters; ++link)
            if (const Filter& own = filter(link); modes && own.precisions[0].re[symbol] > 0) {
                for (int mode = 0; mode < modes; ++mode) {
                    const double precision = own.precisions[mode].re[symbol];
                    const double free = std::max(1 - precision * own.variances[mode].re[symbol], 1e-3);
                    totals[mode] += power(misses(link, mode)[symbol]) / (precision * free * units[rx]);
                }
                ++count;
            }
        return count;
    }

    std::vector<Reals> weights; // [rx][symbol]
    Reals levels, units, inflations;
    Integers starts;
    int past, times, modes;

private:
    using Coordinates = std::vector<Complex>;

    std::shared_ptr<const Filter> filter_for(const Observations& seen, const Modes& known, TimeShapes& shapes, int rx,
                                             int group) const
    {
        const auto made = std::make_shared<Filter>();
        made->snr = levels[rx] / units[rx];
        for (int symbol = 0; symbol < past; ++symbol) {
            made->weights.push_back(weights[rx][symbol] * units[rx]);
            for (int tx = 0; tx < schedule_->transmitters; ++tx)
                if (schedule_->port_groups[tx] == group)
                    made->patterns.push_back(seen[symbol].patterns[tx]);
        }
        const auto near = [](double a, double b, double factor) { return a <= factor * b && b <= factor * a; };
        const auto near_weights = [&](double a, double b) { return near(a, b, tuning::NOISE_TOLERANCE); };
        for (const auto& old : shapes.filters)
            if (old->patterns == made->patterns && near(old->snr, made->snr, tuning::SNR_TOLERANCE)
                && std::equal(old->weights.begin(), old->weights.end(), made->weights.begin(), near_weights))
                return old;

        weigh(*made, known, schedule_->group_sizes[group]);
        made->factors = SeriesTable(shapes.count(), times), made->variances = SeriesTable(modes, times);
        const SeriesTable scratch(1, past);
        for (int mode = 0; mode < modes; ++mode)
            orthonormalise(shapes, mode, made->snr, made->precisions[mode].re, past, made->factors, scratch[0],
                           made->variances[mode].re);
        if (size_of(shapes.filters) == tuning::KEPT_FILTERS)
            shapes.filters.erase(shapes.filters.begin());
        return shapes.filters.emplace_back(made);
    }

    void weigh(Filter& made, const Modes& known, int senders) const
    {
        made.coupled = std::any_of(made.patterns.begin(), made.patterns.end(),
                                   [&](int own) { return own >= 0 && !known.view(own).separates; });
        made.precisions = SeriesTable(modes, past);
        for (int at = 0; at < size_of(made.patterns); ++at)
            if (const int symbol = at / senders; made.patterns[at] >= 0) {
                const PatternView& view = known.view(made.patterns[at]);
                const Reals& own = made.coupled ? view.matched_precisions : view.measured_precisions;
                for (int mode = 0; mode < modes; ++mode)
                    made.precisions[mode].re[symbol] += made.weights[symbol] / senders * own[mode];
            }
    }

    // The link's rows of `misses_` hold its evidence until the gains are known.
    SPARSECHAN_FMA_CLONES void solve(const Observations& seen, const Modes& known, int link)
    {
        const Filter& own = filter(link);
        for (int symbol = 0; symbol < past; ++symbol) {
            const Complex* values = (own.coupled ? seen[symbol].matched : seen[symbol].measured)[link];
            for (int mode = 0; mode < modes; ++mode)
                misses(link, mode)
                    .set(symbol, values[mode] * (own.coupled ? own.weights[symbol] : own.precisions[mode].re[symbol]));
        }
        inflations.push_back(own.coupled ? inflation(seen, known, link) : 1);
        if (own.coupled) {
            const Coordinates target = coordinates(link, misses_, link * modes, past);
            const double enough = tuning::ITERATION_TOLERANCE * modes * unit(link);
            const SeriesTable overlooked
                = coupling(seen, known, link, conjugate_gradients(seen, known, link, target, enough));
            for (int mode = 0; mode < modes; ++mode)
                add_scaled(misses(link, mode), -1, overlooked[mode], past);
        }
        set_gains(link, coordinates(link, misses_, link * modes, past));
        for (int mode = 0; mode < modes; ++mode) {
            const Series miss = misses(link, mode), gain = gains(link, mode);
            const double* precision = own.precisions[mode].re;
#pragma omp simd
            for (int at = 0; at < past; ++at)
                miss.re[at] -= precision[at] * gain.re[at], miss.im[at] -= precision[at] * gain.im[at];
        }
    }

    Coordinates coordinates(int link, const SeriesTable& evidence, int first, int count) const
    {
        Coordinates out(starts.back());
        for (int mode = 0; mode < modes; ++mode)
            analyse(filter(link).factors, starts[mode], starts[mode + 1] - starts[mode], evidence[first + mode], count,
                    out.data() + starts[mode]);
        return out;
    }

    void set_gains(int link, const Coordinates& given)
    {
        for (int mode = 0; mode < modes; ++mode)
            expand(filter(link).factors, starts[mode], starts[mode + 1] - starts[mode], given.data() + starts[mode],
                   times, gains(link, mode));
    }

    SeriesTable coupling(const Observations& seen, const Modes& known, int link, const Coordinates& given)
    {
        set_gains(link, given);
        const int rx = link / schedule_->transmitters, tx = link % schedule_->transmitters;
        const Filter& made = filter(link);
        std::map<int, std::vector<Sighting>> by_pattern;
        for (int symbol = 0; symbol < past; ++symbol)
            if (seen[symbol].patterns[tx] >= 0 && made.weights[symbol] > 0)
                by_pattern[seen[symbol].patterns[tx]].push_back({symbol, rx, tx, link});
        SeriesTable out(modes, past);
        for (const auto& [pattern, sightings] : by_pattern) {
            const Matrix<double> own = gather<double>(sightings), seen_as = combine(own, known.view(pattern).gram);
            for (int row = 0; row < own.rows(); ++row)
                for (int mode = 0, symbol = sightings[row].symbol; mode < modes; ++mode)
                    out[mode].set(symbol,
                                  made.weights[symbol] * seen_as[row][mode]
                                      - made.precisions[mode].re[symbol] * own[row][mode]);
        }
        return out;
    }

    static double product(const Coordinates& a, const Coordinates& b)
    {
        return std::inner_product(a.begin(), a.end(), b.begin(), 0.0, std::plus<>(),
                                  [](Complex x, Complex y) { return (std::conj(x) * y).real(); });
    }

    double inflation(const Observations& seen, const Modes& known, int link)
    {
        const SeriesTable chirp(modes, times);
        for (int mode = 0; mode < modes; ++mode)
            for (int time = past; time < times; ++time)
                chirp[mode].set(time, turn(tuning::PROBE_RATE * square(mode * times + time)));
        const Coordinates probe = coordinates(link, chirp, 0, times);
        const double size = product(probe, probe);
        const Coordinates found
            = conjugate_gradients(seen, known, link, probe, tuning::PROBE_TOLERANCE * size);
        return size > 0 ? std::max(product(probe, found) / size, 1.0) : 1;
    }

    Coordinates conjugate_gradients(const Observations& seen, const Modes& known, int link, Coordinates residual,
                                    double enough)
    {
        Coordinates direction = residual, found(residual.size());
        double left = product(residual, residual);
        for (int step = 0; step < tuning::MAX_ITERATIONS && left > enough; ++step) {
            Coordinates image = coordinates(link, coupling(seen, known, link, direction), 0, past);
            for (std::size_t at = 0; at < image.size(); ++at)
                image[at] += direction[at];
            const double length = left / std::max(product(direction, image), 1e-300), before = left;
            for (std::size_t at = 0; at < image.size(); ++at)
                found[at] += length * direction[at], residual[at] -= length * image[at];
            left = product(residual, residual);
            for (std::size_t at = 0; at < image.size(); ++at)
                direction[at] = residual[at] + left / before * direction[at];
        }
        return found;
    }

    const Schedule* schedule_;
    std::vector<std::shared_ptr<const Filter>> filters_; // [rx * group]
    SeriesTable gains_, misses_;
};

} // namespace sparsechan::tracking

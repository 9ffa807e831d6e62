// The pass back over a burst, at the Doppler that fits it best. The twin is `_Tracker.smooth` in kernel/burst_track.py.
#pragma once

#include <sparsechan/kalman.h>

#include <algorithm>
#include <vector>

namespace sparsechan::burst {

using namespace lanes;

// What was seen of one link's gains, in groups of eight modes.
struct Observations {
    struct alignas(Complexes) Powers {
        Floats of{};
    };
    std::vector<Powers> powers;
    std::vector<Complexes> observed; // [symbol, group]
    std::vector<float> precisions;   // [symbol]
};

class Smoother {
public:
    explicit Smoother(const std::vector<double>& choices) : choices(choices), trials(choices.size()) {}

    // Weighs the choices on one more link. All run side by side, since each step of one waits for its last.
    SPARSECHAN_INLINE void weigh(const Observations& seen)
    {
        const std::size_t groups = seen.powers.size();
        costs.resize(choices.size());
        for (std::size_t g = 0; g < groups; ++g) {
            for (std::size_t each = 0; each < trials.size(); ++each)
                trials[each] = kalman::unknown_gains(seen.powers[g].of, choices[each]);
            for (std::size_t symbol = 0; symbol < seen.precisions.size(); ++symbol)
                for (std::size_t each = 0; each < trials.size(); ++each) {
                    const float precision = seen.precisions[symbol];
                    const Complexes error = seen.observed[symbol * groups + g] - trials[each].level;
                    costs[each].add(error.power() * precision, trials[each].update(error, precision));
                    trials[each].predict();
                }
        }
    }

    // The likeliest choice over the links since the last call.
    SPARSECHAN_INLINE float doppler()
    {
        double least = INFINITY, best = choices[0];
        for (std::size_t each = 0; each < costs.size(); ++each)
            if (const double cost = costs[each].total(); cost < least)
                least = cost, best = choices[each];
        costs.clear();
        return best;
    }

    // Writes gains[symbol, mode] times `scale`, and the sum of their variances as error[symbol].
    SPARSECHAN_INLINE void smooth(const Observations& seen, float doppler, float scale, int modes,
                                  std::complex<float>* gains, float* error)
    {
        const std::size_t groups = seen.powers.size(), symbols = seen.precisions.size();
        filtered.resize(std::max(filtered.size(), symbols * groups)), lines.resize(groups);
        for (std::size_t g = 0; g < groups; ++g)
            lines[g] = kalman::unknown_gains(seen.powers[g].of, doppler);
        for (std::size_t symbol = 0, at = 0; symbol < symbols; ++symbol)
            for (kalman::Gains& line : lines) {
                line.update(seen.observed[at] - line.level, seen.precisions[symbol]);
                filtered[at++] = {line.level, line.variance, line.covariance};
                line.predict();
            }
        later.assign(groups, {});
        for (std::size_t symbol = symbols; symbol--;) {
            Floats variances{};
            for (std::size_t g = 0; g < groups; ++g) {
                Filtered line = filtered[symbol * groups + g];
                later[g].smooth(line.level, line.variance, line.covariance, seen.observed[symbol * groups + g],
                                seen.precisions[symbol]);
                store(line.level * scale, gains + symbol * modes + g * count, modes - std::ptrdiff_t(g) * count);
                variances += line.variance;
            }
            error[symbol] = sum(variances) * scale * scale;
        }
    }

private:
    struct Filtered {
        Complexes level;
        Floats variance, covariance;
    };

    const std::vector<double>& choices;
    std::vector<kalman::Gains> trials, lines;
    std::vector<kalman::Cost> costs;
    std::vector<kalman::Later> later;
    std::vector<Filtered> filtered;
};

} // namespace sparsechan::burst

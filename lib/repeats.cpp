// How closely a stream repeats itself where a burst's training would. The twin is kernel/repeats.py.
#include <sparsechan/binding.h>

#include <algorithm>
#include <complex>
#include <cstdint>

namespace sparsechan {
namespace {

using Complex = std::complex<double>;
using Sample = std::complex<float>;

constexpr double min_varying_share = 1e-9;

// Over pairs of an early sample and the late one that should repeat it.
struct Sums {
    Complex product, early, late;
    double energy = 0;

    void operator+=(const Sums& other)
    {
        product += other.product;
        early += other.early;
        late += other.late;
        energy += other.energy;
    }

    Complex correlation(double count) const
    {
        const double varying = energy - (std::norm(early) + std::norm(late)) / count;
        if (!(varying > min_varying_share * energy))
            return 0;
        return (product - late * std::conj(early) / count) * (2 / varying);
    }
};

Sums sum_step(const Sample* samples, py::ssize_t lag, py::ssize_t hop)
{
    Sums sums;
    for (py::ssize_t at = 0; at < hop; ++at) {
        const Complex early = samples[at], late = samples[at + lag];
        sums += {late * std::conj(early), early, late, std::norm(early) + std::norm(late)};
    }
    return sums;
}

py::tuple repeat_strength(const Array<Sample>& samples, py::ssize_t lag, py::ssize_t hop, const Array<int64_t>& runs)
{
    require(samples.ndim() == 2, "samples must have the shape [rx, time]");
    require(lag > 0 && hop > 0, "lag and hop must be above zero");
    require(runs.ndim() == 2 && runs.shape(0) > 0 && runs.shape(1) == 2, "runs must have the shape [run, 2]");
    const auto run = runs.unchecked<2>();
    py::ssize_t reach = 0;
    double total = 0;
    for (py::ssize_t each = 0; each < run.shape(0); ++each) {
        require(run(each, 0) >= 0 && run(each, 1) > run(each, 0), "each run must end after it starts");
        reach = std::max<py::ssize_t>(reach, run(each, 1));
        total += run(each, 1) - run(each, 0);
    }
    const py::ssize_t antennas = samples.shape(0), length = samples.shape(1);
    const py::ssize_t steps = std::max<py::ssize_t>(length - lag, 0) / hop;
    const py::ssize_t places = std::max<py::ssize_t>(steps - reach + 1, 0);
    Array<double> strengths(places);
    Array<Complex> turns(places);
    double* strength = strengths.mutable_data();
    Complex* turn = turns.mutable_data();
    {
        py::gil_scoped_release released;
        std::fill_n(strength, places, 0);
        std::fill_n(turn, places, 0);
        std::vector<Sums> sums(steps);
        for (py::ssize_t rx = 0; rx < antennas; ++rx) {
            for (py::ssize_t step = 0; step < steps; ++step)
                sums[step] = sum_step(samples.data() + rx * length + step * hop, lag, hop);
            for (py::ssize_t place = 0; place < places; ++place) {
                Complex mean = 0;
                for (py::ssize_t each = 0; each < run.shape(0); ++each) {
                    Sums window;
                    for (auto step = run(each, 0); step < run(each, 1); ++step)
                        window += sums[place + step];
                    const double count = run(each, 1) - run(each, 0);
                    mean += window.correlation(count * hop) * (count / total);
                }
                strength[place] += std::norm(mean);
                turn[place] += mean * std::norm(mean);
            }
        }
    }
    return py::make_tuple(strengths, turns);
}

const Binding binding([](py::module_& module) { module.def("repeat_strength", repeat_strength); });

} // namespace
} // namespace sparsechan

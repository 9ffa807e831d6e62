// How closely a stream repeats itself where a burst's training would. The twin is kernel/repeats.py.
#include <sparsechan/burst/samples.h>
#include <sparsechan/constants.h>
#include <sparsechan/lanes.h>

namespace sparsechan::repeats {
namespace {

using namespace burst;
using namespace lanes;

SPARSECHAN_CONSTANTS("kernel.repeats", float, MIN_VARYING_SHARE);

// For each hop, sums over pairs of an early sample and the late one that should repeat it.
struct Hops {
    std::vector<Complex> product, early, late, energy;
    explicit Hops(py::ssize_t hops) : product(hops + count), early(product), late(product), energy(product) {}
};

SPARSECHAN_CLONES void sum_hops(const Complex* samples, py::ssize_t length, py::ssize_t lag, py::ssize_t hop, Hops& sums)
{
    for (py::ssize_t step = 0; (step + 1) * hop + lag <= length; ++step) {
        Complexes product, early, late;
        Floats energy{};
        for (py::ssize_t at = step * hop, end = at + hop; at < end; at += count) {
            Complexes first = load(samples + at, length - at), second = load(samples + at + lag, length - at - lag);
            if (const Floats none{}; end - at < count) {
                const Ints inside = places < float(end - at);
                first = {inside ? first.re : none, inside ? first.im : none};
                second = {inside ? second.re : none, inside ? second.im : none};
            }
            product += second * first.conj(), early += first, late += second;
            energy += first.power() + second.power();
        }
        sums.product[step] = sum(product), sums.early[step] = sum(early), sums.late[step] = sum(late);
        sums.energy[step] = sum(energy);
    }
}

SPARSECHAN_CLONES void correlate(const Hops& sums, const int64_t* runs, py::ssize_t run_count, py::ssize_t hop,
                                 float total, py::ssize_t place_count, float* strength, Complex* turned)
{
    for (py::ssize_t place = 0; place < place_count; place += count) {
        Complexes mean;
        for (const int64_t* run = runs; run < runs + 2 * run_count; run += 2) {
            Complexes product, early, late, energy;
            for (int64_t step = place + run[0]; step < place + run[1]; ++step) {
                product += load(&sums.product[step]), energy += load(&sums.energy[step]);
                early += load(&sums.early[step]), late += load(&sums.late[step]);
            }
            const float hops = run[1] - run[0], share = 1 / (hops * hop);
            const Floats varying = energy.re - (early.power() + late.power()) * share, none{};
            const Complexes own = (product - late * early.conj() * share) * (2 * hops / total / varying);
            const Ints varies = varying > MIN_VARYING_SHARE * energy.re;
            mean += {varies ? own.re : none, varies ? own.im : none};
        }
        const Floats power = mean.power();
        store(load(turned + place, place_count - place) + mean * power, turned + place, place_count - place);
        for (int lane = 0; lane < std::min<py::ssize_t>(count, place_count - place); ++lane)
            strength[place + lane] += power[lane];
    }
}

py::tuple repeat_strength(const Samples::Given& given, py::ssize_t lag, py::ssize_t hop, const Array<int64_t>& runs)
{
    const Samples samples(given);
    require(lag > 0 && hop > 0, "lag and hop must be above zero");
    require(runs.ndim() == 2 && runs.shape(0) > 0 && runs.shape(1) == 2, "runs must have the shape [run, 2]");
    const auto run = runs.unchecked<2>();
    py::ssize_t reach = 0;
    float total = 0;
    for (py::ssize_t each = 0; each < run.shape(0); ++each) {
        require(run(each, 0) >= 0 && run(each, 1) > run(each, 0), "each run must end after it starts");
        reach = std::max<py::ssize_t>(reach, run(each, 1));
        total += run(each, 1) - run(each, 0);
    }
    const py::ssize_t steps = std::max<py::ssize_t>(samples.length - lag, 0) / hop;
    const py::ssize_t place_count = std::max<py::ssize_t>(steps - reach + 1, 0);
    Array<float> strengths(place_count);
    Array<Complex> turns(place_count);
    float* strength = strengths.mutable_data();
    Complex* turned = turns.mutable_data();
    {
        py::gil_scoped_release released;
        std::fill_n(strength, place_count, 0), std::fill_n(turned, place_count, 0);
        Hops sums(steps);
        for (py::ssize_t rx = 0; rx < samples.antennas; ++rx) {
            sum_hops(samples.row(rx), samples.length, lag, hop, sums);
            correlate(sums, runs.data(), runs.shape(0), hop, total, place_count, strength, turned);
        }
    }
    return py::make_tuple(strengths, turns);
}

const Binding binding([](py::module_& module) { module.def("repeat_strength", repeat_strength); });

} // namespace
} // namespace sparsechan::repeats

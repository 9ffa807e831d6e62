// The likeliest signal and noise power of a block's pilots. kernel/levels.py explains the sums.
#include <sparsechan/binding.h>
#include <sparsechan/constants.h>

#include <algorithm>
#include <cmath>
#include <complex>

namespace sparsechan {
namespace {

using Complex = std::complex<double>;
SPARSECHAN_CONSTANTS("kernel.levels", double, MAX_POWER, LEAST_NOISE);

double power(Complex value) { return value.real() * value.real() + value.imag() * value.imag(); }

Array<double> level_sums(const Array<Complex>& values, const Array<Complex>& amounts, const Array<double>& inverses,
                         const Array<double>& logs, double sent)
{
    require(values.ndim() == 3 && amounts.ndim() == 3 && inverses.ndim() == 2 && amounts.shape(0) == values.shape(0)
                && amounts.shape(1) == values.shape(1) && inverses.shape(0) == amounts.shape(2)
                && inverses.shape(1) == logs.size(),
            "values, amounts, inverses and logs must agree in shape");
    const py::ssize_t sections = values.shape(1), pilots = sections * values.shape(2);
    const py::ssize_t modes = amounts.shape(2), ratios = logs.size(), width = 3 + 2 * ratios;
    Array<double> result({values.shape(0), width});
    for (py::ssize_t antenna = 0; antenna < values.shape(0); ++antenna) {
        double *sums = result.mutable_data() + antenna * width, *energies = sums + 3, total = 0, inside = 0;
        for (py::ssize_t pilot = 0; pilot < pilots; ++pilot)
            total += power(values.data()[antenna * pilots + pilot]);
        sums[0] = double(pilots), sums[1] = double(sections) * sent, sums[2] = total;
        std::fill_n(energies, ratios, 0.0);
        for (py::ssize_t mode = 0; mode < modes; ++mode) {
            double energy = 0;
            for (py::ssize_t section = 0; section < sections; ++section)
                energy += power(amounts.data()[(antenna * sections + section) * modes + mode]);
            inside += energy;
            const double* own = inverses.data() + mode * ratios;
            for (py::ssize_t ratio = 0; ratio < ratios; ++ratio)
                energies[ratio] += energy * own[ratio];
        }
        for (py::ssize_t ratio = 0; ratio < ratios; ++ratio) {
            energies[ratio] += std::max(total - inside, LEAST_NOISE * total);
            energies[ratios + ratio] = double(sections) * logs.data()[ratio];
        }
    }
    return result;
}

Array<double> likeliest_levels(const Array<double>& all, const Array<double>& ratios)
{
    const py::ssize_t count = ratios.size();
    require(count > 0 && all.ndim() == 2 && all.shape(1) == 3 + 2 * count,
            "sums must have two entries for each ratio, and three more");
    Array<double> result({py::ssize_t(3), all.shape(0)});
    auto levels = result.mutable_unchecked<2>();
    const double* ratio = ratios.data();
    for (py::ssize_t antenna = 0; antenna < all.shape(0); ++antenna) {
        const double *sums = all.data(antenna), *energies = sums + 3, pilots = std::max(sums[0], 1.0);
        const double sent = sums[1] / pilots, received = sums[2] / pilots;
        py::ssize_t best = 0;
        double least = INFINITY;
        for (py::ssize_t at = 0; at < count; ++at) {
            const double noise = energies[at] / pilots;
            if (ratio[at] * noise * sent > MAX_POWER * received)
                continue;
            if (const double cost = noise * std::exp(energies[count + at] / pilots); cost < least)
                least = cost, best = at;
        }
        const double noise = energies[best] / pilots;
        levels(0, antenna) = ratio[best], levels(1, antenna) = noise;
        levels(2, antenna) = std::max((received - noise) / (sent + (sent == 0)), ratio[0] * noise);
    }
    return result;
}

const Binding binding([](py::module_& module) {
    module.def("level_sums", level_sums);
    module.def("likeliest_levels", likeliest_levels);
});

} // namespace
} // namespace sparsechan

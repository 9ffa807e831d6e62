// Taking other transmitters' pilots out of those on which they fall. Its twin is kernel/cancel_pilots.py.
#include <sparsechan/binding.h>
#include <sparsechan/constants.h>
#include <sparsechan/fft.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>
#include <limits>

namespace sparsechan::cancel_pilots {
namespace {

using Complex = std::complex<float>;
template <typename T>
using Writable = py::array_t<T, py::array::c_style>;

SPARSECHAN_CONSTANTS("kernel.cancel_pilots", int, FLOOR_ROUNDS);
SPARSECHAN_CONSTANTS("kernel.cancel_pilots", float, FLOOR_CLIP, LEAST_KEPT);

// One port's pilots on one antenna.
struct Comb {
    Complex *pilots, *residual;
    const Complex* turns;
    int count;
};

SPARSECHAN_INLINE float* parts(Complex* values) { return reinterpret_cast<float*>(values); }
SPARSECHAN_INLINE const float* parts(const Complex* values) { return reinterpret_cast<const float*>(values); }

// Returns the energy.
SPARSECHAN_CLONES float turn_back(const Comb& comb, Complex* __restrict out, int size)
{
    const float *values = parts(comb.residual), *turns = parts(comb.turns);
    float energy = 0, *own = parts(out);
#pragma omp simd reduction(+ : energy)
    for (std::ptrdiff_t at = 0; at < comb.count; ++at) {
        const float re = values[2 * at] * turns[2 * at] + values[2 * at + 1] * turns[2 * at + 1];
        const float im = values[2 * at + 1] * turns[2 * at] - values[2 * at] * turns[2 * at + 1];
        own[2 * at] = re, own[2 * at + 1] = im, energy += re * re + im * im;
    }
    std::fill(own + 2 * comb.count, own + 2 * size, 0.0f);
    return energy;
}

SPARSECHAN_CLONES void add_powers(float* __restrict sums, const Complex* taps, float scale, std::ptrdiff_t size)
{
    const float* own = parts(taps);
#pragma omp simd
    for (std::ptrdiff_t at = 0; at < size; ++at)
        sums[at] += scale * (own[2 * at] * own[2 * at] + own[2 * at + 1] * own[2 * at + 1]);
}

struct Means {
    float profile, floor, gain;
};

// Moves the profile towards the `sums` of so many combs' powers, and puts the gains in their place.
SPARSECHAN_CLONES Means learn(float* __restrict profile, float* sums, int combs, int size, float step, float margin)
{
    float total = 0, passed = 0;
    const float share = 1.0f / combs;
#pragma omp simd reduction(+ : total)
    for (int at = 0; at < size; ++at)
        total += profile[at] += step * (share * sums[at] - profile[at]);
    float floor = total / size;
    for (int round = 0; round < FLOOR_ROUNDS; ++round) {
        const float limit = FLOOR_CLIP * floor;
        float clipped = 0;
#pragma omp simd reduction(+ : clipped)
        for (int at = 0; at < size; ++at)
            clipped += profile[at] < limit ? profile[at] : limit;
        floor = clipped / size;
    }
    const float least = margin * floor + std::numeric_limits<float>::min();
#pragma omp simd reduction(+ : passed)
    for (int at = 0; at < size; ++at)
        passed += sums[at] = (profile[at] - (profile[at] < least ? profile[at] : least)) / (profile[at] + 1e-37f);
    return {total / size, floor, passed / size};
}

SPARSECHAN_CLONES void weigh(Complex* __restrict taps, const float* gains, std::ptrdiff_t size)
{
    float* own = parts(taps);
    const float scale = 1.0f / size;
#pragma omp simd
    for (std::ptrdiff_t at = 0; at < size; ++at)
        own[2 * at] *= scale * gains[at], own[2 * at + 1] *= scale * gains[at];
}

SPARSECHAN_CLONES void subtract(const Comb& comb, const Complex* response, float passed, float share)
{
    const float *values = parts(response), *turns = parts(comb.turns);
    float *residual = parts(comb.residual), *pilots = parts(comb.pilots);
#pragma omp simd
    for (std::ptrdiff_t at = 0; at < comb.count; ++at) {
        const float re = values[2 * at] * turns[2 * at] - values[2 * at + 1] * turns[2 * at + 1];
        const float im = values[2 * at + 1] * turns[2 * at] + values[2 * at] * turns[2 * at + 1];
        pilots[2 * at] -= share * (re - passed * residual[2 * at]);
        pilots[2 * at + 1] -= share * (im - passed * residual[2 * at + 1]);
        residual[2 * at] -= re, residual[2 * at + 1] -= im;
    }
}

void cancel_pilots(Writable<Complex> pilots, py::ssize_t first, const Array<int>& offsets, const Array<int>& counts,
                   const Array<Complex>& turns, Writable<float> profiles, Writable<double> levels, float step,
                   float margin)
{
    require(pilots.ndim() == 3 && counts.ndim() == 2 && turns.ndim() == 3 && profiles.ndim() == 2,
            "pilots, counts, turns and profiles must have 3, 2, 3 and 2 axes");
    const py::ssize_t antennas = pilots.shape(0), symbols = pilots.shape(1), width = pilots.shape(2);
    const py::ssize_t senders = counts.shape(0), rows = counts.shape(1), sources = turns.shape(0);
    const int size = int(profiles.shape(1)), *const offset = offsets.data(), *const count = counts.data();
    require(offsets.size() == counts.size() && turns.shape(1) == rows && turns.shape(2) == width && first >= 0
                && first + symbols <= rows && profiles.shape(0) == sources && levels.size() == 2 * sources && size > 0
                && size % 2 == 0,
            "the sources do not fit the pilots");
    for (py::ssize_t at = 0; at < counts.size(); ++at)
        require(offset[at] >= 0 && count[at] >= 0 && count[at] <= std::min<py::ssize_t>(size, width - offset[at]),
                "a comb is outside the pilots or the profile");
    Complex* const values = pilots.mutable_data();
    float* const profile = profiles.mutable_data();
    double* const level = levels.mutable_data();

    const py::gil_scoped_release release;
    const Fft<float> fft(size);
    AlignedVector<Complex> residual(antennas * width), line(size), taps(antennas * senders * size);
    AlignedVector<float> gains(size);
    std::vector<Comb> combs;
    for (py::ssize_t symbol = 0, row = first; symbol < symbols; ++symbol, ++row) {
        bool sent = false;
        for (py::ssize_t tx = 0; tx < senders; ++tx)
            sent |= count[tx * rows + row] > 0;
        for (py::ssize_t rx = 0; sent && rx < antennas; ++rx)
            std::copy_n(values + (rx * symbols + symbol) * width, width, &residual[rx * width]);
        float kept = 1;
        for (py::ssize_t source = 0; sent && source < sources; ++source) {
            double power = 0;
            combs.clear(), std::fill(gains.begin(), gains.end(), 0.0f);
            for (py::ssize_t link = 0; link < antennas * senders; ++link) {
                const py::ssize_t rx = link % antennas, place = link / antennas * rows + row, start = offset[place];
                const Comb comb{values + (rx * symbols + symbol) * width + start, residual.data() + rx * width + start,
                                turns.data() + (source * rows + row) * width + start, count[place]};
                if (!comb.count || *comb.turns == Complex())
                    continue;
                const float energy = turn_back(comb, line.data(), size);
                if (!(std::isfinite(energy * size) && energy >= std::numeric_limits<float>::min()))
                    continue;
                Complex* const own = &taps[combs.size() * size];
                fft.forward(line.data(), own);
                add_powers(gains.data(), own, 1 / energy, size);
                combs.push_back(comb), power += energy / comb.count;
            }
            if (combs.empty())
                continue;
            const Means means = learn(profile + source * size, gains.data(), int(combs.size()), size, step, margin);
            power /= combs.size() * kept * kept;
            level[2 * source] += step * (power * (means.profile - means.floor) - level[2 * source]);
            level[2 * source + 1] += step * (power * means.floor * means.gain - level[2 * source + 1]);
            kept = std::max(kept * (1 - means.gain), LEAST_KEPT);
            for (std::size_t at = 0; at < combs.size(); ++at) {
                weigh(&taps[at * size], gains.data(), size);
                fft.backward(&taps[at * size], line.data());
                subtract(combs[at], line.data(), means.gain, source ? 1 / kept : 0);
            }
        }
    }
}

const Binding binding([](py::module_& module) {
    module.def("cancel_pilots", cancel_pilots, py::arg("pilots").noconvert(), py::arg("first"), py::arg("offsets"),
               py::arg("counts"), py::arg("turns"), py::arg("profiles").noconvert(), py::arg("levels").noconvert(),
               py::arg("step"), py::arg("margin"));
});

} // namespace
} // namespace sparsechan::cancel_pilots

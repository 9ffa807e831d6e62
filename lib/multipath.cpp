// A simulated channel: fading gains, samples through paths, and noise. kernel/multipath.py explains the arguments.
#include <sparsechan/binding.h>
#include <sparsechan/tile.h>

#include <cmath>

namespace sparsechan::multipath {
namespace {

using namespace tiles;
using Index = py::ssize_t;
constexpr int TAPS = 32, TAPS_AT_ONCE = 8, TERMS = 3;

struct Job {
    Index antennas, transmitters, paths, length, count, block, skipped;
    const Complex *sent, *gains;
    const float* taps;
    const std::int64_t* starts;
    Complex* received;
};

SPARSECHAN_INLINE void filter(const float* __restrict in, const float* __restrict taps, float* __restrict out)
{
    EACH_LANE(k) out[k] = -0.0f;
    for (int first = 0; first < TAPS; first += TAPS_AT_ONCE)
        EACH_LANE(k) {
            float sum = out[k];
#pragma GCC unroll 8
            for (int tap = 0; tap < TAPS_AT_ONCE; ++tap)
                sum += taps[first + tap] * in[k + first + tap];
            out[k] = sum;
        }
}

SPARSECHAN_INLINE void add_path(Tile& __restrict sum, const Tile& delayed, const Reals& place, const Complex* gain)
{
    const Complex square = gain[0], slope = gain[1], start = gain[2];
    EACH_LANE(k) {
        const float re = (square.real() * place.at[k] + slope.real()) * place.at[k] + start.real();
        const float im = (square.imag() * place.at[k] + slope.imag()) * place.at[k] + start.imag();
        sum.re[k] = sum.re[k] + re * delayed.re[k] - im * delayed.im[k];
        sum.im[k] = sum.im[k] + re * delayed.im[k] + im * delayed.re[k];
    }
}

SPARSECHAN_CLONES void run(const Job& job)
{
    const Index padded = job.length + WIDTH, sources = job.transmitters * job.paths;
    std::vector<float> parts(2 * job.transmitters * padded);
    for (Index tx = 0; tx < job.transmitters; ++tx) {
        float *re = &parts[2 * tx * padded], *im = re + padded;
        const float* from = reinterpret_cast<const float*>(job.sent + tx * job.length);
        for (Index n = 0; n < job.length; ++n)
            re[n] = from[2 * n], im[n] = from[2 * n + 1];
    }
    std::vector<Tile> delayed(sources);
    for (Index done = 0, lanes; done < job.count; done += lanes) {
        const Index block = (job.skipped + done) / job.block;
        const int within = (job.skipped + done) % job.block;
        lanes = std::min<Index>({WIDTH, job.block - within, job.count - done});
        for (Index source = 0; source < sources; ++source) {
            const Index path = source % job.paths;
            const float* re = &parts[source / job.paths * 2 * padded + job.starts[path] + done];
            filter(re, job.taps + path * TAPS, delayed[source].re);
            filter(re + padded, job.taps + path * TAPS, delayed[source].im);
        }
        Reals place;
        const float step = 1.0f / job.block;
        EACH_LANE(k) place.at[k] = (within + k) * step;
        for (Index rx = 0; rx < job.antennas; ++rx) {
            const Complex* gains = job.gains + (block * job.antennas + rx) * sources * TERMS;
            Tile sum;
            clear(sum);
            for (Index source = 0; source < sources; ++source)
                add_path(sum, delayed[source], place, gains + source * TERMS);
            float* out = reinterpret_cast<float*>(job.received + rx * job.count + done);
            for (Index k = 0; k < lanes; ++k)
                out[2 * k] = sum.re[k], out[2 * k + 1] = sum.im[k];
        }
    }
}

Array<Complex> through_paths(const Array<Complex>& sent, Index count, const Array<std::int64_t>& starts,
    const Array<float>& taps, const Array<Complex>& gains, Index block, Index skipped)
{
    require(sent.ndim() == 2 && gains.ndim() == 5 && gains.shape(2) == sent.shape(0) && gains.shape(4) == TERMS,
        "sent must be [tx, time], and gains [block, rx, tx, path, 3]");
    const Index paths = gains.shape(3), length = sent.shape(1);
    require(starts.size() == paths && taps.size() == paths * TAPS, "each path needs a start and 32 taps");
    require(count >= 0 && skipped >= 0 && block > 0 && block < (1 << 30) && skipped + count <= gains.shape(0) * block,
        "the gains' blocks must cover the samples");
    const auto inside = [&](std::int64_t start) { return start >= 0 && start <= length - count - TAPS + 1; };
    require(std::all_of(starts.data(), starts.data() + paths, inside), "a path reaches outside the samples");
    Array<Complex> received({gains.shape(1), count});
    const Job job{gains.shape(1), sent.shape(0), paths, length, count, block, skipped, sent.data(), gains.data(),
        taps.data(), starts.data(), received.mutable_data()};
    {
        const py::gil_scoped_release release;
        run(job);
    }
    return received;
}

// exp(2 pi j turns) for turns within a half, from the series of half the angle. Unlike the library's, it vectorises.
SPARSECHAN_INLINE void phasor(float turns, float& re, float& im)
{
    const float angle = static_cast<float>(M_PI) * turns, square = angle * angle;
    float cosine = 1, sine = 1;
#pragma GCC unroll 6
    for (int order = 12; order > 0; order -= 2) {
        cosine = 1 - cosine * square * (1.0f / (order * (order - 1)));
        sine = 1 - sine * square * (1.0f / (order * (order + 1)));
    }
    sine *= angle;
    re = cosine * cosine - sine * sine, im = 2 * sine * cosine;
}

// The natural logarithm of a positive number, from its exponent and the series of artanh.
SPARSECHAN_INLINE float logarithm(float value)
{
    constexpr std::int32_t ROOT_HALF = 0x3f3504f3, MANTISSA_BITS = 23;
    const std::int32_t bits = __builtin_bit_cast(std::int32_t, value), exponent = (bits - ROOT_HALF) >> MANTISSA_BITS;
    const float mantissa = __builtin_bit_cast(float, bits - exponent * (1 << MANTISSA_BITS));
    const float ratio = (mantissa - 1) / (mantissa + 1), square = ratio * ratio;
    const float series = 2 + square * (2.0f / 3 + square * (2.0f / 5 + square * (2.0f / 7)));
    return exponent * static_cast<float>(M_LN2) + ratio * series;
}

// out[path] for one time, of shifts[ray][path] and so on.
SPARSECHAN_CLONES void sum_rays(
    const double* shifts, const double* phases, const float* amplitudes, Index rays, Index paths, double turns, float* out)
{
    constexpr double ROUNDER = 0x1.8p52; // Adding this leaves no bits for a fraction.
    for (Index first = 0; first < rays * paths; first += paths)
#pragma omp simd
        for (Index path = 0; path < paths; ++path) {
            const double phase = shifts[first + path] * turns + phases[first + path];
            float re, im;
            phasor(static_cast<float>(phase - ((phase + ROUNDER) - ROUNDER)), re, im);
            out[2 * path] += amplitudes[first + path] * re, out[2 * path + 1] += amplitudes[first + path] * im;
        }
}

Array<Complex> sum_of_rays(
    const Array<double>& shifts, const Array<double>& phases, const Array<float>& amplitudes, const Array<double>& turns)
{
    require(shifts.ndim() == 2 && phases.size() == shifts.size() && amplitudes.size() == shifts.size(),
        "shifts, phases and amplitudes must each be [ray, path]");
    const Index rays = shifts.shape(0), paths = shifts.shape(1);
    Array<Complex> gains({turns.size(), paths});
    float* out = reinterpret_cast<float*>(gains.mutable_data());
    {
        const py::gil_scoped_release release;
        std::fill_n(out, 2 * turns.size() * paths, 0);
        for (Index time = 0; time < turns.size(); ++time, out += 2 * paths)
            sum_rays(shifts.data(), phases.data(), amplitudes.data(), rays, paths, turns.data()[time], out);
    }
    return gains;
}

SPARSECHAN_CLONES void box_muller(const std::int32_t* bits, Index count, float power, float* out)
{
#pragma omp simd
    for (Index n = 0; n < count; ++n) {
        const float uniform = ((bits[2 * n] & INT32_MAX) + 0.5f) * 0x1p-31f;
        const float radius = std::sqrt(power * std::fabs(logarithm(uniform)));
        float re, im;
        phasor(bits[2 * n + 1] * 0x1p-32f, re, im);
        out[2 * n] = radius * re, out[2 * n + 1] = radius * im;
    }
}

Array<Complex> gaussian_of_bits(const Array<std::int32_t>& bits, float power)
{
    Array<Complex> noise(bits.size() / 2);
    float* out = reinterpret_cast<float*>(noise.mutable_data());
    {
        const py::gil_scoped_release release;
        box_muller(bits.data(), bits.size() / 2, power, out);
    }
    return noise;
}

const Binding binding([](py::module_& module) {
    module.def("through_paths", &through_paths);
    module.def("sum_of_rays", &sum_of_rays);
    module.def("gaussian_of_bits", &gaussian_of_bits);
});

} // namespace
} // namespace sparsechan::multipath

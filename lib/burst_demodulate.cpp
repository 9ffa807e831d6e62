// From bursts' samples to their symbols. The twin is kernel/burst_demodulate.py.
#include <sparsechan/burst/samples.h>
#include <sparsechan/fft.h>
#include <sparsechan/lanes.h>

namespace sparsechan::burst_demodulate {
namespace {

using namespace burst;
using namespace lanes;

struct Bursts {
    py::ssize_t count, symbols;
    const int64_t *origins, *counts, *starts, *backoffs;
    const double* cfos;
    const Complex* dc;
};

SPARSECHAN_CLONES void demodulate(const Samples& samples, const Bursts& b, int size, Complex* values)
{
    const Fft<float> fft(size);
    const int blocks = blocks_for(size);
    const double middle = double(size / 2) / size;
    std::vector<Complexes> within(blocks), ramp(blocks);
    AlignedVector<Complex> body(blocks * count), spectrum(blocks * count);
    for (py::ssize_t burst = 0; burst < b.count; ++burst) {
        const double cfo = b.cfos[burst], backoff = b.backoffs[burst];
        for (int k = 0; k < blocks; ++k) {
            within[k] = spiral(0, middle - cfo, k * count);
            ramp[k] = spiral(-middle * backoff, backoff / size, k * count) * (1 / std::sqrt(float(size)));
        }
        for (py::ssize_t symbol = 0; symbol < b.counts[burst]; ++symbol, values += size) {
            const Complexes turned = spiral(-cfo * b.starts[symbol], 0, 0);
            for (py::ssize_t rx = 0; rx < samples.antennas; ++rx) {
                const Complex *in = samples.row(rx) + b.origins[burst] + b.starts[symbol];
                const Complex own = b.dc[burst * samples.antennas + rx];
                const Complexes dc{Floats{} + own.real(), Floats{} + own.imag()};
                for (int k = 0; k < size; k += count)
                    store((load(in + k, size - k) - dc) * within[k / count], &body[k]);
                fft.forward(body.data(), spectrum.data());
                for (int k = 0; k < size; k += count)
                    store(load(&spectrum[k]) * ramp[k / count] * turned, values + rx * b.symbols * size + k, size - k);
            }
        }
    }
}

Array<Complex> demodulate_bursts(const Samples::Given& given, const Array<int64_t>& origins,
                                 const Array<int64_t>& counts, const Array<int64_t>& starts, int size,
                                 const Array<int64_t>& backoffs, const Array<double>& cfos, const Array<Complex>& dc)
{
    const Samples samples(given);
    Bursts b{origins.size(), 0, origins.data(), counts.data(), starts.data(), backoffs.data(), cfos.data(), dc.data()};
    require(size > 0 && has_shape(counts, {b.count}) && has_shape(backoffs, {b.count}) && has_shape(cfos, {b.count})
                && has_shape(dc, {b.count, samples.antennas}),
            "the arrays' shapes do not fit each other");
    for (py::ssize_t burst = 0; burst < b.count; b.symbols += b.counts[burst++]) {
        require(b.counts[burst] >= 0 && b.counts[burst] <= starts.size(), "a symbol lies outside the starts");
        for (py::ssize_t symbol = 0; symbol < b.counts[burst]; ++symbol) {
            const int64_t start = b.origins[burst] + b.starts[symbol];
            require(start >= 0 && start <= samples.length - size, "a symbol lies outside the samples");
        }
    }
    Array<Complex> values({samples.antennas, b.symbols, py::ssize_t(size)});
    Complex* out = values.mutable_data();
    {
        py::gil_scoped_release released;
        demodulate(samples, b, size, out);
    }
    return values;
}

const Binding binding([](py::module_& module) { module.def("demodulate_bursts", demodulate_bursts); });

} // namespace
} // namespace sparsechan::burst_demodulate

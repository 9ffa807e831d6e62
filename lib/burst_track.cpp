// Each burst's channel, followed and then smoothed. The twin is kernel/burst_track.py.
#include <sparsechan/burst/samples.h>
#include <sparsechan/burst/tracker.h>

namespace sparsechan::burst_track {
namespace {

using namespace burst;

template <bool single>
SPARSECHAN_INLINE void track_each(const Setting& setting, const std::vector<Burst>& bursts, double* phase, double* timing)
{
    Tracker<single> tracker(setting);
    for (const Burst& burst : bursts) {
        tracker.run(burst);
        *phase++ = tracker.loops.phase.level, *timing++ = tracker.loops.timing.level;
    }
}

SPARSECHAN_CLONES void track(const Setting& setting, const std::vector<Burst>& bursts, double* phase, double* timing)
{
    setting.streams == 1 ? track_each<true>(setting, bursts, phase, timing) : track_each<false>(setting, bursts, phase, timing);
}

py::tuple track_bursts(const Array<Complex>& received, const Array<int64_t>& edges, const Array<Complex>& known,
                       const Array<bool>& data, const py::sequence& axes, const Array<bool>& used,
                       const Array<Complex>& shapes, const Array<Complex>& shifts, const Array<double>& shares,
                       const Array<Complex>& first, const Array<double>& noise, int settling, int training,
                       const Array<double>& dopplers, const Array<bool>& anchored, double drift,
                       const Array<double>& choices)
{
    require(received.ndim() == 3 && received.size() > 0, "received must have the shape [rx, symbol, fft_len]");
    require(known.ndim() == 3 && known.size() > 0, "known must have the shape [tx, symbol, fft_len]");
    require(std::max({received.size(), known.size(), shapes.size()}) < INT32_MAX, "the bursts are too large");
    require(shares.size() > 0 && choices.size() > 0 && settling >= 0 && training > settling && drift >= 0,
            "there must be a mode, a choice and a settled training symbol, and the drift must not be negative");
    const py::ssize_t antennas = received.shape(0), symbols = received.shape(1), width = received.shape(2);
    const py::ssize_t count = axes.size(), modes = shares.size(), streams = known.shape(0);
    require(has_shape(edges, {count + 1}) && has_shape(known, {streams, symbols, width})
                && has_shape(data, {symbols, width}) && has_shape(used, {width}) && has_shape(shapes, {modes, width})
                && has_shape(shifts, {streams, width}) && has_shape(first, {count, antennas, streams, modes})
                && has_shape(noise, {count, antennas}) && has_shape(dopplers, {count}) && has_shape(anchored, {count}),
            "the arrays' shapes do not fit each other");
    const int64_t* edge = edges.data();
    require(edge[0] == 0 && edge[count] == symbols && std::is_sorted(edge, edge + count + 1),
            "the edges must rise from the first symbol to past the last");
    Array<Complex> values({antennas, symbols, width}), gains({antennas, streams, symbols, modes});
    Array<float> error({antennas, streams, symbols});
    Array<double> seen({count, antennas}), phase(count), timing(count);
    std::vector<Array<Complex>> held;
    std::vector<Burst> bursts;
    Constellation points;
    for (py::ssize_t each = 0; each < count; ++each) {
        if (const py::object given = axes[each]; held.empty() || !held.back().is(given)) {
            const Array<Complex>& own = held.emplace_back(given);
            require(own.ndim() == 2 && own.size() > 0, "axes must have the shape [axis, value]");
            points = {own.data(), int(own.shape(0)), int(own.shape(1))};
        }
        const py::ssize_t at = edge[each];
        bursts.push_back({int(edge[each + 1] - at), received.data() + at * width, known.data() + at * width,
                          first.data() + each * antennas * streams * modes, points, data.data() + at * width,
                          noise.data() + each * antennas, float(dopplers.data()[each]), anchored.data()[each],
                          values.mutable_data() + at * width, gains.mutable_data() + at * modes,
                          error.mutable_data() + at, seen.mutable_data() + each * antennas});
    }
    const Setting setting{int(antennas), int(streams), int(width), int(modes), settling, training, symbols,
                          shapes.data(), shifts.data(), used.data(), shares.data(), drift,
                          {choices.data(), choices.data() + choices.size()}};
    double *phases = phase.mutable_data(), *timings = timing.mutable_data();
    {
        py::gil_scoped_release released;
        track(setting, bursts, phases, timings);
    }
    return py::make_tuple(values, gains, error, seen, phase, timing);
}

const Binding binding([](py::module_& module) { module.def("track_bursts", track_bursts); });

} // namespace
} // namespace sparsechan::burst_track

// Linear detection of the data cells, from a channel in its compact form. kernel/equalize.py explains the arguments.
//
// Carriers go through in tiles with real and imaginary parts apart, so that every step is a plain loop over a tile
// for any number of antennas and streams.
#include <sparsechan/equalizer/batch.h>
#include <sparsechan/equalizer/detectors.h>
#include <sparsechan/equalizer/normal_equations.h>

#include <pybind11/stl.h>

namespace sparsechan::equalizer {
namespace {

constexpr int CACHE_LINE = 64;

// In a flowgraph the buffers are not in the cache, and a symbol's band is too short for the CPU to see what comes.
template <typename T>
SPARSECHAN_INLINE void prefetch(const std::vector<T*>& arrays, Index place, int lanes)
{
    for (const T* array : arrays)
        for (int lane = 0; lane < lanes; lane += CACHE_LINE / sizeof(T))
            __builtin_prefetch(array + place + lane, 0, 2);
}

SPARSECHAN_INLINE void equalize_symbol(const Job& job, Scratch& scratch, Index symbol)
{
    alignas(64) int layout[WIDTH];
    for (Index tile = 0; tile < job.tiles(); ++tile) {
        load(layout, job.layout + symbol * job.fft_len + job.column(tile), job.lanes(tile));
        if (symbol + 1 < job.symbols) {
            const Index next = (symbol + 1) * job.fft_len + job.column(tile);
            prefetch(job.received, next, job.lanes(tile));
            prefetch(job.cells, next, job.lanes(tile));
            prefetch(job.noise, next, job.lanes(tile));
        }
        normal_equations(job, scratch, symbol, tile, layout);
        if (job.alamouti)
            keep_terms(scratch, tile);
        else if (job.detector == MATCHED || job.transmitters == 1)
            match(job, scratch, symbol, tile, layout);
        else
            separate(job, scratch, symbol, tile, layout);
    }
    for (Index tile = 0; job.alamouti && tile < job.tiles(); ++tile) {
        load(layout, job.layout + symbol * job.fft_len + job.column(tile), job.lanes(tile));
        combine_pairs(job, scratch, symbol, tile, layout);
    }
}

template <typename T>
void clear_margins(const Job& job, const std::vector<T*>& streams)
{
    for (T* stream : streams)
        for (T* line = stream; line < stream + job.symbols * job.fft_len; line += job.fft_len) {
            std::memset(static_cast<void*>(line), 0, job.start * sizeof(T));
            std::memset(static_cast<void*>(line + job.stop), 0, (job.fft_len - job.stop) * sizeof(T));
        }
}

SPARSECHAN_CLONES void run(const Job& job, Scratch& scratch)
{
    for (Index tile = 0; tile < job.tiles(); ++tile)
        prepare(job, scratch, tile);
    for (Index symbol = 0; symbol < job.symbols; ++symbol)
        equalize_symbol(job, scratch, symbol);
}

void run(const Job& job)
{
    thread_local Scratch scratch;
    scratch.fit(job);
    clear_margins(job, job.cells);
    clear_margins(job, job.noise);
    run(job, scratch);
}

// The arrays of a list, or the planes of one array, which must be fit to be written in place.
template <typename T>
std::vector<T*> outputs(const py::sequence& streams, Index count, Index fft_len, Run& run)
{
    using Exact = py::array_t<T, py::array::c_style>;
    require(static_cast<Index>(streams.size()) == count, "out needs one array per stream");
    std::vector<T*> pointers;
    for (py::object stream : streams) {
        require(py::isinstance<Exact>(stream), "out needs contiguous arrays: complex64 for cells, float32 for noise");
        auto array = py::reinterpret_borrow<Exact>(stream);
        require(has_shape(array, {run.symbols, fft_len}), "out needs the shape [symbol, fft_len]");
        run.hold<T>(array, {run.symbols, fft_len});
        pointers.push_back(array.mutable_data());
    }
    return pointers;
}

template <typename T>
std::vector<T*> advanced(std::vector<T*> pointers, Index step)
{
    for (T*& pointer : pointers)
        pointer += step;
    return pointers;
}

void equalize(const py::sequence& symbols, const py::sequence& channels, const py::sequence& whitenings,
    const Array<std::int32_t>& layout, std::pair<Index, Index> band, int detector, bool alamouti,
    const py::sequence& cells, const py::sequence& noise)
{
    require(channels.size() && whitenings.size() == channels.size(), "each of one or more batches needs a whitening");
    const py::array rows(channels[0].attr("rows"));
    require(rows.ndim() == 4, "rows must be [rx, tx, row, fft_len]");
    const Index antennas = rows.shape(0), transmitters = rows.shape(1), fft_len = rows.shape(3);
    require(antennas > 0 && transmitters > 0, "the channel needs at least one antenna at each end");
    require(0 <= band.first && band.first <= band.second && band.second <= fft_len, "band must lie within fft_len");
    require(detector >= MATCHED && detector <= MMSE, "unknown detector");
    require(!alamouti || transmitters == 2 || transmitters == 4, "Alamouti's code takes 2 or 4 transmit antennas");
    Run input(symbols, channels, antennas, transmitters, fft_len);
    require(has_shape(layout, {input.symbols, fft_len}), "layout must be [symbol, fft_len]");
    const auto values = outputs<Complex>(cells, alamouti ? 1 : transmitters, fft_len, input);
    const auto variances = outputs<float>(noise, alamouti ? 1 : transmitters, fft_len, input);

    std::vector<Job> jobs;
    for (const Batch& batch : input.batches) {
        const Index at = batch.first * fft_len;
        Job job{antennas, transmitters, batch.symbols, batch.rank, fft_len, band.first, band.second,
            advanced(input.received, at), batch.rows, batch.weights, nullptr, batch.error_profile, batch.error_scale,
            batch.noise_variance, layout.data() + at, detector, alamouti, advanced(values, at), advanced(variances, at)};
        if (const py::object whitening = whitenings[jobs.size()]; !whitening.is_none()) {
            job.whitening = input.hold<Complex>(whitening[py::int_(0)], {antennas, antennas, fft_len});
            job.noise_variance = input.hold<float>(whitening[py::int_(1)], {antennas, fft_len});
        }
        jobs.push_back(std::move(job));
    }
    const py::gil_scoped_release release;
    for (const Job& job : jobs)
        run(job);
}

const Binding binding([](py::module_& module) { module.def("equalize", &equalize); });

} // namespace
} // namespace sparsechan::equalizer

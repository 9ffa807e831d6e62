// Linear detection of the data cells, from a channel in its compact form. kernel/equalize.py explains the arguments.
//
// Carriers go through in tiles with real and imaginary parts apart, so that every step is a plain loop over a tile
// for any number of antennas and streams.
#include <sparsechan/binding.h>
#include <sparsechan/equalizer/detectors.h>
#include <sparsechan/equalizer/normal_equations.h>
#include <sparsechan/parallel.h>

#include <optional>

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

// A job for a helper thread. The task comes last, so that it ends before the arrays are let go.
struct Pending {
    std::vector<py::object> alive;
    Task task;
};

bool has_shape(const py::array& array, std::initializer_list<Index> shape)
{
    return std::equal(shape.begin(), shape.end(), array.shape(), array.shape() + array.ndim());
}

// The arrays of a list, or the planes of one array, which must be fit to be written in place.
template <typename T>
std::vector<T*> outputs(const py::sequence& streams, const Job& job, std::vector<py::object>& alive)
{
    using Exact = py::array_t<T, py::array::c_style>;
    const Index count = job.alamouti ? 1 : job.transmitters;
    require(static_cast<Index>(streams.size()) == count, "out needs one array per stream");
    std::vector<T*> pointers;
    for (py::object stream : streams) {
        require(py::isinstance<Exact>(stream), "out needs contiguous arrays: complex64 for cells, float32 for noise");
        auto array = py::reinterpret_borrow<Exact>(stream);
        require(has_shape(array, {job.symbols, job.fft_len}), "out needs the shape [symbol, fft_len]");
        pointers.push_back(array.mutable_data());
        alive.push_back(std::move(stream));
    }
    return pointers;
}

std::unique_ptr<Pending> equalize(const py::sequence& symbols, const Array<Complex>& rows, const Array<Complex>& weights,
    const Array<float>& error_profile, const Array<float>& error_scale, const Array<float>& noise_variance,
    const std::optional<Array<Complex>>& whitening, const Array<std::int32_t>& layout, std::pair<Index, Index> band,
    int detector, bool alamouti, const py::sequence& cells, const py::sequence& noise, bool background)
{
    require(rows.ndim() == 4 && layout.ndim() == 2, "rows must be [rx, tx, row, fft_len], layout [symbol, fft_len]");
    const Index antennas = rows.shape(0), transmitters = rows.shape(1), rank = rows.shape(2), fft_len = rows.shape(3);
    const Index count = layout.shape(0);
    require(antennas > 0 && transmitters > 0, "the channel needs at least one antenna at each end");
    require(has_shape(weights, {antennas, transmitters, count, rank}) && has_shape(layout, {count, fft_len})
            && has_shape(error_profile, {antennas, transmitters, fft_len})
            && has_shape(error_scale, {antennas, transmitters, count}) && has_shape(noise_variance, {antennas, fft_len})
            && (!whitening || has_shape(*whitening, {antennas, antennas, fft_len})),
        "the shapes of the channel's arrays do not fit each other");
    require(0 <= band.first && band.first <= band.second && band.second <= fft_len, "band must lie within fft_len");
    require(detector >= MATCHED && detector <= MMSE, "unknown detector");
    require(!alamouti || transmitters == 2 || transmitters == 4, "Alamouti's code takes 2 or 4 transmit antennas");
    require(static_cast<Index>(symbols.size()) == antennas, "symbols needs one array per antenna");

    Job job{antennas, transmitters, count, rank, fft_len, band.first, band.second, {}, rows.data(), weights.data(),
        whitening ? whitening->data() : nullptr, error_profile.data(), error_scale.data(), noise_variance.data(),
        layout.data(), detector, alamouti, {}, {}};
    std::vector<py::object> alive;
    for (py::object antenna : symbols) {
        Array<Complex> array(antenna);
        require(has_shape(array, {count, fft_len}), "each antenna's symbols must be [symbol, fft_len]");
        job.received.push_back(array.data());
        alive.push_back(std::move(array));
    }
    job.cells = outputs<Complex>(cells, job, alive);
    job.noise = outputs<float>(noise, job, alive);

    if (!background || !worth_sharing(antennas * count * fft_len)) {
        const py::gil_scoped_release release;
        run(job);
        return nullptr;
    }
    alive.insert(alive.end(), {rows, weights, error_profile, error_scale, noise_variance, layout});
    if (whitening)
        alive.push_back(*whitening);
    return std::make_unique<Pending>(Pending{std::move(alive), Task([job = std::move(job)] { run(job); })});
}

const Binding binding([](py::module_& module) {
    py::class_<Pending>(module, "PendingEqualization").def("finish", [](Pending& pending) {
        const py::gil_scoped_release release;
        pending.task.finish();
    });
    module.def("equalize", &equalize, py::arg("symbols"), py::arg("rows"), py::arg("weights"), py::arg("error_profile"),
        py::arg("error_scale"), py::arg("noise_variance"), py::arg("whitening"), py::arg("layout"), py::arg("band"),
        py::arg("detector"), py::arg("alamouti"), py::arg("cells"), py::arg("noise"), py::arg("background") = false);
});

} // namespace
} // namespace sparsechan::equalizer

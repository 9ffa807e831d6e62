// Linear detection of the data cells, from a channel in its compact form. kernel/equalize.py explains the arguments.
#include <sparsechan/equalizer/batch.h>

#include <pybind11/stl.h>

namespace sparsechan::equalizer::equalize {
namespace {

void run_fastest(const Job& job)
{
#ifdef SPARSECHAN_HAS_AVX2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return run_with_avx2(job);
#endif
    run_anywhere(job);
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

template <void run(const Job&)>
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

const Binding binding([](py::module_& module) {
    module.def("equalize", &equalize<run_fastest>);
    module.def("equalize_anywhere", &equalize<run_anywhere>); // So that tests reach it on a processor with AVX2.
});

} // namespace
} // namespace sparsechan::equalizer::equalize

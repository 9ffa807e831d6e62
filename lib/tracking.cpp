// The `auto` tracker, a run of batches at a time and without the GIL. Its twin is estimation/tracking/track.py.
#include "tracking/track.h"

namespace sparsechan::tracking {
namespace {

py::array_t<double> array_of(const Reals& values) { return py::array_t<double>(values.size(), values.data()); }

py::object fields_of(const std::optional<Report>& report)
{
    if (!report)
        return py::none();
    py::array_t<double> excess({size_of(report->excess), size_of(report->excess[0])});
    for (int rx = 0; rx < size_of(report->excess); ++rx)
        std::copy(report->excess[rx].begin(), report->excess[rx].end(), excess.mutable_data(rx));
    return py::make_tuple(array_of(report->delays), array_of(report->powers), array_of(report->doppler),
                          array_of(report->levels), array_of(report->noise), excess, array_of(report->error_profile));
}

py::tuple fields_of(Piece& piece, int antennas, const Schedule& schedule)
{
    const int senders = schedule.transmitters, each = piece.symbols * piece.row_count;
    const Single* values = reinterpret_cast<Single*>(piece.rows.get());
    const py::capsule owner(piece.rows.release(), [](void* memory) { delete[] static_cast<float*>(memory); });
    const py::array_t<Single> rows({antennas, senders, piece.row_count, schedule.fft_len}, values, owner);
    py::array_t<Single> weights({antennas, senders, piece.symbols, piece.row_count});
    for (int link = 0; link < antennas * senders; ++link)
        std::copy_n(piece.weights[0], each, weights.mutable_data() + std::size_t(link) * each);
    py::array_t<float> errors({antennas, senders, piece.symbols}); // NumPy's own copy would give up the GIL.
    std::copy(piece.errors.begin(), piece.errors.end(), errors.mutable_data());
    return py::make_tuple(rows, weights, errors, fields_of(piece.report));
}

py::list update(Track& track, const py::sequence& pilots, const Array<std::int64_t>& rows,
                const Array<std::int64_t>& times, std::int64_t first)
{
    const Schedule& schedule = track.schedule;
    const py::ssize_t count = rows.size();
    require(size_of(pilots) == track.antennas() && times.size() == count && first >= 0,
            "the tracker needs pilots for each antenna, and a time for each row");
    for (py::ssize_t symbol = 0; symbol < count; ++symbol) {
        require(rows.data()[symbol] >= 0 && rows.data()[symbol] < size_of(schedule.patterns) / schedule.transmitters,
                "a row is outside the grid");
        require(!symbol || times.data()[symbol] > times.data()[symbol - 1], "the times must rise");
    }
    std::vector<Array<Single>> arrays;
    std::vector<const Single*> starts;
    std::vector<std::ptrdiff_t> strides;
    for (const py::object own : pilots) {
        const Array<Single>& array = arrays.emplace_back(own);
        require(array.ndim() == 2 && array.shape(0) == count && array.shape(1) >= schedule.width,
                "each antenna's pilots must be [symbol, width]");
        starts.push_back(array.data()), strides.push_back(array.shape(1));
    }
    std::vector<Piece> pieces;
    {
        const py::gil_scoped_release release;
        for (py::ssize_t done = 0, length; done < count; done += length) {
            length = std::min<py::ssize_t>(schedule.lookahead + 1 - (first + done) % (schedule.lookahead + 1),
                                           count - done);
            track.estimate(starts, strides, rows.data() + done,
                           Times(times.data() + done, times.data() + done + length), pieces);
            for (int rx = 0; rx < track.antennas(); ++rx)
                starts[rx] += length * strides[rx];
        }
    }
    py::list out;
    for (Piece& piece : pieces)
        out.append(fields_of(piece, track.antennas(), schedule));
    return out;
}

const Binding binding([](py::module_& module) {
    py::class_<Track>(module, "Track")
        .def(py::init([](const py::object& schedule, int antennas) {
            require(antennas > 0, "a track needs an antenna");
            return Track(std::make_shared<const Schedule>(schedule), antennas);
        }))
        .def("update", &update)
        .def("interrupt", &Track::interrupt)
        .def("has_stranger", &Track::has_stranger)
        .def("part", &Track::part);
});

} // namespace
} // namespace sparsechan::tracking

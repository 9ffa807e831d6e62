// Learning the covariance of noise and interference between antennas. kernel/interference.py explains every step.
#include <sparsechan/interference/covariances.h>

namespace sparsechan::equalizer::interference {
namespace {

const Array<Complex>& checked(const Array<Complex>& pilots, const Array<std::int64_t>& bins, Index antennas)
{
    require(pilots.ndim() == 3 && bins.size() == pilots.shape(2) && bins.size() && antennas > 0,
        "pilots must be [tx, row, fft_len], with a bin for each column");
    require(bins.data()[0] == 0 && std::is_sorted(bins.data(), bins.data() + bins.size()), "bins must rise from 0");
    return pilots;
}

class Learner {
public:
    Learner(const Array<Complex>& pilots, const Array<std::int64_t>& bins, Index antennas, bool always, bool bursts,
        const py::object& settings)
        : set_(settings), antennas_(antennas), transmitters_(checked(pilots, bins, antennas).shape(0)),
          row_count_(pilots.shape(1)), fft_len_(pilots.shape(2)), always_(always), bursts_(bursts),
          residuals_(pilots, antennas, set_), covariances_(bins, antennas, set_)
    {
    }
    Learner(const Learner&) = delete; // Its parts refer to its settings.

    py::list update(const py::sequence& symbols, const py::sequence& channels, const Array<std::int64_t>& rows)
    {
        const Run run(symbols, channels, antennas_, transmitters_, fft_len_);
        const std::int64_t* row = rows.data();
        const auto inside = [&](std::int64_t each) { return each >= 0 && each < row_count_; };
        require(rows.size() == run.symbols && std::all_of(row, row + run.symbols, inside),
            "each symbol needs one row of the pilots' grid");
        std::vector<std::shared_ptr<Whitening>> found(run.batches.size());
        if (const Index count = found.size(); !(always_ || bursts_ || whitening_) && wait_ > count) {
            wait_ -= count; // Without letting go of the GIL, which would cost more than this.
        } else {
            const py::gil_scoped_release release;
            for (Index number = 0; number < count; ++number) {
                learn(run, run.batches[number], row);
                found[number] = whitening_;
            }
        }
        py::list result;
        for (const auto& each : found)
            result.append(each ? as_arrays(each) : py::none());
        return result;
    }

private:
    py::object as_arrays(const std::shared_ptr<Whitening>& found) const
    {
        using Owner = std::shared_ptr<Whitening>;
        const py::capsule owner(new Owner(found), [](void* kept) { delete static_cast<Owner*>(kept); });
        return py::make_tuple(Array<Complex>({antennas_, antennas_, fft_len_}, found->matrix.get(), owner),
            Array<float>({antennas_, fft_len_}, found->noise.get(), owner));
    }

    void forget()
    {
        covariances_.forget();
        whitening_.reset();
    }

    void learn(const Run& run, const Batch& batch, const std::int64_t* rows)
    {
        --wait_;
        if (bursts_)
            forget(), wait_ = 0;
        if (wait_ > 0 && !whitening_ && !always_)
            return;
        if (!residuals_.find(run, batch, rows))
            return;
        const double shortfall = residuals_.keep_sound(batch);
        const bool review = wait_ <= 0;
        if (review)
            wait_ = period_, period_ = std::min(2 * period_, set_.rest_period);
        if (!shortfall || (review && !(always_ || residuals_.interfered())))
            return forget();

        wait_ = std::min(wait_, set_.review_period);
        covariances_.learn(residuals_, review);
        whitening_ = covariances_.whiten(shortfall, batch.noise_variance);
    }

    const Settings set_;
    const Index antennas_, transmitters_, row_count_, fft_len_;
    const bool always_, bursts_;
    Residuals residuals_;
    Covariances covariances_;
    Index wait_ = 0, period_ = 1;
    std::shared_ptr<Whitening> whitening_;
};

const Binding binding([](py::module_& module) {
    py::class_<Learner>(module, "InterferenceLearner")
        .def(py::init<const Array<Complex>&, const Array<std::int64_t>&, Index, bool, bool, const py::object&>())
        .def("update", &Learner::update);
});

} // namespace
} // namespace sparsechan::equalizer::interference

// Windows of a stream whose older samples lie in one array, and whose newest lie in a row for each antenna.
#pragma once

#include <sparsechan/binding.h>

#include <complex>
#include <cstdint>

namespace sparsechan {

class SampleWindows {
public:
    using Sample = std::complex<float>;

    // `starts` count through `samples[rx, time]` and then through `later[rx][time]`. No window may lie in both.
    SampleWindows(const Array<Sample>& samples, const py::sequence& later, const Array<std::int64_t>& starts,
                  py::ssize_t width)
        : samples_(samples), starts_(starts)
    {
        require(samples.ndim() == 2 && starts.ndim() == 1, "samples must be [rx, time], and starts [symbol]");
        for (const py::object row : later) {
            rows_.emplace_back(row);
            require(py::ssize_t(later.size()) == samples.shape(0) && rows_.back().ndim() == 1 &&
                        rows_.back().size() == rows_[0].size(),
                    "later must have the shape [rx][time]");
        }
        const py::ssize_t length = samples.shape(1), more = rows_.empty() ? 0 : rows_[0].size();
        for (py::ssize_t symbol = 0; symbol < starts.size(); ++symbol) {
            const std::int64_t start = starts.data()[symbol];
            require(start >= 0 && start <= length - width + (start < length ? 0 : more),
                    "every window must lie within the samples");
        }
    }

    const Sample* at(py::ssize_t rx, py::ssize_t symbol) const
    {
        const std::int64_t start = starts_.data()[symbol], length = samples_.shape(1);
        return start < length ? samples_.data() + rx * length + start : rows_[rx].data() + (start - length);
    }

private:
    const Array<Sample>& samples_;
    const Array<std::int64_t>& starts_;
    std::vector<Array<Sample>> rows_;
};

} // namespace sparsechan

// Received symbols and the run of ChannelBatch objects that covers them, checked and held for use without the GIL.
#pragma once

#include <sparsechan/binding.h>
#include <sparsechan/equalizer/job.h>

namespace sparsechan::equalizer {

inline bool has_shape(const py::array& array, std::initializer_list<Index> shape)
{
    return std::equal(shape.begin(), shape.end(), array.shape(), array.shape() + array.ndim());
}

struct Batch {
    Index first, symbols, rank; // `first` counts from the run's start.
    const Complex *rows, *weights;
    const float *error_profile, *error_scale, *noise_variance;
};

class Run {
public:
    Run(const py::sequence& values, const py::sequence& channels, Index antennas, Index transmitters, Index fft_len)
    {
        for (const py::object channel : channels) {
            const Array<Complex> weights(channel.attr("weights"));
            require(weights.ndim() == 4, "weights must be [rx, tx, symbol, row]");
            const Index count = weights.shape(2), rank = weights.shape(3);
            batches.push_back({symbols, count, rank,
                hold<Complex>(channel.attr("rows"), {antennas, transmitters, rank, fft_len}),
                hold<Complex>(weights, {antennas, transmitters, count, rank}),
                hold<float>(channel.attr("error_profile"), {antennas, transmitters, fft_len}),
                hold<float>(channel.attr("error_scale"), {antennas, transmitters, count}),
                hold<float>(channel.attr("noise_variance"), {antennas, fft_len})});
            symbols += count;
        }
        require(static_cast<Index>(values.size()) == antennas, "symbols needs one array per antenna");
        for (const py::object antenna : values)
            received.push_back(hold<Complex>(antenna, {symbols, fft_len}));
    }

    // The values of an array, which stay valid for as long as this run does.
    template <typename T>
    const T* hold(const py::object& values, std::initializer_list<Index> shape)
    {
        const Array<T> array(values);
        require(has_shape(array, shape), "the shapes of the symbols and of the channel's arrays do not fit each other");
        held_.push_back(array);
        return array.data();
    }

    Index symbols = 0;
    std::vector<Batch> batches;
    std::vector<const Complex*> received;

private:
    std::vector<py::object> held_;
};

} // namespace sparsechan::equalizer

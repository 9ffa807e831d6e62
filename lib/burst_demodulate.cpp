// From a burst's samples to its symbols. The twin is kernel/burst_demodulate.py.
#include <sparsechan/binding.h>
#include <sparsechan/fft.h>

#include <cmath>
#include <cstdint>

namespace sparsechan {
namespace {

using Complex = std::complex<float>;
using Wide = std::complex<double>;

constexpr double dc_share = 0.9, min_dc_gain = 0.2;
constexpr int min_dc_symbols = 3;

Wide turned(double cycles) { return std::polar(1.0, 2 * M_PI * cycles); }

std::vector<Complex> spiral(int count, double first, double step)
{
    std::vector<Complex> values(count);
    const Wide factor = turned(step);
    Wide value = turned(first);
    for (int at = 0; at < count; ++at, value *= factor)
        values[at] = Complex(value);
    return values;
}

class Demodulator {
public:
    Demodulator(const Array<Complex>& samples, const Array<int64_t>& starts, int size, int backoff)
        : samples(samples.data()), starts(starts.data()), size(size), backoff(backoff)
    {
        require(samples.ndim() == 2 && starts.ndim() == 1, "samples must be [rx, time], and starts a list");
        require(size > 0, "fft_len must be above zero");
        antennas = samples.shape(0), length = samples.shape(1), symbols = starts.size();
        for (py::ssize_t symbol = 0; symbol < symbols; ++symbol)
            require(this->starts[symbol] >= 0 && this->starts[symbol] <= length - size,
                    "a symbol lies outside the samples");
    }

    Array<Complex> allocate() const { return Array<Complex>({antennas, symbols, py::ssize_t(size)}); }

    void run(double offset, const Complex* dc, Complex* values) const
    {
        const Fft<float> fft(size);
        const double middle = double(size / 2) / size;
        const auto within = spiral(size, 0, middle - offset);
        const auto ramp = spiral(size, -middle * backoff, double(backoff) / size);
        AlignedVector<Complex> body(size), spectrum(size);
        for (py::ssize_t symbol = 0; symbol < symbols; ++symbol) {
            const Complex turn(turned(-offset * starts[symbol]) / std::sqrt(double(size)));
            for (py::ssize_t rx = 0; rx < antennas; ++rx) {
                const Complex *in = samples + rx * length + starts[symbol], own = dc[rx];
                Complex* out = values + (rx * symbols + symbol) * size;
#pragma omp simd
                for (int k = 0; k < size; ++k)
                    body[k] = (in[k] - own) * within[k];
                fft.forward(body.data(), spectrum.data());
#pragma omp simd
                for (int k = 0; k < size; ++k)
                    out[k] = spectrum[k] * ramp[k] * turn;
            }
        }
    }

    // Returns whether any antenna has a DC offset.
    bool measure_dc(double offset, const Complex* values, Complex* dc) const
    {
        Wide gain = 0;
        for (const Complex each : spiral(size, 0, -offset))
            gain += Wide(each) / double(size);
        if (symbols < min_dc_symbols || !(std::abs(gain) > min_dc_gain))
            return false;
        bool found = false;
        for (py::ssize_t rx = 0; rx < antennas; ++rx) {
            Wide seen = 0;
            double energy = 0;
            for (py::ssize_t symbol = 0; symbol < symbols; ++symbol) {
                const Wide middle = values[(rx * symbols + symbol) * size + size / 2];
                seen += middle * turned(offset * starts[symbol]) / double(symbols);
                energy += std::norm(middle);
            }
            if (std::norm(seen) * symbols > dc_share * energy) {
                dc[rx] = Complex(seen / gain / std::sqrt(double(size)));
                found = true;
            }
        }
        return found;
    }

    double offset_error(const Complex* values, const int64_t* pairs, const Complex* weights, py::ssize_t count) const
    {
        double slope = 0, weight = 0;
        for (py::ssize_t pair = 0; pair < count; ++pair) {
            const int64_t early = pairs[2 * pair], late = pairs[2 * pair + 1];
            Wide product = 0;
            for (const Complex* own = values; own < values + antennas * symbols * size; own += symbols * size) {
                Wide sum = 0;
                double energy = 0;
                for (int k = 0; k < size; ++k) {
                    const Wide first = own[early * size + k], second = own[late * size + k];
                    const Wide sent = weights[pair * size + k];
                    sum += std::conj(first) * second * sent;
                    energy += (std::norm(first) + std::norm(second)) * std::sqrt(std::norm(sent));
                }
                if (energy > 0)
                    product += sum / energy * std::norm(sum / energy);
            }
            const double gap = starts[late] - starts[early];
            slope += std::abs(product) * gap * std::arg(product);
            weight += std::abs(product) * gap * gap;
        }
        return weight > 0 && std::isfinite(weight) ? slope / weight / (2 * M_PI) : 0;
    }

private:
    const Complex* samples;
    const int64_t* starts;
    int size, backoff;
    py::ssize_t antennas, length, symbols;
};

Array<Complex> demodulate_burst(const Array<Complex>& samples, const Array<int64_t>& starts, int size, int backoff,
                                double offset, const Array<Complex>& dc)
{
    const Demodulator demodulator(samples, starts, size, backoff);
    require(dc.size() == samples.shape(0), "there must be one DC offset for each antenna");
    auto values = demodulator.allocate();
    Complex* out = values.mutable_data();
    {
        py::gil_scoped_release released;
        demodulator.run(offset, dc.data(), out);
    }
    return values;
}

py::tuple demodulate_head(const Array<Complex>& samples, const Array<int64_t>& starts, int size, int backoff,
                          double offset, bool dc_is_empty, const Array<int64_t>& pairs, const Array<Complex>& weights)
{
    const Demodulator demodulator(samples, starts, size, backoff);
    require(weights.ndim() == 2 && weights.shape(1) == size && pairs.size() == 2 * weights.shape(0),
            "pairs must have the shape [pair, 2], and weights [pair, fft_len]");
    for (py::ssize_t each = 0; each < pairs.size(); ++each)
        require(pairs.data()[each] >= 0 && pairs.data()[each] < starts.size(), "a pair lies outside the symbols");
    auto values = demodulator.allocate();
    Array<Complex> offsets(samples.shape(0));
    Complex *out = values.mutable_data(), *dc = offsets.mutable_data();
    {
        py::gil_scoped_release released;
        std::fill_n(dc, samples.shape(0), 0);
        demodulator.run(offset, dc, out);
        if (dc_is_empty && demodulator.measure_dc(offset, out, dc))
            demodulator.run(offset, dc, out);
        offset += demodulator.offset_error(out, pairs.data(), weights.data(), weights.shape(0));
        demodulator.run(offset, dc, out);
    }
    return py::make_tuple(values, offset, offsets);
}

const Binding binding([](py::module_& module) {
    module.def("demodulate_burst", demodulate_burst);
    module.def("demodulate_head", demodulate_head);
});

} // namespace
} // namespace sparsechan

// Reorders soft bits, and rounds them to the bytes that a Viterbi decoder takes.
#include <sparsechan/binding.h>
#include <sparsechan/tile.h>

#include <cstdint>

namespace sparsechan {
namespace {

SPARSECHAN_CLONES void quantise(const float* __restrict ratios, py::ssize_t count, float gain,
                                std::uint8_t* __restrict bytes)
{
#pragma omp simd
    for (py::ssize_t k = 0; k < count; ++k) {
        float level = ratios[k] * gain + 128.5f;
        level = tiles::pick(level == level, level, 128.f);
        level = tiles::pick(level > 0.f, level, 0.f);
        level = tiles::pick(level < 255.f, level, 255.f);
        bytes[k] = static_cast<std::uint8_t>(static_cast<int>(level));
    }
}

SPARSECHAN_CLONES std::uint32_t largest(const std::uint32_t* values, py::ssize_t count)
{
    std::uint32_t top = 0;
#pragma omp simd reduction(max : top)
    for (py::ssize_t k = 0; k < count; ++k)
        top = values[k] > top ? values[k] : top;
    return top;
}

Array<std::uint8_t> deinterleave(const Array<float>& ratios, float gain, const Array<std::uint32_t>& places,
                                 py::ssize_t first)
{
    require(ratios.ndim() == 2 && places.ndim() == 2 && places.shape(0) > 0 && first >= 0,
            "ratios must be [symbol, bit], places [phase, bit], and first not negative");
    const py::ssize_t symbols = ratios.shape(0), width = ratios.shape(1), phases = places.shape(0);
    const py::ssize_t count = places.shape(1);
    require(largest(places.data(), places.size()) <= 2 * width, "a place lies beyond the ratios");
    Array<std::uint8_t> result({symbols, count});
    const float* in = ratios.data();
    const std::uint32_t* table = places.data();
    std::uint8_t* out = result.mutable_data();
    {
        const py::gil_scoped_release release;
        std::vector<std::uint8_t> bytes(2 * width + 1, 128);
        for (py::ssize_t symbol = 0; symbol < symbols; ++symbol) {
            quantise(in + symbol * width, width, gain, bytes.data());
            quantise(in + symbol * width, width, -gain, bytes.data() + width);
            const std::uint8_t* __restrict source = bytes.data();
            const std::uint32_t* __restrict own = table + (first % phases + symbol) % phases * count;
            std::uint8_t* __restrict row = out + symbol * count;
            for (py::ssize_t k = 0; k < count; ++k)
                row[k] = source[own[k]];
        }
    }
    return result;
}

const Binding binding([](py::module_& module) { module.def("deinterleave", &deinterleave); });

} // namespace
} // namespace sparsechan

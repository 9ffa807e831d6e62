// Stored I/Q pairs to complex64, in one pass that also notices blank samples.
#include <sparsechan/binding.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cstdint>
#include <cstring>

namespace sparsechan::unpack {
namespace {

using Index = py::ssize_t;
constexpr Index blank_block = 64;
constexpr std::uint32_t exponent_bits = 0x7f800000, magnitude_bits = 0x7fffffff;

// One antenna's samples. Steps are in bytes, and nothing need be aligned.
struct Row {
    const char* stored;
    Index count, sample_step, part_step;
    double zero, scale;
    float* out;
};

// Gathers a block's pairs side by side. A constant step lets the compiler use shuffles.
template <typename T>
SPARSECHAN_INLINE void gather(const char* stored, Index step, Index count, T* pairs)
{
    for (Index n = 0; n < count; ++n)
        std::memcpy(pairs + 2 * n, stored + n * step, 2 * sizeof(T));
}

// Returns the largest magnitude among the results, as its bits: 0 if all are zero, and NaN's above infinity's.
template <typename T, typename Exact>
SPARSECHAN_INLINE std::uint32_t convert_block(const Row& row, Index first, Index count)
{
    constexpr Index part = sizeof(T), pair = 2 * part;
    const char* stored = row.stored + first * row.sample_step;
    T pairs[2 * blank_block];
    if (row.part_step != part) {
        for (Index k = 0; k < 2 * count; ++k)
            std::memcpy(pairs + k, stored + k / 2 * row.sample_step + k % 2 * row.part_step, part);
    } else if (row.sample_step == pair) {
        std::memcpy(pairs, stored, count * pair);
    } else if (row.sample_step == 2 * pair) {
        gather(stored, 2 * pair, count, pairs);
    } else {
        gather(stored, row.sample_step, count, pairs);
    }
    const Exact zero = static_cast<Exact>(row.zero), scale = static_cast<Exact>(row.scale);
    float* out = row.out + 2 * first;
    std::uint32_t largest = 0;
    for (Index k = 0; k < 2 * count; ++k) {
        const float value = static_cast<float>((static_cast<Exact>(pairs[k]) - zero) * scale);
        std::uint32_t bits;
        std::memcpy(&bits, &value, sizeof bits);
        largest = std::max(largest, bits & magnitude_bits);
        out[k] = value;
    }
    return largest;
}

template <typename T, typename Exact = float>
SPARSECHAN_INLINE bool convert(const Row row)
{
    bool suspect = false;
    for (Index first = 0; first < row.count; first += blank_block) {
        const std::uint32_t largest = row.count - first >= blank_block
                                          ? convert_block<T, Exact>(row, first, blank_block)
                                          : convert_block<T, Exact>(row, first, row.count - first);
        suspect |= largest == 0 || largest >= exponent_bits;
    }
    return suspect;
}

SPARSECHAN_CLONES bool convert_row(char type, const Row& row)
{
    switch (type) {
    case 'b':
        return convert<std::int8_t>(row);
    case 'B':
        return convert<std::uint8_t>(row);
    case 'h':
        return convert<std::int16_t>(row);
    case 'f':
        return convert<float>(row);
    default:
        return convert<double, double>(row);
    }
}

// The types that radios give are read where they lie. NumPy first converts the others, exactly.
py::array readable(const py::array& stored)
{
    if (py::isinstance<py::array_t<std::int8_t>>(stored) || py::isinstance<py::array_t<std::uint8_t>>(stored) ||
        py::isinstance<py::array_t<std::int16_t>>(stored) || py::isinstance<py::array_t<float>>(stored))
        return stored;
    return py::array_t<double>(stored);
}

py::array_t<bool> unpack(const py::array& stored, const py::sequence& outputs, double zero, double scale)
{
    require(stored.ndim() == 3 && stored.shape(2) == 2, "the stored samples must be [antenna, n, 2]");
    const py::array source = readable(stored);
    const Index antennas = source.shape(0), count = source.shape(1);
    require(static_cast<Index>(outputs.size()) == antennas, "there must be one output for each antenna");
    std::vector<py::array> kept;
    std::vector<Row> rows;
    for (Index antenna = 0; antenna < antennas; ++antenna) {
        const py::object output = outputs[antenna];
        require(py::isinstance<Array<std::complex<float>>>(output), "each output must be contiguous complex64");
        py::array& out = kept.emplace_back(output);
        require(out.ndim() == 1 && out.shape(0) >= count && out.writeable(), "an output is too short or read-only");
        rows.push_back({static_cast<const char*>(source.data()) + antenna * source.strides(0), count, source.strides(1),
                        source.strides(2), zero, scale, static_cast<float*>(out.mutable_data())});
    }
    py::array_t<bool> suspect(antennas);
    bool* flags = suspect.mutable_data();
    const char type = source.dtype().char_();
    {
        const py::gil_scoped_release release;
        for (Index antenna = 0; antenna < antennas; ++antenna)
            flags[antenna] = convert_row(type, rows[antenna]);
    }
    return suspect;
}

const Binding binding([](py::module_& module) { module.def("unpack", &unpack); });

} // namespace
} // namespace sparsechan::unpack

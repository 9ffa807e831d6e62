// Soft decisions on eight subcarriers at a time. The twins are `decide` in kernel/observe.py and `_separated` in
// kernel/burst_track.py.
#pragma once

#include <sparsechan/lanes.h>

namespace sparsechan::burst {

using namespace lanes;
using Complex = std::complex<float>;

constexpr float tiny = 1e-30f;

// A point is the sum of one value from each of the orthogonal axes.
class Constellation {
public:
    Constellation() = default;

    Constellation(const Complex* values, int axes, int length) : values(values), axes(axes), length(length)
    {
        is_ladder = length > 1;
        for (int at = 0; is_ladder && at < axes * length; ++at) {
            const Complex *axis = values + at - at % length, step = axis[1] - axis[0];
            is_ladder = std::norm(values[at] - step * (at % length - 0.5f * (length - 1))) < 1e-6f * std::norm(step);
        }
    }

    // Adds up the `mean` and the `energy` of what was sent. `matched` is the equalized value times its `snr`.
    SPARSECHAN_INLINE void decide(const Complexes& matched, const Floats& snr, const Floats& used, Complexes& mean,
                                  Floats& energy) const
    {
        const bool near = is_ladder && (length == 2 || is_clear(snr, used));
        for (const Complex* axis = values; axis < values + axes * length; axis += length)
            near ? between_neighbours(matched, snr, axis, mean, energy) : among_all(matched, snr, axis, mean, energy);
    }

private:
    // Whether all but the two nearest values are less likely than one in a thousand.
    SPARSECHAN_INLINE bool is_clear(const Floats& snr, const Floats& used) const
    {
        const Complex* last = values + (axes - 1) * length;
        const float step_squared = std::fmin(std::norm(values[1] - values[0]), std::norm(last[1] - last[0]));
        return sum(larger(7 - snr * step_squared, Floats{}) * used) == 0;
    }

    SPARSECHAN_INLINE void between_neighbours(const Complexes& matched, const Floats& snr, const Complex* axis,
                                              Complexes& mean, Floats& energy) const
    {
        const Complex step = axis[1] - axis[0];
        const Floats along = matched.re * step.real() + matched.im * step.imag();
        const Floats strength = snr * std::norm(step), outermost = Floats{} + 0.5f * (length - 2);
        // In steps from the axis's middle: the boundary between the two, and then the mean.
        const Floats place = -larger(-larger(along / (strength + tiny), -outermost), -outermost);
        const Floats boundary = (place + outermost + rounder) - rounder - outermost;
        const Floats ratio = 2 * (along - strength * boundary), odds = decay(-larger(ratio, -ratio));
        const Floats lean = 1 / (1 + odds) - 0.5f, shift = ratio > 0 ? lean : -lean, level = boundary + shift;
        mean += {level * step.real(), level * step.imag()};
        energy += (level * level + 0.25f - lean * lean) * std::norm(step);
    }

    SPARSECHAN_INLINE void among_all(const Complexes& matched, const Floats& snr, const Complex* axis, Complexes& mean,
                                     Floats& energy) const
    {
        Floats best = Floats{} - INFINITY, total{}, squares{};
        Complexes sums;
        for (int each = 0; each < length; ++each)
            best = larger(fit(matched, snr, axis[each]), best);
        for (int each = 0; each < length; ++each) {
            const Floats chance = decay(fit(matched, snr, axis[each]) - best);
            total += chance, squares += chance * std::norm(axis[each]);
            sums += {chance * axis[each].real(), chance * axis[each].imag()};
        }
        total = 1 / total;
        mean += sums * total, energy += squares * total;
    }

    static SPARSECHAN_INLINE Floats fit(const Complexes& matched, const Floats& snr, Complex point)
    {
        return 2 * (matched.re * point.real() + matched.im * point.imag()) - snr * std::norm(point);
    }

    const Complex* values = nullptr;
    int axes = 0, length = 0;
    bool is_ladder = false; // Each axis has evenly spaced values, which are symmetric about zero.
};

// Turns `matrix[size, size]` into the inverse of itself plus the identity, by Gauss-Jordan elimination.
SPARSECHAN_INLINE void invert_loaded(Complexes* matrix, int size)
{
    for (int at = 0; at < size; ++at)
        matrix[at * size + at].re += 1;
    for (int pivot = 0; pivot < size; ++pivot) {
        Complexes* row = matrix + pivot * size;
        const Floats scale = 1 / larger(row[pivot].re, Floats{} + 1);
        row[pivot] = {Floats{} + 1, Floats{}};
        for (int column = 0; column < size; ++column)
            row[column] = row[column] * scale;
        for (Complexes* other = matrix; other < matrix + size * size; other += size) {
            if (other == row)
                continue;
            const Complexes factor = other[pivot];
            other[pivot] = {};
            for (int column = 0; column < size; ++column)
                other[column] = other[column] - factor * row[column];
        }
    }
}

} // namespace sparsechan::burst

// The used subcarriers in blocks of eight, and the way between a response on them and its modes' gains.
#pragma once

#include <sparsechan/burst/job.h>

#include <algorithm>

namespace sparsechan::burst {

class Band {
public:
    SPARSECHAN_INLINE explicit Band(const Setting& s)
        : used(std::count(s.used, s.used + s.width, true)), groups(blocks_for(s.modes)),
          low(int(std::find(s.used, s.used + s.width, true) - s.used)), width(s.width), modes(s.modes)
    {
        int high = s.width;
        while (high > low && !s.used[high - 1])
            --high;
        blocks = blocks_for(high - low);
        at.resize(blocks), by_mode.resize(std::size_t(blocks) * modes);
        by_subcarrier.resize(std::size_t(groups) * blocks * count);
        for (int k = 0; k < blocks * count; ++k) {
            const bool inside = low + k < high && s.used[low + k];
            at[k / count].frequency[k % count] = float(low + k - width / 2) / width;
            at[k / count].used[k % count] = inside;
            for (int mode = 0; inside && mode < modes; ++mode) {
                const Complex value = s.shapes[std::size_t(mode) * width + low + k];
                Complexes &across = by_mode[std::size_t(k / count) * modes + mode];
                Complexes &down = by_subcarrier[std::size_t(mode / count) * blocks * count + k];
                across.re[k % count] = down.re[mode % count] = value.real();
                across.im[k % count] = down.im[mode % count] = value.imag();
            }
        }
    }

    // How many subcarriers the FFT has from that block on.
    SPARSECHAN_INLINE int left(int block) const { return width - low - block * count; }

    SPARSECHAN_INLINE Complexes response(const Complexes* gains, int block) const
    {
        return mix(&by_mode[std::size_t(block) * modes], gains, modes, 1);
    }

    SPARSECHAN_INLINE Complexes gains(const Complexes* response, int group) const
    {
        return mix(&by_subcarrier[std::size_t(group) * blocks * count], response, blocks * count, -1);
    }

    struct alignas(Complexes) Block {
        Floats frequency{}, used{};
    };
    const float used;
    const int groups, low; // Of eight modes; the first used subcarrier.
    int blocks;            // Of eight subcarriers, from there.
    std::vector<Block> at;

private:
    // The sum of each of the `rows`, conjugated if `sign` is -1, times its own lane of the `weights`.
    static SPARSECHAN_INLINE Complexes mix(const Complexes* rows, const Complexes* weights, int number, float sign)
    {
        Complexes by_re[2], by_im[2]; // Eight sums, so that none waits for the last product.
        int row = 0;
        for (; row + count <= number; row += count, ++weights) {
            const float *re = reinterpret_cast<const float*>(weights), *im = re + count;
#pragma GCC unroll 8
            for (int lane = 0; lane < count; ++lane)
                by_re[lane % 2] += rows[row + lane] * re[lane], by_im[lane % 2] += rows[row + lane] * im[lane];
        }
        for (; row < number; ++row)
            by_re[0] += rows[row] * weights->re[row % count], by_im[0] += rows[row] * weights->im[row % count];
        const Complexes re = by_re[0] + by_re[1], im = by_im[0] + by_im[1];
        return {re.re - sign * im.im, sign * re.im + im.re};
    }

    const int width, modes;
    std::vector<Complexes> by_mode, by_subcarrier; // The shapes as [block, mode] and as [group, subcarrier].
};

} // namespace sparsechan::burst

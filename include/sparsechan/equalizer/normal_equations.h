// From the symbols and the compact channel to each cell's Gram matrix and matched-filter outputs.
#pragma once

#include <sparsechan/equalizer/job.h>

namespace sparsechan::equalizer {

// Replaces values[rx * stride] by their product with a lower triangular matrix[rx][rx].
SPARSECHAN_INLINE void whiten(Tile* values, Index stride, const Tile* matrix, Index antennas)
{
    for (Index rx = antennas - 1; rx >= 0; --rx) {
        Tile sum;
        clear(sum);
        for (Index other = 0; other <= rx; ++other)
            add_product(sum, matrix[rx * antennas + other], values[other * stride]);
        copy(values[rx * stride], sum);
    }
}

// Lays out what all symbols share.
SPARSECHAN_INLINE void prepare(const Job& job, Scratch& scratch, Index tile)
{
    const Index column = job.column(tile), per_antenna = job.transmitters * job.rank;
    const Index square = job.antennas * job.antennas;
    const int lanes = job.lanes(tile);
    Tile* rows = scratch.rows.data() + tile * job.antennas * per_antenna;
    for (Index row = 0; row < job.antennas * per_antenna; ++row)
        load(rows[row], job.rows + row * job.fft_len + column, lanes);
    for (Index link = 0; link < job.links(); ++link)
        load(scratch.errors[tile * job.links() + link].at, job.error_profile + link * job.fft_len + column, lanes);
    for (Index rx = 0; rx < job.antennas; ++rx)
        load(scratch.noise[tile * job.antennas + rx].at, job.noise_variance + rx * job.fft_len + column, lanes);
    if (!job.whitening)
        return;
    Tile* matrix = &scratch.whitening[tile * square];
    for (Index rx = 0; rx < job.antennas; ++rx)
        for (Index entry = rx * job.antennas; entry <= rx * job.antennas + rx; ++entry)
            load(matrix[entry], job.whitening + entry * job.fft_len + column, lanes);
}

SPARSECHAN_INLINE void expand(Tile& response, const Tile* rows, const Complex* weights, Index rank, float gain)
{
    Tile sum;
    clear(sum);
    for (Index row = 0; row < rank; ++row) {
        const float re = gain * weights[row].real(), im = gain * weights[row].imag();
        if (re != 0)
            EACH_LANE(k) sum.re[k] += re * rows[row].re[k], sum.im[k] += re * rows[row].im[k];
        if (im != 0)
            EACH_LANE(k) sum.re[k] -= im * rows[row].im[k], sum.im[k] += im * rows[row].re[k];
    }
    copy(response, sum);
}

// Fills scratch.response with what one antenna sees of each unknown, and scratch.variance with all that disturbs it.
SPARSECHAN_INLINE void antenna_channel(
    const Job& job, Scratch& scratch, Index symbol, Index tile, Index rx, const int* layout)
{
    const float share = job.alamouti ? 0.5f : 1.0f, gain = std::sqrt(share);
    const bool switched = job.alamouti && job.transmitters == 4;
    Tile* response = &scratch.response[rx * job.transmitters];
    Reals& variance = scratch.variance[rx];
    EACH_LANE(k) variance.at[k] = scratch.noise[tile * job.antennas + rx].at[k];
    for (Index tx = 0; tx < job.transmitters; ++tx) {
        const Index link = rx * job.transmitters + tx, slot = tile * job.links() + link;
        const Index use = link * job.symbols + symbol;
        expand(response[tx], scratch.rows.data() + slot * job.rank, job.weights + use * job.rank, job.rank, gain);
        const float scale = share * job.error_scale[use], *profile = scratch.errors[slot].at;
        if (switched) {
            const int role = tx % 2 ? SECOND_ANTENNAS : 0;
            EACH_LANE(k) variance.at[k] += pick((layout[k] & SECOND_ANTENNAS) == role, scale * profile[k], 0);
        } else
            EACH_LANE(k) variance.at[k] += scale * profile[k];
    }
    for (int unknown = 0; switched && unknown < 2; ++unknown) {
        const Tile &first = response[2 * unknown], &second = response[2 * unknown + 1];
        EACH_LANE(k) {
            response[unknown].re[k] = pick(layout[k] & SECOND_ANTENNAS, second.re[k], first.re[k]);
            response[unknown].im[k] = pick(layout[k] & SECOND_ANTENNAS, second.im[k], first.im[k]);
        }
    }
}

// Adds one antenna to the upper half of scratch.gram and to scratch.matched, in the cells where it is finite.
SPARSECHAN_INLINE void accumulate(Scratch& scratch, Index size, Tile* response, Tile& received, Reals& variance)
{
    Tile *gram = scratch.gram.data(), *matched = scratch.matched.data();
    for (Index i = 0; i < size; ++i)
        EACH_LANE(k) variance.at[k] += power(response[i], k) * (1 / MAX_SNR);
    Reals trust;
    EACH_LANE(k) {
        const float inverse = 1 / variance.at[k];
        const bool sound = (inverse > 0) & (inverse * power(received, k) < INFINITE);
        trust.at[k] = pick(sound, inverse, 0);
        received.re[k] = pick(sound, received.re[k], 0), received.im[k] = pick(sound, received.im[k], 0);
    }
    for (Index i = size - 1; i >= 0; --i) {
        Tile weighted, &own = response[i], &diagonal = gram[i * size + i];
        EACH_LANE(k) {
            const float re = pick(trust.at[k] > 0, own.re[k], 0), im = pick(trust.at[k] > 0, own.im[k], 0);
            own.re[k] = re, own.im[k] = im;
            weighted.re[k] = trust.at[k] * re, weighted.im[k] = trust.at[k] * im;
            diagonal.re[k] += weighted.re[k] * re + weighted.im[k] * im;
        }
        add_conjugate_product(matched[i], weighted, received);
        for (Index j = i + 1; j < size; ++j)
            add_conjugate_product(gram[i * size + j], weighted, response[j]);
    }
}

SPARSECHAN_INLINE void normal_equations(const Job& job, Scratch& scratch, Index symbol, Index tile, const int* layout)
{
    const Index size = job.unknowns();
    for (Index rx = 0; rx < job.antennas; ++rx) {
        load(scratch.received[rx], job.received[rx] + symbol * job.fft_len + job.column(tile), job.lanes(tile));
        antenna_channel(job, scratch, symbol, tile, rx, layout);
    }
    if (job.whitening) {
        const Tile* matrix = &scratch.whitening[tile * job.antennas * job.antennas];
        whiten(scratch.received.data(), 1, matrix, job.antennas);
        for (Index i = 0; i < size; ++i)
            whiten(&scratch.response[i], job.transmitters, matrix, job.antennas);
    }
    for (Index i = 0; i < size; ++i) {
        clear(scratch.matched[i]);
        for (Index j = i; j < size; ++j)
            clear(scratch.gram[i * size + j]);
    }
    for (Index rx = 0; rx < job.antennas; ++rx)
        accumulate(scratch, size, &scratch.response[rx * job.transmitters], scratch.received[rx], scratch.variance[rx]);
}

} // namespace sparsechan::equalizer

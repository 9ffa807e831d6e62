// From each cell's normal equations to its unbiased values and their noise.
#pragma once

#include <sparsechan/equalizer/job.h>

namespace sparsechan::equalizer {

SPARSECHAN_INLINE void store(
    const Job& job, Index stream, Index symbol, Index tile, const int* layout, const Tile& value, const Reals& variance)
{
    const Index place = symbol * job.fft_len + job.column(tile);
    const int lanes = job.lanes(tile);
    alignas(64) float spare[3 * WIDTH];
    float* parts = lanes == WIDTH ? reinterpret_cast<float*>(job.cells[stream] + place) : spare;
    float* noise = lanes == WIDTH ? job.noise[stream] + place : spare + 2 * WIDTH;
    EACH_LANE(k) {
        const bool data = layout[k] & ROLE_MASK;
        const bool usable = data & (variance.at[k] > 0) & (variance.at[k] < MAX_NOISE) & (power(value, k) < INFINITE);
        parts[2 * k] = pick(usable, value.re[k], 0), parts[2 * k + 1] = pick(usable, value.im[k], 0);
        noise[k] = pick(usable, variance.at[k], pick(data, INFINITE, 0));
    }
    if (lanes < WIDTH) {
        std::copy_n(parts, 2 * lanes, reinterpret_cast<float*>(job.cells[stream] + place));
        std::copy_n(noise, lanes, job.noise[stream] + place);
    }
}

// Each stream by itself, with the others as noise.
SPARSECHAN_INLINE void match(const Job& job, Scratch& scratch, Index symbol, Index tile, const int* layout)
{
    const Index size = job.transmitters;
    for (Index i = 0; i < size; ++i) {
        Tile& value = scratch.matched[i];
        Reals inverse, variance;
        EACH_LANE(k) {
            variance.at[k] = inverse.at[k] = 1 / scratch.gram[i * size + i].re[k];
            value.re[k] *= inverse.at[k], value.im[k] *= inverse.at[k];
        }
        for (Index j = 0; j < size; ++j)
            if (j != i) {
                const Tile& cross = scratch.gram[std::min(i, j) * size + std::max(i, j)];
                EACH_LANE(k) variance.at[k] += power(cross, k) * inverse.at[k] * inverse.at[k];
            }
        store(job, i, symbol, tile, layout, value, variance);
    }
}

// One over a pivot. Loading keeps it at 1 or more but for rounding; without, a vanishing one loses the cell.
SPARSECHAN_INLINE float pivot_inverse(float pivot, float original, float loading)
{
    return 1 / pick(pivot > loading + (1 - loading) * MIN_PIVOT_SHARE * original, pivot, pick(loading > 0, 1, INVALID));
}

// All streams together. With gram + loading = U^H D U, the solution is U^-1 D^-1 U^-H matched.
SPARSECHAN_INLINE void separate(const Job& job, Scratch& scratch, Index symbol, Index tile, const int* layout)
{
    const Index size = job.transmitters;
    const float loading = job.detector == MMSE;
    Tile *gram = scratch.gram.data(), *value = scratch.matched.data();
    // A diagonal entry's real part stays as it was. Its imaginary part gathers what elimination takes away, and then
    // holds one over the pivot. The lower half takes -U, transposed.
    for (Index i = 0; i < size; ++i) {
        Tile& pivot = gram[i * size + i];
        EACH_LANE(k) pivot.im[k] = pivot_inverse(pivot.re[k] + loading - pivot.im[k], pivot.re[k], loading);
        for (Index j = i + 1; j < size; ++j) {
            Tile &factor = gram[j * size + i], &above = gram[i * size + j];
            EACH_LANE(k) {
                factor.re[k] = -above.re[k] * pivot.im[k], factor.im[k] = -above.im[k] * pivot.im[k];
                gram[j * size + j].im[k] -= factor.re[k] * above.re[k] + factor.im[k] * above.im[k];
            }
            add_conjugate_product(value[j], factor, value[i]);
            for (Index later = j + 1; later < size; ++later)
                add_conjugate_product(gram[j * size + later], factor, gram[i * size + later]);
        }
    }
    // The upper half now takes U^-1, from the last row up.
    for (Index i = size - 1; i >= 0; --i) {
        Reals variance;
        EACH_LANE(k) {
            variance.at[k] = gram[i * size + i].im[k];
            value[i].re[k] *= variance.at[k], value[i].im[k] *= variance.at[k];
        }
        for (Index j = i + 1; j < size; ++j) {
            Tile &inverse = gram[i * size + j], &factor = gram[j * size + i];
            add_product(value[i], factor, value[j]);
            copy(inverse, factor);
            for (Index between = i + 1; between < j; ++between)
                add_product(inverse, gram[between * size + i], gram[between * size + j]);
            EACH_LANE(k) variance.at[k] += power(inverse, k) * gram[j * size + j].im[k];
        }
        Tile unbiased;
        EACH_LANE(k) {
            const float scale = 1 / (1 - loading * variance.at[k]);
            unbiased.re[k] = value[i].re[k] * scale, unbiased.im[k] = value[i].im[k] * scale, variance.at[k] *= scale;
        }
        store(job, i, symbol, tile, layout, unbiased, variance);
    }
}

SPARSECHAN_INLINE void keep_terms(Scratch& scratch, Index tile)
{
    const Tile *gram = scratch.gram.data(), *matched = scratch.matched.data();
    const float* terms[TERMS] = {
        gram[0].re, gram[3].re, gram[1].re, gram[1].im, matched[0].re, matched[0].im, matched[1].re, matched[1].im};
    for (int term = 0; term < TERMS; ++term)
        load(scratch.line(term) + tile * WIDTH, terms[term], WIDTH);
}

// Fetches the terms of each cell's partner. Nearly all are one or two carriers away, which needs no gathering.
SPARSECHAN_INLINE void fetch_partners(const Job& job, Scratch& scratch, Index tile, const int* layout, Reals* partner)
{
    int reach = 0;
    for (int k = 0; k < WIDTH; ++k)
        reach = std::max(reach, std::abs(layout[k] >> ROLE_BITS));
    for (int term = 0; term < TERMS; ++term) {
        const float* line = scratch.line(term) + tile * WIDTH;
        EACH_LANE(k) partner[term].at[k] = pick(layout[k] < 0, line[k - 1], line[k + 1]);
        if (reach > 1)
            EACH_LANE(k) {
                const float second = pick(layout[k] < 0, line[k - 2], line[k + 2]);
                partner[term].at[k] = pick(layout[k] & 1 << ROLE_BITS, partner[term].at[k], second);
            }
    }
    for (int k = 0; reach > 2 && k < WIDTH; ++k) {
        const Index offset = layout[k] >> ROLE_BITS, place = tile * WIDTH + k + offset;
        for (int term = 0; std::abs(offset) > 2 && term < TERMS; ++term)
            partner[term].at[k] = place >= 0 && place < job.stop - job.start ? scratch.line(term)[place] : INVALID;
    }
}

// Each cell solves its pair's two equations for its own value. The early and the late one differ only in a sign.
SPARSECHAN_INLINE void combine_pairs(const Job& job, Scratch& scratch, Index symbol, Index tile, const int* layout)
{
    Reals partner[TERMS], variance;
    Tile value;
    fetch_partners(job, scratch, tile, layout, partner);
    const float *own = scratch.line(0) + tile * WIDTH, loading = job.detector == MMSE;
    const Index stride = scratch.line_length;
    const bool cancel = job.detector != MATCHED;
    EACH_LANE(k) {
        const int offset = layout[k] >> ROLE_BITS;
        const float sign = pick(offset > 0, 1, pick(offset < 0, -1, INVALID));
        const float wanted = own[POWER_0 * stride + k] + partner[POWER_1].at[k];
        const float other = own[POWER_1 * stride + k] + partner[POWER_0].at[k];
        const float cross_re = sign * (partner[CROSS_RE].at[k] - own[CROSS_RE * stride + k]);
        const float cross_im = sign * (partner[CROSS_IM].at[k] - own[CROSS_IM * stride + k]);
        const float other_re = partner[MATCHED_0_RE].at[k] - sign * own[MATCHED_1_RE * stride + k];
        const float other_im = -partner[MATCHED_0_IM].at[k] - sign * own[MATCHED_1_IM * stride + k];
        const float share = pick(cancel, 1 / (other + loading), 0), cross = cross_re * cross_re + cross_im * cross_im;
        const float left = wanted - share * cross, inverse = 1 / pick(left > MIN_PIVOT_SHARE * wanted, left, INVALID);
        const float re = own[MATCHED_0_RE * stride + k] + sign * partner[MATCHED_1_RE].at[k];
        const float im = own[MATCHED_0_IM * stride + k] - sign * partner[MATCHED_1_IM].at[k];
        value.re[k] = (re - share * (cross_re * other_re - cross_im * other_im)) * inverse;
        value.im[k] = (im - share * (cross_re * other_im + cross_im * other_re)) * inverse;
        variance.at[k] = inverse + pick(cancel, 0, cross * inverse * inverse);
    }
    store(job, 0, symbol, tile, layout, value, variance);
}

} // namespace sparsechan::equalizer

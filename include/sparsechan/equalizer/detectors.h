// From each resource element's normal equations to its unbiased values and their noise.
#pragma once

#include <sparsechan/equalizer/normal_equations.h>

namespace sparsechan::equalizer {
namespace {

SPARSECHAN_INLINE void store(const Job& job, Index stream, const Place& place, const Values& value, const Reals& variance)
{
    const Ints data = (read<Ints>(job.layout + place.index, place.lanes) & ROLE_MASK) != 0;
    const Ints usable = data & (variance > 0) & (variance < MAX_NOISE) & (power(value) < INFINITE);
    write_values(job.cells[stream] + place.index, only(usable, value), place.lanes);
    write(job.noise[stream] + place.index, pick(usable, variance, only(data, all(INFINITE))), place.lanes);
}

// Each stream by itself, with the others as noise.
template <int SIZE>
SPARSECHAN_INLINE void match(const Job& job, const Place& place, Equations<SIZE>& system)
{
    const Index size = system.size();
    UNROLLED for (Index i = 0; i < size; ++i) {
        const Reals inverse = 1 / system.gram(i, i).re;
        Reals variance = inverse;
        UNROLLED for (Index j = 0; j < size; ++j)
            if (j != i)
                variance += power(system.gram(std::min(i, j), std::max(i, j))) * inverse * inverse;
        store(job, i, place, system.matched(i) * inverse, variance);
    }
}

// All streams together. With gram + loading = U^H D U, the solution is U^-1 D^-1 U^-H matched.
template <int SIZE>
SPARSECHAN_INLINE void separate(const Job& job, const Place& place, Equations<SIZE>& system)
{
    const Index size = system.size();
    const float loading = job.detector == MMSE;
    // Loading keeps a pivot at 1 or more but for rounding; without, a vanishing one loses the resource element.
    const Reals vanished = all(loading ? 1 : INVALID);
    // A diagonal entry's real part stays as it was. Its imaginary part gathers what elimination takes away, and then
    // holds one over the pivot. The lower half takes -U, transposed.
    UNROLLED for (Index i = 0; i < size; ++i) {
        Values& diagonal = system.gram(i, i);
        const Reals pivot = diagonal.re + loading - diagonal.im;
        diagonal.im = 1 / pick(pivot > loading + (1 - loading) * MIN_PIVOT_SHARE * diagonal.re, pivot, vanished);
        UNROLLED for (Index j = i + 1; j < size; ++j) {
            const Values above = system.gram(i, j), factor = system.gram(j, i) = above * -diagonal.im;
            system.gram(j, j).im -= factor.re * above.re + factor.im * above.im;
            add_conjugate_product(system.matched(j), factor, system.matched(i));
            UNROLLED for (Index later = j + 1; later < size; ++later)
                add_conjugate_product(system.gram(j, later), factor, system.gram(i, later));
        }
    }
    // The upper half now takes U^-1, from the last row up.
    UNROLLED for (Index i = size - 1; i >= 0; --i) {
        Reals variance = system.gram(i, i).im;
        system.matched(i) = system.matched(i) * variance;
        UNROLLED for (Index j = i + 1; j < size; ++j) {
            add_product(system.matched(i), system.gram(j, i), system.matched(j));
            system.gram(i, j) = system.gram(j, i);
            UNROLLED for (Index between = i + 1; between < j; ++between)
                add_product(system.gram(i, j), system.gram(between, i), system.gram(between, j));
            variance += power(system.gram(i, j)) * system.gram(j, j).im;
        }
        const Reals scale = 1 / (1 - loading * variance);
        store(job, i, place, system.matched(i) * scale, variance * scale);
    }
}

SPARSECHAN_INLINE void keep_terms(Scratch& scratch, const Place& place, Equations<2>& system)
{
    float* line = scratch.line(0) + place.group * LANES;
    const Index stride = scratch.line_length;
    write(line + POWER_0 * stride, system.gram(0, 0).re), write(line + POWER_1 * stride, system.gram(1, 1).re);
    write(line + CROSS_RE * stride, system.gram(0, 1).re), write(line + CROSS_IM * stride, system.gram(0, 1).im);
    write(line + MATCHED_0_RE * stride, system.matched(0).re), write(line + MATCHED_0_IM * stride, system.matched(0).im);
    write(line + MATCHED_1_RE * stride, system.matched(1).re), write(line + MATCHED_1_IM * stride, system.matched(1).im);
}

// Fetches the terms of each lane's partner. Nearly all are one or two subcarriers away, which needs no gathering.
SPARSECHAN_INLINE void fetch_partners(
    const Job& job, Scratch& scratch, const Place& place, const Ints& offset, Reals (&partner)[TERMS])
{
    const float* first_line = scratch.line(0) + place.group * LANES;
    const Ints distance = offset < 0 ? -offset : offset, further = distance > 1;
    const bool all_next = !any(further);
    _Pragma("GCC unroll 8") for (int term = 0; term < TERMS; ++term) {
        const float* line = first_line + term * scratch.line_length;
        partner[term] = pick(offset, read<Reals>(line - 1), read<Reals>(line + 1));
        if (!all_next)
            partner[term] = pick(further, pick(offset, read<Reals>(line - 2), read<Reals>(line + 2)), partner[term]);
    }
    if (all_next || !any(distance > 2))
        return;
    float gathered[TERMS][LANES];
    for (int lane = 0; lane < LANES; ++lane) {
        const Index column = place.group * LANES + lane + offset[lane];
        for (int term = 0; term < TERMS; ++term)
            gathered[term][lane] = column >= 0 && column < job.stop - job.start ? scratch.line(term)[column] : INVALID;
    }
    _Pragma("GCC unroll 8") for (int term = 0; term < TERMS; ++term) partner[term] = read<Reals>(gathered[term]);
}

// Each lane solves its pair's two equations for its own value. The early and the late one differ only in a sign.
SPARSECHAN_INLINE void combine_pairs(const Job& job, Scratch& scratch, const Place& place)
{
    const Ints offset = read<Ints>(job.layout + place.index, place.lanes) >> ROLE_BITS;
    Reals own[TERMS], partner[TERMS];
    fetch_partners(job, scratch, place, offset, partner);
    _Pragma("GCC unroll 8") for (int term = 0; term < TERMS; ++term)
        own[term] = read<Reals>(scratch.line(term) + place.group * LANES);
    const Reals sign = pick(offset, all(-1), pick(offset > 0, all(1), all(INVALID)));
    const Reals wanted = own[POWER_0] + partner[POWER_1];
    const Values cross = Values{partner[CROSS_RE] - own[CROSS_RE], partner[CROSS_IM] - own[CROSS_IM]} * sign;
    Values value = {own[MATCHED_0_RE] + sign * partner[MATCHED_1_RE], own[MATCHED_0_IM] - sign * partner[MATCHED_1_IM]};
    if (job.detector == MATCHED) {
        const Reals inverse = 1 / pick(wanted > 0, wanted, all(INVALID));
        return store(job, 0, place, value * inverse, inverse + power(cross) * inverse * inverse);
    }
    const Values other = {
        partner[MATCHED_0_RE] - sign * own[MATCHED_1_RE], -partner[MATCHED_0_IM] - sign * own[MATCHED_1_IM]};
    const Reals share = 1 / (own[POWER_1] + partner[POWER_0] + static_cast<float>(job.detector == MMSE));
    const Reals left = wanted - share * power(cross);
    const Reals inverse = 1 / pick(left > MIN_PIVOT_SHARE * wanted, left, all(INVALID));
    add_product(value, cross * -share, other);
    store(job, 0, place, value * inverse, inverse);
}

} // namespace
} // namespace sparsechan::equalizer

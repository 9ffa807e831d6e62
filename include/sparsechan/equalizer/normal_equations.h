// From the symbols and the compact channel to each resource element's Gram matrix and matched-filter outputs.
#pragma once

#include <sparsechan/equalizer/scratch.h>

#define UNROLLED _Pragma("GCC unroll 5")

namespace sparsechan::equalizer {
namespace {

// Lays out what all symbols share.
SPARSECHAN_INLINE void prepare_batch(const Job& job, Scratch& scratch, const Place& place)
{
    const Index rows = job.links() * job.rank, square = job.antennas * job.antennas, group = place.group;
    for (Index row = 0; row < rows; ++row)
        scratch.rows[group * rows + row] = read_values(job.rows + row * job.fft_len + place.index, place.lanes);
    for (Index link = 0; link < job.links(); ++link)
        scratch.errors[group * job.links() + link].value =
            read<Reals>(job.error_profile + link * job.fft_len + place.index, place.lanes);
    for (Index rx = 0; rx < job.antennas; ++rx) {
        scratch.noise[group * job.antennas + rx].value =
            read<Reals>(job.noise_variance + rx * job.fft_len + place.index, place.lanes);
        for (Index entry = rx * job.antennas; job.whitening && entry <= rx * job.antennas + rx; ++entry)
            scratch.whitening[group * square + entry] =
                read_values(job.whitening + entry * job.fft_len + place.index, place.lanes);
    }
}

// Lists the weights that are not zero. Alamouti's code gives each antenna half of the power.
void prepare_symbol(const Job& job, Scratch& scratch, Index symbol)
{
    const float share = job.alamouti ? 0.5f : 1.0f, gain = std::sqrt(share);
    Weight* next = scratch.weights.data();
    for (Index number = 0; number < job.links(); ++number) {
        const Index use = number * job.symbols + symbol;
        Link& link = scratch.links[number] = {next, next, share * job.error_scale[use], true};
        for (Index row = 0; row < job.rank; ++row)
            if (const Complex weight = gain * job.weights[use * job.rank + row]; weight != Complex()) {
                *next++ = {number * job.rank + row, weight.real(), weight.imag()};
                link.real &= weight.imag() == 0;
            }
        link.stop = next;
    }
}

SPARSECHAN_INLINE Values response(const Link& link, const Values* rows)
{
    Values sum = Values();
    if (link.real)
        for (const Weight* weight = link.first; weight < link.stop; ++weight)
            sum = sum + rows[weight->row] * all(weight->re);
    else {
        Values across = Values(); // Four sums, so that none waits for another's product.
        for (const Weight* weight = link.first; weight < link.stop; ++weight)
            sum = sum + rows[weight->row] * all(weight->re), across = across + rows[weight->row] * all(weight->im);
        sum = {sum.re - across.im, sum.im + across.re};
    }
    return sum;
}

// Fills `seen` with what one antenna sees of each unknown and received, and returns the variance of what disturbs it.
template <int SIZE>
SPARSECHAN_INLINE Reals observe(const Job& job, Scratch& scratch, const Place& place, Index rx, Equations<SIZE>& system)
{
    const Values* rows = scratch.rows.data() + place.group * job.links() * job.rank;
    const Stored* errors = &scratch.errors[place.group * job.links() + rx * job.transmitters];
    const Link* links = &scratch.links[rx * job.transmitters];
    const Index size = system.size();
    Reals variance = scratch.noise[place.group * job.antennas + rx].value;
    if (SIZE == 2 && job.transmitters == 4) {
        const Ints second = (read<Ints>(job.layout + place.index, place.lanes) & SECOND_ANTENNAS) != 0;
        UNROLLED for (Index i = 0; i < size; ++i) {
            const Link &even = links[2 * i], &odd = links[2 * i + 1];
            set(system.seen(i), only(~second, response(even, rows)) + only(second, response(odd, rows)));
            variance += pick(second, odd.error_scale * errors[2 * i + 1].value, even.error_scale * errors[2 * i].value);
        }
    } else
        UNROLLED for (Index i = 0; i < size; ++i) {
            set(system.seen(i), response(links[i], rows));
            variance += links[i].error_scale * errors[i].value;
        }
    set(system.seen(size), read_values(job.received[rx] + place.index, place.lanes));
    return variance;
}

// Takes out of what this antenna has seen what the earlier ones explain.
template <int SIZE>
SPARSECHAN_INLINE void whiten(const Job& job, Scratch& scratch, const Place& place, Index rx, Equations<SIZE>& system)
{
    const Values* row = &scratch.whitening[(place.group * job.antennas + rx) * job.antennas];
    const Index count = system.size() + 1;
    UNROLLED for (Index i = 0; i < count; ++i) {
        set(scratch.raw[rx * count + i], system.seen(i));
        set(system.seen(i), system.seen(i) * row[rx].re);
    }
    for (Index other = 0; other < rx; ++other)
        UNROLLED for (Index i = 0; i < count; ++i)
            add_product(system.seen(i), row[other], scratch.raw[other * count + i]);
}

// Adds one antenna to the upper half of the Gram matrix and to the matched outputs, in the lanes where it is finite.
template <int SIZE>
SPARSECHAN_INLINE void accumulate(Equations<SIZE>& system, const Reals& disturbance)
{
    const Index size = system.size();
    Reals variance = disturbance;
    UNROLLED for (Index i = 0; i < size; ++i)
        variance += power(system.seen(i)) * MIN_NOISE_SHARE;
    const Reals inverse = 1 / variance;
    const Ints sound = (inverse > 0) & (inverse * power(system.seen(size)) < INFINITE);
    const Reals trust = only(sound, inverse);
    UNROLLED for (Index i = 0; i <= size; ++i)
        set(system.seen(i), only(sound, system.seen(i)));
    UNROLLED for (Index i = 0; i < size; ++i) {
        const Values &own = system.seen(i), weighted = own * trust;
        system.gram(i, i).re = system.gram(i, i).re + weighted.re * own.re + weighted.im * own.im;
        add_conjugate_product(system.matched(i), weighted, system.seen(size));
        UNROLLED for (Index j = i + 1; j < size; ++j)
            add_conjugate_product(system.gram(i, j), weighted, system.seen(j));
    }
}

template <int SIZE, int ANTENNAS>
SPARSECHAN_INLINE void normal_equations(const Job& job, Scratch& scratch, const Place& place, Equations<SIZE>& system)
{
    const Index size = system.size();
    UNROLLED for (Index i = 0; i < size; ++i) {
        system.matched(i).re = system.matched(i).im = all(0);
        UNROLLED for (Index j = i; j < size; ++j)
            system.gram(i, j).re = system.gram(i, j).im = all(0);
    }
    const Index antennas = ANTENNAS ? ANTENNAS : job.antennas;
    _Pragma("GCC unroll 2") for (Index rx = 0; rx < antennas; ++rx) {
        const Reals disturbance = observe(job, scratch, place, rx, system);
        if (job.whitening)
            whiten(job, scratch, place, rx, system);
        accumulate(system, disturbance);
    }
}

} // namespace
} // namespace sparsechan::equalizer

// A few subcarriers at a time go through all steps in vector registers, for any number of antennas and streams.
#pragma once

#include <sparsechan/equalizer/detectors.h>

namespace sparsechan::equalizer {
namespace {

using Step = void(const Job&, Scratch&, const Place&);

// Takes a step at each place in a symbol's band. Only the last place may be short, so the loop is free of that check.
template <Step step>
__attribute__((noinline)) void sweep(const Job& __restrict job, Scratch& __restrict scratch, Index symbol)
{
    Place place{0, symbol * job.fft_len + job.start, LANES};
    for (const Index whole = (job.stop - job.start) / LANES; place.group < whole; ++place.group, place.index += LANES)
        step(job, scratch, place);
    if ((place.lanes = (job.stop - job.start) % LANES))
        step(job, scratch, place);
}

template <int SIZE, int ANTENNAS = 0>
SPARSECHAN_INLINE void detect(const Job& job, Scratch& scratch, const Place& place)
{
    // In a flowgraph the buffers are not in the cache, and a symbol's band is too short for the CPU to see what comes.
    const Index next = std::min(place.index + job.fft_len, job.symbols * job.fft_len - 1);
    for (const Complex* received : job.received)
        __builtin_prefetch(received + next, 0, 2);
    for (std::size_t stream = 0; stream < job.cells.size(); ++stream)
        __builtin_prefetch(job.cells[stream] + next, 0, 2), __builtin_prefetch(job.noise[stream] + next, 0, 2);

    Equations<SIZE> system(job, scratch);
    normal_equations<SIZE, ANTENNAS>(job, scratch, place, system);
    if constexpr (SIZE == 2)
        if (job.alamouti)
            return keep_terms(scratch, place, system);
    if (SIZE == 1 || job.detector == MATCHED)
        match(job, place, system);
    else
        separate(job, place, system);
}

template <typename T>
void clear_margins(const Job& job, const std::vector<T*>& streams)
{
    for (T* stream : streams)
        for (T* line = stream; line < stream + job.symbols * job.fft_len; line += job.fft_len) {
            std::memset(static_cast<void*>(line), 0, job.start * sizeof(T));
            std::memset(static_cast<void*>(line + job.stop), 0, (job.fft_len - job.stop) * sizeof(T));
        }
}

// Clears a symbol that holds no data, such as a burst's training, and says whether it did.
bool clear_if_empty(const Job& job, Index symbol)
{
    const Index start = symbol * job.fft_len + job.start, width = job.stop - job.start;
    if (std::any_of(job.layout + start, job.layout + start + width, [](int role) { return role & ROLE_MASK; }))
        return false;
    for (std::size_t stream = 0; stream < job.cells.size(); ++stream)
        std::fill_n(job.cells[stream] + start, width, 0), std::fill_n(job.noise[stream] + start, width, 0);
    return true;
}

// The usual sizes have their own loops, which keep more in registers.
auto detector_for(const Job& job) -> void (*)(const Job&, Scratch&, Index)
{
    switch (job.unknowns()) {
    case 1:
        return &sweep<detect<1>>;
    case 2:
        return job.antennas == 2 ? &sweep<detect<2, 2>> : &sweep<detect<2>>;
    case 4:
        return &sweep<detect<4>>;
    default:
        return &sweep<detect<0>>;
    }
}

void run(const Job& job)
{
    thread_local Scratch scratch;
    scratch.fit(job);
    clear_margins(job, job.cells);
    clear_margins(job, job.noise);
    sweep<prepare_batch>(job, scratch, 0);
    const auto detect_symbol = detector_for(job);
    for (Index symbol = 0; symbol < job.symbols; ++symbol) {
        if (clear_if_empty(job, symbol))
            continue;
        prepare_symbol(job, scratch, symbol);
        detect_symbol(job, scratch, symbol);
        if (job.alamouti)
            sweep<combine_pairs>(job, scratch, symbol);
    }
}

} // namespace
} // namespace sparsechan::equalizer

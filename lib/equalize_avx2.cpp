// The equalizer's loops for AVX2. The standard headers come first, so that nothing shared with other files needs it.
#include <sparsechan/equalizer/job.h>

#ifdef SPARSECHAN_HAS_AVX2
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#define SPARSECHAN_EIGHT_LANES
#include <sparsechan/equalizer/loops.h>
#pragma GCC pop_options

void sparsechan::equalizer::run_with_avx2(const Job& job) { run(job); }
#endif

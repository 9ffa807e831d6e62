// The equalizer's loops for any processor.
#include <sparsechan/equalizer/loops.h>

void sparsechan::equalizer::run_anywhere(const Job& job) { run(job); }

// SPARSECHAN_CLONES compiles a function once per instruction set; the loader picks the best that the CPU has.
#pragma once

#if defined(__x86_64__) && defined(__linux__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define SPARSECHAN_CLONES __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__linux__) && defined(__GLIBC__) && !defined(__clang__)
#define SPARSECHAN_CLONES __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define SPARSECHAN_CLONES
#endif

// For helpers of a cloned function, which must be compiled inside each clone.
#define SPARSECHAN_INLINE inline __attribute__((always_inline))

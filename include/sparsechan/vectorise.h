// SPARSECHAN_CLONES compiles a function once per instruction set; the loader picks the best that the CPU has.
#pragma once

#include <cstdlib> // Defines __GLIBC__, without which no function would be cloned.

#if defined(__x86_64__) && defined(__linux__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define SPARSECHAN_CLONES __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__linux__) && defined(__GLIBC__) && !defined(__clang__)
#define SPARSECHAN_CLONES __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define SPARSECHAN_CLONES
#endif

// As that, for a function that calls ordinary ones: GCC inlines those only into clones that name no architecture.
#if defined(__x86_64__) && defined(__linux__) && defined(__GLIBC__) && !defined(__clang__) && defined(__OPTIMIZE__)
#define SPARSECHAN_FMA_CLONES __attribute__((target_clones("fma", "default")))
#else
#define SPARSECHAN_FMA_CLONES
#endif

// For helpers of a cloned function, which must be compiled inside each clone.
#define SPARSECHAN_INLINE inline __attribute__((always_inline))

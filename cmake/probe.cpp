// What the kernel asks of a compiler, in a form that compiles in a moment.
#include <sparsechan/vectorise.h>

#include <fftw3.h>
#include <optional>

SPARSECHAN_INLINE float first(const float* __restrict values) { return values[0]; }

SPARSECHAN_CLONES float twice(const float* values) { return 2 * first(values); }

int main()
{
    const std::optional value = 1.0f;
    fftwf_free(nullptr);
    return twice(&*value) != 2;
}

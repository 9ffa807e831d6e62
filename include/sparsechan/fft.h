// FFTW plans, made once per size and shared by all threads.
#pragma once

#include <complex>
#include <cstddef>
#include <new>
#include <vector>

namespace sparsechan {

template <typename T>
struct AlignedAllocator {
    using value_type = T;
    static constexpr std::align_val_t alignment{64};
    AlignedAllocator() = default;
    template <typename U>
    AlignedAllocator(const AlignedAllocator<U>&) {}
    T* allocate(std::size_t count) { return static_cast<T*>(::operator new(count * sizeof(T), alignment)); }
    void deallocate(T* memory, std::size_t) { ::operator delete(memory, alignment); }
    bool operator==(const AlignedAllocator&) const { return true; }
    bool operator!=(const AlignedAllocator&) const { return false; }
};

template <typename T>
using AlignedVector = std::vector<T, AlignedAllocator<T>>;

// An unscaled transform from one buffer to another, for Real of float or double. Both buffers must be aligned to
// 16 bytes, and must not overlap. The plan is estimated, not timed, so that results are the same in every run.
template <typename Real>
class Fft {
public:
    explicit Fft(int size);
    void forward(const std::complex<Real>* in, std::complex<Real>* out) const;
    void backward(const std::complex<Real>* in, std::complex<Real>* out) const;

private:
    void* forward_;
    void* backward_;
};

// The smallest size of at least `size` that FFTW transforms quickly.
int fast_fft_size(int size);

} // namespace sparsechan

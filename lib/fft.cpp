#include <fftw3.h>
#include <sparsechan/fft.h>

#include <map>
#include <mutex>
#include <stdexcept>

namespace sparsechan {
namespace {

template <typename Real>
struct Fftw;

template <>
struct Fftw<float> {
    using Complex = fftwf_complex;
    using Plan = fftwf_plan;
    static constexpr auto plan = fftwf_plan_dft_1d;
    static constexpr auto execute = fftwf_execute_dft;
    static constexpr auto init_threads = fftwf_init_threads;
    static constexpr auto make_thread_safe = fftwf_make_planner_thread_safe;
};

template <>
struct Fftw<double> {
    using Complex = fftw_complex;
    using Plan = fftw_plan;
    static constexpr auto plan = fftw_plan_dft_1d;
    static constexpr auto execute = fftw_execute_dft;
    static constexpr auto init_threads = fftw_init_threads;
    static constexpr auto make_thread_safe = fftw_make_planner_thread_safe;
};

template <typename Real>
void* shared_plan(int size, int direction)
{
    using Complex = typename Fftw<Real>::Complex;
    static std::mutex guard;
    static std::map<std::pair<int, int>, void*> plans;
    if (size < 1)
        throw std::invalid_argument("an FFT needs at least one point");
    const std::lock_guard<std::mutex> lock(guard);
    if (plans.empty()) {
        // GNU Radio's blocks plan in the same process. Their stored wisdom fits only a planner that was set up for
        // threads before its first plan.
        Fftw<Real>::init_threads();
        Fftw<Real>::make_thread_safe();
    }
    void*& plan = plans[{size, direction}];
    if (!plan) {
        AlignedVector<std::complex<Real>> in(size), out(size);
        plan = Fftw<Real>::plan(size, reinterpret_cast<Complex*>(in.data()), reinterpret_cast<Complex*>(out.data()),
                                direction, FFTW_ESTIMATE | FFTW_PRESERVE_INPUT);
    }
    return plan;
}

template <typename Real>
void execute(void* plan, const std::complex<Real>* in, std::complex<Real>* out)
{
    using Complex = typename Fftw<Real>::Complex;
    Fftw<Real>::execute(static_cast<typename Fftw<Real>::Plan>(plan),
                        reinterpret_cast<Complex*>(const_cast<std::complex<Real>*>(in)),
                        reinterpret_cast<Complex*>(out));
}

} // namespace

template <typename Real>
Fft<Real>::Fft(int size)
    : forward_(shared_plan<Real>(size, FFTW_FORWARD)), backward_(shared_plan<Real>(size, FFTW_BACKWARD))
{
}

template <typename Real>
void Fft<Real>::forward(const std::complex<Real>* in, std::complex<Real>* out) const
{
    execute(forward_, in, out);
}

template <typename Real>
void Fft<Real>::backward(const std::complex<Real>* in, std::complex<Real>* out) const
{
    execute(backward_, in, out);
}

template class Fft<float>;
template class Fft<double>;

int fast_fft_size(int size)
{
    int power = 1;
    while (power < size)
        power *= 2;
    for (int eighths : {5, 6})
        if (power >= 64 && power / 8 * eighths >= size)
            return power / 8 * eighths;
    return power;
}

} // namespace sparsechan

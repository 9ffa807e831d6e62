// The arithmetic of the synchroniser's reference delay profile. The twins are in kernel/reference_profile.py.
// Each routine takes a few microseconds, and so keeps the GIL.
#include <sparsechan/binding.h>
#include <sparsechan/constants.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cmath>

namespace sparsechan::reference_profile {
namespace {

using Floats = std::vector<float>;

SPARSECHAN_CONSTANTS("kernel.reference_profile", float, STRONG_SHARE, OUTLINE_SHARE, OUTLINE_FLOORS, LEAST_KNEE, TINY);
enum Shape { excess_row, amplitudes_row, outline_row, support_row, shape_rows };

SPARSECHAN_CLONES float dot(const float* left, const float* right, int count)
{
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int n = 0; n < count; ++n)
        sum += left[n] * right[n];
    return sum;
}

SPARSECHAN_CLONES float total(const float* values, int count)
{
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int n = 0; n < count; ++n)
        sum += values[n];
    return sum;
}

SPARSECHAN_CLONES float highest(const float* values, int count)
{
    float top = 0;
#pragma omp simd reduction(max : top)
    for (int n = 0; n < count; ++n)
        top = values[n] > top ? values[n] : top;
    return top;
}

// out = max(values - level, 0)
SPARSECHAN_CLONES void above(const float* values, float level, int count, float* out)
{
    for (int n = 0; n < count; ++n)
        out[n] = (values[n] > level ? values[n] : level) - level;
}

SPARSECHAN_CLONES void saturate(const float* values, float knee, int count, float* out)
{
    for (int n = 0; n < count; ++n)
        out[n] = values[n] / (values[n] + knee);
}

// The square roots of the powers, at unit norm.
SPARSECHAN_CLONES void amplitudes_of(const float* powers, int count, float* out)
{
    const float scale = 1 / (total(powers, count) + TINY);
    for (int n = 0; n < count; ++n)
        out[n] = std::sqrt(powers[n] * scale);
}

float lower_third(const float* values, int count)
{
    Floats some;
    for (int n = 0; n < count; n += 2)
        some.push_back(values[n]);
    std::nth_element(some.begin(), some.begin() + some.size() / 3, some.end());
    return some[some.size() / 3];
}

Floats circular(const float* values, int size, py::ssize_t start, int count)
{
    Floats taken;
    for (int at = (start % size + size) % size, left = count; left > 0; left = count - taken.size(), at = 0)
        taken.insert(taken.end(), values + at, values + std::min(size, at + left));
    return taken;
}

Floats weighted_mean(const Array<float>& profiles, const Array<float>& weights, const Array<float>& shapes)
{
    require(profiles.ndim() == 2 && profiles.shape(1) > 0 && weights.size() == profiles.shape(0),
            "profiles must be [rx, bin], and weights [rx]");
    require(shapes.ndim() == 2 && shapes.shape(0) == shape_rows && shapes.shape(1) > 0, "shapes must be [4, bin]");
    Floats mean(profiles.shape(1));
    for (py::ssize_t rx = 0; rx < weights.size(); ++rx) {
        const float weight = weights.data()[rx], *own = profiles.data(rx);
        for (std::size_t n = 0; n < mean.size(); ++n)
            mean[n] += weight * own[n];
    }
    return mean;
}

py::tuple shape_profile(const Array<float>& means, float margin)
{
    require(means.ndim() == 2 && means.shape(0) == 2 && means.shape(1) > 0, "means must be [2, bin]");
    const int size = means.shape(1);
    const float *profile = means.data(0), *mean_outline = means.data(1);
    Array<float> shapes({int(shape_rows), size});
    float *excess = shapes.mutable_data(excess_row), *outline = shapes.mutable_data(outline_row);
    float* support = shapes.mutable_data(support_row);
    const float floor = lower_third(profile, size), base = lower_third(mean_outline, size);
    above(profile, floor * margin, size, excess);
    const float strongest = highest(excess, size);
    amplitudes_of(excess, size, shapes.mutable_data(amplitudes_row));
    for (int n = 0; n < size; ++n)
        outline[n] = (mean_outline[n] - base) * (excess[n] > 0);
    saturate(excess, std::max({floor, STRONG_SHARE * strongest, LEAST_KNEE}), size, support);
    const float knee = OUTLINE_FLOORS * floor + OUTLINE_SHARE * strongest + LEAST_KNEE;
    return py::make_tuple(shapes, floor, knee, total(support, size), dot(support, support, size));
}

py::tuple fit_profile(const Array<float>& profiles, const Array<float>& weights, const Array<float>& shapes,
                      py::ssize_t start, int lags, float knee, float noise, int first, int stop)
{
    const Floats profile = weighted_mean(profiles, weights, shapes);
    const int size = shapes.shape(1);
    require(lags >= 3 && lags <= 1 << 20 && 0 <= first && first <= stop && stop <= size, "a bin is out of range");
    const Floats wide = circular(profile.data(), profile.size(), start, size + lags - 1);
    Floats work(wide.size()), fits(lags);
    saturate(wide.data(), knee, wide.size(), work.data());
    for (int lag = 0; lag < lags; ++lag)
        fits[lag] = dot(work.data() + lag, shapes.data(outline_row), size);
    const int best = std::max_element(fits.begin() + 1, fits.end() - 1) - fits.begin();
    const double before = fits[best - 1], after = fits[best + 1], curvature = 2.0 * fits[best] - before - after;
    const double place = best + (curvature > 0 ? std::clamp((after - before) / (2 * curvature), -1.0, 1.0) : 0);
    const float* near = wide.data() + best;
    above(near, noise, size, work.data());
    amplitudes_of(work.data(), size, work.data());
    return py::make_tuple(place, dot(near, shapes.data(support_row), size), highest(near + first, stop - first),
                          dot(work.data(), shapes.data(amplitudes_row), size), highest(profile.data(), profile.size()));
}

py::tuple blend_profile(const Array<float>& profiles, const Array<float>& weights, const Array<float>& shapes,
                        const Array<float>& means, double start, float knee, float gain)
{
    const Floats profile = weighted_mean(profiles, weights, shapes);
    const int size = shapes.shape(1), bins = profile.size();
    require(means.ndim() == 2 && means.shape(0) == 2 && means.shape(1) == size, "means must be [2, bin]");
    require(std::abs(start) < 1e9, "start is out of range");
    const py::ssize_t whole = std::floor(start);
    const float part = start - whole;
    Floats near = circular(profile.data(), bins, whole, size + 1);
    Array<float> blended({2, size}), on_paths(weights.size());
    for (int row = 0; row < 2; ++row) {
        if (row)
            saturate(near.data(), knee, size + 1, near.data());
        const float* old = means.data(row);
        float* out = blended.mutable_data(row);
        for (int n = 0; n < size; ++n)
            out[n] = (1 - gain) * old[n] + gain * (1 - part) * near[n] + gain * part * near[n + 1];
    }
    for (py::ssize_t rx = 0; rx < weights.size(); ++rx)
        on_paths.mutable_data()[rx] =
            dot(circular(profiles.data(rx), bins, whole + (part > 0.5f), size).data(), shapes.data(support_row), size);
    return py::make_tuple(blended, on_paths);
}

const Binding binding([](py::module_& module) {
    module.def("shape_profile", shape_profile);
    module.def("fit_profile", fit_profile);
    module.def("blend_profile", blend_profile);
});

} // namespace
} // namespace sparsechan::reference_profile

// Straight lines over time between channel estimates. kernel/time_lines.py describes them and holds the twin.
#include <pybind11/stl.h>
#include <sparsechan/arrays.h>
#include <sparsechan/constants.h>
#include <sparsechan/vectorise.h>

#include <algorithm>
#include <cstdint>

namespace sparsechan::time_lines {
namespace {

using Complex = std::complex<float>;

SPARSECHAN_CONSTANTS("kernel.time_lines", double, JAKES_BEND, UNKNOWN_ERROR, TINY);

// The mean of |a - share * b|².
SPARSECHAN_CLONES double mean_square(const Complex* a, const Complex* b, double share, int count)
{
    const float *x = reinterpret_cast<const float*>(a), *y = reinterpret_cast<const float*>(b);
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int i = 0; i < 2 * count; ++i)
        sum += (x[i] - share * y[i]) * (x[i] - share * y[i]);
    return sum / count;
}

SPARSECHAN_CLONES double mean(const float* values, int count)
{
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int i = 0; i < count; ++i)
        sum += values[i];
    return sum / count;
}

struct Anchor {
    std::int64_t time;
    const Complex* response;
    const float* error;
    double level, power;
};

struct Line {
    Complex *rows, *weights;
    float *profile, *scale;
};

// The anchor before a batch needs no row if the next is at the batch's first symbol.
int unused_rows(const Anchor* anchors, py::ssize_t count, std::int64_t start)
{
    return count > 1 && anchors[1].time == start;
}

// One link over one batch. The outputs start as zeros.
void draw(const Anchor* anchors, int count, std::int64_t start, int symbols, int width, const std::vector<int>& columns,
          int fft_len, double& slope, const Line& out)
{
    const int used = int(columns.size()), skipped = unused_rows(anchors, count, start);
    std::vector<double> profile(used, count ? 0 : 1);
    double power = TINY, change = 0, spans = 0;
    for (int number = 0; number < count; ++number) {
        const Anchor& own = anchors[number];
        const double weight = 1 / (own.level * count);
        for (int i = 0; i < used; ++i)
            profile[i] += own.error[i] * weight;
        for (int i = 0; i < used && number >= skipped; ++i)
            out.rows[std::size_t(number - skipped) * fft_len + columns[i]] = own.response[i];
        power += own.power / count;
        if (number) {
            const Anchor& last = anchors[number - 1];
            change += mean_square(own.response, last.response, 1, used) - own.level - last.level;
            spans += double(own.time - last.time) * double(own.time - last.time);
        }
    }
    for (int i = 0; i < used; ++i)
        out.profile[columns[i]] = float(profile[i]);
    if (!count) {
        std::fill_n(out.scale, symbols, UNKNOWN_ERROR);
        return;
    }
    if (count > 1)
        slope = std::max(change, 0.0) / spans;
    for (int symbol = 0, left = 0; symbol < symbols; ++symbol) {
        const std::int64_t time = start + symbol, inside = std::clamp(time, anchors[0].time, anchors[count - 1].time);
        while (left + 1 < count && anchors[left + 1].time <= inside)
            ++left;
        const int right = left + (anchors[left].time < inside);
        const double before = double(inside - anchors[left].time), after = double(anchors[right].time - inside);
        const double share = right > left ? before / (before + after) : 0, beyond = double(time - inside);
        out.weights[std::size_t(symbol) * width + right - skipped] = float(share);
        out.weights[std::size_t(symbol) * width + left - skipped] = float(1 - share);
        const double bend = slope * before * after / 2;
        const double motion = JAKES_BEND * bend * bend / power + slope * beyond * beyond;
        out.scale[symbol] = float((1 - share) * (1 - share) * anchors[left].level +
                                  share * share * anchors[right].level + std::min(motion, 2 * power));
    }
}

template <typename T>
Array<T> zeros(std::vector<py::ssize_t> shape)
{
    Array<T> values(std::move(shape));
    std::fill_n(values.mutable_data(), values.size(), T());
    return values;
}

py::tuple draw_lines(const Array<Complex>& response, const Array<float>& error, const Array<std::int64_t>& times,
                     const Array<double>& slopes, const std::vector<std::int64_t>& edges, const Array<int>& used,
                     int fft_len)
{
    const std::vector<int> columns = to_vector(used);
    require(times.ndim() == 3 && response.size() == times.size() * used.size() && error.size() == response.size() &&
                slopes.size() == times.shape(1) * times.shape(2) && !columns.empty(),
            "response and error must be [anchor, rx, tx, subcarrier], with times[anchor, rx, tx] and slopes[rx, tx]");
    require(std::all_of(columns.begin(), columns.end(), [&](int column) { return column >= 0 && column < fft_len; }) &&
                std::is_sorted(edges.begin(), edges.end()),
            "columns must lie within the FFT, and edges must rise");
    const py::ssize_t rx = times.shape(1), tx = times.shape(2), links = rx * tx, size = used.size();
    std::vector<std::vector<Anchor>> anchors(links);
    for (py::ssize_t place = 0; place < times.size(); ++place)
        if (const std::int64_t time = times.data()[place]; time >= 0) {
            std::vector<Anchor>& own = anchors[place % links];
            require(own.empty() || own.back().time < time, "a link's times must rise");
            const Complex* values = response.data() + place * size;
            const float* errors = error.data() + place * size;
            const double level = mean(errors, int(size)) + TINY, power = mean_square(values, values, 0, int(size));
            own.push_back({time, values, errors, level, power});
        }

    Array<double> slope({rx, tx}, slopes.data());
    py::list batches;
    for (std::size_t batch = 1; batch < edges.size(); ++batch) {
        const py::ssize_t symbols = edges[batch] - edges[batch - 1];
        std::vector<std::pair<py::ssize_t, py::ssize_t>> spans;
        py::ssize_t width = 1;
        for (const std::vector<Anchor>& own : anchors) {
            const auto before = [&](std::int64_t edge) {
                const auto earlier = [=](const Anchor& anchor) { return anchor.time < edge; };
                return std::partition_point(own.begin(), own.end(), earlier) - own.begin();
            };
            const py::ssize_t first = std::max<py::ssize_t>(before(edges[batch - 1]) - 1, 0);
            const py::ssize_t count = spans.emplace_back(first, before(edges[batch]) - first).second;
            width = std::max(width, count - unused_rows(own.data() + first, count, edges[batch - 1]));
        }
        auto rows = zeros<Complex>({rx, tx, width, fft_len}), weights = zeros<Complex>({rx, tx, symbols, width});
        auto profile = zeros<float>({rx, tx, fft_len}), scale = zeros<float>({rx, tx, symbols});
        for (py::ssize_t link = 0; link < links; ++link)
            draw(anchors[link].data() + spans[link].first, int(spans[link].second), edges[batch - 1], int(symbols),
                 int(width), columns, fft_len, slope.mutable_data()[link],
                 {rows.mutable_data() + link * width * fft_len, weights.mutable_data() + link * symbols * width,
                  profile.mutable_data() + link * fft_len, scale.mutable_data() + link * symbols});
        batches.append(py::make_tuple(rows, weights, profile, scale));
    }
    return py::make_tuple(batches, slope);
}

const Binding binding([](py::module_& module) { module.def("draw_lines", &draw_lines); });

} // namespace
} // namespace sparsechan::time_lines

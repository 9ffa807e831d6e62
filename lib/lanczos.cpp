// The leading singular subspace of a block-Toeplitz matrix. kernel/lanczos.py describes it and holds the twin.
#include <pybind11/stl.h>
#include <sparsechan/arrays.h>
#include <sparsechan/complex_loops.h>
#include <sparsechan/constants.h>
#include <sparsechan/fft.h>
#include <sparsechan/lanczos.h>
#include <sparsechan/small_eigen.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <map>
#include <utility>

namespace sparsechan {
namespace {

using Complex = std::complex<double>;
using Vector = std::vector<Complex>;
using Reals = std::vector<double>;

SPARSECHAN_CONSTANTS("kernel.lanczos", double, GOLDEN, ROUNDING, FRESH_SHARE, PER_FLOOR, PER_NEXT_TOLERANCE);
SPARSECHAN_CONSTANTS("kernel.lanczos", int, SPARE_STEPS, PER_SPAN);
constexpr double single_precision_reach = 1e-6; // Smaller shares of the energy need products in double precision.
constexpr int max_dense_rows = 48;              // Up to here, a plain product is quicker than FFTs.

// out = a * conj(b), or out += that.
template <bool add, typename Real>
SPARSECHAN_CLONES void correlate(const std::complex<Real>* a, const std::complex<Real>* b, std::complex<Real>* out,
                                 int count)
{
#pragma omp simd
    for (int i = 0; i < count; ++i)
        out[i] = add ? out[i] + a[i] * std::conj(b[i]) : a[i] * std::conj(b[i]);
}

// T Tᴴ v by 2 * links + 2 FFTs, for the matrix scaled to unit energy.
template <typename Real>
class GramProduct {
public:
    GramProduct(const Comb& comb, double energy)
        : comb_(comb), size_(std::max(fast_fft_size(comb.pilots), 8)), fft_(size_),
          spectra_(std::size_t(comb.links) * size_), input_(size_), sum_(size_), time_(size_), frequency_(size_)
    {
        const double scale = 1 / (std::sqrt(energy) * size_);
        for (int link = 0; link < comb.links; ++link) {
            const Complex* values = comb.values + std::size_t(link) * comb.pilots;
            for (int i = 0; i < comb.pilots; ++i)
                time_[i] = Value(values[i] * scale);
            fft_.forward(time_.data(), spectrum(link));
        }
    }

    // Returns |Tᴴ v|², which is more exact than vᴴ times the result.
    double apply(const Complex* vector, Complex* result)
    {
        std::fill(std::copy_n(vector, comb_.rows, time_.begin()), time_.end(), Value());
        fft_.forward(time_.data(), input_.data());
        std::fill(sum_.begin(), sum_.end(), Value());
        double energy = 0;
        for (int link = 0; link < comb_.links; ++link) {
            correlate<false>(spectrum(link), input_.data(), frequency_.data(), size_);
            fft_.backward(frequency_.data(), time_.data());
            std::fill(time_.begin() + comb_.columns(), time_.end(), Value());
            energy += squared_norm(time_.data(), comb_.columns());
            fft_.forward(time_.data(), frequency_.data());
            correlate<true>(spectrum(link), frequency_.data(), sum_.data(), size_);
        }
        fft_.backward(sum_.data(), time_.data());
        std::copy_n(time_.begin(), comb_.rows, result);
        return energy;
    }

private:
    using Value = std::complex<Real>;
    Value* spectrum(int link) { return spectra_.data() + std::size_t(link) * size_; }

    Comb comb_;
    int size_;
    Fft<Real> fft_;
    AlignedVector<Value> spectra_, input_, sum_, time_, frequency_;
};

// The same through T Tᴴ itself, each of whose rows follows from the one above.
class DenseProduct {
public:
    DenseProduct(const Comb& comb, double energy) : rows_(comb.rows), transposed_(rows_ * rows_), product_(rows_)
    {
        const int columns = comb.columns(), rest = rows_ - 1;
        Vector ends(2 * comb.links * rest), weights(2 * comb.links); // The values that leave a row, and that enter it.
        for (std::size_t link = 0; link < std::size_t(comb.links); ++link) {
            const Complex* values = comb.values + link * comb.pilots;
            for (int i = 0; i < rows_; ++i)
                transposed_[i] += inner_product(values, values + i, columns) / energy;
            std::copy_n(values + columns, rest, std::copy_n(values, rest, ends.begin() + 2 * link * rest));
        }
        for (int row = 1; row < rows_; ++row) {
            for (std::size_t end = 0; end < weights.size(); ++end)
                weights[end] = std::conj(ends[end * rest + row - 1]) * ((end % 2 ? 1 : -1) / energy);
            Complex* own = &transposed_[row * rows_];
            own[0] = std::conj(transposed_[row]);
            mix(weights.data(), int(weights.size()), ends.data(), rest, own + 1);
            for (int i = 0; i < rest; ++i)
                own[i + 1] += own[i - rows_];
        }
    }

    double apply(const Complex* vector, Complex* result)
    {
        mix(vector, rows_, transposed_.data(), rows_, product_.data());
        const double energy = inner_product(vector, product_.data(), rows_).real();
        std::copy(product_.begin(), product_.end(), result);
        return energy;
    }

private:
    int rows_;
    Vector transposed_, product_;
};

double matrix_energy(const Comb& comb)
{
    const int most = std::min(comb.rows, comb.columns());
    double energy = 0;
    for (int link = 0; link < comb.links; ++link)
        for (int i = 0; i < comb.pilots; ++i)
            energy += std::norm(comb.values[std::size_t(link) * comb.pilots + i]) *
                      std::min({i + 1, comb.pilots - i, most});
    return energy;
}

Vector probe(int rows, int number)
{
    Vector vector(rows);
    for (int i = 0; i < rows; ++i) {
        const double turns = (i + 1.0) * (i + 1.0) * (number + 1) * GOLDEN;
        vector[i] = std::polar(1 / std::sqrt(rows), 2 * M_PI * (turns - std::floor(turns)));
    }
    return vector;
}

Vector first_vector(int rows, const Vector& start)
{
    Vector vector = probe(rows, 0);
    if (start.empty())
        return vector;
    const double norm = std::sqrt(squared_norm(start.data(), rows));
    require(std::isfinite(norm), "start must be a finite basis[row, order]");
    for (int i = 0; i < rows; ++i)
        vector[i] = start[i] / (norm > 0 ? norm : 1) + FRESH_SHARE * vector[i];
    return vector;
}

Reals partial_effective_rank(const Reals& squares)
{
    Reals rank(squares.size());
    double sum = 0, weighted = 0;
    for (std::size_t i = 0; i < squares.size(); ++i) {
        if (squares[i] > PER_FLOOR * squares[0]) {
            const double value = std::sqrt(squares[i]);
            sum += value;
            weighted += value * std::log(value);
        }
        rank[i] = sum * std::exp(-weighted / sum);
    }
    return rank;
}

int per_order(const Reals& rank, const OrderRule& rule, bool complete)
{
    const int count = int(rank.size());
    const int last = std::min(rule.max_order, count - 1 - (complete ? 0 : PER_SPAN));
    for (int order = rule.per_after + 1; order <= last; ++order) {
        const int later = std::min(PER_SPAN, count - 1 - order);
        const double rise = rank[order] - rank[order - 1];
        const double ahead = later ? (rank[order + later] - rank[order]) / later : 0;
        if (rise - ahead <= *rule.per_slack * (1 - rise))
            return order;
    }
    return 0;
}

// The eigenpairs of the tridiagonal projection after so many steps, largest first.
class RitzPairs {
public:
    RitzPairs(const Reals& diagonal, const Reals& beside, int steps) : steps_(steps), next_(beside[steps - 1])
    {
        SymmetricEigen found = tridiagonal_eigen(diagonal.data(), beside.data(), steps);
        squares = std::move(found.values), vectors_ = std::move(found.vectors);
        for (double& square : squares)
            square = std::max(square, 0.0);
        rank = partial_effective_rank(squares);
    }

    double mixing(int step, int pair) const { return vectors_[std::size_t(pair) * steps_ + step]; }
    double residual(int pair) const { return next_ * std::abs(mixing(steps_ - 1, pair)); }
    int count_above(double edge) const
    {
        return int(std::count_if(squares.begin(), squares.end(), [=](double square) { return square > edge; }));
    }

    Reals squares, rank;

private:
    int steps_;
    double next_;
    Reals vectors_;
};

template <typename Product>
class Lanczos {
public:
    // `edge` is a squared singular value, as a share of the matrix's `energy`.
    Lanczos(const Comb& comb, double energy, double edge, const OrderRule& rule, Vector first)
        : rows_(comb.rows), limit_(std::min(rows_, 3 * rule.max_order + 24)), energy_(energy), edge_(edge), rule_(rule),
          product_(comb, energy), diagonal_(limit_), beside_(limit_), vector_(std::move(first)), overlaps_(limit_),
          along_(rows_)
    {
        held_.reserve(std::size_t(rows_) * std::min(limit_, 32));
    }

    Subspace operator()(int per_after)
    {
        rule_.per_after = std::clamp(per_after, 0, rows_);
        for (int check = 2 * SPARE_STEPS;; check += std::max(SPARE_STEPS, check / 8)) {
            const int steps = std::min(check, limit_);
            if (rule_.per_slack && steps < limit_ && rule_.per_after + 1 + SPARE_STEPS >= steps)
                continue;
            while (steps_ < steps)
                step();
            const RitzPairs& pairs = checked_.try_emplace(steps, diagonal_, beside_, steps).first->second;
            const int order = rule_.per_slack ? per_order(pairs.rank, rule_, steps == rows_)
                                              : std::min(pairs.count_above(edge_), rule_.max_order);
            if (steps == limit_ || (order + SPARE_STEPS < steps && settled(pairs, order)))
                return subspace(pairs, order);
        }
    }

private:
    void step()
    {
        const double scale = 1 / std::sqrt(squared_norm(vector_.data(), rows_));
        for (Complex& value : vector_)
            value *= scale;
        held_.insert(held_.end(), vector_.begin(), vector_.end());
        diagonal_[steps_] = product_.apply(vector_.data(), vector_.data());
        double& length = beside_[steps_++];
        length = orthogonalise();
        if (length <= ROUNDING) { // The subspace is closed, but a repeated value may lie outside it.
            length = 0;
            vector_ = probe(rows_, steps_);
            orthogonalise();
        }
    }

    // Removes from the next vector what lies along those held, and returns the length of the rest.
    double orthogonalise()
    {
        const auto sweep = [&](int count) {
            const Complex* newest = &held_[std::size_t(steps_ - count) * rows_];
            for (int i = 0; i < count; ++i)
                overlaps_[i] = inner_product(newest + std::size_t(i) * rows_, vector_.data(), rows_);
            mix(overlaps_.data(), count, newest, rows_, along_.data());
            for (int i = 0; i < rows_; ++i)
                vector_[i] -= along_[i];
            return std::sqrt(squared_norm(vector_.data(), rows_));
        };
        const double before = sweep(std::min(steps_, 2)); // In exact arithmetic, this would be all.
        const double after = sweep(steps_);
        return after < before / 2 ? sweep(steps_) : after;
    }

    bool settled(const RitzPairs& pairs, int order) const
    {
        const Reals& squares = pairs.squares;
        if (rule_.per_slack && order == 0)
            return false;
        for (int pair = 0; pair < order; ++pair)
            if (pairs.residual(pair) > rule_.tolerance * squares[pair])
                return false;
        if (rule_.per_slack)
            return pairs.residual(order) <= PER_NEXT_TOLERANCE * squares[order] + PER_FLOOR * squares[0];
        return order == rule_.max_order || squares[order] + pairs.residual(order) <= edge_;
    }

    Subspace subspace(const RitzPairs& pairs, int order) const
    {
        Subspace found{std::vector<double>(order), Vector(std::size_t(rows_) * order)};
        Vector weights(pairs.squares.size());
        for (int pair = 0; pair < order; ++pair) {
            found.values[pair] = std::sqrt(pairs.squares[pair] * energy_);
            for (int step = 0; step < int(weights.size()); ++step)
                weights[step] = pairs.mixing(step, pair);
            mix(weights.data(), int(weights.size()), held_.data(), rows_, &found.basis[std::size_t(pair) * rows_]);
        }
        return found;
    }

    int rows_, limit_, steps_ = 0;
    double energy_, edge_;
    OrderRule rule_;
    Product product_;
    Reals diagonal_, beside_;
    Vector vector_, held_, overlaps_, along_;
    std::map<int, RitzPairs> checked_;
};

py::tuple leading_subspace(const Array<Complex>& values, int rows, double noise_edge, int max_order,
                           const std::optional<Array<Complex>>& start, double tolerance,
                           std::optional<double> per_slack, int per_after)
{
    require(values.ndim() == 2 && values.shape(0) >= 1 && rows >= 1 && rows <= values.shape(1) && max_order >= 0,
            "comb must be [link, pilot], with 1 <= rows <= pilots and max_order >= 0");
    require(values.shape(0) <= 1 << 24 && values.shape(1) <= 1 << 24, "comb is too large");
    require(!start || (start->ndim() == 2 && start->shape(0) == rows), "start must be a finite basis[row, order]");
    const Comb comb{values.data(), int(values.shape(0)), int(values.shape(1)), rows};
    Vector total(start ? rows : 0);
    for (py::ssize_t i = 0; start && i < start->size(); ++i)
        total[i / start->shape(1)] += start->data()[i];
    Subspace found;
    {
        py::gil_scoped_release release;
        found = subspace_search(comb, {noise_edge, max_order, tolerance, per_slack, 0}, total)(per_after);
    }
    const py::ssize_t order = found.values.size();
    return py::make_tuple(to_array(std::move(found.values), {order}),
                          to_array(std::move(found.basis), {order, rows}).attr("T"));
}

const Binding binding([](py::module_& module) {
    module.def("leading_subspace", &leading_subspace, py::arg("comb"), py::arg("rows"), py::kw_only(),
               py::arg("noise_edge") = 0.0, py::arg("max_order"), py::arg("start") = py::none(),
               py::arg("tolerance") = 1e-3, py::arg("per_slack") = py::none(), py::arg("per_after") = 0);
});

} // namespace

SubspaceSearch subspace_search(const Comb& comb, OrderRule rule, Vector start)
{
    const double energy = matrix_energy(comb);
    require(std::isfinite(energy) && !std::isnan(rule.noise_edge), "comb and noise_edge must be finite");
    Vector first = first_vector(comb.rows, start);
    if (energy < std::numeric_limits<double>::min() || rule.max_order <= 0)
        return [](int) { return Subspace(); };
    const double edge = std::max(rule.noise_edge * rule.noise_edge / energy, ROUNDING);
    rule.max_order = std::min(rule.max_order, comb.rows);
    if (comb.rows <= max_dense_rows && rule.per_slack)
        return Lanczos<DenseProduct>(comb, energy, edge, rule, std::move(first));
    if (rule.per_slack || edge > single_precision_reach)
        return Lanczos<GramProduct<float>>(comb, energy, edge, rule, std::move(first));
    return Lanczos<GramProduct<double>>(comb, energy, edge, rule, std::move(first));
}

} // namespace sparsechan

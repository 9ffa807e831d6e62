// The leading singular subspace of a block-Toeplitz matrix. kernel/lanczos.py describes it and holds the twin.
#include <pybind11/stl.h>
#include <sparsechan/binding.h>
#include <sparsechan/complex_loops.h>
#include <sparsechan/fft.h>

#include <Eigen/Eigenvalues>
#include <algorithm>
#include <cmath>
#include <limits>
#include <optional>

namespace sparsechan {
namespace {

using Complex = std::complex<double>;
using Vector = std::vector<Complex>;

constexpr double golden = 0.6180339887498949;
constexpr double rounding = 1e-13;
constexpr double fresh_share = 0.03;
constexpr int spare_steps = 4;
constexpr int per_span = 4;
constexpr double per_floor = 1e-7;
constexpr double per_next_tolerance = 0.1;
constexpr double single_precision_reach = 1e-6; // Smaller shares of the energy need products in double precision.

struct Comb {
    const Complex* values;
    int links, pilots, rows;
    int columns() const { return pilots - rows + 1; }
};

struct Rule {
    double edge; // A squared singular value, as a share of the matrix's energy.
    int max_order;
    double tolerance;
    std::optional<double> per_slack;
    int per_after;
};

struct Subspace {
    std::vector<double> values;
    Vector basis; // [row, order]
};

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
        const double turns = (i + 1.0) * (i + 1.0) * (number + 1) * golden;
        vector[i] = std::polar(1 / std::sqrt(rows), 2 * M_PI * (turns - std::floor(turns)));
    }
    return vector;
}

Vector first_vector(int rows, const std::optional<Array<Complex>>& start)
{
    Vector vector = probe(rows, 0), total(rows);
    if (!start)
        return vector;
    require(start->ndim() == 2 && start->shape(0) == rows, "start must be a finite basis[row, order]");
    for (py::ssize_t i = 0; i < start->size(); ++i)
        total[i / start->shape(1)] += start->data()[i];
    const double norm = std::sqrt(squared_norm(total.data(), rows));
    require(std::isfinite(norm), "start must be a finite basis[row, order]");
    for (int i = 0; i < rows; ++i)
        vector[i] = total[i] / (norm > 0 ? norm : 1) + fresh_share * vector[i];
    return vector;
}

// Removes what lies along the vectors `held`, newest first, and returns the length of the rest.
double orthogonalise(Vector& vector, const Vector& held)
{
    const int rows = int(vector.size()), count = int(held.size() / rows);
    const auto sweep = [&](int oldest) {
        for (int i = count - 1; i >= oldest; --i) {
            const Complex* other = held.data() + std::size_t(i) * rows;
            add_scaled(-inner_product(other, vector.data(), rows), other, vector.data(), rows);
        }
        return std::sqrt(squared_norm(vector.data(), rows));
    };
    const double before = sweep(std::max(count - 2, 0)); // In exact arithmetic, this would be all.
    const double after = sweep(0);
    return after < before / 2 ? sweep(0) : after;
}

int per_order(const Eigen::VectorXd& squares, const Rule& rule, bool complete)
{
    const int count = int(squares.size());
    std::vector<double> rank(count);
    double sum = 0, weighted = 0;
    for (int i = 0; i < count; ++i) {
        if (squares[i] > per_floor * squares[0]) {
            const double value = std::sqrt(squares[i]);
            sum += value;
            weighted += value * std::log(value);
        }
        rank[i] = sum * std::exp(-weighted / sum);
    }
    const int last = std::min(rule.max_order, count - 1 - (complete ? 0 : per_span));
    for (int order = rule.per_after + 1; order <= last; ++order) {
        const int later = std::min(per_span, count - 1 - order);
        const double rise = rank[order] - rank[order - 1];
        const double ahead = later ? (rank[order + later] - rank[order]) / later : 0;
        if (rise - ahead <= *rule.per_slack * (1 - rise))
            return order;
    }
    return 0;
}

// The eigenpairs of the tridiagonal projection, largest first, and what the rule makes of them.
class RitzPairs {
public:
    RitzPairs(const Rule& rule, int rows) : rule_(rule), rows_(rows) {}

    // Whether the subspace is large enough. The vectors cost most, so they wait until the values show an order.
    bool settle(const Eigen::VectorXd& diagonal, const Eigen::VectorXd& beside, int steps, bool last)
    {
        const Eigen::VectorXd main = diagonal.head(steps), side = beside.head(steps - 1);
        solver_.computeFromTridiagonal(main, side, Eigen::EigenvaluesOnly);
        squares = solver_.eigenvalues().reverse().cwiseMax(0);
        order = rule_.per_slack ? per_order(squares, rule_, steps == rows_)
                                : std::min(int((squares.array() > rule_.edge).count()), rule_.max_order);
        if (!last && (order + spare_steps >= steps || (rule_.per_slack && order == 0)))
            return false;
        solver_.computeFromTridiagonal(main, side);
        if (last)
            return true;
        const auto residual = [&](int pair) { return beside[steps - 1] * std::abs(mixing(steps - 1, pair)); };
        for (int pair = 0; pair < order; ++pair)
            if (residual(pair) > rule_.tolerance * squares[pair])
                return false;
        if (rule_.per_slack)
            return residual(order) <= per_next_tolerance * squares[order] + per_floor * squares[0];
        return order == rule_.max_order || squares[order] + residual(order) <= rule_.edge;
    }

    double mixing(int step, int pair) const { return solver_.eigenvectors()(step, squares.size() - 1 - pair); }

    Eigen::VectorXd squares;
    int order = 0;

private:
    Rule rule_;
    int rows_;
    Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver_;
};

Subspace ritz_subspace(const RitzPairs& pairs, const Vector& held, int rows, double energy)
{
    Subspace found{std::vector<double>(pairs.order), Vector(std::size_t(rows) * pairs.order)};
    Vector weights(pairs.squares.size()), column(rows);
    for (int pair = 0; pair < pairs.order; ++pair) {
        found.values[pair] = std::sqrt(pairs.squares[pair] * energy);
        for (int step = 0; step < pairs.squares.size(); ++step)
            weights[step] = pairs.mixing(step, pair);
        mix(weights.data(), int(weights.size()), held.data(), rows, column.data());
        for (int i = 0; i < rows; ++i)
            found.basis[std::size_t(i) * pairs.order + pair] = column[i];
    }
    return found;
}

template <typename Real>
Subspace lanczos(const Comb& comb, double energy, const Rule& rule, Vector vector)
{
    const int rows = comb.rows, limit = std::min(rows, 3 * rule.max_order + 24);
    GramProduct<Real> product(comb, energy);
    RitzPairs pairs(rule, rows);
    Eigen::VectorXd diagonal(limit), beside(limit);
    Vector held;
    held.reserve(std::size_t(rows) * std::min(limit, 32));
    for (int steps = 1, check = 2 * spare_steps;; ++steps) {
        const double scale = 1 / std::sqrt(squared_norm(vector.data(), rows));
        for (Complex& value : vector)
            value *= scale;
        held.insert(held.end(), vector.begin(), vector.end());
        diagonal[steps - 1] = product.apply(vector.data(), vector.data());
        beside[steps - 1] = orthogonalise(vector, held);
        if (beside[steps - 1] <= rounding) { // The subspace is closed, but a repeated value may lie outside it.
            beside[steps - 1] = 0;
            orthogonalise(vector = probe(rows, steps), held);
        }
        if (steps < std::min(check, limit))
            continue;
        check += std::max(spare_steps, steps / 8);
        if (pairs.settle(diagonal, beside, steps, steps == limit))
            return ritz_subspace(pairs, held, rows, energy);
    }
}

py::tuple leading_subspace(const Array<Complex>& values, int rows, double noise_edge, int max_order,
                           const std::optional<Array<Complex>>& start, double tolerance,
                           std::optional<double> per_slack, int per_after)
{
    require(values.ndim() == 2 && values.shape(0) >= 1 && rows >= 1 && rows <= values.shape(1) && max_order >= 0,
            "comb must be [link, pilot], with 1 <= rows <= pilots and max_order >= 0");
    require(values.shape(0) <= 1 << 24 && values.shape(1) <= 1 << 24, "comb is too large");
    const Comb comb{values.data(), int(values.shape(0)), int(values.shape(1)), rows};
    const Vector vector = first_vector(rows, start);
    Subspace found;
    {
        py::gil_scoped_release release;
        const double energy = matrix_energy(comb);
        require(std::isfinite(energy) && !std::isnan(noise_edge), "comb and noise_edge must be finite");
        if (energy >= std::numeric_limits<double>::min() && max_order > 0) {
            const Rule rule{std::max(noise_edge * noise_edge / energy, rounding), std::min(max_order, rows), tolerance,
                            per_slack, std::clamp(per_after, 0, rows)};
            found = per_slack || rule.edge > single_precision_reach ? lanczos<float>(comb, energy, rule, vector)
                                                                    : lanczos<double>(comb, energy, rule, vector);
        }
    }
    const int order = int(found.values.size());
    return py::make_tuple(Array<double>(order, found.values.data()), Array<Complex>({rows, order}, found.basis.data()));
}

const Binding binding([](py::module_& module) {
    module.def("leading_subspace", &leading_subspace, py::arg("comb"), py::arg("rows"), py::kw_only(),
               py::arg("noise_edge") = 0.0, py::arg("max_order"), py::arg("start") = py::none(),
               py::arg("tolerance") = 1e-3, py::arg("per_slack") = py::none(), py::arg("per_after") = 0);
});

} // namespace
} // namespace sparsechan

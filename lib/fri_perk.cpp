// `fri-perk` on a run of pilot symbols. estimation/methods/fri_perk.py describes it, and is its twin with the modules
// that it imports.
#include <pybind11/stl.h>
#include <sparsechan/arrays.h>
#include <sparsechan/complex_loops.h>
#include <sparsechan/constants.h>
#include <sparsechan/fft.h>
#include <sparsechan/flat_filter.h>
#include <sparsechan/lanczos.h>
#include <sparsechan/paths.h>
#include <sparsechan/small_eigen.h>

#include <algorithm>
#include <atomic>
#include <cmath>
#include <future>
#include <limits>
#include <numeric>

namespace sparsechan::fri_perk {
namespace {

using Complex = std::complex<double>;
using Vector = std::vector<Complex>;
using Reals = std::vector<double>;
using Places = std::vector<std::int64_t>;

SPARSECHAN_CONSTANTS("estimation.methods.fri_perk", double, SPARSE_MARGIN, TOLERANCE);
SPARSECHAN_CONSTANTS("estimation.fitting.path_fit", double, MAX_MISSED_SHARE, ROUNDING, NEAR_THE_NOISE);
SPARSECHAN_CONSTANTS("estimation.fitting.comb", double, MIN_FILLING_RATIO);
constexpr int worth_a_thread = 8; // Symbols. Starting one costs as much as solving a small one.

double sum(const Reals& values) { return std::accumulate(values.begin(), values.end(), 0.0); }

// Each path takes a complex gain from each link, and a real delay from all.
double spent(std::size_t links) { return 1 + 0.5 / double(links); }

struct Estimate {
    Vector response; // [link, subcarrier]
    Reals error, noise, turns, powers;
    std::optional<PathFit> fit; // Until it is chosen, a sparse estimate has only this for its response and error.
    Reals missed;
    double mean_error = 0;
    bool sparse = false, misfit = false;

    double error_of_shape(double signal, double margin) const
    {
        const double own = squared_norm(response.data(), int(response.size())) / double(response.size());
        const double power = own ? own : signal, overlap = std::max(power + signal - margin * mean_error, 0.0);
        return power ? signal - overlap * overlap / (4 * power) : 0;
    }
};

Vector esprit(const Subspace& subspace, int rows)
{
    const int order = int(subspace.values.size());
    const auto vector = [&](int path) { return &subspace.basis[std::size_t(path) * rows]; };
    Vector overlap(std::size_t(order) * order), last(order), correction(order);
    for (int row = 0; row < order; ++row) {
        last[row] = vector(row)[rows - 1];
        for (int column = 0; column < order; ++column)
            overlap[row * order + column] = inner_product(vector(row), vector(column) + 1, rows - 1);
    }
    const double rest = std::max(1 - squared_norm(last.data(), order), std::numeric_limits<double>::epsilon());
    mix(last.data(), order, overlap.data(), order, correction.data());
    for (int row = 0; row < order; ++row)
        for (int column = 0; column < order; ++column)
            overlap[row * order + column] += std::conj(last[row]) * correction[column] * (1 / rest);
    return eigenvalues(std::move(overlap), order);
}

class FriPerk {
public:
    explicit FriPerk(const py::object& tables)
        : pilots_(places(tables, "pilots")), carriers_(places(tables, "carriers")), sources_(places(tables, "sources")),
          taps_(places(tables, "lowpass_taps")), bins_(places(tables, "lowpass_bins")), count_(pilots_.size),
          places_(int(sources_.size())), rows_(places_ / 2 + 1), step_(tables.attr("step").cast<int>()),
          max_order_(tables.attr("max_order").cast<int>()), max_sparse_(tables.attr("max_sparse").cast<int>()),
          tries_(tables.attr("tries").cast<int>()), slack_(tables.attr("slack").cast<std::optional<double>>()),
          earliest_(tables.attr("earliest").cast<double>()), window_share_(tables.attr("window_share").cast<double>()),
          spacing_(tables.attr("spacing").cast<double>()), meter_(tables.attr("noise"), count_),
          filling_(tables.attr("filling"), count_), spectral_(tables.attr("spectral"), count_),
          threaded_(tables.attr("threaded").cast<bool>())
    {
        Constants::read(); // This class is not reached through `with_native`.
        const auto within = [](const Places& values, std::int64_t low, std::int64_t stop) {
            return std::all_of(values.begin(), values.end(), [&](auto value) { return value >= low && value < stop; });
        };
        require(count_ > 1 && places_ > 1 && step_ > 0 && step_ <= (1 << 24) / places_ && max_order_ > 0 &&
                    max_order_ < rows_ && within(sources_, -1, count_) &&
                    std::count(sources_.begin(), sources_.end(), -1) == filling_.size() &&
                    within(taps_, 0, places_ * step_) && within(bins_, 0, places_ * step_) && carriers_.size > 0 &&
                    int(bins_.size()) == carriers_.size && spectral_.size() == carriers_.size,
                "the tables must fit the pilots and the subcarriers");
    }

    py::tuple operator()(const Array<Complex>& observed) const
    {
        require(observed.ndim() == 3 && observed.shape(1) > 0 && observed.shape(1) <= (1 << 30) / spectral_.size() &&
                    observed.shape(2) == count_,
                "observed must be [symbol, link, pilot]");
        const py::ssize_t symbols = observed.shape(0), links = observed.shape(1), wanted = carriers_.size;
        Array<std::complex<float>> response({symbols, links, wanted});
        Array<float> error({symbols, links, wanted});
        Array<double> noise({symbols, links});
        std::vector<Reals> delays(symbols), powers(symbols);
        Array<bool> sparse(symbols);
        const auto solve = [&, size = links * wanted](std::ptrdiff_t symbol) {
            Vector values(observed.data(symbol), observed.data(symbol) + links * count_);
            const double scale = to_unit_power(values), power = scale * scale;
            if (!scale) {
                std::fill_n(response.mutable_data(symbol), size, 0), std::fill_n(error.mutable_data(symbol), size, 0);
                std::fill_n(noise.mutable_data(symbol), links, 0), sparse.mutable_at(symbol) = false;
                return;
            }
            const Estimate found = estimate(values, int(links));
            scaled(found.response, scale, response.mutable_data(symbol));
            scaled(found.error, power, error.mutable_data(symbol));
            scaled(found.noise, power, noise.mutable_data(symbol));
            scaled(found.turns, 1 / spacing_, (delays[symbol] = found.turns).data());
            scaled(found.powers, power, (powers[symbol] = found.powers).data());
            sparse.mutable_at(symbol) = found.sparse;
        };
        {
            py::gil_scoped_release release;
            std::atomic<py::ssize_t> next = 0;
            const auto solve_rest = [&] {
                for (py::ssize_t symbol; (symbol = next++) < symbols;)
                    solve(symbol);
            };
            const bool shared = threaded_ && symbols >= worth_a_thread;
            auto other = std::async(shared ? std::launch::async : std::launch::deferred, solve_rest);
            solve_rest();
            other.get();
        }
        return py::make_tuple(response, error, noise, delays, powers, sparse);
    }

private:
    static Places places(const py::object& tables, const char* name)
    {
        return to_vector(tables.attr(name).cast<Array<std::int64_t>>());
    }

    template <typename From, typename To>
    static void scaled(const std::vector<From>& values, double factor, To* out)
    {
        std::transform(values.begin(), values.end(), out, [=](From value) { return To(value * factor); });
    }

    // Returns the power of two that they were divided by, or zero if they are all zero.
    static double to_unit_power(Vector& values)
    {
        double peak = 0;
        for (const Complex value : values) {
            require(std::isfinite(value.real()) && std::isfinite(value.imag()), "observed must be finite");
            peak = std::max({peak, std::abs(value.real()), std::abs(value.imag())});
        }
        if (peak < std::numeric_limits<float>::denorm_min())
            return 0;
        const double scale = std::ldexp(1, std::ilogb(peak) - 1);
        scaled(values, 1 / scale, values.data());
        return scale;
    }

    Estimate estimate(const Vector& observed, int links) const
    {
        const Levels levels = meter_(observed.data(), links);
        const Vector comb = as_comb(observed, levels);
        const SubspaceSearch search =
            subspace_search({comb.data(), links, places_, rows_}, {0, max_order_, TOLERANCE, slack_, 0});
        if (!slack_)
            return completed(path_estimate(observed, links, search(0)));
        std::optional<Estimate> best;
        for (int tried = 0, order = 0; tried < tries_; ++tried) {
            const Subspace subspace = search(order);
            if (!(order = int(subspace.values.size())))
                break;
            Estimate found = path_estimate(observed, links, subspace);
            const bool misfit = found.misfit;
            if (found.sparse && !misfit)
                return completed(std::move(found));
            found.mean_error = mean_error(found);
            if (!best || found.mean_error < best->mean_error)
                best = std::move(found);
            if (!misfit)
                break;
        }
        if (!best)
            return lowpass(observed, comb, levels);
        best = completed(std::move(*best));
        const double noise = sum(best->noise) / links;
        const double signal = squared_norm(observed.data(), links * count_) / (links * count_) - noise;
        const double error = best->error_of_shape(signal, SPARSE_MARGIN);
        if (signal > 0 && error <= 1 / (1 / signal + 1 / (window_share_ * noise)))
            return std::move(*best);
        Estimate fallback = lowpass(observed, comb, levels);
        return std::move(error < fallback.error_of_shape(signal, 1) ? *best : fallback);
    }

    static Reals ratios(const Levels& levels, double least)
    {
        Reals ratio(levels.noise.size());
        for (std::size_t link = 0; link < ratio.size(); ++link)
            ratio[link] = std::max(levels.signal[link] / levels.noise[link], least);
        return ratio;
    }

    Vector as_comb(const Vector& observed, const Levels& levels) const
    {
        const std::size_t links = levels.noise.size();
        Vector filled(links * filling_.size()), comb;
        filling_(observed.data(), ratios(levels, MIN_FILLING_RATIO), filled.data(), nullptr);
        comb.reserve(links * places_);
        auto next = filled.begin();
        for (std::size_t link = 0; link < links; ++link)
            for (const std::int64_t source : sources_)
                comb.push_back(source < 0 ? *next++ : observed[link * count_ + source]);
        return comb;
    }

    Estimate path_estimate(const Vector& observed, int links, const Subspace& subspace) const
    {
        const int paths = int(subspace.values.size());
        const Vector roots = esprit(subspace, rows_);
        Reals turns(paths), powers(paths);
        for (int path = 0; path < paths; ++path) {
            const double periods = -std::arg(roots[path]) / (2 * M_PI) - earliest_ * step_;
            turns[path] = earliest_ + (periods - std::floor(periods)) / step_;
        }
        std::sort(turns.begin(), turns.end());
        Estimate found;
        const PathFit& fit = found.fit.emplace(observed.data(), links, pilots_, turns);
        for (int link = 0; link < links; ++link)
            for (int path = 0; path < paths; ++path)
                powers[path] += std::norm(fit.gains[link * paths + path]) / links;

        auto [missed, noise] = meter_(fit.residual.data(), links);
        const double energy = squared_norm(observed.data(), links * count_) / count_;
        double unexplained = 0;
        for (int link = 0; link < links; ++link)
            unexplained += missed[link] / (noise[link] += ROUNDING * energy / links) / links;
        found.misfit = unexplained > (0.5 + 1.5 / std::sqrt(links)) / std::sqrt(count_);
        const double chance = std::log(count_) / links, spare = std::max(count_ - paths * spent(links), 1.0);
        for (int link = 0; link < links; ++link)
            noise[link] = (noise[link] + (found.misfit ? 0 : missed[link])) * count_ / spare;
        const double peak = (1 + std::sqrt(2 * chance) + chance) / count_, floor = peak * sum(noise) / links;
        const double weakest = paths ? *std::min_element(powers.begin(), powers.end()) : 0;
        const double doubt = std::min(NEAR_THE_NOISE * floor / (weakest + floor), 1.0);
        for (int link = 0; link < links && !found.misfit; ++link)
            missed[link] = doubt * (missed[link] + peak * noise[link]) / 2;
        for (int path = 0; path < paths; ++path)
            if (powers[path] > floor)
                found.turns.push_back(turns[path]), found.powers.push_back(powers[path]);
        found.sparse = !found.turns.empty() && int(found.turns.size()) <= max_sparse_ &&
                       sum(missed) <= MAX_MISSED_SHARE * (energy - sum(noise));
        found.noise = std::move(noise), found.missed = std::move(missed);
        return found;
    }

    double mean_error(const Estimate& found) const
    {
        const std::size_t links = found.noise.size();
        const double missed = sum(found.missed), leverage = found.fit->mean_leverage(carriers_);
        return ((sum(found.noise) * spent(links) + missed) * leverage + missed) / double(links);
    }

    Estimate completed(Estimate found) const
    {
        const std::size_t links = found.noise.size(), wanted = carriers_.size;
        Reals leverage(wanted);
        found.response.resize(links * wanted), found.error.resize(links * wanted);
        found.fit->synthesise(carriers_, found.response.data(), leverage.data());
        for (std::size_t link = 0; link < links; ++link) {
            const double missed = found.missed[link], slope = found.noise[link] * spent(links) + missed;
            for (std::size_t i = 0; i < wanted; ++i)
                found.error[link * wanted + i] = slope * leverage[i] + missed;
        }
        return found;
    }

    Estimate lowpass(const Vector& observed, const Vector& comb, const Levels& levels) const
    {
        const std::size_t links = levels.noise.size(), wanted = carriers_.size;
        Estimate found;
        found.response.resize(links * wanted), found.error.resize(links * wanted), found.noise = levels.noise;
        spectral_(observed.data(), ratios(levels, 0), found.response.data(), found.error.data());
        const Fft<double> narrow(places_), wide(places_ * step_);
        AlignedVector<Complex> values(places_), delays(places_), taps(places_ * step_), band(places_ * step_);
        for (std::size_t link = 0; link < links; ++link) {
            std::copy_n(&comb[link * places_], places_, values.begin());
            narrow.backward(values.data(), delays.data());
            for (const std::int64_t tap : taps_)
                taps[tap] = delays[tap % places_] / double(places_);
            wide.forward(taps.data(), band.data());
            for (std::size_t i = 0, place = link * wanted; i < wanted; ++i, ++place) {
                const Complex own = band[bins_[i]];
                found.error[place] = levels.signal[link] * found.error[place] + std::norm(own - found.response[place]);
                found.response[place] = own;
            }
        }
        found.mean_error = sum(found.error) / double(found.error.size());
        return found;
    }

    Subcarriers pilots_, carriers_;
    Places sources_, taps_, bins_;
    int count_, places_, rows_, step_, max_order_, max_sparse_, tries_;
    std::optional<double> slack_; // None fixes the order.
    double earliest_, window_share_, spacing_;
    NoiseMeter meter_;
    FlatFilter filling_, spectral_;
    const bool threaded_;
};

const Binding binding([](py::module_& module) {
    py::class_<FriPerk>(module, "FriPerk").def(py::init<const py::object&>()).def("__call__", &FriPerk::operator());
});

} // namespace
} // namespace sparsechan::fri_perk

// filter/kalman/ is the exact filter and smoother for linear Gaussian problems. Every rank does the same arithmetic.

#include "core/stopwatch.hpp"
#include "ensemble/partition.hpp"
#include "filter/kalman/linearity.hpp"
#include "filter/kalman/recursion.hpp"

namespace ipf::impl {
namespace {

/// A standard normal's quantiles, at the `quantile_levels`.
constexpr std::array standard_quantiles{-1.6448536269514726, -0.6744897501960817, 0.0, 0.6744897501960817,
                                        1.6448536269514726};

/// The name of the state's Gaussian in `FilterState::shared`. A past window holds its Gaussian, then its link.
constexpr const char* gaussian_name = "kalman";

class KalmanAnalysis : public Analysis {
 public:
  explicit KalmanAnalysis(FilterParts& parts)
      : parts_(parts), state_(parts.state), recursion_(parts.stepper.unrolled()) {
    for (const StateSpec& state : parts.model.spec().states)
      periods_.insert(periods_.end(), state.size(), state.period);
  }

  void start() override {
    recursion_.state.set_zero(periods_.size(), 0);
    store();
  }

  void forecast(Window& window) override {
    const Stopwatch watch;
    load();
    recursion_.cross(window, parts_.settings.lag > 0);
    parts_.times.solve += watch.seconds();
  }

  void predict(const Window& window, Predictions& predictions) override {
    recursion_.predict(window.observation, predictions);
  }

  void update(const Window& window, Report& report) override {
    const Stopwatch watch;
    forecast_sd_.clear();
    for (std::size_t i = 0; i < periods_.size(); ++i) forecast_sd_.push_back(length_of(recursion_.state.root[i]));
    state_.log_likelihood += recursion_.observe(window.observation);
    store();
    if (parts_.settings.lag > 0) {
      std::vector<double>& kept = state_.history.back().shared;
      recursion_.state.pack(kept);
      recursion_.link.carried.pack(kept);
      recursion_.link.forgotten.pack(kept);
      kept.shrink_to_fit();
    }
    fill(report.estimate);
    review_rounding(window.observation, report);
    parts_.times.solve += watch.seconds();
  }

  // One pass backward. It finds the distribution of each window's sources, and so needs no inverse.
  std::vector<Smoothed> smoothed(std::size_t count) override {
    std::vector<Smoothed> result(count);
    Gaussian sources;
    Gaussian filtered;
    Gaussian found;
    SourceLink link;
    for (std::size_t window = state_.history.size(); window-- > 0;) {
      std::span<const double> kept = state_.history[window].shared;
      filtered.unpack(kept);
      if (window + 1 == state_.history.size()) sources.set_standard(filtered.root.columns());
      if (window < count) {
        substitute(filtered, sources, found);
        summarise(found, result[window].mean, result[window].sd);
      }
      if (window == 0) break;
      link.carried.unpack(kept);
      link.forgotten.unpack(kept);
      substitute(link.carried, sources, found);
      found.root.append_columns(link.forgotten);
      if (found.root.columns() > found.root.rows()) found.root.set_columns(reflections_.concentrate(found.root));
      std::swap(sources, found);
    }
    return result;
  }

  Particles particles() override {
    load();
    const Gaussian& gaussian = recursion_.state;
    const Partition partition{parts_.settings.particles, parts_.communicator.size()};
    const std::size_t count = partition.count(parts_.communicator.rank());
    Block sources;
    parts_.communicator.collectively([&] {
      sources = Block(gaussian.root.columns(), count);
      draws_ = Block(gaussian.mean.size(), count);
      log_weights_ = Block(1, count, -infinity);
    });
    std::fill_n(log_weights_.row(0), count, 0);
    parts_.stream(Purpose::sample)
        .normals(0, sources.rows(), partition.first(parts_.communicator.rank()), count, sources.view());
    for (std::size_t i = 0; i < draws_.rows(); ++i) {
      const std::span<double> draws(draws_.row(i), count);
      for (std::size_t k = 0; k < sources.rows(); ++k)
        add_multiple(draws, gaussian.root[i][k], {sources.row(k), count});
      for (double& draw : draws) draw += gaussian.mean[i];
    }
    return {draws_, log_weights_};
  }

 private:
  void load() {
    std::span<const double> kept = state_.shared.at(gaussian_name);
    recursion_.state.unpack(kept);
  }

  void store() {
    std::vector<double>& kept = state_.shared[gaussian_name];
    kept.clear();
    recursion_.state.pack(kept);
  }

  /// `quantities` when their sources have the distribution `sources`.
  static void substitute(const Gaussian& quantities, const Gaussian& sources, Gaussian& result) {
    result.mean = quantities.mean;
    for (std::size_t i = 0; i < result.mean.size(); ++i)
      result.mean[i] += inner_product(quantities.root[i], sources.mean);
    multiply(quantities.root, sources.root, result.root);
  }

  void summarise(const Gaussian& gaussian, std::vector<double>& mean, std::vector<double>& sd) const {
    mean = gaussian.mean;
    sd.resize(mean.size());
    for (std::size_t i = 0; i < mean.size(); ++i) {
      sd[i] = length_of(gaussian.root[i]);
      if (const std::optional<double> period = periods_[i]) mean[i] = std::remainder(mean[i], *period);
    }
  }

  void fill(Estimate& estimate) const {
    summarise(recursion_.state, estimate.mean, estimate.sd);
    for (std::size_t i = 0; parts_.settings.quantiles && i < estimate.mean.size(); ++i) {
      for (const double quantile : standard_quantiles)
        estimate.quantiles.push_back(estimate.mean[i] + quantile * estimate.sd[i]);
    }
    estimate.mean_se.assign(estimate.mean.size(), 0);
    estimate.ess = static_cast<double>(parts_.settings.particles);
    estimate.set(output::largest_weight, 1 / estimate.ess);
    estimate.log_likelihood = state_.log_likelihood;
    estimate.log_likelihood_se = 0;
  }

  /// Where several vast spreads cancel, about 1e-16 of them can be left over.
  void review_rounding(const Observation& observation, Report& report) const {
    constexpr double vast = 1e10;
    constexpr double safe_fall = 1e13;  // which leaves three digits
    for (std::size_t i = 0; i < forecast_sd_.size(); ++i) {
      const double sd = report.estimate.sd[i];
      if (forecast_sd_[i] <= std::max(vast, safe_fall * sd)) continue;
      report.diagnostics.push_back(
          {"rounding",
           fmt::format(
               "rounding at time {}: the sd of {} fell from {:.3g} to {:.3g}, which may be too far for numbers of 16 "
               "digits; narrow the initial distributions, or check for an equation that grows without limit",
               observation.label, parts_.model.state_name(i), forecast_sd_[i], sd),
           Trust::doubtful, 1});
      return;
    }
  }

  FilterParts& parts_;
  FilterState& state_;
  KalmanRecursion recursion_;
  Reflections reflections_;
  std::vector<std::optional<double>> periods_;
  std::vector<double> forecast_sd_;
  Block draws_, log_weights_;
};

void accept_kalman(Stepper& stepper, const MethodRequest& request, FilterSettings& /*settings*/) {
  if (const std::optional<Obstacle> obstacle = obstacle_to_kalman(stepper, request))
    obstacle->origin.refuse(R"({}, so method "kalman" cannot give the exact answer; use filter.method = "auto")",
                            obstacle->cause);
}

ResourceEstimate kalman_resources(Stepper& stepper, const FilterSettings& settings,
                                  std::span<const Observation> observations, std::size_t /*ranks*/) {
  const auto size = static_cast<double>(stepper.model().state_count());
  const double matrix_bytes = sizeof(double) * (size + 2) * (size + 2);
  const std::size_t windows = observations.empty() ? settings.lag : std::min(settings.lag, observations.size());
  constexpr double matrices_in_a_window = 3;
  const double working_matrices = settings.lag > 0 ? 24 : 12;
  ResourceEstimate result{.method = "Kalman filter, which is exact"};
  result.history_bytes_per_rank = matrices_in_a_window * matrix_bytes * static_cast<double>(windows);
  result.bytes_per_rank = result.history_bytes_per_rank + working_matrices * matrix_bytes;
  return result;
}

}  // namespace

extern constinit const MethodTraits kalman_traits{
    .make = make_analysis<KalmanAnalysis>, .resources = kalman_resources, .accept = accept_kalman};

}  // namespace ipf::impl

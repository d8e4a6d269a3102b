#pragma once

#include "ensemble/resampling.hpp"
#include "ensemble/weights.hpp"
#include "filter/analysis/analysis.hpp"
#include "filter/particles/population/sample.hpp"

namespace ipf::impl {

/// Monte Carlo errors, from how much groups of related particles disagree (Chan and Lai 2013). Offspring keep their
/// ancestors' order, so a group is a run of consecutive particles, and only its bounds need to be followed. When a few
/// groups have taken over, the ensemble is cut into equal ones again. Every call but the accessors is collective.
class MonteCarloErrors {
 public:
  MonteCarloErrors(FilterParts& parts, Partition partition) : parts_(parts), partition_(partition) {}

  /// `variance` is that of the log-likelihood so far.
  void start(double variance);

  /// After the weights have changed. With `moments` of the `values`, it also gives the errors of their means.
  void measure(const Weights& weights, View values = {}, const Moments& moments = {},
               std::vector<double>* errors = nullptr);

  /// After `measure`, with the plan of the resampling that follows it.
  void follow(const OffspringBounds& offspring, double distinct);

  /// Counts the error of fitting a prior to this sample, which all groups then share.
  void add_fitted_prior(const Sample& sample);

  /// The variance of the log-likelihood.
  [[nodiscard]] double variance() const;

  /// A running total of the diversity lost by selection: over any stretch it grows by about one over the effective
  /// number of the ancestors, from the stretch's start, that still have offspring.
  [[nodiscard]] double selection() const;

 private:
  /// Two estimates of the variance are kept. One sees the groups. The other takes each particle for a group of its
  /// own at each resampling, which is steadier, but too low where relatives are alike.
  struct Totals {
    static constexpr const char* name = "errors";
    double by_groups = 0, by_particles = 0;  ///< up to the last resampling
    double groups_since = 0, particles_since = 0;
    double concentration = 0;        ///< the sum of the groups' squared shares
    double first_concentration = 0;  ///< at the last resampling
    double by_copying = 0;
    auto fields() {
      return std::tie(by_groups, by_particles, groups_since, particles_since, concentration, first_concentration,
                      by_copying);
    }
  };

  std::vector<double>& bounds();
  void cut_evenly(Totals& totals);

  FilterParts& parts_;
  Partition partition_;
  std::vector<std::uint32_t> local_bounds_;
  std::vector<double> sums_;
};

}  // namespace ipf::impl

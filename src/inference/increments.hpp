#pragma once

// The papers' statistics for a noise level. With the right level a filter's increments are uncorrelated; with too
// little noise assumed they correlate positively, and with too much, negatively.

#include "config/config.hpp"
#include "filter/filter.hpp"

namespace ipf::impl {

/// Whether the fit goes by one of these statistics, and not by the likelihood.
inline bool finds_noise_level(const FitSettings& fit) {
  return fit.method == FitSettings::Method::robbins_monro || fit.method == FitSettings::Method::discriminant;
}

/// Whether its statistic is made of single particles' paths.
inline bool follows_particles(const FitSettings& fit) {
  return fit.method == FitSettings::Method::discriminant ||
         (fit.method == FitSettings::Method::robbins_monro && fit.segment > 0);
}

/// The rows of the states under fit.states; of all states if it names none.
std::vector<std::size_t> watched_rows(const FitSettings& fit, const Model& model);

/// The discriminant of Chorin and Tu (2009): along a particle's own ancestry, the squared sums of the increments over
/// the sums of their squares. Its mean is 1 at the right noise level.
class Discriminant {
 public:
  /// For a filter that has just been restarted.
  Discriminant(Filter& filter, std::vector<std::size_t> rows);

  /// After each cycle.
  void update();
  /// The weighted mean over the particles.
  double value();

 private:
  Filter& filter_;
  std::vector<std::size_t> rows_;
};

/// T of Chorin, Morzfeld and Tu (2010), without their constant: the correlation of successive increments of the
/// filtered mean. With `segment` > 0 it follows the paper's recipe, the plain mean of segments run without
/// resampling, whose root is biased upward.
double increment_correlation(Filter& filter, std::span<const Observation> observations,
                             const std::vector<std::size_t>& rows, std::size_t segment);

}  // namespace ipf::impl

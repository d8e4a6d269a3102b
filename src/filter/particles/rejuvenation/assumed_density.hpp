#pragma once

#include "filter/kalman/reflections.hpp"
#include "filter/particles/population/population.hpp"
#include "filter/particles/rejuvenation/fitted_prior.hpp"
#include "model/graph/affine_map.hpp"

namespace ipf::impl {

/// Carries a posterior that has become Gaussian, for a model whose step is linear (assumed-density filtering; Minka
/// 2001). The forecast is then exact. Each value depends on a few combinations of the states, over which its true
/// likelihood is integrated on a grid, and the Gaussian takes the mean and covariance that this gives. Unlike a
/// sample's, the other combinations get no noise, which they would keep for as long as they are slow.
class AssumedDensityFilter {
 public:
  /// The state has numbers of this name while this filter runs.
  static constexpr const char* stored_name = "gaussian_stage";

  explicit AssumedDensityFilter(FilterParts& parts);

  [[nodiscard]] bool suits_model() const { return step_.has_value(); }

  void begin(const Gaussian& posterior) { posterior.pack(parts_.state.shared[stored_name]); }
  void end() { parts_.state.shared.erase(stored_name); }

  /// Crosses the window, and draws this rank's particles afresh. Returns false, having changed nothing, if a value is
  /// too sharp for the grid or leaves the posterior far from Gaussian, or if a state nears the end of its range. All
  /// ranks do the same.
  bool cross(const Window& window, const Population& population, std::span<const Interval> ranges);

 private:
  std::size_t find_directions(std::size_t channel);
  std::optional<double> observe(std::size_t channel, const Observation& alone);

  FilterParts& parts_;
  std::optional<AffineMap> step_, combinations_;
  std::vector<std::size_t> first_combination_{0};  ///< by channel
  Gaussian gaussian_;
  Reflections reflections_;
  Matrix moved_, directions_;
};

}  // namespace ipf::impl

#pragma once

#include <memory>

#include "filter/analysis/analysis.hpp"

namespace ipf::impl {

/// What can be said of a run before it starts.
struct ResourceEstimate {
  std::string method;     ///< how the state will be estimated, and why
  std::string objection;  ///< why the chosen map cannot serve, if so
  std::vector<std::string> cautions;
  double bytes_per_rank = 0;
  double history_bytes_per_rank = 0;  ///< the smoother's part of that
};

/// Sets `settings.method`, and returns why, as a clause. Refuses a Kalman filter that would not be exact.
std::string choose_method(Stepper& stepper, const MethodRequest& request, FilterSettings& settings);

/// Takes the method and the `refresh` of a stored run, where the request leaves them open and the model allows it.
/// Returns whether the method changed.
bool adopt_method(Stepper& stepper, const MethodRequest& request, const FilterSettings& stored,
                  FilterSettings& settings);

/// The analysis that the settings name. It keeps a reference to `parts`.
std::unique_ptr<Analysis> make_analysis(FilterParts& parts);

/// Allocates no ensemble, and is the same on every rank.
ResourceEstimate estimate_resources(Stepper& stepper, const FilterSettings& settings,
                                    std::span<const Observation> observations, std::size_t ranks);

}  // namespace ipf::impl

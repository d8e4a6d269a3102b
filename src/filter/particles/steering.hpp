#pragma once

#include <functional>
#include <optional>

#include "filter/settings.hpp"

namespace ipf::impl {

/// The two small trials that the choice may ask for.
struct SteeringTrials {
  std::function<double()> surviving_share;  ///< of the effective sample size, in a free run
  std::function<ProbeFindings()> probe;
};

/// The policy of the `auto` map for a nonlinear window, as docs/methods.md states it: the terrain to steer for, or
/// nothing if the particles should run freely.
std::optional<Terrain> choose_steering(const FilterSettings& settings, bool has_floors, const SteeringTrials& trials);

}  // namespace ipf::impl

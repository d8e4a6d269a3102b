#pragma once

#include <functional>
#include <optional>

#include "filter/settings.hpp"

namespace ipf::impl {

/// What a free run of the pilot shows.
struct Survival {
  double share = 0;  ///< of the effective sample size
  /// Heavy tails let every particle survive a datum that none comes near, so a high share proves nothing.
  bool may_mislead = false;
};

/// The two small trials that the choice may ask for.
struct SteeringTrials {
  std::function<Survival()> surviving_share;
  std::function<ProbeFindings()> probe;
};

/// The policy of the `auto` map for a nonlinear window, as docs/methods.md states it: the terrain to steer for, or
/// nothing if the particles should run freely.
std::optional<Terrain> choose_steering(const FilterSettings& settings, bool has_floors, const SteeringTrials& trials);

}  // namespace ipf::impl

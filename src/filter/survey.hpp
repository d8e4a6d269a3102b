#pragma once

#include "filter/filter.hpp"

namespace ipf::impl {

/// What can be said of a run before it starts.
struct Survey {
  std::string method;     ///< how the particles will be drawn, and why
  std::string objection;  ///< why the chosen map cannot serve, if so
  std::vector<std::string> cautions;
  double bytes_per_rank = 0;
  double history_bytes_per_rank = 0;  ///< the smoother's part of that
};

/// Allocates no ensemble, and is the same on every rank.
Survey survey(Model& model, const FilterSettings& settings, std::span<const Observation> observations,
              std::size_t ranks);

/// Tries a map other than `auto` beside it on the first observation. Returns a warning if their likelihoods disagree,
/// which means that the map misses part of the posterior; a high effective sample size would not show that.
std::string trial_of_map(Model& model, const FilterSettings& settings, std::span<const Observation> observations,
                         Communicator& communicator, const InitialEnsemble& initial);

}  // namespace ipf::impl

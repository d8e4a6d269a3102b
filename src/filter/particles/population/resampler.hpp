#pragma once

#include "ensemble/migration.hpp"
#include "ensemble/weights.hpp"
#include "filter/analysis/settings.hpp"
#include "filter/analysis/state.hpp"

namespace ipf::impl {

/// Decides when to resample, plans it, and moves the particles.
class Resampler {
 public:
  Resampler(const FilterSettings& settings, Communicator& communicator, Partition partition)
      : settings_(settings), communicator_(communicator), partition_(partition), migration_(communicator, partition) {}

  bool is_due(const Weights& weights, const FilterState& state);

  /// Returns the number of distinct ancestors.
  double run(const Weights& weights, const RandomStream& stream, FilterState& state, PhaseTimes& times);

  /// The plan of the last run.
  [[nodiscard]] const OffspringBounds& bounds() const { return bounds_; }

 private:
  void plan_from_partial_sums(const Weights& weights, const RandomStream& stream);
  void plan_from_all_weights(FilterState& state, const RandomStream& stream);

  const FilterSettings& settings_;
  Communicator& communicator_;
  Partition partition_;
  Migration migration_;
  OffspringBounds bounds_;
};

}  // namespace ipf::impl

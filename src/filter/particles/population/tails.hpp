#pragma once

#include "filter/particles/population/population.hpp"

namespace ipf::impl {

/// Watches for a mode that the particles have dropped, or never reached. Resampling keeps nothing that is rarer than
/// one particle, yet later data may favour it. So a small second ensemble is spread evenly over the tails, with weights
/// to match: the *weighted ensemble* of Huber and Kim (1996). It changes no estimate. Every rank holds all of it.
class TailEnsemble {
 public:
  TailEnsemble(FilterParts& parts, Population& population) : parts_(parts), population_(population) {}

  static bool suits(const FilterParts& parts);

  /// Call it after each window's update. It warns once if the tails hold far more than the particles say. Collective.
  void follow(const Window& window, Report& report);

 private:
  struct Memory {
    static constexpr const char* name = "tail_watch";
    double work = 0;            ///< additions for each member; infinite once the watch has ended
    double log_likelihood = 0;  ///< the particles', to which the weights are relative
    auto fields() { return std::tie(work, log_likelihood); }
  };

  /// The members, and after them a sample of the particles.
  struct Pool : Sample {
    Block distances;  ///< from the particles' means, in their standard deviations
  };

  void load(const Window& window);
  void cross(const Window& window, double log_increment);
  Pool pooled(const Estimate& estimate);
  [[nodiscard]] std::optional<Diagnostic> missed_mode(const Pool& pool, const Window& window,
                                                      const Estimate& estimate) const;
  void select(Pool pool);

  FilterParts& parts_;
  Population& population_;
  Sample members_;
  Block noises_, next_;
};

}  // namespace ipf::impl

#pragma once

#include "filter/analysis/analysis.hpp"

namespace ipf::impl {

/// Finds a member that a model has made vastly larger than the rest. Unless it is observed, nothing would remove it,
/// and it alone would make the mean.
class WildMembers {
 public:
  explicit WildMembers(FilterParts& parts) : parts_(parts) {}

  /// Takes in one of this rank's members, just after it has been run.
  void note(std::size_t member, std::span<const double> states);
  /// Judges the members noted since the last call. Collective.
  void review(const Window& window, Report& report);

 private:
  [[nodiscard]] std::size_t group_count() const;

  FilterParts& parts_;
  std::vector<double> sizes_;  ///< the largest magnitude, by group of states and then by member
};

}  // namespace ipf::impl

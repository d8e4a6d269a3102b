#pragma once

#include "inference/twin.hpp"

namespace ipf::impl {

/// How many of a twin's repeats had each kind of warning.
class WarningTally {
 public:
  void add(std::size_t repeat, const Warnings& warnings);
  /// Collective. Each rank's tally becomes the sum of all.
  void gather(Communicator& communicator);

  /// One diagnostic for each kind. They spoil the verdict only if many repeats were spoilt.
  [[nodiscard]] std::vector<Diagnostic> diagnostics(const TwinResult& result) const;

 private:
  /// The example is from the first of the repeats where the kind was gravest.
  struct Kind {
    std::size_t count = 0, repeat = 0;
    Trust trust = Trust::good;
    std::string example;
  };
  void merge(const std::string& name, Kind more);

  std::map<std::string, Kind> kinds_;
};

/// Warns if a state's 90% bands held the truth clearly too seldom.
std::optional<Diagnostic> review_coverage(const TwinResult& result, const Setup& setup);

}  // namespace ipf::impl

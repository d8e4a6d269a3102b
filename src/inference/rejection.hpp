#pragma once

#include "inference/trials.hpp"

namespace ipf::impl {

/// How many values were observed.
std::size_t count_values(std::span<const Observation> observations, const Model& model);

/// The values that a fit leaves out for `filter.reject_above`. Likelihoods can be compared only if they are of the same
/// data: were each run to reject for itself, the highest would be the one that rejected everything.
class Rejection {
 public:
  Rejection(std::span<const Observation> all, const Model& model, double reject_above)
      : all_(all), model_(model), reject_above_(reject_above) {}

  [[nodiscard]] bool is_on() const { return reject_above_ < infinity; }
  [[nodiscard]] std::span<const Observation> kept() const { return left_out_.empty() ? all_ : kept_; }
  /// Identifies what is left out; 0 if rejection is off.
  [[nodiscard]] std::uint64_t digest() const { return digest_; }

  /// Takes what the start rejects, unless that is so much that the start is more likely to be wrong than the data.
  void begin(const Inspection& at_start);
  /// Takes what a maximum rejects from all the data, so values can come back. Returns whether to fit again.
  bool revise(const Inspection& at_maximum);

  /// Says which values were left out, if any.
  [[nodiscard]] std::optional<Diagnostic> account() const;

 private:
  using Places = decltype(Inspection::rejected);
  [[nodiscard]] bool is_too_many(const Places& places) const;
  void leave_out(const Places& places);

  std::span<const Observation> all_;
  const Model& model_;
  double reject_above_;
  Places left_out_;
  std::vector<Places> tried_;
  std::vector<Observation> kept_;
  std::uint64_t digest_ = 0;
  std::string doubt_;
};

}  // namespace ipf::impl

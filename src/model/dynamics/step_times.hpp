#pragma once

#include "model/language/spec.hpp"
#include "model/observations/observation.hpp"

namespace ipf::impl {

/// Where the model's steps fall, and how times from a file are matched to them.
class StepTimes {
 public:
  explicit StepTimes(const ModelSpec& spec) : spec_(spec) {}

  /// The end of a whole number of steps from the start, if `time` lies within `precision` of one, and is not that
  /// already but for a trifle.
  [[nodiscard]] std::optional<double> step_near(double time, double precision) const;
  /// The step's end that a time stands for, to the digits that it has: 1990 + 1/12 for 1990.0833. Or else the time.
  [[nodiscard]] double nominal(double time) const;
  /// The fewest equal steps no longer than the model's. Refuses an interval that the model cannot cross.
  [[nodiscard]] std::size_t step_count(double from, double to, const Origin& row = {}) const;
  [[nodiscard]] bool needs_whole_steps() const;
  /// Appends the steps that lead to an observation, from the previous time or else from the initial draw.
  void append_steps(std::optional<double> previous, const Observation& observation, std::vector<Step>& steps) const;

 private:
  [[nodiscard]] std::pair<double, double> nominal_interval(double from, double to) const;
  [[nodiscard]] std::size_t count_between(std::pair<double, double> ends, const Origin& row) const;

  const ModelSpec& spec_;
};

}  // namespace ipf::impl

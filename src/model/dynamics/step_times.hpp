#pragma once

#include "model/language/spec.hpp"

namespace ipf::impl {

/// How times from a file are matched to the ends of whole steps.
class StepTimes {
 public:
  explicit StepTimes(const ModelSpec& spec) : spec_(spec) {}

  /// The end of a whole number of steps from the start, if `time` lies within `precision` of one, and is not that
  /// already but for a trifle.
  [[nodiscard]] std::optional<double> step_near(double time, double precision) const {
    return multiple_near(time, precision, spec_.step);
  }
  /// The step's end that a time stands for, to the digits that it has: 1990 + 1/12 for 1990.0833. Or else the time.
  [[nodiscard]] double nominal(double time) const { return nominal_multiple(time, spec_.step); }
  /// How far another time may be from this one, and still be the same moment.
  [[nodiscard]] double tolerance(double time) const;
  /// The fewest equal steps no longer than the model's.
  [[nodiscard]] std::size_t equal_steps(double from, double to) const;
  /// Gives a held forcing its nominal times, or a switch written as 0.1667 would come late. Times that are denser than
  /// the steps stay as they are.
  void take_out_rounding(ForcingSpec& forcing) const;

 protected:
  [[nodiscard]] double nominal_multiple(double time, double spacing) const;
  [[nodiscard]] std::pair<double, double> nominal_interval(double from, double to) const;
  /// How many steps an interval has, and by how much that may be out.
  [[nodiscard]] std::pair<double, double> steps_in(double from, double to) const;
  [[nodiscard]] std::size_t count_between(double from, double to) const;

  const ModelSpec& spec_;

 private:
  [[nodiscard]] std::optional<double> multiple_near(double time, double precision, double spacing) const;
};

}  // namespace ipf::impl

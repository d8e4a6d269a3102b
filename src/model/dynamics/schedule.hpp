#pragma once

#include "core/warnings.hpp"
#include "model/dynamics/dynamics.hpp"
#include "model/dynamics/step_times.hpp"
#include "model/observations/observation.hpp"

namespace ipf::impl {

/// Lays the steps between the *moments* at which something happens: the data's times, events, resets, the switches of
/// held forcings, and the values of a forcing that is finer than the step. Where the model needs whole steps, an event
/// or a reset comes at the beginning of the step that it falls in.
class Schedule : public StepTimes {
 public:
  explicit Schedule(const ModelSpec& spec) : StepTimes(spec), rules_(reset_rules(spec)) {}

  /// Learns whether the step can be cut, and which forcings it and these other formulas read.
  void adapt_to(const Symbols& symbols, const Dynamics& step, Exprs formulas);

  [[nodiscard]] bool needs_whole_steps() const { return !whole_steps_for_.empty(); }
  /// Why it does, as a clause.
  [[nodiscard]] const std::string& whole_steps_for() const { return whole_steps_for_; }
  [[nodiscard]] const std::vector<ResetRule>& rules() const { return rules_; }
  /// Refuses an interval that the model cannot cross.
  void require_crossing(double from, double to, const Origin& row) const;
  /// But for the cuts that the data's resets may add.
  [[nodiscard]] std::size_t step_count(double from, double to) const;
  /// Appends the steps that lead to an observation, from the previous time or else from the initial draw. `logged` has
  /// the data's resets so far, as `Observation::log_resets` writes them.
  void append_steps(std::optional<double> previous, const Observation& observation, std::vector<Step>& steps,
                    std::span<const double> logged = {}, bool previous_is_in_data = true) const;

  /// The most times that an event comes to one element at the beginning of one step.
  [[nodiscard]] std::size_t most_at_once(const ForcingSpec& event) const;
  /// Refuses an event that comes more often at once than the step has room for.
  void require_room_for(const ForcingSpec& event, std::size_t room) const;
  /// What whole steps pass over or shift, up to a time; and events that come too early. `label` writes a time.
  [[nodiscard]] std::vector<Diagnostic> cautions(double until, const std::function<std::string(double)>& label) const;

 private:
  struct Moment {
    double time;
    std::uint64_t resets = 0;
    const ForcingSpec* source = nullptr;
    double event_time = not_a_number;  ///< as it was given
  };
  /// Between two of the data's times, as they were given and as the equal steps take them.
  struct Interval {
    double previous, next, from, to, length;
  };

  [[nodiscard]] std::vector<Moment> moments_in(const Interval& interval, std::span<const double> logged) const;
  void add_switches(const ForcingSpec& forcing, const Interval& interval, std::vector<Moment>& moments) const;
  void add_events(const ForcingSpec& event, const Interval& interval, std::vector<Moment>& moments) const;
  void add_resets(std::size_t rule, const Interval& interval, std::vector<Moment>& moments) const;
  [[nodiscard]] bool are_one_moment(double given, double time) const;
  [[nodiscard]] std::size_t first_from(const ForcingSpec& event, double time) const;
  [[nodiscard]] bool is_within_a_step(double time, const Interval& interval) const;
  void append_equal_steps(double from, double to, std::vector<Step>& steps) const;

  std::vector<ResetRule> rules_;
  std::vector<const ForcingSpec*> inputs_;  ///< the events, and the forcings that the step reads
  std::string whole_steps_for_;
  bool takes_one_step_ = false;  ///< between two moments
};

}  // namespace ipf::impl

#pragma once

// A model is a step x' = g(x, w), with standard normal noises w, and a density p(y | x) for each observed value.
// model/ turns a user's formulas into that. `Model` describes it, and evaluation/ works it out.

#include "model/dynamics/schedule.hpp"
#include "model/dynamics/stationary.hpp"
#include "model/external/placeholders.hpp"
#include "model/observations/observed.hpp"

namespace ipf::impl {

/// Values for a model's scalar parameters, in the order of `Model::parameter_number`.
using Parameters = std::vector<double>;

/// A model's equations, with each array kept as one element's formula. It never changes once it is built. Building one
/// checks the whole spec, at a cost that hardly grows with the arrays' sizes.
class Model {
 public:
  explicit Model(ModelSpec spec);

  [[nodiscard]] const ModelSpec& spec() const { return spec_; }
  [[nodiscard]] const Symbols& symbols() const { return symbols_; }
  [[nodiscard]] const Schedule& times() const { return schedule_; }
  /// What is allowed, but is more likely a slip.
  [[nodiscard]] std::vector<std::string> cautions() const;

  /// The values that the spec gives.
  [[nodiscard]] const Parameters& parameters() const { return parameters_; }
  /// Refuses a name that is no scalar parameter, or one whose value must not change.
  [[nodiscard]] std::size_t parameter_number(const std::string& name, const Origin& asked) const;

  [[nodiscard]] std::size_t state_count() const { return symbols_.state_count; }
  [[nodiscard]] std::string state_name(std::size_t row) const;

  /// Puts NaN for the elements on land, in a list with equally many numbers for each of some consecutive states.
  void blank_land(std::span<double> values, std::size_t first_row, std::size_t rows) const;
  /// One of the coordinates in a state's `position`.
  [[nodiscard]] Expr coordinate(const Formula& formula) const { return coordinates_.at(&formula); }
  /// For each state, an array of its given values kept within its bounds; none if no state has any.
  [[nodiscard]] const std::vector<ArrayId>& bounded_states() const { return bounded_states_; }

  [[nodiscard]] const Dynamics& dynamics(bool initial) const { return initial ? initial_ : step_; }
  [[nodiscard]] std::size_t noise_count(bool initial) const { return dynamics(initial).noise_count; }
  [[nodiscard]] const std::vector<Covariance>& covariances() const { return covariances_; }
  [[nodiscard]] const Stationary& stationary() const { return *stationary_; }
  [[nodiscard]] const Exprs& plugin_parameters() const { return plugin_parameters_; }
  [[nodiscard]] const ProgramTexts& program_texts() const { return program_texts_; }
  /// About how many instructions a step and a row of data would be, if the arrays were unrolled.
  [[nodiscard]] double unrolled_size() const { return unrolled_size_; }

  [[nodiscard]] const std::vector<Observed>& observed() const { return observed_; }
  [[nodiscard]] const Observed& observed_at(std::size_t channel) const;
  [[nodiscard]] std::size_t channel_count() const { return positions_.size(); }
  [[nodiscard]] std::string channel_name(std::size_t channel) const;
  /// Where each channel's value is in a row.
  [[nodiscard]] const Positions& positions() const { return positions_; }
  [[nodiscard]] const RowLayout& row_layout() const { return layout_; }
  [[nodiscard]] std::size_t row_size() const { return layout_.size(); }
  /// Whether a row has any value.
  [[nodiscard]] bool observes(const Row& row) const;
  [[nodiscard]] std::size_t values_in(const Observation& observation) const { return observation.count_at(positions_); }
  /// Adds the resets that follow the values which these whole rows have.
  void add_resets(double time, std::span<const Row> rows, std::vector<Reset>& resets) const;

 private:
  void lower_coordinates();

  ModelSpec spec_;
  Symbols symbols_{spec_};
  Schedule schedule_{spec_};
  Parameters parameters_;
  std::vector<Covariance> covariances_;
  Exprs plugin_parameters_;
  Dynamics step_, initial_;
  std::unique_ptr<Stationary> stationary_;
  std::map<const Formula*, Expr> coordinates_;
  std::vector<ArrayId> bounded_states_;
  RowLayout layout_;
  std::vector<Observed> observed_;
  Positions positions_;
  ProgramTexts program_texts_;
  double unrolled_size_ = 0;
};

}  // namespace ipf::impl

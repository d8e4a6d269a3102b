#pragma once

// model/ turns formulas into a graph that can be differentiated, and then into programs over batches of particles.
// A model is a step x' = g(x, w), with standard normal noises w, and a density p(y | x) for each observed value.

#include <memory>
#include <optional>

#include "model/channel.hpp"
#include "model/dynamics.hpp"
#include "model/observation.hpp"
#include "model/plugin.hpp"
#include "model/program.hpp"

namespace ipf::impl {

/// A model ready to run on batches of particles, and its expressions for the solvers to differentiate.
/// Equations, traced C++ and plug-ins all stand behind it. Building one checks the whole spec.
class Model {
 public:
  explicit Model(ModelSpec spec);
  /// A model of some of the whole's states, or with other channels. It shares the whole's graph, parameters and rows.
  Model(Model& whole, Exprs states, Transition initial, Transition step, std::vector<Channel> channels);

  [[nodiscard]] const ModelSpec& spec() const { return spec_; }
  [[nodiscard]] const Symbols& symbols() const { return symbols_; }
  [[nodiscard]] const std::vector<std::string>& state_names() const { return symbols_.state_names; }
  [[nodiscard]] std::size_t state_count() const { return states_.size(); }
  [[nodiscard]] const std::vector<Channel>& channels() const { return channels_; }
  [[nodiscard]] Plugin* plugin() const { return plugin_.get(); }

  /// What is allowed, but is more likely a slip.
  [[nodiscard]] std::vector<std::string> cautions() const;

  /// The slot of a scalar parameter, for `set_parameter`.
  [[nodiscard]] std::size_t parameter_slot(const std::string& name, const Origin& asked) const;
  [[nodiscard]] double parameter(std::size_t slot) const { return uniforms_[slot]; }
  void set_parameter(std::size_t slot, double value) { uniforms_[slot] = value; }
  /// Refuses parameters that make a noise negative, or the like.
  void check_parameters() const;

  /// The end of a whole number of steps from the start, if `time` lies within `precision` of one, and is not that
  /// already but for a trifle.
  [[nodiscard]] std::optional<double> step_near(double time, double precision) const;
  /// The step's end that a time stands for, to the digits that it has: 1990 + 1/12 for 1990.0833. Or else the time.
  [[nodiscard]] double nominal_time(double time) const;
  /// The fewest equal steps no longer than the model's. Refuses an interval that the model cannot cross.
  [[nodiscard]] std::size_t step_count(double from, double to, const Origin& row = {}) const;
  /// Appends the steps that lead to an observation, from the previous time or else from the initial draw.
  void append_steps(std::optional<double> previous, const Observation& observation, std::vector<Step>& steps) const;

  void advance(const Step& step, View states, View noises, View next, std::size_t lanes);
  /// total -= log p(observation | states)
  void subtract_misfit(const Observation& observation, View states, double* total, std::size_t lanes);
  /// For each channel its mean, then for each its variance.
  void predict(double time, const Row& row, View states, View moments, std::size_t lanes);
  /// The arguments of each channel's distribution in turn, for one particle.
  const Block& distribution_arguments(double time, const Row& row, View states);
  /// About how many instructions a particle needs for one step, and for one row of data.
  [[nodiscard]] std::size_t step_cost() const { return advance_.length() + (plugin_ ? 40 * state_count() : 0); }
  [[nodiscard]] std::size_t row_cost() const { return subtract_misfit_.length(); }
  /// Whether a row has any value.
  [[nodiscard]] bool observes(const Row& row) const;
  /// Whether a row is missing any of these columns.
  [[nodiscard]] bool lacks(const std::vector<std::size_t>& columns, const Row& row) const;
  // Of a value on the row last entered: the limit in its place if it lies past one, and whether it is at or past one.
  [[nodiscard]] double within_limits(const Channel& channel, double value) const;
  [[nodiscard]] bool is_censored(const Channel& channel, double value) const;
  /// For each lane, why one of a step's draws cannot be made; or nothing.
  std::vector<std::string> objections_to_draws(const Step& step, View states, View noises, std::size_t lanes);
  /// Why a channel cannot have this value on the row last entered, or nothing.
  [[nodiscard]] std::string objection_to(const Channel& channel, std::optional<double> value) const;
  /// An expression of parameters, time and data.
  [[nodiscard]] double evaluate(Expr expr) const { return graph_.evaluate(expr, uniforms_); }

  // For those who compile programs of their own from the model's expressions.

  [[nodiscard]] Graph& graph() { return graph_; }
  [[nodiscard]] const Exprs& states() const { return states_; }
  [[nodiscard]] const Transition& transition(bool initial) const { return initial ? initial_ : step_; }
  [[nodiscard]] Expr misfit() const { return misfit_; }
  [[nodiscard]] std::span<const double> uniforms() const { return uniforms_; }
  /// Variables for a plug-in's step, then for its Jacobian if that is known and small enough to use.
  [[nodiscard]] const Exprs& external() const { return external_; }
  [[nodiscard]] const std::vector<KnownGradient>& external_gradients() const { return external_gradients_; }
  [[nodiscard]] bool has_step_derivatives() const { return !plugin_ || !external_gradients_.empty(); }

  /// Sets the uniforms for a step, and returns the values of `external()` at `states`.
  View enter_step(const Step& step, View states, std::size_t lanes, bool derivatives = false);
  void enter_row(double time, const Row& row);
  [[nodiscard]] Plugin::Call plugin_call(const Step& step);

 private:
  struct Shared {
    explicit Shared(ModelSpec given) : spec(std::move(given)), symbols(spec, graph) {}
    ModelSpec spec;
    Graph graph;
    Symbols symbols;
    std::vector<double> uniforms;
  };

  [[nodiscard]] std::pair<double, double> nominal_interval(double from, double to) const;
  void compile();
  void load_plugin();
  void check_definitions();
  void check_array_sizes();
  void enter_time(double time, double length);

  std::shared_ptr<Shared> shared_;
  ModelSpec& spec_ = shared_->spec;
  Graph& graph_ = shared_->graph;
  Symbols& symbols_ = shared_->symbols;
  std::vector<double>& uniforms_ = shared_->uniforms;
  Exprs states_;
  std::shared_ptr<Plugin> plugin_;
  Exprs external_;
  std::vector<KnownGradient> external_gradients_;
  Exprs plugin_parameters_;
  std::vector<double> plugin_values_;
  Transition initial_, step_;
  std::vector<Channel> channels_;
  Expr misfit_;
  Program draw_initial_, advance_, subtract_misfit_, predict_, evaluate_plugin_parameters_;
  std::optional<Program> evaluate_arguments_, evaluate_draw_arguments_;
  Block plugin_lanes_, arguments_;
};

}  // namespace ipf::impl

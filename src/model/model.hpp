#pragma once

// model/ turns formulas into arrays of expressions, and those into programs: loops along the arrays, or straight-line
// code across a batch of particles, which can also be differentiated.
// A model is a step x' = g(x, w), with standard normal noises w, and a density p(y | x) for each observed value.

#include "core/random.hpp"
#include "model/external/external_program.hpp"
#include "model/plugin.hpp"
#include "model/step_times.hpp"
#include "model/unrolled.hpp"

namespace ipf::impl {

/// A model ready to run, and its expressions for the solvers to differentiate. Equations, traced C++ and plug-ins all
/// stand behind it. Building one checks the whole spec.
class Model {
 public:
  explicit Model(ModelSpec spec);
  /// A model of some of the whole's states, or with other channels, for a solver. It shares the whole's graph,
  /// parameters and rows.
  Model(Model& whole, Exprs states, Transition initial, Transition step, std::vector<Channel> channels);

  [[nodiscard]] const ModelSpec& spec() const { return equations_.spec; }
  [[nodiscard]] const Symbols& symbols() const { return equations_.symbols; }
  [[nodiscard]] Equations& equations() const { return equations_; }
  [[nodiscard]] StepTimes times() const { return StepTimes(spec()); }
  [[nodiscard]] Plugin* plugin() const { return shared_->plugin.get(); }

  /// A caller's own. Each call of it is dear, so batches should be long, and it may refuse to go on.
  [[nodiscard]] bool has_step_function() const { return plugin() != nullptr && plugin()->is_function(); }
  /// If there is one, it takes a member across a whole window, and the steps then add the noise.
  [[nodiscard]] ExternalProgram* program() const { return shared_->program.get(); }
  [[nodiscard]] ProgramCall program_call(std::span<const Step> steps, const Observation& end, std::size_t member,
                                         const RandomStream& stream) const;
  /// Puts NaN for the elements on land, in a list with equally many numbers for each of some consecutive states.
  void blank_land(std::span<double> values, std::size_t first_row, std::size_t rows) const;

  [[nodiscard]] std::size_t state_count() const { return state_count_; }
  [[nodiscard]] std::string state_name(std::size_t row) const;
  /// The same, for after the model has gone.
  [[nodiscard]] std::function<std::string(std::size_t)> state_namer() const;
  [[nodiscard]] std::size_t noise_count(bool initial) const { return noise_counts_[initial ? 1 : 0]; }
  [[nodiscard]] const Dynamics& dynamics(bool initial) const { return initial ? equations_.initial : equations_.step; }

  [[nodiscard]] const std::vector<Observed>& observed() const { return equations_.observed; }
  [[nodiscard]] const Observed& observed_at(std::size_t channel) const;
  [[nodiscard]] std::size_t channel_count() const { return positions().size(); }
  [[nodiscard]] std::string channel_name(std::size_t channel) const;
  /// Of each channel's value in a row.
  [[nodiscard]] const Positions& positions() const { return equations_.positions; }
  /// Of each channel; infinite for one that is no angle.
  [[nodiscard]] std::vector<double> periods() const;
  [[nodiscard]] std::size_t row_size() const { return equations_.layout.size(); }
  /// Whether a row has any value.
  [[nodiscard]] bool observes(const Row& row) const;
  [[nodiscard]] std::size_t values_in(const Observation& observation) const;

  /// What is allowed, but is more likely a slip.
  [[nodiscard]] std::vector<std::string> cautions() const;

  /// The slot of a scalar parameter, for `set_parameter`.
  [[nodiscard]] std::size_t parameter_slot(const std::string& name, const Origin& asked) const;
  [[nodiscard]] double parameter(std::size_t slot) const { return equations_.uniforms[slot]; }
  void set_parameter(std::size_t slot, double value) { equations_.uniforms[slot] = value; }
  /// Refuses parameters that make a noise negative, or the like.
  void check_parameters() const { equations_.check_parameters(); }

  // For a batch of particles. Large arrays run as loops, and small ones unrolled; the bits are the same.

  [[nodiscard]] bool runs_as_loops() const { return runs_as_loops_; }
  void run_as_loops(bool as_loops) { runs_as_loops_ = as_loops; }
  void advance(const Step& step, View states, View noises, View next, std::size_t lanes);
  /// total -= log p(observation | states)
  void subtract_misfit(const Observation& observation, View states, double* total, std::size_t lanes);
  /// So many channels of a batch are best predicted at a time.
  [[nodiscard]] std::size_t channels_at_once() const;
  /// For each of `count` channels from `first` its mean, then for each its variance. Unless the model runs as loops,
  /// these must be all the channels.
  void predict(double time, const Row& row, View states, View moments, std::size_t lanes, std::size_t first,
               std::size_t count);
  /// For each lane, why one of a step's draws cannot be made or an index is out of range; or nothing.
  std::vector<std::string> objections_to_step(const Step& step, View states, View noises, std::size_t lanes);

  /// One particle, always by loops. `next` must not be `states`.
  void advance(const Step& step, Strided states, Strided noises, Strided next);

  // The model unrolled, for those who compile programs of their own. The first call does that, at a cost that grows
  // with the arrays.

  [[nodiscard]] Graph& graph() const { return shared_->graph; }
  [[nodiscard]] const Exprs& states() const { return unrolled().states; }
  [[nodiscard]] const Transition& transition(bool initial) const {
    return initial ? unrolled().initial : unrolled().step;
  }
  [[nodiscard]] const std::vector<Channel>& channels() const { return unrolled().channels; }
  [[nodiscard]] Expr misfit() const { return unrolled().misfit; }
  [[nodiscard]] std::span<const double> uniforms() const { return equations_.uniforms; }
  /// Variables for a plug-in's step, then for its Jacobian if that is known and small enough to use.
  [[nodiscard]] const Exprs& external() const { return unrolled().external; }
  [[nodiscard]] const std::vector<KnownGradient>& external_gradients() const { return unrolled().external_gradients; }
  [[nodiscard]] bool has_step_derivatives() const;
  /// About how many instructions a particle needs for one step, and for one row of data.
  [[nodiscard]] std::size_t step_cost() const { return unrolled().advance.length() + plugin_cost(); }
  [[nodiscard]] std::size_t row_cost() const { return unrolled().subtract_misfit.length(); }
  /// As `Program::work`, of running a step freely and weighing what is observed after it.
  [[nodiscard]] double work_of(const Step& step) const;

  /// Sets the uniforms for a step, and returns the values of `external()` at `states`.
  View enter_step(const Step& step, View states, std::size_t lanes, bool derivatives = false);
  void enter_row(double time, const Row& row) { equations_.enter_row(time, row); }
  [[nodiscard]] Plugin::Call plugin_call(const Step& step);

 private:
  struct Shared {
    explicit Shared(ModelSpec spec) : equations(std::move(spec)) {}
    Equations equations;
    Graph graph;
    std::unique_ptr<Plugin> plugin;
    std::unique_ptr<ExternalProgram> program;
  };

  Unrolled& unrolled() const;
  /// Loops read a lane of a batch slowly, so they give way once a solver has had the model unrolled.
  [[nodiscard]] bool loops_over_lanes() const { return runs_as_loops_ && !unrolled_; }
  /// A guess, since its code cannot be seen.
  [[nodiscard]] std::size_t plugin_cost() const { return plugin() != nullptr ? 40 * state_count() : 0; }
  [[nodiscard]] bool are_channels_separate() const;
  void run_loops(const Step& step, const Loops::Inputs& inputs, Strided next);

  std::shared_ptr<Shared> shared_;
  Equations& equations_ = shared_->equations;
  std::size_t state_count_;
  std::array<std::size_t, 2> noise_counts_;
  bool runs_as_loops_ = false;
  mutable std::unique_ptr<Unrolled> unrolled_;
  std::vector<double> plugin_values_, workspace_;
};

}  // namespace ipf::impl

#pragma once

#include "core/random.hpp"
#include "model/dynamics/stiff_solver.hpp"
#include "model/evaluation/cost.hpp"
#include "model/evaluation/evaluator.hpp"
#include "model/external/external_program.hpp"
#include "model/external/plugin.hpp"

namespace ipf::impl {

/// What a way of stepping can do. Other code asks this, and never which way it has.
struct StepTraits {
  const char* lacks_slopes = nullptr;  ///< why the step has no slopes by the states, as a clause; null if it has
  bool is_in_graph = true;             ///< so that its form can be examined
  bool can_replay = true;              ///< the states and the noises decide a path, so a past can be run again
  bool has_hidden_noise = false;       ///< it draws random numbers that are not ours
  bool may_give_up = false;            ///< a window may be abandoned, and the state must then be put back
  bool is_large = false;               ///< unrolling it would be dear
  bool prefers_batches = false;        ///< each call is dear, whatever its number of particles
  std::size_t batch_lanes = 0;         ///< the particles that it takes best at a time
};

class UnrolledStepper;

/// Moves particles by a model's steps, and weighs them by its data, with the parameters that its evaluator holds.
///
/// The formulas run as loops along the arrays, or unrolled across the particles, with the same bits. Either may add its
/// noise to the step of a plug-in or a caller's function, or follow a user's program.
class Stepper {
 public:
  /// This class runs loops, which serve any model. `make_stepper` gives the quickest kind.
  explicit Stepper(const Model& model);
  Stepper(const Stepper&) = delete;
  Stepper& operator=(const Stepper&) = delete;
  virtual ~Stepper() = default;

  [[nodiscard]] const Model& model() const { return evaluator().model(); }
  [[nodiscard]] Evaluator& evaluator() const { return shared_->evaluator; }
  [[nodiscard]] const StepTraits& traits() const { return shared_->traits; }
  /// The same steps in the form that solvers need. Asking for it changes nothing about this stepper.
  virtual UnrolledStepper& unrolled();

  // For a batch. `parameters`, if it has data, has a row for each scalar parameter, and gives each lane its own.

  virtual void advance(const Step& step, View states, View noises, View next, std::size_t lanes, View parameters = {});
  /// total += log p(observation | states)
  virtual void add_log_likelihood(const Observation& observation, View states, double* total, std::size_t lanes,
                                  View parameters = {});
  /// So many channels are predicted at a time.
  [[nodiscard]] virtual std::size_t channels_at_once() const;
  /// For each of `count` channels from `first` its mean, then for each its variance.
  virtual void predict(double time, const Row& row, View states, View moments, std::size_t lanes, std::size_t first,
                       std::size_t count);
  /// For each lane, why one of a step's draws cannot be made or an index is out of range; or nothing.
  std::vector<std::string> objections_to_step(const Step& step, View states, View noises, std::size_t lanes);
  /// Enters a step in the evaluator, and returns the values of `Unrolled::external` at `states`. The noises may be left
  /// out if every state has its own.
  View enter_step(const Step& step, View states, View noises, std::size_t lanes, bool with_slopes = false);

  /// One particle, by loops unless the step is stiff. `next` must not be `states`.
  void advance_one(const Step& step, Strided states, Strided noises, Strided next);

  /// Whether a caller's function has refused to go on, since this was last asked.
  bool take_refusal() { return shared_->plugin && shared_->plugin->take_refusal(); }
  /// Tests a plug-in at one state. Refuses one that is faulty, and otherwise says what was found.
  std::string examine_plugin(const std::vector<double>& state);
  /// If there is one, it takes a member across a whole window, and the steps then add the noise.
  [[nodiscard]] ExternalProgram* program() const { return shared_->program.get(); }
  [[nodiscard]] ProgramCall program_call(std::span<const Step> steps, const Observation& end, std::size_t member,
                                         const RandomStream& stream) const;

 protected:
  /// Shares the evaluator and the outside code of another.
  explicit Stepper(const Stepper* other) : shared_(other->shared_) {}
  StepTraits& own_traits() { return shared_->traits; }

 private:
  struct Shared {
    explicit Shared(const Model& model) : evaluator(model) {}
    Evaluator evaluator;
    StepTraits traits;
    bool are_channels_separate = true;  ///< none reads an array that must be worked out whole
    std::unique_ptr<Plugin> plugin;
    std::unique_ptr<ExternalProgram> program;
  };

  [[nodiscard]] bool is_stiff(const Step& step) const { return !model().dynamics(step.initial).stiff.empty(); }
  void run_loops(const Step& step, Strided states, Strided noises, Strided external, Strided next);
  void for_each_lane(View parameters, std::size_t lanes, const std::function<void(std::size_t)>& work);
  Plugin::Call plugin_call(const Step& step);

  std::shared_ptr<Shared> shared_;
  std::shared_ptr<UnrolledStepper> unrolled_;
  std::vector<double> plugin_values_, workspace_;
};

/// Runs tapes of the unrolled form, with the vector lanes across the particles.
class UnrolledStepper final : public Stepper {
 public:
  explicit UnrolledStepper(const Model& model);
  /// For another form of the model that `other` steps, such as a part. It serves batches with shared parameters.
  UnrolledStepper(const Stepper& other, Unrolled form) : Stepper(&other), form_(std::move(form)) {}

  [[nodiscard]] const Unrolled& form() const { return form_; }
  [[nodiscard]] StepCosts costs() const;
  /// The inputs of the stiff step that was last entered.
  View solve_stiff(View states, View noises, std::size_t lanes);
  UnrolledStepper& unrolled() override { return *this; }
  void advance(const Step& step, View states, View noises, View next, std::size_t lanes, View parameters = {}) override;
  void add_log_likelihood(const Observation& observation, View states, double* total, std::size_t lanes,
                          View parameters = {}) override;
  [[nodiscard]] std::size_t channels_at_once() const override { return model().channel_count(); }
  void predict(double time, const Row& row, View states, View moments, std::size_t lanes, std::size_t first,
               std::size_t count) override;

 private:
  struct Tapes {
    explicit Tapes(const Unrolled& form);
    Tape draw_initial, advance, add_log_likelihood, predict;
  };

  /// Null where something outside the graph depends on the parameters, so that the lanes must go one by one.
  Tapes* tapes_for(View parameters);

  Unrolled form_;
  Tapes tapes_{form_};
  std::optional<Tapes> by_lane_;
  std::optional<StiffSolver> stiff_solver_;
};

/// Refuses parameters that the model cannot have. The model must outlive the result.
std::unique_ptr<Stepper> make_stepper(const Model& model);

}  // namespace ipf::impl

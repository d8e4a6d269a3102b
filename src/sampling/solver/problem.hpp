#pragma once

#include "model/evaluation/stepper.hpp"
#include "sampling/solver/lanes.hpp"
#include "sampling/solver/riccati.hpp"

namespace ipf::impl {

/// Some consecutive steps, with the observations along them, and perhaps one more step to a fixed end.
struct Stretch {
  std::span<const Step> steps;
  const Step* pinned = nullptr;
  bool start_varies = false;  ///< a plan then also serves paths that start elsewhere than its own
  double last_exponent = 1;   ///< the tempering exponent of what is observed after the last step
};

/// For each lane, the noises of a stretch and what follows from them.
struct Path {
  Block noises;
  Block states;          ///< before the first step, then after each
  Lanes log_likelihood;  ///< of the observations and the fixed end
  Lanes cost;            ///< F = |noises|^2 / 2 - log_likelihood

  void take(const Lanes& mask, const Path& other, std::size_t lanes);
};

/// The Gauss-Newton Gaussian about a nominal path, as the feedback gains that a Riccati pass gives. A step's noises are
/// w = w_nominal + k + K (x - x_nominal) + L xi, for the state x before it and a standard normal reference xi.
struct FeedbackGains {
  Path nominal;
  Block gains;     ///< k, K and L of each step, in factored form
  Lanes decrease;  ///< of F, from the nominal path to the Gaussian's centre
  Lanes positive_pivots;
  Lanes usable;  ///< F is finite, and every pivot is positive

  void take(const Lanes& mask, const FeedbackGains& other, std::size_t lanes);
};

/// Sums over steps that give a path's density under a plan: of xi^2, of log det L and of w^2.
struct ProposalDensity {
  std::array<Lanes, 3> sums;

  [[nodiscard]] const Lanes& squared_reference() const { return sums[0]; }
  [[nodiscard]] const Lanes& log_determinant() const { return sums[1]; }
  /// log (the plan's density / the model's)
  [[nodiscard]] double log_ratio(std::size_t lane) const {
    return 0.5 * (sums[2][lane] - sums[0][lane]) - sums[1][lane];
  }
};

/// "Sample exp(-F) over a stretch of path", for a batch of particles. The unknowns are the noises, so states
/// without noise, floors and Runge-Kutta steps need no special case. Every operation costs O(steps).
class PathProblem {
 public:
  explicit PathProblem(UnrolledStepper& stepper);

  [[nodiscard]] UnrolledStepper& stepper() const { return stepper_; }
  [[nodiscard]] const Unrolled& model() const { return model_; }
  [[nodiscard]] RiccatiTapes& tapes() { return tapes_; }

  void pose(const Stretch& stretch);
  /// The particles: where they start, and where a pinned stretch must end.
  void load(View start, std::size_t lanes, View target = {});

  /// Whether F is quadratic, by the form of the model.
  [[nodiscard]] bool is_linear() const { return is_linear_; }
  /// Whether every step, the initial draw and the observations are linear and Gaussian, whatever the stretch.
  [[nodiscard]] bool has_linear_model() const { return gaussian_observations_ && affine_step_ && affine_in_noise_[1]; }
  /// Whether the stretch begins with a draw that is not normal.
  [[nodiscard]] bool has_curved_start() const { return stretch_.steps[0].initial && !affine_in_noise_[1]; }
  /// Whether the stretch has many noises, and is seen linearly with normal errors.
  [[nodiscard]] bool is_long_and_seen_linearly() const;
  /// Whether many starts repay their cost. With floors, or along a long path that is seen linearly, they seldom do.
  [[nodiscard]] bool is_worth_exploring() const;
  /// The positions in a row of the values that may have heavy tails, and so a minimum of their own.
  const std::vector<std::size_t>& heavy_tailed();
  /// The noises of the initial draw and of one step, as far as the stretch has them.
  [[nodiscard]] std::size_t sources() const;
  [[nodiscard]] const Stretch& stretch() const { return stretch_; }
  [[nodiscard]] std::size_t steps() const { return stretch_.steps.size(); }
  [[nodiscard]] std::size_t unknowns() const { return noise_rows_.back(); }
  [[nodiscard]] std::size_t noise_row(std::size_t step) const { return noise_rows_[step]; }
  [[nodiscard]] std::size_t noise_count(std::size_t step) const { return noise_rows_[step + 1] - noise_rows_[step]; }
  [[nodiscard]] std::size_t lanes() const { return lanes_; }
  [[nodiscard]] View start() const { return start_; }
  [[nodiscard]] View state(const Path& path, std::size_t steps_taken) const {
    return path.states.view(steps_taken * model_.state_count());
  }

  /// The rows of lanes in a plan for the posed stretch.
  std::size_t plan_rows();
  /// In additions: of a Riccati pass, and of steering a path and finding its density, without the model's own steps.
  std::pair<double, double> work();

  /// Standard normals for the unknowns, taking the first step to be step `first_step` of the stream.
  void draw_reference(const RandomStream& stream, std::size_t first_step, std::size_t first_particle,
                      Block& normals) const;

  /// Sizes a path and sets its start. Its noises are then to be filled.
  void begin(Path& path) const;
  void advance(std::size_t step, Path& path);
  void finish(Path& path);
  /// All the steps, then `finish`.
  void evaluate(Path& path);

  /// The Riccati pass about the plan's nominal path, with the log-likelihood multiplied by `temper`.
  void factor(FeedbackGains& plan, const Lanes& temper = Lanes(1));

  /// One step's noises by the plan, given the state that `path` has reached: `step_length` of the way to the
  /// Gaussian's centre, plus the spread that the reference sample gives.
  void steer(std::size_t step, const FeedbackGains& plan, const Path& path, View reference, const Lanes& step_length,
             View noises);
  /// A whole path by the plan, through the true steps.
  void steer(const FeedbackGains& plan, View reference, const Lanes& step_length, Path& path);

  /// The first lane of a plan whose start varies: for each step, the uniforms of `RiccatiStep::follow_shared`.
  std::vector<std::vector<double>> shared_numbers(const FeedbackGains& plan);
  Tape& follow_shared() { return solver(0).follow_shared(); }

  /// The reference sample that `steer` would turn into this path.
  void recover(const FeedbackGains& plan, const Path& path, View reference);

  void add_density(std::size_t step, const FeedbackGains& plan, const Path& path, ProposalDensity& density);
  ProposalDensity density(const FeedbackGains& plan, const Path& path);

  /// The change of the noises by the plan, through the linearised steps: linear in the reference sample.
  void respond(const FeedbackGains& plan, View reference, const Lanes& step_length, Block& change);
  /// Turns a gradient by the last states into one by the noises.
  void pull_back(const Path& path, View by_states, View by_noises);
  /// The gradient of F, for a stretch that is observed at its end alone.
  void gradient(const Path& path, Block& result);
  /// The noises with which the pinned step goes from the path's end to the target.
  void pin_noises(const Path& path, View noises);

 private:
  /// The first step has its own tapes, and the later ones share theirs.
  RiccatiStep& solver(std::size_t step) {
    RiccatiStep*& known = solvers_[step > 0 ? 1 : 0];
    if (known == nullptr) known = &tapes_.solver(family(), stretch_.steps[step], !has_feedback(step));
    return *known;
  }
  [[nodiscard]] bool has_feedback(std::size_t step) const { return step > 0 || stretch_.start_varies; }
  RiccatiTapes::Family& family() { return tapes_.family(has_feedback(steps() - 1) || stretch_.pinned != nullptr); }
  View gains(const FeedbackGains& plan, std::size_t step) { return plan.gains.view(gain_row(step)); }
  std::size_t gain_row(std::size_t step) {
    return step == 0 ? 0 : solver(0).gain_rows() + (step == 1 ? 0 : (step - 1) * solver(1).gain_rows());
  }
  void add_observation(const Observation& observation, View states, const Lanes& temper, bool as_squares = false);
  /// Fills the gains, from the last step to the first. Returns the largest pivot.
  Lanes riccati_pass(FeedbackGains& plan, const Lanes& temper, bool as_squares);

  UnrolledStepper& stepper_;
  Evaluator& evaluator_ = stepper_.evaluator();
  const Unrolled& model_ = stepper_.form();
  RiccatiTapes tapes_;
  bool gaussian_observations_, affine_step_;
  std::array<bool, 2> affine_in_noise_{};  ///< the step, the initial draw

  Stretch stretch_;
  std::array<RiccatiStep*, 2> solvers_{};
  bool is_linear_ = false;
  std::vector<std::size_t> noise_rows_;
  View start_, target_;
  std::size_t lanes_ = 0;
  std::optional<std::vector<std::size_t>> heavy_tailed_;
  FeedbackGains stiff_plan_;
  Block to_go_, other_to_go_, carried_, other_carried_;
};

}  // namespace ipf::impl

#pragma once

// The tapes behind a Gauss-Newton step over a stretch of path, written symbolically so that they cost what the
// model's sparsity needs. Going backward, the cost still to come is a quadratic in the change dx of the state,
// dx' P dx / 2 + p' dx. Eliminating one step's noises from it (a Riccati step) leaves the same form one step earlier,
// and a Gaussian for those noises given dx: the feedback gains. Where P is huge beside the noises' own precision, that
// step cancels, so there is a second, dearer form that keeps the cost as a sum of squares.

#include <memory>

#include "model/graph/elimination.hpp"
#include "model/graph/tape.hpp"
#include "sampling/solver/pin.hpp"

namespace ipf::impl {

/// The variables that hold P and p: the entries of P's upper triangle that can be nonzero, then p.
struct CostToGo {
  /// `pattern[i]` lists the columns j >= i.
  CostToGo(Graph& graph, const std::vector<std::vector<std::size_t>>& pattern);

  /// Reads the rows as a sum of squares: the weights on the diagonal, and the constant terms for p.
  [[nodiscard]] SumOfSquares as_squares() const;
  /// Values for the rows, from the squares of the variables from `first` on.
  [[nodiscard]] Exprs from_squares(const SumOfSquares& squares, std::size_t first) const;

  std::vector<SparseVector> upper;
  Exprs gradient;
  Exprs rows;
};

/// The tapes for one kind of step. Their arguments are in the order given.
class RiccatiStep {
 public:
  /// Without `feedback` the state before the step is fixed, as it is for the first step of a stretch.
  RiccatiStep(const Unrolled& model, const Transition& transition, const CostToGo& to_go, bool feedback);

  [[nodiscard]] std::size_t gain_rows() const { return gains_.size(); }

  /// states, noises, external, cost to go, tallies -> gains, earlier cost to go, tallies.
  /// The tallies are the predicted decrease of F, the number of positive pivots, and the largest pivot.
  Tape backward;
  /// As `backward`, for a cost to go that is a sum of squares.
  Tape& backward_squares(const CostToGo& squares);
  /// gains, nominal states, states, nominal noises, reference, step length -> noises
  Tape steer;
  /// gains, nominal states, states, nominal noises, noises, sums -> sums: of reference^2, log scale and noise^2
  Tape whiten;

  /// For a plan that all lanes share, whose uniforms are its gains, nominal states and nominal noises.
  /// states, reference, whether to follow, sum -> noises, sum + noises^2 - (the reference that gives them)^2
  Tape& follow_shared();
  /// gains, nominal states, states, nominal noises, noises -> reference
  Tape& recover();
  /// gains, nominal states, nominal noises, external, state change, reference, step length
  /// -> noise change, next state change
  Tape& respond();
  /// states, noises, external, gradient by the next states -> gradient by the noises, by the states
  Tape& pull_back();

 private:
  /// The Gaussian of each noise, given the later ones and the state's change.
  struct Conditionals {
    Exprs scales;
    std::vector<SparseVector> multipliers;

    [[nodiscard]] Exprs noise_change(const Exprs& state_change, const Exprs& reference, Expr step_length) const;
    [[nodiscard]] Exprs reference_for(const Exprs& noise_change, const Exprs& state_change) const;
  };

  void compile_backward(const CostToGo& to_go);
  void compile_sampling();

  const Unrolled& model_;
  const Transition& transition_;
  bool feedback_;
  RoughSlopes slopes_;  ///< by the noises, then with feedback by the states
  Exprs gains_, nominal_states_, nominal_noises_;
  Exprs whitened_;             ///< the reference that would give the noises
  Conditionals conditionals_;  ///< in terms of `gains_`
  std::optional<Tape> backward_squares_, follow_shared_, recover_, respond_, pull_back_;
};

/// All the tapes of a model's Riccati pass, each compiled when it is first needed.
class RiccatiTapes {
 public:
  RiccatiTapes(const Unrolled& model, bool has_slopes) : model_(model), has_slopes_(has_slopes) {}

  /// The tapes for stretches of one step, or of several, which fill P in.
  struct Family {
    CostToGo to_go;
    /// states, external, target, temper, cost to go -> cost to go
    std::optional<Tape> add_observation, add_pin;
    std::unique_ptr<RiccatiStep> initial, first, later;
  };

  /// Whether stretches of several steps are affordable: they are dense within each group of coupled states.
  bool can_couple();
  Family& family(bool coupled);
  RiccatiStep& solver(Family& family, const Step& step, bool is_first);
  Tape& add_observation(Family& family);
  Tape& add_pin(Family& family);

  /// Whether the cost to go can be a sum of squares, in the rows of the coupled family.
  bool can_sum_squares();
  /// As `add_observation`, for a cost to go that is a sum of squares.
  Tape& add_squares();

  /// states, external, target, total -> total + the log-density of the pinned step
  Tape& add_pin_log_density();
  /// states, external, target -> the last step's noises
  Tape& pin_noises();
  /// states -> for each curvature term, m rows: its direction times the root of its weight
  Tape& observed_directions();
  const std::vector<CurvatureTerm>& curvature() {
    return curvature_ ? *curvature_ : curvature_.emplace(impl::curvature(model_.channels, model_.states));
  }

 private:
  const Pin& pin() { return pin_ ? *pin_ : pin_.emplace(model_); }
  const std::vector<std::vector<std::size_t>>& coupled_groups();
  Tape expansion(const CostToGo& to_go, Expr neg_log_density, const std::vector<CurvatureTerm>& terms,
                 const Exprs& target);

  const Unrolled& model_;
  bool has_slopes_;  ///< of the step, by the states
  std::optional<std::vector<CurvatureTerm>> curvature_;
  std::optional<std::vector<std::vector<std::size_t>>> groups_;
  std::optional<bool> can_couple_;
  std::optional<Pin> pin_;
  std::array<std::optional<Family>, 2> families_;
  std::optional<Tape> add_squares_, add_pin_log_density_, pin_noises_, observed_directions_;
};

}  // namespace ipf::impl

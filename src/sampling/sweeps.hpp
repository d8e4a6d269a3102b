#pragma once

// The programs behind a Gauss-Newton step over a stretch of path, written symbolically so that they cost what the
// model's sparsity needs. Going backward, the cost still to come is a quadratic in the change dx of the state,
// dx' P dx / 2 + p' dx. Eliminating one step's noises from it (a Riccati step) leaves the same form one step earlier,
// and a Gaussian for those noises given dx: the gains. Where P is huge beside the noises' own precision, that step
// cancels, so there is a second, dearer form that keeps the cost as a sum of squares.

#include <memory>

#include "model/elimination.hpp"
#include "model/model.hpp"
#include "sampling/pin.hpp"

namespace ipf::impl {

/// The variables that hold P and p: the entries of P's upper triangle that can be nonzero, then p.
struct CostToGo {
  /// `pattern[i]` lists the columns j >= i.
  CostToGo(Graph& graph, const std::vector<std::vector<std::size_t>>& pattern);

  /// The same rows, read as a sum of squares: the weights on the diagonal, and the constant terms for p.
  [[nodiscard]] SumOfSquares as_squares() const;
  /// Values for the rows, from the squares of the variables from `first` on.
  [[nodiscard]] Exprs from_squares(const SumOfSquares& squares, std::size_t first) const;

  std::vector<SparseVector> upper;
  Exprs gradient;
  Exprs rows;
};

/// The programs for one kind of step. Their arguments are in the order given.
class StepSolver {
 public:
  /// Without `feedback` the state before the step is fixed, as it is for the first step of a stretch.
  StepSolver(Model& model, const Transition& transition, const CostToGo& to_go, bool feedback);

  [[nodiscard]] std::size_t gain_rows() const { return gains_.size(); }

  /// states, noises, external, cost to go, tallies -> gains, earlier cost to go, tallies.
  /// The tallies are the predicted decrease of F, the number of positive pivots, and the largest pivot.
  Program sweep;
  /// As `sweep`, for a cost to go that is a sum of squares.
  Program& sweep_squares(const CostToGo& squares);
  /// gains, nominal states, states, nominal noises, reference, step length -> noises
  Program steer;
  /// gains, nominal states, states, nominal noises, noises, sums -> sums: of reference^2, log scale and noise^2
  Program whiten;

  /// For a plan that all lanes share, whose uniforms are its gains, nominal states and nominal noises.
  /// states, reference, whether to follow, sum -> noises, sum + noises^2 - (the reference that gives them)^2
  Program& follow_shared();
  /// gains, nominal states, states, nominal noises, noises -> reference
  Program& recover();
  /// gains, nominal states, nominal noises, external, state change, reference, step length
  /// -> noise change, next state change
  Program& respond();
  /// states, noises, external, gradient by the next states -> gradient by the noises, by the states
  Program& pull_back();

 private:
  /// For each noise, given the later ones and the state's change.
  struct Conditionals {
    Exprs scales;
    std::vector<SparseVector> multipliers;

    [[nodiscard]] Exprs noise_change(const Exprs& state_change, const Exprs& reference, Expr step_length) const;
    [[nodiscard]] Exprs reference_for(const Exprs& noise_change, const Exprs& state_change) const;
  };

  void compile_sweep(const CostToGo& to_go);
  void compile_sampling();

  Model& model_;
  const Transition& transition_;
  bool feedback_;
  std::vector<SparseVector> jacobian_;  ///< by the noises, then with feedback by the states
  Exprs gains_;
  Conditionals conditionals_;  ///< of those gains
  std::optional<Program> sweep_squares_, follow_shared_, recover_, respond_, pull_back_;
};

/// All the solver's programs for a model, each compiled when it is first needed.
class Sweeps {
 public:
  explicit Sweeps(Model& model) : model_(model) {}

  /// The programs for stretches of one step, or of several, which fill P in.
  struct Family {
    CostToGo to_go;
    /// states, external, target, temper, cost to go -> cost to go
    std::optional<Program> add_observation, add_pin;
    std::unique_ptr<StepSolver> initial, first, later;
  };

  /// Whether stretches of several steps are affordable: they are dense within each group of coupled states.
  bool can_couple();
  Family& family(bool coupled);
  StepSolver& solver(Family& family, const Step& step, bool is_first);
  Program& add_observation(Family& family);
  Program& add_pin(Family& family);

  /// Whether the cost to go can be a sum of squares, in the rows of the coupled family.
  bool can_sum_squares();
  /// As `add_observation`, for such a sum.
  Program& add_squares();

  /// states, external, target, total -> total - misfit
  Program& subtract_pin_misfit();
  /// states, external, target -> the last step's noises
  Program& pin_noises();
  /// states -> for each curvature term, m rows: its direction times the root of its weight
  Program& observed_directions();
  const std::vector<CurvatureTerm>& curvature();

 private:
  const Pin& pin();
  const std::vector<std::vector<std::size_t>>& coupled_groups();
  Program expansion(const CostToGo& to_go, Expr misfit, const std::vector<CurvatureTerm>& terms, const Exprs& target);

  Model& model_;
  std::optional<std::vector<CurvatureTerm>> curvature_;
  std::optional<std::vector<std::vector<std::size_t>>> groups_;
  std::optional<bool> can_couple_;
  std::optional<Pin> pin_;
  std::array<std::optional<Family>, 2> families_;
  std::optional<Program> add_squares_, subtract_pin_misfit_, pin_noises_, observed_directions_;
};

}  // namespace ipf::impl

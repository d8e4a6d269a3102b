#pragma once

// The stiff scheme takes one implicit Euler step, and two of half the length, and extrapolates from their difference.
// That is of second order, damps fast changes at any step, and keeps linear totals (Hairer and Wanner 1996).

#include "model/arrays/unrolling.hpp"
#include "model/dynamics/dynamics.hpp"
#include "model/graph/derivative.hpp"
#include "model/graph/tape.hpp"

namespace ipf::impl {

/// The scheme's step, written out. Each of its three equations, y = x + h f(y), is solved by one step of Newton's method.
/// Where f is affine that is exact. Elsewhere it starts from the root, which is an input, and so gives the root's slopes.
struct StiffStep {
  static constexpr std::size_t stages = 3;  ///< the first half, the second half, and the whole

  /// The external inputs are not used.
  StiffStep(const Arrays& arrays, const std::vector<StiffEquation>& equations, Graph& graph, Unroller::Inputs given);

  Exprs next;  ///< by the states' rows, before noise and bounds; zero for a state without a drift
  std::size_t widest = 0;  ///< the most states that are solved for together

  // Of the states whose equations are not affine, group after group.
  std::vector<std::size_t> group_ends;
  Exprs start;
  Exprs inputs;  ///< the roots of each stage, then for each group how much of the extrapolation it takes
  std::array<Exprs, stages> corrections;  ///< Newton's, to that stage's root
};

/// Finds the inputs of a `StiffStep` for a batch. They are NaN for a particle whose equations have no root in reach.
class StiffSolver {
 public:
  StiffSolver(const StiffStep& step, const Graph& graph, const Exprs& states, const Exprs& noises);

  View solve(std::span<const double> uniforms, View states, View noises, std::size_t lanes);

 private:
  struct Search {
    double damping = 1;  ///< 0 once it has ended
    double last_size = infinity;
  };

  void improve(View roots, std::size_t group, std::size_t lane, std::size_t iteration, Search& search);
  void limit_extrapolation(std::size_t lanes);
  [[nodiscard]] std::pair<std::size_t, std::size_t> rows_of(std::size_t group) const {
    return {group > 0 ? group_ends_[group - 1] : 0, group_ends_[group]};
  }

  std::vector<std::size_t> group_ends_;
  Tape start_;
  std::array<Tape, StiffStep::stages> corrections_;
  Block inputs_, changes_, last_changes_;
  std::vector<Search> searches_;
};

}  // namespace ipf::impl

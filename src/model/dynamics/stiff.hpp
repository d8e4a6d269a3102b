#pragma once

// The stiff scheme takes one implicit Euler step, and two of half the length, and extrapolates from their difference.
// That is of second order, damps fast changes at any step, and keeps linear totals (Hairer and Wanner 1996).

#include "model/arrays/unrolling.hpp"
#include "model/dynamics/dynamics.hpp"

namespace ipf::impl {

/// The scheme's step, written out. Each of its three equations, y = x + h f(y), takes one step of Newton's method.
/// Where f is linear that is exact. The other states are *searched*: a `StiffSolver` finds their roots and new values,
/// and the formula serves for their slopes. Those are exact unless the solver had to divide the step.
struct StiffStep {
  /// The blocks of `inputs`, each with a row for every searched state. Two single rows follow: how much of the
  /// extrapolation is taken, and whether the formula's slopes can be used.
  enum Part : std::uint8_t { first_half, second_half, whole, result, parts };

  /// The external inputs are not used.
  StiffStep(const Arrays& arrays, const std::vector<StiffEquation>& equations, Graph& graph, Unroller::Inputs given);

  Exprs next;              ///< by the states' rows, before noise and bounds; zero for a state without a drift
  std::size_t widest = 0;  ///< the most states that are solved for together
  Exprs inputs;

  // Of the searched states.
  Exprs start;
  Exprs base, trial;  ///< variables for x and y
  Exprs span;         ///< variables for h and for the time of y, as shares of the step
  Exprs correction;   ///< Newton's, and then the least pivot of its matrix
};

}  // namespace ipf::impl

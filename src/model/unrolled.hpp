#pragma once

#include "model/equations.hpp"
#include "model/program.hpp"

namespace ipf::impl {

/// next = g(states, noises), with independent standard normal noises: one time step, or the initial draw.
struct Transition {
  Exprs noises;
  Exprs next;
};

/// A model with an expression for each element, which the solvers differentiate. Its programs run across particles.
struct Unrolled {
  /// `with_jacobian` adds variables for a plug-in's.
  Unrolled(Equations& equations, Graph& graph, bool with_jacobian);
  /// Of some of the whole's states, or with other channels.
  Unrolled(const Unrolled& whole, Graph& graph, Exprs own_states, Transition own_initial, Transition own_step,
           std::vector<Channel> own_channels);

  Exprs states;
  /// Variables for a plug-in's step, then for its Jacobian.
  Exprs external;
  std::vector<KnownGradient> external_gradients;
  Transition initial, step;
  std::vector<Channel> channels;
  Expr misfit;
  Program draw_initial, advance, subtract_misfit, predict;

 private:
  void add_external(Graph& graph, bool with_jacobian);
  void compile(Graph& graph, const Exprs& misfits, const Exprs& moments);
};

}  // namespace ipf::impl

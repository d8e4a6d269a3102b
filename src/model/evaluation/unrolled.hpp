#pragma once

#include "model/dynamics/stiff.hpp"
#include "model/model.hpp"

namespace ipf::impl {

/// next = g(states, noises), with independent standard normal noises: one time step, or the initial draw.
struct Transition {
  Exprs noises;
  Exprs next;
};

/// A model written out with an expression for each element, so that solvers can see its sparsity and differentiate it.
/// Its cost grows with the arrays. Solvers add their own expressions to its graph.
struct Unrolled {
  /// `external_slopes` adds variables for a plug-in's Jacobian. With `by_lane` the parameters are variables too.
  Unrolled(const Model& model, bool external_slopes, bool by_lane = false);

  [[nodiscard]] const Transition& transition(bool is_initial) const { return is_initial ? initial : step; }
  [[nodiscard]] std::size_t state_count() const { return states.size(); }
  [[nodiscard]] std::size_t noise_count(bool is_initial) const { return transition(is_initial).noises.size(); }
  /// Whether the step is in the graph, and is affine in the states and the noises together.
  [[nodiscard]] bool has_affine_step() const;
  /// A model of some of these states, or with other channels. It shares the graph and the uniforms.
  [[nodiscard]] Unrolled with(Exprs own_states, Transition own_initial, Transition own_step,
                              std::vector<Channel> own_channels) const;

  const Model* whole;
  std::shared_ptr<Graph> graph = std::make_shared<Graph>();
  Exprs states, parameters;
  Exprs external;  ///< variables for a plug-in's step, then for its Jacobian; or the stiff step's inputs
  std::shared_ptr<const StiffStep> stiff;
  std::vector<KnownGradient> external_gradients;
  Transition initial, step;
  std::vector<Channel> channels;
  Expr neg_log_density;  ///< of all the values in a row
  Exprs moments;         ///< each channel's mean, then each one's variance
};

}  // namespace ipf::impl

#pragma once

#include "model/evaluation/unrolled.hpp"

namespace ipf::impl {

/// A last step that must end at a given state. Its transition density, determinant included, takes the place of its
/// noise: with next = mean + B w, F gains -log N(target; mean, B B').
struct Pin {
  explicit Pin(const Unrolled& model);

  /// Whether the step has a density: each state has noise of its own, the step is affine in it, and no floor binds.
  static bool is_possible(const Unrolled& model);

  Exprs target;
  Expr neg_log_density;
  std::vector<CurvatureTerm> curvature;
  Exprs noises;  ///< the smallest that reach the target
};

}  // namespace ipf::impl

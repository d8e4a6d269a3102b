#pragma once

// model/evaluation/ works a model out. An `Evaluator` gives the values of its formulas, `Unrolled` writes them out for
// the solvers, and a `Stepper` moves and weighs particles.

#include "core/memory.hpp"
#include "model/model.hpp"
#include "model/observations/observation.hpp"

namespace ipf::impl {

/// Works out a model's formulas, by loops. It holds their *uniforms*, which are the inputs that all particles share:
/// the parameters, and the time, forcings and data that were last entered.
class Evaluator {
 public:
  /// It begins with the model's own parameters.
  explicit Evaluator(const Model& model);

  [[nodiscard]] const Model& model() const { return model_; }
  /// A copy of the model's, in which more formulas may be derived.
  [[nodiscard]] Arrays& arrays() { return arrays_; }
  [[nodiscard]] std::span<const double> uniforms() const { return uniforms_; }

  void enter_parameters(std::span<const double> parameters);
  [[nodiscard]] std::span<const double> parameters() const;
  /// Enters them, and refuses those that make a noise negative, or the like.
  void check_parameters(std::span<const double> parameters);
  void enter_time(double time, double length);
  void enter_step(const Step& step);
  void enter_row(double time, const Row& row);

  /// The loops, set to the present uniforms and one particle's inputs.
  Loops& loops(Strided states = {}, Strided noises = {}, Strided external = {});
  /// A formula's elements for one particle, or for none if it does not vary.
  std::vector<double> evaluate(Expr formula, std::span<const Expr> indices, Strided states = {});
  /// `count` elements from `first`, of a formula that does not vary.
  std::vector<double> evaluate(Expr formula, std::span<const Expr> indices, std::size_t first, std::size_t count);
  /// Why an element breaks the rule, for the inputs that `loops` was last given; or nothing.
  std::string objection_to(const Requirement& requirement);
  /// Why one of the model's covariances is not one on the row last entered; or nothing.
  [[nodiscard]] std::string objection_to_covariance(std::size_t k) const { return factorings_[k].back().objection; }
  /// Each channel's period; infinite for one that is no angle.
  std::vector<double> periods();

  /// Whether an observation's error may be zero.
  bool allows_exact_values = true;

 private:
  void update_covariances(bool observed);
  void enter_events(std::pair<double, double> times);
  std::string update_stationary();

  const Model& model_;
  Arrays arrays_;
  Loops loops_{arrays_};
  LazyZeros uniforms_;
  std::vector<Covariance::Recent> factorings_;
  std::vector<std::size_t> forcing_slots_;
  std::optional<std::pair<double, double>> entered_;  ///< time and length
  std::vector<std::size_t> event_slots_;              ///< that are not zero
  std::optional<AffineMap> stationary_step_;
  std::optional<Parameters> stationary_for_;  ///< which the uniforms of the stationary start are
};

}  // namespace ipf::impl

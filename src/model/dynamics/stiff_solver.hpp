#pragma once

#include "model/dynamics/stiff.hpp"
#include "model/graph/tape.hpp"

namespace ipf::impl {

/// Finds the inputs of a `StiffStep` for a batch. Each particle divides the step into parts of its own, where the whole
/// would be inaccurate, would pass over growth, or has no root in reach. Its result is NaN if no parts are short
/// enough.
class StiffSolver {
 public:
  StiffSolver(const StiffStep& step, const Graph& graph, const Exprs& states, const Exprs& noises);

  View solve(std::span<const double> uniforms, View states, View noises, std::size_t lanes);

 private:
  /// Times are shares of the step.
  struct Progress {
    double elapsed = 0, length = 1;
    double scale = 0;  ///< the largest state at the step's beginning
    std::size_t tries = 0;
    bool has_failed = false;  ///< in this try
    bool is_searching = false;

    [[nodiscard]] bool is_done() const { return elapsed >= 1; }
  };

  [[nodiscard]] View part(std::size_t which) const { return inputs_.view(which * size_); }
  void correct(View base, View trial);
  void find_roots(StiffStep::Part stage);
  void improve(View roots, std::size_t lane, std::size_t iteration);
  void judge_try(std::size_t lane);
  void prepare_slopes();

  std::size_t size_;
  Tape start_, correction_;
  std::span<const double> uniforms_;
  View states_, noises_;
  std::vector<Progress> lanes_;
  Block inputs_, spans_, changes_;
};

}  // namespace ipf::impl

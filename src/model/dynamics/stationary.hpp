#pragma once

#include "model/dynamics/dynamics.hpp"
#include "model/graph/affine_map.hpp"

namespace ipf::impl {

/// The long-run distribution of the states that start as "stationary", under whole steps with the inputs of the start.
/// Its means and factors are worked out as numbers, into uniforms that the initial draw reads.
class Stationary {
 public:
  /// Refuses a step that is not linear and Gaussian in those states alone.
  Stationary(Symbols& symbols, const Dynamics& step);

  /// Unless the model declares that name.
  static bool is_asked_by(const StateSpec& state, const Symbols& symbols);

  /// Its states, and as many noises, which are the initial draw's first.
  [[nodiscard]] std::size_t size() const { return own_states_.size(); }
  /// An element of the state that begins at this row.
  [[nodiscard]] Expr draw(Arrays& arrays, std::size_t first_row, Expr place) const;

  /// The step of its states, for `update`.
  [[nodiscard]] AffineMap map() const;
  /// From a map that is evaluated at zero. Returns why there is no such distribution, or nothing.
  std::string update(const AffineMap& map, std::span<double> uniforms) const;

 private:
  void unroll(Symbols& symbols, const Dynamics& step);
  void find_groups();
  bool solve(const std::vector<std::size_t>& group, const AffineMap& map, std::span<double> uniforms) const;

  Graph graph_;
  Exprs own_states_, noises_, next_;
  std::map<std::size_t, std::size_t> offsets_;    ///< of each state among the own ones, by its first row
  std::vector<const Formula*> formulas_;          ///< for each own state
  std::vector<std::vector<std::size_t>> groups_;  ///< which are independent of one another
  std::size_t widest_ = 0, first_slot_ = 0;
  std::vector<double> partners_;  ///< for each own state, `widest_` numbers of noises
  ArrayId numbers_ = 0, partner_array_ = 0, noise_array_ = 0;
};

}  // namespace ipf::impl

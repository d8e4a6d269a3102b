#pragma once

#include <set>

#include "model/dynamics/lazy_arrays.hpp"

namespace ipf::impl {

/// The model's draws, as they are made from one set of states: those at a step's start, or those before an event.
class Draws {
 public:
  /// `scope` gives the states. It may use this object, and need not be ready until a draw is read.
  Draws(Symbols& symbols, Dynamics& dynamics, std::function<Scope&()> scope)
      : symbols_(symbols),
        dynamics_(dynamics),
        scope_(std::move(scope)),
        values_(symbols, [this](const Target& target) { return draw(target); }) {}

  /// Numbers a draw's first noise now. Otherwise that is done when it is first read.
  void declare_noise(const std::string& name);
  Expr operator()(const Symbols::Symbol& symbol, Expr place);
  /// NaN if a draw that it uses is, since a comparison or an if() would hide that.
  Expr unless_one_failed(Expr value);

  std::set<std::size_t> used;  ///< by their places in the spec

 private:
  Expr draw(const Target& target);

  Symbols& symbols_;
  Dynamics& dynamics_;
  std::function<Scope&()> scope_;
  LazyArrays values_;
  std::map<std::string, ArrayId> declared_;
  std::set<std::size_t> fallible_;
  std::set<std::uint32_t> fallible_readings_;
};

}  // namespace ipf::impl

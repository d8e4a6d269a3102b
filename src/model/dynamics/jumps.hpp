#pragma once

#include "model/dynamics/draws.hpp"

namespace ipf::impl {

/// What happens to the states at a step's beginning: its resets, and then its events in the order of the config. They
/// are part of every step's formula, and uniforms switch them on. So no method needs to know of them.
class Jumps {
 public:
  Jumps(Symbols& symbols, Dynamics& dynamics);
  ~Jumps();

  /// After those added before.
  void add(const ForcingSpec& event, std::size_t room);
  /// A state's value after them all.
  Expr operator()(const Symbols::Symbol& state, Expr place) const { return latest_(state, place); }
  /// Whether an event makes this draw.
  [[nodiscard]] bool use_draw(std::size_t declaration) const;

 private:
  class Turn;

  Symbols& symbols_;
  Dynamics& dynamics_;
  Scope::Lookup latest_;
  std::vector<std::unique_ptr<Turn>> turns_;
};

}  // namespace ipf::impl

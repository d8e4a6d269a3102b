#pragma once

#include <functional>
#include <map>
#include <optional>

#include "model/symbols.hpp"

namespace ipf::impl {

/// Gives names their meaning at one place in a model, and so turns formulas into graph nodes.
class Scope {
 public:
  using Index = std::optional<long>;  ///< the value of `i`, within an array
  using StateLookup = std::function<Expr(std::size_t row)>;

  struct Bindings {
    StateLookup state;  ///< empty where states may not appear
    StateLookup next;   ///< for next(x); empty where it may not appear
    StateLookup draw;   ///< empty outside a step, where `dt` has no meaning either
    Instant instant = Instant::begin;
    bool columns = false;  ///< whether an undeclared name is a data column
    std::optional<std::size_t>
        extent;  ///< if given, the size that a bare array, or a list indexed by plain i, must have
  };

  Scope(Symbols& symbols, Bindings bindings)
      : symbols_(symbols), graph_(symbols.graph), bindings_(std::move(bindings)) {}

  Expr lower(const Formula& formula, Index index = {}) { return lower(*formula.syntax, formula, index); }

  /// `syntax` is a part of `formula`.
  Expr lower(const Syntax& syntax, const Formula& formula, Index index);

  /// Makes `value` mean the observed value, as it does in a log_density.
  void bind_value(Expr value) { value_ = value; }

  /// The size of the first array that `i` has indexed in this scope, if any.
  [[nodiscard]] std::optional<std::size_t> indexed_size() const { return indexed_size_; }

 private:
  Expr argument(const SyntaxPointer& syntax, const Formula& formula, Index index);
  Expr reference(const Syntax& syntax, const Formula& formula, Index index);
  Expr undeclared(const Syntax& syntax, const Formula& formula, Index index, Index subscript);
  Expr definition(std::size_t declaration, const Formula& use, Index index);
  Expr function(const Syntax& syntax, const Formula& formula, Index index);
  Expr next(const Syntax& syntax, const Formula& formula, Index index);
  Expr within_another_formula(const StateLookup& lookup, std::size_t row);
  Index subscript(const Syntax& syntax, const Formula& formula, Index index);
  std::size_t position(const Symbols::Symbol& symbol, const Syntax& syntax, const Formula& formula, Index index);

  Symbols& symbols_;
  Graph& graph_;
  Bindings bindings_;
  std::map<std::pair<const Syntax*, Index>, Expr> known_;
  std::vector<std::size_t> open_definitions_;
  std::optional<Expr> value_;
  std::size_t depth_ = 0;
  std::size_t index_uses_ = 0;
  std::optional<std::size_t> indexed_size_;
};

/// The value of a formula that uses numbers and pi alone.
double constant_value(const Formula& formula);

}  // namespace ipf::impl

#include "model/scope.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

#include "core/limits.hpp"
#include "core/text.hpp"
#include "model/functions.hpp"

namespace ipf::impl {
namespace {

using Kind = Symbols::Symbol::Kind;

}  // namespace

Expr Scope::lower(const Syntax& syntax, const Formula& formula, Index index) {
  if (syntax.kind == Syntax::Kind::number) return graph_.constant(syntax.number);
  if (syntax.kind == Syntax::Kind::text) {
    formula.refuse(
        fmt::format("{} is text, which serves only to choose rows, as in where = \"site == 'A'\"; a column's name goes "
                    "in `backquotes`",
                    in_quotes(syntax.name)));
  }
  if (++depth_ > limits::expression_depth + 1) {
    formula.refuse(fmt::format("with its definitions it is more than {} operations deep", limits::expression_depth));
  }
  const Expr result =
      syntax.kind == Syntax::Kind::call ? function(syntax, formula, index) : reference(syntax, formula, index);
  --depth_;
  return result;
}

// Traced C++ code shares subexpressions; lowering each use afresh would take exponential time.
Expr Scope::argument(const SyntaxPointer& syntax, const Formula& formula, Index index) {
  if (syntax.use_count() == 1) return lower(*syntax, formula, index);
  const auto found = known_.find({syntax.get(), index});
  if (found != known_.end()) return found->second;
  return known_[{syntax.get(), index}] = lower(*syntax, formula, index);
}

Scope::Index Scope::subscript(const Syntax& syntax, const Formula& formula, Index index) {
  if (syntax.kind != Syntax::Kind::element) return std::nullopt;
  const std::optional<double> value = lower(*syntax.arguments[0], formula, index).constant();
  if (!value || *value != std::floor(*value) || std::abs(*value) > 1e15) {
    formula.refuse(
        fmt::format("the index of {} must be a whole number, made of numbers and i", in_quotes(syntax.name)));
  }
  return static_cast<long>(*value);
}

std::size_t Scope::position(const Symbols::Symbol& symbol, const Syntax& syntax, const Formula& formula, Index index) {
  const std::size_t uses_before = index_uses_;
  Index at = subscript(syntax, formula, index);
  if (!symbol.is_array) {
    if (at) formula.refuse(in_quotes(syntax.name) + " is not an array; drop the index");
    return symbol.first;
  }
  const auto size = static_cast<long>(symbol.size);
  const bool elementwise = !at || (symbol.kind == Kind::parameter && syntax.arguments[0]->name == "i");
  if (elementwise && bindings_.extent.value_or(symbol.size) != symbol.size) {
    formula.refuse(fmt::format("{} has {} elements, but {} are needed here; make the sizes agree",
                               in_quotes(syntax.name), symbol.size, *bindings_.extent));
  }
  if (!at) {
    if (!index)
      formula.refuse(fmt::format("{} is an array; give an index, as in {}[0]", in_quotes(syntax.name), syntax.name));
    at = index;
    ++index_uses_;
  }
  if (index_uses_ != uses_before) {
    indexed_size_ = indexed_size_.value_or(symbol.size);
  } else if (syntax.arguments[0]->kind == Syntax::Kind::number && *at >= size) {
    formula.refuse(
        fmt::format("{} has no element {}; its indices run from 0 to {}", in_quotes(syntax.name), *at, size - 1));
  }
  return symbol.first + static_cast<std::size_t>((*at % size + size) % size);
}

Expr Scope::reference(const Syntax& syntax, const Formula& formula, Index index) {
  const Symbols::Symbol* symbol = syntax.kind == Syntax::Kind::column ? nullptr : symbols_.find(syntax.name);
  if (symbol == nullptr) return undeclared(syntax, formula, index, subscript(syntax, formula, index));
  if (symbol->kind == Kind::definition) {
    const std::size_t uses_before = index_uses_;
    const Index at = subscript(syntax, formula, index);
    const bool fixed_element = at && index_uses_ == uses_before;
    const std::optional<std::size_t> size_before = indexed_size_;
    const std::optional<std::size_t> extent = std::exchange(bindings_.extent, at ? std::nullopt : bindings_.extent);
    const Expr result = definition(symbol->declaration, formula, at ? at : index);
    bindings_.extent = extent;
    if (fixed_element) indexed_size_ = size_before;
    return result;
  }
  if (symbol->kind == Kind::draw && !bindings_.draw) {
    formula.refuse(in_quotes(syntax.name) +
                   " is a draw, which exists only within a step; add it to a state, and use that");
  }
  const std::size_t at = position(*symbol, syntax, formula, index);
  if (symbol->kind == Kind::parameter) {
    symbols_.parameter_used[symbol->declaration] = true;
    const ParameterSpec& parameter = symbols_.spec.parameters[symbol->declaration];
    return parameter.is_structural ? graph_.constant(parameter.values[0]) : graph_.uniform(at);
  }
  if (!bindings_.state)
    formula.refuse(in_quotes(syntax.name) + " cannot be used here; use data columns, parameters and numbers");
  if (symbol->kind == Kind::draw) return within_another_formula(bindings_.draw, at);
  if (symbol->kind == Kind::forcing)
    return graph_.uniform(symbols_.forcing_slot(symbol->declaration, bindings_.instant));
  return bindings_.state(at);
}

Expr Scope::undeclared(const Syntax& syntax, const Formula& formula, Index index, Index subscript) {
  if (syntax.kind == Syntax::Kind::name) {
    if (syntax.name == "value" && value_) return *value_;
    if (syntax.name == "pi") return graph_.constant(std::numbers::pi);
    if (syntax.name == "t") {
      return graph_.uniform(Symbols::time_slot) +
             0.5 * static_cast<double>(bindings_.instant) * graph_.uniform(Symbols::step_slot);
    }
    if (syntax.name == "dt" && bindings_.draw) return graph_.uniform(Symbols::step_slot);
    if (syntax.name == "i" && index) {
      ++index_uses_;
      return graph_.constant(static_cast<double>(*index));
    }
  }
  if (!bindings_.columns)
    formula.refuse("undefined name " + in_quotes(syntax.name) + suggestion(syntax.name, symbols_.names()));
  return symbols_.column(subscript ? fmt::format("{}[{}]", syntax.name, *subscript) : syntax.name, formula);
}

Expr Scope::definition(std::size_t declaration, const Formula& use, Index index) {
  const std::vector<DefinitionSpec>& definitions = symbols_.spec.definitions;
  const Formula& formula = definitions[declaration].formula;
  if (const auto found = known_.find({formula.syntax.get(), index}); found != known_.end()) return found->second;
  auto open = std::find(open_definitions_.begin(), open_definitions_.end(), declaration);
  if (open != open_definitions_.end()) {
    std::string cycle;
    for (; open != open_definitions_.end(); ++open) cycle += definitions[*open].name + " -> ";
    use.refuse("circular definition: " + cycle + definitions[declaration].name +
               "; one of these must not use the others");
  }
  symbols_.definition_used[declaration] = true;
  open_definitions_.push_back(declaration);
  const Expr result = lower(formula, index);
  open_definitions_.pop_back();
  return known_[{formula.syntax.get(), index}] = result;
}

Expr Scope::next(const Syntax& syntax, const Formula& formula, Index index) {
  if (!bindings_.next)
    formula.refuse("next() belongs in a state's drift, next or noise; elsewhere write the state's name");
  const Syntax& target = *syntax.arguments[0];
  const bool is_reference = target.kind == Syntax::Kind::name || target.kind == Syntax::Kind::element;
  const Symbols::Symbol* symbol = is_reference ? symbols_.find(target.name) : nullptr;
  if (syntax.arguments.size() != 1 || symbol == nullptr || symbol->kind != Kind::state) {
    formula.refuse("next() takes the name of one state");
  }
  return within_another_formula(bindings_.next, position(*symbol, target, formula, index));
}

// The other formula may use the same definitions without being circular.
Expr Scope::within_another_formula(const StateLookup& lookup, std::size_t row) {
  auto suspended = std::exchange(open_definitions_, {});
  const Expr result = lookup(row);
  open_definitions_ = std::move(suspended);
  return result;
}

Expr Scope::function(const Syntax& syntax, const Formula& formula, Index index) {
  if (syntax.name == "next") return next(syntax, formula, index);
  const auto found = functions().find(syntax.name);
  if (found == functions().end()) {
    std::vector<std::string> names;
    for (const auto& [name, function] : functions()) {
      if (is_identifier(name) && name != "negate") names.push_back(name);
    }
    formula.refuse("unknown function " + in_quotes(syntax.name) + suggestion(syntax.name, names));
  }
  if (syntax.arguments.size() != found->second.arguments) {
    formula.refuse(fmt::format("{}() takes {} argument(s), not {}", syntax.name, found->second.arguments,
                               syntax.arguments.size()));
  }
  Exprs arguments;
  for (const SyntaxPointer& each : syntax.arguments) arguments.push_back(argument(each, formula, index));
  return found->second.build(arguments);
}

double constant_value(const Formula& formula) {
  const ModelSpec nothing;
  Graph graph;
  Symbols symbols(nothing, graph);
  const std::optional<double> value = Scope(symbols, {}).lower(formula).constant();
  if (!value || !std::isfinite(*value)) formula.refuse("it must come to a finite number");
  return *value;
}

}  // namespace ipf::impl

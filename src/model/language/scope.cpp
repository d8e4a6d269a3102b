#include "model/language/scope.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

#include "core/limits.hpp"
#include "core/text.hpp"
#include "model/graph/functions.hpp"

namespace ipf::impl {

std::size_t index_number(const std::string& name) {
  return name == "i" ? 0 : (name == "j" ? 1 : (name == "k" ? 2 : 3));
}

Scope::Lookup Scope::given_states(Symbols& symbols) {
  return [&symbols](const Symbol& state, Expr place) { return symbols.arrays.read(state.array, place); };
}

void Scope::require(const Requirement& requirement) {
  if (is_trial_) return;
  symbols_.require(requirement);
  if (requirement.value.constancy() > Constancy::fixed) requirements.push_back(requirement);
}

Expr Scope::lower(const Syntax& syntax, const Context& context) {
  if (syntax.kind == Syntax::Kind::number) return graph_.constant(syntax.number);
  if (syntax.kind == Syntax::Kind::text) {
    context.formula.refuse(fmt::format(
        "{} is text, which serves only as a label, as in x['A'], or to compare with a column or an index, as in "
        "site == 'A'; a column's name goes in `backquotes`",
        in_quotes(syntax.name)));
  }
  if (++depth_ > limits::expression_depth + 1) {
    context.formula.refuse(
        fmt::format("with its definitions it is more than {} operations deep", limits::expression_depth));
  }
  const Expr result = syntax.kind == Syntax::Kind::call ? function(syntax, context) : reference(syntax, context);
  --depth_;
  return result;
}

Scope::Key Scope::key_of(const Syntax& syntax, const Context& context) {
  Key key{&syntax, {context.locals != nullptr ? context.locals->index.value.id : 0}};
  for (std::size_t k = 1; const BoundIndex& index : context.indices) {
    key.second[k++] = index.value.graph != nullptr ? index.value.id + 1 : 0;
    key.second[k++] = 2 * index.length + (index.is_nameless ? 1 : 0);
    key.second[k++] = reinterpret_cast<std::uintptr_t>(index.labels.get());
  }
  return key;
}

// Traced C++ code shares subexpressions; lowering each use afresh would take exponential time.
Expr Scope::argument(const SyntaxPointer& syntax, const Context& context) {
  if (syntax.use_count() == 1) return lower(*syntax, context);
  const Key key = key_of(*syntax, context);
  const auto found = known_.find(key);
  return found != known_.end() ? found->second : known_[key] = lower(*syntax, context);
}

std::optional<BoundIndex> Scope::index_named(const Syntax& syntax, const Context& context) const {
  if (syntax.kind != Syntax::Kind::name) return std::nullopt;
  for (const Local* local = context.locals; local != nullptr; local = local->outer) {
    if (local->name == syntax.name) return local->index;
  }
  const std::size_t which = index_number(syntax.name);
  if (which >= context.indices.size() || symbols_.find(syntax.name) != nullptr) return std::nullopt;
  return context.indices[which].value.graph != nullptr && !context.indices[which].is_nameless
             ? std::optional(context.indices[which])
             : std::nullopt;
}

Expr Scope::reference(const Syntax& syntax, const Context& context) {
  if (const std::optional<BoundIndex> index = index_named(syntax, context)) return index->value;
  const Symbol* symbol = syntax.kind == Syntax::Kind::column ? nullptr : symbols_.find(syntax.name);
  if (symbol == nullptr) return undeclared(syntax, context);
  if (symbol->kind == Symbol::Kind::definition)
    return definition(symbol->declaration, context.formula, definition_indices(*symbol, syntax, context));
  if (symbol->kind == Symbol::Kind::draw && !bindings_.draw) {
    context.formula.refuse(in_quotes(syntax.name) +
                           " is a draw, which exists only within a step; add it to a state, and use that");
  }
  const Expr place = place_in(*symbol, syntax, context);
  if (symbol->kind == Symbol::Kind::parameter) {
    symbols_.parameter_used[symbol->declaration] = true;
    if (!symbol->axes.empty()) return symbols_.arrays.read(symbol->array, place);
    const ParameterSpec& parameter = symbols_.spec.parameters[symbol->declaration];
    return parameter.is_structural ? graph_.constant(parameter.values[0])
                                   : graph_.uniform(symbol->first, Constancy::fixed);
  }
  if (symbol->kind == Symbol::Kind::event) {
    const Expr value = bindings_.event ? bindings_.event(*symbol, place) : Expr();
    if (value.graph == nullptr)
      context.formula.refuse(in_quotes(syntax.name) + " is an event, which has a value only in its own `set`");
    return value;
  }
  if (!bindings_.state)
    context.formula.refuse(in_quotes(syntax.name) + " cannot be used here; use data columns, parameters and numbers");
  if (symbol->kind == Symbol::Kind::draw) return within_another_formula(bindings_.draw, *symbol, place);
  if (symbol->kind == Symbol::Kind::state) return within_another_formula(bindings_.state, *symbol, place);
  const auto at = [&](Instant instant) {
    const auto later = static_cast<ArrayId>(instant);
    return symbol->axes.empty() ? graph_.uniform(symbol->first + later)
                                : symbols_.arrays.read(symbol->array + later, place);
  };
  if (!bindings_.elapsed) return at(bindings_.instant);
  const Expr past_middle = -1 + 2 * *bindings_.elapsed;
  const Expr middle = at(Instant::middle);
  return middle + past_middle * select(less(past_middle, graph_.constant(0)), middle - at(Instant::begin),
                                       at(Instant::end) - middle);
}

Expr Scope::undeclared(const Syntax& syntax, const Context& context) {
  if (syntax.kind == Syntax::Kind::name) {
    if (syntax.name == "value" && value_) return *value_;
    if (syntax.name == "pi") return graph_.constant(std::numbers::pi);
    if (syntax.name == "t") {
      return graph_.uniform(Symbols::time_slot) +
             bindings_.elapsed.value_or(graph_.constant(0.5 * static_cast<double>(bindings_.instant))) *
                 graph_.uniform(Symbols::step_slot);
    }
    if (syntax.name == "dt" && bindings_.draw) return graph_.uniform(Symbols::step_slot);
  }
  if (bindings_.columns) return column(syntax, context);
  const std::string cause = "undefined name " + in_quotes(syntax.name) + suggestion(syntax.name, symbols_.names());
  if (bindings_.state) throw UndefinedInput(context.formula, syntax.name, cause);
  context.formula.refuse(cause);
}

Expr Scope::definition(std::size_t declaration, const Formula& use, const Indices& indices) {
  const std::vector<DefinitionSpec>& definitions = symbols_.spec.definitions;
  const Context context{definitions[declaration].formula, indices};
  const Key key = key_of(*context.formula.syntax, context);
  if (const auto found = known_.find(key); found != known_.end()) return found->second;
  auto open = std::find(open_definitions_.begin(), open_definitions_.end(), declaration);
  if (open != open_definitions_.end()) {
    std::string cycle;
    for (; open != open_definitions_.end(); ++open) cycle += definitions[*open].name + " -> ";
    use.refuse("circular definition: " + cycle + definitions[declaration].name +
               "; one of these must not use the others");
  }
  symbols_.definition_used[declaration] = true;
  open_definitions_.push_back(declaration);
  const Expr result = lower(*context.formula.syntax, context);
  open_definitions_.pop_back();
  return known_[key] = result;
}

Expr Scope::next(const Syntax& syntax, const Context& context) {
  if (!bindings_.next)
    context.formula.refuse("next() belongs in a state's drift, next or noise; elsewhere write the state's name");
  const Syntax& target = *syntax.arguments[0];
  const bool is_reference = target.kind == Syntax::Kind::name || target.kind == Syntax::Kind::element;
  const Symbol* symbol = is_reference ? symbols_.find(target.name) : nullptr;
  if (syntax.arguments.size() != 1 || symbol == nullptr || symbol->kind != Symbol::Kind::state)
    context.formula.refuse("next() takes the name of one state");
  return within_another_formula(bindings_.next, *symbol, place_in(*symbol, target, context));
}

// The other formula may use the same definitions without being circular.
Expr Scope::within_another_formula(const Lookup& lookup, const Symbol& symbol, Expr place) {
  auto suspended = std::exchange(open_definitions_, {});
  const Expr result = lookup(symbol, place);
  open_definitions_ = std::move(suspended);
  return result;
}

std::optional<Expr> Scope::comparison_with_text(const Syntax& syntax, const Context& context) {
  if (syntax.name != "==" && syntax.name != "!=") return std::nullopt;
  const std::size_t side = syntax.arguments[0]->kind == Syntax::Kind::text ? 0 : 1;
  const Syntax& text = *syntax.arguments[side];
  const Syntax& other = *syntax.arguments[1 - side];
  if (text.kind != Syntax::Kind::text) return std::nullopt;
  if (is_trial_) return graph_.uniform(Symbols::time_slot);
  const bool is_undeclared =
      other.kind == Syntax::Kind::column || (other.kind == Syntax::Kind::name && symbols_.find(other.name) == nullptr);
  Expr same;
  if (const std::optional<BoundIndex> index = index_named(other, context)) {
    const std::optional<std::size_t> found = index->labels ? index->labels->find(text.name) : std::nullopt;
    if (!found) {
      context.formula.refuse(fmt::format("{} has no label {}{}", other.name, in_quotes(text.name),
                                         index->labels ? suggestion(text.name, index->labels->names()) : ""));
    }
    same = call(Op::equal, index->value, graph_.constant(static_cast<double>(found.value_or(0))));
  } else if (is_undeclared && bindings_.columns) {
    same = symbols_.column_holds(other.name, text.name, context.formula);
  } else {
    return std::nullopt;
  }
  return syntax.name == "==" ? same : 1 - same;
}

Expr Scope::function(const Syntax& syntax, const Context& context) {
  if (const std::optional<Expr> compared = comparison_with_text(syntax, context)) return *compared;
  if (syntax.name == "next") return next(syntax, context);
  if (syntax.name == "sum") return sum(syntax, context);
  if (syntax.name == "at") return interpolate(syntax, context);
  const auto found = functions().find(syntax.name);
  if (found == functions().end()) {
    std::vector<std::string> names{"sum", "at"};
    for (const auto& [name, function] : functions()) {
      if (is_identifier(name) && name != "negate") names.push_back(name);
    }
    context.formula.refuse("unknown function " + in_quotes(syntax.name) + suggestion(syntax.name, names));
  }
  if (syntax.arguments.size() != found->second.arguments) {
    context.formula.refuse(fmt::format("{}() takes {} argument(s), not {}", syntax.name, found->second.arguments,
                                       syntax.arguments.size()));
  }
  Exprs arguments;
  for (const SyntaxPointer& each : syntax.arguments) arguments.push_back(argument(each, context));
  return found->second.build(arguments);
}

double constant_value(const Formula& formula) {
  const ModelSpec nothing;
  Symbols symbols(nothing);
  const std::optional<double> value = Scope(symbols, {}).lower(formula).constant();
  if (!value || !std::isfinite(*value)) formula.refuse("it must come to a finite number");
  return *value;
}

}  // namespace ipf::impl

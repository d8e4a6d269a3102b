#include "model/symbols.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/limits.hpp"
#include "core/text.hpp"
#include "model/scope.hpp"

namespace ipf::impl {

std::string Requirement::objection(double number) const {
  if (!std::isfinite(number)) return fmt::format("{} is {}; it must be a finite number", what, round_trip(number));
  if (rule == Rule::not_negative && number < 0)
    return fmt::format("{} is negative ({}); it must be 0 or more", what, number);
  if (rule == Rule::positive && number <= 0) return fmt::format("{} is {}; it must be positive", what, number);
  if (rule == Rule::whole && (number < 0 || number != std::floor(number)))
    return fmt::format("{} is {}; it must be a whole number, 0 or more", what, number);
  if (rule == Rule::probability && (number < 0 || number > 1))
    return fmt::format("{} is {}; it must be between 0 and 1", what, number);
  return "";
}

Symbols::Symbols(const ModelSpec& model_spec, Graph& model_graph)
    : spec(model_spec),
      graph(model_graph),
      definition_used(spec.definitions.size()),
      parameter_used(spec.parameters.size()) {
  for (std::size_t k = 0; const ParameterSpec& parameter : spec.parameters) {
    declare(parameter.name, parameter.origin,
            {Symbol::Kind::parameter, k++, first_forcing_slot_, parameter.values.size(), parameter.is_array});
    first_forcing_slot_ += parameter.values.size();
  }
  for (std::size_t k = 0; const DefinitionSpec& definition : spec.definitions) {
    declare(definition.name, definition.formula.origin, {Symbol::Kind::definition, k++});
  }
  for (std::size_t k = 0; const ForcingSpec& forcing : spec.forcings) {
    declare(forcing.name, forcing.origin, {Symbol::Kind::forcing, k++});
  }
  for (std::size_t k = 0; const StateSpec& state : spec.states) {
    const std::size_t size = state.size.value_or(1);
    if (size > limits::states - state_names.size())
      state.origin.refuse("a model may have at most {} states", limits::states);
    declare(state.name, state.origin, {Symbol::Kind::state, k++, state_names.size(), size, state.size.has_value()});
    for (std::size_t i = 0; i < size; ++i) state_names.push_back(state.size ? element_name(state.name, i) : state.name);
  }
  declare_draws();
}

// In order of name, so that the config's order changes nothing.
void Symbols::declare_draws() {
  std::map<std::string, std::size_t> by_name;
  for (std::size_t k = 0; const DrawSpec& draw : spec.draws) {
    declare(draw.name, draw.distribution.origin, {Symbol::Kind::draw, k});
    by_name[draw.name] = k++;
  }
  // One may be an array through another, so this goes on until no more become arrays.
  const Expr anything = spec.draws.empty() ? Expr() : graph.variables(1)[0];
  const auto lookup = [anything](std::size_t /*row*/) { return anything; };
  for (bool again = true; std::exchange(again, false);) {
    for (const DrawSpec& draw : spec.draws) {
      Scope trial(*this, {.state = lookup, .next = lookup, .draw = lookup});
      try {
        for (const SyntaxPointer& argument : draw.distribution.syntax->arguments)
          trial.lower(*argument, draw.distribution, 0);
      } catch (const InputError&) {
        continue;  // it may index a draw that is not yet an array; a real fault shows when the step is built
      }
      Symbol& symbol = symbols_.at(draw.name);
      if (symbol.is_array || !trial.indexed_size()) continue;
      symbol.is_array = again = true;
      symbol.size = trial.indexed_size().value_or(1);
    }
  }
  for (const auto& [name, k] : by_name) {
    Symbol& symbol = symbols_.at(name);
    symbol.first = std::exchange(draw_count, draw_count + symbol.size);
  }
}

void Symbols::declare(const std::string& name, const Origin& origin, Symbol symbol) {
  if (!is_identifier(name))
    origin.refuse("{} cannot be a name; use letters, digits and _, and start with a letter", in_quotes(name));
  if (name == "t" || name == "pi") origin.refuse("{} is built in; choose another name", in_quotes(name));
  if (!symbols_.emplace(name, symbol).second) {
    origin.refuse("{} is declared twice; parameters, definitions, forcings, states and draws need distinct names",
                  in_quotes(name));
  }
}

const Symbols::Symbol* Symbols::find(const std::string& name) const {
  const auto found = symbols_.find(name);
  return found == symbols_.end() ? nullptr : &found->second;
}

std::vector<std::string> Symbols::names() const {
  std::vector<std::string> result;
  result.reserve(symbols_.size());
  for (const auto& [name, symbol] : symbols_) result.push_back(name);
  return result;
}

Expr Symbols::column(const std::string& name, const Formula& use) {
  const auto [entry, added] = column_index_.emplace(name, columns.size());
  if (added) {
    columns.push_back({name, row_size_, use});
    column_of_node_[extend_row().id] = entry->second;
  }
  return graph.uniform(first_row_slot() + columns[entry->second].position);
}

std::vector<std::size_t> Symbols::columns_in(std::span<const Expr> exprs) const {
  std::vector<std::size_t> found;
  if (columns.empty()) return found;
  for (const std::uint32_t id : graph.reachable(exprs)) {
    if (const auto column = column_of_node_.find(id); column != column_of_node_.end()) found.push_back(column->second);
  }
  return found;
}

bool Symbols::is_fixed(Expr expr) const {
  return !expr.varies() && std::ranges::none_of(graph.reachable({&expr, 1}), [this](std::uint32_t id) {
    const Graph::Node& node = graph[id];
    return node.kind == Graph::Kind::uniform &&
           (node.operands[0] <= step_slot || node.operands[0] >= first_forcing_slot_);
  });
}

void Symbols::require(const Requirement& requirement) {
  const auto same = [&](const Requirement& other) {
    return other.value == requirement.value && other.rule == requirement.rule;
  };
  constexpr std::size_t recent = 8;  // the elements of an array repeat the same few
  if (std::ranges::any_of(std::span(requirements).last(std::min(recent, requirements.size())), same)) return;
  if (is_fixed(requirement.value)) requirements.push_back(requirement);
}

}  // namespace ipf::impl

#include "model/language/symbols.hpp"

#include <utility>

#include "core/limits.hpp"
#include "core/text.hpp"
#include "model/language/scope.hpp"

namespace ipf::impl {

Symbols::Symbols(const ModelSpec& model_spec)
    : spec(model_spec), definition_used(spec.definitions.size()), parameter_used(spec.parameters.size()) {
  for (std::size_t k = 0; const ParameterSpec& parameter : spec.parameters) {
    Symbol& symbol = declare(parameter.name, parameter.origin, {Symbol::Kind::parameter, k++, parameter.axes});
    if (parameter.axes.empty()) {
      symbol.first = add_slots(1);
    } else {  // no fit can change these, so their zeros may vanish
      symbol.array = arrays.add({.kind = Array::Kind::constants,
                                 .size = symbol.size(),
                                 .constants = parameter.values,
                                 .constancy = Constancy::known});
    }
  }
  for (std::size_t k = 0; const DefinitionSpec& definition : spec.definitions)
    declare(definition.name, definition.formula.origin, {Symbol::Kind::definition, k++});
  for (std::size_t k = 0; const ForcingSpec& forcing : spec.forcings) {
    Symbol& symbol = declare(forcing.name, forcing.origin,
                             {forcing.is_event() ? Symbol::Kind::event : Symbol::Kind::forcing, k++, forcing.axes});
    if (forcing.is_event()) continue;
    symbol.first = add_slots(3 * symbol.size());
    symbol.array = uniform_array(symbol.first, symbol.size());
    for (const std::size_t later : {1, 2}) uniform_array(symbol.first + later * symbol.size(), symbol.size());
  }
  for (std::size_t k = 0; const StateSpec& state : spec.states) {
    if (state.size() > limits::states - state_count)
      state.origin.refuse("a model may have at most {} states", limits::states);
    Symbol& symbol = declare(state.name, state.origin,
                             {Symbol::Kind::state, k++, state.axes, state_count,
                              arrays.add({Array::Kind::states, state.size(), state_count})});
    if (!state.land.empty())
      symbol.land = arrays.add({.kind = Array::Kind::constants,
                                .size = state.size(),
                                .constants = state.land,
                                .constancy = Constancy::known});
    state_count += state.size();
  }
  for (std::size_t rules = reset_rules(spec).size(); rules > 1; --rules) reset_slots.push_back(add_slots(1));
  declare_draws();
}

void Symbols::declare_draws() {
  for (std::size_t k = 0; const DrawSpec& draw : spec.draws)
    declare(draw.name, draw.distribution.origin, {Symbol::Kind::draw, k++});
  // One may be an array through another, so this goes on until no more become arrays.
  for (bool again = true; std::exchange(again, false);) {
    for (const DrawSpec& draw : spec.draws) {
      Axes& axes = symbols_.at(draw.name).axes;
      try {
        if (axes.empty()) again |= !(axes = axes_in(Scope::coverage(*this, draw.distribution))).empty();
      } catch (const InputError&) {
        continue;  // it may index a draw that is not yet an array; a real fault shows when the step is built
      }
    }
  }
}

Symbols::Symbol& Symbols::declare(const std::string& name, const Origin& origin, Symbol symbol) {
  if (!is_identifier(name))
    origin.refuse("{} cannot be a name; use letters, digits and _, and start with a letter", in_quotes(name));
  if (name == "t" || name == "pi") origin.refuse("{} is built in; choose another name", in_quotes(name));
  const auto [entry, is_new] = symbols_.emplace(name, std::move(symbol));
  if (!is_new) {
    origin.refuse(
        "{} is declared twice; parameters, definitions, forcings, events, states and draws need distinct names",
        in_quotes(name));
  }
  return entry->second;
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

Exprs Symbols::indices_for(const Axes& axes) {
  std::vector<std::size_t> lengths;
  for (const Axis& axis : axes) lengths.push_back(axis.length);
  return arrays.indices(lengths);
}

std::size_t Symbols::add_slots(std::size_t count) { return std::exchange(slot_count_, slot_count_ + count); }

ArrayId Symbols::uniform_array(std::size_t first_slot, std::size_t count) {
  return arrays.add(
      {.kind = Array::Kind::uniforms, .size = count, .first = first_slot, .constancy = Constancy::shared});
}

Expr Symbols::column(const std::string& name, const Axes& axes, Expr place, const Formula& use) {
  const auto [entry, is_new] = column_index_.try_emplace({name, axes.size(), place.id}, columns.size());
  if (is_new) {
    const Exprs indices = arrays.indices_in(place);
    const std::size_t count = arrays.count(indices);
    const std::size_t slot = add_slots(count);
    columns.push_back({{name, axes, {static_cast<long>(place.constant().value_or(0))}}, use});
    column_inputs.push_back(
        {place, indices, slot,
         indices.empty() ? graph.uniform(slot) : arrays.read(uniform_array(slot, count), arrays.place(indices))});
    column_of_slot_[slot] = entry->second;
  }
  return column_inputs[entry->second].input;
}

Expr Symbols::column_holds(const std::string& name, const std::string& text, const Formula& use) {
  const Expr input = column(name, {}, graph.constant(Arrays::beyond_wall), use);  // apart from its use as a number
  Column& found = columns[column_of_slot_.at(graph[input.id].operands[0])];
  found.is_compared = true;
  std::vector<std::string> texts = found.labels ? found.labels->names() : std::vector<std::string>();
  const auto index = static_cast<std::size_t>(std::ranges::find(texts, text) - texts.begin());
  if (index == texts.size()) texts.push_back(text);
  found.labels = std::make_shared<Labels>(std::move(texts), use.origin);
  return call(Op::equal, input, graph.constant(static_cast<double>(index)));
}

std::optional<std::size_t> Symbols::column_of(const Graph::Node& node) const {
  const bool is_element = node.kind == Graph::Kind::element && arrays[node.operands[1]].kind == Array::Kind::uniforms;
  if (!is_element && node.kind != Graph::Kind::uniform) return std::nullopt;
  const auto found = column_of_slot_.find(is_element ? arrays[node.operands[1]].first : node.operands[0]);
  return found == column_of_slot_.end() ? std::nullopt : std::optional(found->second);
}

std::vector<std::size_t> Symbols::columns_in(const Exprs& exprs) const {
  std::set<std::size_t> found;
  if (columns.empty()) return {};
  arrays.walk(exprs, [&](const Graph::Node& node) {
    if (const std::optional<std::size_t> index = column_of(node)) found.insert(*index);
  });
  return {found.begin(), found.end()};
}

void Symbols::require(const Requirement& requirement) {
  if (const std::optional<double> number = requirement.value.constant();
      number && requirement.rule != Requirement::Rule::inexact) {
    if (const std::string objection = requirement.objection(*number); !objection.empty())
      requirement.formula->refuse(objection);
  } else if (requirement.value.constancy() <= Constancy::fixed &&
             required_.emplace(requirement.value.id, requirement.rule, requirement.high).second) {
    requirements.push_back(requirement);
  }
}

}  // namespace ipf::impl

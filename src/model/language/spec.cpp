#include "model/language/spec.hpp"

#include <algorithm>
#include <map>
#include <set>

#include "core/block.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

void follow_labels(ParameterSpec& parameter, std::size_t which, const LabelledAxis& leader) {
  Axis& axis = parameter.axes[which];
  std::vector<std::size_t> stored;
  for (const std::string& label : leader.axis.labels->names()) {
    const std::optional<std::size_t> found = axis.labels->find(label);
    if (!found) {
      parameter.origin.refuse("it has no value for {}, which is a label of {}{}", in_quotes(label), leader.owner,
                              suggestion(label, axis.labels->names()));
    }
    stored.push_back(found.value_or(0));
  }
  const std::size_t inner =
      element_count({parameter.axes.begin() + static_cast<long>(which) + 1, parameter.axes.end()});
  std::vector<double> values;
  for (std::size_t first = 0; first < parameter.values.size(); first += axis.length * inner) {
    for (const std::size_t index : stored)
      std::copy_n(&parameter.values[first + index * inner], inner, std::back_inserter(values));
  }
  parameter.values = std::move(values);
  axis = leader.axis;
}

}  // namespace

void ForcingSpec::at(double time, double* result) const {
  if (delivered) return delivered->at(time, result);
  const std::size_t count = element_count(axes);
  if (times.empty()) return void(std::fill_n(result, count, not_a_number));
  // Most series are evenly spaced, so a guess spares the search.
  const double place = (time - times.front()) / (times.back() - times.front()) * static_cast<double>(times.size() - 1);
  std::size_t after =
      place > 0 && place < static_cast<double>(times.size() - 1) ? static_cast<std::size_t>(place) + 1 : 0;
  if (after == 0 || times[after - 1] > time || times[after] <= time)
    after = static_cast<std::size_t>(std::upper_bound(times.begin(), times.end(), time) - times.begin());
  const double* earlier = &values[(after > 0 ? after - 1 : 0) * count];
  if (after == 0 || after == times.size() || holds) return void(std::copy_n(earlier, count, result));
  const double share = (time - times[after - 1]) / (times[after] - times[after - 1]);
  for (std::size_t k = 0; k < count; ++k) result[k] = earlier[k] + share * (earlier[count + k] - earlier[k]);
}

void ForcingSpec::add_occurrence(double time, std::size_t element, double value) {
  const auto later = std::ranges::upper_bound(times, time);
  values.insert(values.begin() + 2 * (later - times.begin()), {static_cast<double>(element), value});
  times.insert(later, time);
}

std::string ResetRule::describe() const {
  if (every > 0) return "every " + round_trip(every);
  return observation.empty() ? "after each time" : "after each value of " + observation;
}

std::vector<ResetRule> reset_rules(const ModelSpec& model) {
  std::vector<ResetRule> rules(1);
  for (const StateSpec& state : model.states) {
    if (state.reset && std::ranges::count(rules, *state.reset) == 0) rules.push_back(*state.reset);
  }
  return rules;
}

bool has_totals(const ModelSpec& model) {
  return std::ranges::any_of(model.states, [](const StateSpec& state) { return state.reset.has_value(); });
}

// Each way takes a binomial share of those that the earlier ways left, which makes a multinomial (Breto et al. 2009).
void add_exits(const std::string& name, const Formula& from, std::vector<DefinitionSpec> rates, ModelSpec& model) {
  std::ranges::sort(rates, {}, &DefinitionSpec::name);  // so that the order in the config changes nothing
  const auto of = [](const char* function, auto... arguments) {
    return make_syntax(Syntax::Kind::call, function, {arguments...});
  };
  const auto named = [](const std::string& each) { return make_syntax(Syntax::Kind::name, each); };
  std::vector<SyntaxPointer> from_here(rates.size(), rates.back().formula.syntax);
  for (std::size_t k = rates.size() - 1; k-- > 0;) from_here[k] = of("+", rates[k].formula.syntax, from_here[k + 1]);
  const SyntaxPointer chance = of("-", make_number(1), of("exp", of("*", of("negate", from_here[0]), named("dt"))));
  model.draws.push_back({name, {of("binomial", from.syntax, chance), "exits from " + from.text, from.origin}});
  SyntaxPointer left = named(name);
  for (std::size_t k = 0; k + 1 < rates.size(); ++k) {
    const auto& [way, rate] = rates[k];
    const SyntaxPointer share = of("if", from_here[k], of("/", rate.syntax, from_here[k]), make_number(0));
    model.draws.push_back({way, {of("binomial", left, share), "exits at the rate " + rate.text, rate.origin}});
    left = of("-", left, named(way));
  }
  const auto& [way, rate] = rates.back();
  model.definitions.push_back({way, {left, "exits at the rate " + rate.text, rate.origin}});
}

std::vector<LabelledAxis> labelled_axes(const ModelSpec& model) {
  std::vector<LabelledAxis> found;
  const auto add = [&](const auto& each) {
    if (!each.axes.empty() && each.axes[0].labels) found.push_back({each.name, each.axes[0]});
  };
  std::ranges::for_each(model.states, add);
  std::ranges::for_each(model.forcings, add);
  return found;
}

std::vector<std::string> as_labelled(std::vector<std::string> names, const std::vector<LabelledAxis>& labelled) {
  const std::set<std::string> given(names.begin(), names.end());
  const auto holds_all = [](const std::set<std::string>& held, const LabelledAxis& each) {
    return std::ranges::all_of(each.axis.labels->names(),
                               [&](const std::string& label) { return held.contains(label); });
  };
  if (std::ranges::any_of(labelled, [&](const LabelledAxis& each) { return holds_all(given, each); })) return names;
  for (const LabelledAxis& each : labelled) {
    std::map<double, std::string> by_number;
    for (const std::string& label : each.axis.labels->names()) {
      if (const std::optional<double> number = parse_number(label)) by_number[*number] = label;
    }
    std::vector<std::string> respelled = names;
    for (std::string& name : respelled) {
      if (name.starts_with('\'')) name.erase(0, 1);
      const std::optional<double> number = each.axis.labels->find(name) ? std::nullopt : parse_number(name);
      if (number && by_number.contains(*number)) name = by_number[*number];
    }
    if (holds_all({respelled.begin(), respelled.end()}, each)) return respelled;
  }
  return names;
}

void align_parameters(ModelSpec& model) {
  std::vector<LabelledAxis> leaders = labelled_axes(model);
  for (ParameterSpec& parameter : model.parameters) {
    for (std::size_t k = 0; k < parameter.axes.size(); ++k) {
      const Labels* own = parameter.axes[k].labels.get();
      if (own == nullptr) continue;
      auto leader = std::ranges::find_if(leaders, [&](const LabelledAxis& each) {
        return std::ranges::all_of(each.axis.labels->names(),
                                   [&](const std::string& label) { return own->find(label).has_value(); });
      });
      if (leader == leaders.end())
        leader =
            std::ranges::find_if(leaders, [&](const LabelledAxis& each) { return own->overlaps(*each.axis.labels); });
      if (leader != leaders.end()) {
        follow_labels(parameter, k, *leader);
      } else {
        leaders.push_back({parameter.name, parameter.axes[k]});
      }
    }
    const bool is_labelled = std::ranges::any_of(parameter.axes, [](const Axis& axis) { return bool(axis.labels); });
    if (!is_labelled && have_same_lengths(parameter.axes, model.grid)) parameter.axes = model.grid;
  }
}

}  // namespace ipf::impl

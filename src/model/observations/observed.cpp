#include "model/observations/observed.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/numbers.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

/// Finds, for each element, whether an expression needs a column that is missing.
class LackFinder {
 public:
  explicit LackFinder(Symbols& symbols) : symbols_(symbols), graph_(symbols.graph) {}

  Expr in(Expr expr) {
    if (symbols_.columns.empty()) return graph_.constant(0);
    const Recipe recipe(expr);
    Exprs lacks;
    for (const Graph::Node& node : recipe.nodes) {
      const auto operand = [&](std::size_t k) { return Expr{&graph_, recipe.ids[node.operands.at(k)]}; };
      const auto is_known = [&](std::size_t k) { return operand(k).constancy() == Constancy::known; };
      const Expr self{&graph_, recipe.ids[lacks.size()]};
      const Expr zero = graph_.constant(0);
      Expr own = symbols_.column_of(node) ? 1 - call(Op::equal, self, self) : zero;
      for (const std::uint32_t argument : node.arguments()) own = own + lacks[argument];
      if (node.kind == Graph::Kind::element) own = own + in_array(node.operands[1], operand(0));
      // An element may have no use for a column that others need.
      if (node.op == Op::select && is_known(0))
        own = select(operand(0), lacks[node.operands[1]], lacks[node.operands[2]]);
      if (!own.is_zero()) own = select(symbols_.arrays.survival(self), own, zero);
      lacks.push_back(own);
    }
    return lacks.back();
  }

 private:
  Expr in_array(ArrayId id, Expr place) {
    Array array = symbols_.arrays[id];
    if (array.element.graph != nullptr) array.element = in(array.element);
    if (array.element.graph == nullptr || array.element.is_zero()) return graph_.constant(0);
    array.constancy = array.element.constancy();
    return symbols_.arrays.read(symbols_.arrays.add(std::move(array)), place);
  }

  Symbols& symbols_;
  Graph& graph_;
};

/// Positive for each element at which an expression gives weight to a state on land. A sum may include land, as zeros.
Expr land_in(Expr expr, Symbols& symbols) {
  Graph& graph = symbols.graph;
  std::map<ArrayId, ArrayId> lands;
  for (const StateSpec& state : symbols.spec.states) {
    if (const Symbols::Symbol& symbol = symbols[state.name]; symbol.land) lands[symbol.array] = symbol.land.value_or(0);
  }
  const Expr zero = graph.constant(0);
  if (lands.empty()) return zero;
  const Recipe recipe(expr);
  Exprs found;
  for (const Graph::Node& node : recipe.nodes) {
    const auto operand = [&](std::size_t k) { return Expr{&graph, recipe.ids[node.operands.at(k)]}; };
    Expr own = zero;
    for (const std::uint32_t argument : node.arguments()) own = own + found[argument];
    if (node.kind == Graph::Kind::element && lands.contains(node.operands[1]) && !operand(0).varies())
      own = less(zero, symbols.arrays.read(lands[node.operands[1]], operand(0)));
    for (std::size_t k = 0; k < 2 && node.op == Op::multiply && !own.is_zero(); ++k)
      own = operand(k).varies() ? own : select(operand(k), own, zero);
    found.push_back(own);
  }
  return found.back();
}

/// The positions in a row that have been given to the elements of one name.
class KnownCells {
 public:
  /// A new one, if the element has none yet.
  std::size_t position_of(long place, RowLayout& layout) {
    const std::size_t index = rising_places_.count_below(place);
    if (index == rising_places_.size()) {
      rising_places_.push_back(place);
      their_positions_.push_back(layout.add_position());
    }
    if (rising_places_[index] == place) return their_positions_[index];
    const auto [entry, is_new] = others_.try_emplace(place);
    return is_new ? entry->second = layout.add_position() : entry->second;
  }

 private:
  Sequence<long> rising_places_;
  Positions their_positions_;
  std::unordered_map<long, std::size_t> others_;
};

class ObservationBuilder {
 public:
  ObservationBuilder(Symbols& symbols, std::vector<Covariance>& covariances, RowLayout& layout)
      : symbols_(symbols), arrays_(symbols.arrays), loops_(arrays_), covariances_(covariances), layout_(layout) {}

  Observed build(const ObserveSpec& spec, std::size_t first_channel) {
    Observed observed{.spec = &spec, .first = first_channel};
    const Indices indices = choose_elements(observed);
    const std::size_t slot = symbols_.add_slots(observed.size());
    const ArrayId values = symbols_.uniform_array(slot, observed.size());
    Channel& element = observed.element;
    element.spec = &spec;
    element.value =
        observed.axes.empty() ? symbols_.graph.uniform(slot) : arrays_.read(values, arrays_.place(observed.indices));

    Scope scope(symbols_, {.state = Scope::given_states(symbols_), .columns = true});
    if (spec.distribution.syntax->name == "log_density") scope.bind_value(element.value);
    Exprs inputs = is_multivariate(spec.distribution) ? lower_multivariate(observed, indices, scope, slot)
                                                      : lower_plain(observed, indices, scope);
    if (observed.family() == Family::uniform)
      spec.distribution.refuse("uniform is for initial values; write the observation as log_density(...)");
    std::ranges::copy_if(scope.requirements, std::back_inserter(observed.requirements),
                         [](const Requirement& each) { return !each.value.varies(); });
    observed.lacks_input = observed.lacks_source = symbols_.graph.constant(0);
    for (const Expr input : inputs)
      observed.lacks_input = observed.lacks_input + LackFinder(symbols_).in(input) + land_in(input, symbols_);
    observed.is_left_out = symbols_.graph.constant(0);
    if (spec.where) {
      const Expr holds = inputs.emplace_back(Scope(symbols_, {.columns = true}).lower(spec.where, indices));
      observed.is_left_out = call(Op::equal, holds, symbols_.graph.constant(0));
      observed.lacks_input = observed.lacks_input + observed.is_left_out + LackFinder(symbols_).in(holds);
    }
    if (spec.value) lower_source(observed, indices);
    if (spec.period) lower_period(observed, indices);
    for (const auto& [formula, limit] :
         {std::pair(&spec.censored_below, &element.below), {&spec.censored_above, &element.above}}) {
      if (!*formula) continue;
      if (element.period || element.marginal || observed.family() == Family::log_density)
        formula->refuse(
            "an angle, a multivariate_normal or a log_density cannot be censored; write the tail into a log_density");
      if (observed.family() == Family::categorical || observed.family() == Family::beta_binomial)
        formula->refuse("a categorical or a beta_binomial cannot be censored; write the tail into a log_density");
      inputs.push_back(limit->emplace(Scope(symbols_, {.columns = true}).lower(*formula, indices)));
    }
    observed.input_columns = symbols_.columns_in(inputs);
    observed.neg_log_density = element.neg_log_density();
    observed.moments = element.moments();
    lay_out(&observed, slot);
    return observed;
  }

  void check_unused_definitions() {
    const Scope::Lookup state = Scope::given_states(symbols_);
    const Expr zero = symbols_.graph.constant(0);
    const auto nothing = [zero](const Symbols::Symbol& /*symbol*/, Expr /*place*/) { return zero; };
    Scope scope(symbols_, {state, state, nothing, Instant::begin, true, nothing});
    const std::vector<bool> used = symbols_.definition_used;
    for (std::size_t k = 0; const DefinitionSpec& definition : symbols_.spec.definitions) {
      if (used[k++]) continue;
      const Formula name{make_syntax(Syntax::Kind::name, definition.name), definition.formula.text,
                         definition.formula.origin};
      const Coverage covered = Scope::coverage(symbols_, name);
      Indices indices;
      for (std::size_t j = 0; j < indices.size(); ++j) {
        if (covered[j] || (axes_in(covered).empty() && j < std::max<std::size_t>(1, symbols_.spec.grid.size())))
          indices[j].value = zero;
      }
      scope.lower(*name.syntax, {definition.formula, indices});
    }
    lay_out(nullptr, 0);
  }

 private:
  Indices choose_elements(Observed& observed) {
    const ObserveSpec& spec = *observed.spec;
    Coverage covered = Scope::coverage(symbols_, spec.distribution);
    if (spec.size > 0) {
      if (!axes_in(covered).empty())
        spec.origin.refuse("its distribution covers an array, which gives the size; choose elements with `where`");
      covered[0] = Axis{spec.size};
    }
    observed.values = {spec.name, axes_in(covered)};
    if (observed.values.axes.empty() && (spec.stride != 1 || spec.offset != 0))
      spec.origin.refuse("stride and offset need a distribution over an array, such as normal(x[i], 1)");
    for (const Axis& whole : observed.values.axes) {
      if (spec.offset >= whole.length)
        spec.origin.refuse("offset {} is past the array's {} elements", spec.offset, whole.length);
      observed.axes.push_back({(whole.length - spec.offset + spec.stride - 1) / spec.stride});
      Sequence<long> places;
      for (const long outer : observed.values.places)
        places.append(outer * static_cast<long>(whole.length) + static_cast<long>(spec.offset),
                      static_cast<long>(spec.stride), observed.axes.back().length);
      observed.values.places = std::move(places);
    }
    observed.indices = symbols_.indices_for(observed.axes);
    Exprs chosen;
    for (const Expr index : observed.indices)
      chosen.push_back(static_cast<double>(spec.offset) + static_cast<double>(spec.stride) * index);
    return indices_over(covered, chosen);
  }

  /// A zero in a plain column of errors is more likely a code for a missing one, so it is never taken as exact.
  Exprs lower_plain(Observed& observed, const Indices& indices, Scope& scope) {
    const ObserveSpec& spec = *observed.spec;
    const bool may_be_exact = !spec.period && !spec.censored_below && !spec.censored_above && symbols_.state_count > 0;
    const auto& [family, arguments] = observed.element.distribution =
        lower_distribution(spec.distribution, indices, scope, may_be_exact ? Usage::may_be_exact : Usage::observation);
    if (may_be_exact && family == Family::normal) {
      const bool is_column = symbols_.column_of(symbols_.graph[arguments[1].id]).has_value();
      if (is_column) scope.requirements.pop_back();
      scope.require({arguments[1], is_column ? Requirement::Rule::positive : Requirement::Rule::inexact, "sd",
                     &spec.distribution});
    }
    return arguments;
  }

  /// Each element is normal, given those before it. Returns what an element needs of the row by itself.
  Exprs lower_multivariate(Observed& observed, const Indices& indices, Scope& scope, std::size_t slot) {
    const Formula& formula = observed.spec->distribution;
    const Expr mean = lower_mean(formula, indices, scope);
    if (observed.axes.size() != 1 || observed.size() != observed.values.axes[0].length)
      formula.refuse("a multivariate_normal observes a whole array with one index, without a stride or an offset");
    observed.covariance = covariances_.size();
    const Covariance& covariance = covariances_.emplace_back(formula, observed.values.axes[0], scope, symbols_, slot);
    const Expr value = observed.element.value;
    const Expr index = observed.indices[0];
    const ArrayId misses = arrays_.formula(
        observed.indices, select(call(Op::equal, value, value), value - mean, symbols_.graph.constant(0)));
    observed.element.distribution = {Family::normal,
                                     {mean + covariance.weighted_sum(misses, index), covariance.conditional_sd(index)}};
    const auto [centre, variance] = observed.element.marginal.emplace(mean, covariance.variance(index));
    return {centre, variance};
  }

  void lower_source(Observed& observed, const Indices& indices) {
    const Formula& formula = observed.spec->value;
    const Expr source = observed.source.emplace(Scope(symbols_, {.columns = true}).lower(formula, indices));
    observed.source_columns = symbols_.columns_in({source});
    if (observed.source_columns.empty())
      formula.refuse("it names no data column; put `backquotes` round a column that has a declared name");
    observed.lacks_source = LackFinder(symbols_).in(source);
  }

  void lower_period(Observed& observed, const Indices& indices) {
    const Formula& formula = observed.spec->period;
    if ((observed.family() != Family::normal && observed.family() != Family::student_t) || observed.covariance)
      formula.refuse("a period needs a normal or student_t distribution");
    const Expr period = observed.element.period.emplace(Scope(symbols_, {}).lower(formula, indices));
    symbols_.require({period, Requirement::Rule::positive, "the period", &formula});
  }

  /// Gives positions in the row to an observation's values, and to the columns that have none yet.
  void lay_out(Observed* observed, std::size_t slot) {
    const std::size_t first_new = std::exchange(laid_out_, symbols_.columns.size());
    const auto keeps_step = [&](std::size_t c) {
      return observed != nullptr && symbols_.column_inputs[c].indices == observed->indices;
    };
    loops_.begin({});
    for (std::size_t c = first_new; c < laid_out_; ++c) {
      Column& column = symbols_.columns[c];
      column.places = places_of(symbols_.column_inputs[c]);
      if (keeps_step(c) && !column.axes.empty() && !observed->axes.empty() && column.places == observed->values.places)
        column.axes = observed->values.axes;
    }
    std::vector<CellNames> names;
    for (const Column& column : std::span(symbols_.columns).subspan(first_new)) names.push_back(names_of(column));
    for (std::size_t k = 0; k < (observed != nullptr ? observed->size() : 1); ++k) {
      if (observed != nullptr) observed->values.positions.push_back(layout_.add_position());
      for (std::size_t c = first_new; c < laid_out_; ++c) {
        Column& column = symbols_.columns[c];
        const auto& [known, spelled] = names[c - first_new];
        for (std::size_t next = column.positions.size(); next < (keeps_step(c) ? k + 1 : column.size()); ++next)
          column.positions.push_back(known->position_of(spelled.value_or(column.places[next]), layout_));
      }
    }
    if (observed != nullptr) layout_.link(slot, observed->values.positions);
    for (std::size_t c = first_new; c < laid_out_; ++c)
      layout_.link(symbols_.column_inputs[c].first_slot, symbols_.columns[c].positions);
  }

  Sequence<long> places_of(const Symbols::ColumnInput& input) {
    Sequence<long> places;
    std::array<double, 1024> piece{};
    for (const std::size_t count = arrays_.count(input.indices); places.size() < count;) {
      const std::span<double> some = std::span(piece).first(std::min(piece.size(), count - places.size()));
      loops_.evaluate(input.place, input.indices, {some.data()}, places.size(), some.size());
      for (const double place : some) places.push_back(std::abs(place) < largest_whole ? static_cast<long>(place) : 0);
    }
    return places;
  }

  struct CellNames {
    KnownCells* known;
    std::optional<long> spelled;  ///< the place, if the name gives it
  };

  /// `err[1]` in backquotes is the same cell as that element of err.
  CellNames names_of(const Column& column) {
    const std::size_t bracket = column.name.ends_with(']') ? column.name.rfind('[') : std::string::npos;
    const std::optional<double> spelled =
        bracket < column.name.size() ? parse_number(column.name.substr(bracket + 1, column.name.size() - bracket - 2))
                                     : std::nullopt;
    if (spelled && std::abs(*spelled) < largest_whole && *spelled == std::floor(*spelled))
      return {&cells_[{column.name.substr(0, bracket), false}], static_cast<long>(*spelled)};
    return {&cells_[{column.name, column.axes.empty()}]};  // a compared column has a place of its own
  }

  Symbols& symbols_;
  Arrays& arrays_;
  Loops loops_;
  std::vector<Covariance>& covariances_;
  RowLayout& layout_;
  std::size_t laid_out_ = 0;
  std::map<std::pair<std::string, bool>, KnownCells> cells_;
};

}  // namespace

std::vector<Observed> lower_observations(Symbols& symbols, std::vector<Covariance>& covariances, RowLayout& layout) {
  ObservationBuilder builder(symbols, covariances, layout);
  std::vector<Observed> all;
  try {
    for (const ObserveSpec& spec : symbols.spec.observations)
      all.push_back(builder.build(spec, all.empty() ? 0 : all.back().first + all.back().size()));
  } catch (UnsizedData& unsized) {
    unsized.observation = all.size();
    throw;
  }
  builder.check_unused_definitions();
  return all;
}

}  // namespace ipf::impl

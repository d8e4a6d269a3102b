#include "model/model.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/limits.hpp"
#include "core/precision.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

/// A plug-in's Jacobian is dense, and a dense window costs the cube of this for each step.
constexpr std::size_t most_plugin_states_with_jacobian = 64;

}  // namespace

Model::Model(ModelSpec spec)
    : shared_(std::make_shared<Shared>(std::move(spec))), states_(graph_.variables(symbols_.state_names.size())) {
  if (spec_.plugin) load_plugin();
  const Exprs stepped(external_.begin(), external_.begin() + static_cast<long>(plugin_ ? states_.size() : 0));
  step_ = step_transition(symbols_, states_, stepped);
  initial_ = initial_transition(symbols_, states_);
  channels_ = lower_channels(symbols_, states_);
  check_definitions();
  check_array_sizes();

  uniforms_.assign(Symbols::step_slot + 1, 0);
  for (const ParameterSpec& parameter : spec_.parameters)
    uniforms_.insert(uniforms_.end(), parameter.values.begin(), parameter.values.end());
  uniforms_.resize(symbols_.first_row_slot() + symbols_.row_size());
  check_parameters();
  compile();
}

Model::Model(Model& whole, Exprs states, Transition initial, Transition step, std::vector<Channel> channels)
    : shared_(whole.shared_),
      states_(std::move(states)),
      plugin_(whole.plugin_),
      external_(whole.external_),
      external_gradients_(whole.external_gradients_),
      plugin_parameters_(whole.plugin_parameters_),
      initial_(std::move(initial)),
      step_(std::move(step)),
      channels_(std::move(channels)) {
  compile();
}

void Model::compile() {
  LongSum misfits(graph_);
  Exprs moments(2 * channels_.size());
  for (std::size_t k = 0; k < channels_.size(); ++k) {
    misfits.add(channels_[k].misfit());
    std::tie(moments[k], moments[channels_.size() + k]) = channels_[k].moments();
  }
  misfit_ = misfits.total();
  const Exprs total = graph_.variables(1);
  const Exprs reduced{total[0] - misfit_};
  draw_initial_ = Program(graph_, {states_, initial_.noises, external_}, {initial_.next});
  advance_ = Program(graph_, {states_, step_.noises, external_}, {step_.next});
  subtract_misfit_ = Program(graph_, {states_, total}, {reduced});
  predict_ = Program(graph_, {states_}, {moments});
  if (!plugin_) return;
  evaluate_plugin_parameters_ = Program(graph_, {}, {plugin_parameters_});
  plugin_lanes_ = Block(plugin_parameters_.size(), 1);
  plugin_values_.resize(plugin_parameters_.size());
}

void Model::load_plugin() {
  const std::size_t m = states_.size();
  plugin_ = std::make_shared<Plugin>(*spec_.plugin, m);
  const bool derivatives = plugin_->has_jacobian() && m <= most_plugin_states_with_jacobian;
  external_ = graph_.variables(derivatives ? m * (m + 1) : m);
  for (std::size_t i = 0; derivatives && i < m; ++i) {
    external_gradients_.push_back({external_[i], {}});
    for (std::size_t j = 0; j < m; ++j) external_gradients_[i].gradient.push_back({j, external_[m + i * m + j]});
  }
  Scope scope(symbols_, {.state = [this](std::size_t row) { return states_[row]; }});
  for (const Formula& formula : spec_.plugin->parameters) {
    plugin_parameters_.push_back(scope.lower(formula));
    if (plugin_parameters_.back().varies()) formula.refuse("a plug-in's parameter cannot depend on a state");
  }
}

// A definition that nothing uses is checked all the same; any undeclared name in it must turn out to be a column.
void Model::check_definitions() {
  const auto state = [this](std::size_t row) { return states_[row]; };
  Scope scope(symbols_, {.state = state,
                         .next = state,
                         .draw = [this](std::size_t /*row*/) { return graph_.constant(0); },
                         .columns = true});
  for (std::size_t k = 0; k < spec_.definitions.size(); ++k) {
    const DefinitionSpec& definition = spec_.definitions[k];
    if (symbols_.definition_used[k]) continue;
    scope.lower(*make_syntax(Syntax::Kind::name, definition.name), definition.formula, 0);
  }
}

void Model::check_array_sizes() {
  const auto lookup = [this](std::size_t row) { return states_[row]; };
  const auto any_draw = [this](std::size_t /*row*/) { return states_[0]; };
  for (const DrawSpec& draw : spec_.draws) {
    const Symbols::Symbol& symbol = *symbols_.find(draw.name);
    Scope scope(symbols_, {.state = lookup, .next = lookup, .draw = any_draw, .extent = symbol.size});
    if (symbol.is_array) lower_distribution(draw.distribution, 0, scope, symbols_, true);
  }
  for (const StateSpec& state : spec_.states) {
    if (!state.size) continue;
    Scope scope(symbols_, {.state = lookup, .next = lookup, .draw = any_draw, .extent = state.size});
    std::vector<const Formula*> formulas{&state.initial, &state.drift, &state.next, &state.min, &state.max};
    for (const NoiseSpec& noise : state.noises) formulas.push_back(&noise.size);
    for (const Formula* formula : formulas) {
      if (*formula && names_a_distribution(*formula)) {
        lower_distribution(*formula, 0, scope, symbols_, true);
      } else if (*formula) {
        scope.lower(*formula, 0);
      }
    }
  }
}

std::vector<std::string> Model::cautions() const {
  std::vector<std::string> found;
  for (std::size_t k = 0; k < spec_.parameters.size(); ++k) {
    if (!symbols_.parameter_used[k] && !spec_.parameters[k].is_structural)
      found.push_back(spec_.parameters[k].origin.describe("nothing uses this parameter; is its name misspelt?"));
  }
  const ObserveSpec* last = nullptr;
  for (const Channel& channel : channels_) {
    if (std::exchange(last, channel.spec) != channel.spec &&
        std::ranges::none_of(channel.distribution.arguments, &Expr::varies)) {
      found.push_back(channel.spec->distribution.origin.describe(
          "it uses no state, so it cannot inform the filter; a state's name must match in case"));
    }
  }
  return found;
}

std::size_t Model::parameter_slot(const std::string& name, const Origin& asked) const {
  std::vector<std::string> known;
  for (const ParameterSpec& parameter : spec_.parameters) {
    if (parameter.is_array) continue;
    if (parameter.name == name && parameter.is_structural)
      asked.refuse("{} gives a size, so it cannot change", in_quotes(name));
    if (parameter.name == name) return symbols_.find(name)->first;
    known.push_back(parameter.name);
  }
  asked.refuse("{} is not a number under [parameters]{}", in_quotes(name), suggestion(name, known));
}

void Model::check_parameters() const {
  for (const Requirement& requirement : symbols_.requirements) {
    const std::string objection = requirement.objection(evaluate(requirement.value));
    if (!objection.empty()) requirement.formula->refuse(objection);
  }
}

std::optional<double> Model::step_near(double time, double precision) const {
  const double end = spec_.start + std::round((time - spec_.start) / spec_.step) * spec_.step;
  const double distance = std::abs(time - end);
  const double rounding = 0x1p-51 * std::abs(time);
  return distance > 2e-7 * spec_.step && distance <= precision + rounding ? std::optional(end) : std::nullopt;
}

double Model::nominal_time(double time) const {
  if (spec_.calendar_time) time = spec_.calendar_time(time);
  const double coarsest = spec_.step / 10;  // or a time with few digits would pass for any step's end
  if (!step_near(time, 2 * coarsest)) return time;
  double own = decimal_precision(time);
  while (own > coarsest) own /= 10;  // its last digits were zeros
  const bool may_be_single = own > 0 && std::abs(time) < 0x1p24 && single_precision(time) <= coarsest &&
                             (shortest_in_single(time) == time || std::abs(time - static_cast<float>(time)) <= 2 * own);
  if (may_be_single) own += single_precision(time);
  // The start may have been rounded to as many digits.
  const double of_start = std::min(decimal_precision(spec_.start), own > 0 ? own : coarsest / 10);
  return step_near(time, own + 0.99 * of_start).value_or(time);
}

std::pair<double, double> Model::nominal_interval(double from, double to) const {
  const std::pair nominal(nominal_time(from), nominal_time(to));
  // Only from one step's end to another's. Among denser times, a moved one would stretch the intervals beside it.
  const bool are_ends = !step_near(nominal.first, infinity) && !step_near(nominal.second, infinity);
  return are_ends && nominal.first < nominal.second ? nominal : std::pair(from, to);
}

std::size_t Model::step_count(double from, double to, const Origin& row) const {
  std::tie(from, to) = nominal_interval(from, to);
  const double steps = (to - from) / spec_.step;
  if (!(steps <= static_cast<double>(limits::steps_between_times))) {
    row.refuse(
        "this time is {:.3g} steps after the one before, and the limit is {}; check time.start, time.step and "
        "time.unit",
        steps, limits::steps_between_times);
  }
  // A time that is large beside the step, such as a count of seconds since 1970, has few digits left for it.
  const double rounding = 0x1p-50 * std::max(std::abs(from), std::abs(to)) / spec_.step;
  const double tolerance = std::min(0.01, 1e-6 * std::max(1.0, steps) + rounding);
  const double count = std::max(to > from ? 1.0 : 0.0, std::ceil(steps - tolerance));
  for (const StateSpec& state : spec_.states) {
    if (state.next && std::abs(count - steps) > tolerance) {
      row.refuse(
          "this time is {:.8g} steps after the one before, but state {} has a `next` and needs whole steps; change "
          "time.step or time.start, or write the times with more digits",
          steps, in_quotes(state.name));
    }
  }
  return static_cast<std::size_t>(count);
}

void Model::append_steps(std::optional<double> previous, const Observation& observation,
                         std::vector<Step>& steps) const {
  if (!previous) steps.push_back({.time = spec_.start, .initial = true});
  const std::size_t count = step_count(previous.value_or(spec_.start), observation.time);
  const auto [from, to] = nominal_interval(previous.value_or(spec_.start), observation.time);
  const double length = (to - from) / static_cast<double>(count);
  for (std::size_t k = 0; k < count; ++k)
    steps.push_back(
        {.time = from + static_cast<double>(k) * length, .length = length, .follows_data = previous && k == 0});
  if (!observation.rows.empty()) steps.back().observed = &observation;
}

void Model::enter_time(double time, double length) {
  uniforms_[Symbols::time_slot] = time;
  uniforms_[Symbols::step_slot] = length;
  for (std::size_t k = 0; k < spec_.forcings.size(); ++k) {
    for (const Instant instant : {Instant::begin, Instant::middle, Instant::end}) {
      uniforms_[symbols_.forcing_slot(k, instant)] =
          spec_.forcings[k].at(time + 0.5 * static_cast<double>(instant) * length);
    }
  }
}

Plugin::Call Model::plugin_call(const Step& step) {
  enter_time(step.time, step.length);
  evaluate_plugin_parameters_.run(uniforms_, {plugin_lanes_.view()}, 1);
  for (std::size_t k = 0; k < plugin_values_.size(); ++k) plugin_values_[k] = *plugin_lanes_.row(k);
  return {step.time, step.length, plugin_values_};
}

View Model::enter_step(const Step& step, View states, std::size_t lanes, bool derivatives) {
  if (plugin_ && !step.initial) return plugin_->step(plugin_call(step), states, lanes, derivatives);
  enter_time(step.time, step.length);
  uniforms_[Symbols::follows_data_slot] = step.follows_data ? 1 : 0;
  return {};
}

void Model::enter_row(double time, const Row& row) {
  enter_time(time, 0);
  std::copy(row.begin(), row.end(), uniforms_.begin() + static_cast<long>(symbols_.first_row_slot()));
}

void Model::advance(const Step& step, View states, View noises, View next, std::size_t lanes) {
  const View external = enter_step(step, states, lanes);
  (step.initial ? draw_initial_ : advance_).run(uniforms_, {states, noises, external, next}, lanes);
}

void Model::subtract_misfit(const Observation& observation, View states, double* total, std::size_t lanes) {
  for (const Row& row : observation.rows) {
    enter_row(observation.time, row);
    subtract_misfit_.run(uniforms_, {states, {total}, {total}}, lanes);
  }
}

const Block& Model::distribution_arguments(double time, const Row& row, View states) {
  if (!evaluate_arguments_) {
    Exprs all;
    for (const Channel& channel : channels_)
      all.insert(all.end(), channel.distribution.arguments.begin(), channel.distribution.arguments.end());
    evaluate_arguments_ = Program(graph_, {states_}, {all});
    arguments_ = Block(all.size(), 1);
  }
  enter_row(time, row);
  evaluate_arguments_->run(uniforms_, {states, arguments_.view()}, 1);
  return arguments_;
}

bool Model::observes(const Row& row) const {
  return std::ranges::any_of(channels_, [&](const Channel& channel) { return !std::isnan(row[channel.position]); });
}

bool Model::lacks(const std::vector<std::size_t>& columns, const Row& row) const {
  return std::ranges::any_of(columns, [&](std::size_t k) { return std::isnan(row[symbols_.columns[k].position]); });
}

double Model::within_limits(const Channel& channel, double value) const {
  if (channel.below && value < evaluate(*channel.below)) return evaluate(*channel.below);
  return channel.above && value > evaluate(*channel.above) ? evaluate(*channel.above) : value;
}

bool Model::is_censored(const Channel& channel, double value) const {
  return (channel.below && value <= evaluate(*channel.below)) || (channel.above && value >= evaluate(*channel.above));
}

std::string Model::objection_to(const Channel& channel, std::optional<double> value) const {
  for (const Requirement& requirement : channel.distribution.requirements) {
    const std::string objection = requirement.objection(evaluate(requirement.value));
    if (!objection.empty()) return fmt::format("for {}, {}", channel.name, objection);
  }
  if (channel.below && channel.above && evaluate(*channel.below) >= evaluate(*channel.above))
    return fmt::format("for {}, censored_below is not less than censored_above", channel.name);
  std::string objection = value ? impossible_value(channel.distribution.family, *value) : "";
  const Expr trials = channel.distribution.arguments[0];
  if (value && channel.distribution.family == Family::binomial && !trials.varies() && *value > evaluate(trials))
    objection = fmt::format("a count cannot exceed its {} trials", round_trip(evaluate(trials)));
  return objection.empty()
             ? ""
             : fmt::format("{}{} is {}, but {}", channel.name, channel.source ? " = " + channel.spec->value.text : "",
                           round_trip(*value), objection);
}

std::vector<std::string> Model::objections_to_draws(const Step& step, View states, View noises, std::size_t lanes) {
  const std::vector<Requirement>& requirements = step_.draw_requirements;
  if (!evaluate_draw_arguments_) {
    Exprs all;
    for (const Requirement& requirement : requirements) all.push_back(requirement.value);
    evaluate_draw_arguments_ = Program(graph_, {states_, step_.noises, external_}, {all});
  }
  Block values(requirements.size(), lanes);
  const View external = enter_step(step, states, lanes);
  evaluate_draw_arguments_->run(uniforms_, {states, noises, external, values.view()}, lanes);
  std::vector<std::string> objections(lanes);
  for (std::size_t k = 0; k < requirements.size() * lanes; ++k) {
    Requirement requirement = requirements[k / lanes];
    if (requirement.rule == Requirement::Rule::whole) requirement.rule = Requirement::Rule::not_negative;
    const std::string objection = requirement.objection(values.row(k / lanes)[k % lanes]);
    if (objections[k % lanes].empty() && !objection.empty())
      objections[k % lanes] = requirement.formula->describe(objection);
  }
  return objections;
}

void Model::predict(double time, const Row& row, View states, View moments, std::size_t lanes) {
  enter_row(time, row);
  predict_.run(uniforms_, {states, moments}, lanes);
}

}  // namespace ipf::impl

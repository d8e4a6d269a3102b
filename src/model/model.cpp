#include "model/model.hpp"

#include <algorithm>
#include <cmath>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

/// A plug-in's Jacobian is dense, and a dense window costs the cube of this for each step.
constexpr std::size_t most_plugin_states_with_jacobian = 64;

/// Past this the unrolled code outgrows the cache. Loops pay only if they are long.
bool are_loops_better(const Equations& equations) {
  const double operations = equations.unrolled_operations();
  return operations > 30'000 && operations > 20 * static_cast<double>(equations.symbols.graph.size());
}

}  // namespace

Model::Model(ModelSpec spec)
    : shared_(std::make_shared<Shared>(std::move(spec))),
      state_count_(symbols().state_count),
      noise_counts_{equations_.step.noise_count, equations_.initial.noise_count},
      runs_as_loops_(are_loops_better(equations_)) {
  if (const std::optional<PluginSpec>& given = equations_.spec.plugin)
    shared_->plugin = std::make_unique<Plugin>(*given, state_count_);
  if (equations_.spec.program) shared_->program = std::make_unique<ExternalProgram>(equations_);
}

Model::Model(Model& whole, Exprs states, Transition initial, Transition step, std::vector<Channel> channels)
    : shared_(whole.shared_),
      state_count_(states.size()),
      noise_counts_{step.noises.size(), initial.noises.size()},
      unrolled_(std::make_unique<Unrolled>(whole.unrolled(), graph(), std::move(states), std::move(initial),
                                           std::move(step), std::move(channels))) {}

Unrolled& Model::unrolled() const {
  if (!unrolled_) unrolled_ = std::make_unique<Unrolled>(equations_, graph(), has_step_derivatives());
  return *unrolled_;
}

bool Model::has_step_derivatives() const {
  return plugin() == nullptr || (plugin()->has_jacobian() && symbols().state_count <= most_plugin_states_with_jacobian);
}

ProgramCall Model::program_call(std::span<const Step> steps, const Observation& end, std::size_t member,
                                const RandomStream& stream) const {
  constexpr std::uint64_t seeds = 2'147'483'646;  // so that any program's integers can hold one
  return {steps[0].initial ? spec().start : steps[0].time, steps.back().time + steps.back().length, member,
          1 + stream.bits(member) % seeds, end.label};
}

void Model::blank_land(std::span<double> values, std::size_t first_row, std::size_t rows) const {
  const std::size_t width = values.size() / rows;
  for (std::size_t first = 0; const StateSpec& state : spec().states) {
    for (std::size_t row = std::max(first, first_row); row < std::min(first + state.land.size(), first_row + rows);
         ++row) {
      if (state.land[row - first] != 0)
        std::ranges::fill(values.subspan((row - first_row) * width, width), not_a_number);
    }
    first += state.size();
  }
}

std::string Model::state_name(std::size_t row) const {
  const auto first_row = [this](const StateSpec& state) { return symbols()[state.name].first; };
  const StateSpec& state = std::ranges::upper_bound(spec().states, row, {}, first_row)[-1];
  return element_name(state.name, state.axes, static_cast<long>(row - first_row(state)));
}

std::function<std::string(std::size_t)> Model::state_namer() const {
  return [states = spec().states](std::size_t row) {
    auto state = states.begin();
    while (row >= state->size()) row -= state++->size();
    return element_name(state->name, state->axes, static_cast<long>(row));
  };
}

const Observed& Model::observed_at(std::size_t channel) const {
  return std::ranges::upper_bound(observed(), channel, {}, &Observed::first)[-1];
}

std::string Model::channel_name(std::size_t channel) const {
  const Observed& found = observed_at(channel);
  return found.values.name_of(channel - found.first);
}

std::vector<double> Model::periods() const {
  std::vector<double> result(channel_count(), infinity);
  for (const Observed& each : observed()) {
    if (const std::optional<Expr>& period = each.element.period)
      std::ranges::copy(equations_.evaluate(*period, each.indices), &result[each.first]);
  }
  return result;
}

bool Model::observes(const Row& row) const {
  return std::ranges::any_of(positions(), [&](std::size_t position) { return !std::isnan(row[position]); });
}

std::size_t Model::values_in(const Observation& observation) const { return observation.count_at(positions()); }

std::vector<std::string> Model::cautions() const {
  std::vector<std::string> found = program() != nullptr ? program()->cautions() : std::vector<std::string>();
  for (std::size_t k = 0; const ParameterSpec& parameter : spec().parameters) {
    if (!symbols().parameter_used[k++] && !parameter.is_structural)
      found.push_back(parameter.origin.describe("nothing uses this parameter; is its name misspelt?"));
  }
  for (const Observed& each : observed()) {
    if (std::ranges::any_of(each.element.distribution.arguments, &Expr::varies)) continue;
    found.push_back(each.spec->distribution.origin.describe(
        "it uses no state, so it cannot inform the filter; a state's name must match in case"));
  }
  return found;
}

std::size_t Model::parameter_slot(const std::string& name, const Origin& asked) const {
  std::vector<std::string> known;
  for (const ParameterSpec& parameter : spec().parameters) {
    if (!parameter.axes.empty()) continue;
    if (parameter.name == name && parameter.is_structural)
      asked.refuse("{} gives a size or a correlation length, so it cannot change", in_quotes(name));
    if (parameter.name == name) return symbols()[name].first;
    known.push_back(parameter.name);
  }
  asked.refuse("{} is not a number under [parameters]{}", in_quotes(name), suggestion(name, known));
}

double Model::work_of(const Step& step) const {
  constexpr double for_a_normal = 35;
  const double stepping =
      step.initial ? unrolled().draw_initial.work() : unrolled().advance.work() + static_cast<double>(plugin_cost());
  const std::size_t rows = step.observed != nullptr ? step.observed->rows.size() : 0;
  return stepping + for_a_normal * static_cast<double>(noise_count(step.initial)) +
         static_cast<double>(rows) * unrolled().subtract_misfit.work();
}

Plugin::Call Model::plugin_call(const Step& step) {
  equations_.enter_step(step);
  equations_.loops.begin({uniforms()});
  plugin_values_.resize(equations_.plugin_parameters.size());
  for (std::size_t k = 0; k < plugin_values_.size(); ++k)
    equations_.loops.evaluate(equations_.plugin_parameters[k], {}, {&plugin_values_[k]}, 0, 1);
  return {step.time, step.length, plugin_values_};
}

View Model::enter_step(const Step& step, View states, std::size_t lanes, bool derivatives) {
  if (plugin() != nullptr && !step.initial) return plugin()->step(plugin_call(step), states, lanes, derivatives);
  equations_.enter_step(step);
  return {};
}

void Model::run_loops(const Step& step, const Loops::Inputs& inputs, Strided next) {
  equations_.loops.begin(inputs);
  for (const ArrayId array : dynamics(step.initial).next) {
    equations_.loops.evaluate(array, next);
    next = next.from(symbols().arrays.length(array));
  }
}

void Model::advance(const Step& step, View states, View noises, View next, std::size_t lanes) {
  const View external = enter_step(step, states, lanes);
  if (!loops_over_lanes())
    return (step.initial ? unrolled().draw_initial : unrolled().advance)
        .run(uniforms(), {states, noises, external, next}, lanes);
  for (std::size_t lane = 0; lane < lanes; ++lane)
    run_loops(step, {uniforms(), lane_of(states, lane), lane_of(noises, lane), lane_of(external, lane)},
              lane_of(next, lane));
}

void Model::advance(const Step& step, Strided states, Strided noises, Strided next) {
  equations_.enter_step(step);
  if (plugin() != nullptr && !step.initial) {
    workspace_.resize(state_count_);
    for (std::size_t i = 0; i < state_count_; ++i) workspace_[i] = states[i];
    if (!plugin()->step_one(plugin_call(step), workspace_)) std::ranges::fill(workspace_, not_a_number);
  }
  run_loops(step, {uniforms(), states, noises, {workspace_.data()}}, next);
}

void Model::subtract_misfit(const Observation& observation, View states, double* total, std::size_t lanes) {
  for (const Row& row : observation.rows) {
    enter_row(observation.time, row);
    if (!loops_over_lanes()) {
      unrolled().subtract_misfit.run(uniforms(), {states, {total}, {total}}, lanes);
      continue;
    }
    // A power of two at a time, so that the sum of the sums has the bits of one pairwise sum.
    const std::size_t at_once = are_channels_separate() ? channels_at_once() : channel_count();
    const std::size_t pieces = (channel_count() + at_once - 1) / at_once;
    std::vector<double> sums(lanes * pieces);
    for (std::size_t piece = 0, first = 0; piece < pieces; ++piece, first += at_once) {
      workspace_.resize(std::min(at_once, channel_count() - first));
      for (std::size_t lane = 0; lane < lanes; ++lane) {
        equations_.loops.begin({uniforms(), lane_of(states, lane)});
        for (const Observed& each : observed()) {
          const std::size_t begin = std::max(first, each.first);
          const std::size_t end = std::min(first + workspace_.size(), each.first + each.size());
          if (begin < end)
            equations_.loops.evaluate(each.misfit, each.indices, {&workspace_[begin - first]}, begin - each.first,
                                      end - begin);
        }
        sums[lane * pieces + piece] = pairwise_sum(workspace_.size(), [this](std::size_t k) { return workspace_[k]; });
      }
    }
    for (std::size_t lane = 0; lane < lanes; ++lane)
      total[lane] -= pairwise_sum(pieces, [&](std::size_t k) { return sums[lane * pieces + k]; });
  }
}

/// Whether none reads an array that must be worked out whole.
bool Model::are_channels_separate() const {
  bool is_so = true;
  for (const Observed& each : observed()) {
    symbols().arrays.walk({each.misfit}, [&](const Graph::Node& node) {
      is_so &= node.kind != Graph::Kind::element || symbols().arrays[node.operands[1]].element.graph == nullptr;
    });
  }
  return is_so;
}

// A short piece stays in the cache while all the particles read it.
std::size_t Model::channels_at_once() const {
  return !runs_as_loops_ ? channel_count() : (are_channels_separate() ? 1U << 10U : 1U << 15U);
}

void Model::predict(double time, const Row& row, View states, View moments, std::size_t lanes, std::size_t first,
                    std::size_t count) {
  if (first == 0) enter_row(time, row);
  if (!runs_as_loops_) return unrolled().predict.run(uniforms(), {states, moments}, lanes);
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    equations_.loops.begin({uniforms(), lane_of(states, lane)});
    for (const Observed& each : observed()) {
      const std::size_t begin = std::max(first, each.first);
      const std::size_t end = std::min(first + count, each.first + each.size());
      if (begin >= end) continue;
      const Strided means = lane_of(moments, lane).from(begin - first);
      equations_.loops.evaluate(each.moments.first, each.indices, means, begin - each.first, end - begin);
      equations_.loops.evaluate(each.moments.second, each.indices, means.from(count), begin - each.first, end - begin);
    }
  }
}

std::vector<std::string> Model::objections_to_step(const Step& step, View states, View noises, std::size_t lanes) {
  const View external = enter_step(step, states, lanes);
  std::vector<std::string> objections(lanes);
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    equations_.loops.begin({uniforms(), lane_of(states, lane), lane_of(noises, lane), lane_of(external, lane)});
    for (Requirement requirement : dynamics(step.initial).requirements) {
      if (requirement.rule == Requirement::Rule::whole) requirement.rule = Requirement::Rule::not_negative;
      if (objections[lane].empty()) objections[lane] = equations_.objection_to(requirement);
    }
  }
  return objections;
}

}  // namespace ipf::impl

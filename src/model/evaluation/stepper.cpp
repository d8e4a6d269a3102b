#include "model/evaluation/stepper.hpp"

#include <bit>

namespace ipf::impl {
namespace {

/// A plug-in's Jacobian is dense, and a dense window costs the cube of this for each step.
constexpr std::size_t most_plugin_states_with_jacobian = 64;

std::size_t best_lanes(const Model& model, const StepTraits& traits) {
  const std::size_t states = std::max<std::size_t>(1, model.state_count());
  if (traits.prefers_batches) return std::clamp<std::size_t>(std::bit_floor((1U << 22U) / states), lane_multiple, 8192);
  // Normals come in whole groups, so fewer particles waste some; but each needs room for its states and noises.
  if (traits.is_large) return states <= 50'000 ? normals_per_group : lane_multiple;
  // What all particles share is worked out again for each batch, which can cost more than missing the first cache.
  const std::size_t numbers = model.spec().forcings.empty() ? 8192 : 32768;
  return std::clamp<std::size_t>(std::bit_floor(numbers / states), normals_per_group, numbers / 8);
}

}  // namespace

UnrolledStepper& Stepper::unrolled() {
  if (!unrolled_)
    unrolled_ = std::make_shared<UnrolledStepper>(*this, Unrolled(model(), traits().lacks_slopes == nullptr));
  return *unrolled_;
}

std::unique_ptr<Stepper> make_stepper(const Model& model) {
  return are_loops_better(model) ? std::make_unique<Stepper>(model) : std::make_unique<UnrolledStepper>(model);
}

Stepper::Stepper(const Model& model) : shared_(std::make_shared<Shared>(model)) {
  evaluator().check_parameters(model.parameters());
  const ModelSpec& spec = model.spec();
  StepTraits& traits = shared_->traits;
  if (spec.plugin) {
    const Plugin& plugin = *(shared_->plugin = std::make_unique<Plugin>(*spec.plugin, model.state_count()));
    traits.is_in_graph = false;
    traits.may_give_up = traits.prefers_batches = plugin.is_function();
    if (!plugin.has_jacobian() || model.state_count() > most_plugin_states_with_jacobian)
      traits.lacks_slopes = plugin.is_function() ? "the step is not traced, so it has no derivatives"
                                                 : "the plug-in has no Jacobian, or more than 64 states";
  }
  if (spec.program) {
    shared_->program = std::make_unique<ExternalProgram>(*spec.program, model.symbols(), model.program_texts());
    traits.can_replay = false;
    traits.may_give_up = true;
    traits.has_hidden_noise = model.program_texts().takes_seed();
  }
  traits.is_large = are_loops_better(model);
  traits.batch_lanes = best_lanes(model, traits);
  const Arrays& arrays = model.symbols().arrays;
  for (const Observed& each : model.observed()) {
    arrays.walk({each.neg_log_density}, [&](const Graph::Node& node) {
      shared_->are_channels_separate &=
          node.kind != Graph::Kind::element || arrays[node.operands[1]].element.graph == nullptr;
    });
  }
}

ProgramCall Stepper::program_call(std::span<const Step> steps, const Observation& end, std::size_t member,
                                  const RandomStream& stream) const {
  constexpr std::uint64_t seeds = 2'147'483'646;  // so that any program's integers can hold one
  const double from = steps[0].initial ? model().spec().start : steps[0].time;
  const double to = steps.back().time + steps.back().length;
  const auto evaluate = [this, from, to](Expr formula, const Exprs& indices, std::span<double> states) {
    evaluator().enter_time(from, to - from);
    return evaluator().evaluate(formula, indices, {states.data()});
  };
  return {from, to, member, 1 + stream.bits(member) % seeds, end.label, evaluate};
}

Plugin::Call Stepper::plugin_call(const Step& step) {
  evaluator().enter_step(step);
  Loops& loops = evaluator().loops();
  plugin_values_.resize(model().plugin_parameters().size());
  for (std::size_t k = 0; k < plugin_values_.size(); ++k)
    loops.evaluate(model().plugin_parameters()[k], {}, {&plugin_values_[k]}, 0, 1);
  return {step.time, step.length, plugin_values_};
}

std::string Stepper::examine_plugin(const std::vector<double>& state) {
  const ModelSpec& spec = model().spec();
  std::string faults;
  for (const std::string& finding : shared_->plugin->examine(
           plugin_call({spec.start, spec.step}), state, [this](std::size_t row) { return model().state_name(row); }))
    faults += (faults.empty() ? "" : "; ") + finding;
  if (!faults.empty() && spec.plugin) spec.plugin->origin.refuse("{}", faults);
  return std::string("its step is repeatable, and ") +
         (shared_->plugin->has_jacobian() ? "its derivatives agree with differencing" : "it has no derivatives");
}

View Stepper::enter_step(const Step& step, View states, View noises, std::size_t lanes, bool with_slopes) {
  if (shared_->plugin && !step.initial) return shared_->plugin->step(plugin_call(step), states, lanes, with_slopes);
  evaluator().enter_step(step);
  return is_stiff(step) ? unrolled().solve_stiff(states, noises, lanes) : View();
}

void Stepper::run_loops(const Step& step, Strided states, Strided noises, Strided external, Strided next) {
  Loops& loops = evaluator().loops(states, noises, external);
  for (const ArrayId array : model().dynamics(step.initial).next) {
    loops.evaluate(array, next);
    next = next.from(model().symbols().arrays.length(array));
  }
}

/// Enters each lane's parameters in turn, and then the shared ones again.
void Stepper::for_each_lane(View parameters, std::size_t lanes, const std::function<void(std::size_t)>& work) {
  const Parameters shared(evaluator().parameters().begin(), evaluator().parameters().end());
  Parameters own(shared.size());
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    for (std::size_t k = 0; k < own.size(); ++k) own[k] = parameters.row(k)[lane];
    evaluator().enter_parameters(own);
    work(lane);
  }
  evaluator().enter_parameters(shared);
}

void Stepper::advance(const Step& step, View states, View noises, View next, std::size_t lanes, View parameters) {
  if (parameters.data != nullptr) {
    return for_each_lane(parameters, lanes, [&](std::size_t lane) {
      advance_one(step, lane_of(states, lane), lane_of(noises, lane), lane_of(next, lane));
    });
  }
  if (is_stiff(step)) return unrolled().advance(step, states, noises, next, lanes);
  const View external = enter_step(step, states, noises, lanes);
  for (std::size_t lane = 0; lane < lanes; ++lane)
    run_loops(step, lane_of(states, lane), lane_of(noises, lane), lane_of(external, lane), lane_of(next, lane));
}

void Stepper::advance_one(const Step& step, Strided states, Strided noises, Strided next) {
  if (is_stiff(step)) {
    const std::size_t size = model().state_count();
    Block lanes(2 * size + model().noise_count(false), 1);
    for (std::size_t row = 0; row < size; ++row) *lanes.row(row) = states[row];
    for (std::size_t row = 2 * size; row < lanes.rows(); ++row) *lanes.row(row) = noises[row - 2 * size];
    unrolled().advance(step, lanes.view(), lanes.view(2 * size), lanes.view(size), 1);
    for (std::size_t row = 0; row < size; ++row) next[row] = *lanes.row(size + row);
    return;
  }
  evaluator().enter_step(step);
  if (shared_->plugin && !step.initial) {
    workspace_.resize(model().state_count());
    for (std::size_t i = 0; i < workspace_.size(); ++i) workspace_[i] = states[i];
    if (!shared_->plugin->step_one(plugin_call(step), workspace_)) std::ranges::fill(workspace_, not_a_number);
  }
  run_loops(step, states, noises, {workspace_.data()}, next);
}

void Stepper::add_log_likelihood(const Observation& observation, View states, double* total, std::size_t lanes,
                                 View parameters) {
  if (parameters.data != nullptr) {
    return for_each_lane(parameters, lanes, [&](std::size_t lane) {
      Stepper::add_log_likelihood(observation, from_lane(states, lane), total + lane, 1);
    });
  }
  // A power of two at a time, so that the sum of the sums has the bits of one pairwise sum.
  const std::size_t channels = model().channel_count();
  const std::size_t at_once = shared_->are_channels_separate ? Stepper::channels_at_once() : channels;
  const std::size_t pieces = (channels + at_once - 1) / at_once;
  std::vector<double> sums(lanes * pieces);
  for (const Row& row : observation.rows) {
    evaluator().enter_row(observation.time, row);
    for (std::size_t piece = 0, first = 0; piece < pieces; ++piece, first += at_once) {
      workspace_.resize(std::min(at_once, channels - first));
      for (std::size_t lane = 0; lane < lanes; ++lane) {
        Loops& loops = evaluator().loops(lane_of(states, lane));
        for (const Observed& each : model().observed()) {
          const auto [begin, count] = each.overlap(first, workspace_.size());
          if (count > 0)
            loops.evaluate(each.neg_log_density, each.indices, {&workspace_[begin - first]}, begin - each.first, count);
        }
        sums[lane * pieces + piece] = pairwise_sum(workspace_.size(), [this](std::size_t k) { return workspace_[k]; });
      }
    }
    for (std::size_t lane = 0; lane < lanes; ++lane)
      total[lane] -= pairwise_sum(pieces, [&](std::size_t k) { return sums[lane * pieces + k]; });
  }
}

// A short piece stays in the cache while all the particles read it.
std::size_t Stepper::channels_at_once() const { return shared_->are_channels_separate ? 1U << 10U : 1U << 15U; }

void Stepper::predict(double time, const Row& row, View states, View moments, std::size_t lanes, std::size_t first,
                      std::size_t count) {
  if (first == 0) evaluator().enter_row(time, row);
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    Loops& loops = evaluator().loops(lane_of(states, lane));
    for (const Observed& each : model().observed()) {
      const auto [begin, length] = each.overlap(first, count);
      if (length == 0) continue;
      const Strided means = lane_of(moments, lane).from(begin - first);
      loops.evaluate(each.moments.first, each.indices, means, begin - each.first, length);
      loops.evaluate(each.moments.second, each.indices, means.from(count), begin - each.first, length);
    }
  }
}

std::vector<std::string> Stepper::objections_to_step(const Step& step, View states, View noises, std::size_t lanes) {
  View external = enter_step(step, states, noises, lanes);
  if (is_stiff(step)) external = states;  // near enough for a formula that reads a new value
  std::vector<std::string> objections(lanes);
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    evaluator().loops(lane_of(states, lane), lane_of(noises, lane), lane_of(external, lane));
    for (const Requirement& requirement : model().dynamics(step.initial).requirements) {
      if (objections[lane].empty()) objections[lane] = evaluator().objection_to(requirement);
    }
  }
  return objections;
}

}  // namespace ipf::impl

#include "filter/particles/propagation/propagation.hpp"

#include "core/stopwatch.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

std::string values_in(const Observation& observation, const Model& model) {
  std::vector<std::string> values;
  for (const Row& row : observation.rows) {
    constexpr std::size_t more_than_are_listed = 50;
    for (std::size_t k = 0; k < model.channel_count() && values.size() < more_than_are_listed; ++k) {
      const double value = row[model.positions()[k]];
      if (!std::isnan(value)) values.push_back(model.channel_name(k) + " = " + round_trip(value));
    }
  }
  return values.empty() ? "nothing observed" : listed(values);
}

constexpr std::size_t large_model = 10'000;  // states, above which the pilot's own run is worth sparing

struct Spending {
  static constexpr const char* name = "spending";
  double cost = 0, windows = 0;
  bool was_steered = false;
  auto fields() { return std::tie(cost, windows, was_steered); }
};

}  // namespace

Propagation::Propagation(FilterParts& parts, Population& population)
    : parts_(parts),
      state_(parts.state),
      population_(population),
      steers_(parts.settings.most_steered() > 0 && excess_for_solver(parts.model, parts.settings).empty()),
      crosses_early_(!steers_ && parts.model.state_count() > large_model && parts.settings.lag == 0 &&
                     parts.model.dynamics(false).requirements.empty()),
      free_run_(parts.stepper),

      pilot_(parts, population.first(), population.count()) {}

void Propagation::aim(const Window& window) {
  if (!crosses_early_) return pilot_.aim(window.steps);
  const Stopwatch watch;
  std::vector<Step> steps = window.steps;
  steps.back().observed = nullptr;
  increments_.reshape(1, population_.count());
  free_run_.propose(steps, {state_.states.view(), population_.first(), population_.count()},
                    parts_.stream(Purpose::reference), increments_.row(0));
  population_.take_up_weights();
  pilot_.follow_ensemble(population_.weights());
  parts_.times.solve += watch.seconds();
}

Costs Propagation::costs_of(const Window& window, double upkeep) {
  const StepCosts model = problem().stepper().costs();
  Costs costs{upkeep + model.upkeep};
  for (const Step& step : window.steps) costs.free_run += model.of(step);
  const std::size_t steered = proposer().steered_steps();
  double steered_part = 0;
  for (const Step& step : std::span(window.steps).last(steered)) steered_part += model.of(step);
  costs.unsteered = costs.free_run - steered_part;
  // The solver's long rows of plans miss the cache.
  const auto [sweep, sampling] = problem().work();
  costs.sweep = steered_part / 2 + 2 * sweep;
  costs.steered_try = steered_part + 2 * sampling;
  return costs;
}

Effort Propagation::prepare_proposer(const Window& window, double upkeep) {
  if (!steers_) return {};
  const FilterSettings& settings = parts_.settings;
  proposer().prepare({window.steps}, settings.most_steered());
  if (settings.map != MapKind::automatic || proposer().steered_steps() == 0 || proposer().problem().is_linear())
    return {};
  auto spent = state_.recall<Spending>();
  const double variance = population_.errors().variance() * static_cast<double>(settings.particles);
  const Costs costs = costs_of(window, upkeep);
  const double unchosen = std::max(0.0, static_cast<double>(state_.index) - spent.windows);
  const Circumstances circumstances{costs, !parts_.model.dynamics(false).is_smooth(), spent.was_steered, variance,
                                    spent.cost + unchosen * Effort{}.cost(costs)};
  SteeringTrials trials{[this] { return pilot_.survival(); }, [this] { return pilot_.probe(proposer()); }};
  if (guide().suits()) trials.try_guide = [this] { return pilot_.try_guide(guide()); };
  const Effort effort = choose_effort(settings, circumstances, trials);
  state_.remember(Spending{spent.cost + effort.cost(costs), spent.windows + 1, effort.terrain.has_value()});
  if (!effort.terrain) proposer().steer_none();
  return effort;
}

void Propagation::add_increments(const double* increments, std::size_t lane, std::size_t lanes, Weighing& weighing) {
  const WeighResult result = kernels().weigh(state_.log_weights.row(0) + lane, increments, state_.log_total,
                                             state_.states.view(0, lane), state_.states.rows(), padded(lanes));
  weighing.largest = std::max(weighing.largest, result.largest);
  weighing.newly_dead += result.newly_dead;
}

void Propagation::propose(const Window& window, const Effort& effort, const Batch& batch, View noises,
                          Weighing& weighing) {
  const RandomStream stream = parts_.stream(Purpose::reference);
  const Terrain terrain = effort.terrain.value_or(Terrain{});
  const double* log_weights = state_.log_weights.row(0) + (batch.first - population_.first());
  if (effort.is_guided) {
    guide().propose(batch, stream, terrain, increments_.row(0), noises, log_weights, weighing.counts);
  } else if (steers_ && proposer().steered_steps() > 0) {
    proposer().propose(batch, stream, terrain, increments_.row(0), noises);
    weighing.counts.add(proposer().last_draw().notes, log_weights, batch.lanes);
  } else if (crosses_early_) {
    increments_.fill(0);
    parts_.stepper.add_log_likelihood(window.observation, batch.states, increments_.row(0), batch.lanes);
  } else {
    free_run_.propose_several(window.steps, effort.draws, batch, stream, increments_.row(0), noises);
  }
}

void Propagation::cross(const Window& window, View noises, Estimate& estimate, double upkeep) {
  const Stopwatch watch;
  const Effort effort = prepare_proposer(window, upkeep);
  const std::size_t steered_steps = steers_ ? proposer().steered_steps() : 0;
  const std::size_t lanes =
      effort.is_guided ? Guide::batch_lanes : (steered_steps > 0 ? proposer().batch_lanes() : free_run_.batch_lanes());
  increments_.reshape(1, lanes);
  Weighing weighing;
  for (std::size_t lane = 0; lane < population_.count(); lane += lanes) {
    const Batch batch{state_.states.view(0, lane), population_.first() + lane,
                      std::min(lanes, population_.count() - lane)};
    const bool may_blame_draw = weighing.impossible_draw.empty() && !parts_.model.dynamics(false).requirements.empty();
    starts_.reshape(may_blame_draw ? state_.states.rows() : 0, batch.lanes);
    copy_rows(batch.states, starts_.view(), starts_.rows(), batch.lanes);
    propose(window, effort, batch, from_lane(noises, lane), weighing);
    const std::size_t dead_before = weighing.newly_dead;
    add_increments(increments_.row(0), lane, batch.lanes, weighing);
    if (may_blame_draw && weighing.newly_dead > dead_before)
      weighing.impossible_draw =
          find_impossible_draw(parts_.stepper, window.steps, starts_, batch, parts_.stream(Purpose::reference));
  }
  parts_.times.solve += watch.seconds();
  estimate.set(output::steered_steps, static_cast<double>(steered_steps));
  estimate.set(output::nan_particles, 0);
  gather(weighing, window, estimate);
}

void Propagation::run_freely(const Window& window, View noises, Estimate& estimate) {
  const std::size_t lanes = free_run_.batch_lanes();
  // Not the random numbers of `cross`, since what those gave decided that this is called.
  const RandomStream stream(parts_.stream(Purpose::reference).bits(1), Purpose::reference, 0);
  for (std::size_t lane = 0; lane < population_.count(); lane += lanes) {
    const Batch batch{state_.states.view(0, lane), population_.first() + lane,
                      std::min(lanes, population_.count() - lane)};
    View kept = from_lane(noises, lane);
    copy_rows(free_run_.run(window.steps, batch, stream, kept), batch.states, state_.states.rows(), batch.lanes);
  }
  estimate.set(output::steered_steps, 0);
  estimate.set(output::nan_particles, 0);
}

const Block& Propagation::log_likelihoods(const Window& window) {
  increments_.reshape(2, population_.count());
  increments_.fill(0);
  population_.for_each_batch([&](std::size_t lane, std::size_t lanes) {
    parts_.stepper.add_log_likelihood(window.observation, state_.states.view(0, lane), increments_.row(1) + lane,
                                      lanes);
  });
  std::transform(increments_.row(1), increments_.row(1) + population_.count(), increments_.row(0),
                 [](double value) { return value < infinity ? value : -infinity; });
  return increments_;
}

void Propagation::weigh(const Window& window, double exponent, Estimate& estimate) {
  for (double& increment : std::span(increments_.row(1), population_.count())) increment *= exponent;
  Weighing weighing;
  add_increments(increments_.row(1), 0, population_.count(), weighing);
  gather(weighing, window, estimate);
}

void Propagation::gather(const Weighing& weighing, const Window& window, Estimate& estimate) {
  Stopwatch watch;
  const double largest = parts_.communicator.max(weighing.largest);
  parts_.times.wait += watch.lap();
  const SolveCounts& counts = weighing.counts;
  std::array<double, 6> totals{static_cast<double>(weighing.newly_dead),
                               counts.iterations,
                               counts.unconverged,
                               counts.fell_back,
                               counts.diverged,
                               counts.heavy_tailed};
  parts_.communicator.sum(totals);
  estimate.add(output::nan_particles, totals[0]);
  estimate.set(output::iterations, totals[1] / static_cast<double>(parts_.settings.particles));
  estimate.set(output::unconverged, totals[2]);
  estimate.set(output::fell_back, totals[3]);
  estimate.set(output::diverged, totals[4]);
  estimate.set(output::heavy_tailed, totals[5]);
  if (totals[0] > 0) {
    nan_source_ = parts_.communicator.first_text(weighing.impossible_draw);
    if (nan_source_.empty()) nan_source_ = find_nan_source(parts_, window.observation, population_.count());
  }
  if (largest == -infinity) {
    const std::string cause =
        estimate[output::diverged] > 0 ? "the map diverged; try a smaller time.step, or filter.map = \"auto\""
        : totals[0] > 0                ? nan_source_
                        : "the model cannot produce this observation; check the value and its distribution, or "
                          "give the model more noise";
    throw RunError(fmt::format("all particles have weight zero at time {} ({}): {}", window.observation.label,
                               values_in(window.observation, parts_.model), cause));
  }
  population_.take_up_new_weights(largest, window.is_observed() || totals[0] > 0);
  parts_.times.gather += watch.lap();
}

}  // namespace ipf::impl

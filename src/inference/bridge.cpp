#include "inference/bridge.hpp"

#include "core/text.hpp"
#include "ensemble/partition.hpp"
#include "ensemble/weights.hpp"
#include "sampling/proposer.hpp"

namespace ipf::impl {
namespace {

Block read_target(const BridgeSettings& bridge, const Model& model) {
  Block target(model.state_count(), solver_lanes);
  for (const StateSpec& state : model.spec().states) {
    std::vector<double> values;
    for (const NamedNumber& end : bridge.end) {
      if (end.name == state.name) values.push_back(end.value);
    }
    const Symbols::Symbol& symbol = *model.symbols().find(state.name);
    if (values.size() != 1 && values.size() != symbol.size())
      bridge.origin.refuse("`end` needs a value for {}: one number, or one for each element", in_quotes(state.name));
    for (std::size_t k = 0; k < symbol.size(); ++k)
      std::fill_n(target.row(symbol.first + k), solver_lanes, values[k % values.size()]);
  }
  return target;
}

std::vector<Estimate> summarise(const Bridge& bridge, const std::vector<double>& times, Weights& weights,
                                const FilterSettings& settings) {
  const std::size_t m = bridge.paths.rows() / times.size();
  std::vector<Estimate> estimates;
  Moments moments;
  for (const double time : times) {
    const View states = bridge.paths.view(estimates.size() * m);
    weights.moments(states, m, moments);
    Estimate& estimate = estimates.emplace_back(
        Estimate{.time = time, .ess = weights.effective_size(), .mean = moments.mean, .sd = moments.sd});
    estimate.log_likelihood = weights.log_total() - apply(Op::log, static_cast<double>(settings.particles));
    if (settings.quantiles) weights.quantiles(states, moments, estimate.quantiles);
  }
  return estimates;
}

}  // namespace

Bridge sample_bridge(Setup& setup, const BridgeSettings& settings, Communicator& communicator) {
  const Config& config = setup.config;
  const Model& model = *setup.model;
  const Block target = read_target(settings, model);
  setup.require_forcing_until(settings.until);
  Proposer proposer(*setup.stepper, config.filter.map);
  if (!Pin::is_possible(proposer.model()) || !proposer.problem().tapes().can_couple()) {
    settings.origin.refuse(
        "a fixed end needs a step with a density: give every state a noise of its own and no min or max; at most 64 "
        "may be coupled");
  }
  if (model.times().step_count(config.model.start, settings.until) < 2)
    settings.origin.refuse("a bridge needs two steps or more; shorten time.step");
  std::vector<Step> steps;
  model.times().append_steps(std::nullopt, {settings.until}, steps);
  proposer.prepare({std::span(steps).first(steps.size() - 1), &steps.back()}, config.filter.window);
  if (const std::string objection = proposer.objection(); !objection.empty())
    config.map_origin.refuse("this map cannot serve here: {}; use \"auto\"", objection);

  const Partition partition{config.filter.particles, communicator.size()};
  const std::size_t first = partition.first(communicator.rank());
  const std::size_t count = partition.count(communicator.rank());
  const std::size_t m = model.state_count();
  Bridge bridge;
  Block start;
  communicator.collectively([&] {
    bridge = {Block(steps.size() * m, count), Block(1, count, -infinity)};
    start = Block(m, count);
    if (setup.initial) setup.initial(start, first, count, partition.total);
  });
  std::fill_n(bridge.log_weights.row(0), count, 0);

  const RandomStream stream(config.filter.seed, Purpose::reference, 0);
  Block noises(model.noise_count(true) + steps.size() * model.noise_count(false), solver_lanes);
  Block moving(m, solver_lanes);
  double largest = -infinity;
  for (std::size_t lane = 0; lane < count; lane += proposer.batch_lanes()) {
    const std::size_t lanes = std::min(proposer.batch_lanes(), count - lane);
    Lanes increments;
    copy_rows(start.view(0, lane), moving.view(), m, lanes);
    proposer.propose({moving.view(), first + lane, lanes}, stream, Terrain::several_minima, increments.data(),
                     noises.view(), target.view());
    largest = std::max(
        largest, kernels()
                     .weigh(bridge.log_weights.row(0) + lane, increments.data(), 0, moving.view(), m, padded(lanes))
                     .largest);
    for (std::size_t k = 0, row = 0; k + 1 < steps.size(); row += model.noise_count(steps[k++].initial)) {
      setup.stepper->advance(steps[k], k == 0 ? start.view(0, lane) : bridge.paths.view((k - 1) * m, lane),
                             noises.view(row), bridge.paths.view(k * m, lane), lanes);
    }
    copy_rows(target.view(), bridge.paths.view((steps.size() - 1) * m, lane), m, lanes);
  }
  largest = communicator.max(largest);
  if (largest == -infinity)
    throw RunError("no path reaches the end; check that every noise is positive there, or try a smaller time.step");

  Weights weights(communicator);
  weights.assign(bridge.log_weights.row(0), largest, first, count, partition.total);
  std::vector<double> times;
  for (const Step& step : std::span(steps).subspan(1)) times.push_back(step.time);
  times.push_back(settings.until);
  bridge.estimates = summarise(bridge, times, weights, config.filter);
  return bridge;
}

}  // namespace ipf::impl

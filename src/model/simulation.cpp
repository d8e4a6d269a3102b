#include "model/simulation.hpp"

#include <cmath>

namespace ipf::impl {
namespace {

void measure(Model& model, Observation& observation, View states, const RandomStream& stream) {
  std::size_t draws = 0;
  for (Row& row : observation.rows) {
    const Block& arguments = model.distribution_arguments(observation.time, row, states);
    std::size_t next = 0;
    for (const Channel& channel : model.channels()) {
      std::array<double, 3> given{};
      for (std::size_t k = 0; k < channel.distribution.arguments.size(); ++k) given[k] = *arguments.row(next++);
      double& value = row[channel.position];
      if (std::isnan(value)) continue;
      value = sample(channel.distribution.family, given, stream, draws++);
      if (!std::isfinite(value)) {
        throw RunError(
            fmt::format("the simulated {} is not finite at time {}; check its distribution, or give the states a `min`",
                        channel.name, observation.label));
      }
      value = model.within_limits(channel, value);
      if (channel.period) value = std::remainder(value, model.evaluate(*channel.period));
    }
  }
}

}  // namespace

void check_can_simulate(const Model& model) {
  for (const Channel& channel : model.channels()) {
    if (channel.distribution.family == Family::log_density)
      channel.spec->distribution.refuse("a log_density cannot be simulated; use a named distribution");
  }
}

std::vector<std::vector<double>> simulate(Model& model, std::span<Observation> observations, std::uint64_t seed,
                                          Block start) {
  const std::size_t m = model.state_count();
  Block states = std::move(start);
  Block next(m, 1);
  Block noises;
  std::vector<Step> steps;
  std::vector<std::vector<double>> truth;
  for (std::size_t index = 0; index < observations.size(); ++index) {
    steps.clear();
    model.append_steps(index == 0 ? std::nullopt : std::optional(observations[index - 1].time), observations[index],
                       steps);
    for (std::size_t k = 0; k < steps.size(); ++k) {
      noises.reshape(model.transition(steps[k].initial).noises.size(), 1);
      RandomStream(seed, Purpose::truth, index).normals(k, noises.rows(), 0, 1, noises.view());
      if (!steps[k].initial && !model.transition(false).draw_requirements.empty()) {
        const std::string objection = model.objections_to_draws(steps[k], states.view(), noises.view(), 1)[0];
        if (!objection.empty()) throw RunError(fmt::format("before time {}, {}", observations[index].label, objection));
      }
      model.advance(steps[k], states.view(), noises.view(), next.view(), 1);
      std::swap(states, next);
    }
    std::vector<double>& now = truth.emplace_back(m);
    for (std::size_t i = 0; i < m; ++i) {
      now[i] = *states.row(i);
      if (!std::isfinite(now[i])) {
        throw RunError(fmt::format("the simulated {} is not finite at time {}; try a smaller time.step",
                                   model.state_names()[i], observations[index].label));
      }
    }
    measure(model, observations[index], states.view(), {seed, Purpose::measurement, index});
  }
  return truth;
}

}  // namespace ipf::impl

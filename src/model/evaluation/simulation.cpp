#include "model/evaluation/simulation.hpp"

#include <algorithm>
#include <cmath>

#include "model/evaluation/rows.hpp"

namespace ipf::impl {
namespace {

/// Draws the values of elements first ... end, on the row last entered.
void sample_values(Evaluator& evaluator, const Observed& observed, std::pair<std::size_t, std::size_t> elements,
                   Row& row, Strided states, const RandomStream& stream, std::size_t& draws) {
  std::vector<std::vector<double>> arguments;
  for (const Expr argument : observed.element.distribution.arguments)
    arguments.push_back(evaluator.evaluate(argument, observed.indices, states));
  std::vector<double> given(arguments.size());
  for (std::size_t k = elements.first; k < elements.second; ++k) {
    double& value = row[observed.values.positions[k]];
    if (std::isnan(value)) continue;
    std::ranges::transform(arguments, given.begin(), [k](const std::vector<double>& each) { return each[k]; });
    value = sample(observed.family(), given, stream, draws++);
    if (std::isnan(value)) value = infinity;
  }
}

void measure(Evaluator& evaluator, Observation& observation, Strided states, const RandomStream& stream) {
  const std::vector<double> periods = evaluator.periods();
  std::size_t draws = 0;
  for (Row& row : observation.rows) {
    evaluator.enter_row(observation.time, row);
    for (const Observed& observed : evaluator.model().observed()) {
      // The elements of a multivariate normal each depend on those before.
      const std::size_t together = observed.covariance ? 1 : observed.size();
      for (std::size_t k = 0; k < observed.size(); k += together) {
        if (k > 0) evaluator.enter_row(observation.time, row);
        sample_values(evaluator, observed, {k, k + together}, row, states, stream, draws);
      }
      for (std::size_t k = 0; k < observed.size(); ++k) {
        double& value = row[observed.values.positions[k]];
        if (std::isinf(value)) {
          throw RunError(fmt::format(
              "the simulated {} is not finite at time {}; check its distribution, or give the states a `min`",
              observed.values.name_of(k), observation.label));
        }
        value = std::remainder(value, periods[observed.first + k]);
      }
      apply_limits(evaluator, observed, row);
    }
  }
}

void run_program(Stepper& stepper, const ProgramCall& call, Block& states, SharedFile& restart) {
  std::vector<double> values(states.rows());
  for (std::size_t i = 0; i < values.size(); ++i) values[i] = *states.row(i);
  const ExternalProgram::Outcome outcome = stepper.program()->run(call, values, restart, [] { return true; });
  if (!outcome.is_done)
    throw RunError(fmt::format("the truth could not be simulated to time {}: {}", call.label, outcome.failure));
  for (std::size_t i = 0; i < values.size(); ++i) *states.row(i) = values[i];
}

}  // namespace

void check_can_simulate(const Model& model) {
  for (const Observed& observed : model.observed()) {
    if (observed.family() == Family::log_density)
      observed.spec->distribution.refuse("a log_density cannot be simulated; use a named distribution");
  }
}

std::vector<std::vector<double>> simulate(Stepper& stepper, const Parameters& parameters,
                                          std::span<Observation> observations, std::uint64_t seed, Block start,
                                          SharedFile restart, const std::function<bool()>& wants_stop) {
  const Model& model = stepper.model();
  stepper.evaluator().enter_parameters(parameters);
  const std::size_t m = model.state_count();
  Block states = std::move(start);
  Block next(m, 1);
  Block noises;
  std::vector<Step> steps;
  std::vector<double> resets;
  std::vector<std::vector<double>> truth;
  for (std::size_t index = 0; index < observations.size(); ++index) {
    if (wants_stop && wants_stop()) throw RunError("the simulation was asked to stop");
    steps.clear();
    observations[index].log_resets(resets);
    model.times().append_steps(index == 0 ? std::nullopt : std::optional(observations[index - 1].time),
                               observations[index], steps, resets);
    for (std::size_t k = 0; k < steps.size(); ++k) {
      if (restart && k == (index == 0 ? 1 : 0)) {
        const RandomStream stream(RandomStream(seed, Purpose::truth, index).bits(1), Purpose::program, 0);
        run_program(stepper, stepper.program_call(steps, observations[index], 0, stream), states, restart);
      }
      noises.reshape(model.noise_count(steps[k].initial), 1);
      RandomStream(seed, Purpose::truth, index).normals(k, noises.rows(), 0, 1, noises.view());
      if (!steps[k].initial && !model.dynamics(false).requirements.empty()) {
        const std::string objection = stepper.objections_to_step(steps[k], states.view(), noises.view(), 1)[0];
        if (!objection.empty()) throw RunError(fmt::format("before time {}, {}", observations[index].label, objection));
      }
      stepper.advance(steps[k], states.view(), noises.view(), next.view(), 1);
      std::swap(states, next);
    }
    std::vector<double>& now = truth.emplace_back(m);
    for (std::size_t i = 0; i < m; ++i) {
      now[i] = *states.row(i);
      if (!std::isfinite(now[i])) {
        throw RunError(fmt::format("the simulated {} is not finite at time {}; try a smaller time.step",
                                   model.state_name(i), observations[index].label));
      }
    }
    model.blank_land(now, 0, model.state_count());
    measure(stepper.evaluator(), observations[index], lane_of(states.view(), 0), {seed, Purpose::measurement, index});
  }
  return truth;
}

}  // namespace ipf::impl

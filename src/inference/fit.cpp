#include "inference/fit.hpp"

#include "core/text.hpp"
#include "inference/increments.hpp"
#include "inference/statistics.hpp"

namespace ipf::impl {
namespace {

using FitMethod = FitSettings::Method;

void refuse_use_in_values(const FitParameter& parameter, std::size_t slot, const Model& model) {
  for (const Observed& observed : model.observed()) {
    bool is_used = false;
    model.symbols().arrays.walk(observed.source ? Exprs{*observed.source} : Exprs(), [&](const Graph::Node& node) {
      is_used |= node.kind == Graph::Kind::uniform && node.operands[0] == slot;
    });
    if (is_used) {
      parameter.origin.refuse(
          "observation {} uses it in its `value`, which would change the data; move it into the distribution",
          in_quotes(observed.spec->name));
    }
  }
}

/// A fit is no better than the filter that it rests on.
void pass_on_warnings(FitProblem& problem, FitResult& result) {
  Inspection inspection = problem.trials.inspect(result.best, problem.observations);
  if (const std::optional<Diagnostic> left_out = problem.rejection.account()) result.diagnostics.push_back(*left_out);
  for (Diagnostic& diagnostic : inspection.diagnostics) {
    if (diagnostic.kind == "outlier" && problem.rejection.is_on()) continue;
    diagnostic.message = "with the fitted values, " + diagnostic.message;
    result.diagnostics.push_back(std::move(diagnostic));
  }
  if (!inspection.failure.empty()) {
    result.diagnostics.push_back({"failure", "with the fitted values, " + inspection.failure, Trust::lost});
    return;
  }
  result.log_likelihood_se = problem.trials.is_exact() ? 0 : inspection.last.log_likelihood_se;
  result.approximate = inspection.last.approximate != 0;
}

}  // namespace

FitProblem::FitProblem(Setup& setup, std::span<const Observation> data, Trials& runner)
    : settings(setup.config.fit),
      model(*setup.model),
      observations(data),
      trials(runner),
      seed(setup.config.filter.seed),
      rejection(data, model,
                finds_noise_level(settings) ? FilterSettings().reject_above : setup.config.filter.reject_above) {
  if (settings.parameters.empty())
    settings.origin.refuse(
        "no parameter is to be fitted; name one with its bounds under [fit], as in sigma = [0.01, 100]");
  for (const FitParameter& parameter : settings.parameters) {
    const std::size_t number = model.parameter_number(parameter.name, parameter.origin);
    const double value = start.emplace_back(model.parameters()[number]);
    if (value < parameter.min || value > parameter.max) {
      parameter.origin.refuse("the start, parameters.{} = {}, is outside the bounds {} to {}; change one or the other",
                              parameter.name, value, parameter.min, parameter.max);
    }
    if (parameter.prior && settings.method != FitMethod::metropolis)
      parameter.prior.refuse("only method = \"metropolis\" uses a prior; set that, or remove the prior");
    refuse_use_in_values(parameter, Symbols::first_parameter_slot + number, *setup.model);
  }
  const bool for_noise = finds_noise_level(settings);
  if (for_noise && (start.size() != 1 || settings.parameters[0].min < 0 || start[0] <= 0)) {
    settings.origin.refuse(
        "this method finds one positive noise level; name just that, or use method = \"likelihood\"");
  }
  if (std::ranges::count_if(data, [](const Observation& observation) { return !observation.rows.empty(); }) <
      (for_noise ? 3 : 1)) {
    setup.config.data.origin.refuse("there are too few observations to fit to");
  }
}

// Robbins and Monro's iteration on the logarithm, with Kesten's rule: the step shrinks only when the sign changes, so
// a far start costs few iterations. The statistic falls as the noise grows, so its sign is +, not the paper's -.
FitResult approximate_stochastically(FitProblem& problem) {
  const FitSettings& settings = problem.settings;
  const FitParameter& parameter = settings.parameters[0];
  const std::vector<std::size_t> rows = watched_rows(settings, problem.model);
  const Trials::Measure statistic = [&](Filter& filter) {
    if (settings.method == FitMethod::robbins_monro)
      return increment_correlation(filter, problem.observations, rows, settings.segment);
    Discriminant discriminant(filter, rows);
    for (const Observation& observation : problem.observations) {
      filter.assimilate(observation);
      discriminant.update();
    }
    return discriminant.value() - 1;
  };

  constexpr std::size_t default_iterations = 40;
  constexpr double longest_log_step = 2;  // one noisy statistic may not throw the level far
  FitResult result{.outcome_name = "statistic"};
  const std::size_t iterations = settings.iterations.value_or(default_iterations);
  double value = problem.start[0];
  double sign_changes = 0;
  RunningMoments recent;
  for (std::size_t n = 0; n < iterations; ++n) {
    const double outcome = problem.trials.run(std::array{Trial{{value}, problem.stream(0).bits(n)}}, statistic)[0];
    if (!std::isfinite(outcome)) {
      throw RunError(fmt::format("the statistic has no value at {} = {}; name states that vary in fit.states. {}",
                                 parameter.name, value, problem.trials.last_failure()));
    }
    if (n > 0 && outcome * result.trace.back().outcome < 0) ++sign_changes;
    result.trace.push_back({n, 0, {value}, outcome});
    if (2 * n >= iterations) recent.add(outcome);
    const double step = std::clamp(settings.gain * outcome / (1 + sign_changes), -longest_log_step, longest_log_step);
    value = std::clamp(value * apply(Op::exp, step), parameter.min, parameter.max);
  }
  result.parameters = {{{"estimate", value}}};
  result.best = {value};
  result.figures = {{"statistic", recent.mean()}};
  constexpr double tolerance = 0.01, standard_errors = 3;  // how far from zero a settled statistic may lie
  const bool has_crossed = sign_changes >= 2 || problem.trials.is_exact();  // without noise, one side may do
  if (value == parameter.min || value == parameter.max) {
    result.doubt = fmt::format("{} ended on a bound; widen the bounds", parameter.name);
  } else if (!has_crossed || !(std::abs(recent.mean()) < tolerance + standard_errors * recent.standard_error())) {
    result.doubt = "the statistic has not settled about zero; raise fit.iterations or fit.gain";
  }
  return result;
}

FitResult fit(FitProblem& problem) {
  FitResult result = finds_noise_level(problem.settings)                ? approximate_stochastically(problem)
                     : problem.settings.method == FitMethod::metropolis ? sample_posterior(problem)
                                                                        : maximise_likelihood(problem);
  pass_on_warnings(problem, result);
  return result;
}

}  // namespace ipf::impl

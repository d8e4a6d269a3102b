#include "sampling/solver/minimiser.hpp"

namespace ipf::impl {

void Minimiser::start(Path& path, const Lanes& starts) {
  problem_.begin(path);
  path.noises.fill(0);
  if (starts.any(problem_.lanes())) {
    // In standard deviations of a random walk's end. The far pair also turns every other source around.
    constexpr std::array<double, start_count> pushes{0, 1.5, -1.5, 3.5, -3.5};
    const double per_step = 1 / std::sqrt(static_cast<double>(problem_.steps()));
    for (std::size_t step = 0; step < problem_.steps(); ++step) {
      const double scale = problem_.stretch().steps[step].initial ? 1 : per_step;
      for (std::size_t source = 0; source < problem_.noise_count(step); ++source) {
        double* noise = path.noises.row(problem_.noise_row(step) + source);
        for (std::size_t lane = 0; lane < problem_.lanes(); ++lane) {
          const auto which = static_cast<std::size_t>(starts[lane]);
          noise[lane] = pushes[which] * (which > 2 && source % 2 == 1 ? -scale : scale);
        }
      }
    }
  }
  problem_.evaluate(path);
}

void Minimiser::push(Path& path, std::span<const double> pushes) {
  problem_.begin(path);
  const double per_step = 1 / std::sqrt(static_cast<double>(problem_.steps()));
  for (std::size_t step = 0; step < problem_.steps(); ++step) {
    const bool initial = problem_.stretch().steps[step].initial;
    const std::size_t count = problem_.noise_count(step);
    for (std::size_t row = problem_.noise_row(step);
         const double size : initial ? pushes.first(count) : pushes.last(count))
      std::fill_n(path.noises.row(row++), padded(problem_.lanes()), initial ? size : size * per_step);
  }
  problem_.evaluate(path);
}

void Minimiser::minimise(FeedbackGains& plan, Goal goal, SolveNotes& notes, const Lanes& starts, const Lanes& wanted) {
  constexpr double far_from_minimum = 1;  // a predicted decrease of F
  start(plan.nominal, starts);
  descend(plan, goal, notes, wanted);
  const bool iterated = goal == Goal::minimum || !problem_.is_linear();
  for (std::size_t lane = 0; lane < problem_.lanes(); ++lane) {
    if (starts[lane] == 0)
      notes.unconverged[lane] = iterated && plan.decrease[lane] > far_from_minimum ? plan.usable[lane] : 0;
  }
}

void Minimiser::descend(FeedbackGains& plan, Goal goal, SolveNotes& notes, const Lanes& wanted) {
  const std::size_t lanes = problem_.lanes();
  constexpr double exact_tolerance = 1e-13, gaussian_tolerance = 0.03;  // of the predicted decrease of F
  constexpr double sufficient_decrease = 0.2;  // the share of the predicted decrease that accepts a step
  constexpr double growth = 2, shrink = 0.3;   // of the step length, after a step that is accepted or refused
  constexpr std::size_t for_glimpse = 12, for_gaussian = 25, for_curved_start = 80, for_minimum = 200;  // iterations
  const double tolerance = goal == Goal::minimum ? exact_tolerance : gaussian_tolerance;
  std::size_t most_iterations = problem_.is_linear() ? 0 : (goal == Goal::glimpse ? for_glimpse : for_gaussian);
  // A heavy-tailed draw grows so fast with its noise that the way to a far datum takes many short steps.
  if (problem_.has_curved_start()) most_iterations = for_curved_start;
  if (goal == Goal::minimum) most_iterations = for_minimum;
  problem_.factor(plan);

  const Lanes no_reference;
  Lanes step_length(1);
  for (std::size_t iteration = 0; iteration < most_iterations; ++iteration) {
    Lanes active;
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      const bool unfinished = plan.usable[lane] != 0 && step_length[lane] * plan.decrease[lane] > tolerance;
      active[lane] = unfinished ? wanted[lane] : 0;
      notes.iterations[lane] += active[lane];
    }
    if (!active.any(lanes)) break;
    problem_.steer(plan, no_reference.view(), step_length, trial_);
    Lanes accepted;
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      if (active[lane] == 0) continue;
      const double length = step_length[lane];
      const bool better =
          plan.nominal.cost[lane] - trial_.cost[lane] > sufficient_decrease * length * plan.decrease[lane];
      accepted[lane] = better ? 1 : 0;
      step_length[lane] = better ? std::min(1.0, growth * length) : shrink * length;
    }
    if (!accepted.any(lanes)) continue;
    plan.nominal.take(accepted, trial_, lanes);
    problem_.factor(plan);
  }
  for (std::size_t lane = 0; lane < lanes; ++lane) plan.usable[lane] *= wanted[lane];
}

Lanes log_mass(PathProblem& problem, const FeedbackGains& plan) {
  Lanes result = problem.density(plan, plan.nominal).log_determinant();
  for (std::size_t lane = 0; lane < problem.lanes(); ++lane)
    result[lane] = plan.usable[lane] != 0 ? result[lane] - plan.nominal.cost[lane] : -infinity;
  return result;
}

}  // namespace ipf::impl

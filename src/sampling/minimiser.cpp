#include "sampling/minimiser.hpp"

#include <cmath>

namespace ipf::impl {
namespace {

constexpr double far_from_minimum = 1;  // a predicted decrease of F
constexpr double negligible_log_mass = -9;

}  // namespace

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

void Minimiser::minimise(Plan& plan, Goal goal, SolveNotes& notes, const Lanes& starts, const Lanes& wanted) {
  const std::size_t lanes = problem_.lanes();
  const double tolerance = goal == Goal::minimum ? 1e-13 : 0.03;
  const std::size_t most_iterations =
      goal == Goal::minimum ? 200 : (problem_.is_linear() ? 0 : (goal == Goal::glimpse ? 12 : 25));
  start(plan.nominal, starts);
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
      const bool better = plan.nominal.cost[lane] - trial_.cost[lane] > 0.2 * length * plan.decrease[lane];
      accepted[lane] = better ? 1 : 0;
      step_length[lane] = better ? std::min(1.0, 2 * length) : 0.3 * length;
    }
    if (!accepted.any(lanes)) continue;
    plan.nominal.take(accepted, trial_, lanes);
    problem_.factor(plan);
  }
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    plan.usable[lane] *= wanted[lane];
    if (starts[lane] == 0)
      notes.unconverged[lane] = most_iterations > 0 && plan.decrease[lane] > far_from_minimum ? plan.usable[lane] : 0;
  }
}

Lanes log_mass(PathProblem& problem, const Plan& plan) {
  Lanes result = problem.density(plan, plan.nominal).log_determinant();
  for (std::size_t lane = 0; lane < problem.lanes(); ++lane) {
    result[lane] = plan.usable[lane] != 0 ? result[lane] - plan.nominal.cost[lane] : -infinity;
  }
  return result;
}

void MinimumSearch::run(bool thorough, Minimiser::Goal goal, SolveNotes& notes) {
  const std::size_t lanes = problem_.lanes();
  minimiser_.minimise(plans_[0], goal, notes);
  Lanes wanted;
  for (std::size_t lane = 0; lane < lanes; ++lane)
    wanted[lane] = !problem_.is_linear() && (thorough || plans_[0].usable[lane] == 0) ? 1 : 0;
  count_ = wanted.any(lanes) ? plans_.size() : 1;
  for (std::size_t k = 1; k < count_; ++k)
    minimiser_.minimise(plans_[k], goal, notes, Lanes(static_cast<double>(k)), wanted);
  shares_[0] = plans_[0].usable;
  if (count_ > 1) share_out();
}

void MinimumSearch::share_out() {
  const std::size_t lanes = problem_.lanes();
  Lanes largest(-infinity);
  for (std::size_t k = 0; k < count_; ++k) {
    shares_[k] = log_mass(problem_, plans_[k]);
    for (std::size_t earlier = 0; earlier < k; ++earlier) {
      const Lanes distance = problem_.density(plans_[earlier], plans_[k].nominal).squared_reference();
      for (std::size_t lane = 0; lane < lanes; ++lane) {
        if (shares_[earlier][lane] > -infinity && distance[lane] < same_minimum) shares_[k][lane] = -infinity;
      }
    }
    for (std::size_t lane = 0; lane < lanes; ++lane) largest[lane] = std::max(largest[lane], shares_[k][lane]);
  }
  Lanes total;
  for (std::size_t k = 0; k < count_; ++k) {
    for (std::size_t lane = 0; lane < lanes; ++lane) shares_[k][lane] -= largest[lane];
    const Lanes mass = each(Op::exp, shares_[k], lanes);
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      // A little extra for each minimum, since Laplace's approximation can be far too low.
      shares_[k][lane] = shares_[k][lane] > negligible_log_mass ? mass[lane] + 0.02 : 0;
      total[lane] += shares_[k][lane];
    }
  }
  for (std::size_t k = 0; k < count_; ++k) {
    for (std::size_t lane = 0; lane < lanes; ++lane) shares_[k][lane] /= total[lane] > 0 ? total[lane] : 1;
  }
}

void MinimumSearch::lowest(Path& path) const {
  const std::size_t lanes = problem_.lanes();
  path = plans_[0].nominal;
  Lanes found = plans_[0].usable;
  for (std::size_t k = 1; k < count_; ++k) {
    Lanes lower;
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      if (plans_[k].usable[lane] != 0 && (found[lane] == 0 || plans_[k].nominal.cost[lane] < path.cost[lane]))
        lower[lane] = found[lane] = 1;
    }
    path.take(lower, plans_[k].nominal, lanes);
  }
}

}  // namespace ipf::impl

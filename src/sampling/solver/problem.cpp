#include "sampling/solver/problem.hpp"

#include "model/evaluation/parts.hpp"

namespace ipf::impl {
namespace {

bool has_gaussian_observations(const Unrolled& model) {
  Exprs means;
  for (const Channel& channel : model.channels) {
    const Exprs& arguments = channel.distribution.arguments;
    if (!channel.has_normal_error() || arguments[1].varies()) return false;
    means.push_back(arguments[0]);
  }
  return dependence(means, model.states) != Dependence::nonlinear;
}

template <std::size_t Count>
View rows_of(std::array<Lanes, Count>& lanes) {
  return {lanes[0].data(), solver_lanes};
}

}  // namespace

void Path::take(const Lanes& mask, const Path& other, std::size_t lanes) {
  blend(mask, other.noises.view(), noises.view(), noises.rows(), lanes);
  blend(mask, other.states.view(), states.view(), states.rows(), lanes);
  blend(mask, other.log_likelihood.view(), log_likelihood.view(), 1, lanes);
  blend(mask, other.cost.view(), cost.view(), 1, lanes);
}

void FeedbackGains::take(const Lanes& mask, const FeedbackGains& other, std::size_t lanes) {
  nominal.take(mask, other.nominal, lanes);
  blend(mask, other.gains.view(), gains.view(), gains.rows(), lanes);
  for (const auto member : {&FeedbackGains::decrease, &FeedbackGains::positive_pivots, &FeedbackGains::usable})
    blend(mask, (other.*member).view(), (this->*member).view(), 1, lanes);
}

PathProblem::PathProblem(UnrolledStepper& stepper)
    : stepper_(stepper),
      tapes_(model_, stepper.traits().lacks_slopes == nullptr),
      gaussian_observations_(has_gaussian_observations(model_)),
      affine_step_(model_.has_affine_step()) {
  for (const bool initial : {false, true}) {
    const Transition& transition = model_.transition(initial);
    affine_in_noise_[initial ? 1 : 0] = dependence(transition.next, transition.noises) != Dependence::nonlinear;
  }
}

void PathProblem::pose(const Stretch& stretch) {
  stretch_ = stretch;
  solvers_ = {};
  noise_rows_.assign(1, 0);
  for (const Step& step : stretch.steps) noise_rows_.push_back(noise_rows_.back() + model_.noise_count(step.initial));
  is_linear_ = gaussian_observations_ && affine_in_noise_[stretch.steps[0].initial ? 1 : 0] &&
               (affine_step_ || (steps() == 1 && stretch.pinned == nullptr));
}

bool PathProblem::is_long_and_seen_linearly() const {
  constexpr std::size_t short_path = 32;  // noises
  return unknowns() > short_path && gaussian_observations_;
}

bool PathProblem::is_worth_exploring() const {
  return model_.whole->dynamics(false).is_smooth() && !is_long_and_seen_linearly();
}

const std::vector<std::size_t>& PathProblem::heavy_tailed() {
  if (heavy_tailed_) return *heavy_tailed_;
  heavy_tailed_.emplace();
  for (const Channel& channel : model_.channels) {
    if (normal_at_peak(channel)) heavy_tailed_->push_back(channel.position);
  }
  return *heavy_tailed_;
}

std::size_t PathProblem::sources() const {
  return noise_count(0) + (stretch_.steps[0].initial && steps() > 1 ? noise_count(1) : 0);
}

void PathProblem::load(View start, std::size_t lanes, View target) {
  start_ = start;
  target_ = target;
  lanes_ = lanes;
}

std::size_t PathProblem::plan_rows() { return gain_row(steps()) + unknowns() + (steps() + 1) * model_.state_count(); }

std::pair<double, double> PathProblem::work() {
  std::pair sums(tapes_.add_observation(family()).cost().additions, 0.0);
  for (std::size_t step = 0; step < steps(); ++step) {
    sums.first += solver(step).backward.cost().additions;
    sums.second += solver(step).steer.cost().additions + solver(step).whiten.cost().additions;
  }
  return sums;
}

void PathProblem::draw_reference(const RandomStream& stream, std::size_t first_step, std::size_t first_particle,
                                 Block& normals) const {
  normals.reshape(unknowns(), lanes_);
  for (std::size_t step = 0; step < steps(); ++step)
    stream.normals(first_step + step, noise_count(step), first_particle, lanes_, normals.view(noise_rows_[step]));
}

void PathProblem::begin(Path& path) const {
  path.noises.reshape(unknowns(), lanes_);
  path.states.reshape((steps() + 1) * model_.state_count(), lanes_);
  copy_rows(start_, path.states.view(), model_.state_count(), lanes_);
}

void PathProblem::advance(std::size_t step, Path& path) {
  stepper_.advance(stretch_.steps[step], state(path, step), path.noises.view(noise_rows_[step]), state(path, step + 1),
                   lanes_);
}

void PathProblem::finish(Path& path) {
  path.log_likelihood.fill(0);
  const View total = path.log_likelihood.view();
  for (std::size_t step = 0; step < steps(); ++step) {
    const Observation* observed = stretch_.steps[step].observed;
    if (observed == nullptr) continue;
    if (step + 1 < steps() || stretch_.last_exponent == 1) {
      stepper_.add_log_likelihood(*observed, state(path, step + 1), total.data, lanes_);
    } else {
      Lanes last;
      stepper_.add_log_likelihood(*observed, state(path, step + 1), last.data(), lanes_);
      add_scaled(total, Lanes(stretch_.last_exponent), last.view(), total, 1, lanes_);
    }
  }
  if (stretch_.pinned != nullptr) {
    const View end = state(path, steps());
    const View external = stepper_.enter_step(*stretch_.pinned, end, {}, lanes_);
    tapes_.add_pin_log_density().run(evaluator_.uniforms(), {end, external, target_, total, total}, lanes_);
  }
  path.cost = dot(path.noises.view(), path.noises.view(), unknowns(), lanes_);
  for (std::size_t lane = 0; lane < lanes_; ++lane) path.cost[lane] = 0.5 * path.cost[lane] - path.log_likelihood[lane];
}

void PathProblem::evaluate(Path& path) {
  for (std::size_t step = 0; step < steps(); ++step) advance(step, path);
  finish(path);
}

void PathProblem::add_observation(const Observation& observation, View states, const Lanes& temper, bool as_squares) {
  Tape& tape = as_squares ? tapes_.add_squares() : tapes_.add_observation(family());
  for (const Row& row : observation.rows) {
    evaluator_.enter_row(observation.time, row);
    // A rotation reads each row several times, so it cannot work in place.
    const Block& result = as_squares ? other_to_go_ : to_go_;
    tape.run(evaluator_.uniforms(), {states, {}, {}, temper.view(), to_go_.view(), result.view()}, lanes_);
    if (as_squares) std::swap(to_go_, other_to_go_);
  }
}

void PathProblem::factor(FeedbackGains& plan, const Lanes& temper) {
  constexpr double largest_safe_pivot = 1e10;  // a noise's own precision, which is 1, keeps six digits beside it
  Lanes stiff = riccati_pass(plan, temper, false);
  for (std::size_t lane = 0; lane < lanes_; ++lane)
    stiff[lane] = stiff[lane] > largest_safe_pivot && temper[lane] > 0 ? 1 : 0;
  if (!stiff.any(lanes_) || unknowns() == 1 || stretch_.pinned != nullptr || !tapes_.can_sum_squares()) return;
  stiff_plan_.nominal = plan.nominal;
  riccati_pass(stiff_plan_, temper, true);
  plan.take(stiff, stiff_plan_, lanes_);
}

Lanes PathProblem::riccati_pass(FeedbackGains& plan, const Lanes& temper, bool as_squares) {
  const CostToGo& layout = (as_squares ? tapes_.family(true) : family()).to_go;
  const Path& nominal = plan.nominal;
  plan.gains.reshape(gain_row(steps()), lanes_);
  to_go_.reshape(layout.rows.size(), lanes_);
  if (as_squares || has_feedback(steps() - 1)) other_to_go_.reshape(to_go_.rows(), lanes_);
  to_go_.fill(0);
  if (stretch_.pinned != nullptr) {
    const View end = state(nominal, steps());
    const View external = stepper_.enter_step(*stretch_.pinned, end, {}, lanes_, true);
    tapes_.add_pin(family()).run(evaluator_.uniforms(),
                                 {end, external, target_, temper.view(), to_go_.view(), to_go_.view()}, lanes_);
  }
  std::array<Lanes, 3> tallies;
  Lanes last_temper;
  add_scaled(last_temper.view(), Lanes(stretch_.last_exponent), temper.view(), last_temper.view(), 1, lanes_);
  for (std::size_t step = steps(); step-- > 0;) {
    if (const Observation* observed = stretch_.steps[step].observed)
      add_observation(*observed, state(nominal, step + 1), step + 1 < steps() ? temper : last_temper, as_squares);
    const View external = stepper_.enter_step(stretch_.steps[step], state(nominal, step),
                                              nominal.noises.view(noise_rows_[step]), lanes_, has_feedback(step));
    Tape& tape = as_squares ? solver(step).backward_squares(layout) : solver(step).backward;
    tape.run(evaluator_.uniforms(),
             {state(nominal, step), nominal.noises.view(noise_rows_[step]), external, to_go_.view(), rows_of(tallies),
              gains(plan, step), other_to_go_.view(), rows_of(tallies)},
             lanes_);
    if (has_feedback(step)) std::swap(to_go_, other_to_go_);
  }
  plan.decrease = tallies[0];
  plan.positive_pivots = tallies[1];
  for (std::size_t lane = 0; lane < lanes_; ++lane) {
    const bool sound =
        std::isfinite(nominal.cost[lane] + plan.decrease[lane]) && tallies[1][lane] == static_cast<double>(unknowns());
    plan.usable[lane] = sound ? 1 : 0;
  }
  return tallies[2];
}

void PathProblem::steer(std::size_t step, const FeedbackGains& plan, const Path& path, View reference,
                        const Lanes& step_length, View noises) {
  const std::size_t row = noise_rows_[step];
  solver(step).steer.run({},
                         {gains(plan, step), state(plan.nominal, step), state(path, step),
                          plan.nominal.noises.view(row), reference.from_row(row), step_length.view(), noises},
                         lanes_);
}

void PathProblem::steer(const FeedbackGains& plan, View reference, const Lanes& step_length, Path& path) {
  begin(path);
  for (std::size_t step = 0; step < steps(); ++step) {
    steer(step, plan, path, reference, step_length, path.noises.view(noise_rows_[step]));
    advance(step, path);
  }
  finish(path);
}

std::vector<std::vector<double>> PathProblem::shared_numbers(const FeedbackGains& plan) {
  std::vector<std::vector<double>> all(steps());
  for (std::size_t step = 0; step < steps(); ++step) {
    for (const auto& [rows, count] : {std::pair(gains(plan, step), solver(step).gain_rows()),
                                      {state(plan.nominal, step), model_.state_count()},
                                      {plan.nominal.noises.view(noise_rows_[step]), noise_count(step)}}) {
      for (std::size_t row = 0; row < count; ++row) all[step].push_back(rows.row(row)[0]);
    }
  }
  return all;
}

void PathProblem::recover(const FeedbackGains& plan, const Path& path, View reference) {
  for (std::size_t step = 0; step < steps(); ++step) {
    const std::size_t row = noise_rows_[step];
    solver(step).recover().run({},
                               {gains(plan, step), state(plan.nominal, step), state(path, step),
                                plan.nominal.noises.view(row), path.noises.view(row), reference.from_row(row)},
                               lanes_);
  }
}

void PathProblem::add_density(std::size_t step, const FeedbackGains& plan, const Path& path, ProposalDensity& density) {
  const std::size_t row = noise_rows_[step];
  const View sums = rows_of(density.sums);
  solver(step).whiten.run({},
                          {gains(plan, step), state(plan.nominal, step), state(path, step),
                           plan.nominal.noises.view(row), path.noises.view(row), sums, sums},
                          lanes_);
}

ProposalDensity PathProblem::density(const FeedbackGains& plan, const Path& path) {
  ProposalDensity result;
  for (std::size_t step = 0; step < steps(); ++step) add_density(step, plan, path, result);
  return result;
}

void PathProblem::respond(const FeedbackGains& plan, View reference, const Lanes& step_length, Block& change) {
  change.reshape(unknowns(), lanes_);
  carried_.reshape(model_.state_count(), lanes_);
  other_carried_.reshape(model_.state_count(), lanes_);
  for (std::size_t step = 0; step < steps(); ++step) {
    const std::size_t row = noise_rows_[step];
    const View states = state(plan.nominal, step);
    const View external =
        stepper_.enter_step(stretch_.steps[step], states, plan.nominal.noises.view(row), lanes_, step > 0);
    solver(step).respond().run(evaluator_.uniforms(),
                               {gains(plan, step), states, plan.nominal.noises.view(row), external, carried_.view(),
                                reference.from_row(row), step_length.view(), change.view(row), other_carried_.view()},
                               lanes_);
    std::swap(carried_, other_carried_);
  }
}

void PathProblem::pull_back(const Path& path, View by_states, View by_noises) {
  carried_.reshape(model_.state_count(), lanes_);
  other_carried_.reshape(model_.state_count(), lanes_);
  for (std::size_t step = steps(); step-- > 0;) {
    const std::size_t row = noise_rows_[step];
    const View external =
        stepper_.enter_step(stretch_.steps[step], state(path, step), path.noises.view(row), lanes_, step > 0);
    solver(step).pull_back().run(
        evaluator_.uniforms(),
        {state(path, step), path.noises.view(row), external, by_states, by_noises.from_row(row), carried_.view()},
        lanes_);
    std::swap(carried_, other_carried_);
    by_states = other_carried_.view();
  }
}

void PathProblem::gradient(const Path& path, Block& result) {
  to_go_.reshape(family().to_go.rows.size(), lanes_);
  to_go_.fill(0);
  add_observation(*stretch_.steps.back().observed, state(path, steps()), Lanes(1));
  result.reshape(unknowns(), lanes_);
  pull_back(path, to_go_.view(to_go_.rows() - model_.state_count()), result.view());
  add_scaled(result.view(), Lanes(1), path.noises.view(), result.view(), unknowns(), lanes_);
}

void PathProblem::pin_noises(const Path& path, View noises) {
  const View end = state(path, steps());
  const View external = stepper_.enter_step(*stretch_.pinned, end, {}, lanes_);
  tapes_.pin_noises().run(evaluator_.uniforms(), {end, external, target_, noises}, lanes_);
}

}  // namespace ipf::impl

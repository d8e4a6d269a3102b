#include "filter/particles/rejuvenation/moves.hpp"

namespace ipf::impl {
namespace {

void spread_first_lane(Block& block) {
  const Block single = block;
  block.reshape(single.rows(), solver_lanes);
  for (std::size_t row = 0; row < block.rows(); ++row) std::fill_n(block.row(row), solver_lanes, *single.row(row));
}

}  // namespace

Moves::Moves(FilterParts& parts, Population& population, PathProblem& problem)
    : parts_(parts), population_(population), problem_(problem) {
  const Transition& step = problem.model().step;
  const std::vector<std::uint32_t> used = problem.model().graph->reachable(step.next);
  for (const Expr noise : step.noises) is_live_.push_back(std::ranges::binary_search(used, noise.id));
}

double Moves::sweep_cost(const Past::Extent& extent) {
  const Model& model = parts_.model;
  const StepCosts costs = problem_.stepper().costs();
  const auto m = static_cast<double>(model.state_count());
  const auto q = static_cast<double>(std::ranges::count(is_live_, true));
  constexpr double overhead = 15;  // of calling a tape
  const double steering = q * (overhead + (can_plan() ? m + q / 2 : 0)) + 4 * static_cast<double>(is_live_.size());
  return extent.steps * (costs.step.instructions + overhead + steering) +
         extent.rows * (2 * costs.row.instructions + overhead) + m * m;
}

/// Finds the states at which the steps begin, from those before the past and the noises of any initial draw.
void Moves::load_origin(View origin, View before, std::size_t lanes) {
  if (const Step* initial = past_->initial_step()) {
    parts_.stepper.advance(*initial, before, origin.from_row(past_->prior.dimensions()), start_.view(), lanes);
  } else {
    copy_rows(before, start_.view(), start_.rows(), lanes);
  }
  problem_.load(start_.view(), lanes);
}

/// The log of the target's density over that which the proposals keep, at the loaded origin and `path_`.
Lanes Moves::log_weight(View origin, View reference, std::size_t lanes) {
  const std::size_t prior_rows = past_->prior.dimensions();
  Lanes result = past_->prior.log_density(origin, lanes);
  const auto add = [&](double factor, const Lanes& term) {
    add_scaled(result.view(), Lanes(factor), term.view(), result.view(), 1, lanes);
  };
  add(-0.5, dot(origin.from_row(prior_rows), origin.from_row(prior_rows), origin_rows_ - prior_rows, lanes));
  if (origin_rows_ > 0) add(-1, proposal_.log_density(origin, lanes));
  if (const Step* initial = past_->initial_step(); initial != nullptr && initial->observed != nullptr) {
    Lanes at_start;
    parts_.stepper.add_log_likelihood(*initial->observed, start_.view(), at_start.data(), lanes);
    add(past_->steps().empty() ? exponent_ : 1, at_start);
  }
  if (!past_->steps().empty()) add(-1, path_.cost);
  add(0.5, dot(reference, reference, noise_rows_, lanes));
  add(0, dot(end_states(), end_states(), start_.rows(), lanes));  // NaN unless they are finite
  return result;
}

void Moves::evaluate(Path& path, View noises, std::size_t lanes) {
  if (past_->steps().empty()) return;
  problem_.begin(path);
  copy_rows(noises, path.noises.view(), noise_rows_, lanes);
  problem_.evaluate(path);
}

/// Finds the likeliest noises for the origin in the first lane, by damped Gauss-Newton steps.
void Moves::find_nominal(View values, View before) {
  constexpr int most_iterations = 12;
  constexpr double least_decrease = 0.05, backtracking = 0.3;  // the plan only proposes, so a rough minimum serves
  load_origin(values, before, 1);
  Path& nominal = plan_.nominal;
  evaluate(nominal, values.from_row(origin_rows_), 1);
  problem_.factor(plan_);
  double length = 1;
  for (int iteration = 0;
       iteration < most_iterations && plan_.usable[0] != 0 && length * plan_.decrease[0] > least_decrease;
       ++iteration) {
    problem_.steer(plan_, Lanes().view(), Lanes(length), path_);
    const bool better = path_.cost[0] < nominal.cost[0];
    length = better ? std::min(1.0, 2 * length) : backtracking * length;
    if (!better) continue;
    std::swap(nominal, path_);
    problem_.factor(plan_);
  }
  for (Block* block : {&nominal.noises, &nominal.states}) spread_first_lane(*block);
  nominal.cost.fill(nominal.cost[0]);
}

/// How much likelier the paths are under the plan than under the model's own noise, on average.
double Moves::plan_merit(double plan_exponent, const Path& paths) {
  problem_.factor(plan_, Lanes(plan_exponent));
  if (plan_.usable[0] == 0) return -infinity;
  const ProposalDensity density = problem_.density(plan_, paths);
  double sum = 0;
  for (std::size_t lane = 0; lane < problem_.lanes(); ++lane) sum += density.log_ratio(lane);
  return std::isnan(sum) ? -infinity : sum / static_cast<double>(problem_.lanes());
}

/// Linearises about the first of some particles, and loosens the plan until it suits them all best: Gauss-Newton's is
/// too tight for heavy tails, and for floors can be worse than none. All ranks do the same.
void Moves::make_plan(const std::vector<std::size_t>& particles, double& plan_exponent) {
  constexpr double least_exponent = 1e-3, loosening = 0.85, loosening_if_useless = 0.1, tightening = 1.2;
  const Block values = population_.particles(unknowns(), particles);
  const Block before = population_.particles(starts(), particles);
  find_nominal(values.view(), before.view());
  follow_noises(values.view(), before.view(), particles.size());
  double best = plan_merit(plan_exponent, path_);
  for (const double factor : {best > 0 ? loosening : loosening_if_useless, tightening}) {
    const double other = std::clamp(plan_exponent * factor, least_exponent, 1.0);
    const double merit = other != plan_exponent ? plan_merit(other, path_) : best;
    if (merit <= best) continue;
    best = merit;
    plan_exponent = other;
    break;
  }
  has_plan_ = best > 0;
  if (!has_plan_) return;
  problem_.load(start_.view(), 1);
  problem_.factor(plan_, Lanes(plan_exponent));
  spread_first_lane(plan_.gains);
}

void Moves::follow_noises(View values, View before, std::size_t lanes) {
  load_origin(values, before, lanes);
  evaluate(path_, values.from_row(origin_rows_), lanes);
}

void Moves::prepare_batch(std::size_t lane, std::size_t lanes) {
  const View values = unknowns().view(0, lane);
  const View reference = references_.view(0, lane);
  follow_noises(values, starts().view(0, lane), lanes);
  if (has_plan_) {
    problem_.recover(plan_, path_, reference);
  } else {
    copy_rows(path_.noises.view(), reference, noise_rows_, lanes);
  }
  std::copy_n(log_weight(values, reference, lanes).begin(), lanes, log_weights_.row(0) + lane);
}

/// Fills the batch's origin, reference sample and path.
void Moves::propose(Kind kind, double step_size, const RandomStream& stream, std::size_t lane, std::size_t lanes) {
  const std::size_t first = population_.first() + lane;
  const View origin = unknowns().view(0, lane);
  copy_rows(starts().view(0, lane), before_.view(), before_.rows(), lanes);
  if (kind == Kind::jump || kind == Kind::origin) {
    Lanes choice;
    for (std::size_t k = 0; k < lanes; ++k) choice[k] = stream.uniform(first + k, 1);
    stream.normals(0, origin_rows_, first, lanes, normals_.view());
    if (kind == Kind::jump) {
      proposal_.draw(choice, normals_.view(), origin_.view(), lanes);
    } else {
      proposal_.step(origin, step_size, choice, normals_.view(), origin_.view(), lanes);
    }
    if (past_->prior.is_fitted()) past_->prior.place(origin_.view(), before_.view(), lanes);
    copy_rows(references_.view(0, lane), reference_.view(), noise_rows_, lanes);
  } else {
    copy_rows(origin, origin_.view(), origin_rows_, lanes);
    for (std::size_t row = 0; row < noise_rows_; ++row) {
      // A smaller step size for older steps spends the acceptance where it most changes the present state.
      const std::size_t age = kind == Kind::recent_noises ? problem_.steps() - row / is_live_.size() : 1;
      const double fresh = std::min(1.0, step_size / std::sqrt(static_cast<double>(age)));
      const double kept = std::sqrt(1 - fresh * fresh);
      const double* old = references_.row(row) + lane;
      double* value = reference_.row(row);
      if (!is_live_[row % is_live_.size()]) {
        std::copy_n(old, lanes, value);
        continue;
      }
      stream.normals(row, 1, first, lanes, reference_.view(row));
      for (std::size_t k = 0; k < lanes; ++k) value[k] = kept * old[k] + fresh * value[k];
    }
  }
  load_origin(origin_.view(), before_.view(), lanes);
  if (has_plan_) {
    problem_.steer(plan_, reference_.view(), Lanes(1), path_);
  } else {
    evaluate(path_, reference_.view(), lanes);
  }
}

/// Returns the share of the moves that were accepted.
double Moves::sweep(Kind kind, double step_size, const RandomStream& stream) {
  double count = 0;
  population_.for_each_batch([&](std::size_t lane, std::size_t lanes) {
    propose(kind, step_size, stream, lane, lanes);
    const Lanes proposed = log_weight(origin_.view(), reference_.view(), lanes);
    Lanes threshold;
    for (std::size_t k = 0; k < lanes; ++k) threshold[k] = stream.uniform(population_.first() + lane + k);
    threshold = each(Op::log, threshold, lanes);
    Lanes accepted;
    for (std::size_t k = 0; k < lanes; ++k) {
      accepted[k] = proposed[k] < infinity && threshold[k] < proposed[k] - log_weights_.row(0)[lane + k] ? 1 : 0;
      count += accepted[k];
    }
    blend(accepted, proposed.view(), log_weights_.view(0, lane), 1, lanes);
    blend(accepted, origin_.view(), unknowns().view(0, lane), origin_rows_, lanes);
    blend(accepted, path_.noises.view(), unknowns().view(origin_rows_, lane), noise_rows_, lanes);
    if (kind >= Kind::all_noises) blend(accepted, reference_.view(), references_.view(0, lane), noise_rows_, lanes);
    blend(accepted, before_.view(), starts().view(0, lane), before_.rows(), lanes);
    blend(accepted, end_states(), parts_.state.states.view(0, lane), before_.rows(), lanes);
  });
  return parts_.communicator.sum(count) / static_cast<double>(parts_.settings.particles);
}

/// The largest correlation of any state with its value before the moves.
double Moves::largest_correlation() {
  const Block& states = parts_.state.states;
  const std::size_t m = states.rows();
  Block rows(2 * m, population_.count());
  for (std::size_t i = 0; i < m; ++i) {
    for (std::size_t k = 0; k < population_.count(); ++k) {
      rows.row(i)[k] = states.row(i)[k] + first_states_.row(i)[k];
      rows.row(m + i)[k] = states.row(i)[k] - first_states_.row(i)[k];
    }
  }
  Moments moments;
  population_.weights().moments(rows.view(), rows.rows(), moments);
  constexpr double rounding = 1e-12;  // a state with no more spread than this share of its mean is a constant
  double largest = 0;
  for (std::size_t i = 0; i < m; ++i) {
    const double together = moments.sd[i] * moments.sd[i];
    const double apart = moments.sd[m + i] * moments.sd[m + i];
    if (moments.sd[i] > rounding * std::abs(moments.mean[i]))
      largest = std::max(largest, (together - apart) / (together + apart));
  }
  return largest;
}

Moves::Outcome Moves::run(Past& past, double exponent, const Effort& effort, const RandomStream& seeds) {
  FilterState& state = parts_.state;
  past_ = &past;
  exponent_ = exponent;
  origin_rows_ = past.origin_rows();
  noise_rows_ = noise_count(parts_.model, past.steps());
  for (Block* block : {&origin_, &normals_}) block->reshape(origin_rows_, solver_lanes);
  for (Block* block : {&before_, &start_}) block->reshape(parts_.model.state_count(), solver_lanes);
  reference_.reshape(noise_rows_, solver_lanes);
  references_.reshape(noise_rows_, population_.count());
  log_weights_.reshape(1, population_.count());
  first_states_ = state.states;
  population_.take_up_weights();

  std::vector<Kind> kinds;
  const Sample origins = past.sample(population_, origin_rows_);
  constexpr std::size_t most_examples = 32;  // that the plan must suit
  std::vector<std::size_t> examples;
  Block example_origins(origin_rows_, solver_lanes);
  for (std::size_t k = 0; k < origins.size(); k += (origins.size() + most_examples - 1) / most_examples) {
    for (std::size_t row = 0; row < origin_rows_; ++row)
      example_origins.row(row)[examples.size()] = origins.points.row(row)[k];
    examples.push_back(origins.particles[k]);
  }
  if (origin_rows_ > 0) {
    proposal_ = GaussianMixture::with_tails(origins);
    const Lanes density = proposal_.log_density(example_origins.view(), examples.size());
    const auto likeliest = std::max_element(density.begin(), density.begin() + examples.size()) - density.begin();
    std::swap(examples[0], examples.begin()[likeliest]);
    kinds = {Kind::jump, Kind::origin};
  }
  if (noise_rows_ > 0) kinds.insert(kinds.end(), {Kind::all_noises, Kind::recent_noises});
  auto step_sizes = state.recall<StepSizes>();
  has_plan_ = false;
  if (!past.steps().empty()) problem_.pose({.steps = past.steps(), .start_varies = true, .last_exponent = exponent});
  if (noise_rows_ > 0 && can_plan()) make_plan(examples, step_sizes.plan_exponent);
  population_.for_each_batch([&](std::size_t lane, std::size_t lanes) { prepare_batch(lane, lanes); });

  constexpr double wanted_acceptance = 0.3, adaptation_rate = 2, least_step_size = 1e-3;
  constexpr double longest_origin_step = 0.7,
                   useless_acceptance = 0.03;  // fresh draws are left to jumps, while they pay
  std::size_t most_sweeps = effort.most_sweeps;
  const double enough = effort.correlation + 1 / std::sqrt(static_cast<double>(parts_.settings.particles));
  Outcome outcome;
  while (!kinds.empty() && outcome.sweeps < most_sweeps) {
    for (const Kind kind : std::vector(kinds)) {
      double& step_size = step_sizes.of[static_cast<std::size_t>(kind)];
      const double accepted = sweep(kind, step_size, {seeds.bits(outcome.sweeps++), Purpose::refresh, 0});
      const double longest = kind == Kind::recent_noises ? std::sqrt(static_cast<double>(problem_.steps()))
                                                         : (kind == Kind::origin ? longest_origin_step : 1);
      step_size = std::clamp(step_size * apply(Op::exp, adaptation_rate * (accepted - wanted_acceptance)),
                             least_step_size, longest);
      if (kind == Kind::jump && accepted < useless_acceptance) std::erase(kinds, kind);
    }
    outcome.correlation = largest_correlation();
    if (outcome.correlation < enough)
      most_sweeps =
          std::min(most_sweeps, static_cast<std::size_t>(effort.margin * static_cast<double>(outcome.sweeps)));
  }
  state.remember(step_sizes);
  return outcome;
}

}  // namespace ipf::impl

#include "sampling/solver/search.hpp"

#include <utility>

#include "model/evaluation/parts.hpp"

namespace ipf::impl {
namespace {

/// A push for each source, in standard deviations. The signs run through all their patterns, and the sizes spread
/// evenly.
std::vector<double> pattern_of_pushes(std::size_t index, std::size_t sources) {
  constexpr double least_size = 0.1, size_range = 3.4;  // out to the farthest of the minimiser's own starts
  std::vector<double> pushes(sources);
  const std::uint64_t signs = index * golden_stride;
  for (std::size_t source = 0; source < sources; ++source) {
    const std::uint64_t place = sources == 1 ? index / 2 * golden_stride : scrambled(signs + source);
    const double size = least_size + size_range * static_cast<double>(place >> 12U) * 0x1p-52;
    pushes[source] = ((signs >> (source % 64)) & 1U) != 0 ? -size : size;
  }
  return pushes;
}

}  // namespace

/// The problem in which the heavy-tailed channels are normal.
struct MinimumSearch::NormalProblem {
  explicit NormalProblem(const UnrolledStepper& whole)
      : stepper(whole, without_heavy_tails(whole.form())), problem(stepper), minimiser(problem) {}

  UnrolledStepper stepper;
  PathProblem problem;
  Minimiser minimiser;
  FeedbackGains plan;
  std::vector<Step> steps;
};

MinimumSearch::MinimumSearch(PathProblem& problem) : problem_(problem), minimiser_(problem), minima_(1) {}
MinimumSearch::~MinimumSearch() = default;

std::size_t MinimumSearch::capacity() const {
  constexpr std::size_t most_rows = 1U << 18U, most_minima = 64;  // these bound the memory of the plans
  return std::clamp(most_rows / problem_.plan_rows(), Minimiser::start_count, most_minima);
}

void MinimumSearch::run(bool thorough, Minimiser::Goal goal, SolveNotes& notes) {
  const std::size_t lanes = problem_.lanes();
  minimiser_.minimise(minima_[0].plan, goal, notes);
  count_ = 1;
  has_rivals_ = false;
  Lanes wanted;
  for (std::size_t lane = 0; lane < lanes; ++lane)
    wanted[lane] = !problem_.is_linear() && (thorough || plan(0).usable[lane] == 0) ? 1 : 0;
  for (std::size_t k = 1; k < Minimiser::start_count && wanted.any(lanes); ++k) {
    minimiser_.minimise(candidate_, goal, notes, Lanes(static_cast<double>(k)), wanted);
    keep_candidate();
  }
}

void MinimumSearch::follow_data(Minimiser::Goal goal, SolveNotes& notes) {
  const Observation* observed = problem_.stretch().steps.back().observed;
  if (observed == nullptr || problem_.heavy_tailed().empty()) return;
  if (!believer_) believer_ = std::make_unique<NormalProblem>(problem_.stepper());
  start_believing(*observed, goal, notes);

  Observation alone = *observed;
  std::vector<std::pair<double*, double>> values;
  for (Row& row : alone.rows) {
    for (const std::size_t position : problem_.heavy_tailed()) {
      if (!std::isnan(row[position])) values.emplace_back(&row[position], std::exchange(row[position], not_a_number));
    }
  }
  constexpr std::size_t most_believed_alone = 16;
  if (values.size() < 2 || values.size() > most_believed_alone) return;
  for (const auto& [place, value] : values) {
    *place = value;
    start_believing(alone, goal, notes);
    *place = not_a_number;
  }
}

void MinimumSearch::start_believing(const Observation& observation, Minimiser::Goal goal, SolveNotes& notes) {
  NormalProblem& believer = *believer_;
  Stretch stretch = problem_.stretch();
  believer.steps.assign(stretch.steps.begin(), stretch.steps.end());
  believer.steps.back().observed = &observation;
  stretch.steps = believer.steps;
  stretch.pinned = nullptr;
  believer.problem.pose(stretch);
  believer.problem.load(problem_.start(), problem_.lanes());
  SolveNotes unused;
  // What is observed may itself take the value at several places.
  const std::size_t starts = !believer.problem.is_linear() && believer.problem.is_worth_exploring() ? 3 : 1;
  for (std::size_t start = 0; start < starts; ++start) {
    believer.minimiser.minimise(believer.plan, goal, unused, Lanes(static_cast<double>(start)));
    if (believer.problem.is_linear()) {
      believer.problem.steer(believer.plan, Lanes().view(), Lanes(1), candidate_.nominal);
    } else {
      candidate_.nominal = believer.plan.nominal;
    }
    problem_.finish(candidate_.nominal);
    minimiser_.descend(candidate_, goal, notes, Lanes(1));
    keep_candidate(true);
  }
}

void MinimumSearch::explore(Minimiser::Goal goal, SolveNotes& notes) {
  if (!problem_.is_worth_exploring()) return;
  const std::size_t lanes = problem_.lanes();
  const std::size_t sources = problem_.sources();
  const auto start_from = [&](const std::vector<double>& pushes, const Lanes& wanted) {
    minimiser_.push(candidate_.nominal, pushes);
    minimiser_.descend(candidate_, goal, notes, wanted);
    return keep_candidate();
  };
  constexpr double lone_push = 3;  // in standard deviations
  constexpr std::size_t most_pushed_alone = 32;
  for (std::size_t k = 0; sources > 1 && sources <= most_pushed_alone && k < 2 * sources; ++k) {
    std::vector<double> pushes(sources);
    pushes[k / 2] = k % 2 == 0 ? lone_push : -lone_push;
    start_from(pushes, Lanes(1));
  }

  // A lane gives up when it would very likely have found one more minimum, were that as easy to find as the others.
  constexpr std::size_t most_patterns = 192;
  const double patience = sources == 1 ? 1.5 : 4;  // along one source the starts are evenly spread, so fewer will do
  Lanes fruitless;
  for (std::size_t index = 0; index < most_patterns; ++index) {
    Lanes wanted;
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      double found = 0;
      for (std::size_t k = 0; k < count_; ++k) found += mass(k)[lane] > -infinity ? 1 : 0;
      wanted[lane] = fruitless[lane] < patience * found ? 1 : 0;
    }
    if (!wanted.any(lanes)) break;
    const Lanes is_new = start_from(pattern_of_pushes(index, sources), wanted);
    for (std::size_t lane = 0; lane < lanes; ++lane)
      fruitless[lane] =
          is_new[lane] != 0 && candidate_.decrease[lane] < settled_decrease ? 0 : fruitless[lane] + wanted[lane];
  }
}

void MinimumSearch::note_if_lowest() {
  const std::size_t lanes = problem_.lanes();
  if (!std::exchange(has_rivals_, true)) {
    minima_[0].log_mass = log_mass(problem_, plan(0));
    lowest_ = plan(0).nominal;
    has_lowest_ = plan(0).usable;
  }
  Lanes lower;
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    if (candidate_.usable[lane] != 0 && (has_lowest_[lane] == 0 || candidate_.nominal.cost[lane] < lowest_.cost[lane]))
      lower[lane] = has_lowest_[lane] = 1;
  }
  lowest_.take(lower, candidate_.nominal, lanes);
}

Lanes MinimumSearch::keep_candidate(bool may_be_narrow) {
  const std::size_t lanes = problem_.lanes();
  note_if_lowest();
  const Lanes own_mass = log_mass(problem_, candidate_);
  Lanes is_new;
  for (std::size_t lane = 0; lane < lanes; ++lane) is_new[lane] = own_mass[lane] > -infinity ? 1 : 0;
  for (std::size_t k = 0; k < count_ && is_new.any(lanes); ++k) {
    const Lanes distance = problem_.density(plan(k), candidate_.nominal).squared_reference();
    const Lanes back = may_be_narrow ? problem_.density(candidate_, plan(k).nominal).squared_reference() : Lanes();
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      if (mass(k)[lane] > -infinity && distance[lane] < same_minimum && back[lane] < same_minimum) is_new[lane] = 0;
    }
  }
  if (!is_new.any(lanes)) return is_new;

  // It takes the lane's first empty place or, if there is none, that of a lighter minimum.
  std::vector<Lanes> takers(std::min(count_ + 1, capacity()));
  const auto held = [&](std::size_t k, std::size_t lane) { return k < count_ ? mass(k)[lane] : -infinity; };
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    std::size_t lightest = 0;
    for (std::size_t k = 1; k < takers.size(); ++k) lightest = held(k, lane) < held(lightest, lane) ? k : lightest;
    takers[lightest][lane] = is_new[lane] = own_mass[lane] > held(lightest, lane) ? is_new[lane] : 0;
  }
  for (std::size_t k = 0; k < takers.size(); ++k) {
    if (!takers[k].any(lanes)) continue;
    if (k == count_) {
      minima_.resize(std::max(minima_.size(), ++count_));
      minima_[k].plan = candidate_;
      minima_[k].log_mass.fill(-infinity);
    } else {
      minima_[k].plan.take(takers[k], candidate_, lanes);
    }
    blend(takers[k], own_mass.view(), minima_[k].log_mass.view(), 1, lanes);
  }
  return is_new;
}

void MinimumSearch::find_shares(std::vector<Lanes>& result) const {
  if (!has_rivals_) return result.assign(1, plan(0).usable);
  const std::size_t lanes = problem_.lanes();
  Lanes largest(-infinity);
  for (std::size_t k = 0; k < count_; ++k) {
    for (std::size_t lane = 0; lane < lanes; ++lane) largest[lane] = std::max(largest[lane], mass(k)[lane]);
  }
  constexpr double extra_share = 0.02;  // for each minimum, since Laplace's approximation can be far too low
  result.assign(count_, Lanes());
  Lanes total;
  for (std::size_t k = 0; k < count_; ++k) {
    for (std::size_t lane = 0; lane < lanes; ++lane) result[k][lane] = mass(k)[lane] - largest[lane];
    const Lanes relative = each(Op::exp, result[k], lanes);
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      result[k][lane] = result[k][lane] > negligible_log_mass ? relative[lane] + extra_share : 0;
      total[lane] += result[k][lane];
    }
  }
  for (Lanes& share : result) {
    for (std::size_t lane = 0; lane < lanes; ++lane) share[lane] /= total[lane] > 0 ? total[lane] : 1;
  }
}

}  // namespace ipf::impl

#include "model/dynamics/stiff_solver.hpp"

#include <cmath>

namespace ipf::impl {
namespace {

using Part = StiffStep::Part;

/// A pivot is about 1 - h r for a rate of growth r. Past zero, an implicit step would turn that growth into decay.
constexpr double least_pivot = 0.6;

}  // namespace

StiffSolver::StiffSolver(const StiffStep& step, const Graph& graph, const Exprs& states, const Exprs& noises)
    : size_(step.start.size()),
      start_(graph, {states, noises}, {step.start}),
      correction_(graph, {states, noises, step.base, step.trial, step.span}, {step.correction}) {}

View StiffSolver::solve(std::span<const double> uniforms, View states, View noises, std::size_t lanes) {
  std::tie(uniforms_, states_, noises_) = std::tuple(uniforms, states, noises);
  inputs_.reshape(Part::parts * size_ + 2, lanes);
  spans_.reshape(2, lanes);
  changes_.reshape(size_ + 1, lanes);
  start_.run(uniforms, {states, noises, part(Part::result)}, lanes);
  lanes_.assign(lanes, {});
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    Progress& progress = lanes_[lane];
    for (std::size_t row = 0; row < size_; ++row) {
      const double size = std::abs(part(Part::result).row(row)[lane]);
      progress.scale = std::max(progress.scale, size);
      if (!(size < infinity)) progress.elapsed = 1;
    }
  }
  while (!std::ranges::all_of(lanes_, &Progress::is_done)) {
    for (const Part stage : {Part::first_half, Part::second_half, Part::whole}) find_roots(stage);
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      if (!lanes_[lane].is_done()) judge_try(lane);
    }
  }
  prepare_slopes();
  return inputs_.view();
}

void StiffSolver::correct(View base, View trial) {
  correction_.run(uniforms_, {states_, noises_, base, trial, spans_.view(), changes_.view()}, lanes_.size());
}

void StiffSolver::find_roots(Part stage) {
  const View roots = part(stage);
  const View guess = part(stage == Part::first_half ? Part::result : stage - 1);
  for (std::size_t lane = 0; lane < lanes_.size(); ++lane) {
    Progress& progress = lanes_[lane];
    progress.is_searching = !progress.is_done() && !progress.has_failed;
    for (std::size_t row = 0; row < size_ && progress.is_searching; ++row) roots.row(row)[lane] = guess.row(row)[lane];
    spans_.row(0)[lane] = progress.length / (stage == Part::whole ? 1 : 2);
    spans_.row(1)[lane] = progress.elapsed + progress.length / (stage == Part::first_half ? 2 : 1);
  }
  for (std::size_t iteration = 0; std::ranges::any_of(lanes_, &Progress::is_searching); ++iteration) {
    correct(part(stage == Part::second_half ? Part::first_half : Part::result), roots);
    for (std::size_t lane = 0; lane < lanes_.size(); ++lane) {
      if (lanes_[lane].is_searching) improve(roots, lane, iteration);
    }
  }
}

// Newton's method. A state comes close to zero before it may cross it, since rate laws have false roots beyond.
void StiffSolver::improve(View roots, std::size_t lane, std::size_t iteration) {
  constexpr double accuracy = 1e-6;  // of a correction, which leaves about the square of that
  constexpr std::size_t most_iterations = 25, before_rounding_counts = 5;
  Progress& progress = lanes_[lane];
  const double rounding = iteration < before_rounding_counts ? 0 : 1e-13 * progress.scale + 1e-290;
  bool has_converged = true;
  progress.has_failed = iteration >= most_iterations || !(changes_.row(size_)[lane] > least_pivot);
  for (std::size_t row = 0; row < size_; ++row) {
    double& root = roots.row(row)[lane];
    const double change = changes_.row(row)[lane];
    has_converged &= std::abs(change) <= accuracy * std::abs(root) + rounding;
    progress.has_failed |= !std::isfinite(change);
    const bool crosses = (root + change < 0) != (root < 0) && std::abs(root) > 1e-8 * std::abs(change);
    root = crosses ? 1e-3 * root : root + change;
  }
  progress.is_searching = !progress.has_failed && !has_converged;
}

// No scheme of second order keeps amounts positive at every step (Bolley and Crouzeix 1978). So only as much of the
// extrapolation is taken as leaves the signs as they are. It is the same share for all states, which keeps their
// totals.
void StiffSolver::judge_try(std::size_t lane) {
  constexpr double error_of_whole = 1e-2,
                   error_of_part = 1e-3;  // before the extrapolation, which takes most of it away
  constexpr double least_if_falling = 1e-3, least_if_growing = 1e-8;  // sizes that count, as shares of the scale
  constexpr double margin = 0.9, negligible = 1e-200, shortest = 1e-15;
  constexpr std::size_t most_tries = 100'000;
  Progress& progress = lanes_[lane];
  double error = std::exchange(progress.has_failed, false) ? infinity : 0;
  double share = 1;
  double largest = progress.scale;
  for (std::size_t row = 0; row < size_ && error < infinity; ++row)
    largest = std::max(largest, std::abs(part(Part::second_half).row(row)[lane]));
  for (std::size_t row = 0; row < size_ && error < infinity; ++row) {
    const double fine = part(Part::second_half).row(row)[lane];
    const double excess = part(Part::whole).row(row)[lane] - fine;
    const double before = std::abs(part(Part::result).row(row)[lane]);
    const double least = (std::abs(fine) > before ? least_if_growing : least_if_falling) * largest;
    const double size = std::max({std::abs(fine), before, least, negligible});
    error = std::max(error, std::abs(excess) / size);
    if (const double room = margin * fine / excess; room > 0 && std::abs(fine) > negligible)
      share = std::min(share, room);
  }
  if (error <= (progress.tries++ == 0 ? error_of_whole : error_of_part)) {
    for (std::size_t row = 0; row < size_; ++row) {
      const double fine = part(Part::second_half).row(row)[lane];
      part(Part::result).row(row)[lane] = fine + share * (fine - part(Part::whole).row(row)[lane]);
    }
    part(Part::parts).row(0)[lane] = share;
    progress.scale = largest;
    progress.elapsed = progress.length >= 1 - progress.elapsed ? 1 : progress.elapsed + progress.length;
  }
  progress.length =
      std::min(1 - progress.elapsed, progress.length * std::clamp(0.8 * std::sqrt(error_of_part / error), 0.2, 4.0));
  if (progress.is_done() || (progress.length > shortest * progress.elapsed + negligible && progress.tries < most_tries))
    return;
  for (std::size_t row = 0; row < size_; ++row) part(Part::result).row(row)[lane] = not_a_number;
  progress.elapsed = 1;
}

// A step that was divided is linearised at its end, unless it grows too fast there.
void StiffSolver::prepare_slopes() {
  double* has_slopes = part(Part::parts).row(1);
  std::fill_n(has_slopes, padded(lanes_.size()), 1);
  if (std::ranges::all_of(lanes_, [](const Progress& progress) { return progress.tries == 1; })) return;
  spans_.fill(1);
  correct(part(Part::result), part(Part::result));
  for (std::size_t lane = 0; lane < lanes_.size(); ++lane) {
    if (lanes_[lane].tries == 1) continue;
    for (std::size_t row = 0; row < Part::result * size_; ++row)
      inputs_.row(row)[lane] = part(Part::result).row(row % size_)[lane];
    part(Part::parts).row(0)[lane] = 0;
    has_slopes[lane] = changes_.row(size_)[lane] > least_pivot ? 1 : 0;
  }
}

}  // namespace ipf::impl

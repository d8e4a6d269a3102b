#include "model/dynamics/stiff.hpp"

#include <cmath>

#include "model/graph/elimination.hpp"

namespace ipf::impl {
namespace {

/// The unknowns are the states that have a drift.
class StiffEquations {
 public:
  StiffEquations(const Arrays& arrays, const std::vector<StiffEquation>& equations, Graph& graph, Unroller::Inputs inputs)
      : arrays_(arrays), equations_(equations), graph_(graph), inputs_(std::move(inputs)) {
    for (const StiffEquation& equation : equations) {
      for (std::size_t k = 0; k < arrays.length(equation.start); ++k) rows_.push_back(equation.first_row + k);
    }
  }

  [[nodiscard]] std::size_t size() const { return rows_.size(); }

  [[nodiscard]] Exprs by_rows(const Exprs& unknowns) const {
    Exprs all(inputs_.states.size(), graph_.constant(0));
    for (std::size_t k = 0; k < size(); ++k) all[rows_[k]] = unknowns[k];
    return all;
  }

  [[nodiscard]] Exprs at(ArrayId StiffEquation::*part, const Exprs& point) const {
    const Exprs external = by_rows(point);
    Unroller unroller(arrays_, graph_, {inputs_.states, inputs_.noises, external, inputs_.by_slot});
    Exprs values;
    for (const StiffEquation& equation : equations_) {
      for (std::size_t k = 0; k < arrays_.length(equation.start); ++k) values.push_back(unroller.element(equation.*part, k));
    }
    return values;
  }

  /// From `point`, toward the root of y = base + length f(y). The slopes are taken by the variables `trial`.
  [[nodiscard]] Exprs correction(ArrayId StiffEquation::*drift, Expr length, const Exprs& base, const Exprs& point,
                                 const Exprs& trial) const {
    const RoughSlopes slopes(at(drift, trial), trial);
    std::vector<SparseVector> matrix(size());
    Exprs right = at(drift, point);
    for (std::size_t k = 0; k < size(); ++k) {
      matrix[k] = {{k, graph_.constant(1)}};
      add_scaled(matrix[k], -length, slopes[k]);
      matrix[k] = collected(std::move(matrix[k]));
      right[k] = length * right[k] + (base[k] == point[k] ? graph_.constant(0) : base[k] - point[k]);
    }
    return solution_of(matrix, std::move(right));
  }

 private:
  const Arrays& arrays_;
  const std::vector<StiffEquation>& equations_;
  Graph& graph_;
  Unroller::Inputs inputs_;
  std::vector<std::size_t> rows_;
};

Exprs chosen_of(const Exprs& all, const std::vector<std::size_t>& places) {
  Exprs chosen;
  for (const std::size_t k : places) chosen.push_back(all[k]);
  return chosen;
}

}  // namespace

StiffStep::StiffStep(const Arrays& arrays, const std::vector<StiffEquation>& equations, Graph& graph,
                     Unroller::Inputs given) {
  const StiffEquations system(arrays, equations, graph, std::move(given));
  const Exprs trial = graph.variables(system.size());
  const Exprs drifts = system.at(&StiffEquation::drift_at_end, trial);
  std::map<std::uint32_t, std::size_t> unknown_of;
  for (const Expr each : trial) unknown_of.emplace(each.id, unknown_of.size());
  std::vector<std::pair<std::size_t, std::size_t>> links;  // by their form, since a condition has no slope
  for (std::size_t k = 0; k < drifts.size(); ++k) {
    for (const std::uint32_t id : graph.reachable({&drifts[k], 1})) {
      if (const auto found = unknown_of.find(id); found != unknown_of.end()) links.emplace_back(k, found->second);
    }
  }
  std::vector<std::size_t> curved;
  for (const std::vector<std::size_t>& group : connected_groups(system.size(), links)) {
    widest = std::max(widest, group.size());
    if (dependence(chosen_of(drifts, group), chosen_of(trial, group)) != Dependence::nonlinear) continue;
    curved.insert(curved.end(), group.begin(), group.end());
    group_ends.push_back(curved.size());
  }
  inputs = graph.variables(stages * curved.size() + group_ends.size());

  const Exprs old = system.at(&StiffEquation::start, trial);
  start = chosen_of(old, curved);
  const auto with_roots = [&](Exprs values, std::size_t stage) {
    for (std::size_t k = 0; k < curved.size(); ++k) values[curved[k]] = inputs[stage * curved.size() + k];
    return values;
  };
  std::array<Exprs, stages> solved;
  for (std::size_t stage = 0; stage < stages; ++stage) {
    const auto drift = stage == 0 ? &StiffEquation::drift_at_middle : &StiffEquation::drift_at_end;
    const Expr length = (stage < 2 ? 0.5 : 1) * graph.uniform(Symbols::step_slot);
    const Exprs& base = stage == 1 ? solved[0] : old;
    const Exprs point = with_roots(base, stage);
    const auto correction_from = [&](const Exprs& from) {
      return system.correction(drift, length, from, point, with_roots(trial, stage));
    };
    const Exprs change = correction_from(base);
    for (std::size_t k = 0; k < system.size(); ++k) solved.at(stage).push_back(point[k] + change[k]);
    if (!curved.empty()) corrections.at(stage) = chosen_of(stage == 1 ? correction_from(with_roots(base, 0)) : change, curved);
  }
  Exprs shares(system.size(), graph.constant(1));
  for (std::size_t k = 0, group = 0; k < curved.size(); group += ++k == group_ends[group] ? 1 : 0)
    shares[curved[k]] = inputs[stages * curved.size() + group];
  for (std::size_t k = 0; k < system.size(); ++k) next.push_back(solved[1][k] + shares[k] * (solved[1][k] - solved[2][k]));
  next = system.by_rows(next);
}

StiffSolver::StiffSolver(const StiffStep& step, const Graph& graph, const Exprs& states, const Exprs& noises)
    : group_ends_(step.group_ends), start_(graph, {states, noises}, {step.start}) {
  for (std::size_t stage = 0; stage < StiffStep::stages; ++stage)
    corrections_.at(stage) = Tape(graph, {states, noises, step.inputs}, {step.corrections.at(stage)});
}

View StiffSolver::solve(std::span<const double> uniforms, View states, View noises, std::size_t lanes) {
  const std::size_t size = group_ends_.back();
  inputs_.reshape(StiffStep::stages * size + group_ends_.size(), lanes);
  for (Block* block : {&changes_, &last_changes_}) block->reshape(size, lanes);
  start_.run(uniforms, {states, noises, inputs_.view()}, lanes);
  for (std::size_t stage = 0; stage < StiffStep::stages; ++stage) {
    const View roots = inputs_.view(stage * size);
    if (stage > 0) copy_rows(inputs_.view((stage - 1) * size), roots, size, lanes);
    searches_.assign(group_ends_.size() * lanes, {});
    for (std::size_t iteration = 0, open = 1; std::exchange(open, 0) > 0; ++iteration) {
      std::swap(changes_, last_changes_);
      corrections_.at(stage).run(uniforms, {states, noises, inputs_.view(), changes_.view()}, lanes);
      for (std::size_t group = 0; group < group_ends_.size(); ++group) {
        for (std::size_t lane = 0; lane < lanes; ++lane) {
          Search& search = searches_[group * lanes + lane];
          if (search.damping > 0) improve(roots, group, lane, iteration, search);
          open += search.damping > 0 ? 1 : 0;
        }
      }
    }
  }
  limit_extrapolation(lanes);
  return inputs_.view();
}

// Newton's method, with two safeguards. A state comes close to zero before it may cross it, since rate laws have false
// roots beyond. And a correction that swings back without shrinking is damped.
void StiffSolver::improve(View roots, std::size_t group, std::size_t lane, std::size_t iteration, Search& search) {
  constexpr double accuracy = 1e-5;  // which the last correction and the step's own each square
  constexpr std::size_t most_iterations = 200, before_rounding_counts = 5;
  const auto [first, end] = rows_of(group);
  double largest = 0, size = 0, agreement = 0;
  for (std::size_t row = first; row < end; ++row) {
    const double change = changes_.row(row)[lane];
    largest = std::max(largest, std::abs(roots.row(row)[lane]));
    size += change * change;
    if (iteration > 0) agreement += change * last_changes_.row(row)[lane];
  }
  const bool has_failed = !(size < infinity) || iteration >= most_iterations;
  const bool swings = agreement < 0 && size > 0.5 * search.last_size;
  search.last_size = size;
  search.damping = swings ? search.damping / 2 : std::min(1.0, 1.5 * search.damping);
  const double rounding = iteration < before_rounding_counts ? 0 : 1e-15 * largest;
  bool has_converged = true;
  for (std::size_t row = first; row < end; ++row) {
    double& root = roots.row(row)[lane];
    const double change = changes_.row(row)[lane];
    has_converged &= std::abs(change) <= accuracy * std::abs(root) + rounding;
    const double moved = root + search.damping * change;
    const bool crosses = (moved < 0) != (root < 0) && std::abs(root) > 1e-8 * std::abs(change) + rounding;
    root = has_failed ? not_a_number : (crosses ? 1e-3 * root : moved);
  }
  if (has_failed || has_converged) search.damping = 0;
}

// No scheme of second order keeps amounts positive at every step (Bolley and Crouzeix 1978). So a group takes only as
// much of the extrapolation as leaves its signs as they are, and its totals are then kept too.
void StiffSolver::limit_extrapolation(std::size_t lanes) {
  constexpr double margin = 0.9, negligible = 1e-200;
  const std::size_t size = group_ends_.back();
  for (std::size_t group = 0; group < group_ends_.size(); ++group) {
    double* shares = inputs_.row(StiffStep::stages * size + group);
    std::fill_n(shares, padded(lanes), 1);
    for (auto [row, end] = rows_of(group); row < end; ++row) {
      for (std::size_t lane = 0; lane < lanes; ++lane) {
        const double fine = inputs_.row(size + row)[lane];
        const double room = margin * fine / (inputs_.row(2 * size + row)[lane] - fine);
        if (room > 0 && std::abs(fine) > negligible) shares[lane] = std::min(shares[lane], room);
      }
    }
  }
}

}  // namespace ipf::impl

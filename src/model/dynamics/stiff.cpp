#include "model/dynamics/stiff.hpp"

#include <set>

#include "model/graph/elimination.hpp"

namespace ipf::impl {
namespace {

/// The unknowns are the states that have a drift.
class StiffEquations {
 public:
  StiffEquations(const Arrays& arrays, const std::vector<StiffEquation>& equations, Graph& graph,
                 Unroller::Inputs inputs)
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

  [[nodiscard]] Exprs at(ArrayId StiffEquation::*part, const Exprs& point, Expr elapsed) const {
    Exprs external = by_rows(point);
    external.push_back(elapsed);
    Unroller unroller(arrays_, graph_, {inputs_.states, inputs_.noises, external, inputs_.by_slot});
    Exprs values;
    for (const StiffEquation& equation : equations_) {
      for (std::size_t k = 0; k < arrays_.length(equation.start); ++k)
        values.push_back(unroller.element(equation.*part, k));
    }
    return values;
  }

  /// From `point`, toward the root of y = base + share dt f(y). The slopes are taken by the variables `trial`.
  [[nodiscard]] std::pair<Exprs, Expr> correction(Expr share, Expr elapsed, const Exprs& base, const Exprs& point,
                                                  const Exprs& trial, const std::vector<bool>& is_wanted) const {
    const Expr length = share * graph_.uniform(Symbols::step_slot);
    const RoughSlopes slopes(at(&StiffEquation::drift, trial, elapsed), trial);
    std::vector<SparseVector> matrix(size());
    Exprs right = at(&StiffEquation::drift, point, elapsed);
    for (std::size_t k = 0; k < size(); ++k) {
      matrix[k] = {{k, graph_.constant(1)}};
      if (is_wanted.empty() || is_wanted[k]) add_scaled(matrix[k], -length, slopes[k]);
      matrix[k] = collected(std::move(matrix[k]));
      right[k] = length * right[k] + (base[k] == point[k] ? graph_.constant(0) : base[k] - point[k]);
    }
    return solution_of(matrix, std::move(right));
  }

  /// Whether each unknown's group has a drift that is not linear in all that varies; and the size of the widest group.
  [[nodiscard]] std::pair<std::vector<bool>, std::size_t> find_searched(const Exprs& trial) const {
    const Exprs drifts = at(&StiffEquation::drift, trial, graph_.constant(1));
    std::map<std::uint32_t, std::size_t> unknown_of;
    for (const Expr each : trial) unknown_of.emplace(each.id, unknown_of.size());
    std::set<std::uint32_t> parameters;
    for (const auto& [slot, value] : inputs_.by_slot) parameters.insert(value.id);
    std::vector<std::pair<std::size_t, std::size_t>> links;  // by their form, since a condition has no slope
    std::vector<bool> is_searched;
    for (std::size_t k = 0; k < size(); ++k) {
      Exprs read;
      for (const std::uint32_t id : graph_.reachable({&drifts[k], 1})) {
        if (const auto found = unknown_of.find(id); found != unknown_of.end()) links.emplace_back(k, found->second);
        if (graph_[id].kind == Graph::Kind::variable && !parameters.contains(id)) read.push_back({&graph_, id});
      }
      is_searched.push_back(dependence({&drifts[k], 1}, read) == Dependence::nonlinear);
    }
    std::size_t widest = 0;
    for (const std::vector<std::size_t>& group : connected_groups(size(), links)) {
      widest = std::max(widest, group.size());
      const bool is_any = std::ranges::any_of(group, [&](std::size_t k) { return is_searched[k]; });
      for (const std::size_t k : group) is_searched[k] = is_any;
    }
    return {is_searched, widest};
  }

 private:
  const Arrays& arrays_;
  const std::vector<StiffEquation>& equations_;
  Graph& graph_;
  Unroller::Inputs inputs_;
  std::vector<std::size_t> rows_;
};

}  // namespace

StiffStep::StiffStep(const Arrays& arrays, const std::vector<StiffEquation>& equations, Graph& graph,
                     Unroller::Inputs given) {
  const StiffEquations system(arrays, equations, graph, std::move(given));
  const Exprs unknowns = graph.variables(system.size());
  std::vector<bool> is_searched;
  std::tie(is_searched, widest) = system.find_searched(unknowns);
  std::vector<std::size_t> searched;
  for (std::size_t k = 0; k < system.size(); ++k) {
    if (is_searched[k]) searched.push_back(k);
  }
  const auto chosen_of = [&](const Exprs& all) {
    Exprs chosen;
    for (const std::size_t k : searched) chosen.push_back(all[k]);
    return chosen;
  };
  const auto with = [&](Exprs all, std::span<const Expr> own) {
    for (std::size_t k = 0; k < searched.size(); ++k) all[searched[k]] = own[k];
    return all;
  };
  inputs = graph.variables(searched.empty() ? 0 : parts * searched.size() + 2);
  const auto input = [&](std::size_t part) { return std::span(inputs).subspan(part * searched.size()); };

  const Exprs old = system.at(&StiffEquation::start, unknowns, graph.constant(0));
  std::array<Exprs, result> solved;
  for (const Part stage : {first_half, second_half, whole}) {
    const Exprs& from = stage == second_half ? solved[first_half] : old;
    const Exprs point = with(from, input(stage));
    const Exprs change =
        system
            .correction(graph.constant(stage == whole ? 1 : 0.5), graph.constant(stage == first_half ? 0.5 : 1), from,
                        point, with(unknowns, input(stage)), {})
            .first;
    for (std::size_t k = 0; k < system.size(); ++k) solved.at(stage).push_back(point[k] + change[k]);
  }
  const Exprs found = with(old, input(result));
  for (std::size_t k = 0; k < system.size(); ++k) {
    const Expr difference = solved[second_half][k] - solved[whole][k];
    Expr& value =
        next.emplace_back(solved[second_half][k] + (is_searched[k] ? input(parts)[0] * difference : difference));
    if (!is_searched[k]) continue;
    value = select(input(parts)[1], select(call(Op::equal, value, value), value, old[k]), old[k]);
    value = graph.bound(Op::max, graph.bound(Op::min, value, found[k]), found[k]);  // that, with the formula's slopes
    value = select(call(Op::equal, found[k], found[k]), value, found[k]);
  }
  next = system.by_rows(next);
  if (searched.empty()) return;

  start = chosen_of(old);
  base = graph.variables(searched.size());
  trial = chosen_of(unknowns);
  span = graph.variables(2);
  const auto [change, least_pivot] =
      system.correction(span[0], span[1], with(unknowns, base), unknowns, unknowns, is_searched);
  correction = chosen_of(change);
  correction.push_back(least_pivot);
}

}  // namespace ipf::impl



#include <boost/pending/disjoint_sets.hpp>

#include "sampling/solver/riccati.hpp"

namespace ipf::impl {

CostToGo::CostToGo(Graph& graph, const std::vector<std::vector<std::size_t>>& pattern) : upper(pattern.size()) {
  for (std::size_t i = 0; i < pattern.size(); ++i) {
    for (const std::size_t j : pattern[i]) upper[i].push_back({j, rows.emplace_back(graph.variables(1)[0])});
  }
  gradient = graph.variables(pattern.size());
  rows.insert(rows.end(), gradient.begin(), gradient.end());
}

SumOfSquares CostToGo::as_squares() const {
  SumOfSquares squares;
  for (std::size_t i = 0; i < upper.size(); ++i) {
    squares.rows.push_back({upper[i][0].value, {upper[i].begin() + 1, upper[i].end()}});
    squares.rows.back().rest.push_back({upper.size(), gradient[i]});
  }
  return squares;
}

Exprs CostToGo::from_squares(const SumOfSquares& squares, std::size_t first) const {
  Graph& graph = *gradient[0].graph;
  Exprs values;
  for (std::size_t i = 0; i < upper.size(); ++i) {
    const auto& [weight, rest] = squares.rows[first + i];
    for (const SparseEntry& entry : upper[i])
      values.push_back(entry.index == i ? weight : entry_at(graph, rest, first + entry.index));
  }
  for (std::size_t i = 0; i < upper.size(); ++i)
    values.push_back(entry_at(graph, squares.rows[first + i].rest, squares.rows.size()));
  return values;
}

const std::vector<std::vector<std::size_t>>& RiccatiTapes::coupled_groups() {
  if (groups_) return *groups_;
  const std::size_t m = model_.state_count();
  const Transition& step = model_.transition(false);
  Exprs inputs = model_.states;
  inputs.insert(inputs.end(), step.noises.begin(), step.noises.end());
  boost::disjoint_sets_with_storage<> sets(inputs.size());
  for (std::size_t i = 0; const SparseVector& row : RoughSlopes(step.next, inputs, model_.external_gradients)) {
    for (const SparseEntry& entry : row) sets.union_set(entry.index, i);
    ++i;
  }
  for (const CurvatureTerm& term : curvature()) {
    for (const SparseEntry& entry : term.direction) sets.union_set(entry.index, term.direction[0].index);
  }
  groups_.emplace(inputs.size());
  for (std::size_t i = 0; i < m; ++i) (*groups_)[sets.find_set(i)].push_back(i);
  std::erase_if(*groups_, [](const auto& group) { return group.empty(); });
  return *groups_;
}

bool RiccatiTapes::can_couple() {
  if (can_couple_) return *can_couple_;
  double work = 0;
  for (const auto& group : coupled_groups())
    work += static_cast<double>(group.size() * group.size()) * static_cast<double>(group.size());
  constexpr double one_group_of_64 = 64 * 64 * 64, per_state = 16;  // so groups of up to four states always pass
  return can_couple_.emplace(has_slopes_ &&
                             work <= one_group_of_64 + per_state * static_cast<double>(model_.state_count()));
}

RiccatiTapes::Family& RiccatiTapes::family(bool coupled) {
  std::optional<Family>& family = families_[coupled ? 1 : 0];
  if (family) return *family;
  std::vector<std::vector<std::size_t>> pattern(model_.state_count());
  if (coupled) {
    for (const auto& group : coupled_groups()) {
      for (auto member = group.begin(); member != group.end(); ++member) pattern[*member].assign(member, group.end());
    }
  } else {
    for (const CurvatureTerm& term : curvature()) {
      for (auto entry = term.direction.begin(); entry != term.direction.end(); ++entry) {
        for (auto other = entry; other != term.direction.end(); ++other) pattern[entry->index].push_back(other->index);
      }
    }
    for (std::vector<std::size_t>& columns : pattern) {
      std::sort(columns.begin(), columns.end());
      columns.erase(std::unique(columns.begin(), columns.end()), columns.end());
    }
  }
  return family.emplace(Family{CostToGo(*model_.graph, pattern)});
}

RiccatiStep& RiccatiTapes::solver(Family& family, const Step& step, bool is_first) {
  std::unique_ptr<RiccatiStep>& solver = step.initial ? family.initial : (is_first ? family.first : family.later);
  if (!solver) solver = std::make_unique<RiccatiStep>(model_, model_.transition(step.initial), family.to_go, !is_first);
  return *solver;
}

Tape RiccatiTapes::expansion(const CostToGo& to_go, Expr neg_log_density, const std::vector<CurvatureTerm>& terms,
                             const Exprs& target) {
  const Exprs temper = model_.graph->variables(1);
  const std::size_t m = model_.state_count();
  SymmetricMatrix added(m);
  for (const CurvatureTerm& term : terms) added.add_outer(term.weight, term.direction);
  Exprs sums;
  for (std::size_t i = 0; i < m; ++i) {
    SparseVector row = to_go.upper[i];
    add_scaled(row, temper[0], added.row(i));
    for (const SparseEntry& entry : collected(std::move(row))) sums.push_back(entry.value);
  }
  const std::size_t first_gradient = sums.size();
  sums.insert(sums.end(), to_go.gradient.begin(), to_go.gradient.end());
  const RoughSlopes gradient({&neg_log_density, 1}, model_.states, model_.external_gradients);
  for (const auto& [i, slope] : gradient[0]) sums[first_gradient + i] = to_go.gradient[i] + temper[0] * slope;
  return {*model_.graph, {model_.states, model_.external, target, temper, to_go.rows}, {sums}};
}

Tape& RiccatiTapes::add_observation(Family& family) {
  if (!family.add_observation)
    family.add_observation = expansion(family.to_go, model_.neg_log_density, curvature(), {});
  return *family.add_observation;
}

Tape& RiccatiTapes::add_pin(Family& family) {
  if (!family.add_pin) family.add_pin = expansion(family.to_go, pin().neg_log_density, pin().curvature, pin().target);
  return *family.add_pin;
}

bool RiccatiTapes::can_sum_squares() {
  return can_couple() && std::ranges::all_of(curvature(), [](const auto& term) { return term.offset.has_value(); });
}

Tape& RiccatiTapes::add_squares() {
  if (add_squares_) return *add_squares_;
  const CostToGo& to_go = family(true).to_go;
  const Exprs temper = model_.graph->variables(1);
  SumOfSquares squares = to_go.as_squares();
  for (const auto& [direction, weight, offset] : curvature()) {
    SparseVector vector = direction;
    if (offset) vector.push_back({model_.state_count(), *offset});
    squares.add(temper[0] * weight, std::move(vector));
  }
  return add_squares_.emplace(
      Tape(*model_.graph, {model_.states, model_.external, {}, temper, to_go.rows}, {to_go.from_squares(squares, 0)}));
}

Tape& RiccatiTapes::add_pin_log_density() {
  if (add_pin_log_density_) return *add_pin_log_density_;
  const Exprs total = model_.graph->variables(1);
  const Exprs reduced{total[0] - pin().neg_log_density};
  return add_pin_log_density_.emplace(
      Tape(*model_.graph, {model_.states, model_.external, pin().target, total}, {reduced}));
}

Tape& RiccatiTapes::pin_noises() {
  if (!pin_noises_) pin_noises_ = Tape(*model_.graph, {model_.states, model_.external, pin().target}, {pin().noises});
  return *pin_noises_;
}

Tape& RiccatiTapes::observed_directions() {
  if (observed_directions_) return *observed_directions_;
  const std::size_t m = model_.state_count();
  Exprs dense(curvature().size() * m, model_.graph->constant(0));
  for (std::size_t k = 0; const CurvatureTerm& term : curvature()) {
    for (const auto& [i, slope] : term.direction) dense[k * m + i] = sqrt(term.weight) * slope;
    ++k;
  }
  return observed_directions_.emplace(Tape(*model_.graph, {model_.states}, {dense}));
}

}  // namespace ipf::impl

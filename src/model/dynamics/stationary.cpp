#include "model/dynamics/stationary.hpp"

#include <cmath>

#include "core/limits.hpp"
#include "model/dynamics/stiff.hpp"
#include "model/graph/elimination.hpp"

namespace ipf::impl {
namespace {

Matrix times_transpose(const Matrix& left, const Matrix& right) {
  Matrix product(left.rows(), right.rows());
  for (std::size_t i = 0; i < left.rows(); ++i) {
    for (std::size_t j = 0; j < right.rows(); ++j) product[i][j] = inner_product(left[i], right[j]);
  }
  return product;
}

}  // namespace

bool Stationary::is_asked_by(const StateSpec& state, const Symbols& symbols) {
  return state.initial && state.initial.syntax->kind == Syntax::Kind::name &&
         state.initial.syntax->name == "stationary" && symbols.find("stationary") == nullptr;
}

Stationary::Stationary(Symbols& symbols, const Dynamics& step) {
  for (const StateSpec& state : symbols.spec.states) {
    if (!is_asked_by(state, symbols)) continue;
    if (symbols.spec.plugin || state.stored.values)
      state.initial.refuse(
          "outside code steps this state, so its long-run distribution is unknown; give a distribution");
    offsets_[symbols[state.name].first] = formulas_.size();
    formulas_.insert(formulas_.end(), state.size(), &state.initial);
  }
  if (formulas_.empty()) return;
  unroll(symbols, step);
  find_groups();
  first_slot_ = symbols.add_slots(size() * (1 + widest_));
  numbers_ = symbols.uniform_array(first_slot_, size() * (1 + widest_));
  partner_array_ = symbols.arrays.add({.kind = Array::Kind::constants,
                                       .size = partners_.size(),
                                       .constants = partners_,
                                       .constancy = Constancy::known});
  noise_array_ = symbols.arrays.add({Array::Kind::noises, size(), 0});
}

void Stationary::unroll(Symbols& symbols, const Dynamics& step) {
  const Exprs states = graph_.variables(symbols.state_count);
  noises_ = graph_.variables(step.noise_count);
  Unroller::Inputs inputs{states, noises_};
  for (const EventSlots& event : step.events) {
    for (std::size_t turn = 0; turn < event.room; ++turn) inputs.by_slot[event.any(turn)] = graph_.constant(0);
  }
  for (const std::size_t slot : symbols.reset_slots) inputs.by_slot[slot] = graph_.constant(0);
  const Exprs solved = step.stiff.empty() ? Exprs() : StiffStep(symbols.arrays, step.stiff, graph_, inputs).next;
  inputs.external = solved;
  Unroller unroller(symbols.arrays, graph_, inputs);
  for (std::size_t k = 0; const StateSpec& state : symbols.spec.states) {
    for (std::size_t element = 0; element < state.size() && is_asked_by(state, symbols); ++element) {
      own_states_.push_back(states[symbols[state.name].first + element]);
      next_.push_back(unroller.element(step.next[k], element));
    }
    ++k;
  }
  std::set<std::uint32_t> allowed;
  for (const Exprs* some : {&own_states_, &noises_}) {
    for (const Expr each : *some) allowed.insert(each.id);
  }
  for (std::size_t k = 0; k < size(); ++k) {
    Exprs read;
    for (const std::uint32_t id : graph_.reachable({&next_[k], 1})) {
      if (graph_[id].kind == Graph::Kind::variable) read.push_back({&graph_, id});
    }
    if (dependence({&next_[k], 1}, read) == Dependence::nonlinear)
      formulas_[k]->refuse("this needs a step that is linear, with normal noise and no bounds; give a distribution");
    if (!std::ranges::all_of(read, [&](Expr each) { return allowed.contains(each.id); }))
      formulas_[k]->refuse(
          R"(its step uses another state; start that one as "stationary" too, or give a distribution)");
  }
}

void Stationary::find_groups() {
  constexpr std::size_t most_together = 300;
  const AffineMap step = map();
  std::vector<std::pair<std::size_t, std::size_t>> links;
  for (std::size_t k = 0; k < size(); ++k)
    step.for_each_term(k, [&](std::size_t column, double /*coefficient*/) { links.emplace_back(k, column); });
  for (std::vector<std::size_t>& group : connected_groups(size() + noises_.size(), links)) {
    std::erase_if(group, [this](std::size_t k) { return k >= size(); });
    widest_ = std::max(widest_, group.size());
    if (widest_ > most_together || widest_ * size() > limits::states) {
      formulas_[group[0]]->refuse(fmt::format("it couples {} states, and at most {} may be; give a distribution",
                                              widest_, std::min(most_together, limits::states / size())));
    }
    if (!group.empty()) groups_.push_back(std::move(group));
  }
  partners_.assign(size() * widest_, Arrays::beyond_wall);
  for (const std::vector<std::size_t>& group : groups_) {
    for (std::size_t i = 0; i < group.size(); ++i) {
      for (std::size_t j = 0; j <= i; ++j) partners_[group[i] * widest_ + j] = static_cast<double>(group[j]);
    }
  }
}

Expr Stationary::draw(Arrays& arrays, std::size_t first_row, Expr place) const {
  const Expr own = static_cast<double>(offsets_.at(first_row)) + place;
  const Expr other = arrays.index(widest_);
  const Expr entry = static_cast<double>(widest_) * own + other;
  const Expr noise = arrays.read(noise_array_, arrays.read(partner_array_, entry));
  return arrays.read(numbers_, own) +
         arrays.sum(arrays.read(numbers_, static_cast<double>(size()) + entry) * noise, {other});
}

AffineMap Stationary::map() const {
  Graph graph(graph_);
  const auto copied = [&](Exprs exprs) {
    for (Expr& each : exprs) each.graph = &graph;
    return exprs;
  };
  return {graph, copied(next_), copied(own_states_), copied(noises_)};
}

std::string Stationary::update(const AffineMap& map, std::span<double> uniforms) const {
  for (const std::vector<std::size_t>& group : groups_) {
    if (solve(group, map, uniforms)) continue;
    std::ranges::fill(uniforms.subspan(first_slot_, size()), not_a_number);
    return formulas_[group[0]]->describe(
        "with these parameters the state does not settle, so it has no long-run distribution; give a distribution, or "
        "keep the parameters where it decays, and time.step short enough for its drift");
  }
  return "";
}

// Doubling (Smith 1968): from what n steps do and add, what 2 n steps do and add, until the start is forgotten.
bool Stationary::solve(const std::vector<std::size_t>& group, const AffineMap& map, std::span<double> uniforms) const {
  constexpr int most_doublings = 45;
  constexpr double forgotten = 1e-40, negligible = 1e-13;
  const std::size_t count = group.size();
  Matrix carried(count, count), mean(1, count), covariance(count, count), product;
  std::map<std::size_t, std::vector<std::pair<std::size_t, double>>> effects;  // of each noise
  for (std::size_t i = 0; i < count; ++i) {
    mean[0][i] = map.value(group[i]);
    map.for_each_term(group[i], [&](std::size_t column, double coefficient) {
      if (column >= size()) return void(effects[column].emplace_back(i, coefficient));
      carried[i][static_cast<std::size_t>(std::ranges::lower_bound(group, column) - group.begin())] = coefficient;
    });
  }
  for (const auto& [noise, effect] : effects) {
    for (const auto& [i, first] : effect) {
      for (const auto& [j, second] : effect) covariance[i][j] += first * second;
    }
  }
  const auto is_forgotten = [](double entry) { return std::abs(entry) < forgotten; };
  for (int doublings = 0; !std::ranges::all_of(carried.values(), is_forgotten); ++doublings) {
    if (doublings == most_doublings) return false;
    add_multiple(mean.values(), 1, times_transpose(mean, carried).values());
    multiply(carried, covariance, product);
    add_multiple(covariance.values(), 1, times_transpose(product, carried).values());
    multiply(carried, carried, product);
    std::swap(carried, product);
  }
  cholesky(
      count, [&](std::size_t i, std::size_t j) { return covariance[i][j]; }, Pivoting::none, negligible, product);
  for (std::size_t i = 0; i < count; ++i) {
    uniforms[first_slot_ + group[i]] = mean[0][i];
    std::ranges::copy(product[i], &uniforms[first_slot_ + size() + group[i] * widest_]);
  }
  return true;
}

}  // namespace ipf::impl

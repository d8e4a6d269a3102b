#include "filter/particles/rejuvenation/assumed_density.hpp"

#include <numbers>

namespace ipf::impl {
namespace {

constexpr std::size_t most_directions = 3;  // for one value, since each multiplies the nodes of the lattice
constexpr double most_imbalance = 0.05, most_at_edges = 1e-3;  // shares of the weight, on a lattice that resolves it
constexpr double most_distance = 0.1;         // Kullback and Leibler's, of a posterior that still counts as Gaussian
constexpr double least_new_direction = 1e-8;  // a smaller share of a direction's length is left by rounding

/// The largest parts of some expressions that are affine in the states. The expressions depend on nothing else of them.
Exprs affine_parts(const Exprs& outputs, const Exprs& states) {
  Exprs parts;
  Exprs open = outputs;
  std::vector<std::uint32_t> seen;
  while (!open.empty() && parts.size() <= most_directions) {
    const Expr expr = open.back();
    open.pop_back();
    if (!expr.varies() || std::ranges::count(seen, expr.id) > 0) continue;
    seen.push_back(expr.id);
    if (dependence({&expr, 1}, states) == Dependence::affine) {
      parts.push_back(expr);
      continue;
    }
    for (const std::uint32_t id : (*expr.graph)[expr.id].arguments()) open.push_back({expr.graph, id});
  }
  return parts;
}

/// Evenly spaced nodes over standard normal coordinates, where the trapezoid rule converges very fast.
struct Lattice {
  explicit Lattice(std::size_t dimensions)
      : side(std::array<std::size_t, 4>{1, 384, 44, 18}.at(dimensions)),
        spacing(2 * (dimensions == 1 ? 9.0 : 6.5) / static_cast<double>(side)) {
    for (std::size_t j = 0; j < dimensions; ++j) count *= side;
    nodes = Block(dimensions, count);
    for (std::size_t k = 0; k < count; ++k) {
      for (std::size_t j = 0; j < dimensions; ++j)
        nodes.row(j)[k] = spacing * (static_cast<double>(place(k, j)) + 0.5 - static_cast<double>(side) / 2);
    }
  }

  [[nodiscard]] std::size_t place(std::size_t node, std::size_t axis) const {
    for (; axis > 0; --axis) node /= side;
    return node % side;
  }

  /// Whether every other node along each axis gives the same total, and the edges give nothing.
  [[nodiscard]] bool resolves(const std::vector<double>& weights, double total) const {
    for (std::size_t j = 0; j < nodes.rows(); ++j) {
      double imbalance = 0;
      double edges = 0;
      for (std::size_t k = 0; k < count; ++k) {
        const std::size_t at = place(k, j);
        imbalance += at % 2 == 0 ? weights[k] : -weights[k];
        edges += at == 0 || at + 1 == side ? weights[k] : 0;
      }
      if (!(std::abs(imbalance) < most_imbalance * total && edges < most_at_edges * total)) return false;
    }
    return true;
  }

  std::size_t side;
  double spacing;
  std::size_t count = 1;
  Block nodes;
};

const Lattice& lattice_of(std::size_t dimensions) {
  static const std::array<Lattice, most_directions + 1> lattices{Lattice(0), Lattice(1), Lattice(2), Lattice(3)};
  return lattices.at(dimensions);
}

}  // namespace

AssumedDensityFilter::AssumedDensityFilter(FilterParts& parts) : parts_(parts) {
  const Unrolled& model = parts.stepper.unrolled().form();
  if (!model.has_affine_step()) return;
  Exprs all;
  for (const Channel& channel : model.channels) {
    const Exprs own = affine_parts(channel.distribution.arguments, model.states);
    if (own.size() > most_directions || channel.marginal) return;  // the values are taken one by one
    all.insert(all.end(), own.begin(), own.end());
    first_combination_.push_back(all.size());
  }
  step_.emplace(*model.graph, model.step.next, model.states, model.step.noises);
  combinations_.emplace(*model.graph, all, model.states, Exprs{});
}

/// Orthonormal directions among the Gaussian's sources that span all on which a channel depends. Returns how many.
std::size_t AssumedDensityFilter::find_directions(std::size_t channel) {
  directions_.set_zero(most_directions + 1, gaussian_.root.columns());
  std::size_t found = 0;
  for (std::size_t k = first_combination_[channel]; k < first_combination_[channel + 1]; ++k) {
    const std::span<double> direction = directions_[found];
    std::ranges::fill(direction, 0);
    combinations_->add_product(k, gaussian_.root, direction);
    const double whole = length_of(direction);
    for (std::size_t j = 0; j < found; ++j)
      add_multiple(direction, -inner_product(direction, directions_[j]), directions_[j]);
    const double left = length_of(direction);
    if (!(left > least_new_direction * whole)) continue;
    for (double& entry : direction) entry /= left;
    ++found;
  }
  return found;
}

/// Returns the value's log-density.
std::optional<double> AssumedDensityFilter::observe(std::size_t channel, const Observation& alone) {
  const std::size_t m = gaussian_.mean.size();
  const std::size_t d = find_directions(channel);
  const Lattice& lattice = lattice_of(d);
  Matrix effect(m, d);  // of each direction on each state
  for (std::size_t i = 0; i < m; ++i) {
    for (std::size_t j = 0; j < d; ++j) effect[i][j] = inner_product(gaussian_.root[i], directions_[j]);
  }

  Block states(m, solver_lanes);
  Block heights(1, lattice.count, -infinity);
  for (std::size_t first = 0; first < lattice.count; first += solver_lanes) {
    const std::size_t lanes = std::min(solver_lanes, lattice.count - first);
    const View nodes = lattice.nodes.view(0, first);
    for (std::size_t i = 0; i < m; ++i) {
      std::fill_n(states.row(i), solver_lanes, gaussian_.mean[i]);
      for (std::size_t j = 0; j < d; ++j)
        add_scaled(states.view(i), Lanes(effect[i][j]), nodes.from_row(j), states.view(i), 1, lanes);
    }
    Lanes height;
    parts_.stepper.add_log_likelihood(alone, states.view(), height.data(), lanes);
    add_scaled(height.view(), Lanes(-0.5), dot(nodes, nodes, d, lanes).view(), heights.view(0, first), 1, lanes);
  }
  const double largest = *std::max_element(heights.row(0), heights.row(0) + lattice.count);
  std::vector<double> weights(padded(lattice.count));
  std::array<double, 4> unused{};
  kernels().exponentiate(heights.row(0), largest, {}, weights.data(), weights.size(), unused.data());
  weights.resize(lattice.count);
  const double total = sum_of(weights);
  double mean_height = 0;
  for (std::size_t k = 0; k < lattice.count; ++k)
    mean_height += weights[k] > 0 ? weights[k] * (heights.row(0)[k] - largest) : 0;
  if (!(total > 0) || !lattice.resolves(weights, total)) return std::nullopt;
  const Gaussian posterior = Gaussian::fit(lattice.nodes.view(), d, weights);

  // The Kullback-Leibler distance from the Gaussian is the difference of their entropies.
  const double log_cell = static_cast<double>(d) * apply(Op::log, lattice.spacing / std::sqrt(2 * std::numbers::pi));
  const double log_total = apply(Op::log, total) + log_cell;
  double distance = mean_height / total - log_total + static_cast<double>(d) / 2;
  for (std::size_t j = 0; j < d; ++j) distance += apply(Op::log, posterior.root[j][j]);
  if (!(std::abs(distance) < most_distance)) return std::nullopt;

  for (std::size_t i = 0; i < m; ++i) {
    gaussian_.mean[i] += inner_product(effect[i], posterior.mean);
    for (std::size_t j = 0; j < d; ++j) {
      double change = -effect[i][j];
      for (std::size_t k = j; k < d; ++k) change += effect[i][k] * posterior.root[k][j];
      add_multiple(gaussian_.root[i], change, directions_[j]);
    }
  }
  return largest + log_total;
}

bool AssumedDensityFilter::cross(const Window& window, const Population& population, std::span<const Interval> ranges) {
  const Model& model = parts_.model;
  std::vector<double>& stored = parts_.state.shared[stored_name];
  std::span<const double> unread = stored;
  gaussian_.unpack(unread);
  Matrix& root = gaussian_.root;
  for (const Step& step : window.steps) {
    parts_.evaluator.enter_step(step);
    step_->evaluate(parts_.evaluator.uniforms(), gaussian_.mean);
    step_->forecast(gaussian_, true, moved_);
    if (root.columns() > root.rows()) root.set_columns(reflections_.concentrate(root));
  }

  double log_likelihood = 0;
  Observation alone{window.observation.time, "", {Row()}};
  for (const Row& row : window.observation.rows) {
    parts_.evaluator.enter_row(alone.time, row);
    combinations_->evaluate(parts_.evaluator.uniforms(), gaussian_.mean);
    Row& one_value = alone.rows[0] = row;
    for (const std::size_t position : model.positions()) one_value[position] = not_a_number;
    for (std::size_t k = 0; k < model.channel_count(); ++k) {
      const std::size_t position = model.positions()[k];
      if (std::isnan(one_value[position] = row[position])) continue;
      const std::optional<double> log_density = observe(k, alone);
      if (!log_density) return false;
      log_likelihood += *log_density;
      one_value[position] = not_a_number;
    }
  }
  for (std::size_t i = 0; i < gaussian_.mean.size(); ++i) {
    const double sd = length_of(gaussian_.root[i]);
    if (!std::isfinite(gaussian_.mean[i] + sd) || !lies_well_within(gaussian_.mean[i], sd, ranges[i])) return false;
  }
  stored.clear();
  gaussian_.pack(stored);
  parts_.state.log_likelihood += log_likelihood;
  Block sources(root.columns(), solver_lanes);
  population.for_each_batch([&](std::size_t lane, std::size_t lanes) {
    parts_.stream(Purpose::reference).normals(0, sources.rows(), population.first() + lane, lanes, sources.view());
    gaussian_.colour(sources.view(), parts_.state.states.view(0, lane), lanes);
  });
  return true;
}

}  // namespace ipf::impl

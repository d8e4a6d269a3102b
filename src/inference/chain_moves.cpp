#include "inference/chain_moves.hpp"

#include <Eigen/Cholesky>

namespace ipf::impl {
namespace {

Eigen::MatrixXd triangular_root(const Eigen::MatrixXd& covariance) {
  return Eigen::LLT<Eigen::MatrixXd>(covariance).matrixL();
}

Eigen::MatrixXd first_root(Surface& surface, const Point& maximum) {
  constexpr std::size_t newton_rounds = 6;  // a rough shape will do, since the warm-up adapts it
  if (surface.is_exact()) {
    const Laplace laplace = laplace_by_differences(surface, maximum, newton_rounds);
    if (laplace.converged) return triangular_root(laplace.axes.lazyProduct(laplace.axes.transpose()));
  }
  return surface.widths(maximum).asDiagonal();
}

}  // namespace

double ChainMoves::Component::log_volume() const {
  double sum = 0;
  for (const double each : root.diagonal()) sum += apply(Op::log, each);
  return sum;
}

ChainMoves::ChainMoves(Surface& surface, const std::vector<Mode>& modes) {
  constexpr double too_low = 40;         // a fall in height that no width can make up for
  constexpr double negligible = 9;       // in log mass: a ten-thousandth of the heaviest
  constexpr double least_chance = 0.02;  // of a jump to a mode, before scaling: the masses are only rough
  for (const Mode& mode : modes) {
    if (mode.height < modes[0].height - too_low) continue;
    Component& component = components_.emplace_back(Component{mode.point, first_root(surface, mode.point), 0});
    component.log_mass = std::max(mode.height, -1e300) + component.log_volume();
  }
  std::ranges::stable_sort(components_, std::greater{}, &Component::log_mass);
  const double heaviest = components_[0].log_mass;
  std::erase_if(components_, [&](const Component& component) { return component.log_mass < heaviest - negligible; });
  double total = 0;
  for (Component& component : components_) {
    component.log_mass -= heaviest;
    total += component.chance = std::max(apply(Op::exp, component.log_mass), least_chance);
  }
  for (Component& component : components_) component.chance /= 2 * total;  // at least half the moves are steps
}

const ChainMoves::Component& ChainMoves::component_at(const Point& point) const {
  return *std::ranges::max_element(components_, {}, [&](const Component& component) {
    return component.log_mass + component.log_density(point - component.centre);
  });
}

Point ChainMoves::start(std::size_t chain, const Point& normals) const {
  const Component& component = components_[chain % components_.size()];
  return component.centre + 2 * component.root.lazyProduct(normals);
}

std::pair<Point, double> ChainMoves::propose(const Point& from, double uniform, const Point& normals) const {
  const Component& here = component_at(from);
  for (const Component& there : components_) {
    if (&there == &here) continue;
    uniform -= there.chance;
    if (uniform >= 0) continue;
    const Point to = there.centre + there.root.lazyProduct(here.standardised(from - here.centre));
    if (&component_at(to) != &there) return {to, -infinity};  // there would be no jump back
    return {to, apply(Op::log, here.chance / there.chance) + there.log_volume() - here.log_volume()};
  }
  constexpr double optimal_scale = 2.38;  // of a random walk on a Gaussian, times the root of the dimension
  const double step_size = optimal_scale / std::sqrt(static_cast<double>(from.size()));
  const Point step = step_size * here.root.lazyProduct(normals);
  const auto log_odds_of_step = [&](const Component& component) {
    return apply(Op::log, 0.5 + component.chance) + component.log_density(step, step_size);
  };
  return {from + step, log_odds_of_step(component_at(from + step)) - log_odds_of_step(here)};
}

void ChainMoves::adapt(const std::vector<Point>& recent) {
  constexpr double old_weight = 20;  // in draws, so that a stuck chain cannot make the new covariance singular
  std::vector<std::vector<Point>> members(components_.size());
  for (const Point& point : recent)
    members[static_cast<std::size_t>(&component_at(point) - components_.data())].push_back(point);
  for (std::size_t k = 0; Component & component : components_) {
    const std::vector<Point>& points = members[k++];
    const double weight = old_weight + static_cast<double>(points.size());
    component.centre *= old_weight / weight;
    for (const Point& point : points) component.centre += point / weight;
    Eigen::MatrixXd sum = old_weight * component.root.lazyProduct(component.root.transpose());
    for (const Point& point : points) {
      const Point offset = point - component.centre;
      sum += offset.lazyProduct(offset.transpose());
    }
    component.root = triangular_root(sum / weight);
  }
}

std::vector<Point> ChainMoves::heavy_centres() const {
  constexpr double least_log_mass = -4.6;  // a hundredth of the heaviest
  std::vector<Point> centres;
  for (const Component& component : components_) {
    if (component.log_mass > least_log_mass) centres.push_back(component.centre);
  }
  return centres;
}

}  // namespace ipf::impl

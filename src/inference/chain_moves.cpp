#include "inference/chain_moves.hpp"

#include <Eigen/Cholesky>
#include <cmath>

#include "inference/peak.hpp"

namespace ipf::impl {
namespace {

Eigen::MatrixXd triangular_root(const Eigen::MatrixXd& covariance) {
  return Eigen::LLT<Eigen::MatrixXd>(covariance).matrixL();
}

Eigen::MatrixXd first_root(Surface& surface, const Surface::Point& top) {
  if (surface.is_exact()) {
    const Peak peak = difference_peak(surface, top, 6);
    if (peak.is_pinned) return triangular_root(peak.axes.lazyProduct(peak.axes.transpose()));
  }
  return surface.widths(top).asDiagonal();
}

}  // namespace

ChainMoves::Point ChainMoves::Bell::standardised(const Point& offset) const {
  return root.triangularView<Eigen::Lower>().solve(offset);
}

double ChainMoves::Bell::log_volume() const {
  double sum = 0;
  for (const double each : root.diagonal()) sum += apply(Op::log, each);
  return sum;
}

double ChainMoves::Bell::log_density(const Point& offset, double stretch) const {
  return -standardised(offset / stretch).squaredNorm() / 2 - log_volume();
}

ChainMoves::ChainMoves(Surface& surface, const std::vector<Hill>& hills) {
  constexpr double too_low = 40;    // for any width to make up for
  constexpr double negligible = 9;  // a ten-thousandth
  for (const Hill& hill : hills) {
    if (hill.height < hills[0].height - too_low) continue;
    Bell& bell = bells_.emplace_back(Bell{hill.top, first_root(surface, hill.top), 0});
    bell.log_mass = std::max(hill.height, -1e300) + bell.log_volume();
  }
  std::ranges::stable_sort(bells_, std::greater{}, &Bell::log_mass);
  const double heaviest = bells_[0].log_mass;
  std::erase_if(bells_, [&](const Bell& bell) { return bell.log_mass < heaviest - negligible; });
  double total = 0;
  for (Bell& bell : bells_) {
    bell.log_mass -= heaviest;
    total += bell.chance = std::max(apply(Op::exp, bell.log_mass), 0.02);  // the masses are only rough
  }
  for (Bell& bell : bells_) bell.chance /= 2 * total;  // at least half the moves are steps
}

const ChainMoves::Bell& ChainMoves::bell_at(const Point& point) const {
  return *std::ranges::max_element(
      bells_, {}, [&](const Bell& bell) { return bell.log_mass + bell.log_density(point - bell.centre); });
}

ChainMoves::Point ChainMoves::start(std::size_t chain, const Point& normals) const {
  const Bell& bell = bells_[chain % bells_.size()];
  return bell.centre + 2 * bell.root.lazyProduct(normals);
}

ChainMoves::Move ChainMoves::propose(const Point& from, double uniform, const Point& normals) const {
  const Bell& here = bell_at(from);
  for (const Bell& there : bells_) {
    if (&there == &here) continue;
    uniform -= there.chance;
    if (uniform >= 0) continue;
    const Point to = there.centre + there.root.lazyProduct(here.standardised(from - here.centre));
    if (&bell_at(to) != &there) return {to, -infinity};  // there would be no jump back
    return {to, apply(Op::log, here.chance / there.chance) + there.log_volume() - here.log_volume()};
  }
  const double reach = 2.38 / std::sqrt(static_cast<double>(from.size()));
  const Point step = reach * here.root.lazyProduct(normals);
  const auto log_odds_of_step = [&](const Bell& bell) {
    return apply(Op::log, 0.5 + bell.chance) + bell.log_density(step, reach);
  };
  return {from + step, log_odds_of_step(bell_at(from + step)) - log_odds_of_step(here)};
}

// The old picture keeps some weight, so that a stuck chain cannot make the new one singular.
void ChainMoves::adapt(const std::vector<Point>& recent) {
  constexpr double old_weight = 20;
  std::vector<std::vector<Point>> members(bells_.size());
  for (const Point& point : recent) members[static_cast<std::size_t>(&bell_at(point) - bells_.data())].push_back(point);
  for (std::size_t k = 0; Bell & bell : bells_) {
    const std::vector<Point>& points = members[k++];
    const double weight = old_weight + static_cast<double>(points.size());
    bell.centre *= old_weight / weight;
    for (const Point& point : points) bell.centre += point / weight;
    Eigen::MatrixXd sum = old_weight * bell.root.lazyProduct(bell.root.transpose());
    for (const Point& point : points) {
      const Point offset = point - bell.centre;
      sum += offset.lazyProduct(offset.transpose());
    }
    bell.root = triangular_root(sum / weight);
  }
}

std::vector<ChainMoves::Point> ChainMoves::heavy_centres() const {
  std::vector<Point> centres;
  for (const Bell& bell : bells_) {
    if (bell.log_mass > -4.6) centres.push_back(bell.centre);
  }
  return centres;
}

}  // namespace ipf::impl

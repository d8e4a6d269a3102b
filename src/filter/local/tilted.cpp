#include "filter/local/tilted.hpp"

#include <cmath>
#include <map>
#include <vector>

#include "model/graph/special.hpp"

namespace ipf::impl {
namespace {

// Heights below the peak, in logarithms, past which the integrand's edge, its bends and its tails do not matter.
constexpr double low_edge = 9, low_bend = 7, low_tail = 12;
constexpr double tolerated_share = 2e-3;  // of the mass, as one interval's error

struct Knot {
  double z, height;  ///< the log of the integrand
};

Knot knot_at(double z, double log_likelihood) {
  return {z, log_likelihood < infinity ? log_likelihood - z * z / 2 : -infinity};
}

double highest(std::span<const Knot> knots) { return std::ranges::max(knots, {}, &Knot::height).height; }

/// By the trapezoid rule. `work` has room for the knots, padded.
Tilted integrate(std::span<const Knot> knots, double top, double* work) {
  for (std::size_t k = 0; k < knots.size(); ++k) work[k] = std::max(knots[k].height - top, -700.0);
  constexpr std::uint32_t row = 1U << Instruction::row_bits;
  const Instruction instruction{Op::exp, row, row, 0, 0};
  const std::array banks{View{}, View{work}};
  kernels().run(&instruction, 1, banks.data(), padded(knots.size()));
  double mass = 0;
  double first = 0;
  for (std::size_t k = 0; k < knots.size(); ++k) {
    work[k] *= (knots[std::min(k + 1, knots.size() - 1)].z - knots[k > 0 ? k - 1 : 0].z) / 2;
    mass += work[k];
    first += work[k] * knots[k].z;
  }
  const double mean = first / mass;
  double second = 0;
  for (std::size_t k = 0; k < knots.size(); ++k) second += work[k] * (knots[k].z - mean) * (knots[k].z - mean);
  return {top + apply(Op::log, mass) - log_root_two_pi, mean, second / mass};
}

/// Whether to halve the intervals on both sides of a knot. How far it stands off its neighbours' line also bounds how
/// high a peak could hide beside it.
bool is_rough(const Knot& left, const Knot& middle, const Knot& right, double top, double narrowest) {
  const double own = std::max({left.height, middle.height, right.height});
  if (own == -infinity || right.z - left.z < 1e-12) return false;
  const auto floored = [own](const Knot& knot) { return knot.height > -infinity ? knot.height : own - 4; };
  const double share = (middle.z - left.z) / (right.z - left.z);
  const double bend = std::abs(floored(middle) - (floored(left) + share * (floored(right) - floored(left))));
  const double rise = middle.height == own ? bend : 0;
  const double mass = (right.z - left.z) / narrowest * apply(Op::exp, std::min(0.0, own + 3 * rise - top));
  const double fall = floored(left) - floored(right);  // the trapezoid rule errs on a straight slope too
  return mass * std::min(1.0, bend + fall * fall / 64) > tolerated_share;
}

Tilted tilted_anyhow(const std::function<double(double)>& log_likelihood) {
  std::array<double, even_nodes> at_nodes{};
  for (std::size_t k = 0; k < even_nodes; ++k) at_nodes[k] = log_likelihood(even_node(k));
  const std::optional<Tilted> smooth = tilted_on_even_nodes(at_nodes);
  return smooth ? *smooth : tilted_by_refining(at_nodes, log_likelihood);
}

/// Each slice's log-mass includes its node's weight.
TiltedPair pooled(const std::map<double, Tilted>& slices) {
  double top = -infinity;
  for (const auto& [z, slice] : slices) top = std::max(top, slice.log_mass);
  const auto total = [&](auto term) {
    double sum = 0;
    for (const auto& [z, slice] : slices) sum += apply(Op::exp, slice.log_mass - top) * term(z, slice);
    return sum;
  };
  const double mass = total([](double /*z*/, const Tilted& /*slice*/) { return 1.0; });
  const double first = total([](double /*z*/, const Tilted& slice) { return slice.mean; }) / mass;
  const double second = total([](double z, const Tilted& /*slice*/) { return z; }) / mass;
  return {top + apply(Op::log, mass),
          {first, second},
          {total([&](double /*z*/, const Tilted& slice) {
             return slice.variance + (slice.mean - first) * (slice.mean - first);
           }) / mass,
           total([&](double z, const Tilted& /*slice*/) { return (z - second) * (z - second); }) / mass},
          total([&](double z, const Tilted& slice) { return (slice.mean - first) * (z - second); }) / mass};
}

}  // namespace

TiltedPair tilted_pair(std::span<const Tilted, second_nodes.size()> slices,
                       const std::function<double(double, double)>& log_likelihood) {
  constexpr std::array log_weights{-4.486728585, -1.504735963, -0.628608659, -1.504735963, -4.486728585};
  std::map<double, Tilted> found;
  for (std::size_t k = 0; k < slices.size(); ++k) (found[second_nodes[k]] = slices[k]).log_mass += log_weights[k];
  constexpr double narrowest = 0.6, widest = 1.5, farthest = 1.2;  // the moments that five nodes resolve
  if (const TiltedPair rough = pooled(found);
      rough.variances[1] > narrowest && rough.variances[1] < widest && std::abs(rough.means[1]) < farthest)
    return rough;
  found.clear();
  tilted_anyhow([&](double second) {
    return (found[second] = tilted_anyhow([&](double first) { return log_likelihood(first, second); })).log_mass;
  });
  for (auto each = found.begin(); each != found.end(); ++each) {
    const double width = (std::next(each) != found.end() ? std::next(each) : each)->first -
                         (each != found.begin() ? std::prev(each) : each)->first;
    each->second.log_mass += apply(Op::log, width / 2) - each->first * each->first / 2 - log_root_two_pi;
  }
  return pooled(found);
}

std::optional<Tilted> tilted_on_even_nodes(std::span<const double, even_nodes> log_likelihoods) {
  std::array<Knot, even_nodes> knots;
  for (std::size_t k = 0; k < even_nodes; ++k) knots[k] = knot_at(even_node(k), log_likelihoods[k]);
  const double top = highest(knots);
  if (top == -infinity || std::max(knots.front().height, knots.back().height) > top - low_edge) return std::nullopt;
  for (std::size_t k = 1; k + 1 < even_nodes; ++k) {
    const double near = std::max({knots[k - 1].height, knots[k].height, knots[k + 1].height});
    const double bend = log_likelihoods[k - 1] - 2 * log_likelihoods[k] + log_likelihoods[k + 1];
    if (near > top - low_bend && !(std::abs(bend) < 1)) return std::nullopt;
  }
  std::array<double, padded(even_nodes)> work{};
  return integrate(knots, top, work.data());
}

Tilted tilted_by_refining(std::span<const double, even_nodes> log_likelihoods,
                          const std::function<double(double)>& log_likelihood) {
  const auto knot = [&](double z) { return knot_at(z, log_likelihood(z)); };
  std::vector<Knot> knots;
  for (std::size_t k = 0; k < even_nodes; ++k) knots.push_back(knot_at(even_node(k), log_likelihoods[k]));
  constexpr double farthest = 1e6;
  while (knots.back().z < farthest && knots.back().height >= highest(knots) - low_tail)
    knots.push_back(knot(1.3 * knots.back().z));
  while (knots.front().z > -farthest && knots.front().height >= highest(knots) - low_tail)
    knots.insert(knots.begin(), knot(1.3 * knots.front().z));
  if (highest(knots) == -infinity) return {};

  constexpr std::size_t most_knots = 400;
  std::vector<Knot> finer;
  for (std::size_t before = 0; knots.size() > before && knots.size() < most_knots; std::swap(knots, finer)) {
    before = knots.size();
    const double top = highest(knots);
    double width = 1e-300;  // of where the mass is
    for (std::size_t k = 1; k < before; ++k)
      width += std::max(knots[k - 1].height, knots[k].height) > top - 1 ? knots[k].z - knots[k - 1].z : 0;
    finer.assign(1, knots[0]);
    for (std::size_t k = 1, left_is_rough = 0; k < before; ++k) {
      const bool right_is_rough = k + 1 < before && is_rough(knots[k - 1], knots[k], knots[k + 1], top, width);
      if (left_is_rough != 0 || right_is_rough) finer.push_back(knot((knots[k - 1].z + knots[k].z) / 2));
      finer.push_back(knots[k]);
      left_is_rough = right_is_rough ? 1 : 0;
    }
  }
  std::vector<double> work(padded(knots.size()));
  return integrate(knots, highest(knots), work.data());
}

}  // namespace ipf::impl

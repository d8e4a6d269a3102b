#include "ensemble/resampling.hpp"

#include <algorithm>
#include <numeric>

namespace ipf::impl {
namespace {

/// Adds `draws` independent choices to counts[1 ...].
void add_multinomial(std::span<const double> weights, std::size_t draws, const RandomStream& stream, std::size_t label,
                     OffspringBounds& counts) {
  std::vector<double> cumulative(weights.size());
  std::partial_sum(weights.begin(), weights.end(), cumulative.begin());
  for (std::size_t draw = 0; draw < draws; ++draw) {
    const auto chosen =
        std::lower_bound(cumulative.begin(), cumulative.end(), stream.uniform(draw, label) * cumulative.back());
    ++counts[static_cast<std::size_t>(chosen - cumulative.begin()) + 1];
  }
}

}  // namespace

OffspringBounds plan_group(Resampling scheme, std::span<const double> weights, const RandomStream& stream,
                           std::size_t label) {
  const std::size_t size = weights.size();
  const double total = std::accumulate(weights.begin(), weights.end(), 0.0);
  OffspringBounds bounds(size + 1, 0);
  if (scheme == Resampling::systematic || scheme == Resampling::stratified) {
    const Comb comb(scheme, stream, label, size, total);
    double cumulative = 0;
    for (std::size_t i = 0; i < size; ++i) bounds[i + 1] = comb.below(cumulative += weights[i]);
    return bounds;
  }
  std::vector<double> left(weights.begin(), weights.end());
  std::size_t draws = size;
  for (std::size_t i = 0; scheme == Resampling::residual && i < size; ++i) {
    const double expected = weights[i] * static_cast<double>(size) / total;
    bounds[i + 1] = static_cast<std::uint32_t>(std::min(expected, static_cast<double>(draws)));
    left[i] = expected - bounds[i + 1];
    draws -= bounds[i + 1];
  }
  add_multinomial(left, draws, stream, label, bounds);
  std::partial_sum(bounds.begin(), bounds.end(), bounds.begin());
  return bounds;
}

}  // namespace ipf::impl

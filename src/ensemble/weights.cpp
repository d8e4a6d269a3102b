#include "ensemble/weights.hpp"

#include <bit>
#include <cmath>

namespace ipf::impl {

SumGrid Weights::grid_for(double bound) const {
  // 1.5 times a power of two, made from the bound's exponent.
  const std::uint64_t exponent =
      (std::bit_cast<std::uint64_t>(!std::isnan(bound) ? std::clamp(bound, 1e-250, 1e290) : 0.5) >> 52U) + 1;
  const std::uint64_t headroom = std::bit_width(total_count_) + 1;
  const auto grid = [](std::uint64_t power) {
    return std::bit_cast<double>((power << 52U) | (std::uint64_t{1} << 51U));
  };
  return {grid(exponent + headroom), grid(exponent + 2 * headroom - 53)};
}

void Weights::assign(const double* log_weights, double largest, std::size_t first, std::size_t count,
                     std::size_t total) {
  first_ = first;
  count_ = count;
  total_count_ = total;
  grid_ = grid_for(0.5);  // terms of at most 1, the next power of two
  weights_.reshape(1, count);
  std::array<double, 4> sums{};
  kernels().exponentiate(log_weights, largest, grid_, weights_.row(0), padded(count), sums.data());
  local_coarse_total_ = sums[0];
  communicator_.sum(sums);
  coarse_total_ = sums[0];
  total_ = sums[0] + sums[1];
  log_total_ = largest + apply(Op::log, total_);
  effective_size_ = std::min(total_ * total_ / (sums[2] + sums[3]), static_cast<double>(total));
}

void Weights::assign(const double* log_weights, const Partition& partition) {
  const std::size_t count = partition.count(communicator_.rank());
  const double largest = count > 0 ? *std::max_element(log_weights, log_weights + count) : -infinity;
  assign(log_weights, communicator_.max(largest), partition.first(communicator_.rank()), count, partition.total);
}

void Weights::moments(View values, std::size_t rows, Moments& result) {
  const double* weights = weights_.row(0);
  extents_.resize(3 * rows);
  for (std::size_t row = 0; row < rows; ++row)
    kernels().extent(weights, values.row(row), padded(count_), &extents_[3 * row]);
  communicator_.max(extents_);

  // Centred on the heaviest particle, the sums lose no digits to a large mean, and equal values give exactly sd 0.
  sums_.resize(4 * rows);
  for (std::size_t row = 0; row < rows; ++row) {
    const double range = extents_[3 * row] + extents_[3 * row + 1];
    kernels().moments(weights, values.row(row), extents_[3 * row + 2], grid_for(range), grid_for(range * range),
                      padded(count_), &sums_[4 * row]);
  }
  communicator_.sum(sums_);

  for (std::vector<double>* field : {&result.mean, &result.sd, &result.lowest, &result.highest}) field->resize(rows);
  for (std::size_t row = 0; row < rows; ++row) {
    const double shift = (sums_[4 * row] + sums_[4 * row + 1]) / total_;
    const double variance = (sums_[4 * row + 2] + sums_[4 * row + 3]) / total_ - shift * shift;
    result.lowest[row] = 0 - extents_[3 * row];
    result.highest[row] = extents_[3 * row + 1];
    result.mean[row] = extents_[3 * row + 2] + shift;
    // Past this range the squares leave the grid, and their sum would depend on the order.
    result.sd[row] = result.highest[row] - result.lowest[row] > 1e145 ? infinity : std::sqrt(std::max(variance, 0.0));
  }
}

void Weights::quantiles(View values, const Moments& moments, std::vector<double>& result) {
  result.resize(moments.mean.size() * quantile_levels.size());
  quantile_finder_.find(*this, first_, values, moments, result);
}

}  // namespace ipf::impl

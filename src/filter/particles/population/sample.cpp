#include "filter/particles/population/sample.hpp"

#include <array>
#include <cmath>
#include <numeric>

#include "core/kernels.hpp"

namespace ipf::impl {

double dot_product(const double* a, const double* b, std::size_t count) {
  std::array<double, 8> sums{};
  std::size_t k = 0;
  for (; k + sums.size() <= count; k += sums.size()) {
    for (std::size_t j = 0; j < sums.size(); ++j) sums[j] += a[k + j] * b[k + j];
  }
  for (; k < count; ++k) sums[0] += a[k] * b[k];
  return std::accumulate(sums.begin(), sums.end(), 0.0);
}

double Sample::effective_size() const {
  const double total = std::accumulate(weights.begin(), weights.end(), 0.0);
  return total > 0 ? total * total / dot_product(weights.data(), weights.data(), size()) : 0;
}

FittedGaussian FittedGaussian::fit(const Block& points, std::span<const double> weights) {
  const std::size_t d = points.rows();
  const std::size_t n = weights.size();
  const double total = std::accumulate(weights.begin(), weights.end(), 0.0);
  const auto heaviest = static_cast<std::size_t>(std::ranges::max_element(weights) - weights.begin());
  FittedGaussian result{std::vector<double>(d), std::vector<double>(d * d)};
  Block offsets(d, n);
  std::vector<double> weighted(n);
  for (std::size_t i = 0; i < d; ++i) {
    // About one of the points, so that equal values give a spread of exactly zero.
    double* offset = offsets.row(i);
    for (std::size_t k = 0; k < n; ++k) offset[k] = points.row(i)[k] - points.row(i)[heaviest];
    const double shift = dot_product(offset, weights.data(), n) / total;
    result.mean[i] = points.row(i)[heaviest] + shift;
    for (std::size_t k = 0; k < n; ++k) weighted[k] = (offset[k] -= shift) * weights[k];

    double* row = &result.root[i * d];
    for (std::size_t j = 0; j <= i; ++j) {
      const double covariance = dot_product(weighted.data(), offsets.row(j), n) / total;
      const double left = covariance - dot_product(row, &result.root[j * d], j);
      if (j < i) {
        row[j] = result.at(j, j) > 0 ? left / result.at(j, j) : 0;
      } else if (left > 1e-12 * covariance + 1e-28 * result.mean[i] * result.mean[i]) {
        row[j] = std::sqrt(left);
      }
    }
  }
  return result;
}

double FittedGaussian::variance(std::size_t row) const {
  return dot_product(&root[row * dimensions()], &root[row * dimensions()], row + 1);
}

double FittedGaussian::divergence() const {
  double sum = 0;
  for (std::size_t i = 0; i < dimensions(); ++i)
    sum += (variance(i) + mean[i] * mean[i] - 1) / 2 - apply(Op::log, at(i, i));
  return sum;
}

void FittedGaussian::whiten(View points, View standard, std::size_t lanes) const {
  for (std::size_t i = 0; i < dimensions(); ++i) {
    double* out = standard.row(i);
    const double centre = mean[i];
    const double* in = points.row(i);
    for (std::size_t lane = 0; lane < lanes; ++lane) out[lane] = in[lane] - centre;
    for (std::size_t j = 0; j < i; ++j) {
      const double factor = at(i, j);
      const double* earlier = standard.row(j);
      for (std::size_t lane = 0; lane < lanes; ++lane) out[lane] -= factor * earlier[lane];
    }
    const double scale = at(i, i) > 0 ? 1 / at(i, i) : 0;
    for (std::size_t lane = 0; lane < lanes; ++lane) out[lane] *= scale;
  }
}

void FittedGaussian::colour(View standard, View points, std::size_t lanes) const {
  for (std::size_t i = 0; i < dimensions(); ++i) {
    double* out = points.row(i);
    std::fill_n(out, lanes, mean[i]);
    for (std::size_t j = 0; j <= i; ++j) {
      const double factor = at(i, j);
      const double* in = standard.row(j);
      for (std::size_t lane = 0; lane < lanes; ++lane) out[lane] += factor * in[lane];
    }
  }
}

}  // namespace ipf::impl

#include "core/gaussian.hpp"

#include <numeric>

#include "core/numbers.hpp"

namespace ipf::impl {

Gaussian Gaussian::fit(View points, std::size_t rows, std::span<const double> weights) {
  constexpr double rounding_of_variance = 1e-12, rounding_of_squared_mean = 1e-28;
  const std::size_t n = weights.size();
  const double total = std::accumulate(weights.begin(), weights.end(), 0.0);
  const auto heaviest = static_cast<std::size_t>(std::ranges::max_element(weights) - weights.begin());
  Gaussian result{std::vector<double>(rows)};
  Block offsets(rows, n);
  Matrix covariance(rows, rows);  // its lower triangle
  std::vector<double> weighted(n), floors(rows);
  for (std::size_t i = 0; i < rows; ++i) {
    // Offsets are from one of the points, so that equal values give a spread of exactly zero.
    double* offset = offsets.row(i);
    for (std::size_t k = 0; k < n; ++k) offset[k] = points.row(i)[k] - points.row(i)[heaviest];
    const double shift = dot_product(offset, weights.data(), n) / total;
    result.mean[i] = points.row(i)[heaviest] + shift;
    floors[i] = rounding_of_squared_mean * result.mean[i] * result.mean[i];
    for (std::size_t k = 0; k < n; ++k) weighted[k] = (offset[k] -= shift) * weights[k];
    for (std::size_t j = 0; j <= i; ++j) covariance[i][j] = dot_product(weighted.data(), offsets.row(j), n) / total;
  }
  const auto entry = [&](std::size_t i, std::size_t j) { return covariance[i][j]; };
  cholesky(rows, entry, Pivoting::none, rounding_of_variance, result.root, floors);
  return result;
}

void Gaussian::set_zero(std::size_t size, std::size_t sources) {
  mean.assign(size, 0);
  root.set_zero(size, sources);
}

void Gaussian::set_standard(std::size_t sources) {
  set_zero(sources, sources);
  for (std::size_t i = 0; i < sources; ++i) root[i][i] = 1;
}

void Gaussian::pack(std::vector<double>& list) const {
  root.pack(list);
  list.insert(list.end(), mean.begin(), mean.end());
}

void Gaussian::unpack(std::span<const double>& list) {
  root.unpack(list);
  mean = take_numbers(list, root.rows());
}

void Gaussian::pack_square(std::vector<double>& list) const {
  for (const std::span<const double> part : {std::span(mean), root.values()})
    list.insert(list.end(), part.begin(), part.end());
}

Gaussian Gaussian::unpack_square(std::span<const double>& list, std::size_t size) {
  return {take_numbers(list, size), Matrix(size, size, take_numbers(list, size * size))};
}

double Gaussian::divergence() const {
  double sum = 0;
  for (std::size_t i = 0; i < dimensions(); ++i)
    sum += (variance(i) + mean[i] * mean[i] - 1) / 2 - apply(Op::log, root[i][i]);
  return sum;
}

void Gaussian::whiten(View points, View standard, std::size_t lanes) const {
  for (std::size_t i = 0; i < dimensions(); ++i) {
    double* out = standard.row(i);
    const double centre = mean[i];
    const double* in = points.row(i);
    for (std::size_t lane = 0; lane < lanes; ++lane) out[lane] = in[lane] - centre;
    for (std::size_t j = 0; j < i; ++j) {
      const double factor = root[i][j];
      const double* earlier = standard.row(j);
      for (std::size_t lane = 0; lane < lanes; ++lane) out[lane] -= factor * earlier[lane];
    }
    const double scale = root[i][i] > 0 ? 1 / root[i][i] : 0;
    for (std::size_t lane = 0; lane < lanes; ++lane) out[lane] *= scale;
  }
}

void Gaussian::colour(View standard, View points, std::size_t lanes) const {
  for (std::size_t i = 0; i < dimensions(); ++i) {
    double* out = points.row(i);
    std::fill_n(out, lanes, mean[i]);
    for (std::size_t j = 0; j < root.columns(); ++j) {
      const double factor = root[i][j];
      if (j > i && factor == 0) continue;  // which halves the work for a triangular root
      const double* in = standard.row(j);
      for (std::size_t lane = 0; lane < lanes; ++lane) out[lane] += factor * in[lane];
    }
  }
}

}  // namespace ipf::impl

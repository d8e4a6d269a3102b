#include "filter/kalman/reflections.hpp"

namespace ipf::impl {

// Pivoting on the largest entry keeps a diffuse source out of the columns of the small ones (Powell and Reid 1969).
bool Reflections::Reflection::aim(std::span<const double> row, std::size_t start, bool pivot_at_start) {
  const double length = length_of(row.subspan(start));
  if (length == 0) return false;
  from = first = start;
  std::size_t last = row.size();
  for (std::size_t k = start; k < last; ++k) {
    if (std::abs(row[k]) > std::abs(row[from])) from = k;
  }
  pivot = pivot_at_start ? start : from;
  while (first < pivot && row[first] == 0) ++first;
  while (row[last - 1] == 0) --last;
  image = -std::copysign(length, row[from]);
  strength = (image - row[from]) / image;
  normal.assign(last - first, 0);
  add_multiple(normal, 1 / (row[from] - image), row.subspan(first, last - first));
  normal[from - first] = normal[pivot - first];
  normal[pivot - first] = 1;

  support.clear();
  if (normal.size() < long_row) return true;
  for (std::size_t k = 0; k < normal.size(); ++k) {
    if (normal[k] != 0) support.push_back(k);
  }
  constexpr std::size_t sparse_below = 8;  // one entry in so many
  if (sparse_below * support.size() > normal.size()) support.clear();
  return true;
}

void Reflections::Reflection::reflect(std::span<double> row) const {
  std::swap(row[from], row[pivot]);
  const std::span<double> part = row.subspan(first);
  if (support.empty()) return add_multiple(part, -strength * inner_product(normal, part), normal);
  double along = 0;
  for (const std::size_t k : support) along += normal[k] * part[k];
  if (along == 0) return;
  for (const std::size_t k : support) part[k] = clean_sum(part[k], -strength * along * normal[k]);
}

// The one observed source is scaled down. The usual update subtracts instead, and loses a tiny error altogether.
void Reflections::Reflection::condition(double& row_mean, std::span<double> row) const {
  reflect(row);
  row_mean += row[pivot] * mean;
  row[pivot] *= sd;
}

void Reflections::reflect_rows(Matrix& matrix, std::size_t first) const {
  for (std::size_t i = first; i < matrix.rows(); ++i) {
    for (const Reflection& reflection : std::span(reflections_).first(count_)) reflection.reflect(matrix[i]);
  }
}

std::size_t Reflections::concentrate(Matrix& root, Matrix* follower) {
  std::size_t rank = 0;
  for (std::size_t next = 0; next < root.rows();) {
    for (count_ = 0; count_ < batch && next < root.rows(); ++next) {
      const std::span<double> row = root[next];
      for (const Reflection& earlier : std::span(reflections_).first(count_)) earlier.reflect(row);
      if (!reflections_[count_].aim(row, rank, true)) continue;
      row[rank++] = reflections_[count_++].image;
      std::ranges::fill(row.subspan(rank), 0);
    }
    reflect_rows(root, next);
    if (follower != nullptr) reflect_rows(*follower, 0);
  }
  return rank;
}

double Reflections::condition(Gaussian& expected, std::span<const double> values, std::span<const double> error_sds) {
  constexpr double log_root_two_pi = 0.91893853320467274178;
  double log_density = 0;
  count_ = 0;
  for (std::size_t i = 0; i < values.size(); ++i) {
    for (const Reflection& earlier : std::span(reflections_).first(count_))
      earlier.condition(expected.mean[i], expected.root[i]);
    Reflection& reflection = reflections_[count_];
    const bool informs = reflection.aim(expected.root[i], 0, false);
    const double spread =
        informs ? std::sqrt(reflection.image * reflection.image + error_sds[i] * error_sds[i]) : error_sds[i];
    const double innovation = (values[i] - expected.mean[i]) / spread;
    log_density -= 0.5 * innovation * innovation + apply(Op::log, spread) + log_root_two_pi;
    if (!informs) continue;
    reflection.mean = reflection.image / spread * innovation;
    reflection.sd = error_sds[i] / spread;
    ++count_;
  }
  return log_density;
}

void Reflections::pass_on(Gaussian& gaussian) const {
  for (std::size_t i = 0; i < gaussian.mean.size(); ++i) {
    for (const Reflection& reflection : std::span(reflections_).first(count_))
      reflection.condition(gaussian.mean[i], gaussian.root[i]);
  }
}

}  // namespace ipf::impl

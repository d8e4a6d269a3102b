#include "filter/kalman/matrix.hpp"

#include <algorithm>
#include <array>
#include <numeric>

// The clones do the same operations in the same order, only more of them at once.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define IPF_ALSO_FOR_AVX2 [[gnu::target_clones("avx2", "default")]]
#else
#define IPF_ALSO_FOR_AVX2
#endif

namespace ipf::impl {

void Matrix::set_zero(std::size_t rows, std::size_t columns) {
  rows_ = rows;
  columns_ = columns;
  values_.assign(rows * columns, 0);
}

void Matrix::set_identity(std::size_t size) {
  set_zero(size, size);
  for (std::size_t i = 0; i < size; ++i) (*this)[i][i] = 1;
}

void Matrix::set_columns(std::size_t columns) {
  if (columns < columns_) {
    for (std::size_t i = 1; i < rows_; ++i) std::copy_n((*this)[i].begin(), columns, values_.data() + i * columns);
  }
  values_.resize(rows_ * columns);
  for (std::size_t i = rows_; columns > columns_ && i-- > 0;) {
    double* added = values_.data() + i * columns + columns_;
    if (i > 0) std::ranges::copy_backward((*this)[i], added);
    std::fill_n(added, columns - columns_, 0);
  }
  columns_ = columns;
}

void Matrix::append_columns(const Matrix& other, std::size_t first) {
  const std::size_t before = columns_;
  set_columns(before + other.columns_ - first);
  for (std::size_t i = 0; i < rows_; ++i) std::ranges::copy(other[i].subspan(first), (*this)[i].data() + before);
}

void Matrix::pack(std::vector<double>& list) const {
  list.push_back(static_cast<double>(rows_));
  list.push_back(static_cast<double>(columns_));
  list.insert(list.end(), values_.begin(), values_.end());
}

void Matrix::unpack(std::span<const double>& list) {
  rows_ = static_cast<std::size_t>(list[0]);
  columns_ = static_cast<std::size_t>(list[1]);
  const std::span<const double> values = list.subspan(2, rows_ * columns_);
  values_.assign(values.begin(), values.end());
  list = list.subspan(2 + values.size());
}

IPF_ALSO_FOR_AVX2 double long_inner_product(const double* a, const double* b, std::size_t length) {
  using Four = double __attribute__((vector_size(32), aligned(8), may_alias));
  Four first{};
  Four second{};
  Four third{};
  Four fourth{};
  std::size_t k = 0;
  for (; k + 16 <= length; k += 16) {
    const auto* left = reinterpret_cast<const Four*>(a + k);
    const auto* right = reinterpret_cast<const Four*>(b + k);
    first += left[0] * right[0];
    second += left[1] * right[1];
    third += left[2] * right[2];
    fourth += left[3] * right[3];
  }
  const Four sums = (first + second) + (third + fourth);
  double sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
  for (; k < length; ++k) sum += a[k] * b[k];
  return sum;
}

IPF_ALSO_FOR_AVX2 void long_add_multiple(double* to, double factor, const double* from, std::size_t length) {
  for (std::size_t k = 0; k < length; ++k) to[k] = clean_sum(to[k], factor * from[k]);
}

void multiply(const Matrix& left, const Matrix& right, Matrix& product) {
  constexpr std::size_t cached_rows = 32;
  product.set_zero(left.rows(), right.columns());
  for (std::size_t first = 0; first < right.rows(); first += cached_rows) {
    for (std::size_t i = 0; i < left.rows(); ++i) {
      for (std::size_t j = first; j < std::min(first + cached_rows, right.rows()); ++j)
        add_multiple(product[i], left[i][j], right[j]);
    }
  }
}

void transpose_into(const Matrix& matrix, Matrix& result) {
  constexpr std::size_t cached_rows = 16;
  for (std::size_t first = 0; first < matrix.rows(); first += cached_rows) {
    for (std::size_t j = 0; j < matrix.columns(); ++j) {
      for (std::size_t i = first; i < std::min(first + cached_rows, matrix.rows()); ++i) result[j][i] = matrix[i][j];
    }
  }
}

void factor_covariance(const Matrix& covariance, Matrix& root) {
  constexpr double rounding = 1e-14;  // of a variance
  const std::size_t size = covariance.rows();
  root.set_zero(size, size);
  std::vector<double> unexplained(size);
  for (std::size_t i = 0; i < size; ++i) unexplained[i] = covariance[i][i];
  std::vector<std::size_t> open(size);
  std::iota(open.begin(), open.end(), 0);
  const auto variance_left = [&](std::size_t i) {
    return unexplained[i] > rounding * std::abs(covariance[i][i]) ? unexplained[i] : 0;
  };
  std::size_t rank = 0;
  for (; rank < size; ++rank) {
    const auto largest = std::ranges::max_element(open, {}, variance_left);
    const std::size_t pivot = *largest;
    if (variance_left(pivot) == 0) break;
    open.erase(largest);
    const double spread = root[pivot][rank] = std::sqrt(unexplained[pivot]);
    for (const std::size_t i : open) {
      const double shared = clean_sum(covariance[pivot][i], -inner_product(root[i].first(rank), root[pivot]));
      const double most = std::sqrt(std::max(unexplained[i], 0.0) + rounding * std::abs(covariance[i][i]));
      root[i][rank] = std::clamp(shared / spread, -most, most);
      unexplained[i] -= root[i][rank] * root[i][rank];
    }
  }
  root.set_columns(rank);
}

}  // namespace ipf::impl

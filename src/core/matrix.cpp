#include "core/matrix.hpp"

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

double dot_product(const double* a, const double* b, std::size_t count) {
  std::array<double, 8> sums{};
  std::size_t k = 0;
  for (; k + sums.size() <= count; k += sums.size()) {
    for (std::size_t j = 0; j < sums.size(); ++j) sums[j] += a[k + j] * b[k + j];
  }
  for (; k < count; ++k) sums[0] += a[k] * b[k];
  return std::accumulate(sums.begin(), sums.end(), 0.0);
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

// Each rule has its own order of summation, on which the last digits of stored runs depend.
std::vector<std::size_t> cholesky(std::size_t size, const std::function<double(std::size_t, std::size_t)>& entry,
                                  Pivoting pivoting, double negligible, Matrix& root, std::span<const double> floors) {
  struct OpenRow {
    std::size_t index;
    double variance, left, floor;  ///< `left` and `floor` are shares of the variance if the pivoting is `by_share`
  };
  std::vector<OpenRow> open(size);
  for (std::size_t i = 0; i < size; ++i) {
    const double variance = entry(i, i);
    open[i] = pivoting == Pivoting::by_share
                  ? OpenRow{i, variance, variance > 0 ? 1.0 : 0.0, negligible}
                  : OpenRow{i, variance, variance, negligible * std::abs(variance) + (floors.empty() ? 0 : floors[i])};
  }
  const auto usable = [](const OpenRow& row) { return row.left > row.floor ? row.left : 0; };
  std::vector<std::size_t> pivots;
  root.set_zero(size, 0);
  for (std::size_t column = 0; column < size; ++column) {
    const auto next = pivoting == Pivoting::none ? open.begin() : std::ranges::max_element(open, {}, usable);
    OpenRow pivot = *next;
    open.erase(next);
    // A large matrix of low rank would not fit as a square.
    if (column == root.columns()) root.set_columns(std::min(size, 2 * column + 32));
    const std::span<double> taken = root[pivot.index];
    if (pivoting == Pivoting::none) pivot.left -= dot_product(taken.data(), taken.data(), column);
    if (usable(pivot) == 0 && pivoting != Pivoting::none) break;
    pivots.push_back(pivot.index);
    if (usable(pivot) == 0) continue;
    const double sd = taken[column] = std::sqrt(pivot.left * (pivoting == Pivoting::by_share ? pivot.variance : 1));
    for (OpenRow& row : open) {
      const std::span<const double> earlier = root[row.index].first(column);
      const double given = entry(row.index, pivot.index);
      double& value = root[row.index][column];
      if (pivoting == Pivoting::none) {
        value = (given - dot_product(earlier.data(), taken.data(), column)) / sd;
      } else if (pivoting == Pivoting::by_variance) {
        const double most = std::sqrt(std::max(row.left, 0.0) + row.floor);
        value = std::clamp(clean_sum(given, -inner_product(earlier, taken)) / sd, -most, most);
        row.left -= value * value;
      } else if (row.variance > 0) {
        value = (given - std::inner_product(earlier.begin(), earlier.end(), taken.begin(), 0.0)) / sd;
        row.left = std::max(0.0, row.left - value * value / row.variance);
      }
    }
  }
  root.set_columns(pivots.size());
  return pivots;
}

}  // namespace ipf::impl

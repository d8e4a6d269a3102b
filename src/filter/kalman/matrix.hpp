#pragma once

// Dense arithmetic along rows. The order of every sum depends on its length alone, so all processors agree.

#include <cmath>
#include <span>
#include <vector>

namespace ipf::impl {

/// Stored row by row. Its memory is kept when it shrinks.
class Matrix {
 public:
  [[nodiscard]] std::size_t rows() const { return rows_; }
  [[nodiscard]] std::size_t columns() const { return columns_; }
  [[nodiscard]] std::span<double> operator[](std::size_t row) { return {values_.data() + row * columns_, columns_}; }
  [[nodiscard]] std::span<const double> operator[](std::size_t row) const {
    return {values_.data() + row * columns_, columns_};
  }

  void set_zero(std::size_t rows, std::size_t columns);
  void set_identity(std::size_t size);
  /// Drops the last columns, or adds columns of zeros.
  void set_columns(std::size_t columns);
  /// Adds the columns of `other`, from `first` on.
  void append_columns(const Matrix& other, std::size_t first = 0);

  /// Appends the shape and the values to a list.
  void pack(std::vector<double>& list) const;
  /// Takes them from the front of one.
  void unpack(std::span<const double>& list);

 private:
  std::size_t rows_ = 0, columns_ = 0;
  std::vector<double> values_;
};

/// a + b, or zero if that is only the rounding error of a cancellation. Such a remnant of a diffuse prior would
/// otherwise pass for real spread beside a tiny error. Numbers whose products would be denormal, and slow, go too.
[[gnu::always_inline]] inline double clean_sum(double a, double b) {
  const double sum = a + b;
  return std::abs(sum) < 0x1p-45 * std::abs(a) + 1e-140 ? 0 : sum;
}

double long_inner_product(const double* a, const double* b, std::size_t length);
void long_add_multiple(double* to, double factor, const double* from, std::size_t length);

constexpr std::size_t long_row = 16;

/// `b` is at least as long as `a`.
inline double inner_product(std::span<const double> a, std::span<const double> b) {
  if (a.size() >= long_row) return long_inner_product(a.data(), b.data(), a.size());
  double sum = 0;
  for (std::size_t k = 0; k < a.size(); ++k) sum += a[k] * b[k];
  return sum;
}

inline double length_of(std::span<const double> row) { return std::sqrt(inner_product(row, row)); }

/// to += factor * from, by `clean_sum`. `to` is at least as long as `from`.
inline void add_multiple(std::span<double> to, double factor, std::span<const double> from) {
  if (factor == 0) return;
  if (from.size() >= long_row) return long_add_multiple(to.data(), factor, from.data(), from.size());
  for (std::size_t k = 0; k < from.size(); ++k) to[k] = clean_sum(to[k], factor * from[k]);
}

void multiply(const Matrix& left, const Matrix& right, Matrix& product);

/// Writes the transpose of `matrix` into the first rows of `result`.
void transpose_into(const Matrix& matrix, Matrix& result);

/// A `root` with root root' = covariance, and as few columns as its rank: Cholesky's method with pivoting.
void factor_covariance(const Matrix& covariance, Matrix& root);

}  // namespace ipf::impl

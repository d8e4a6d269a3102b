#pragma once

// Dense algebra along rows. The order of every sum depends on its length alone, so all processors agree.

#include <cmath>
#include <functional>
#include <span>
#include <vector>

namespace ipf::impl {

/// Stored row by row. Its memory is kept when it shrinks.
class Matrix {
 public:
  Matrix() = default;
  Matrix(std::size_t rows, std::size_t columns) : Matrix(rows, columns, std::vector<double>(rows * columns)) {}
  Matrix(std::size_t rows, std::size_t columns, std::vector<double> values)
      : rows_(rows), columns_(columns), values_(std::move(values)) {}

  [[nodiscard]] std::span<double> values() { return values_; }
  [[nodiscard]] std::span<const double> values() const { return values_; }
  [[nodiscard]] std::size_t rows() const { return rows_; }
  [[nodiscard]] std::size_t columns() const { return columns_; }
  [[nodiscard]] std::span<double> operator[](std::size_t row) { return {values_.data() + row * columns_, columns_}; }
  [[nodiscard]] std::span<const double> operator[](std::size_t row) const {
    return {values_.data() + row * columns_, columns_};
  }

  void set_zero(std::size_t rows, std::size_t columns);
  /// Drops the last columns, or adds columns of zeros.
  void set_columns(std::size_t columns);
  /// Adds the columns of `other`, from `first` on.
  void append_columns(const Matrix& other, std::size_t first = 0);

  /// Appends the shape and the values to a list.
  void pack(std::vector<double>& list) const;
  /// Takes what `pack` wrote from the front of a list.
  void unpack(std::span<const double>& list);

 private:
  std::size_t rows_ = 0, columns_ = 0;
  std::vector<double> values_;
};

/// a + b, or zero if that is only the rounding error of a cancellation. Such a remnant of a diffuse prior would
/// otherwise pass for real spread beside a tiny error. Numbers whose products would be denormal, and slow, go too.
[[gnu::always_inline]] inline double clean_sum(double a, double b) {
  constexpr double rounding = 0x1p-45, nearly_denormal = 1e-140;
  const double sum = a + b;
  return std::abs(sum) < rounding * std::abs(a) + nearly_denormal ? 0 : sum;
}

double long_inner_product(const double* a, const double* b, std::size_t length);
void long_add_multiple(double* to, double factor, const double* from, std::size_t length);

constexpr std::size_t long_row = 16;  // from which the vector loops take over

/// `b` is at least as long as `a`.
inline double inner_product(std::span<const double> a, std::span<const double> b) {
  if (a.size() >= long_row) return long_inner_product(a.data(), b.data(), a.size());
  double sum = 0;
  for (std::size_t k = 0; k < a.size(); ++k) sum += a[k] * b[k];
  return sum;
}

/// For sums over a sample. It adds in another order than `inner_product`, so exchanging them changes last digits.
double dot_product(const double* a, const double* b, std::size_t count);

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

/// Which row Cholesky's method takes next.
enum class Pivoting {
  none,      ///< each in turn, so the root is square and lower triangular; a row with nothing left gets a zero column
  by_share,  ///< the one with the largest share of its variance left, which no change of units affects
  by_variance,  ///< the one with the most variance left; what rounding leaves of a vast variance is kept out of the
                ///< root
};

/// Cholesky's method: a `root` R with R R' equal to a positive semi-definite matrix. A row has nothing left once it is
/// down to the share `negligible` of its variance, plus its entry in `floors` if any (not for `by_share`). Pivoting
/// stops there, so R has as many columns as the rank, and few entries are asked for. Returns each column's pivot row.
std::vector<std::size_t> cholesky(std::size_t size, const std::function<double(std::size_t, std::size_t)>& entry,
                                  Pivoting pivoting, double negligible, Matrix& root,
                                  std::span<const double> floors = {});

}  // namespace ipf::impl

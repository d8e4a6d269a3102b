#include "model/distributions/covariance.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>

#include "core/limits.hpp"
#include "core/matrix.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

constexpr const char* not_positive = "the covariance is not positive definite";
// What is put down to rounding: in an entry, relative to the product of its two sds; and in a variance, as a share.
constexpr double entry_rounding = 1e-7, correlation_rounding = 1e-9;
constexpr double negligible_in_draw = 1e-13, negligible_in_observation = 1e-12;

}  // namespace

Covariance::Covariance(const Formula& formula, const Axis& axis, Scope& scope, Symbols& symbols,
                       std::optional<std::size_t> value_slot)
    : formula_(&formula),
      arrays_(&symbols.arrays),
      size_(axis.length),
      indices_(symbols.arrays.indices({size_, size_})),
      entry_(scope.lower(*formula.syntax->arguments[1], {formula, indices_over(Axes{axis, axis}, indices_)})),
      value_slot_(value_slot) {
  if (size_ > limits::multivariate_size) {
    formula.refuse(fmt::format(
        "a multivariate_normal may have at most {} elements, and this has {}; for a field, use a correlation length",
        limits::multivariate_size, size_));
  }
  if (entry_.varies()) formula.refuse("the covariance cannot depend on a state");
  if (size_ > 1 && arrays_->indices_in(entry_).size() < 2)
    formula.refuse(
        "the covariance must be a matrix, or an expression of i and j; for independent values use normal(mean, sd)");
  first_slot_ = symbols.add_slots(size_ * (size_ + 1));
  factors_ = symbols.uniform_array(first_slot_, size_ * (size_ + 1));
}

Expr Covariance::variance(Expr index) const {
  return arrays_->read(arrays_->formula(indices_, entry_), static_cast<double>(size_ + 1) * index);
}

Expr Covariance::weighted_sum(ArrayId array, Expr index) const {
  const Expr other = arrays_->index(size_);
  const Expr term = arrays_->read(factors_, static_cast<double>(size_) * index + other) * arrays_->read(array, other);
  return arrays_->sum(is_observed() ? select(less(other, index), term, arrays_->graph.constant(0)) : term, {other});
}

Expr Covariance::conditional_sd(Expr index) const {
  return arrays_->read(factors_, static_cast<double>(size_ * size_) + index);
}

void Covariance::update(Loops& loops, std::span<double> uniforms, Recent& recent) const {
  std::vector<std::size_t> present;
  for (std::size_t k = 0; k < size_; ++k) {
    if (!value_slot_ || !std::isnan(uniforms[*value_slot_ + k])) present.push_back(k);
  }
  loops.begin({uniforms});
  std::vector<double> matrix = loops.evaluate(entry_, indices_);
  const auto found = std::ranges::find_if(recent, [&](const Factored& each) {
    return each.present == present &&
           std::memcmp(matrix.data(), each.matrix.data(), matrix.size() * sizeof(double)) == 0;
  });
  if (found == recent.end()) {
    constexpr std::size_t most_numbers = 1U << 22U;
    if (recent.size() >= std::clamp<std::size_t>(most_numbers / matrix.size(), 1, 16)) recent.pop_front();
    Factored& made =
        recent.emplace_back(Factored{std::move(matrix), std::vector<double>(size_ * (size_ + 1)), std::move(present)});
    made.objection = factor(made.matrix, made.present, made.factors);
    if (!made.objection.empty()) std::ranges::fill(made.factors, not_a_number);
  } else if (found + 1 == recent.end()) {
    return;
  } else {
    std::rotate(found, found + 1, recent.end());
  }
  std::ranges::copy(recent.back().factors, &uniforms[first_slot_]);
}

void Covariance::check(Loops& loops, std::span<const double> uniforms) const {
  if (entry_.constancy() > Constancy::fixed) return;
  std::vector<std::size_t> all(size_);
  std::iota(all.begin(), all.end(), 0);
  std::vector<double> factors(size_ * (size_ + 1));
  loops.begin({uniforms});
  if (const std::string found = factor(loops.evaluate(entry_, indices_), all, factors); !found.empty())
    formula_->refuse(found);
}

std::string Covariance::factor(std::span<const double> matrix, const std::vector<std::size_t>& present,
                               std::span<double> factors) const {
  const auto at = [&](std::size_t i, std::size_t j) { return matrix[i * size_ + j]; };
  for (const std::size_t i : present) {
    if (is_observed() ? at(i, i) <= 0 : at(i, i) < 0)
      return fmt::format("{0}: its entry [{1}, {1}] is {2}, and a variance must be positive", not_positive, i,
                         at(i, i));
  }
  for (const std::size_t i : present) {
    for (const std::size_t j : present) {
      const double most = std::sqrt(at(i, i) * at(j, j));
      if (!std::isfinite(at(i, j)))
        return fmt::format("the covariance's entry [{}, {}] is {}; it must be a finite number", i, j,
                           round_trip(at(i, j)));
      if (std::abs(at(i, j) - at(j, i)) > entry_rounding * most)
        return fmt::format("the covariance is not symmetric: its entry [{0}, {1}] is {2}, but [{1}, {0}] is {3}", i, j,
                           at(i, j), at(j, i));
      if (std::abs(at(i, j)) > (1 + correlation_rounding) * most) {
        return fmt::format("{}: its entry [{}, {}] is {}, and the two variances allow at most {:.6g} either way",
                           not_positive, i, j, at(i, j), most);
      }
    }
  }
  std::ranges::fill(factors, 0);
  return is_observed() ? regress(matrix, present, factors) : take_root(matrix, factors);
}

std::string Covariance::take_root(std::span<const double> matrix, std::span<double> factors) const {
  const auto at = [&](std::size_t i, std::size_t j) { return matrix[i * size_ + j]; };
  Matrix root;
  cholesky(size_, at, Pivoting::by_share, negligible_in_draw, root);
  for (std::size_t i = 0; i < size_; ++i) std::ranges::copy(root[i], &factors[i * size_]);
  for (std::size_t i = 0; i < size_ && root.columns() < size_; ++i) {
    for (std::size_t j = 0; j <= i; ++j) {
      const double made = std::inner_product(root[i].begin(), root[i].end(), root[j].begin(), 0.0);
      if (std::abs(made - at(i, j)) > entry_rounding * std::sqrt(at(i, i) * at(j, j)))
        return fmt::format("{}: its entry [{}, {}] is {}, where the others call for {:.6g}", not_positive, i, j,
                           at(i, j), made);
    }
  }
  return "";
}

// Each value is predicted from the earlier ones. Its miss is independent of theirs, so the densities multiply.
std::string Covariance::regress(std::span<const double> matrix, const std::vector<std::size_t>& present,
                                std::span<double> factors) const {
  const std::span<double> sds = factors.last(size_);
  std::ranges::fill(sds, 1);
  for (const std::size_t i : present) {
    double variance = matrix[i * (size_ + 1)];
    for (const std::size_t j : present) {
      if (j == i) break;
      double shared = matrix[i * size_ + j];  // with the miss of j
      for (const std::size_t k : present) shared -= k < j ? factors[j * size_ + k] * matrix[i * size_ + k] : 0;
      const double slope = shared / (sds[j] * sds[j]);
      variance -= slope * shared;
      for (std::size_t k = 0; k < j; ++k) factors[i * size_ + k] -= slope * factors[j * size_ + k];
      factors[i * size_ + j] += slope;
    }
    if (!(variance > negligible_in_observation * matrix[i * (size_ + 1)]))
      return fmt::format("{}: given the elements before it, element {} would have the variance {:.6g}", not_positive, i,
                         variance);
    sds[i] = std::sqrt(variance);
  }
  return "";
}

}  // namespace ipf::impl

#pragma once

#include "core/gaussian.hpp"
#include "model/graph/derivative.hpp"
#include "model/graph/tape.hpp"

namespace ipf::impl {

/// Expressions that are affine in the states and the noises, with their sparse Jacobian. Its columns are the states,
/// then the noises. The coefficients may depend on time, parameters and data.
class AffineMap {
 public:
  AffineMap(Graph& graph, const Exprs& outputs, const Exprs& states, const Exprs& noises);

  /// Finds the coefficients, and the outputs at these states without noise.
  void evaluate(std::span<const double> uniforms, std::span<const double> states);

  [[nodiscard]] std::size_t noise_count() const { return inputs_.rows() - state_count_; }
  [[nodiscard]] double value(std::size_t output) const { return *results_.row(output); }

  /// Calls `visit` with the column and the value of each coefficient of an output.
  template <class Visit>
  void for_each_term(std::size_t output, Visit visit) const {
    for (std::size_t k = first_term_[output]; k < first_term_[output + 1]; ++k)
      visit(columns_[k], *results_.row(output_count_ + k));
  }

  /// row += an output's coefficients times `matrix`. Columns past the matrix's last row are left out.
  void add_product(std::size_t output, const Matrix& matrix, std::span<double> row) const;

  /// The Kalman forecast across a step that was evaluated at the mean of `state`. `with_noise`, each noise becomes a
  /// new source.
  void forecast(Gaussian& state, bool with_noise, Matrix& scratch) const;

 private:
  std::size_t state_count_, output_count_;
  std::vector<std::size_t> first_term_{0}, columns_;
  Tape tape_;
  Block inputs_, results_;
};

}  // namespace ipf::impl

#include "model/graph/affine_map.hpp"

namespace ipf::impl {

AffineMap::AffineMap(Graph& graph, const Exprs& outputs, const Exprs& states, const Exprs& noises)
    : state_count_(states.size()), output_count_(outputs.size()), inputs_(states.size() + noises.size(), 1) {
  Exprs variables = states;
  variables.insert(variables.end(), noises.begin(), noises.end());
  Exprs results = outputs;
  for (const SparseVector& gradient : RoughSlopes(outputs, variables)) {
    for (const auto& [column, coefficient] : gradient) {
      columns_.push_back(column);
      results.push_back(coefficient);
    }
    first_term_.push_back(columns_.size());
  }
  tape_ = Tape(graph, {variables}, {results});
  results_ = Block(results.size(), 1);
}

void AffineMap::evaluate(std::span<const double> uniforms, std::span<const double> states) {
  for (std::size_t i = 0; i < state_count_; ++i) std::fill_n(inputs_.row(i), lane_multiple, states[i]);
  tape_.run(uniforms, {inputs_.view(), results_.view()}, 1);
}

void AffineMap::add_product(std::size_t output, const Matrix& matrix, std::span<double> row) const {
  for_each_term(output, [&](std::size_t column, double coefficient) {
    if (column < matrix.rows()) add_multiple(row, coefficient, matrix[column]);
  });
}

void AffineMap::forecast(Gaussian& state, bool with_noise, Matrix& scratch) const {
  const std::size_t sources = state.root.columns();
  scratch.set_zero(state_count_, sources + (with_noise ? noise_count() : 0));
  for (std::size_t i = 0; i < state_count_; ++i) {
    state.mean[i] = value(i);
    add_product(i, state.root, scratch[i]);
    for_each_term(i, [&](std::size_t column, double coefficient) {
      if (with_noise && column >= state_count_) scratch[i][sources + column - state_count_] = coefficient;
    });
  }
  std::swap(state.root, scratch);
}

}  // namespace ipf::impl

#include "model/arrays/mixing.hpp"

#include "model/arrays/arrays.hpp"

namespace ipf::impl {
namespace {

constexpr std::size_t outputs_at_once = 64;
using Stretch = std::array<double, outputs_at_once>;

/// For neighbouring outputs together, so that the compiler can use vectors.
void slide(std::span<const double> weights, const double* from, Stretch& total) {
  std::array<Stretch, 32> partial;
  std::size_t depth = 0;
  for (std::size_t k = 0; k < weights.size(); ++k) {
    for (std::size_t j = 0; j < outputs_at_once; ++j) partial[depth][j] = weights[k] * from[k + j];
    for (std::size_t carry = k; carry % 2 == 1; carry /= 2, --depth) {
      for (std::size_t j = 0; j < outputs_at_once; ++j) partial[depth - 1][j] += partial[depth][j];
    }
    ++depth;
  }
  total.fill(0);
  while (depth-- > 0) {
    for (std::size_t j = 0; j < outputs_at_once; ++j) total[j] += partial[depth][j];
  }
}

}  // namespace

// Centred weights of different widths share a `shift`, which is that of their middles.
Mixing::Band Mixing::band(std::size_t line, std::size_t output) const {
  if (!slides) return {0, weights[output]};
  const std::vector<double>& own = weights[line / other_stride % weights.size()];
  return {(output + shift + inputs - own.size() / 2) % inputs, own};
}

double Mixing::terms() const {
  double sum = 0;
  for (const std::vector<double>& each : weights) sum += static_cast<double>(each.size());
  return static_cast<double>(size()) * sum / static_cast<double>(weights.size());
}

void Mixing::apply(const double* from, double* to) const {
  std::vector<double> along;
  for (std::size_t line = 0; line < outer * inner; ++line) {
    const double* input = from + line / inner * inputs * inner + line % inner;
    double* output = to + line / inner * outputs * inner + line % inner;
    const Band start = band(line, 0);
    along.resize(slides ? outputs + start.weights.size() + outputs_at_once : inputs);
    for (std::size_t k = 0, at = start.first; k < along.size(); ++k, at = at + 1 < inputs ? at + 1 : 0)
      along[k] = input[at * inner];
    Stretch sums{};
    for (std::size_t k = 0; k < outputs; ++k) {
      if (slides && k % outputs_at_once == 0) slide(start.weights, &along[k], sums);
      output[k * inner] =
          slides ? sums[k % outputs_at_once]
                 : pairwise_sum(weights[k].size(), [&](std::size_t j) { return weights[k][j] * along[j]; });
    }
  }
}

}  // namespace ipf::impl

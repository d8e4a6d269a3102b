#pragma once

#include <cstddef>
#include <span>
#include <vector>

namespace ipf::impl {

/// A fixed banded matrix, applied along one axis of an array: it turns `inputs` numbers into `outputs` weighted sums.
struct Mixing {
  /// One output's weights, for consecutive inputs from `first`. Past the last input they go round to the first.
  struct Band {
    std::size_t first;
    std::span<const double> weights;
  };

  std::size_t outer = 1, inner = 1;  ///< how many elements the axes before and after this one make
  std::size_t inputs = 0, outputs = 0;

  /// With `slides`, output k begins at input k + `shift`, and all have the same weights; or else each has its own,
  /// from input 0. Sliding weights may differ along one other axis, whose step is `other_stride` lines.
  bool slides = false;
  std::size_t shift = 0;
  std::size_t other_stride = 1;
  std::vector<std::vector<double>> weights;

  /// A line is all the outputs with the same other indices: it is outer index * `inner` + inner index.
  [[nodiscard]] Band band(std::size_t line, std::size_t output) const;
  [[nodiscard]] std::size_t size() const { return outer * outputs * inner; }
  /// The products in all the sums.
  [[nodiscard]] double terms() const;

  /// Adds in the order of `LongSum`.
  void apply(const double* from, double* to) const;
};

}  // namespace ipf::impl

#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "core/block.hpp"

namespace ipf::impl {

/// The most particles that are solved side by side.
constexpr std::size_t solver_lanes = 64;

/// One number for each particle of a batch. As a mask, nonzero means yes.
struct alignas(64) Lanes : std::array<double, solver_lanes> {
  Lanes() : array{} {}
  explicit Lanes(double value) : array{} { fill(value); }

  /// A view whose every row is these lanes.
  [[nodiscard]] View view() const { return {const_cast<double*>(data()), 0}; }
  [[nodiscard]] bool any(std::size_t count) const {
    return std::any_of(data(), data() + count, [](double value) { return value != 0; });
  }
};

/// exp or log of the first `count` lanes, with the same bits on every processor.
inline Lanes each(Op op, const Lanes& values, std::size_t count) {
  Lanes result;
  const std::array<View, 3> banks{View{}, result.view(), values.view()};
  const Instruction instruction{op, 1U << Instruction::row_bits, 2U << Instruction::row_bits, 0, 0};
  kernels().run(&instruction, 1, banks.data(), padded(count));
  return result;
}

inline Lanes dot(View a, View b, std::size_t rows, std::size_t count) {
  Lanes sum;
  kernels().dot(a, b, rows, padded(count), sum.data());
  return sum;
}

/// out = base + factor * direction
inline void add_scaled(View base, const Lanes& factor, View direction, View out, std::size_t rows, std::size_t count) {
  for (std::size_t row = 0; row < rows; ++row) {
    for (std::size_t lane = 0; lane < count; ++lane)
      out.row(row)[lane] = base.row(row)[lane] + factor[lane] * direction.row(row)[lane];
  }
}

inline void blend(const Lanes& mask, View from, View to, std::size_t rows, std::size_t count) {
  kernels().blend(mask.data(), from, to, rows, padded(count));
}

}  // namespace ipf::impl

#pragma once

// core/ holds what every layer needs: rows of numbers with one lane for each particle, arithmetic on them that gives
// the same bits on every processor, counter-based random numbers, and errors.

#include <algorithm>
#include <cstddef>
#include <limits>
#include <new>
#include <vector>

#include "core/kernels.hpp"

namespace ipf::impl {

constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr double not_a_number = std::numeric_limits<double>::quiet_NaN();

/// Lanes rounded up to whole vectors. Kernels read and write the padding too.
constexpr std::size_t padded(std::size_t lanes) { return (lanes + lane_multiple - 1) / lane_multiple * lane_multiple; }

template <class T>
struct CacheLineAllocator {
  using value_type = T;
  CacheLineAllocator() = default;
  template <class Other>
  explicit CacheLineAllocator(const CacheLineAllocator<Other>& /*other*/) {}
  T* allocate(std::size_t count) { return static_cast<T*>(::operator new (count * sizeof(T), std::align_val_t{64})); }
  void deallocate(T* memory, std::size_t /*count*/) { ::operator delete (memory, std::align_val_t{64}); }
  bool operator==(const CacheLineAllocator&) const = default;
};

/// Rows of numbers with one lane for each particle, so that vector instructions run across particles.
class Block {
 public:
  Block() = default;
  Block(std::size_t rows, std::size_t lanes, double value = 0)
      : rows_(rows), pitch_(padded(lanes)), values_(rows_ * pitch_, value) {}

  /// Changes the shape and leaves the values unspecified. Allocates only to grow past every earlier size.
  void reshape(std::size_t rows, std::size_t lanes) {
    rows_ = rows;
    pitch_ = padded(lanes);
    if (values_.size() < rows_ * pitch_) values_.resize(rows_ * pitch_);
  }
  void fill(double value) { std::fill_n(values_.begin(), rows_ * pitch_, value); }

  [[nodiscard]] std::size_t rows() const { return rows_; }
  [[nodiscard]] double* row(std::size_t index) { return values_.data() + index * pitch_; }
  [[nodiscard]] const double* row(std::size_t index) const { return values_.data() + index * pitch_; }

  /// Like a span, a view does not carry constness: the callee's signature says which views it writes.
  [[nodiscard]] View view(std::size_t first_row = 0, std::size_t first_lane = 0) const {
    return {const_cast<double*>(row(first_row)) + first_lane, pitch_};
  }

 private:
  std::size_t rows_ = 0;
  std::size_t pitch_ = 0;
  std::vector<double, CacheLineAllocator<double>> values_;
};

/// A view without data stays so.
inline View from_lane(View rows, std::size_t lane) {
  return rows.data != nullptr ? View{rows.data + lane, rows.pitch} : rows;
}

inline void copy_rows(View from, View to, std::size_t rows, std::size_t lanes) {
  for (std::size_t row = 0; row < rows; ++row) std::copy_n(from.row(row), padded(lanes), to.row(row));
}

}  // namespace ipf::impl

#pragma once

#include "model/observations/row.hpp"

namespace ipf::impl {

/// A row of data has observed values and named columns, in the order in which the channels first need them.
/// Checkpoints rely on that order.
class RowLayout {
 public:
  /// Returns the next free position.
  std::size_t add_position() { return size_++; }
  [[nodiscard]] std::size_t size() const { return size_; }

  /// The uniforms from `first_slot` on take the numbers at these positions.
  void link(std::size_t first_slot, const Positions& positions);
  /// The uniforms of positions that the row does not hold are left as they were.
  void enter(const Row& row, std::span<double> uniforms) const;

 private:
  /// Slots that are `slot_step` apart, for rising positions that are `step` apart.
  struct Link {
    std::size_t slot, position, step, count;
    long slot_step;
  };

  std::vector<Link> links_;
  std::size_t size_ = 0;
};

}  // namespace ipf::impl

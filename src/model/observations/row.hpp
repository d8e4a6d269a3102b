#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <span>
#include <vector>

#include "core/block.hpp"
#include "core/sequence.hpp"

namespace ipf::impl {

/// Observed values and the data columns that the model names, at the positions that its channels and columns give.
/// A row is whole, unless it is a rank's part of one in the local filter. Any position that it does not hold is NaN.
class Row {
 public:
  /// The positions from `begin` to `end`, whose numbers follow `before` others in a row that holds them.
  struct Stretch {
    std::size_t begin, end, before = 0;
  };
  using Stretches = std::vector<Stretch>;  ///< in order, and apart

  Row() = default;
  explicit Row(std::size_t size, double value = 0) : numbers_(size, value) {}
  explicit Row(std::vector<double> numbers, std::shared_ptr<const Stretches> held = nullptr)
      : numbers_(std::move(numbers)), held_(std::move(held)) {}

  double operator[](std::size_t position) const {
    const std::size_t index = index_of(position);
    return index < numbers_.size() ? numbers_[index] : not_a_number;
  }
  /// The row must hold it.
  double& operator[](std::size_t position) { return numbers_[index_of(position)]; }
  /// Makes it NaN.
  void forget(std::size_t position) {
    if (index_of(position) < numbers_.size()) (*this)[position] = not_a_number;
  }

  /// How many of these are not NaN.
  [[nodiscard]] std::size_t count_at(const Positions& positions) const {
    return static_cast<std::size_t>(
        std::ranges::count_if(positions, [this](std::size_t at) { return !std::isnan((*this)[at]); }));
  }

  // The numbers that it holds, without their positions.
  [[nodiscard]] std::size_t size() const { return numbers_.size(); }
  [[nodiscard]] const double* begin() const { return numbers_.data(); }
  [[nodiscard]] const double* end() const { return begin() + size(); }

  /// Passes on the first position and the numbers of each stretch that it holds.
  template <class Visit>
  void for_each_stretch(Visit visit) const {
    if (!held_) return visit(0, std::span(numbers_));
    for (const Stretch& stretch : *held_)
      visit(stretch.begin, std::span(numbers_).subspan(stretch.before, stretch.end - stretch.begin));
  }

 private:
  [[nodiscard]] std::size_t index_of(std::size_t position) const {
    if (!held_) return position;
    const auto stretch = std::ranges::upper_bound(*held_, position, {}, &Stretch::end);
    return stretch != held_->end() && stretch->begin <= position ? stretch->before + position - stretch->begin : size();
  }

  std::vector<double> numbers_;
  std::shared_ptr<const Stretches> held_;
};

}  // namespace ipf::impl

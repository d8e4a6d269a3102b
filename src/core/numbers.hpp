#pragma once

#include <span>
#include <vector>

namespace ipf::impl {

/// Up to this size a double that is whole can be taken for an integer, with digits to spare.
constexpr double largest_whole = 1e15;

/// Takes the first `count` off some stored numbers.
inline std::vector<double> take_numbers(std::span<const double>& stored, std::size_t count) {
  std::vector<double> numbers(stored.begin(), stored.begin() + static_cast<long>(count));
  stored = stored.subspan(count);
  return numbers;
}

/// A list is stored as its length and then its numbers.
inline void append_list(std::span<const double> list, std::vector<double>& stored) {
  stored.push_back(static_cast<double>(list.size()));
  stored.insert(stored.end(), list.begin(), list.end());
}

inline std::span<const double> take_list(std::span<const double>& stored) {
  const std::span<const double> list = stored.subspan(1, static_cast<std::size_t>(stored[0]));
  stored = stored.subspan(1 + list.size());
  return list;
}

}  // namespace ipf::impl

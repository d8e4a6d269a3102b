#pragma once

#include <span>
#include <vector>

namespace ipf::impl {

/// Takes the first `count` off some stored numbers.
inline std::vector<double> take_numbers(std::span<const double>& stored, std::size_t count) {
  std::vector<double> numbers(stored.begin(), stored.begin() + static_cast<long>(count));
  stored = stored.subspan(count);
  return numbers;
}

}  // namespace ipf::impl

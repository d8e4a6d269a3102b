#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <span>
#include <vector>

#include "ensemble/communicator.hpp"

namespace ipf::impl {

/// A sum in fixed point, which is the same in any order. Terms count to 2^-48, and up to 2^48; NaN counts as nothing.
class ExactSum {
 public:
  void add(double term) {
    double rest = std::isnan(term) ? 0 : std::clamp(term, -0x1p48, 0x1p48);
    for (std::size_t k = 0; k < parts_.size(); ++k) {
      const double head = (rest + rounders[k]) - rounders[k];
      parts_[k] += head;
      rest -= head;
    }
  }

  /// Over all ranks. Collective.
  static std::vector<double> totals(std::span<const ExactSum> sums, Communicator& communicator) {
    std::vector<double> parts;
    for (const ExactSum& sum : sums) parts.insert(parts.end(), sum.parts_.begin(), sum.parts_.end());
    communicator.sum(parts);
    std::vector<double> result;
    for (std::size_t k = 0; k < parts.size(); k += rounders.size())
      result.push_back(parts[k] + (parts[k + 1] + (parts[k + 2] + parts[k + 3])));
    return result;
  }

 private:
  /// Each part has 24 bits, which leaves room for 2^29 terms.
  static constexpr std::array rounders{0x1.8p76, 0x1.8p52, 0x1.8p28, 0x1.8p4};
  std::array<double, rounders.size()> parts_{};
};

}  // namespace ipf::impl

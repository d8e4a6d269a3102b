#pragma once

#include <cmath>
#include <span>

#include "core/block.hpp"

namespace ipf::impl {

/// The mean and spread of numbers as they come (Welford). NaN is left out.
struct RunningMoments {
  double count = 0, centre = 0, squares = 0;

  void add(double value) {
    if (std::isnan(value)) return;
    const double before = value - centre;
    centre += before / ++count;
    squares += before * (value - centre);
  }
  [[nodiscard]] double mean() const { return count > 0 ? centre : not_a_number; }
  [[nodiscard]] double sd() const { return count > 1 ? std::sqrt(squares / (count - 1)) : not_a_number; }
  [[nodiscard]] double standard_error() const { return sd() / std::sqrt(count); }
};

struct ChainDiagnostics {
  double effective_size, r_hat;
};

/// Split R-hat, and the effective sample size by Geyer's initial monotone sequence. The chains are equally long.
ChainDiagnostics diagnose_chains(const std::vector<std::vector<double>>& chains);

}  // namespace ipf::impl

#pragma once

#include <array>
#include <span>
#include <vector>

#include "core/block.hpp"
#include "ensemble/communicator.hpp"
#include "ensemble/partition.hpp"
#include "ensemble/quantiles.hpp"

namespace ipf::impl {

struct Moments {
  std::vector<double> mean;
  std::vector<double> sd;
  std::vector<double> lowest, highest;  ///< over the particles that have weight
};

constexpr std::array<double, 5> quantile_levels{0.05, 0.25, 0.5, 0.75, 0.95};

/// The weights of an ensemble spread over ranks, and its weighted statistics. Every sum is exact on a grid that
/// depends on global quantities alone, so no result depends on the number of ranks. All ranks get each result.
class Weights {
 public:
  explicit Weights(Communicator& communicator) : communicator_(communicator), quantile_finder_(communicator) {}

  /// This rank holds particles first ... first + count of `total`. `largest` is the largest log-weight on any rank,
  /// and the padding lanes hold minus infinity.
  void assign(const double* log_weights, double largest, std::size_t first, std::size_t count, std::size_t total);
  /// Takes the log-weights of a whole ensemble, and finds their largest itself.
  void assign(const double* log_weights, const Partition& partition);

  [[nodiscard]] double log_total() const { return log_total_; }
  [[nodiscard]] double effective_size() const { return effective_size_; }

  [[nodiscard]] double largest_share() const { return 1 / total_; }

  /// Relative to the largest.
  [[nodiscard]] std::span<const double> local() const { return {weights_.row(0), count_}; }

  /// A weight on the coarse grid, where partial sums are exact; and the sums of those on this rank and on all.
  [[nodiscard]] double coarse(double weight) const { return (weight + grid_.coarse) - grid_.coarse; }
  [[nodiscard]] double local_coarse_total() const { return local_coarse_total_; }
  [[nodiscard]] double coarse_total() const { return coarse_total_; }

  /// The grid on which terms no larger than `bound`, one for each particle, add up exactly.
  [[nodiscard]] SumGrid grid_for(double bound) const;

  void moments(View values, std::size_t rows, Moments& result);

  /// For each row, the `quantile_levels`, from a fixed subsample that keeps at least a few thousand effective
  /// particles. `moments` must be those of `values`.
  void quantiles(View values, const Moments& moments, std::vector<double>& result);

 private:
  Communicator& communicator_;
  Block weights_;
  std::size_t first_ = 0, count_ = 0, total_count_ = 0;
  SumGrid grid_{};
  double total_ = 0, log_total_ = 0, effective_size_ = 0, local_coarse_total_ = 0, coarse_total_ = 0;
  std::vector<double> extents_, sums_;
  QuantileFinder quantile_finder_;
};

}  // namespace ipf::impl

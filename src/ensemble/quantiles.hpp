#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "core/block.hpp"
#include "ensemble/communicator.hpp"

namespace ipf::impl {

struct Moments;
class Weights;

/// Weighted quantiles of rows that are spread over ranks. One histogram of each row settles those of a smooth
/// distribution. Where a bin is too coarse for that (skew, heavy tails, far modes, atoms), ever finer histograms of
/// that bin find the very particle. Every choice rests on exact sums, so all ranks make the same ones.
class QuantileFinder {
 public:
  explicit QuantileFinder(Communicator& communicator) : communicator_(communicator) {}

  /// `first` is the global number of this rank's first particle.
  void find(const Weights& weights, std::size_t first, View values, const Moments& moments, std::span<double> result);

 private:
  struct Sample;

  /// Some consecutive levels of one row, whose quantiles are all among the same candidates.
  struct Search {
    std::size_t row, first_level, end_level;
    double below, total;  ///< the weight under the candidates, and of the whole row
    std::size_t first_candidate = 0, end_candidate = 0;
  };

  /// Settles what it can of `rows_`, and adds searches for the rest. With `may_defer`, it leaves in `rows_` those that
  /// need a larger sample.
  void estimate_resources(const Sample& sample, const Moments& moments, bool may_defer, std::span<double> result);
  void begin_search(const Sample& sample, const Moments& moments, std::size_t bin, Search search);
  /// Ends the searches whose candidates are all equal, and narrows the others by at least five bits.
  void narrow(const Sample& sample, std::span<double> result);
  [[nodiscard]] std::span<std::uint32_t> candidates_of(const Search& search);

  Communicator& communicator_;
  std::vector<std::size_t> rows_;
  std::vector<Search> searches_, narrowed_;
  std::vector<std::uint32_t> candidates_;  ///< lanes
  std::vector<double> bins_, extents_;
  Block gathered_;  ///< a sample's weights, and its values
};

}  // namespace ipf::impl

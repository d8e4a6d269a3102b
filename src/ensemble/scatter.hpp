#pragma once

#include "ensemble/communicator.hpp"
#include "ensemble/partition.hpp"

namespace ipf::impl {

/// Takes numbers from whichever ranks have them to those that own their places. It is cheapest for runs of consecutive
/// places.
class Scatter {
 public:
  /// `own` is this rank's part of the places. A partition of one rank gives them all to the root.
  Scatter(Partition places, std::span<double> own, Communicator& communicator)
      : places_(places), own_(own), communicator_(communicator), parcels_(communicator.size()) {}

  void put(std::size_t place, double number) {
    if (place != next_ || place == end_) begin_run(place);
    ++next_;
    if (rank_ == communicator_.rank()) {
      own_[place - first_] = number;
      return;
    }
    parcels_[rank_].push_back(number);
    ++parcels_[rank_][length_entry_];
  }

  /// Collective.
  void finish();

 private:
  void begin_run(std::size_t place);

  Partition places_;
  std::span<double> own_;
  Communicator& communicator_;
  std::vector<std::vector<double>> parcels_;  ///< of runs: each is its offset, its length and its numbers
  std::size_t rank_ = 0, first_ = 0, end_ = 0, next_ = 0, length_entry_ = 0;  ///< of the present run
};

}  // namespace ipf::impl

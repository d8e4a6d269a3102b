#pragma once

#include <set>

#include "ensemble/communicator.hpp"
#include "ensemble/partition.hpp"
#include "filter/analysis/settings.hpp"
#include "model/model.hpp"

namespace ipf::impl {

/// Hands out one time's data from the root. A rank gets what it needs for its share of the channels, for its share of
/// the values, and for running a member if it has one.
class DataScatter {
 public:
  DataScatter(const Model& model, const FilterSettings& settings, Communicator& communicator);

  /// The result lasts until the next call. Collective.
  const Observation& scatter(const Observation& observation);

 private:
  using Held = std::shared_ptr<const Row::Stretches>;
  struct Channels {
    std::size_t begin = 0, end = 0;
    bool operator==(const Channels&) const = default;
  };

  void add_needs(Channels channels, Row::Stretches& needs) const;
  /// Visits those of so many rows of which a rank needs anything.
  void for_each_need(std::size_t rank, std::size_t rows,
                     const std::function<void(std::size_t, const Held&)>& visit) const;
  void send(const Observation& observation, std::size_t rank);
  void receive(std::size_t rows);

  const Model& model_;
  Communicator& communicator_;
  Partition members_;
  std::set<const Cells*> read_across_;  ///< those of which an element reads more than its own
  Row::Stretches for_members_;
  Observation received_;
};

}  // namespace ipf::impl

#pragma once

#include "ensemble/scatter.hpp"
#include "filter/analysis/estimate.hpp"
#include "model/model.hpp"

namespace ipf::impl {

/// Some states or channels, by their numbers.
struct Chosen {
  Sequence<std::size_t> all;
  std::size_t listed = 0;  ///< The numbers rise up to here, and again from here.
};

/// Which states and channels this rank reports on. The lists of its estimates hold only those, in this order. Most
/// methods give every rank all of them; one for large states gives each a part.
class Ownership {
 public:
  struct Range {
    std::size_t first, count;
  };

  /// Owns all the states and channels.
  explicit Ownership(const Model& model);
  /// Each range of states lies within one array, or holds whole ones.
  Ownership(const Model& model, std::vector<Range> states, Communicator& communicator);

  /// The ranks that together own all the states and channels, which may be this one alone.
  [[nodiscard]] Communicator& communicator() const { return *communicator_; }
  [[nodiscard]] bool is_split() const { return is_split_; }
  [[nodiscard]] const std::vector<Range>& states() const { return states_; }
  [[nodiscard]] Range channels() const { return channels_; }
  [[nodiscard]] std::size_t state_count() const { return state_count_; }
  /// The state at a place in this rank's lists.
  [[nodiscard]] std::size_t row_at(std::size_t own) const;

  /// Where the values of this rank's channels are in a row.
  [[nodiscard]] const Positions& positions() const { return positions_; }
  /// Counts the values on all the ranks together. Collective.
  [[nodiscard]] std::size_t values_in(const Observation& observation) const;

  /// Sends the numbers for some of the chosen to the places from `first`, with `levels` for each. Null chooses
  /// all.
  void send(std::span<const double> own, bool of_states, std::size_t levels, const Chosen* chosen, Range entries,
            std::size_t first, Scatter& scatter) const;

  /// The chosen ones, or only the listed of those. Other ranks get empty lists. Collective.
  [[nodiscard]] Estimate on_root(Estimate own, const Chosen& states, const Chosen& channels, bool only_listed) const;
  /// Gathers the whole estimate on every rank. Collective.
  [[nodiscard]] Estimate whole(Estimate own) const;

 private:
  struct Wanted {
    const Chosen* chosen;
    std::size_t count;
  };
  [[nodiscard]] Estimate gathered(Estimate own, Wanted states, Wanted channels, bool everywhere) const;

  const Model* model_;
  Communicator* communicator_;
  bool is_split_ = false;
  std::vector<Range> states_;
  Range channels_;
  Positions positions_;
  std::size_t state_count_ = 0;
};

}  // namespace ipf::impl

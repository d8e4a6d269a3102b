#pragma once

#include <deque>
#include <functional>
#include <map>
#include <optional>
#include <span>
#include <tuple>

#include "core/block.hpp"
#include "core/file.hpp"
#include "model/observations/observation.hpp"

namespace ipf::impl {

/// The particles' paths from one time to the next, kept while later observations may still correct them.
struct PastWindow {
  std::optional<double> previous_time;  ///< none for the window that begins with the initial draw
  Observation observation;
  Block start;
  Block noises;
  std::vector<double> shared;  ///< an analysis's own numbers for this window, the same on every rank
};

/// Everything that the filter needs to go on. Blocks hold this rank's particles.
struct FilterState {
  std::size_t index = 0;  ///< the number of times passed
  std::optional<double> time;
  double log_likelihood = 0;
  double log_total = 0;  ///< of the weights
  Block states;
  Block log_weights;
  std::deque<PastWindow> history;
  Block carried;  ///< a caller's own numbers for each particle, which follow it through resampling; not checkpointed

  // What else an analysis must remember, by name: numbers that follow each particle, and numbers that all ranks share.
  std::map<std::string, Block> blocks;
  std::map<std::string, std::vector<double>> shared;
  /// Numbers whose lanes are this rank's sites, of so many in all.
  struct BySite {
    Block block;
    std::size_t sites = 0;
  };
  std::map<std::string, BySite> by_site;
  std::vector<SharedFile> restarts;  ///< of a program, for this rank's particles or members

  // In `shared`, for a model with totals: the log of the data's resets, and the last few of the data's times.
  static constexpr const char* resets_name = "resets";
  static constexpr const char* recent_times_name = "recent_times";
  static constexpr std::size_t most_recent_times = 12;
  [[nodiscard]] std::span<const double> list(const char* name) const {
    const auto found = shared.find(name);
    return found != shared.end() ? found->second : std::span<const double>();
  }
  [[nodiscard]] std::span<const double> resets() const { return list(resets_name); }

  /// A record kept under its `name` in `shared`. Its `fields()` tie its numbers, flags and enumerations in the order in
  /// which checkpoints store them. Fields that it gains later go at the end, and keep their defaults on resuming.
  template <class Record>
  [[nodiscard]] Record recall() const {
    Record record;
    const std::span<const double> stored = list(Record::name);
    auto next = stored.begin();
    const auto take = [&]<class Field>(Field& field) {
      if (next != stored.end()) field = static_cast<Field>(*next++);
    };
    std::apply([&](auto&... fields) { (take(fields), ...); }, record.fields());
    return record;
  }
  template <class Record>
  void remember(Record record) {
    std::apply([&](auto... fields) { shared[Record::name] = {static_cast<double>(fields)...}; }, record.fields());
  }
  /// Changes a record where it is kept.
  template <class Record, class Change>
  void revise(Change change) {
    auto record = recall<Record>();
    change(record);
    remember(record);
  }
};

/// The states at the end of one of the past windows.
inline Block& states_after(FilterState& state, std::size_t window) {
  return window + 1 < state.history.size() ? state.history[window + 1].start : state.states;
}

/// Fills this rank's part of an ensemble, particles first ... first + count of `total`, before the initial draw.
using InitialEnsemble = std::function<void(Block& states, std::size_t first, std::size_t count, std::size_t total)>;

/// Seconds on this rank.
struct PhaseTimes {
  double solve = 0, wait = 0, gather = 0, plan = 0, migrate = 0, write = 0;

  [[nodiscard]] double total() const { return solve + wait + gather + plan + migrate + write; }
};

}  // namespace ipf::impl

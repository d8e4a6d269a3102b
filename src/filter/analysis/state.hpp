#pragma once

#include <cstring>
#include <deque>
#include <functional>
#include <map>
#include <optional>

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
  /// And numbers whose lanes are this rank's sites, of so many in all.
  struct BySite {
    Block block;
    std::size_t sites = 0;
  };
  std::map<std::string, BySite> by_site;
  std::vector<SharedFile> restarts;  ///< of a program, for this rank's particles or members

  /// A struct of doubles, kept under its `name` in `shared`. Members that it gains later keep their defaults.
  template <class Numbers>
  [[nodiscard]] Numbers recall() const {
    Numbers numbers;
    if (const auto found = shared.find(Numbers::name); found != shared.end()) {
      std::memcpy(static_cast<void*>(&numbers), found->second.data(),
                  std::min(sizeof numbers, found->second.size() * sizeof(double)));
    }
    return numbers;
  }
  template <class Numbers>
  void remember(const Numbers& numbers) {
    std::vector<double>& kept = shared[Numbers::name];
    kept.resize(sizeof numbers / sizeof(double));
    std::memcpy(kept.data(), &numbers, sizeof numbers);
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

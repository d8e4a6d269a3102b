#pragma once

#include "core/stopwatch.hpp"
#include "filter/analysis/analysis.hpp"

namespace ipf::impl {

/// Runs a user's program for the members of an ensemble. The ranks keep count of each other while they wait, without
/// taking a core from it.
class ProgramRuns {
 public:
  explicit ProgramRuns(FilterParts& parts) : parts_(parts), program_(*parts.stepper.program()) {}

  /// Gives the state its first restarts.
  void start();
  /// Forgets the failures of the last window.
  void aim(const Window& window);

  /// Begins a count of so many runs. The failures of a trial are neither reported nor limited.
  void begin(std::size_t total, bool is_trial = false);
  /// Returns whether it succeeded. Only this and `skip` are not collective.
  bool run(std::size_t member, std::span<double> states, SharedFile& restart);
  void skip() { ++own_.done; }
  /// Waits for the other ranks' runs. Throws WindowGivenUp.
  void muster();

  /// Each heir gets the restart of its ancestor, who is one of all the members.
  [[nodiscard]] std::vector<SharedFile> inherit(const std::vector<SharedFile>& restarts,
                                                std::span<const std::size_t> ancestors);

  /// `fate` says what became of a member that failed each time.
  void report(const Window& window, const char* fate, Report& report);
  /// In the last count.
  [[nodiscard]] std::size_t failures() const { return static_cast<std::size_t>(all_.failed); }

 private:
  struct Tally {
    double done = 0, running = 0, failed = 0, wants_stop = 0, busy = 0;
  };

  void ask_watcher();
  /// Takes part in the count that is going round. Returns whether it has ended with no rank busy.
  bool take_part(bool is_busy);
  [[nodiscard]] bool has_too_many_failures() const;
  [[nodiscard]] bool goes_on() const { return own_.wants_stop + all_.wants_stop == 0 && !has_too_many_failures(); }

  FilterParts& parts_;
  ExternalProgram& program_;
  const Window* window_ = nullptr;
  std::size_t total_ = 0;
  bool is_trial_ = false, is_counting_ = false;
  Tally own_, all_;
  std::array<double, 5> travelling_{};
  Stopwatch since_count_;
  double failed_tries_ = 0, most_failed_ = 0;
  std::string first_failure_, first_retry_;
};

}  // namespace ipf::impl

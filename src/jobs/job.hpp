#pragma once

// jobs/ holds whole tasks, such as a run or a fit, and adds no mathematics of its own. A job takes its problem from
// files or from memory, writes to a folder or to none, and tells an observer how it is doing. It never prints or exits.

#include <nlohmann/json.hpp>

#include "core/stopwatch.hpp"
#include "inference/setup.hpp"
#include "storage/output_folder.hpp"

namespace ipf::impl {

/// Hears from a job. Every rank has one, but only the root's is sure to hear everything.
class Observer {
 public:
  Observer() = default;
  Observer(const Observer&) = delete;
  Observer& operator=(const Observer&) = delete;
  virtual ~Observer() = default;

  virtual void inform(const std::string& /*message*/) {}
  virtual void warn(const std::string& /*message*/) {}
  /// The first call gives what was done before this launch. `total` is 0 if it is not known.
  virtual void progress(std::size_t /*done*/, std::size_t /*total*/, const char* /*unit*/) {}
  /// Often, while a program runs.
  virtual void members(const MemberCount& /*count*/) {}
  /// Until this, the job has touched no file, and its process may simply be ended.
  virtual void begin_writing() {}
  /// Asked at each safe point. One rank's yes stops them all.
  virtual bool wants_stop() { return false; }
};

/// What every job is given. Jobs are collective, and throw InputError or RunError on all ranks alike.
struct Job {
  Communicator& communicator;
  Observer& observer;
  ProblemSource problem;
  Destination destination;
  double walltime = infinity;  ///< seconds after `launched` by which to have stopped
  Stopwatch launched;

  [[nodiscard]] OutputFolder open_folder(const std::string& command) const {
    observer.begin_writing();
    return {destination, command, communicator, [this](const std::string& message) { observer.warn(message); }};
  }

  /// Adds a warning to a result's, and tells the observer unless there have been many of its kind.
  void warn(Warnings& warnings, const Diagnostic& diagnostic) const {
    if (warnings.add(diagnostic)) observer.warn(diagnostic.message);
  }
};

enum class Ending : std::uint8_t { done, asked_to_stop, out_of_time };

/// What every job but `check` gives back. It is whole on the root.
struct Outcome {
  Ending ending = Ending::done;
  Json summary;  ///< as summary.json has it
};

}  // namespace ipf::impl

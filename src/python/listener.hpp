#pragma once

#include <pybind11/pybind11.h>

#include <utility>

#include "jobs/job.hpp"

namespace ipf::impl {

inline pybind11::bytes bytes_of(std::span<const double> numbers) {
  return {reinterpret_cast<const char*>(numbers.data()), numbers.size_bytes()};
}

/// A message may quote bytes that are not UTF-8.
inline pybind11::object decoded(const std::string& text) {
  return pybind11::bytes(text).attr("decode")("utf-8", "replace");
}

/// Passes what a job tells to a Python object, and lets Ctrl-C or an exception there stop the job. The object keeps
/// that exception, through its `fail`. It is used without the GIL.
class Listener final : public Observer {
 public:
  explicit Listener(pybind11::handle target) : target_(target) {}

  void inform(const std::string& message) override { tell("inform", message); }
  void warn(const std::string& message) override { tell("warn", message); }
  void members(const MemberCount& count) override {
    if (is_due(since_members_)) guarded([&] { target_.attr("members")(count.done, count.running, count.total); });
  }
  void progress(std::size_t done, std::size_t total, const char* unit) override {
    if (!std::exchange(has_begun_, true) || is_due(since_progress_))
      guarded([&] { target_.attr("progress")(done, total, unit); });
  }

  bool wants_stop() override {
    if (has_failed_ || !is_due(since_signals_)) return has_failed_;
    guarded([] {
      if (PyErr_CheckSignals() != 0) throw pybind11::error_already_set();
    });
    return has_failed_;
  }

  /// For the model of a job or a filter. After a failure it is not called again until `forgive`.
  StepFunction::Call step_through(pybind11::handle step) {
    return [this, step](std::span<double> states, std::size_t count, double time, double length,
                        std::span<const double> parameters) {
      if (has_failed_) return false;
      guarded([&] {  // Python gets copies, since a traceback may keep them
        const pybind11::bytes result = step(bytes_of(states), count, time, length, bytes_of(parameters));
        std::string_view(result).copy(reinterpret_cast<char*>(states.data()), states.size_bytes());
      });
      return !has_failed_;
    };
  }
  void forgive() { has_failed_ = false; }

 private:
  static constexpr double seconds_between_calls = 0.1;  // taking the GIL can mean waiting for another thread
  static bool is_due(Stopwatch& watch) { return watch.seconds() > seconds_between_calls && watch.lap() > 0; }

  template <class Work>
  void guarded(Work work) {
    const pybind11::gil_scoped_acquire gil;
    try {
      work();
    } catch (pybind11::error_already_set& error) {
      has_failed_ = true;
      target_.attr("fail")(error.value(), error.trace() ? error.trace() : pybind11::none());
    }
  }

  void tell(const char* method, const std::string& message) {
    guarded([&] { target_.attr(method)(decoded(message)); });
  }

  pybind11::handle target_;
  Stopwatch since_progress_, since_members_, since_signals_;
  bool has_begun_ = false, has_failed_ = false;
};

}  // namespace ipf::impl

#pragma once

#include "jobs/job.hpp"

namespace ipf::impl {

/// For a model with a program, and otherwise idle: puts its working folders in the job's folder, and shows the count of
/// the members to the observer and in progress.json. Making one is collective.
class ProgramWatch {
 public:
  /// `wants_stop` may give up a window.
  ProgramWatch(const Job& job, Stepper& stepper, const OutputFolder& folder, std::function<bool()> wants_stop = {});
  ~ProgramWatch();
  ProgramWatch(const ProgramWatch&) = delete;
  ProgramWatch& operator=(const ProgramWatch&) = delete;

  static FilePath file_in(const FilePath& folder) { return folder / "progress.json"; }

 private:
  void show(const MemberCount& count);

  const Job& job_;
  ExternalProgram* program_;
  std::optional<FilePath> file_;  ///< on the root
  MemberCount shown_;
  Stopwatch since_shown_;
};

/// Runs one member twice over the first window, and tells what it found. Not collective.
void examine_program(Setup& setup, const Data& data, std::size_t ranks,
                     const std::function<void(const std::string&)>& tell);

}  // namespace ipf::impl

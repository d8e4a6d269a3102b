#pragma once

// cli/ is the command line: it parses flags, calls a job, and prints what comes back. It has no logic of its own.

#include <string>
#include <vector>

namespace ipf::impl {

class Communicator;

enum ExitStatus : int { done = 0, failed = 1, bad_input = 2, stopped_early = 75 };

/// The command line. Each command uses its own part.
struct Options {
  std::string config, out, inbox;
  std::vector<std::string> overrides;
  bool resume = false;
  bool overwrite = false;
  bool quiet = false;
  bool json = false;
  std::string until, walltime;
  std::string settle = "1s";
  std::size_t repeats = 100;
  std::size_t ranks = 0;
  std::vector<std::string> plot_arguments;
};

ExitStatus run_command(const Options& options, Communicator& communicator);
ExitStatus serve_command(const Options& options, Communicator& communicator);
ExitStatus simulate_command(const Options& options, Communicator& communicator);
ExitStatus twin_command(const Options& options, Communicator& communicator);
ExitStatus bridge_command(const Options& options, Communicator& communicator);
ExitStatus fit_command(const Options& options, Communicator& communicator);
ExitStatus check_command(const Options& options, Communicator& communicator);

// `status` and `plot` never use other ranks.
ExitStatus status_command(const Options& options);
ExitStatus plot_command(const Options& options);

}  // namespace ipf::impl

#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli/commands.hpp"
#include "core/error.hpp"

namespace ipf::impl {
namespace {

/// plot.py, built in so that the program is one file wherever it is copied.
constexpr const char* script =
#include "plot_script.inc"
    ;

std::vector<char*> pointers_to(std::vector<std::string>& arguments) {
  std::vector<char*> pointers;
  pointers.reserve(arguments.size() + 1);
  for (std::string& argument : arguments) pointers.push_back(argument.data());
  pointers.push_back(nullptr);
  return pointers;
}

// A script given by -c would import modules from the working directory before the library's.
constexpr const char* without_working_directory = "import sys; sys.path[:] = filter(None, sys.path)\n";

bool can_plot(const std::string& python) {
  std::vector<std::string> arguments{
      python, "-c",
      std::string(without_working_directory) +
          "from importlib.util import find_spec as f; sys.exit(not (f('matplotlib') and f('h5py')))"};
  pid_t child = 0;
  int status = 0;
  return posix_spawnp(&child, python.c_str(), nullptr, nullptr, pointers_to(arguments).data(), environ) == 0 &&
         waitpid(child, &status, 0) == child && status == 0;
}

}  // namespace

ExitStatus plot_command(const Options& options) {
  const char* chosen = std::getenv("IPF_PYTHON");
  for (const std::string& python :
       chosen != nullptr ? std::vector<std::string>{chosen} : std::vector<std::string>{"python3", "/usr/bin/python3"}) {
    if (!can_plot(python)) continue;
    std::vector<std::string> arguments{python, "-c", std::string(without_working_directory) + script};
    arguments.insert(arguments.end(), options.plot_arguments.begin(), options.plot_arguments.end());
    execvp(python.c_str(), pointers_to(arguments).data());
  }
  throw RunError(
      "found no Python with matplotlib and h5py; install them (apt install python3-matplotlib python3-h5py), or name "
      "such a Python in IPF_PYTHON");
}

}  // namespace ipf::impl

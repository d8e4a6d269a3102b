#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <filesystem>

#include "cli/commands.hpp"
#include "core/error.hpp"

namespace ipf::impl {
namespace {

/// plot_loader.py, and then the name and the text of each module of ipf.plots. They are built in, so that the program
/// is one file wherever it is copied.
const std::vector<std::string> python_sources{
#include "plot_sources.inc"
};

std::vector<char*> pointers_to(std::vector<std::string>& arguments) {
  std::vector<char*> pointers;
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
  std::error_code unknown;  // after pip, the environment's own Python lies beside this program
  const std::string beside = std::filesystem::read_symlink("/proc/self/exe", unknown).parent_path() / "python3";
  for (const std::string& python : chosen != nullptr
                                       ? std::vector<std::string>{chosen}
                                       : std::vector<std::string>{beside, "python3", "/usr/bin/python3"}) {
    if (!can_plot(python)) continue;
    std::vector<std::string> arguments{python, "-c", without_working_directory + python_sources[0],
                                       std::to_string(python_sources.size() - 1)};
    arguments.insert(arguments.end(), python_sources.begin() + 1, python_sources.end());
    arguments.insert(arguments.end(), options.plot_arguments.begin(), options.plot_arguments.end());
    execvp(python.c_str(), pointers_to(arguments).data());
  }
  throw RunError(
      "found no Python with matplotlib and h5py; install them (apt install python3-matplotlib python3-h5py), or name "
      "such a Python in IPF_PYTHON");
}

}  // namespace ipf::impl

#include "ensemble/launch.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <boost/mpi/environment.hpp>
#include <cstdlib>
#include <string_view>

#include "core/file.hpp"

namespace ipf::impl {
namespace {

bool is_set(const char* name) { return std::getenv(name) != nullptr; }

bool says_several(const char* name) { return is_set(name) && std::string_view(std::getenv(name)) != "1"; }

/// The shell of `srun --pty` leaves its step's variables to all that it starts. The tasks of a further srun inherit
/// them too, but not its terminal.
bool is_under_interactive_shell() {
  const char* task = std::getenv("SLURM_TASK_PID");
  const bool is_the_task = task != nullptr && task == std::to_string(getpid());
  return is_set("SLURM_PTY_PORT") && !is_the_task && Descriptor("/dev/tty", O_RDONLY | O_NOCTTY).get() >= 0;
}

/// Whether a launcher started this process as one of several.
bool is_one_of_several() {
  if (is_set("OMPI_COMM_WORLD_SIZE")) return says_several("OMPI_COMM_WORLD_SIZE");
  if (says_several("MPI_LOCALNRANKS")) return true;  // the launcher of MPICH and Intel MPI
  if (is_under_interactive_shell() && !is_set("MPI_LOCALNRANKS")) return false;
  for (const char* size : {"PMI_SIZE", "SLURM_STEP_NUM_TASKS"}) {
    if (is_set(size)) return says_several(size);
  }
  return is_set("PMIX_RANK") || is_set("PMI_RANK");
}

}  // namespace

struct MpiSession::Environment {
  boost::mpi::environment environment;
};

MpiSession::MpiSession() {
  if (!is_one_of_several()) return;
  // Nothing here uses shared file pointers, and these kinds make and delete files beside each one that is opened. The
  // kind that is left works in a node's own storage, and stands aside on several nodes.
  setenv("OMPI_MCA_sharedfp", "^lockedfile,individual", 0);
  environment_ = std::make_unique<Environment>();
}

MpiSession::~MpiSession() = default;

}  // namespace ipf::impl

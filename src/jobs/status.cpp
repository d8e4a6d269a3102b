#include <fstream>

#include "core/limits.hpp"
#include "jobs/jobs.hpp"
#include "jobs/program_watch.hpp"
#include "storage/checkpoints/archive.hpp"

namespace ipf::impl {

Json read_status(const FilePath& folder) {
  // The lock first: a run that ends between the two readings must not look killed.
  const bool alive = FolderLock::is_held(folder);
  Json status{{"status", "running"}};
  if (std::filesystem::exists(folder / "summary.json")) {
    status = Json::parse(read_file(folder / "summary.json", limits::config_bytes, {}), nullptr, false);
    if (!status.is_object() || !status.contains("status"))
      Origin{folder / "summary.json"}.refuse("this is not a summary written by ipf");
  } else if (!alive) {
    Origin{folder}.refuse("there is no run here (no summary.json); give the folder that was named by --out");
  }
  const std::vector<FilePath> checkpoints = list_checkpoints(folder);
  status["alive"] = alive;
  if (const Json members = Json::parse(std::ifstream(ProgramWatch::file_in(folder)), nullptr, false);
      alive && members.is_object())
    status["members"] = members;
  status["last_checkpoint"] = checkpoints.empty() ? Json() : Json(checkpoints.back().string());
  return status;
}

}  // namespace ipf::impl

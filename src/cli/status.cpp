#include <iostream>

#include "cli/commands.hpp"
#include "core/limits.hpp"
#include "storage/archive.hpp"
#include "storage/json.hpp"

namespace ipf::impl {
namespace {

using Json = nlohmann::ordered_json;

std::string shown(const Json& status, const char* key) {
  const Json value = status.value(key, Json());
  if (value.is_string()) return value;
  return value.is_number_float() ? fmt::format("{:.6g}", value.get<double>())
                                 : (value.is_null() ? "none" : value.dump());
}

std::string described(const Json& status) {
  const bool killed = status["status"] == "running" && status["alive"] == false;
  std::string text = fmt::format("status           {}\nalive            {}\n",
                                 killed ? "killed while running; go on with --resume" : shown(status, "status"),
                                 status["alive"] == true
                                     ? fmt::format("yes, process {} on {}", shown(status, "pid"), shown(status, "host"))
                                     : "no");
  if (status.contains("times")) {
    text += fmt::format(
        "progress         {}{} times, the last at {}\nlog-likelihood   {}\nESS              {} of {} particles\n",
        shown(status, "times"), status["total_times"].is_null() ? "" : " of " + shown(status, "total_times"),
        shown(status, "last_time"), shown(status, "log_likelihood"), shown(status, "last_ess"),
        shown(status, "particles"));
  }
  if (status.contains("filter_runs"))
    text += fmt::format("progress         {} runs of the filter\n", shown(status, "filter_runs"));
  text += fmt::format("last checkpoint  {}\nupdated          {}\n", shown(status, "last_checkpoint"),
                      shown(status, "updated"));
  if (status.contains("error")) text += fmt::format("error            {}\n", shown(status, "error"));
  for (const Json& warning : status.value("warnings", Json::array()))
    text += fmt::format("warning          {}\n", warning.get<std::string>());
  return text;
}

}  // namespace

ExitStatus status_command(const Options& options) {
  const FilePath folder = options.out;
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
  status["last_checkpoint"] = checkpoints.empty() ? Json() : Json(checkpoints.back().string());
  std::cout << (options.json ? to_text(status) : described(status));
  return done;
}

}  // namespace ipf::impl

#include <iostream>

#include "cli/commands.hpp"
#include "jobs/jobs.hpp"
#include "storage/checkpoints/json.hpp"

namespace ipf::impl {
namespace {

std::string shown(const Json& status, const char* key) {
  const Json value = status.value(key, Json());
  if (value.is_string()) return value;
  return value.is_number_float() ? fmt::format("{:.6g}", value.get<double>())
                                 : (value.is_null() ? "none" : value.dump());
}

std::string described(const Json& status) {
  const bool killed = status["status"] == "running" && status["alive"] == false;
  const std::string process =
      status.contains("pid") ? fmt::format(", process {} on {}", shown(status, "pid"), shown(status, "host")) : "";
  std::string text = fmt::format("status           {}\nalive            {}\n",
                                 killed ? "killed while running; go on with --resume" : shown(status, "status"),
                                 status["alive"] == true ? "yes" + process : "no");
  if (status.contains("trust"))
    text += fmt::format("trust            {}{}\n", shown(status, "trust"),
                        status.value("approximate", false) ? ", approximate" : "");
  if (status.contains("times")) {
    text += fmt::format("progress         {}{} times, the last at {}\n", shown(status, "times"),
                        status["total_times"].is_null() ? "" : " of " + shown(status, "total_times"),
                        shown(status, "last_time"));
    text +=
        fmt::format("log-likelihood   {}{}\n", shown(status, "log_likelihood"),
                    status.value("log_likelihood_se", Json()) > 0 ? " +- " + shown(status, "log_likelihood_se") : "");
    if (status["method"] == "implicit" || status["method"] == "bootstrap")
      text +=
          fmt::format("ESS              {} of {} particles\n", shown(status, "last_ess"), shown(status, "particles"));
  }
  if (const Json members = status.value("members", Json()); members.is_object())
    text += fmt::format("members          {} of {} done, {} running\n", shown(members, "done"), shown(members, "total"),
                        shown(members, "running"));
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
  const Json status = read_status(options.out);
  std::cout << (options.json ? to_text(status) : described(status));
  return done;
}

}  // namespace ipf::impl

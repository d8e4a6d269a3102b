#include "cli/output_folder.hpp"

#include <unistd.h>

#include <array>
#include <ctime>
#include <fstream>

#include "cli/console.hpp"
#include "storage/json.hpp"
#include "tables/calendar.hpp"

namespace ipf::impl {
namespace {

namespace fs = std::filesystem;

std::vector<FilePath> earlier_outputs(const FilePath& folder, OutputFolder::Holds holds) {
  std::vector<FilePath> found;
  const bool results = holds == OutputFolder::Holds::results;
  for (const char* name :
       results ? std::vector{"summary.json", "estimates.csv", "result.h5", "forecast.csv", "twin.csv", "trace.csv"}
               : std::vector{"truth.csv", "observations.csv"}) {
    if (fs::exists(folder / name)) found.push_back(folder / name);
  }
  if (!results || !fs::is_directory(folder / "checkpoints")) return found;
  for (const fs::directory_entry& entry : fs::directory_iterator(folder / "checkpoints")) {
    if (entry.path().extension() == ".h5" || entry.path().extension() == ".damaged") found.push_back(entry.path());
  }
  return found;
}

/// The command that last wrote a summary here, taking `serve` for `run`; empty if unknown.
std::string earlier_kind(const FilePath& folder) {
  const auto summary = nlohmann::json::parse(std::ifstream(folder / "summary.json"), nullptr, false);
  const std::string command = summary.is_object() ? summary.value("command", "") : "";
  return command == "serve" ? "run" : command;
}

}  // namespace

OutputFolder::OutputFolder(const Options& options, Communicator& communicator, Holds holds)
    : path_(options.out), command_(options.command), communicator_(communicator) {
  const bool checkpoints = command_ == "run" || command_ == "serve" || command_ == "fit";
  communicator.on_root([&] {
    if (!lock_.emplace(path_).is_enforced())
      log_warning("this file system has no locks, so nothing stops a second run from using the same folder");
    const std::vector<FilePath> earlier = earlier_outputs(path_, holds);
    const std::string kind = earlier_kind(path_);
    const bool resumable = checkpoints && (kind.empty() || kind == (command_ == "serve" ? "run" : command_));
    if (!earlier.empty() && !options.overwrite && !(resumable && (options.resume || command_ == "serve"))) {
      Origin{path_}.refuse(
          "this folder already holds {}; {}--overwrite replaces what is there, or choose another --out",
          earlier[0].filename().string(), resumable ? "--resume goes on from it, " : "");
    }
    if (options.overwrite) std::ranges::for_each(earlier, [](const FilePath& file) { fs::remove(file); });
    AsideFile::sweep(path_);
    if (!checkpoints) return;
    require_writable(path_ / "checkpoints");
    AsideFile::sweep(path_ / "checkpoints");
  });
}

void OutputFolder::write(const std::string& name, const std::function<std::string()>& content, bool durably) const {
  communicator_.on_root([&] { replace_file(path_ / name, content(), durably); });
}

void OutputFolder::write_summary(const std::string& status, const nlohmann::ordered_json& details,
                                 const Warnings& warnings) const {
  const auto content = [&] {
    std::array<char, 256> host{};
    gethostname(host.data(), host.size() - 1);
    nlohmann::ordered_json summary{
        {"format_version", 1}, {"version", IPF_VERSION}, {"command", command_}, {"status", status}};
    summary.update(details);
    summary.update({{"ranks", communicator_.size()},
                    {"simd", kernels().name},
                    {"host", host.data()},
                    {"pid", getpid()},
                    {"updated", iso_8601(static_cast<double>(std::time(nullptr)), true) + "Z"},
                    {"warnings", warnings.all()}});
    return to_text(summary);
  };
  write("summary.json", content, status != "running");
}

}  // namespace ipf::impl

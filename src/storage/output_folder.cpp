#include "storage/output_folder.hpp"

#include <unistd.h>

#include <array>
#include <ctime>
#include <fstream>

#include "core/kernels.hpp"
#include "storage/checkpoints/json.hpp"
#include "storage/results/field_store.hpp"
#include "tables/time/calendar.hpp"

namespace ipf::impl {
namespace {

namespace fs = std::filesystem;

std::vector<FilePath> earlier_outputs(const FilePath& folder, bool results) {
  std::vector<FilePath> found;
  for (const char* name :
       results ? std::vector{"summary.json", "estimates.csv", "result.h5", "forecast.csv", "twin.csv", "trace.csv"}
               : std::vector{"truth.csv", "observations.csv"}) {
    if (fs::exists(folder / name)) found.push_back(folder / name);
  }
  if (!results || !fs::is_directory(folder / "checkpoints")) return found;
  for (const fs::directory_entry& entry : fs::directory_iterator(folder / "checkpoints")) {
    if (entry.path().extension() == ".h5" || entry.path().extension() == ".damaged") found.push_back(entry.path());
  }
  if (const FilePath fields = FieldStore::folder_in(folder / "checkpoints");
      fs::is_directory(fields) && !fs::is_empty(fields))
    found.push_back(fields);
  for (const FilePath& file : Journal::files_in(folder / "checkpoints")) {
    if (fs::exists(file)) found.push_back(file);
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

OutputFolder::OutputFolder(const Destination& destination, std::string command, Communicator& communicator,
                           const std::function<void(const std::string&)>& warn)
    : path_(destination.folder), command_(std::move(command)), communicator_(communicator) {
  if (!path_) {
    if (destination.resume) throw InputError("there is no folder to resume from; name one");
    return;
  }
  const FilePath& folder = *path_;
  const bool checkpoints = command_ == "run" || command_ == "serve" || command_ == "fit";
  communicator.on_root([&] {
    lock_ = std::make_unique<FolderLock>(folder);
    if (!lock_->is_enforced())
      warn("this file system has no locks, so nothing stops a second run from using the same folder");
    const std::vector<FilePath> earlier = earlier_outputs(folder, command_ != "simulate");
    const std::string kind = earlier_kind(folder);
    const bool resumable = checkpoints && (kind.empty() || kind == (command_ == "serve" ? "run" : command_));
    if (!earlier.empty() && !destination.overwrite && !(resumable && (destination.resume || command_ == "serve"))) {
      Origin{folder}.refuse(
          "this folder already holds {}; {}--overwrite replaces what is there, or choose another --out",
          earlier[0].filename().string(), resumable ? "--resume goes on from it, " : "");
    }
    for (const FilePath& file : destination.overwrite ? earlier : std::vector<FilePath>())
      file.filename() == "fields" ? fs::remove_all(file) : fs::remove(file);
    AsideFile::sweep(folder);
    if (!checkpoints) return;
    require_writable(folder / "checkpoints");
    AsideFile::sweep(folder / "checkpoints");
  });
}

void OutputFolder::write(const std::string& name, const std::function<std::string()>& content, bool durably) const {
  if (path_) communicator_.on_root([&] { replace_file(*path_ / name, content(), durably); });
}

Json OutputFolder::write_summary(const std::string& status, const Json& details, const Warnings& warnings) const {
  std::array<char, 256> host{};
  gethostname(host.data(), host.size() - 1);
  Json summary{
      {"format_version", 2},
      {"version", IPF_VERSION},
      {"command", command_},
      {"status", status},
      {"trust", trust_names.at(static_cast<std::size_t>(status == "failed" ? Trust::lost : warnings.trust()))}};
  summary.update(details);
  summary.update({{"ranks", communicator_.size()},
                  {"simd", kernels().name},
                  {"host", host.data()},
                  {"pid", getpid()},
                  {"updated", iso_8601(static_cast<double>(std::time(nullptr)), true) + "Z"},
                  {"warnings", warnings.all()}});
  write(
      "summary.json", [&] { return to_text(summary); }, status != "running");
  return summary;
}

}  // namespace ipf::impl

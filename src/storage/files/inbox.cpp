#include "storage/files/inbox.hpp"

#include <algorithm>
#include <array>
#include <fstream>
#include <utility>

namespace ipf::impl {
namespace {

namespace fs = std::filesystem;

bool is_named_unfinished(const std::string& name) {
  constexpr std::array suffixes{".tmp", ".part", ".partial", ".filepart", ".crdownload", "~"};
  return name.starts_with('.') ||
         std::ranges::any_of(suffixes, [&](const char* suffix) { return name.ends_with(suffix); });
}

bool ends_with_line_end(const FilePath& path, std::uintmax_t size) {
  std::string tail(std::min<std::size_t>(size, 4), '\0');
  std::ifstream(path, std::ios::binary)
      .seekg(-static_cast<long>(tail.size()), std::ios::end)
      .read(tail.data(), static_cast<long>(tail.size()));
  std::erase(tail, '\0');  // UTF-16 and UTF-32
  return tail.ends_with('\n') || tail.ends_with('\r');
}

/// A packed file has no line end to show that it is whole. If it is cut short, unpacking says so.
bool looks_whole(const FilePath& path, std::uintmax_t size) {
  if (is_netcdf(path)) return !is_cut_short(path);
  return path.extension() == ".gz" || ends_with_line_end(path, size);
}

}  // namespace

Inbox::Inbox(FilePath folder, double settle_seconds)
    : folder_(std::move(folder)), settle_seconds_(settle_seconds), open_files_(require_writable(folder_)) {}

std::vector<Inbox::Arrival> Inbox::scan() {
  std::vector<Arrival> arrivals;
  std::map<FilePath, Sighting> present;
  std::error_code unlisted;
  for (const fs::directory_entry& entry : fs::directory_iterator(folder_, unlisted)) {
    std::error_code gone;
    if (!entry.is_regular_file(gone) || is_named_unfinished(entry.path().filename())) continue;
    const std::optional<FileStamp> stamp = stamp_of(entry.path());
    if (!stamp) continue;
    const auto before = sightings_.find(entry.path());
    Sighting now = before != sightings_.end() && before->second.stamp == *stamp ? before->second : Sighting{*stamp};
    const double quiet = now.unchanged.seconds();
    now.was_whole = now.was_whole ||
                    (quiet >= settle_seconds_ && looks_whole(entry.path(), stamp->size) && !has_writer(entry.path()));
    arrivals.push_back({entry.path(), *stamp, now.was_whole, quiet});
    present.emplace(entry.path(), now);
  }
  sightings_ = std::move(present);
  std::ranges::sort(arrivals, {}, &Arrival::path);
  return arrivals;
}

FilePath Inbox::vacant_name(const std::string& subfolder, const FilePath& file) const {
  fs::create_directories(folder_ / subfolder);
  const std::string name = file.filename().string().substr(0, 200);  // leaves room for the endings that are added
  const auto copy = [&](std::size_t number) {
    return folder_ / subfolder / (number == 1 ? name : fmt::format("{}.{}", name, number));
  };
  // By halving, since a sender may use one name for years.
  std::size_t taken = 0;
  std::size_t vacant = 1;
  while (fs::exists(copy(vacant))) taken = std::exchange(vacant, 2 * vacant);
  while (vacant - taken > 1) (fs::exists(copy((taken + vacant) / 2)) ? taken : vacant) = (taken + vacant) / 2;
  return copy(vacant);
}

std::vector<FilePath> Inbox::done() const {
  std::error_code none;
  return {fs::directory_iterator(folder_ / "done", none), fs::directory_iterator()};
}

void Inbox::put_back(const FilePath& done_file) const { fs::rename(done_file, vacant_name("", done_file)); }

void Inbox::mark_done(const FilePath& file) const {
  if (fs::exists(file)) fs::rename(file, vacant_name("done", file));
}

void Inbox::reject(const FilePath& file, const std::string& reason) const {
  if (!fs::exists(file)) return;
  const FilePath path = vacant_name("rejected", file);
  replace_file(path.string() + ".reason", reason + "\n", false);
  fs::rename(file, path);
}

}  // namespace ipf::impl

#include "storage/inbox.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <fstream>

#include "tables/table.hpp"

namespace ipf::impl {
namespace {

namespace fs = std::filesystem;

bool is_named_unfinished(const std::string& name) {
  constexpr std::array suffixes{".tmp", ".part", ".partial", ".filepart", ".crdownload", "~"};
  return name.starts_with('.') ||
         std::ranges::any_of(suffixes, [&](const char* suffix) { return name.ends_with(suffix); });
}

// The kernel refuses a read lease while anyone has the file open for writing.
bool has_writer(const FilePath& path) {
  const int file = open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC);
  if (file < 0) return false;
  fcntl(file, F_SETSIG, SIGURG);  // a broken lease raises a signal, and this one is ignored
  const bool refused = fcntl(file, F_SETLEASE, F_RDLCK) != 0 && errno == EAGAIN;
  close(file);
  return refused;
}

bool ends_with_line_end(const FilePath& path, std::uintmax_t size) {
  std::string tail(std::min<std::size_t>(size, 4), '\0');
  std::ifstream(path, std::ios::binary)
      .seekg(-static_cast<long>(tail.size()), std::ios::end)
      .read(tail.data(), static_cast<long>(tail.size()));
  std::erase(tail, '\0');  // UTF-16 and UTF-32
  return tail.ends_with('\n') || tail.ends_with('\r');
}

}  // namespace

std::optional<FileStamp> stamp_of(const FilePath& path) {
  const Descriptor file(path, O_RDONLY | O_NONBLOCK);  // NFS asks its server again only on opening
  struct stat status {};
  if ((file.get() >= 0 ? fstat(file.get(), &status) : stat(path.c_str(), &status)) != 0) return std::nullopt;
  return FileStamp{status.st_ino, static_cast<std::uintmax_t>(status.st_size),
                   std::int64_t{status.st_mtim.tv_sec} * 1'000'000'000 + status.st_mtim.tv_nsec};
}

Inbox::Inbox(FilePath folder, double settle_seconds) : folder_(std::move(folder)), settle_seconds_(settle_seconds) {
  require_writable(folder_);
}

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
    const Sighting now =
        before != sightings_.end() && before->second.stamp == *stamp ? before->second : Sighting{*stamp};
    const double quiet = now.unchanged.seconds();
    const bool whole = quiet >= settle_seconds_ &&
                       (is_netcdf(entry.path()) || ends_with_line_end(entry.path(), stamp->size)) &&
                       !has_writer(entry.path());
    arrivals.push_back({entry.path(), *stamp, whole, quiet});
    present.emplace(entry.path(), now);
  }
  sightings_ = std::move(present);
  std::ranges::sort(arrivals, {}, &Arrival::path);
  return arrivals;
}

FilePath Inbox::vacant_name(const std::string& subfolder, const FilePath& file) const {
  fs::create_directories(folder_ / subfolder);
  const std::string name = file.filename().string().substr(0, 200);  // leaves room for the endings that are added
  FilePath path = folder_ / subfolder / name;
  for (int copy = 2; fs::exists(path); ++copy) path.replace_filename(fmt::format("{}.{}", name, copy));
  return path;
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

#include "storage/files/files.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <cstring>
#include <random>
#include <thread>

namespace ipf::impl {
constexpr std::string_view aside_suffix = ".ipf-part";

// No name is used twice: the last ranks of a killed run may still be writing, and an NFS node that remembers a name
// would open the file that once had it.
AsideFile::AsideFile(FilePath destination) : destination_(std::move(destination)) {
  static std::atomic<std::uint32_t> serial = std::random_device()();
  aside_ = destination_.parent_path() /
           fmt::format(".{}.{}-{:x}{}", destination_.filename().string(), getpid(), ++serial, aside_suffix);
}

AsideFile::~AsideFile() { unlink(aside_.c_str()); }

void AsideFile::write(std::string_view content, std::size_t offset) const {
  write_from(aside_, offset, content, destination_);
}

void AsideFile::reserve(std::size_t bytes) const {
  Descriptor file(aside_, O_WRONLY | O_CREAT);
  const off_t size = file.get() < 0 ? -1 : lseek(file.get(), 0, SEEK_END);
  if (size < 0) fail_to_write(destination_, errno);
  const auto wanted = static_cast<off_t>(bytes);
  // From the old end, unless this is to fill the holes of a file that is laid out.
  const off_t from = wanted > size ? size : 0;
  while (fallocate(file.get(), 0, from, wanted - from) != 0) {
    if (errno == EINTR) continue;
    if (errno != EOPNOTSUPP && errno != ENOSYS) fail_to_write(destination_, errno);
    std::error_code unknown;
    if (std::filesystem::space(aside_, unknown).available < static_cast<std::uintmax_t>(wanted - from))
      fail_to_write(destination_, ENOSPC);
    break;
  }
  if ((wanted > size && ftruncate(file.get(), size) != 0) || !file.close()) fail_to_write(destination_, errno);
}

void AsideFile::commit(bool durably) const {
  if (durably) sync_to_disk(aside_);
  if (rename(aside_.c_str(), destination_.c_str()) != 0) fail_to_write(destination_, errno);
  if (durably) sync_to_disk(std::filesystem::absolute(destination_).parent_path());
}

void AsideFile::sweep(const FilePath& folder) {
  std::error_code ignored;
  for (const auto& entry : std::filesystem::directory_iterator(folder, ignored)) {
    if (entry.path().filename().string().find(aside_suffix) != std::string::npos)
      std::filesystem::remove(entry.path(), ignored);
  }
}

void replace_file(const FilePath& path, std::string_view content, bool durably) {
  const AsideFile file(path);
  file.write(content);
  file.commit(durably);
}

void write_from(const FilePath& path, std::size_t offset, std::string_view content, const FilePath& blamed) {
  Descriptor file(path, O_WRONLY | O_CREAT);
  auto place = static_cast<off_t>(offset);
  const off_t size = file.get() < 0 ? -1 : lseek(file.get(), 0, SEEK_END);
  if (size < 0 || (size > place && ftruncate(file.get(), place) != 0)) fail_to_write(blamed, errno);
  while (!content.empty()) {
    const long count = pwrite(file.get(), content.data(), content.size(), place);
    if (count < 0 && errno != EINTR) fail_to_write(blamed, errno);
    content.remove_prefix(static_cast<std::size_t>(std::max(count, 0L)));
    place += std::max(count, 0L);
  }
  if (!file.close()) fail_to_write(blamed, errno);
}

void fail_to_write(const FilePath& path, int error) {
  const bool no_room = error == ENOSPC || error == EDQUOT || error == EFBIG;
  throw RunError(fmt::format("cannot write {}: {}; {}, then go on with --resume. Earlier checkpoints are whole",
                             path.string(), std::strerror(error),
                             no_room ? "free some disk space" : "check the folder and its permissions"));
}

void fail_to_read(const FilePath& path, int error) {
  throw RunError(fmt::format(
      "cannot read {}: {}; it may well be whole, so check its permissions, and that every node can see its folder",
      path.string(), std::strerror(error)));
}

std::size_t read_at(const Descriptor& file, std::size_t offset, std::span<char> bytes, const FilePath& blamed) {
  std::size_t done = 0;
  for (long count = 1; count != 0 && done < bytes.size(); done += static_cast<std::size_t>(std::max(count, 0L))) {
    count = pread(file.get(), bytes.data() + done, bytes.size() - done, static_cast<off_t>(offset + done));
    if (count < 0 && errno != EINTR) fail_to_read(blamed, errno);
  }
  return done;
}

std::optional<FileStamp> stamp_of(const FilePath& path) {
  const Descriptor file(path, O_RDONLY | O_NONBLOCK);  // NFS asks its server again only on opening
  struct stat status {};
  if ((file.get() >= 0 ? fstat(file.get(), &status) : stat(path.c_str(), &status)) != 0) return std::nullopt;
  return FileStamp{status.st_ino, static_cast<std::uintmax_t>(status.st_size),
                   std::int64_t{status.st_mtim.tv_sec} * 1'000'000'000 + status.st_mtim.tv_nsec};
}

void sync_to_disk(const FilePath& path) {
  const Descriptor file(path, O_RDONLY);
  // Some network file systems cannot sync a folder, and say so with EINVAL.
  if (file.get() < 0 || (fsync(file.get()) != 0 && errno != EINVAL)) fail_to_write(path, errno);
}

FilePath require_writable(const FilePath& folder) {
  std::error_code error;
  std::filesystem::create_directories(folder, error);
  const AsideFile probe(folder / "probe");
  if (!error) {
    Descriptor file(probe.path(), O_WRONLY | O_CREAT);
    if (file.get() < 0 || ::write(file.get(), "?", 1) != 1 || !file.close())
      error.assign(errno, std::generic_category());
  }
  if (error)
    throw InputError(fmt::format("cannot write in the folder '{}': {}; choose another, or mend this one",
                                 folder.string(), error.message()));
  return folder;
}

FolderLock::FolderLock(const FilePath& folder) : file_(require_writable(folder) / ".lock", O_RDWR | O_CREAT) {
  if (file_.get() < 0)
    throw InputError(fmt::format("cannot lock the folder '{}': {}", folder.string(), std::strerror(errno)));
  // The ranks of a killed mpirun take a second or two to follow it.
  constexpr int patience = 60;
  const struct flock lock = {.l_type = F_WRLCK};
  for (int attempt = 0; fcntl(file_.get(), F_OFD_SETLK, &lock) != 0; ++attempt) {
    enforced_ = errno == EAGAIN || errno == EACCES;
    if (!enforced_) return;
    if (attempt == patience)
      Origin{}.refuse("the folder '{}' is in use by another live run; wait for it, stop it, or choose another folder",
                      folder.string());
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  }
}

bool FolderLock::is_held(const FilePath& folder) {
  const Descriptor file(folder / ".lock", O_RDONLY);
  struct flock lock = {.l_type = F_WRLCK};
  return file.get() >= 0 && fcntl(file.get(), F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

}  // namespace ipf::impl

#include "storage/files.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <cstring>
#include <thread>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

constexpr std::string_view aside_suffix = ".ipf-part";

[[noreturn]] void fail_to_write(const FilePath& path, int error) {
  const bool no_room = error == ENOSPC || error == EDQUOT || error == EFBIG;
  throw RunError(fmt::format("cannot write {}: {}; {}, then go on with --resume. Earlier checkpoints are whole",
                             path.string(), std::strerror(error),
                             no_room ? "free some disk space" : "check the folder and its permissions"));
}

struct flock whole_file_lock() {
  struct flock lock {};
  lock.l_type = F_WRLCK;
  return lock;
}

}  // namespace

// The process id keeps the last ranks of a killed run out of the files of its successor.
AsideFile::AsideFile(FilePath destination)
    : destination_(std::move(destination)),
      aside_(destination_.parent_path() /
             fmt::format(".{}.{}{}", destination_.filename().string(), getpid(), aside_suffix)) {}

AsideFile::~AsideFile() { unlink(aside_.c_str()); }

void AsideFile::write(std::string_view content) const {
  const Descriptor file(aside_, O_WRONLY | O_CREAT | O_TRUNC);
  if (file.get() < 0) fail_to_write(destination_, errno);
  while (!content.empty()) {
    const long count = ::write(file.get(), content.data(), content.size());
    if (count < 0 && errno != EINTR) fail_to_write(destination_, errno);
    if (count > 0) content.remove_prefix(static_cast<std::size_t>(count));
  }
}

void AsideFile::reserve(std::size_t bytes) const {
  const Descriptor file(aside_, O_WRONLY | O_CREAT);
  if (file.get() < 0) fail_to_write(destination_, errno);
  while (fallocate(file.get(), 0, 0, static_cast<off_t>(bytes)) != 0) {
    if (errno == EINTR) continue;
    if (errno != EOPNOTSUPP && errno != ENOSYS) fail_to_write(destination_, errno);
    std::error_code unknown;
    if (std::filesystem::space(aside_, unknown).available < bytes) fail_to_write(destination_, ENOSPC);
    return;
  }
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

void sync_to_disk(const FilePath& path) {
  const Descriptor file(path, O_RDONLY);
  // Some network file systems cannot sync a folder, and say so with EINVAL.
  if (file.get() < 0 || (fsync(file.get()) != 0 && errno != EINVAL)) fail_to_write(path, errno);
}

void require_writable(const FilePath& folder) {
  std::error_code error;
  std::filesystem::create_directories(folder, error);
  const AsideFile probe(folder / "probe");
  if (!error) {
    const Descriptor file(probe.path(), O_WRONLY | O_CREAT);
    if (file.get() < 0 || ::write(file.get(), "?", 1) != 1) error.assign(errno, std::generic_category());
  }
  if (error)
    throw InputError(fmt::format("cannot write in the folder '{}': {}; choose another, or mend this one",
                                 folder.string(), error.message()));
}

FolderLock::FolderLock(const FilePath& folder) {
  require_writable(folder);
  descriptor_ = open((folder / ".lock").c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0666);
  if (descriptor_ < 0)
    throw InputError(fmt::format("cannot lock the folder '{}': {}", folder.string(), std::strerror(errno)));
  // The ranks of a killed mpirun take a second or two to follow it.
  constexpr int patience = 60;
  struct flock lock = whole_file_lock();
  for (int attempt = 0; fcntl(descriptor_, F_OFD_SETLK, &lock) != 0; ++attempt) {
    enforced_ = errno == EAGAIN || errno == EACCES;
    if (!enforced_) return;
    if (attempt == patience) {
      close(descriptor_);
      throw InputError(
          fmt::format("the folder '{}' is in use by another live run; wait for it, stop it, or choose another folder",
                      folder.string()));
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  }
}

FolderLock::~FolderLock() { close(descriptor_); }

bool FolderLock::is_held(const FilePath& folder) {
  const Descriptor file(folder / ".lock", O_RDONLY);
  struct flock lock = whole_file_lock();
  return file.get() >= 0 && fcntl(file.get(), F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

}  // namespace ipf::impl

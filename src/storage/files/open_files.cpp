#include "storage/files/open_files.hpp"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/vfs.h>

#include <algorithm>
#include <array>
#include <csignal>

#include "storage/files/files.hpp"

namespace ipf::impl {
namespace {

bool refuses_lease(const Descriptor& file, int kind) {
  fcntl(file.get(), F_SETSIG, SIGURG);  // a broken lease raises a signal, and this one is ignored
  return file.get() >= 0 && fcntl(file.get(), F_SETLEASE, kind) != 0 && errno == EAGAIN;
}

/// Network file systems may grant a lease on a file that was just made, and then on no other.
bool needs_delegations(const FilePath& folder) {
  constexpr std::array<unsigned long, 3> kinds{NFS_SUPER_MAGIC, 0xff534d42, 0xfe534d42};  // and SMB 1 and 2
  struct statfs status {};
  return statfs(folder.c_str(), &status) == 0 && std::ranges::count(kinds, status.f_type) > 0;
}

}  // namespace

OpenFiles::OpenFiles(const FilePath& folder) {
  const AsideFile probe(folder / "probe");
  const Descriptor file(probe.path(), O_RDONLY | O_CREAT);
  leases_tell_ = !needs_delegations(folder) && !refuses_lease(file, F_RDLCK);
}

bool OpenFiles::has_writer(const FilePath& file) const {
  return leases_tell_ && refuses_lease(Descriptor(file, O_RDONLY | O_NONBLOCK), F_RDLCK);
}

bool OpenFiles::has_reader(const FilePath& file) const {
  const Descriptor opened(file, O_RDWR | O_NONBLOCK);
  return opened.get() < 0 || (flock(opened.get(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) ||
         (leases_tell_ && refuses_lease(opened, F_WRLCK));
}

}  // namespace ipf::impl

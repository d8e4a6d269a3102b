#include "core/memory.hpp"

#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <limits>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

double own_bytes(std::string_view field) {
  std::ifstream status("/proc/self/status");
  double kilobytes = 0;
  for (std::string word; status >> word;) {
    if (word == field) status >> kilobytes;
  }
  return 1024 * kilobytes;
}

}  // namespace

double memory_limit(const FilePath& root) {
  double bytes = static_cast<double>(sysconf(_SC_PHYS_PAGES)) * static_cast<double>(sysconf(_SC_PAGESIZE));
  std::ifstream groups(root / "proc/self/cgroup");
  for (std::string line; std::getline(groups, line);) {
    // "0::/path" in version 2, and "4:memory:/path" in version 1.
    const std::vector<std::string> parts = split(line, ':');
    if (parts.size() < 3 || !(parts[1].empty() || std::ranges::count(split(parts[1], ','), "memory") > 0)) continue;
    const FilePath top = root / "sys/fs/cgroup" / parts[1];
    const char* name = parts[1].empty() ? "memory.max" : "memory.limit_in_bytes";
    // A container sees its own group at the top.
    for (FilePath group = line.substr(parts[0].size() + parts[1].size() + 2);; group = group.parent_path()) {
      if (double limit = 0; std::ifstream(top / group.relative_path() / name) >> limit) bytes = std::min(bytes, limit);
      if (!group.has_relative_path()) break;
    }
  }
  return bytes;
}

double mappable_memory() {
  double bytes = std::numeric_limits<double>::infinity();
  for (const auto& [resource, field] : {std::pair(RLIMIT_AS, "VmSize:"), {RLIMIT_DATA, "VmData:"}}) {
    if (rlimit limit{}; getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY)
      bytes = std::min(bytes, std::max(0.0, static_cast<double>(limit.rlim_cur) - own_bytes(field)));
  }
  return bytes;
}

// Not getrusage, which also counts what the parent held when it started this program.
double peak_memory() { return own_bytes("VmHWM:"); }

}  // namespace ipf::impl

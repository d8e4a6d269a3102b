#include "core/memory.hpp"

#include <gtest/gtest.h>
#include <unistd.h>

#include <fstream>
#include <map>

namespace ipf::impl {
namespace {

double limit_with(const std::map<std::string, std::string>& files) {
  const FilePath root = FilePath(testing::TempDir()) / fmt::format("ipf-groups-{}", getpid());
  for (const auto& [name, content] : files) {
    std::filesystem::create_directories((root / name).parent_path());
    std::ofstream(root / name) << content << '\n';
  }
  const double limit = memory_limit(root);
  std::filesystem::remove_all(root);
  return limit;
}

TEST(MemoryLimit, TheLeastLimitOfEitherVersionOfControlGroupsCounts) {
  EXPECT_EQ(limit_with({{"proc/self/cgroup", "0::/job/step"},
                        {"sys/fs/cgroup/job/memory.max", "5000"},
                        {"sys/fs/cgroup/job/step/memory.max", "max"}}),
            5000);
  EXPECT_EQ(limit_with({{"proc/self/cgroup", "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/"},
                        {"sys/fs/cgroup/memory/other/memory.limit_in_bytes", "1"},
                        {"sys/fs/cgroup/memory/job/memory.limit_in_bytes", "6000"},
                        {"sys/fs/cgroup/memory/job/step/memory.limit_in_bytes", "9223372036854771712"}}),
            6000);
  EXPECT_EQ(limit_with({{"proc/self/cgroup", "4:memory:/outside/the/container"},
                        {"sys/fs/cgroup/memory/memory.limit_in_bytes", "7000"}}),
            7000);
  EXPECT_GT(limit_with({}), 1e8);
}

}  // namespace
}  // namespace ipf::impl

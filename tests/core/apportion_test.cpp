#include "core/apportion.hpp"

#include <gtest/gtest.h>

namespace ipf::impl {
namespace {

TEST(Apportion, EachMemberGetsItsDueRoundedAndNoPatternIsFavoured) {
  const std::vector<double> pattern{0.3, 0, 1.1, 0.6};
  constexpr std::size_t members = 4000;
  std::vector<double> cumulative;
  double sum = 0;
  for (std::size_t k = 0; k < members; ++k) cumulative.push_back(sum += pattern[k % 4]);
  for (const std::size_t total : {1, 1000, 2000, 7001}) {
    const std::vector<std::size_t> ends = apportion(cumulative, total);
    EXPECT_EQ(ends.back(), total);
    const double scale = static_cast<double>(total) / sum;
    std::vector<double> excess(4);
    for (std::size_t k = 0; k < members; ++k) {
      const double over = static_cast<double>(ends[k] - (k > 0 ? ends[k - 1] : 0)) - scale * pattern[k % 4];
      EXPECT_LT(std::abs(over), 1);
      excess[k % 4] += over;
    }
    for (const double each : excess) EXPECT_LT(std::abs(each), 60);  // four sds, at the most
  }
}

}  // namespace
}  // namespace ipf::impl

#include "core/sequence.hpp"

#include <gtest/gtest.h>

#include <random>

namespace ipf::impl {
namespace {

std::vector<long> entries_of(const Sequence<long>& sequence) { return {sequence.begin(), sequence.end()}; }

TEST(Sequence, BehavesAsThePlainListOfItsEntries) {
  std::mt19937 random(7);  // NOLINT(cert-msc32-c,cert-msc51-cpp)
  const auto below = [&](std::size_t bound) { return static_cast<long>(random() % bound); };
  for (int trial = 0; trial < 400; ++trial) {
    const bool rises = trial % 2 == 0;
    Sequence<long> runs;
    Sequence<long> singly;
    std::vector<long> plain;
    for (int piece = 0; piece < 5; ++piece) {
      const long first = rises && !plain.empty() ? plain.back() + 1 + below(3) : below(9) - 4;
      const long step = rises ? 1 + below(3) : below(5) - 2;
      const long count = below(7);
      runs.append(first, step, static_cast<std::size_t>(count));
      for (long k = 0; k < count; ++k) singly.push_back(plain.emplace_back(first + k * step));
    }
    ASSERT_EQ(entries_of(runs), plain);
    EXPECT_TRUE(runs == singly);
    for (std::size_t k = 0; k < plain.size(); ++k) EXPECT_EQ(runs[k], plain[k]);
    const long first = below(plain.size() + 1);
    const long count = below(plain.size() + 1 - static_cast<std::size_t>(first));
    EXPECT_EQ(entries_of(runs.part(static_cast<std::size_t>(first), static_cast<std::size_t>(count))),
              std::vector(plain.begin() + first, plain.begin() + first + count));
    for (long value = -6; rises && value < 100; ++value)
      EXPECT_EQ(static_cast<long>(runs.count_below(value)), std::ranges::lower_bound(plain, value) - plain.begin());
  }
}

TEST(Sequence, ARegularListIsOneRun) {
  auto sequence = Sequence<long>::counting(1'000'000'000'000);
  sequence.push_back(1'000'000'000'000);
  EXPECT_EQ(sequence.runs().size(), 1U);
  EXPECT_EQ(sequence[123'456'789'012], 123'456'789'012);
}

}  // namespace
}  // namespace ipf::impl

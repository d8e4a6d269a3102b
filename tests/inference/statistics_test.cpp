#include "inference/statistics.hpp"

#include <gtest/gtest.h>

#include "core/random.hpp"

namespace ipf::impl {
namespace {

TEST(ChainDiagnostics, MatchAnAutoregressionAndNoticeAStrayChain) {
  constexpr double correlation = 0.8;
  std::vector<std::vector<double>> chains(4, {0});
  for (std::size_t k = 0; k < 80000; ++k)
    chains[k % 4].push_back(correlation * chains[k % 4].back() + RandomStream(1, Purpose::search, 0).normal(k));
  const ChainDiagnostics mixed = diagnose_chains(chains);
  EXPECT_NEAR(mixed.effective_size / 80000, (1 - correlation) / (1 + correlation), 0.015);
  EXPECT_NEAR(mixed.r_hat, 1, 0.005);
  for (double& value : chains[0]) value += 2;
  EXPECT_GT(diagnose_chains(chains).r_hat, 1.1);
}

TEST(ChainDiagnostics, MatchAnAutoregressionThatForgetsSlowly) {
  constexpr double correlation = 0.995;
  constexpr std::size_t draws = 2'000'000;
  std::vector<std::vector<double>> chains(4, {0});
  for (std::size_t k = 0; k < draws; ++k)
    chains[k % 4].push_back(correlation * chains[k % 4].back() + RandomStream(2, Purpose::search, 0).normal(k));
  const double expected = draws * (1 - correlation) / (1 + correlation);
  EXPECT_NEAR(diagnose_chains(chains).effective_size / expected, 1, 0.2);  // about four standard errors
}

}  // namespace
}  // namespace ipf::impl

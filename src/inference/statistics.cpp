#include "inference/statistics.hpp"

namespace ipf::impl {

ChainDiagnostics diagnose_chains(const std::vector<std::vector<double>>& chains) {
  const std::size_t length = chains[0].size() / 2;
  constexpr std::size_t least_length = 4;  // of a half chain, for two pairs of lags
  if (length < least_length) return {not_a_number, not_a_number};
  std::vector<std::span<const double>> halves;
  for (const std::vector<double>& chain : chains)
    halves.insert(halves.end(), {std::span(chain).first(length), std::span(chain).last(length)});
  RunningMoments means;
  RunningMoments variances;
  for (const std::span<const double> half : halves) {
    RunningMoments moments;
    for (const double value : half) moments.add(value);
    means.add(moments.mean());
    variances.add(moments.sd() * moments.sd());
  }
  const auto n = static_cast<double>(length);
  const double pooled = variances.mean() * (n - 1) / n + means.sd() * means.sd();
  const auto correlation = [&](std::size_t lag) {
    RunningMoments variogram;
    for (const std::span<const double> half : halves) {
      for (std::size_t k = lag; k < length; ++k) variogram.add((half[k] - half[k - lag]) * (half[k] - half[k - lag]));
    }
    return 1 - variogram.mean() / (2 * pooled);
  };
  double time = -1;
  double pair = infinity;
  // A chain that hardly moves is correlated at every lag. At long lags one pair stands for its neighbours too.
  constexpr std::size_t lags_per_skipped_pair = 64;
  for (std::size_t lag = 0, pairs = 1; lag + 1 < length; lag += 2 * pairs) {
    pair = std::min(correlation(lag) + correlation(lag + 1), pair);
    if (!(pair > 0)) break;
    pairs = std::clamp<std::size_t>(lag / lags_per_skipped_pair, 1, (length - lag) / 2);
    time += 2 * pair * static_cast<double>(pairs);
  }
  return {pooled > 0 ? n * static_cast<double>(halves.size()) / std::max(time, 1.0) : 1,
          std::sqrt(pooled / variances.mean())};
}

}  // namespace ipf::impl

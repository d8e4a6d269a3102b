#include "ensemble/quantiles.hpp"

#include <bit>
#include <cmath>
#include <numeric>

#include "ensemble/weights.hpp"

namespace ipf::impl {
namespace {

constexpr std::size_t level_count = quantile_levels.size();
constexpr std::size_t survey_bins = 256;
constexpr unsigned narrowing_bits = 6;
constexpr std::size_t narrowing_bins = 1U << narrowing_bits;

/// `Bins` for a row. The first and last hold exactly the particles on a floor or a ceiling.
struct Binning {
  double low, high, scale;

  Binning(const Moments& moments, std::size_t row) {
    // By Cantelli's inequality the 5% and 95% points lie within 4.4 standard deviations.
    const double reach = 4.5 * moments.sd[row];
    low = std::max(moments.lowest[row], moments.mean[row] - reach);
    high = std::min(moments.highest[row], moments.mean[row] + reach);
    scale = (survey_bins - 2.001) / (high - low);  // a little short, so that rounding cannot reach the last bin
    if (scale > 0 && scale < infinity) return;
    low = moments.lowest[row];
    high = moments.highest[row];
    scale = 0;
  }

  [[nodiscard]] std::size_t bin_of(double x) const {
    if (!(x > low)) return 0;
    if (x >= high) return survey_bins - 1;
    return scale == 0 ? 1 : 1 + static_cast<std::size_t>(static_cast<int>((x - low) * scale));
  }
};

/// Bins of a range that are equal in the numbers' bits, so that they are logarithmic where the range is wide.
class BitBinning {
 public:
  BitBinning(double low, double high)
      : first_(rank_of(low)),
        shift_(std::max<unsigned>(std::bit_width(rank_of(high) - first_), narrowing_bits) - narrowing_bits) {}

  [[nodiscard]] std::size_t bin_of(double x) const { return (rank_of(x) - first_) >> shift_; }

 private:
  /// Rises with x.
  static std::uint64_t rank_of(double x) {
    const auto bits = std::bit_cast<std::int64_t>(x + 0.0);
    return static_cast<std::uint64_t>(bits) ^ (static_cast<std::uint64_t>(bits >> 63) | 1ULL << 63U);
  }

  std::uint64_t first_;
  unsigned shift_;
};

/// A bin of a histogram, and the weight before it.
struct Place {
  std::size_t bin = 0;
  double below = 0;

  /// Moves on to the bin in which the running weight reaches `target`.
  void advance(std::span<const double> bins, double target) {
    for (; bin + 4 < bins.size(); bin += 4) {
      const double further = below + ((bins[bin] + bins[bin + 1]) + (bins[bin + 2] + bins[bin + 3]));
      if (further >= target) break;
      below = further;
    }
    while (bin + 1 < bins.size() && below + bins[bin] < target) below += bins[bin++];
  }
};

/// Whether the four bins on each side are empty, as they are beside an atom or a far mode.
bool is_isolated(std::span<const double> bins, std::size_t bin) {
  for (std::size_t other = std::max<std::size_t>(bin, 4) - 4; other < std::min(bin + 5, bins.size()); ++other) {
    if (other != bin && bins[other] > 0) return false;
  }
  return true;
}

/// Whether the bin is narrow beside the distances to the next quantiles, and holds no atom.
bool can_interpolate(std::span<const double> bins, std::span<const Place> places, std::size_t level) {
  constexpr std::size_t least_gap = 8;  // a normal distribution has 19 bins or more
  const std::size_t bin = places[level].bin;
  if (bin == 0 || bin + 1 == bins.size()) return false;
  if (level > 0 && bin - places[level - 1].bin < least_gap) return false;
  if (level + 1 < places.size() && places[level + 1].bin - bin < least_gap) return false;
  // The heaviest particle weighs 1, and chance seldom heaps up more than this.
  return bins[bin] <= 3 || (bins[bin] <= 8 + 4 * (bins[bin - 1] + bins[bin + 1]) && !is_isolated(bins, bin));
}

}  // namespace

/// Every `stride`th particle of the whole ensemble.
struct QuantileFinder::Sample {
  const Weights& weights;
  View values;
  std::size_t stride, first_lane;

  Sample(const Weights& all, std::size_t first, View rows, double effective_size)
      : weights(all),
        values(rows),
        stride(
            std::max<std::size_t>(1, static_cast<std::size_t>(std::max(0.0, all.effective_size() / effective_size)))),
        first_lane((stride - first % stride) % stride) {}

  [[nodiscard]] double weight(std::size_t lane) const { return weights.coarse(weights.local()[lane]); }

  /// Leaves the sample's share of a row in one piece.
  void gather(const double* from, double* to) const {
    for (std::size_t lane = first_lane; lane < weights.local().size(); lane += stride) *to++ = from[lane];
  }

  [[nodiscard]] std::size_t count() const { return (weights.local().size() + stride - 1 - first_lane) / stride; }
};

void QuantileFinder::find(const Weights& weights, std::size_t first, View values, const Moments& moments,
                          std::span<double> result) {
  rows_.resize(moments.mean.size());
  std::iota(rows_.begin(), rows_.end(), 0);
  candidates_.clear();
  const Sample small(weights, first, values, 4000);
  const Sample large(weights, first, values, 64000);
  estimate_resources(small, moments, small.stride != large.stride, result);
  if (!rows_.empty()) estimate_resources(large, moments, false, result);
  while (!searches_.empty()) narrow(large, result);
}

void QuantileFinder::estimate_resources(const Sample& sample, const Moments& moments, bool may_defer,
                                        std::span<double> result) {
  bins_.assign(rows_.size() * survey_bins, 0);
  gathered_.reshape(2, sample.count());
  sample.gather(sample.weights.local().data(), gathered_.row(0));
  for (double& weight : std::span(gathered_.row(0), sample.count())) weight = sample.weights.coarse(weight);
  for (std::size_t k = 0; k < rows_.size(); ++k) {
    const Binning binning(moments, rows_[k]);
    const double* x = sample.values.row(rows_[k]);
    if (sample.stride > 1) sample.gather(x, gathered_.row(1));
    kernels().tally(gathered_.row(0), sample.stride > 1 ? gathered_.row(1) : x, sample.count(),
                    {binning.low, binning.high, binning.scale, survey_bins}, &bins_[k * survey_bins]);
  }
  communicator_.sum(bins_);

  std::size_t deferred = 0;
  for (std::size_t k = 0; k < rows_.size(); ++k) {
    const std::size_t row = rows_[k];
    const Binning binning(moments, row);
    const std::span<const double> bins(&bins_[k * survey_bins], survey_bins);
    const double total = std::reduce(bins.begin(), bins.end());
    std::array<Place, level_count> places;
    for (std::size_t level = 0; level < level_count; ++level) {
      if (level > 0) places[level] = places[level - 1];
      places[level].advance(bins, quantile_levels[level] * total);
    }
    for (std::size_t level = 0; level < level_count; ++level) {
      const auto [bin, below] = places[level];
      double& quantile = result[row * level_count + level];
      if (!(total > 0)) {
        quantile = moments.mean[row];
      } else if (bin == 0 && binning.low == moments.lowest[row]) {
        quantile = binning.low;
      } else if (bin + 1 == survey_bins && binning.high == moments.highest[row]) {
        quantile = binning.high;
      } else if (binning.scale > 0 && can_interpolate(bins, places, level)) {
        const double within = (quantile_levels[level] * total - below) / bins[bin];
        quantile = std::min(binning.high, binning.low + (static_cast<double>(bin - 1) + within) / binning.scale);
      } else if (level > 0 && places[level - 1].bin == bin) {
        ++searches_.back().end_level;
      } else if (may_defer && !is_isolated(bins, bin)) {
        // In a long tail a small error of rank is a large one of value.
        std::erase_if(searches_, [&](const Search& search) { return search.row == row; });
        rows_[deferred++] = row;
        break;
      } else {
        begin_search(sample, moments, bin, {row, level, level + 1, below, total});
      }
    }
  }
  rows_.resize(deferred);
}

void QuantileFinder::begin_search(const Sample& sample, const Moments& moments, std::size_t bin, Search search) {
  const Binning binning(moments, search.row);
  const double* x = sample.values.row(search.row);
  search.first_candidate = candidates_.size();
  for (std::size_t lane = sample.first_lane; lane < sample.weights.local().size(); lane += sample.stride) {
    if (binning.bin_of(x[lane]) == bin && sample.weight(lane) > 0 && !std::isnan(x[lane]))
      candidates_.push_back(static_cast<std::uint32_t>(lane));
  }
  search.end_candidate = candidates_.size();
  searches_.push_back(search);
}

std::span<std::uint32_t> QuantileFinder::candidates_of(const Search& search) {
  return std::span(candidates_).subspan(search.first_candidate, search.end_candidate - search.first_candidate);
}

void QuantileFinder::narrow(const Sample& sample, std::span<double> result) {
  extents_.clear();
  for (const Search& search : searches_) {
    const double* x = sample.values.row(search.row);
    double low = infinity;
    double high = -infinity;
    for (const std::uint32_t lane : candidates_of(search)) {
      low = std::min(low, x[lane]);
      high = std::max(high, x[lane]);
    }
    extents_.insert(extents_.end(), {0 - low, high + 0.0});  // neither is -0, which a maximum may or may not keep
  }
  communicator_.max(extents_);

  std::size_t open = 0;
  for (std::size_t k = 0; k < searches_.size(); ++k) {
    const Search search = searches_[k];
    const double low = 0 - extents_[2 * k];
    const double high = extents_[2 * k + 1];
    for (std::size_t level = search.first_level; level < search.end_level; ++level)
      result[search.row * level_count + level] = low;
    if (!(low < high)) continue;
    extents_[2 * open] = low;
    extents_[2 * open + 1] = high;
    searches_[open++] = search;
  }
  searches_.resize(open);
  if (open == 0) return;

  bins_.assign(open * narrowing_bins, 0);
  for (std::size_t k = 0; k < open; ++k) {
    const BitBinning binning(extents_[2 * k], extents_[2 * k + 1]);
    const double* x = sample.values.row(searches_[k].row);
    for (const std::uint32_t lane : candidates_of(searches_[k]))
      bins_[k * narrowing_bins + binning.bin_of(x[lane])] += sample.weight(lane);
  }
  communicator_.sum(bins_);

  narrowed_.clear();
  for (std::size_t k = 0; k < open; ++k) {
    Search& rest = searches_[k];
    const BitBinning binning(extents_[2 * k], extents_[2 * k + 1]);
    const double* x = sample.values.row(rest.row);
    Place place{0, rest.below};
    for (std::size_t level = rest.first_level; level < rest.end_level; ++level) {
      const std::size_t previous = place.bin;
      place.advance({&bins_[k * narrowing_bins], narrowing_bins}, quantile_levels[level] * rest.total);
      if (level > rest.first_level && place.bin == previous) {
        ++narrowed_.back().end_level;
        continue;
      }
      const std::span<std::uint32_t> lanes = candidates_of(rest);
      const auto end = std::partition(lanes.begin(), lanes.end(),
                                      [&](std::uint32_t lane) { return binning.bin_of(x[lane]) == place.bin; });
      const std::size_t split = rest.first_candidate + static_cast<std::size_t>(end - lanes.begin());
      narrowed_.push_back({rest.row, level, level + 1, place.below, rest.total, rest.first_candidate, split});
      rest.first_candidate = split;
    }
  }
  searches_.swap(narrowed_);
}

}  // namespace ipf::impl

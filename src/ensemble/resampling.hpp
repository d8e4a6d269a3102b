#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "core/random.hpp"

namespace ipf::impl {

enum class Resampling : std::uint8_t { systematic, stratified, multinomial, residual };

/// Where the offspring of some consecutive particles go. Offspring keep their ancestors' order, so particle i fills
/// the global slots bounds[i] ... bounds[i + 1].
using OffspringBounds = std::vector<std::uint32_t>;

/// How many of `slots` evenly spaced points lie below a cumulative weight. It needs no other weight, so each rank
/// plans for its own particles from one exact partial sum.
class Comb {
 public:
  /// `scheme` is systematic or stratified. `label` tells apart combs that share a stream.
  Comb(Resampling scheme, const RandomStream& stream, std::size_t label, std::size_t slots, double total)
      : stream_(stream),
        label_(label),
        slots_(static_cast<double>(slots)),
        total_(total),
        scale_(slots_ / total),
        offset_(scheme == Resampling::systematic ? stream.uniform(0, label) : -1) {}

  [[nodiscard]] std::uint32_t below(double cumulative) const {
    const double place = cumulative < total_ && cumulative * scale_ < slots_ ? cumulative * scale_ : slots_;
    const auto whole = static_cast<std::uint32_t>(place);
    const double tooth = offset_ < 0 ? stream_.uniform(whole, label_) : offset_;
    return whole + (tooth < place - whole ? 1 : 0);
  }

 private:
  RandomStream stream_;
  std::size_t label_;
  double slots_, total_, scale_, offset_;
};

/// The plan for a whole group of particles, by any scheme, from their weights.
OffspringBounds plan_group(Resampling scheme, std::span<const double> weights, const RandomStream& stream,
                           std::size_t label);

}  // namespace ipf::impl

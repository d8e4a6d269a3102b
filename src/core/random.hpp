#pragma once

#include <cstdint>

#include "core/digest.hpp"
#include "core/kernels.hpp"
#include "core/limits.hpp"

namespace ipf::impl {

/// Keeps apart the random numbers of different jobs. The values are part of what a checkpoint promises. The first
/// sixteen share a counter with the time's index; later ones change the key.
enum class Purpose : std::uint8_t {
  reference = 0,
  probe = 1,
  resample = 2,
  pilot = 3,
  backward = 4,
  accept = 5,
  truth = 6,
  measurement = 7,
  repeat = 8,
  search = 9,
  refresh = 10,
  renewal = 11,
  sample = 12,
  program = 13,
  tails = 14,
};

/// Counter-based random numbers: each is a function of the seed, the purpose, the time's index, the step, the
/// component and the particle's global index, and of nothing else. So neither ranks nor restarts can change one.
class RandomStream {
 public:
  RandomStream(std::uint64_t seed, Purpose purpose, std::uint64_t time_index)
      : seed_(seed ^ scrambled(static_cast<std::uint64_t>(purpose) >> purpose_bits)),
        stream_(static_cast<std::uint32_t>(time_index << purpose_bits) |
                static_cast<std::uint32_t>(purpose) % (1U << purpose_bits)) {}

  /// Standard normals for `components` rows of consecutive particles; the padding lanes are filled too.
  void normals(std::size_t step, std::size_t components, std::size_t first_particle, std::size_t lanes, View out,
               std::size_t first_component = 0) const;

  [[nodiscard]] double normal(std::size_t index, std::size_t step = 0) const;

  /// Uniform in (0, 1), independent of `normal` for the same arguments.
  [[nodiscard]] double uniform(std::size_t index, std::size_t step = 0) const;

  /// 64 random bits, to seed another run.
  [[nodiscard]] std::uint64_t bits(std::size_t index, std::size_t step = 0) const;

 private:
  static constexpr unsigned purpose_bits = 4;
  static_assert(limits::times < (1U << (32 - purpose_bits)) && scrambled(0) == 0);

  std::uint64_t seed_;
  std::uint32_t stream_;
};

}  // namespace ipf::impl

#pragma once

#include <bit>
#include <cmath>
#include <cstdint>
#include <span>
#include <string_view>

namespace ipf::impl {

/// A one-to-one scrambling of 64 bits (the SplitMix64 finaliser).
constexpr std::uint64_t scrambled(std::uint64_t bits) {
  bits = (bits ^ (bits >> 30U)) * 0xbf58476d1ce4e5b9U;
  bits = (bits ^ (bits >> 27U)) * 0x94d049bb133111ebU;
  return bits ^ (bits >> 31U);
}

constexpr std::uint64_t golden_stride = 0x9e3779b97f4a7c15U;

/// A sum of terms that each depend on a value and its place, so ranks can add their parts in any order.
inline std::uint64_t checksum(std::span<const double> values, std::size_t first_place) {
  std::uint64_t sum = 0;
  std::uint64_t place = first_place * golden_stride;
  for (const double value : values) sum += scrambled(std::bit_cast<std::uint64_t>(value) + (place += golden_stride));
  return sum;
}

/// A running hash that detects accidents, not forgery. Checkpoints store its values, so it may never change.
class Digest {
 public:
  Digest& add(std::uint64_t bits) {
    value_ = scrambled((value_ + golden_stride) ^ bits);
    return *this;
  }
  Digest& add(double number) {
    return add(std::isnan(number) ? ~std::uint64_t{0} : std::bit_cast<std::uint64_t>(number + 0.0));
  }
  Digest& add(std::string_view text) {
    for (const unsigned char byte : text) add(std::uint64_t{byte});
    return add(std::uint64_t{text.size()});
  }
  [[nodiscard]] std::uint64_t value() const { return value_; }

 private:
  std::uint64_t value_ = 0;
};

}  // namespace ipf::impl

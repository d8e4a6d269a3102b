#pragma once

// A vector of doubles as wide as one instruction set allows, and its mathematics. The namespace is named after the
// instruction set, so that the linker never mixes versions.

#include <sleef.h>

#include <cstddef>
#include <cstdint>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

// The build names the instruction set, since a user's -march may allow more than the one meant.
#if defined(IPF_FOR_avx512)
#define IPF_WIDTH 8
#define IPF_SLEEF(name, accuracy) Sleef_cinz_##name##d8_##accuracy##avx512fnofma
#elif defined(IPF_FOR_avx2)
#define IPF_WIDTH 4
#define IPF_SLEEF(name, accuracy) Sleef_cinz_##name##d4_##accuracy##avx
#else
#define IPF_WIDTH 1
#define IPF_SLEEF(name, accuracy) Sleef_cinz_##name##d1_##accuracy##purec
#endif

namespace ipf::impl::IPF_ISA {

constexpr std::size_t width = IPF_WIDTH;
constexpr double huge = __builtin_inf();

#if IPF_WIDTH == 1
using Pack = double;
using Bits = std::uint64_t;
inline double lane(Pack pack, std::size_t /*index*/) { return pack; }
inline Bits lane_numbers() { return 0; }
inline Pack sqrt(Pack x) { return __builtin_sqrt(x); }
inline Pack fused(Pack a, Pack b, Pack c) { return __builtin_fma(a, b, c); }
inline Bits low_product(Bits a, std::uint32_t b) { return (a & 0xffffffffU) * b; }
#else
using Pack [[gnu::vector_size(8 * IPF_WIDTH)]] = double;
using Bits [[gnu::vector_size(8 * IPF_WIDTH)]] = std::uint64_t;
inline double lane(Pack pack, std::size_t index) { return pack[index]; }
#if IPF_WIDTH == 4
inline Bits lane_numbers() { return Bits{0, 1, 2, 3}; }
inline Pack sqrt(Pack x) { return _mm256_sqrt_pd(x); }
inline Pack fused(Pack a, Pack b, Pack c) { return _mm256_fmadd_pd(a, b, c); }
inline Bits low_product(Bits a, std::uint32_t b) { return Bits(_mm256_mul_epu32(__m256i(a), _mm256_set1_epi64x(b))); }
#else
inline Bits lane_numbers() { return Bits{0, 1, 2, 3, 4, 5, 6, 7}; }
inline Pack sqrt(Pack x) { return _mm512_maskz_sqrt_pd(0xff, x); }
inline Pack fused(Pack a, Pack b, Pack c) { return _mm512_fmadd_pd(a, b, c); }
inline Bits low_product(Bits a, std::uint32_t b) {
  return Bits(_mm512_maskz_mul_epu32(0xff, __m512i(a), _mm512_set1_epi64(b)));
}
#endif
#endif

inline Pack splat(double value) { return value - Pack{}; }
inline Bits to_bits(Pack x) { return __builtin_bit_cast(Bits, x); }
inline Pack from_bits(Bits bits) { return __builtin_bit_cast(Pack, bits); }

inline Pack load(const double* from) {
  Pack pack;
  __builtin_memcpy(&pack, from, sizeof pack);
  return pack;
}
inline void store(double* to, Pack pack) { __builtin_memcpy(to, &pack, sizeof pack); }

inline Pack abs(Pack x) { return from_bits(to_bits(x) & 0x7fffffffffffffffU); }

/// The second operand if either is NaN.
inline Pack larger(Pack a, Pack b) { return a > b ? a : b; }
inline Pack smaller(Pack a, Pack b) { return a < b ? a : b; }

/// A whole number below 2^52 as a double.
inline Pack to_double(Bits whole) { return from_bits(whole | 0x4330000000000000U) - 0x1p52; }

constexpr double rounder = 0x1.8p52;
constexpr double log2_head = 0x1.62e42fee00000p-1;  // exact when multiplied by an exponent
constexpr double log2_tail = 0x1.a39ef35793c76p-33;

// exp and log are written out because a step of a small model is little else, and SLEEF's cost twice as much.

/// For x from -707 to 710: the [6/6] Pade approximant after removing multiples of log 2.
inline Pack exp_of_moderate(Pack x) {
  const Pack shifted = x * 0x1.71547652b82fep0 + rounder;
  const Pack exponent = shifted - rounder;
  const Pack r = (x - exponent * log2_head) - exponent * log2_tail;
  const Pack square = r * r;
  const Pack fourth = square * square;
  const Pack odd = r * ((0.5 + square * (1.0 / 66)) + fourth * (1.0 / 15840));
  const Pack even = (1 + square * (5.0 / 44)) + fourth * (1.0 / 792 + square * (1.0 / 665280));
  const Pack half_scale = from_bits((to_bits(shifted) + 1022U) << 52U);
  return (2 + 4 * odd / (even - odd)) * half_scale;
}

/// Results below 1e-307 are flushed to zero.
inline Pack exp(Pack x) { return x < -707 ? Pack{} : exp_of_moderate(smaller(splat(710), x)); }

/// log(x) - bias log 2 for a positive normal number, by the series of 2 atanh((m - 1) / (m + 1)).
inline Pack log_of_normal(Pack x, Pack bias) {
  constexpr std::uint64_t root_half = 0x3fe6a09e667f3bcdU;
  const Bits centred = to_bits(x) + (0x3ff0000000000000U - root_half);
  const Pack exponent = to_double(centred >> 52U) - (bias + 1023);
  const Pack f = from_bits((centred & 0x000fffffffffffffU) + root_half) - 1;
  const Pack s = f / (f + 2);
  const Pack z = s * s;
  const Pack z2 = z * z;
  const Pack z4 = z2 * z2;
  const Pack low = (2.0 / 3 + z * (2.0 / 5)) + z2 * (2.0 / 7 + z * (2.0 / 9));
  const Pack high = (2.0 / 11 + z * (2.0 / 13)) + z2 * (2.0 / 15 + z * (2.0 / 17)) + z4 * (2.0 / 19);
  return exponent * log2_head + (f - (s * (f - z * (low + z4 * high)) - exponent * log2_tail));
}

inline Pack log(Pack x) {
  const auto tiny = x < 0x1p-1022;
  const Pack ordinary = log_of_normal(tiny ? x * 0x1p54 : x, tiny ? splat(54) : Pack{});
  const Pack below = x == 0 ? splat(-huge) : splat(__builtin_nan(""));
  return x > 0 ? (x < huge ? ordinary : x) : below;
}

// Box and Muller's pair of standard normals is a radius times a direction, each from the low 32 bits of a word.

inline Pack normal_radius(Bits word) {
  return sqrt(-2 * log_of_normal(to_double(word & 0xffffffffU) + 0.5, splat(32)));
}

struct Direction {
  Pack x, y;
};

/// An angle within 45 degrees of one axis; a sign bit and a swap bit spread it over the circle.
inline Direction random_direction(Bits word) {
  const Pack angle = (to_double(word & 0x3fffffffU) - (0x1p29 - 0.5)) * 0x1.921fb54442d18p-30;
  const Pack z = angle * angle;
  const Pack z2 = z * z;
  const Pack series =
      (1 - z * (1.0 / 6)) + z2 * ((1.0 / 120 - z * (1.0 / 5040)) + z2 * (1.0 / 362880 - z * (1.0 / 39916800)));
  const Pack sine = angle * series;
  const Pack cosine = from_bits(to_bits(sqrt(1 - sine * sine)) | ((word >> 31U) << 63U));
  const auto swap = (word & 0x40000000U) != 0;
  return {swap ? sine : cosine, swap ? cosine : sine};
}

/// Philox4x32-10 (Salmon et al. 2011) with one counter in each lane. Only the low half of each word counts.
struct PhiloxWords {
  Bits a, b, c, d;

  void round(std::uint64_t key, std::uint32_t number) {
    const std::uint32_t key_low = static_cast<std::uint32_t>(key) + number * 0x9E3779B9U;
    const std::uint32_t key_high = static_cast<std::uint32_t>(key >> 32U) + number * 0xBB67AE85U;
    const Bits first = low_product(a, 0xD2511F53U);
    const Bits second = low_product(c, 0xCD9E8D57U);
    a = (second >> 32U) ^ b ^ key_low;
    b = second;
    c = (first >> 32U) ^ d ^ key_high;
    d = first;
  }
};

}  // namespace ipf::impl::IPF_ISA

#include <algorithm>
#include <array>
#include <cstdlib>
#include <string_view>
#include <vector>

#include "core/error.hpp"
#include "core/kernel_check.hpp"

namespace ipf::impl {

namespace scalar {
extern const Kernels table;
}
namespace avx2 {
extern const Kernels table;
}
namespace avx512 {
extern const Kernels table;
}

const Kernels* find_kernels(const char* name) {
  const std::string_view wanted = name;
#if defined(__x86_64__)
  if (wanted == "avx512" && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
    return &avx512::table;
  if (wanted == "avx2" && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return &avx2::table;
#endif
  return wanted == "scalar" ? &scalar::table : nullptr;
}

const KernelChoice& kernel_choice() {
  static const KernelChoice choice = [] {
    std::vector candidates{find_kernels("avx512"), find_kernels("avx2"), &scalar::table};
    std::erase(candidates, nullptr);
    const char* name = std::getenv("IPF_SIMD");
    const auto first =
        name != nullptr && *name != 0 ? std::ranges::find(candidates, find_kernels(name)) : candidates.begin();
    if (first == candidates.end()) {
      throw InputError(
          fmt::format("IPF_SIMD={}: this processor lacks it, or it is none of scalar, avx2, avx512; unset it", name));
    }
    return first_sound_kernels({first, candidates.end()}, scalar::table);
  }();
  return choice;
}

const Kernels& kernels() {
  static const Kernels* const chosen = kernel_choice().chosen;
  return *chosen;
}

double apply(Op op, double a, double b, double c) {
  std::array<std::array<double, lane_multiple>, 4> rows{};
  rows[1].fill(a);
  rows[2].fill(b);
  rows[3].fill(c);
  const View bank{rows[0].data(), lane_multiple};
  const Instruction instruction{op, 0, 1, 2, 3};
  kernels().run(&instruction, 1, &bank, lane_multiple);
  return rows[0][0];
}

}  // namespace ipf::impl

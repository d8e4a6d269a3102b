#pragma once

#include <span>
#include <string>

#include "core/kernels.hpp"

namespace ipf::impl {

struct KernelChoice {
  const Kernels* chosen;
  std::string refused;  ///< the names of those that were passed over, if any
};

/// The first candidate whose every kernel gives the reference's bits on a few values; or else the reference. A compiler
/// or a processor that the tests never met may get one wrong.
KernelChoice first_sound_kernels(std::span<const Kernels* const> candidates, const Kernels& reference);

/// How this process came by its `kernels()`.
const KernelChoice& kernel_choice();

}  // namespace ipf::impl

#pragma once

#include <memory>
#include <span>
#include <vector>

#include "core/kernels.hpp"

namespace ipf::impl {

/// Instructions turned into AVX2 or AVX-512 machine code, which keeps values in registers where `Kernels::run` would
/// store and load each one. The operations, and so the bits, are the same. Without those, or where the system forbids
/// new code, it leaves everything to `Kernels::run`, as it always does the elementary functions.
class NativeCode {
 public:
  /// What is left in `temporary_bank` after a run is unspecified.
  NativeCode(std::span<const Instruction> code, std::uint32_t temporary_bank);
  ~NativeCode();
  NativeCode(const NativeCode&) = delete;
  NativeCode& operator=(const NativeCode&) = delete;

  /// `code` must be what it was made from.
  void run(const Instruction* code, const View* banks, std::size_t lanes) const;

 private:
  class Assembler;
  struct Segment {
    std::size_t first, length;
    void (*function)(const View* banks, std::size_t lanes);  ///< null to interpret
  };

  std::unique_ptr<Assembler> assembler_;
  std::vector<Segment> segments_;
};

}  // namespace ipf::impl

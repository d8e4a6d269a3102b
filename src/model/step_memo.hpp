#pragma once

#include <map>

#include "model/equations.hpp"
#include "model/observation.hpp"
#include "model/program.hpp"

namespace ipf::impl {

/// What all particles share at each recent step: the forcings, and whatever follows from them and the time. Every batch
/// passes through the same steps, and would otherwise work it out again.
class StepMemo {
 public:
  /// Whether there is anything to remember.
  static bool serves(const Program& step, const Equations& equations) {
    return !equations.spec.plugin && (!equations.spec.forcings.empty() || step.reads(Symbols::time_slot));
  }

  const Block& shared_for(const Step& step, Program& program, Equations& equations);

 private:
  std::map<std::tuple<double, double, bool>, Block> known_;
  std::size_t parameter_changes_ = 0;
};

}  // namespace ipf::impl

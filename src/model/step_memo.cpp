#include "model/step_memo.hpp"

#include <utility>

namespace ipf::impl {

const Block& StepMemo::shared_for(const Step& step, Program& program, Equations& equations) {
  if (std::exchange(parameter_changes_, equations.parameter_changes) != equations.parameter_changes) known_.clear();
  const std::tuple key(step.time, step.length, step.follows_data);
  if (const auto found = known_.find(key); found != known_.end()) return found->second;
  equations.enter_step(step);
  const Block& shared = program.shared_for(equations.uniforms);
  constexpr std::size_t most_rows = 1U << 15U;
  if ((known_.size() + 1) * (shared.rows() + 1) <= most_rows) return known_[key] = shared;
  if (known_.empty()) return shared;
  auto oldest = known_.extract(known_.begin());
  oldest.key() = key;
  oldest.mapped() = shared;
  return known_.insert(std::move(oldest)).position->second;
}

}  // namespace ipf::impl

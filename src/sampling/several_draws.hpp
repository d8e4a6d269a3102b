#pragma once

#include "sampling/free_run.hpp"

namespace ipf::impl {

/// Runs each particle freely several times, and keeps one of the runs. It needs no derivatives, and costs only those
/// runs.
class SeveralDraws {
 public:
  SeveralDraws(const Model& model, FreeRun& free_run) : model_(model), free_run_(free_run) {}

  /// As `FreeRun::propose`, which it is for one draw.
  void propose(std::span<const Step> steps, std::size_t draws, const Batch& batch, const RandomStream& stream,
               double* log_increments, View noises);

 private:
  const Model& model_;
  FreeRun& free_run_;
  Block starts_, states_, noises_, increments_;
};

}  // namespace ipf::impl

#pragma once

#include "model/evaluation/stepper.hpp"

namespace ipf::impl {

/// Runs the model once through the observations' times, and replaces each value in them by a simulated one.
/// `start` is the state before the initial draw, in lane 0. Returns the true state at each time.
std::vector<std::vector<double>> simulate(Stepper& stepper, const Parameters& parameters,
                                          std::span<Observation> observations, std::uint64_t seed, Block start,
                                          SharedFile restart = {}, const std::function<bool()>& wants_stop = {});

/// Refuses a model that has an observation which cannot be drawn.
void check_can_simulate(const Model& model);

}  // namespace ipf::impl

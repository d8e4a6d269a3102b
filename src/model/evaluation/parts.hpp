#pragma once

// Models made from another: the parts into which its noises separate, and a stand-in without heavy tails.

#include "model/evaluation/unrolled.hpp"

namespace ipf::impl {

/// The kind of a stretch of steps, which decides what its noises can reach.
struct StretchKind {
  bool initial = false;   ///< it begins with the initial draw
  std::size_t steps = 0;  ///< in time: 0, 1, or 2 for any more

  bool operator<(const StretchKind& other) const {
    return std::pair(initial, steps) < std::pair(other.initial, other.steps);
  }
};

/// Some channels, with the noises that reach them and the states that they need on the way.
struct ModelPart {
  Unrolled model;
  std::vector<std::size_t> states;                 ///< their rows in the whole model
  std::array<std::vector<std::size_t>, 2> noises;  ///< likewise: of the step, then of the initial draw
};

/// Parts that share no noise, so that F is the sum of theirs; none if there are not two. They may share states that
/// no noise reaches. Past `most` parts, each holds several that could be separated.
std::vector<ModelPart> separate(const Unrolled& model, StretchKind kind, std::size_t most);

/// The normal distribution that fits the peak of a channel whose tails may be heavy: Student's t, or a user's density
/// of the difference between the value and some function of the states.
std::optional<Distribution> normal_at_peak(const Channel& channel);

/// The model with every such channel made normal, which therefore believes each value, however far out.
Unrolled without_heavy_tails(const Unrolled& model);

}  // namespace ipf::impl

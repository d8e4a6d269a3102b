#pragma once

#include "inference/surface.hpp"

namespace ipf::impl {

struct Hill {
  Surface::Point top;
  double height;
};

enum class Effort : std::uint8_t { brief, thorough };

/// Goes uphill with fixed random numbers: by slopes if the surface is exact, and otherwise by a simplex whose sides
/// are at first `first_step` long.
Hill climb(Surface& surface, const Surface::Point& from, Detail detail, Effort effort, double first_step);

/// By a wide simplex, which also gets over steps and kinks, and off ground where the model fails.
Hill climb_without_slopes(Surface& surface, const Surface::Point& from);

}  // namespace ipf::impl

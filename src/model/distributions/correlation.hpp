#pragma once

#include "model/arrays/arrays.hpp"
#include "model/language/axes.hpp"

namespace ipf::impl {

/// Standard normals on some axes, made from noises that are added to `noise_count`. Two at a distance d have the
/// correlation exp(-d^2 / (2 length^2)), and with a length of 0 they are independent.
ArrayId normal_field(Arrays& arrays, const Axes& axes, double length, std::size_t& noise_count);

}  // namespace ipf::impl

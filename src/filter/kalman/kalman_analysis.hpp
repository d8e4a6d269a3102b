#pragma once

// filter/kalman/ is the exact filter and smoother for linear Gaussian problems. Every rank does the same arithmetic.

#include "filter/analysis/traits.hpp"

namespace ipf::impl {

extern const MethodTraits kalman_traits;

}  // namespace ipf::impl

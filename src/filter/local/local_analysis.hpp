#pragma once

#include "filter/analysis/traits.hpp"

namespace ipf::impl {

/// Of the methods `local` and `letkf`.
extern const MethodTraits local_traits;

}  // namespace ipf::impl

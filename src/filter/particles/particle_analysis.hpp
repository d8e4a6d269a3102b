#pragma once

// The particle methods. The state's distribution is a set of weighted samples. The bootstrap filter draws each from
// the model and weighs it by the data; the implicit filter steers it toward the data, and corrects the weight.

#include "filter/analysis/traits.hpp"

namespace ipf::impl {

extern const MethodTraits implicit_traits, bootstrap_traits;

}  // namespace ipf::impl

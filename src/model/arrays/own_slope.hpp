#pragma once

#include "model/arrays/arrays.hpp"

namespace ipf::impl {

/// The derivative of an element's formula by one element of an array of states, through all the arrays that it reads.
Expr slope_by_element(Arrays& arrays, Expr formula, ArrayId states, Expr place);

}  // namespace ipf::impl

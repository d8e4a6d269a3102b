#pragma once

#include <functional>

#include "model/language/syntax.hpp"

namespace ipf::impl {

/// The log-density of a parameter's prior; zero everywhere if the formula is empty.
std::function<double(double)> log_prior(const Formula& prior);

}  // namespace ipf::impl

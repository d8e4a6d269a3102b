#pragma once

#include "config/config.hpp"

namespace ipf::impl {

/// Refuses a model that would pass the limit on operations, without building it: two versions with much shorter arrays
/// show how it grows. `with_solver` counts the derivatives that the filter would need too.
void refuse_if_too_large(const Config& config, bool with_solver);

}  // namespace ipf::impl

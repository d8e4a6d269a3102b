#pragma once

#include "inference/setup.hpp"

namespace ipf::impl {

/// What the steps or the resets may get wrong at the data's times. Collective; all ranks get the root's.
std::vector<Diagnostic> cautions_about_time(Setup& setup, const Data& data, Communicator& communicator);

}  // namespace ipf::impl

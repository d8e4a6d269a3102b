#pragma once

// The particle methods. The state's distribution is a set of weighted samples. The bootstrap filter draws each from
// the model and weighs it by the data; the implicit filter steers it toward the data, and corrects the weight.

#include <memory>

#include "filter/analysis/analysis.hpp"

namespace ipf::impl {

std::unique_ptr<Analysis> make_particle_analysis(FilterParts& parts);

}  // namespace ipf::impl

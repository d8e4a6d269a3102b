#pragma once

#include "filter/particles/population/population.hpp"
#include "filter/particles/rejuvenation/past.hpp"

namespace ipf::impl {

/// Moves reach only where the particles already are, so a mode that was once negligible stays lost when later data
/// favour it. This draws as many *scouts* as there are particles, from the model alone, and runs them over the whole
/// past. If those that began far from all the particles hold a fair share of the likelihood, they join the ensemble,
/// and that share is added to it. Returns whether they did. Collective.
bool send_scouts(FilterParts& parts, Population& population, Past& past, const RandomStream& seeds);

/// Whether scouts find far more likelihood than the particles did. These need not have kept their pasts. Collective.
bool scouts_find_more(FilterParts& parts, Population& population, Past& past, const RandomStream& seeds);

}  // namespace ipf::impl

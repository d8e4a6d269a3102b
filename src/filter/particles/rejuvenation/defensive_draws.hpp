#pragma once

#include "filter/particles/rejuvenation/past.hpp"

namespace ipf::impl {

/// Moves stay near the particles, so a mode that was once negligible stays lost when later data favour it. This makes
/// as many *defensive draws* as there are particles, from the model alone, and runs them over the whole past. If those
/// that began far from all the particles hold a fair share of the likelihood, they join the ensemble, and that share is
/// added to it. Returns whether they did. Collective.
bool add_defensive_draws(FilterParts& parts, Population& population, Past& past, const RandomStream& seeds);

/// Whether defensive draws find far more likelihood than the particles, which need not keep their pasts. Collective.
bool defensive_draws_find_more(FilterParts& parts, Population& population, Past& past, const RandomStream& seeds);

}  // namespace ipf::impl

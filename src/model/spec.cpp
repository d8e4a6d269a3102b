#include "model/spec.hpp"

#include <algorithm>

namespace ipf::impl {

double ForcingSpec::at(double time) const {
  const auto after = static_cast<std::size_t>(std::upper_bound(times.begin(), times.end(), time) - times.begin());
  if (after == 0) return values.front();
  if (after == times.size()) return values.back();
  const double share = (time - times[after - 1]) / (times[after] - times[after - 1]);
  return values[after - 1] + share * (values[after] - values[after - 1]);
}

}  // namespace ipf::impl

#pragma once

// What a stored number was before it was rounded.

namespace ipf::impl {

/// Half a unit in the last decimal place of the shortest spelling. A whole number counts as exact.
double decimal_precision(double value);

/// The gap between neighbouring single-precision numbers of this size.
double single_precision(double value);

/// The shortest decimal that rounds to the same single-precision number: 0.1 for 0.10000000149.
double shortest_in_single(double value);

/// Without the last digits, where arithmetic leaves its rounding: 0.3 for 0.30000000000000004.
double without_rounding(double value);

}  // namespace ipf::impl

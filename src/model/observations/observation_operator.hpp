#pragma once

#include "model/observations/observed.hpp"

namespace ipf::impl {

/// An observation as an ensemble filter sees it. The states reach each value through one number, or a few, which are
/// its *carriers*: an affine function of the states if there is one, and otherwise the distribution's arguments.
struct ObservationOperator {
  /// A state that the observation reads, and how much that counts for its position.
  struct Reading {
    ArrayId states;
    Exprs indices;  ///< the observation's, then any sum's
    Expr place, weight;
    std::optional<std::size_t> quantity;  ///< holds the place, if that varies
  };

  /// With `as_normal` the carriers are the value's mean and variance, whatever its distribution. The new formulas go
  /// into `arrays`, which is a copy of the model's.
  ObservationOperator(Arrays& arrays, const Observed& given, bool as_normal);

  const Observed* observed;
  bool is_normal;    ///< so that the first carrier is the mean, of the logarithm for a lognormal
  Exprs quantities;  ///< what is worked out for each member: the carriers, then places
  std::size_t carriers = 0;
  /// These read carrier k of element e as the external input k * size + e.
  Expr neg_log_density, mean, variance;
  std::vector<Reading> readings;

 private:
  void find_readings(Arrays& arrays, Expr formula, const Exprs& indices);
};

}  // namespace ipf::impl

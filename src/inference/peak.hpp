#pragma once

#include "inference/surface.hpp"

namespace ipf::impl {

/// A top with its curvature.
struct Peak {
  Surface::Point top;
  Eigen::MatrixXd axes;  ///< a root of the covariance, which is the inverse of the curvature
  bool is_pinned;        ///< whether both have settled
};

/// Newton's method with central differences, for an exact surface and from a point near the top.
Peak difference_peak(Surface& surface, const Surface::Point& near, std::size_t rounds);

}  // namespace ipf::impl

#include "inference/peak.hpp"

#include <Eigen/Eigenvalues>

namespace ipf::impl {
namespace {

using Point = Surface::Point;

/// The heights at the top plus and minus each offset, as their half differences and the falls of their means.
std::pair<Point, Point> probe_both_ways(Surface& surface, const Point& top, double level,
                                        const std::vector<Point>& offsets) {
  std::vector<Point> points;
  for (const Point& offset : offsets) points.insert(points.end(), {top + offset, top - offset});
  const std::vector<double> heights = surface.fixed_heights(points);
  const Eigen::Map<const Eigen::Matrix2Xd> sides(heights.data(), 2, std::ssize(offsets));
  return {(sides.row(0) - sides.row(1)).transpose() / 2, level - (sides.row(0) + sides.row(1)).transpose().array() / 2};
}

/// The slope and the curvature along the peak's axes.
std::pair<Point, Eigen::MatrixXd> differences(Surface& surface, const Peak& peak, double level) {
  constexpr double h = 0.01;  // standard errors
  const Eigen::Index d = peak.top.size();
  std::vector<Point> offsets;
  for (Eigen::Index i = 0; i < d; ++i) offsets.emplace_back(h * peak.axes.col(i));
  for (Eigen::Index i = 0; i < d; ++i) {
    for (Eigen::Index j = 0; j < i; ++j) offsets.emplace_back(h * (peak.axes.col(i) + peak.axes.col(j)));
  }
  const auto [rises, falls] = probe_both_ways(surface, peak.top, level, offsets);
  Eigen::MatrixXd curvature = (2 * falls.head(d)).asDiagonal();
  for (Eigen::Index i = 0, next = d; i < d; ++i) {
    for (Eigen::Index j = 0; j < i; ++j) curvature(i, j) = curvature(j, i) = falls[next++] - falls[i] - falls[j];
  }
  return {rises.head(d) / h, curvature / (h * h)};
}

/// At a kink, differences find a curvature that the surface does not have one standard error away.
bool falls_as_foretold(Surface& surface, const Peak& peak, double level) {
  std::vector<Point> offsets;
  for (Eigen::Index i = 0; i < peak.top.size(); ++i) offsets.emplace_back(peak.axes.col(i));
  return probe_both_ways(surface, peak.top, level, offsets).second.minCoeff() > 0.15;  // a quadratic's is 0.5
}

}  // namespace

Peak difference_peak(Surface& surface, const Point& near, std::size_t rounds) {
  Peak peak{near, surface.widths(near).asDiagonal(), false};
  double level = surface.height(near);
  for (std::size_t round = 0; round < rounds; ++round) {
    const auto [slope, curvature] = differences(surface, peak, level);
    if (!curvature.allFinite()) {
      peak.axes *= 0.1;
      continue;
    }
    const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> principal(curvature);
    const Point scales = principal.eigenvalues().cwiseAbs().cwiseMax(1e-3).cwiseSqrt().cwiseInverse();
    const Point along = principal.eigenvectors().transpose().lazyProduct(slope).cwiseProduct(scales);
    peak.axes = Eigen::MatrixXd(peak.axes.lazyProduct(principal.eigenvectors())) * scales.asDiagonal();
    for (Eigen::Index k = 0; k < near.size(); ++k)
      peak.axes.col(k) *= std::min(1.0, 4 / peak.axes.col(k).norm());  // on a plateau
    Point step = peak.axes.lazyProduct(along) / std::max(1.0, along.norm());
    for (int attempt = 0; attempt < 6; ++attempt, step *= 0.3) {
      if (const double height = surface.height(peak.top + step); height > level) {
        peak.top += step;
        level = height;
        break;
      }
    }
    if (scales.minCoeff() > 0.8 && scales.maxCoeff() < 1.25 && along.norm() < 1e-3) {
      peak.is_pinned = falls_as_foretold(surface, peak, level);
      break;
    }
  }
  return peak;
}

}  // namespace ipf::impl

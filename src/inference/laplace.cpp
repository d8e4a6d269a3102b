#include <Eigen/Eigenvalues>

#include "inference/modes.hpp"

namespace ipf::impl {
namespace {

/// The heights at the maximum plus and minus each offset, as their half differences and the falls of their means.
std::pair<Point, Point> probe_both_ways(Surface& surface, const Point& maximum, double level,
                                        const std::vector<Point>& offsets) {
  std::vector<Point> points;
  for (const Point& offset : offsets) points.insert(points.end(), {maximum + offset, maximum - offset});
  const std::vector<double> heights = surface.fixed_heights(points);
  const Eigen::Map<const Eigen::Matrix2Xd> sides(heights.data(), 2, std::ssize(offsets));
  return {(sides.row(0) - sides.row(1)).transpose() / 2, level - (sides.row(0) + sides.row(1)).transpose().array() / 2};
}

/// The slope and the curvature along the approximation's axes.
std::pair<Point, Eigen::MatrixXd> differences(Surface& surface, const Laplace& laplace, double level) {
  constexpr double h = 0.01;  // standard errors
  const Eigen::Index d = laplace.point.size();
  std::vector<Point> offsets;
  for (Eigen::Index i = 0; i < d; ++i) offsets.emplace_back(h * laplace.axes.col(i));
  for (Eigen::Index i = 0; i < d; ++i) {
    for (Eigen::Index j = 0; j < i; ++j) offsets.emplace_back(h * (laplace.axes.col(i) + laplace.axes.col(j)));
  }
  const auto [rises, falls] = probe_both_ways(surface, laplace.point, level, offsets);
  Eigen::MatrixXd curvature = (2 * falls.head(d)).asDiagonal();
  for (Eigen::Index i = 0, next = d; i < d; ++i) {
    for (Eigen::Index j = 0; j < i; ++j) curvature(i, j) = curvature(j, i) = falls[next++] - falls[i] - falls[j];
  }
  return {rises.head(d) / h, curvature / (h * h)};
}

/// At a kink, differences find a curvature that the surface does not have one standard error away.
bool falls_as_foretold(Surface& surface, const Laplace& laplace, double level) {
  constexpr double least_fall = 0.15;  // a quadratic's is 0.5
  std::vector<Point> offsets;
  for (Eigen::Index i = 0; i < laplace.point.size(); ++i) offsets.emplace_back(laplace.axes.col(i));
  return probe_both_ways(surface, laplace.point, level, offsets).second.minCoeff() > least_fall;
}

}  // namespace

Laplace laplace_by_differences(Surface& surface, const Point& near, std::size_t rounds) {
  constexpr double least_curvature = 1e-3, longest_axis = 4;  // these keep the axes finite on a plateau
  constexpr double least_scale = 0.8, most_scale = 1.25;      // axes that a round changes by less have settled
  constexpr double tolerance = 1e-3;                          // of the Newton step, in standard errors
  constexpr double shrink = 0.3;                              // of a step that does not rise
  constexpr int most_backtracks = 6;
  Laplace laplace{near, surface.widths(near).asDiagonal(), false};
  double level = surface.height(near);
  for (std::size_t round = 0; round < rounds; ++round) {
    const auto [slope, curvature] = differences(surface, laplace, level);
    if (!curvature.allFinite()) {
      laplace.axes *= 0.1;
      continue;
    }
    const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> principal(curvature);
    const Point scales = principal.eigenvalues().cwiseAbs().cwiseMax(least_curvature).cwiseSqrt().cwiseInverse();
    const Point along = principal.eigenvectors().transpose().lazyProduct(slope).cwiseProduct(scales);
    laplace.axes = Eigen::MatrixXd(laplace.axes.lazyProduct(principal.eigenvectors())) * scales.asDiagonal();
    for (Eigen::Index k = 0; k < near.size(); ++k)
      laplace.axes.col(k) *= std::min(1.0, longest_axis / laplace.axes.col(k).norm());
    Point step = laplace.axes.lazyProduct(along) / std::max(1.0, along.norm());
    for (int attempt = 0; attempt < most_backtracks; ++attempt, step *= shrink) {
      if (const double height = surface.height(laplace.point + step); height > level) {
        laplace.point += step;
        level = height;
        break;
      }
    }
    if (scales.minCoeff() > least_scale && scales.maxCoeff() < most_scale && along.norm() < tolerance) {
      laplace.converged = falls_as_foretold(surface, laplace, level);
      break;
    }
  }
  return laplace;
}

}  // namespace ipf::impl

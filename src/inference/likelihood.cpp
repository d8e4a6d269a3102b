// Maximum likelihood. A particle likelihood is rough even with fixed random numbers, so a search only gets near the
// maximum. From there, quadratics fitted by least squares to many independent runs find the maximum and its curvature.
// An exact likelihood is differenced.
#include <Eigen/Cholesky>
#include <Eigen/Eigenvalues>
#include <numbers>

#include "inference/modes.hpp"

namespace ipf::impl {
namespace {

using Eigen::Index;
using Eigen::MatrixXd;

constexpr std::size_t runs_for_a_height = 16;  // their mean has a quarter of the noise of one

/// height = level + slope'u - u' curvature u / 2
struct Quadratic {
  double level;
  Point slope;
  MatrixXd curvature;
  double slope_variance;  ///< summed over the axes
};

Point features(const Point& u) {
  Point row(1 + u.size() + u.size() * (u.size() + 1) / 2);
  Index next = 0;
  row[next++] = 1;
  for (Index i = 0; i < u.size(); ++i) row[next++] = u[i];
  for (Index i = 0; i < u.size(); ++i) {
    for (Index j = 0; j <= i; ++j) row[next++] = u[i] * u[j] * (i == j ? -0.5 : -1);
  }
  return row;
}

Quadratic regress(const std::vector<Point>& design, const std::vector<double>& heights) {
  const Index d = design[0].size();
  const Index terms = features(design[0]).size();
  MatrixXd normal = MatrixXd::Zero(terms, terms);
  Point projected = Point::Zero(terms);
  for (std::size_t k = 0; k < design.size(); ++k) {
    const Point row = features(design[k]);
    normal += row.lazyProduct(row.transpose());
    projected += row * heights[k];
  }
  const Eigen::LLT<MatrixXd> factors(normal);
  const Point coefficients = factors.solve(projected);
  RunningMoments residuals;
  for (std::size_t k = 0; k < design.size(); ++k) residuals.add(heights[k] - features(design[k]).dot(coefficients));
  Quadratic fitted{coefficients[0], coefficients.segment(1, d), MatrixXd(d, d), 0};
  for (Index i = 0, next = 1 + d; i < d; ++i) {
    for (Index j = 0; j <= i; ++j) fitted.curvature(i, j) = fitted.curvature(j, i) = coefficients[next++];
    fitted.slope_variance += residuals.sd() * residuals.sd() * factors.solve(Point(Point::Unit(terms, 1 + i)))[1 + i];
  }
  return fitted;
}

/// Opposite pairs on a sphere, and a fifth of the points at its centre.
std::vector<Point> design_points(const Surface& surface, std::size_t round, Index d, double radius) {
  const auto pairs = static_cast<std::size_t>(16 + 3 * d * (d + 1));
  std::vector<Point> design(pairs / 2, Point::Zero(d));
  for (std::size_t k = 0; k < pairs; ++k) {
    const Point u = radius * surface.random_direction(round, k).normalized();
    design.insert(design.end(), {u, -u});
  }
  return design;
}

/// Whether the likelihood on the nearer bound is as high as at the estimate.
bool is_on_bound(Surface& surface, const Point& centre, const RunningMoments& height, Index axis) {
  constexpr double near = 3;       // within 5% of the range
  constexpr double to_bound = 20;  // a logit this much farther out is on the bound, for all purposes
  constexpr double slack = 0.05;   // in height, beside two standard errors of the difference
  if (std::abs(centre[axis]) < near) return false;
  Point edge = centre;
  edge[axis] += std::copysign(to_bound, centre[axis]);
  const RunningMoments there = surface.repeated_height(edge, runs_for_a_height);
  return there.mean() >
         height.mean() - slack - 2 * std::min(height.standard_error(), there.standard_error()) * std::numbers::sqrt2;
}

Laplace laplace_by_regression(Surface& surface, Point centre, std::size_t rounds,
                              std::vector<FitResult::TraceRow>& trace) {
  constexpr double longest_step = 2.4;                       // in standard errors
  constexpr double least_curvature = 0.3, longest_axis = 3;  // these keep the design from spreading over a plateau
  constexpr double flattest = 0.6, steepest = 1.7;           // the curvatures are 1 once the axes are right
  constexpr double tolerance = 0.1;                          // of the squared error of the mode, in standard errors
  MatrixXd axes = surface.widths(centre).asDiagonal();
  // In standard errors: wide enough to rise above the noise, and no wider, since skew biases a wide design.
  constexpr double least_radius = 0.5, most_radius = 1.6, radius_per_root_noise = 2.6;
  const double noise = surface.repeated_height(centre, runs_for_a_height).sd();
  const double radius = std::max(least_radius, std::min(most_radius, radius_per_root_noise * std::sqrt(noise)));
  for (std::size_t round = 0; round < rounds; ++round) {
    const std::vector<Point> design = design_points(surface, round, centre.size(), radius);
    std::vector<Point> points;
    for (const Point& u : design) points.emplace_back(centre + axes.lazyProduct(u));
    const std::vector<double> heights = surface.heights(points);
    if (std::ranges::min(heights) == -infinity) {
      axes *= 0.5;
      continue;
    }
    const Quadratic fitted = regress(design, heights);
    const Eigen::SelfAdjointEigenSolver<MatrixXd> principal(fitted.curvature);
    const Point curvatures = principal.eigenvalues().cwiseMax(least_curvature);
    const Point along = principal.eigenvectors().transpose().lazyProduct(fitted.slope).cwiseQuotient(curvatures);
    const Point step = principal.eigenvectors().lazyProduct(along) * std::min(1.0, longest_step / along.norm());
    centre += axes.lazyProduct(step);
    axes = MatrixXd(axes.lazyProduct(principal.eigenvectors())) * curvatures.cwiseSqrt().cwiseInverse().asDiagonal();
    for (Index k = 0; k < centre.size(); ++k) axes.row(k) *= std::min(1.0, longest_axis / axes.row(k).norm());
    trace.push_back({trace.size(), 0, surface.values(centre), fitted.level});
    if (principal.eigenvalues().minCoeff() > flattest && principal.eigenvalues().maxCoeff() < steepest &&
        step.squaredNorm() < tolerance + 2 * fitted.slope_variance && fitted.slope_variance < tolerance)
      return {centre, axes, true};
  }
  return {centre, axes, false};
}

Laplace refine(Surface& surface, const Point& near, std::size_t rounds, std::vector<FitResult::TraceRow>& trace) {
  if (!surface.is_exact()) return laplace_by_regression(surface, near, rounds, trace);
  Laplace laplace = laplace_by_differences(surface, near, rounds);
  const double height = surface.height(laplace.point);
  if (!laplace.converged) {
    // Kinks and steps defeat differences, but not a quadratic through points that lie far apart.
    std::vector<FitResult::TraceRow> unused;
    const Laplace broad = laplace_by_regression(surface, laplace.point, rounds, unused);
    if (broad.converged)
      laplace = {surface.height(broad.point) > height ? broad.point : laplace.point, broad.axes, true};
  }
  trace.push_back({trace.size(), 0, surface.values(laplace.point), surface.height(laplace.point)});
  return laplace;
}

/// Warns of a second mode that the data cannot tell from the first.
std::optional<Diagnostic> review_rivals(const Surface& surface, const std::vector<Mode>& modes) {
  constexpr double margin = 2;  // in height: about that of a likelihood-ratio test at 95%
  const auto is_rival = [&](const Mode& mode) { return mode.height > modes[0].height - margin; };
  if (modes.size() < 2 || !is_rival(modes[1])) return std::nullopt;
  return Diagnostic{
      "second top",
      fmt::format("a second top is about as high, at {}, with a log-likelihood of {:.2f} against {:.2f} ({} such tops "
                  "were found in all); the standard errors describe only the first. Narrow the bounds to the one that "
                  "you mean, or weigh them all with fit.method = \"metropolis\"",
                  surface.describe(modes[1].point), modes[1].height, modes[0].height,
                  std::ranges::count_if(modes, is_rival)),
      Trust::doubtful};
}

}  // namespace

FitResult maximise_likelihood(FitProblem& problem) {
  constexpr std::size_t default_rounds = 10;
  FitResult result;
  Surface surface(problem, false);
  const std::vector<Mode> modes = find_modes(problem, surface, result.trace);
  if (const std::optional<Diagnostic> rival = review_rivals(surface, modes)) result.diagnostics.push_back(*rival);
  const auto [centre, axes, converged] =
      refine(surface, modes[0].point, problem.settings.iterations.value_or(default_rounds), result.trace);
  if (!converged) {
    result.doubt =
        "the top was not pinned down; raise fit.iterations, or fit fewer parameters: the data may not tell these apart";
  }
  const RunningMoments height = surface.repeated_height(centre, runs_for_a_height);
  constexpr double most_noise = 2, suspect_noise = 1;  // the lower is enough to explain a failure to converge
  if (height.sd() > (result.doubt.empty() ? most_noise : suspect_noise))
    result.doubt = fmt::format("the log-likelihood varies by {:.1f} from run to run; use more particles", height.sd());
  for (Index k = 0; const FitParameter& parameter : problem.settings.parameters) {
    if (is_on_bound(surface, centre, height, k++))
      result.doubt = fmt::format("{} ended on a bound; widen the bounds, or fix it there", parameter.name);
  }
  const Point errors = axes.rowwise().norm().cwiseProduct(surface.slopes(centre));
  for (Index k = 0; const double value : surface.values(centre)) {
    result.parameters.push_back(
        {{"estimate", value}, {"standard_error", result.doubt.empty() ? errors[k++] : not_a_number}});
  }
  result.best = surface.values(centre);
  result.figures = {{"log_likelihood", height.mean()}, {"log_likelihood_sd", height.sd()}};
  return result;
}

}  // namespace ipf::impl

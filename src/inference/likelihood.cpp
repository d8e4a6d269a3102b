// Maximum likelihood. A particle likelihood is rough even with fixed random numbers, so a search only gets near the
// top. From there, quadratics fitted by least squares to many independent runs find the top and its curvature. An
// exact likelihood is differenced.
#include <Eigen/Cholesky>
#include <Eigen/Eigenvalues>
#include <numbers>

#include "inference/hills.hpp"
#include "inference/peak.hpp"

namespace ipf::impl {
namespace {

using Eigen::Index;
using Eigen::MatrixXd;
using Point = Surface::Point;

constexpr double longest_step = 2.4;  // standard errors

/// height = top + slope'u - u' curvature u / 2
struct Quadratic {
  double top;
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

constexpr std::size_t runs_for_a_height = 16;

/// Whether the likelihood on the nearer bound is as high as at the estimate.
bool is_on_bound(Surface& surface, const Point& centre, const RunningMoments& top, Index axis) {
  constexpr double near = 3;  // within 5% of the range
  if (std::abs(centre[axis]) < near) return false;
  Point edge = centre;
  edge[axis] += std::copysign(20, centre[axis]);
  const RunningMoments there = surface.repeated_height(edge, runs_for_a_height);
  return there.mean() >
         top.mean() - 0.05 - 2 * std::min(top.standard_error(), there.standard_error()) * std::numbers::sqrt2;
}

Peak regress_peak(Surface& surface, Point centre, std::size_t rounds, std::vector<FitResult::TraceRow>& trace) {
  MatrixXd axes = surface.widths(centre).asDiagonal();
  // In standard errors: wide enough to rise above the noise, and no wider, since skew biases a wide design.
  const double noise = surface.repeated_height(centre, runs_for_a_height).sd();
  const double radius = std::max(0.5, std::min(1.6, 2.6 * std::sqrt(noise)));
  for (std::size_t round = 0; round < rounds; ++round) {
    const std::vector<Point> design = design_points(surface, round, centre.size(), radius);
    std::vector<Point> points;
    points.reserve(design.size());
    for (const Point& u : design) points.emplace_back(centre + axes.lazyProduct(u));
    const std::vector<double> heights = surface.heights(points);
    if (std::ranges::min(heights) == -infinity) {
      axes *= 0.5;
      continue;
    }
    const Quadratic fitted = regress(design, heights);
    const Eigen::SelfAdjointEigenSolver<MatrixXd> principal(fitted.curvature);
    const Point curvatures = principal.eigenvalues().cwiseMax(0.3);
    const Point along = principal.eigenvectors().transpose().lazyProduct(fitted.slope).cwiseQuotient(curvatures);
    const Point step = principal.eigenvectors().lazyProduct(along) * std::min(1.0, longest_step / along.norm());
    centre += axes.lazyProduct(step);
    axes = MatrixXd(axes.lazyProduct(principal.eigenvectors())) * curvatures.cwiseSqrt().cwiseInverse().asDiagonal();
    for (Index k = 0; k < centre.size(); ++k) axes.row(k) *= std::min(1.0, 3 / axes.row(k).norm());  // on a plateau
    trace.push_back({trace.size(), 0, surface.values(centre), fitted.top});
    const bool well_scaled = principal.eigenvalues().minCoeff() > 0.6 && principal.eigenvalues().maxCoeff() < 1.7;
    if (well_scaled && step.squaredNorm() < 0.1 + 2 * fitted.slope_variance && fitted.slope_variance < 0.1)
      return {centre, axes, true};
  }
  return {centre, axes, false};
}

Peak pin_down(Surface& surface, const Point& near, std::size_t rounds, std::vector<FitResult::TraceRow>& trace) {
  if (!surface.is_exact()) return regress_peak(surface, near, rounds, trace);
  Peak peak = difference_peak(surface, near, rounds);
  const double height = surface.height(peak.top);
  if (!peak.is_pinned) {
    // Kinks and steps defeat differences, but not a quadratic through points that lie far apart.
    std::vector<FitResult::TraceRow> unused;
    const Peak broad = regress_peak(surface, peak.top, rounds, unused);
    if (broad.is_pinned) peak = {surface.height(broad.top) > height ? broad.top : peak.top, broad.axes, true};
  }
  trace.push_back({trace.size(), 0, surface.values(peak.top), surface.height(peak.top)});
  return peak;
}

/// A hill whose top a likelihood-ratio test at 95% could not tell from the first's.
std::optional<Diagnostic> review_rivals(const Surface& surface, const std::vector<Hill>& hills) {
  const auto is_rival = [&](const Hill& hill) { return hill.height > hills[0].height - 2; };
  if (hills.size() < 2 || !is_rival(hills[1])) return std::nullopt;
  return Diagnostic{
      "second top",
      fmt::format("a second top is about as high, at {}, with a log-likelihood of {:.2f} against {:.2f} ({} such tops "
                  "were found in all); the standard errors describe only the first. Narrow the bounds to the one that "
                  "you mean, or weigh them all with fit.method = \"metropolis\"",
                  surface.describe(hills[1].top), hills[1].height, hills[0].height,
                  std::ranges::count_if(hills, is_rival)),
      Trust::doubtful};
}

}  // namespace

FitResult maximise_likelihood(FitProblem& problem) {
  FitResult result;
  Surface surface(problem, false);
  const std::vector<Hill> hills = find_hills(problem, surface, result.trace);
  if (const std::optional<Diagnostic> rival = review_rivals(surface, hills)) result.diagnostics.push_back(*rival);
  const auto [centre, axes, is_pinned] =
      pin_down(surface, hills[0].top, problem.settings.iterations.value_or(10), result.trace);
  if (!is_pinned) {
    result.doubt =
        "the top was not pinned down; raise fit.iterations, or fit fewer parameters: the data may not tell these apart";
  }
  const RunningMoments top = surface.repeated_height(centre, runs_for_a_height);
  if (top.sd() > (result.doubt.empty() ? 2 : 1))
    result.doubt = fmt::format("the log-likelihood varies by {:.1f} from run to run; use more particles", top.sd());
  for (Index k = 0; const FitParameter& parameter : problem.settings.parameters) {
    if (is_on_bound(surface, centre, top, k++))
      result.doubt = fmt::format("{} ended on a bound; widen the bounds, or fix it there", parameter.name);
  }
  const Point errors = axes.rowwise().norm().cwiseProduct(surface.slopes(centre));
  for (Index k = 0; const double value : surface.values(centre)) {
    result.parameters.push_back(
        {{"estimate", value}, {"standard_error", result.doubt.empty() ? errors[k++] : not_a_number}});
  }
  result.best = surface.values(centre);
  result.figures = {{"log_likelihood", top.mean()}, {"log_likelihood_sd", top.sd()}};
  return result;
}

}  // namespace ipf::impl

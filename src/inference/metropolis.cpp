// Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010). The filter's likelihood is unbiased, so
// the chains have the exact posterior however few particles it uses. They move in step, each on its own rank.
#include <Eigen/Cholesky>
#include <utility>

#include "inference/statistics.hpp"
#include "inference/surface.hpp"

namespace ipf::impl {
namespace {

using Point = Surface::Point;

/// A root of the recent points' covariance, shrunk toward the old one so that a stuck chain cannot make it singular.
Eigen::MatrixXd adapted(const Eigen::MatrixXd& root, const std::vector<Point>& recent) {
  constexpr double old_weight = 20;
  const auto count = static_cast<double>(recent.size());
  Point mean = Point::Zero(root.rows());
  for (const Point& point : recent) mean += point / count;
  Eigen::MatrixXd sum = old_weight * root.lazyProduct(root.transpose());
  for (const Point& point : recent) {
    const Point offset = point - mean;
    sum += offset.lazyProduct(offset.transpose());
  }
  return Eigen::LLT<Eigen::MatrixXd>(sum / (count + old_weight)).matrixL();
}

void summarise(const FitSettings& settings, std::size_t warm_up, FitResult& result) {
  for (std::size_t k = 0; k < settings.parameters.size(); ++k) {
    std::vector<std::vector<double>> chains(settings.chains);
    std::vector<double> all;
    RunningMoments moments;
    for (const FitResult::TraceRow& row : std::span(result.trace).subspan(warm_up * settings.chains)) {
      chains[row.chain].push_back(all.emplace_back(row.values[k]));
      moments.add(row.values[k]);
    }
    std::ranges::sort(all);
    const auto quantile = [&](double level) {
      return all[static_cast<std::size_t>(level * static_cast<double>(all.size()))];
    };
    const auto [effective_size, r_hat] = diagnose_chains(chains);
    result.parameters.push_back({{"estimate", moments.mean()},
                                 {"sd", moments.sd()},
                                 {"q05", quantile(0.05)},
                                 {"median", quantile(0.5)},
                                 {"q95", quantile(0.95)},
                                 {"ess", effective_size},
                                 {"r_hat", r_hat}});
    if (!(r_hat < 1.05 && effective_size >= 100)) {
      result.doubt =
          fmt::format("{} has R-hat {:.3f} and {:.0f} effective samples; raise fit.iterations or filter.particles",
                      settings.parameters[k].name, r_hat, effective_size);
    }
  }
}

}  // namespace

FitResult sample_posterior(FitProblem& problem) {
  const std::size_t chains = problem.settings.chains;
  const std::size_t iterations = problem.settings.iterations.value_or(2000);
  const std::size_t warm_up = iterations / 4;
  Surface surface(problem, true);
  std::vector<FitResult::TraceRow> approach;
  const Point top = surface.climb(approach);
  Eigen::MatrixXd root = surface.widths(top).asDiagonal();
  const double reach = 2.38 / std::sqrt(static_cast<double>(top.size()));

  std::vector<Point> points;
  for (std::size_t chain = 0; chain < chains; ++chain)
    points.emplace_back(top + 2 * root.lazyProduct(surface.random_direction(0, chain)));
  std::vector<double> heights = surface.heights(points);

  FitResult result;
  RunningMoments accepted;
  std::vector<Point> recent;
  for (std::size_t n = 0; n < iterations; ++n) {
    std::vector<Point> proposals;
    for (std::size_t chain = 0; chain < chains; ++chain)
      proposals.emplace_back(points[chain] + reach * root.lazyProduct(surface.random_direction(n + 1, chain)));
    const std::vector<double> proposed = surface.heights(proposals);
    for (std::size_t chain = 0; chain < chains; ++chain) {
      const bool moves = apply(Op::log, problem.stream(n + 1).uniform(chain)) < proposed[chain] - heights[chain];
      if (moves) std::tie(points[chain], heights[chain]) = std::pair(proposals[chain], proposed[chain]);
      if (n >= warm_up) accepted.add(moves ? 1 : 0);
      if (n < warm_up) recent.push_back(points[chain]);
      result.trace.push_back(
          {n, chain, surface.values(points[chain]), heights[chain] - surface.log_prior_at(points[chain])});
    }
    if (n + 1 == warm_up / 4 || n + 1 == warm_up / 2 || n + 1 == warm_up)
      root = adapted(root, std::exchange(recent, {}));
  }
  summarise(problem.settings, warm_up, result);
  result.figures = {{"acceptance", accepted.mean()}, {"warm_up", static_cast<double>(warm_up)}};
  return result;
}

}  // namespace ipf::impl

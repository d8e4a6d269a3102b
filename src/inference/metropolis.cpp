// Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010). Unless the filter rejuvenates its
// states, its likelihood is unbiased, so the chains have the exact posterior however few particles it uses. They move
// in step, each on its own rank.
#include <utility>

#include "inference/chain_moves.hpp"

namespace ipf::impl {
namespace {

void summarise(const FitSettings& settings, std::size_t warm_up, FitResult& result) {
  constexpr double most_r_hat = 1.05, least_effective_size = 100;  // for the chains to count as converged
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
    if (!(r_hat < most_r_hat && effective_size >= least_effective_size)) {
      result.doubt =
          fmt::format("{} has R-hat {:.3f} and {:.0f} effective samples; raise fit.iterations or filter.particles",
                      settings.parameters[k].name, r_hat, effective_size);
    }
  }
}

void review_modes(const Surface& surface, const ChainMoves& moves, FitResult& result) {
  if (moves.mode_count() >= most_modes) {
    result.doubt = fmt::format(
        "the posterior has {} or more separate hills, and the chains may have missed some; narrow the bounds",
        most_modes);
  } else if (const std::vector<Point> heavy = moves.heavy_centres(); heavy.size() > 1) {
    result.diagnostics.push_back(
        {"several hills",
         fmt::format("the posterior has {} separate hills, such as at ({}) and at ({}). The chains jump between them, "
                     "but the mean may lie where no draw does; look at trace.csv, or narrow the bounds to one hill",
                     heavy.size(), surface.describe(heavy[0]), surface.describe(heavy[1]))});
  }
}

}  // namespace

FitResult sample_posterior(FitProblem& problem) {
  constexpr std::size_t default_iterations = 2000;
  const std::size_t chains = problem.settings.chains;
  const std::size_t iterations = problem.settings.iterations.value_or(default_iterations);
  const std::size_t warm_up = iterations / 4;
  Surface surface(problem, true);
  std::vector<FitResult::TraceRow> approach;
  const std::vector<Mode> modes = find_modes(problem, surface, approach);
  ChainMoves moves(surface, modes);

  std::vector<Point> points;
  for (std::size_t chain = 0; chain < chains; ++chain)
    points.push_back(moves.start(chain, surface.random_direction(0, chain)));
  std::vector<double> heights = surface.heights(points);

  FitResult result{.best = surface.values(modes[0].point)};
  RunningMoments accepted;
  std::vector<Point> recent;
  for (std::size_t n = 0; n < iterations; ++n) {
    const RandomStream stream = problem.stream(n + 1);
    std::vector<Point> proposals(chains);
    std::vector<double> corrections(chains);
    for (std::size_t chain = 0; chain < chains; ++chain) {
      std::tie(proposals[chain], corrections[chain]) =
          moves.propose(points[chain], stream.uniform(chain, 1), surface.random_direction(n + 1, chain));
    }
    const std::vector<double> proposed = surface.heights(proposals);
    for (std::size_t chain = 0; chain < chains; ++chain) {
      const bool accepts =
          apply(Op::log, stream.uniform(chain)) < proposed[chain] - heights[chain] + corrections[chain];
      if (accepts) std::tie(points[chain], heights[chain]) = std::pair(proposals[chain], proposed[chain]);
      if (n >= warm_up) accepted.add(accepts ? 1 : 0);
      if (n < warm_up) recent.push_back(points[chain]);
      result.trace.push_back(
          {n, chain, surface.values(points[chain]), heights[chain] - surface.log_prior_at(points[chain])});
    }
    if (n + 1 == warm_up / 4 || n + 1 == warm_up / 2 || n + 1 == warm_up) moves.adapt(std::exchange(recent, {}));
  }
  summarise(problem.settings, warm_up, result);
  review_modes(surface, moves, result);
  result.figures = {{"acceptance", accepted.mean()}, {"warm_up", static_cast<double>(warm_up)}};
  return result;
}

}  // namespace ipf::impl

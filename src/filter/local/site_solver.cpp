#include "filter/local/site_solver.hpp"

#include <cmath>
#include <numbers>

namespace ipf::impl {
namespace {

constexpr std::size_t site_count = lane_multiple;

/// Factors that widen are scaled back so that no eigenvalue of the Hessian is less than this.
constexpr double least_eigenvalue = 0.25;

/// 1 / sqrt(x) as a sum of weight / (x + shift), for x up to 10^16 times the least. It is the midpoint rule for
/// the integral of 2 / (pi (t^2 + x)) after the elliptic change of variable of Hale, Higham and Trefethen (2008).
void approximate_inverse_root(double tolerance, std::vector<double>& shifts, std::vector<double>& weights) {
  constexpr double least = 0.8 * least_eigenvalue;
  constexpr double modulus = 1e-8;
  constexpr double nome = modulus * modulus / 16;
  const double range = -0.5 * apply(Op::log, nome);
  const double half = std::ceil(-apply(Op::log, tolerance / 4) * range / (2 * std::numbers::pi * std::numbers::pi));
  const double spacing = range / (2 * half);
  for (std::size_t k = 0; k < static_cast<std::size_t>(half); ++k) {
    const double rise = apply(Op::exp, (static_cast<double>(k) + 0.5) * spacing);
    const double cube = rise * rise * rise;
    const double t = std::sqrt(least) * (rise - 1 / rise + nome * cube) / 2;
    const double weight = spacing / std::numbers::pi * std::sqrt(least) * (rise + 1 / rise + 3 * nome * cube);
    const double mirrored = least / modulus / t;
    shifts.insert(shifts.end(), {t * t, mirrored * mirrored});
    weights.insert(weights.end(), {weight, weight * mirrored / t});
  }
}

}  // namespace

SiteSolver::SiteSolver(const Space& space, double reach, std::size_t members, double tolerance)
    : space_(space),
      reach_(reach),
      tolerance_(tolerance),
      members_(members),
      pull_(members * site_count),
      own_(members * site_count) {
  approximate_inverse_root(tolerance, shifts_, shift_weights_);
}

void SiteSolver::pose(Neighbours& neighbours, std::span<const Position> sites, std::span<const std::uint32_t> before) {
  std::array<double, 3 * site_count> coordinates{};
  for (std::size_t k = 0; k < coordinates.size(); ++k)
    coordinates[k] = sites[std::min(k % site_count, sites.size() - 1)][k / site_count];
  const std::vector<std::uint32_t>& near = neighbours.near(sites);
  const std::size_t count =
      before.empty() ? near.size()
                     : static_cast<std::size_t>(std::ranges::lower_bound(near, before.back()) - near.begin());
  factors_.resize(count);
  for (std::size_t j = 0; j < count; ++j) factors_[j] = neighbours.factors()[near[j]];
  tapers_.resize(count * site_count);
  kernels().tapers(coordinates.data(), factors_.data(), count, space_.periods.data(), reach_, tapers_.data());

  Evidence evidence;
  SiteLanes widening{};
  std::size_t kept = 0;
  for (std::size_t j = 0; j < count; ++j) {
    SiteLanes own;
    std::copy_n(&tapers_[j * site_count], site_count, own.begin());
    for (std::size_t lane = 0; lane < before.size(); ++lane) {
      // What has no position sees none that has, since only those are on every rank.
      if (near[j] >= before[lane] || (std::isnan(sites[lane][0]) && !std::isnan(factors_[j][0]))) own[lane] = 0;
    }
    if (std::ranges::all_of(own, [](double taper) { return taper == 0; })) continue;
    const Factor factor = Factor::at(factors_[j]);
    const double widens = std::max(0.0, -factor.precision);
    for (std::size_t lane = 0; lane < site_count; ++lane) {
      evidence.tapers[lane] += own[lane];
      evidence.slope[lane] += own[lane] * factor.slope;
      evidence.information[lane] += own[lane] * factor.information;
      widening[lane] += own[lane] * widens;
    }
    std::ranges::copy(own, &tapers_[kept * site_count]);
    factors_[kept++] = factors_[j];
  }
  factors_.resize(kept);
  evidence_ = evidence;
  widening_ = widening;
}

void SiteSolver::inflate(const SiteLanes& factors) {
  inflation_ = factors;
  std::array<SiteLanes, 2> scales{};  // of precisions that are positive, and negative
  for (std::size_t lane = 0; lane < site_count; ++lane) {
    scales[0][lane] = factors[lane] * factors[lane];
    scales[1][lane] = std::min(scales[0][lane], (1 - least_eigenvalue) / widening_[lane]);
  }
  anomalies_.resize(factors_.size());
  precisions_.resize(factors_.size() * site_count);
  pulls_.resize(precisions_.size());
  for (std::size_t j = 0; j < factors_.size(); ++j) {
    const Factor factor = Factor::at(factors_[j]);
    const SiteLanes& scale = scales[factor.precision < 0 ? 1 : 0];
    anomalies_[j] = factors_[j] + Factor::head;
    for (std::size_t lane = 0, at = j * site_count; lane < site_count; ++lane, ++at) {
      precisions_[at] = tapers_[at] * (scale[lane] * factor.precision);
      pulls_[at] = tapers_[at] * (factors[lane] * factor.pull);
    }
  }
  kernels().combine(anomalies_.data(), pulls_.data(), factors_.size(), members_, pull_.data());
}

SiteProblem SiteSolver::problem(bool with_root) {
  constexpr std::size_t most_steps = 500;
  SiteProblem posed{members_,
                    factors_.size(),
                    anomalies_.data(),
                    precisions_.data(),
                    pull_.data(),
                    tolerance_,
                    std::min(members_, most_steps),
                    shifts_.data(),
                    shift_weights_.data(),
                    with_root ? shifts_.size() : 0};
  work_.resize(std::max(work_.size(), posed.work_needed()));
  posed.work = work_.data();
  return posed;
}

SiteLanes SiteSolver::take_anomalies(View members, std::size_t lanes) {
  SiteLanes means{};
  column_means(members, members_, lanes, means.data());
  for (std::size_t n = 0; n < members_; ++n) {
    for (std::size_t lane = 0; lane < site_count; ++lane)
      own_[n * site_count + lane] = lane < lanes ? inflation_[lane] * (members.row(n)[lane] - means[lane]) : 0;
  }
  return means;
}

SiteLanes SiteSolver::relevance(View members, std::size_t lanes) {
  take_anomalies(members, lanes);
  SiteProblem posed = problem(false);
  posed.precisions = tapers_.data();
  kernels().project(posed, own_.data(), work_.data());
  SiteLanes largest{};
  SiteLanes squares{};
  for (std::size_t at = 0; at < factors_.size() * site_count; at += site_count) {
    for (std::size_t lane = 0; lane < site_count; ++lane)
      largest[lane] = std::max(largest[lane], work_[at + lane] * work_[at + lane]);
  }
  for (std::size_t at = 0; at < own_.size(); at += site_count) {
    for (std::size_t lane = 0; lane < site_count; ++lane) squares[lane] += own_[at + lane] * own_[at + lane];
  }
  for (std::size_t lane = 0; lane < site_count; ++lane)
    largest[lane] = squares[lane] > 0 ? largest[lane] / squares[lane] : 0;
  return largest;
}

void SiteSolver::update(View members, std::size_t lanes) {
  const SiteLanes means = take_anomalies(members, lanes);
  SiteLanes moved;
  SiteLanes squares;
  kernels().transform(problem(true), own_.data(), moved.data(), squares.data());
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    if (evidence_.tapers[lane] == 0) continue;
    const double mean = means[lane] + moved[lane] / std::sqrt(static_cast<double>(members_ - 1));
    for (std::size_t n = 0; n < members_; ++n) members.row(n)[lane] = mean + own_[n * site_count + lane];
  }
}

void SiteSolver::condition(double* anomalies, SiteLanes& means, SiteLanes& variances) {
  kernels().transform(problem(false), anomalies, means.data(), variances.data());
}

}  // namespace ipf::impl

#include "filter/particles/rejuvenation/gaussian_mixture.hpp"

#include <utility>

#include "core/numbers.hpp"

namespace ipf::impl {
namespace {

std::vector<double> weights_in_part(const Sample& sample, const double* membership) {
  std::vector<double> weights(sample.size());
  for (std::size_t k = 0; k < weights.size(); ++k) weights[k] = sample.weights[k] * membership[k];
  return weights;
}

/// Jarque and Bera's statistic for each point, of values with mean 0 and variance 1.
double departure_from_normal(const std::vector<double>& values, const std::vector<double>& weights, double total) {
  double third = 0;
  double fourth = 0;
  for (std::size_t k = 0; k < values.size(); ++k) {
    const double cube = weights[k] * values[k] * values[k] * values[k];
    third += cube;
    fourth += cube * values[k];
  }
  constexpr double most_excess = 2, most_squared_skew = 1;  // a stray point must not outweigh two modes
  const double skew = third / total;
  const double excess = std::min(fourth / total - 3, most_excess);
  return std::min(skew * skew, most_squared_skew) / 6 + excess * excess / 24;
}

}  // namespace

GaussianMixture::Part::Part(double weight, Gaussian gaussian)
    : share(weight), shape(std::move(gaussian)), log_height(apply(Op::log, weight)) {
  constexpr double least_share_of_sd = 1e-6, rounding = 1e-13;  // a coordinate that others fix still needs a density
  for (std::size_t i = 0; i < shape.dimensions(); ++i) {
    double& pivot = shape.root[i][i];
    if (pivot == 0) pivot = least_share_of_sd * std::sqrt(shape.variance(i)) + rounding * (1 + std::abs(shape.mean[i]));
    log_height -= apply(Op::log, pivot);
  }
}

GaussianMixture::GaussianMixture(const Sample& sample, std::size_t most_parts) {
  parts_.emplace_back(1, sample.gaussian());
  const double count = effective_size(sample.weights);
  const auto d = static_cast<double>(dimensions());
  const double price = (d + 1) * (d + 2) / 4 * apply(Op::log, count) / count;  // of one more part, for each point
  Block memberships;
  double fit = find_memberships(sample, memberships);
  while (parts() < most_parts) {
    const Split split = best_split(sample, memberships);
    constexpr double plain_evidence = 15;  // in Jarque and Bera's statistic
    if (split.evidence * count < plain_evidence) return;

    GaussianMixture larger;
    Block trial = memberships;
    trial.reshape(parts() + 1, sample.size());
    for (std::size_t k = 0; k < sample.size(); ++k) {
      double& membership = trial.row(split.part)[k];
      trial.row(parts())[k] = split.side[k] > 0 ? membership : 0;
      membership -= trial.row(parts())[k];
    }
    double larger_fit = -infinity;
    constexpr int most_rounds = 12, fewest_rounds = 4, rounds_to_earn_price = 20;  // of expectation-maximisation
    for (int round = 1; round <= most_rounds; ++round) {
      if (!larger.fit_parts(sample, trial)) return;
      const double before = std::exchange(larger_fit, larger.find_memberships(sample, trial));
      if (larger_fit - before < price / rounds_to_earn_price && round >= fewest_rounds) break;
    }
    if (!(larger_fit > fit + price)) return;
    *this = std::move(larger);
    memberships = std::move(trial);
    fit = larger_fit;
  }
}

GaussianMixture GaussianMixture::with_tails(const Sample& sample) {
  constexpr std::size_t most_parts = 6;
  const GaussianMixture fitted(sample, most_parts);
  const double unit = 1 / std::sqrt(static_cast<double>(fitted.dimensions()));
  GaussianMixture wider;
  for (const Part& part : fitted.parts_) {
    for (const auto& [share, widening] : {std::pair(0.7, 0.0), {0.225, 1.0}, {0.075, 3.0}}) {
      Gaussian shape = part.shape;
      for (double& entry : shape.root.values()) entry *= 1 + widening * unit;
      wider.parts_.emplace_back(share * part.share, std::move(shape));
    }
  }
  return wider;
}

/// Returns the mean log-density of the points.
double GaussianMixture::find_memberships(const Sample& sample, Block& memberships) {
  memberships.reshape(parts(), sample.size());
  double total = 0;
  for (std::size_t first = 0; first < sample.size(); first += solver_lanes) {
    const std::size_t lanes = std::min(solver_lanes, sample.size() - first);
    total += dot_product(log_density(sample.points.view(0, first), lanes).data(), &sample.weights[first], lanes);
    for (std::size_t k = 0; k < parts(); ++k) std::copy_n(belonging_[k].begin(), lanes, memberships.row(k) + first);
  }
  return total / sum_of(sample.weights);
}

/// Fails if a part has too few points for a covariance.
bool GaussianMixture::fit_parts(const Sample& sample, const Block& memberships) {
  constexpr double points_per_dimension = 3;
  const std::size_t d = sample.points.rows();
  parts_.clear();
  const double total = sum_of(sample.weights);
  for (std::size_t k = 0; k < memberships.rows(); ++k) {
    const std::vector<double> weights = weights_in_part(sample, memberships.row(k));
    if (!(effective_size(weights) >= points_per_dimension * static_cast<double>(d))) return false;
    parts_.emplace_back(sum_of(weights) / total, Gaussian::fit(sample.points.view(), d, weights));
  }
  return true;
}

// Each coordinate is tried by itself, which shows modes, and given the earlier ones, which shows bends.
GaussianMixture::Split GaussianMixture::best_split(const Sample& sample, const Block& memberships) const {
  Split best;
  Block standard(dimensions(), sample.size());
  std::vector<double> values(sample.size());
  for (std::size_t k = 0; k < parts(); ++k) {
    const Gaussian& shape = parts_[k].shape;
    const std::vector<double> weights = weights_in_part(sample, memberships.row(k));
    const double total = sum_of(weights);
    const auto consider = [&](const double* row, double centre, double scale) {
      for (std::size_t n = 0; n < values.size(); ++n) values[n] = (row[n] - centre) * scale;
      const double evidence = parts_[k].share * departure_from_normal(values, weights, total);
      if (evidence > best.evidence) best = {evidence, k, values};
    };
    shape.whiten(sample.points.view(), standard.view(), sample.size());
    for (std::size_t i = 0; i < dimensions(); ++i) {
      consider(sample.points.row(i), shape.mean[i], 1 / std::sqrt(shape.variance(i)));
      if (i > 0) consider(standard.row(i), 0, 1);
    }
  }
  return best;
}

Lanes GaussianMixture::log_density(View points, std::size_t lanes) {
  standard_.reshape(dimensions(), solver_lanes);
  belonging_.resize(parts());
  Lanes largest(-infinity);
  for (std::size_t k = 0; k < parts(); ++k) {
    parts_[k].shape.whiten(points, standard_.view(), lanes);
    Lanes& height = belonging_[k] = dot(standard_.view(), standard_.view(), dimensions(), lanes);
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      height[lane] = parts_[k].log_height - 0.5 * height[lane];
      largest[lane] = std::max(largest[lane], height[lane]);
    }
  }
  Lanes total;
  for (Lanes& height : belonging_) {
    for (std::size_t lane = 0; lane < lanes; ++lane) height[lane] -= largest[lane];
    height = each(Op::exp, height, lanes);
    for (std::size_t lane = 0; lane < lanes; ++lane) total[lane] += height[lane];
  }
  for (Lanes& height : belonging_) {
    for (std::size_t lane = 0; lane < lanes; ++lane) height[lane] /= total[lane];
  }
  total = each(Op::log, total, lanes);
  for (std::size_t lane = 0; lane < lanes; ++lane) total[lane] += largest[lane];
  return total;
}

void GaussianMixture::place(const Gaussian& shape, View from, double step_size, View normals, View points,
                            std::size_t lane) const {
  const double kept = std::sqrt(1 - step_size * step_size);
  for (std::size_t i = 0; i < dimensions(); ++i) {
    double spread = 0;
    for (std::size_t j = 0; j <= i; ++j) spread += shape.root[i][j] * normals.row(j)[lane];
    points.row(i)[lane] =
        shape.mean[i] + (kept > 0 ? kept * (from.row(i)[lane] - shape.mean[i]) : 0) + step_size * spread;
  }
}

void GaussianMixture::draw(const Lanes& choice, View normals, View points, std::size_t lanes) const {
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    std::size_t k = 0;
    for (double left = choice[lane]; k + 1 < parts() && (left -= parts_[k].share) >= 0;) ++k;
    place(parts_[k].shape, {}, 1, normals, points, lane);
  }
}

void GaussianMixture::step(View from, double step_size, const Lanes& choice, View normals, View points,
                           std::size_t lanes) {
  log_density(from, lanes);
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    std::size_t k = 0;
    for (double left = choice[lane]; k + 1 < parts() && (left -= belonging_[k][lane]) >= 0;) ++k;
    place(parts_[k].shape, from, step_size, normals, points, lane);
  }
}

void GaussianMixture::append_to(std::vector<double>& numbers) const {
  numbers.insert(numbers.end(), {static_cast<double>(parts()), static_cast<double>(dimensions())});
  for (const Part& part : parts_) {
    numbers.push_back(part.share);
    part.shape.pack_square(numbers);
  }
}

GaussianMixture GaussianMixture::take_from(std::span<const double>& numbers) {
  GaussianMixture mixture;
  const std::vector<double> sizes = take_numbers(numbers, 2);
  const auto d = static_cast<std::size_t>(sizes[1]);
  while (static_cast<double>(mixture.parts()) < sizes[0]) {
    const double share = take_numbers(numbers, 1)[0];
    mixture.parts_.emplace_back(share, Gaussian::unpack_square(numbers, d));
  }
  return mixture;
}

}  // namespace ipf::impl

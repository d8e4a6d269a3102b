#include "filter/particles/rejuvenation/gaussian_mixture.hpp"

#include <cmath>
#include <numeric>
#include <utility>

namespace ipf::impl {
namespace {

std::vector<double> weights_in_part(const Sample& sample, const double* membership) {
  std::vector<double> weights(sample.size());
  for (std::size_t k = 0; k < weights.size(); ++k) weights[k] = sample.weights[k] * membership[k];
  return weights;
}

double sum_of(const std::vector<double>& values) { return std::accumulate(values.begin(), values.end(), 0.0); }

/// Jarque and Bera's statistic for each point, of values with mean 0 and variance 1.
double departure_from_normal(const std::vector<double>& values, const std::vector<double>& weights, double total) {
  double third = 0;
  double fourth = 0;
  for (std::size_t k = 0; k < values.size(); ++k) {
    const double cube = weights[k] * values[k] * values[k] * values[k];
    third += cube;
    fourth += cube * values[k];
  }
  const double skew = third / total;
  const double excess = std::min(fourth / total - 3, 2.0);  // a stray point must not outweigh two modes
  return std::min(skew * skew, 1.0) / 6 + excess * excess / 24;
}

}  // namespace

GaussianMixture::Part::Part(double weight, FittedGaussian gaussian)
    : share(weight), shape(std::move(gaussian)), log_height(apply(Op::log, weight)) {
  const std::size_t d = shape.dimensions();
  for (std::size_t i = 0; i < d; ++i) {
    double& pivot = shape.root[i * d + i];
    if (pivot == 0) pivot = 1e-6 * std::sqrt(shape.variance(i)) + 1e-13 * (1 + std::abs(shape.mean[i]));
    log_height -= apply(Op::log, pivot);
  }
}

GaussianMixture::GaussianMixture(const Sample& sample, std::size_t most_parts) {
  parts_.emplace_back(1, FittedGaussian::fit(sample.points, sample.weights));
  const double count = sample.effective_size();
  const auto d = static_cast<double>(dimensions());
  const double price = (d + 1) * (d + 2) / 4 * apply(Op::log, count) / count;  // of one more part, for each point
  Block memberships;
  double fit = find_memberships(sample, memberships);
  while (parts() < most_parts) {
    const Split split = best_split(sample, memberships);
    constexpr double plain_evidence = 15;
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
    for (int round = 0; round < 12; ++round) {
      if (!larger.fit_parts(sample, trial)) return;
      const double before = std::exchange(larger_fit, larger.find_memberships(sample, trial));
      if (larger_fit - before < price / 20 && round > 2) break;
    }
    if (!(larger_fit > fit + price)) return;
    *this = std::move(larger);
    memberships = std::move(trial);
    fit = larger_fit;
  }
}

void GaussianMixture::add_tails() {
  const double unit = 1 / std::sqrt(static_cast<double>(dimensions()));
  std::vector<Part> wider;
  for (const Part& part : parts_) {
    for (const auto& [share, widening] : {std::pair(0.7, 0.0), {0.225, 1.0}, {0.075, 3.0}}) {
      FittedGaussian shape = part.shape;
      for (double& entry : shape.root) entry *= 1 + widening * unit;
      wider.emplace_back(share * part.share, std::move(shape));
    }
  }
  parts_ = std::move(wider);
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
  parts_.clear();
  const double total = sum_of(sample.weights);
  for (std::size_t k = 0; k < memberships.rows(); ++k) {
    const std::vector<double> weights = weights_in_part(sample, memberships.row(k));
    const double own = sum_of(weights);
    const double count = own * own / dot_product(weights.data(), weights.data(), weights.size());
    if (!(count >= 3 * static_cast<double>(sample.points.rows()))) return false;
    parts_.emplace_back(own / total, FittedGaussian::fit(sample.points, weights));
  }
  return true;
}

// Each coordinate is tried by itself, which shows modes, and given the earlier ones, which shows bends.
GaussianMixture::Split GaussianMixture::best_split(const Sample& sample, const Block& memberships) const {
  Split best;
  Block standard(dimensions(), sample.size());
  std::vector<double> values(sample.size());
  for (std::size_t k = 0; k < parts(); ++k) {
    const FittedGaussian& shape = parts_[k].shape;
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

void GaussianMixture::place(const Part& part, double kept, View from, double reach, View normals, View points,
                            std::size_t lane) const {
  const FittedGaussian& shape = part.shape;
  for (std::size_t i = 0; i < dimensions(); ++i) {
    double spread = 0;
    for (std::size_t j = 0; j <= i; ++j) spread += shape.at(i, j) * normals.row(j)[lane];
    points.row(i)[lane] = shape.mean[i] + (kept > 0 ? kept * (from.row(i)[lane] - shape.mean[i]) : 0) + reach * spread;
  }
}

void GaussianMixture::draw(const Lanes& choice, View normals, View points, std::size_t lanes) const {
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    std::size_t k = 0;
    for (double left = choice[lane]; k + 1 < parts() && (left -= parts_[k].share) >= 0;) ++k;
    place(parts_[k], 0, {}, 1, normals, points, lane);
  }
}

void GaussianMixture::step(View from, double reach, const Lanes& choice, View normals, View points, std::size_t lanes) {
  log_density(from, lanes);
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    std::size_t k = 0;
    for (double left = choice[lane]; k + 1 < parts() && (left -= belonging_[k][lane]) >= 0;) ++k;
    place(parts_[k], std::sqrt(1 - reach * reach), from, reach, normals, points, lane);
  }
}

void GaussianMixture::append_to(std::vector<double>& numbers) const {
  numbers.insert(numbers.end(), {static_cast<double>(parts()), static_cast<double>(dimensions())});
  for (const Part& part : parts_) {
    numbers.push_back(part.share);
    numbers.insert(numbers.end(), part.shape.mean.begin(), part.shape.mean.end());
    numbers.insert(numbers.end(), part.shape.root.begin(), part.shape.root.end());
  }
}

GaussianMixture GaussianMixture::take_from(std::span<const double>& numbers) {
  GaussianMixture mixture;
  const std::vector<double> sizes = take_numbers(numbers, 2);
  const auto d = static_cast<std::size_t>(sizes[1]);
  while (static_cast<double>(mixture.parts()) < sizes[0]) {
    const double share = take_numbers(numbers, 1)[0];
    mixture.parts_.emplace_back(share, FittedGaussian{take_numbers(numbers, d), take_numbers(numbers, d * d)});
  }
  return mixture;
}

}  // namespace ipf::impl

#include "filter/local/factors.hpp"

#include <cmath>
#include <cstring>
#include <numbers>
#include <numeric>

namespace ipf::impl {
namespace {

constexpr std::size_t longest_piece = 256;

/// A value between two modes may widen the distribution, but at most to twice the variance.
void match(double mean, double variance, double& precision, double& pull) {
  precision = std::clamp(1 / variance - 1, -0.5, 1e24);
  pull = mean * (1 + precision);
}

}  // namespace

FactorMaker::FactorMaker(FilterParts& parts, const Geometry& geometry,
                         const std::vector<ObservationOperator>& operators)
    : model_(parts.model),
      evaluator_(parts.evaluator),
      geometry_(geometry),
      operators_(operators),
      members_(parts.settings.particles),
      reach_(geometry.space().reach_of(parts.settings.radius)) {
  std::size_t most = 0;
  for (const ObservationOperator& each : operators) most = std::max(most, each.carriers * each.observed->size());
  inputs_.resize(most);
}

void FactorMaker::for_each_piece(const Observation& observation, const ObservedEnsemble& observed_ensemble,
                                 const std::function<void(const Piece&)>& visit) {
  const std::size_t channels = model_.channel_count();
  const std::size_t end = observed_ensemble.first + observed_ensemble.count;
  for (std::size_t r = observed_ensemble.first / channels; r * channels < end && observed_ensemble.count > 0; ++r) {
    evaluator_.enter_row(observation.time, observation.rows[r]);
    for (const ObservationOperator& op : operators_) {
      const std::size_t start = r * channels + op.observed->first;
      const std::size_t stop = std::min(end, start + op.observed->size());
      for (std::size_t at = std::max(start, observed_ensemble.first); at < stop; at += longest_piece) {
        const Piece piece{op, observation.rows[r], at - start, std::min(longest_piece, stop - at),
                          observed_ensemble.quantities.view(0, at - observed_ensemble.first)};
        bool has_value = false;
        for (std::size_t k = 0; k < piece.count; ++k) has_value |= !std::isnan(piece.value(k));
        if (has_value) visit(piece);
      }
    }
  }
}

void FactorMaker::evaluate(const Piece& piece, Expr formula, std::size_t first, std::size_t count, double* result) {
  evaluator_.loops({}, {}, {inputs_.data()})
      .evaluate(formula, piece.op.observed->indices, {result}, piece.first + first, count);
}

/// By member, then by element.
std::vector<double> FactorMaker::of_each_member(const Piece& piece, Expr formula) {
  std::vector<double> values(members_ * piece.count);
  for (std::size_t n = 0; n < members_; ++n) {
    if (n > 0 && !formula.varies()) {
      std::copy_n(values.data(), piece.count, &values[n * piece.count]);
      continue;
    }
    for (std::size_t c = 0; c < piece.op.carriers; ++c)
      std::copy_n(piece.quantities.row(c * members_ + n), piece.count, &input(piece, c, 0));
    evaluate(piece, formula, 0, piece.count, &values[n * piece.count]);
  }
  return values;
}

void FactorMaker::gather_angles(const Piece& piece, View members) {
  const std::optional<Expr>& formula = piece.op.observed->element.period;
  if (!formula) return;
  std::array<double, longest_piece> periods{};
  evaluate(piece, *formula, 0, piece.count, periods.data());
  for (std::size_t k = 0; k < piece.count; ++k) {
    const double centre = unwrap_column(from_lane(members, k), members_, periods[k]);
    const double turns = std::round((centre - piece.value(k)) / periods[k]);
    for (std::size_t n = 0; n < members_ && std::isfinite(turns); ++n) members.row(n)[k] -= turns * periods[k];
  }
}

std::vector<double> FactorMaker::predict(const Observation& observation, const ObservedEnsemble& observed_ensemble) {
  std::vector<double> result(2 * observed_ensemble.count, not_a_number);
  std::array<double, longest_piece> means{};
  std::array<double, longest_piece> variances{};
  for_each_piece(observation, observed_ensemble, [&](const Piece& piece) {
    std::vector<double> centres = of_each_member(piece, piece.op.mean);
    gather_angles(piece, {centres.data(), piece.count});
    column_means({centres.data(), piece.count}, members_, piece.count, means.data());
    column_means({of_each_member(piece, piece.op.variance).data(), piece.count}, members_, piece.count,
                 variances.data());
    double* to = &result[2 * static_cast<std::size_t>(piece.quantities.data - observed_ensemble.quantities.row(0))];
    for (std::size_t k = 0; k < piece.count; ++k) {
      double squares = 0;
      for (std::size_t n = 0; n < members_; ++n)
        squares += (centres[n * piece.count + k] - means[k]) * (centres[n * piece.count + k] - means[k]);
      to[2 * k] = means[k];
      to[2 * k + 1] = std::sqrt(variances[k] + squares / static_cast<double>(members_ - 1));
    }
  });
  return result;
}

// The weighted centre of what is read. Neighbouring points count as one, and what is wider than the reach has no place.
std::vector<Factor> FactorMaker::placed(const Piece& piece) const {
  struct Centre {
    Position anchor = Space::nowhere, offset{}, low{}, high{};
    double weight = 0;
  };
  const auto& [op, row, first, count, quantities] = piece;
  const Space& space = geometry_.space();
  const Arrays& arrays = evaluator_.arrays();
  Loops& loops = evaluator_.loops();
  std::vector<Centre> centres(count);
  for (const ObservationOperator::Reading& reading : op.readings) {
    const SiteGroup* group = geometry_.group_of(arrays[reading.states].first);
    if (group == nullptr || reach_ == infinity) continue;
    const std::size_t terms = arrays.count(reading.indices) / op.observed->size();
    std::vector<double> places(count * terms);
    std::vector<double> weights(places.size());
    loops.evaluate(reading.weight, reading.indices, {weights.data()}, first * terms, weights.size());
    if (reading.quantity) {
      std::copy_n(quantities.row(*reading.quantity * members_), count, places.data());
    } else {
      loops.evaluate(reading.place, reading.indices, {places.data()}, first * terms, places.size());
    }
    for (std::size_t k = 0; k < places.size(); ++k) {
      if (!(weights[k] > 0 && places[k] >= 0)) continue;
      Centre& centre = centres[k / terms];
      const Position there = geometry_.position(*group, static_cast<std::size_t>(places[k]));
      if (centre.weight == 0) centre.anchor = there;
      const Position offset = space.offset(centre.anchor, there);
      for (std::size_t axis = 0; axis < offset.size(); ++axis) {
        centre.offset[axis] += weights[k] * offset[axis];
        centre.low[axis] = std::min(centre.low[axis], offset[axis]);
        centre.high[axis] = std::max(centre.high[axis], offset[axis]);
      }
      centre.weight += weights[k];
    }
  }
  const double cell = std::accumulate(geometry_.spacings().begin(), geometry_.spacings().end(), 0.0);
  std::vector<Factor> result;
  for (Centre& centre : centres) {
    double squares = 0;
    for (std::size_t axis = 0; axis < centre.offset.size(); ++axis) {
      centre.offset[axis] /= centre.weight;
      const double farthest = std::max(centre.high[axis] - centre.offset[axis], centre.offset[axis] - centre.low[axis]);
      squares += farthest * farthest;
    }
    const double extent = std::max(0.0, std::sqrt(squares) - cell);
    result.push_back(extent > reach_ ? Factor{Space::nowhere}
                                     : Factor{space.moved(centre.anchor, centre.offset), extent});
  }
  return result;
}

// Each carrier is regressed on the first two, after those are made independent and standard.
void FactorMaker::standardise(const Piece& piece) {
  const std::size_t carriers = piece.op.is_normal ? 1 : piece.op.carriers;
  const auto degrees = static_cast<double>(members_ - 1);
  lines_.assign(carriers * piece.count, {});
  standard_.reshape(3 * members_, piece.count);
  std::array<double, longest_piece> means{};
  std::array<double, longest_piece> sums{};
  for (std::size_t c = 0; c < carriers; ++c) {
    const View given = piece.quantities.from_row(c * members_);
    const View own = standard_.view(std::min<std::size_t>(c, 2) * members_);
    column_means(given, members_, piece.count, means.data());
    for (std::size_t n = 0; n < members_; ++n) {
      for (std::size_t k = 0; k < piece.count; ++k) own.row(n)[k] = given.row(n)[k] - means[k];
    }
    for (std::size_t k = 0; k < piece.count; ++k) lines_[c * piece.count + k].mean = means[k];
    for (std::size_t axis = 0; axis <= std::min<std::size_t>(c, 1); ++axis) {
      const View other = standard_.view(axis * members_);
      sums.fill(0);
      for (std::size_t n = 0; n < members_; ++n) {
        for (std::size_t k = 0; k < piece.count; ++k) sums[k] += own.row(n)[k] * other.row(n)[k];
      }
      for (std::size_t k = 0; k < piece.count; ++k) {
        Line& line = lines_[c * piece.count + k];
        const double along = axis == c ? std::sqrt(sums[k] / degrees) : sums[k] / degrees;
        const bool is_rounding = axis == c && along <= 1e-9 * std::abs(line.along_first);
        (axis == 0 ? line.along_first : line.along_second) = is_rounding ? 0 : along;
        sums[k] = axis != c ? along : (is_rounding ? 0 : 1 / along);
      }
      for (std::size_t n = 0; n < members_; ++n) {
        for (std::size_t k = 0; k < piece.count; ++k)
          own.row(n)[k] = axis == c ? own.row(n)[k] * sums[k] : own.row(n)[k] - sums[k] * other.row(n)[k];
      }
    }
  }
}

std::vector<FactorMaker::Outcome> FactorMaker::normal_outcomes(const Piece& piece, double power) {
  std::array<double, longest_piece> variances{};
  if (piece.op.variance.varies()) {
    column_means({of_each_member(piece, piece.op.variance).data(), piece.count}, members_, piece.count,
                 variances.data());
  } else {
    evaluate(piece, piece.op.variance, 0, piece.count, variances.data());
  }
  const Family family = piece.op.observed->family();
  std::vector<Outcome> result;
  for (std::size_t k = 0; k < piece.count; ++k) {
    const double value = family == Family::lognormal ? apply(Op::log, piece.value(k)) : piece.value(k);
    const double error = is_count(family) ? std::max(variances[k], 0.01) : variances[k];
    const double miss = value - lines_[k].mean;
    const double sd = lines_[k].along_first;
    const double spread = error + power * sd * sd;
    const double log_error = apply(Op::log, 2 * std::numbers::pi * error);
    const double log_mass = -0.5 * (power * (log_error + miss * miss / spread) + apply(Op::log, spread / error)) -
                            (family == Family::lognormal ? power * value : 0);
    result.push_back({log_mass, {power * sd * sd / error}, {power * sd * miss / error}});
  }
  return result;
}

void FactorMaker::enter(const Piece& piece, std::size_t k, double first, double second) {
  for (std::size_t c = 0; c < piece.op.carriers; ++c) {
    const Line& line = lines_[c * piece.count + k];
    input(piece, c, k) = line.mean + line.along_first * first + line.along_second * second;
  }
}

double FactorMaker::log_likelihood_at(const Piece& piece, std::size_t k, double first, double second) {
  double neg_log_density = 0;
  enter(piece, k, first, second);
  evaluate(piece, piece.op.neg_log_density, k, 1, &neg_log_density);
  return -neg_log_density;
}

std::vector<Tilted> FactorMaker::tilted_along_first(const Piece& piece, double power, double second) {
  std::vector<double> neg_log_densities(even_nodes * piece.count);
  for (std::size_t node = 0; node < even_nodes; ++node) {
    for (std::size_t k = 0; k < piece.count; ++k) enter(piece, k, even_node(node), second);
    evaluate(piece, piece.op.neg_log_density, 0, piece.count, &neg_log_densities[node * piece.count]);
  }
  std::vector<Tilted> result(piece.count);
  for (std::size_t k = 0; k < piece.count; ++k) {
    if (std::isnan(piece.value(k)) || !std::isfinite(lines_[k].along_first)) continue;
    std::array<double, even_nodes> at_nodes{};
    for (std::size_t node = 0; node < even_nodes; ++node)
      at_nodes[node] = -power * neg_log_densities[node * piece.count + k];
    const std::optional<Tilted> smooth = tilted_on_even_nodes(at_nodes);
    result[k] =
        smooth ? *smooth
               : tilted_by_refining(at_nodes, [&](double z) { return power * log_likelihood_at(piece, k, z, second); });
  }
  return result;
}

/// Along the axes of its covariance, the narrower first.
FactorMaker::Outcome FactorMaker::outcome_of(const TiltedPair& pair) {
  const double angle = apply(Op::atan2, -2 * pair.covariance, pair.variances[1] - pair.variances[0]) / 2;
  const double along = apply(Op::cos, angle);
  const double across = apply(Op::sin, angle);
  Outcome result{.log_mass = pair.log_mass, .direction = {along, across}};
  for (std::size_t axis = 0; const auto& [a, b] : {std::pair(along, across), {-across, along}}) {
    const double variance = a * a * pair.variances[0] + 2 * a * b * pair.covariance + b * b * pair.variances[1];
    match(a * pair.means[0] + b * pair.means[1], std::max(variance, 1e-14), result.precisions[axis],
          result.pulls[axis]);
    ++axis;
  }
  return result;
}

std::vector<FactorMaker::Outcome> FactorMaker::outcomes(const Piece& piece, double power) {
  if (piece.op.is_normal) return normal_outcomes(piece, power);
  std::vector<Outcome> result(piece.count);
  if (piece.op.carriers == 1) {
    for (std::size_t k = 0; const auto& [log_mass, mean, variance] : tilted_along_first(piece, power, 0)) {
      result[k].log_mass = log_mass;
      match(mean, variance, result[k].precisions[0], result[k].pulls[0]);
      ++k;
    }
    return result;
  }
  std::vector<std::array<Tilted, second_nodes.size()>> slices(piece.count);
  for (std::size_t node = 0; node < second_nodes.size(); ++node) {
    for (std::size_t k = 0; const Tilted& slice : tilted_along_first(piece, power, second_nodes[node]))
      slices[k++][node] = slice;
  }
  for (std::size_t k = 0; k < piece.count; ++k) {
    const bool is_usable = !std::isnan(piece.value(k)) && std::isfinite(lines_[k].along_first);
    const auto log_likelihood = [&](double first, double second) {
      return power * log_likelihood_at(piece, k, first, second);
    };
    result[k] = is_usable ? outcome_of(tilted_pair(slices[k], log_likelihood)) : Outcome{-infinity};
  }
  return result;
}

void FactorMaker::append(const Piece& piece, double power, bool with_slopes, Factors& factors) {
  if (piece.op.is_normal) gather_angles(piece, piece.quantities);
  standardise(piece);
  const std::vector<Outcome> tempered = outcomes(piece, power);
  const std::vector<Outcome> whole = with_slopes && power != 1 ? outcomes(piece, 1) : tempered;
  const std::vector<Factor> places = placed(piece);
  const double scale = 1 / std::sqrt(static_cast<double>(members_ - 1));
  for (std::size_t k = 0; k < piece.count; ++k) {
    if (std::isnan(piece.value(k))) continue;
    const Outcome& outcome = tempered[k];
    if (!std::isfinite(outcome.log_mass + outcome.pulls[0] + outcome.precisions[0] + outcome.pulls[1] +
                       whole[k].pulls[0])) {
      ++factors.unusable;
      continue;
    }
    factors.log_density.add(outcome.log_mass);
    const bool has_second = !piece.op.is_normal && piece.op.carriers > 1;
    for (std::size_t axis = 0; axis < (has_second ? 2 : 1); ++axis) {
      Factor factor{places[k].position, places[k].extent, outcome.precisions[axis], outcome.pulls[axis]};
      if (with_slopes && axis == 0) {
        const double variance = 1 / (1 + whole[k].precisions[0]);
        const double mean = whole[k].pulls[0] * variance;
        factor.slope = (std::min(mean * mean, 25.0) + variance - 1) / 2;
        factor.information = (1 - variance) * (1 - variance) / 2;
      }
      const std::size_t at = factors.list.size();
      factors.list.resize(at + Factor::length(members_));
      std::memcpy(&factors.list[at], &factor, sizeof factor);
      const auto [a, b] = axis == 0 ? outcome.direction : std::array{-outcome.direction[1], outcome.direction[0]};
      for (std::size_t n = 0; n < members_; ++n)
        factors.list[at + Factor::head + n] =
            scale * (has_second ? a * standard_.row(n)[k] + b * standard_.row(members_ + n)[k] : standard_.row(n)[k]);
    }
  }
}

Factors FactorMaker::make(const Observation& observation, const ObservedEnsemble& observed_ensemble, double power,
                          bool with_slopes) {
  Factors factors;
  factors.list.reserve(observed_ensemble.count * Factor::length(members_));
  for_each_piece(observation, observed_ensemble,
                 [&](const Piece& piece) { append(piece, power, with_slopes, factors); });
  return factors;
}

}  // namespace ipf::impl

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>

#include "core/matrix.hpp"
#include "model/distributions/covariance.hpp"

namespace ipf::impl {
namespace {

constexpr double radians_per_degree = std::numbers::pi / 180;

/// Lengths are in cells. On a ring, the ways round it are added up, or the matrix would not be positive.
double correlation_along(double distance, double length, std::size_t ring) {
  const auto bell = [length](double d) { return apply(Op::exp, -0.5 * (d / length) * (d / length)); };
  const auto period = static_cast<double>(ring);
  if (ring == 0) return bell(distance);
  if (length > 2 * period) return 1;
  double sum = 0;
  double at_zero = 0;
  const auto turns = static_cast<long>(8 * length / period) + 1;
  for (long turn = -turns; turn <= turns; ++turn) {
    sum += bell(distance + static_cast<double>(turn) * period);
    at_zero += bell(static_cast<double>(turn) * period);
  }
  return sum / at_zero;
}

/// Symmetric weights whose sliding sum of independent normals has `correlation_along`, to about seven digits.
std::vector<double> sliding_weights(double length, std::size_t ring) {
  // From three cells up they are a narrower bell. Below that the grid cannot resolve it, so the spectrum's root is
  // taken.
  constexpr double resolved_length = 3;
  constexpr double negligible_weight = 2e-8, lengths_to_negligible = 4.2;  // exp(-4.2^2) is about 2e-8
  const bool is_resolved = length >= resolved_length;
  length = std::min(length, ring > 0 ? 2.0 * static_cast<double>(ring) : length);
  const auto half_width = static_cast<long>(is_resolved ? lengths_to_negligible * length : 32);
  constexpr long frequencies = 128;
  std::array<double, frequencies> roots{};
  for (long f = 0; f < frequencies && !is_resolved; ++f) {
    const double frequency = static_cast<double>(f);
    const double width = frequencies / (2 * std::numbers::pi * std::max(length, 0.1));
    roots.at(static_cast<std::size_t>(f)) = std::sqrt(correlation_along(frequency, width, frequencies));
  }
  std::vector<double> weights;
  for (long offset = -half_width; offset <= half_width; ++offset) {
    const auto d = static_cast<double>(offset);
    double& weight = weights.emplace_back(is_resolved ? apply(Op::exp, -(d / length) * (d / length)) : 0);
    for (std::size_t f = 0; f < roots.size() && !is_resolved; ++f)
      weight += roots[f] * apply(Op::cos, 2 * std::numbers::pi / frequencies * static_cast<double>(f) * d);
  }
  while (weights.size() > 1 && std::abs(weights.back()) < negligible_weight * weights[weights.size() / 2])
    weights = {weights.begin() + 1, weights.end() - 1};
  if (ring > 0 && weights.size() > ring) {  // what goes right round is folded onto one turn
    std::vector<double> folded(ring);
    const std::size_t turns = weights.size() / ring + 1;
    for (std::size_t k = 0; k < weights.size(); ++k)
      folded[(k + ring / 2 + turns * ring - weights.size() / 2) % ring] += weights[k];
    weights = std::move(folded);
  }
  const double norm = std::sqrt(std::inner_product(weights.begin(), weights.end(), weights.begin(), 0.0));
  for (double& weight : weights) weight /= norm;
  return weights;
}

/// Mixes as few noises as the rank of the correlation matrix needs.
Mixing dense_mixing(std::size_t size, const std::function<double(std::size_t, std::size_t)>& correlation) {
  constexpr double negligible_variance = 1e-12;
  Matrix root;
  const std::vector<std::size_t> pivots = cholesky(size, correlation, Pivoting::by_share, negligible_variance, root);
  Mixing mixing{.inputs = pivots.size(), .outputs = size};
  for (std::size_t i = 0; i < size; ++i) mixing.weights.emplace_back(root[i].begin(), root[i].end());
  for (std::size_t k = 0; k < pivots.size(); ++k) mixing.weights[pivots[k]].resize(k + 1);  // zeros follow a pivot
  return mixing;
}

/// Between walls, the noises run on past each end.
Mixing sliding_mixing(const Axis& axis, std::vector<std::vector<double>> weights) {
  const std::size_t half_width = axis.boundary() == Boundary::wrap
                                     ? 0
                                     : std::ranges::max_element(weights, {}, &std::vector<double>::size)->size() / 2;
  return {.inputs = axis.length + 2 * half_width,
          .outputs = axis.length,
          .slides = true,
          .shift = half_width,
          .weights = std::move(weights)};
}

std::size_t ring_of(const Axis& axis) { return axis.boundary() == Boundary::wrap ? axis.length : 0; }

Mixing mixing_along(const Axis& axis, double cells) {
  constexpr std::size_t short_axis = 64;
  constexpr double fewest_lengths = 8;  // along the axis, or sliding weights would span it
  if (axis.length > short_axis && static_cast<double>(axis.length) > fewest_lengths * cells)
    return sliding_mixing(axis, {sliding_weights(cells, ring_of(axis))});
  return dense_mixing(axis.length, [&](std::size_t a, std::size_t b) {
    return correlation_along(static_cast<double>(a) - static_cast<double>(b), cells, ring_of(axis));
  });
}

GridAxis::Kind kind_of(const Axis& axis) { return axis.grid ? axis.grid->kind : GridAxis::Kind::plain; }

double cell_size(const Axis& axis) {
  if (!axis.grid) return 1;
  return axis.grid->spacing * (kind_of(axis) == GridAxis::Kind::plain ? 1 : radians_per_degree * earth_radius_km);
}

/// A degree of longitude shrinks toward the poles, so each latitude has its own weights.
Mixing mixing_along_parallels(const Axis& longitudes, const Axis& latitudes, double length) {
  std::vector<std::vector<double>> weights;
  const double longest = 360 / longitudes.grid->spacing;
  for (std::size_t k = 0; k < latitudes.length; ++k) {
    const double shrinkage = std::max(1e-9, apply(Op::cos, radians_per_degree * latitudes.grid->coordinate(k)));
    weights.push_back(
        sliding_weights(std::min(longest, length / (shrinkage * cell_size(longitudes))), ring_of(longitudes)));
  }
  return sliding_mixing(longitudes, std::move(weights));
}

/// A small part of the Earth, all at once and by the straight distance, which needs far fewer noises.
Mixing mixing_on_sphere(const Axes& axes, double length) {
  std::vector<std::array<double, 4>> points;
  for (std::size_t place = 0; place < element_count(axes); ++place) {
    std::array<double, 3> by_kind{};
    for (std::size_t k = 0; const long index : indices_of(axes, static_cast<long>(place))) {
      by_kind.at(static_cast<std::size_t>(kind_of(axes[k]))) =
          axes[k].grid->coordinate(static_cast<std::size_t>(index));
      ++k;
    }
    const auto [other, longitude, latitude] = by_kind;
    const double across = earth_radius_km * apply(Op::cos, radians_per_degree * latitude);
    points.push_back({across * apply(Op::cos, radians_per_degree * longitude),
                      across * apply(Op::sin, radians_per_degree * longitude),
                      earth_radius_km * apply(Op::sin, radians_per_degree * latitude), other});
  }
  return dense_mixing(points.size(), [&](std::size_t a, std::size_t b) {
    double squares = 0;
    for (std::size_t k = 0; k < 4; ++k) squares += (points[a][k] - points[b][k]) * (points[a][k] - points[b][k]);
    return apply(Op::exp, -0.5 * squares / (length * length));
  });
}

/// One mixing for each axis.
std::vector<Mixing> mixings_for(const Axes& axes, double length) {
  const auto latitudes = std::ranges::find(axes, GridAxis::Kind::latitude, kind_of);
  std::vector<Mixing> mixings;
  for (const Axis& axis : axes) {
    const bool is_parallel = kind_of(axis) == GridAxis::Kind::longitude && latitudes != axes.end();
    mixings.push_back(is_parallel ? mixing_along_parallels(axis, *latitudes, length)
                                  : mixing_along(axis, length / cell_size(axis)));
  }
  return mixings;
}

}  // namespace

// The correlation is a product over the axes, so the noises are mixed along each in turn: longitude last, since its
// weights depend on the latitude.
ArrayId normal_field(Arrays& arrays, const Axes& axes, double length, std::size_t& noise_count) {
  constexpr std::size_t most_points_at_once = 600;
  const auto has = [&](GridAxis::Kind kind) { return std::ranges::count(axes, kind, kind_of) > 0; };
  if (length > 0 && has(GridAxis::Kind::longitude) && has(GridAxis::Kind::latitude) &&
      element_count(axes) <= most_points_at_once) {
    const auto mixing = std::make_shared<Mixing>(mixing_on_sphere(axes, length));
    const ArrayId white = normal_field(arrays, {{mixing->inputs}}, 0, noise_count);
    return arrays.add({.kind = Array::Kind::mixed, .size = mixing->size(), .source = white, .mixing = mixing});
  }
  std::vector<Mixing> mixings = length > 0 ? mixings_for(axes, length) : std::vector<Mixing>();
  Axes present = axes;
  for (std::size_t k = 0; k < mixings.size(); ++k) present[k].length = mixings[k].inputs;
  ArrayId field = arrays.add({Array::Kind::noises, element_count(present), noise_count});
  noise_count += element_count(present);

  std::vector<long> order(mixings.size());
  std::iota(order.begin(), order.end(), 0);
  std::stable_partition(order.begin(), order.end(),
                        [&](long k) { return kind_of(axes.begin()[k]) != GridAxis::Kind::longitude; });
  for (const long k : order) {
    Mixing& mixing = mixings.begin()[k];
    mixing.outer = element_count({present.begin(), present.begin() + k});
    mixing.inner = element_count({present.begin() + k + 1, present.end()});
    if (const auto latitudes = std::ranges::find(present, GridAxis::Kind::latitude, kind_of);
        latitudes != present.end())
      mixing.other_stride =
          element_count({latitudes + 1, present.end()}) / (latitudes < present.begin() + k ? mixing.inputs : 1);
    present.begin()[k].length = mixing.outputs;
    field = arrays.add({.kind = Array::Kind::mixed,
                        .size = mixing.size(),
                        .source = field,
                        .mixing = std::make_shared<Mixing>(mixing)});
  }
  return field;
}

}  // namespace ipf::impl

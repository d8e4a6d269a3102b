#include "filter/particles/rejuvenation/fitted_prior.hpp"

#include "core/numbers.hpp"

namespace ipf::impl {

FittedPrior::FittedPrior(const Sample& states, std::span<const Interval> ranges) : frame_(states.gaussian()) {
  find_constraints(states, ranges);
  find_free_rows();
  if (dimensions() == 0) return;
  Sample coordinates{Block(dimensions(), states.size()), states.weights};
  for (std::size_t lane = 0; lane < states.size(); lane += solver_lanes)
    locate(states.points.view(0, lane), coordinates.points.view(0, lane), std::min(solver_lanes, states.size() - lane));
  mixture_ = GaussianMixture(coordinates, most_parts);
}

FittedPrior::FittedPrior(std::span<const double> stored) {
  if (stored.empty() || stored[0] < 0) return;
  const auto m = static_cast<std::size_t>(take_numbers(stored, 1)[0]);
  frame_ = Gaussian::unpack_square(stored, m);
  find_free_rows();
  mixture_ = GaussianMixture::take_from(stored);
  while (!stored.empty()) {
    const std::vector<double> of = take_numbers(stored, 6);
    constraints_.push_back({static_cast<std::size_t>(of[0]), {of[1], of[2]}, of[3] != 0, of[4] != 0, of[5] != 0});
  }
}

std::vector<double> FittedPrior::stored() const {
  std::vector<double> numbers{static_cast<double>(frame_.dimensions())};
  frame_.pack_square(numbers);
  mixture_.append_to(numbers);
  for (const auto& [row, range, is_whole, on_low, on_high] : constraints_)
    numbers.insert(numbers.end(), {static_cast<double>(row), range.low, range.high, is_whole ? 1.0 : 0.0,
                                   on_low ? 1.0 : 0.0, on_high ? 1.0 : 0.0});
  return numbers;
}

std::vector<double> FittedPrior::put_off(const Sample& states) {
  std::vector<double> numbers{-static_cast<double>(states.points.rows())};
  numbers.insert(numbers.end(), states.weights.begin(), states.weights.end());
  for (std::size_t i = 0; i < states.points.rows(); ++i)
    numbers.insert(numbers.end(), states.points.row(i), states.points.row(i) + states.size());
  return numbers;
}

std::optional<Sample> FittedPrior::sample_in(std::span<const double> stored) {
  if (stored.empty() || stored[0] >= 0) return std::nullopt;
  const auto m = static_cast<std::size_t>(-take_numbers(stored, 1)[0]);
  const std::size_t count = stored.size() / (m + 1);
  Sample sample{Block(m, count), take_numbers(stored, count)};
  for (std::size_t i = 0; i < m; ++i) std::ranges::copy(take_numbers(stored, count), sample.points.row(i));
  return sample;
}

void FittedPrior::find_constraints(const Sample& states, std::span<const Interval> ranges) {
  for (std::size_t row = 0; row < frame_.dimensions(); ++row) {
    const std::span<const double> values(states.points.row(row), states.size());
    const auto [lowest, highest] = std::ranges::minmax(values);
    // An ensemble from a file may begin anywhere.
    Interval range = ranges[row];
    if (lowest < range.low) range.low = -infinity;
    if (highest > range.high) range.high = infinity;
    const bool is_whole = std::ranges::all_of(values, [](double value) { return value == std::round(value); });
    if (lowest == highest || (!is_whole && lies_well_within(frame_.mean[row], std::sqrt(frame_.variance(row)), range)))
      continue;
    constraints_.push_back({row, range, is_whole, lowest == range.low, highest == range.high});
  }
}

// To reflect what lies outside keeps the density's height at an edge, where a fit to the sample has half of it.
double FittedPrior::Constraint::applied_to(double value) const {
  if (is_whole) return std::clamp(std::round(value), std::ceil(range.low), std::floor(range.high));
  if (value < range.low && !rests_on_low) value = 2 * range.low - value;
  if (value > range.high && !rests_on_high) value = 2 * range.high - value;
  return std::clamp(value, range.low, range.high);
}

void FittedPrior::find_free_rows() {
  for (std::size_t i = 0; i < frame_.dimensions(); ++i) {
    if (frame_.root[i][i] > 0) free_rows_.push_back(i);
  }
  standard_ = Block(frame_.dimensions(), solver_lanes);
}

void FittedPrior::locate(View states, View coordinates, std::size_t lanes) {
  frame_.whiten(states, standard_.view(), lanes);
  for (std::size_t k = 0; k < dimensions(); ++k) std::copy_n(standard_.row(free_rows_[k]), lanes, coordinates.row(k));
}

void FittedPrior::place(View coordinates, View states, std::size_t lanes) {
  standard_.fill(0);
  for (std::size_t k = 0; k < dimensions(); ++k) std::copy_n(coordinates.row(k), lanes, standard_.row(free_rows_[k]));
  frame_.colour(standard_.view(), states, lanes);
  // The later states follow each change by their regression on it, so that a sum that is fixed stays so.
  for (const Constraint& constraint : constraints_) {
    const std::size_t i = constraint.row;
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      const double value = constraint.applied_to(states.row(i)[lane]);
      const double change = value - std::exchange(states.row(i)[lane], value);
      for (std::size_t k = i + 1; k < frame_.dimensions() && change != 0 && frame_.root[i][i] > 0; ++k)
        states.row(k)[lane] += frame_.root[k][i] / frame_.root[i][i] * change;
    }
  }
}

void FittedPrior::draw(const RandomStream& stream, std::size_t first_particle, View coordinates, std::size_t lanes) {
  if (dimensions() == 0) return;
  stream.normals(0, dimensions(), first_particle, lanes, standard_.view());
  Lanes choice;
  for (std::size_t lane = 0; lane < lanes; ++lane) choice[lane] = stream.uniform(first_particle + lane);
  mixture_.draw(choice, standard_.view(), coordinates, lanes);
}

}  // namespace ipf::impl

#include "filter/particles/rejuvenation/fitted_prior.hpp"

#include "core/numbers.hpp"

namespace ipf::impl {

FittedPrior::FittedPrior(const Sample& states) : frame_(states.gaussian()) {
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
}

std::vector<double> FittedPrior::stored() const {
  std::vector<double> numbers{static_cast<double>(frame_.dimensions())};
  frame_.pack_square(numbers);
  mixture_.append_to(numbers);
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
}

void FittedPrior::draw(const RandomStream& stream, std::size_t first_particle, View coordinates, std::size_t lanes) {
  if (dimensions() == 0) return;
  stream.normals(0, dimensions(), first_particle, lanes, standard_.view());
  Lanes choice;
  for (std::size_t lane = 0; lane < lanes; ++lane) choice[lane] = stream.uniform(first_particle + lane);
  mixture_.draw(choice, standard_.view(), coordinates, lanes);
}

}  // namespace ipf::impl

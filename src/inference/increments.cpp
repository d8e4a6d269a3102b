#include "inference/increments.hpp"

#include <cmath>
#include <numeric>

namespace ipf::impl {
namespace {

/// Sums over the pairs of successive increments in runs of values.
struct LagSums {
  double across = 0, earlier = 0, later = 0;

  void add(const std::vector<std::vector<double>>& means, std::size_t row) {
    for (std::size_t k = 2; k < means.size(); ++k) {
      const double first = means[k - 1][row] - means[k - 2][row];
      const double second = means[k][row] - means[k - 1][row];
      across += first * second;
      earlier += first * first;
      later += second * second;
    }
  }
};

std::vector<std::vector<double>> plain_means(Filter& filter, std::span<const Observation> segment) {
  FilterState saved = filter.state();
  std::vector<std::vector<double>> means;
  for (const Observation& observation : segment) {
    filter.assimilate(observation, false);
    if (!observation.rows.empty()) means.push_back(filter.moments(filter.state().states, false).mean);
  }
  filter.state() = std::move(saved);
  return means;
}

}  // namespace

std::vector<std::size_t> watched_rows(const FitSettings& fit, const Model& model) {
  std::vector<std::size_t> rows(fit.states.empty() ? model.state_count() : 0);
  std::iota(rows.begin(), rows.end(), 0);
  for (const std::string& name : fit.states) {
    const Symbols::Symbol* symbol = model.symbols().find(name);
    for (std::size_t k = 0; k < symbol->size(); ++k) rows.push_back(symbol->first + k);
  }
  return rows;
}

// For each state the carried rows are its first and its last value; the final row is the sum of squared increments.
Discriminant::Discriminant(Filter& filter, std::vector<std::size_t> rows) : filter_(filter), rows_(std::move(rows)) {
  filter.state().carried = Block(2 * rows_.size() + 1, filter.local_particles());
}

void Discriminant::update() {
  FilterState& state = filter_.state();
  double* squares = state.carried.row(2 * rows_.size());
  for (std::size_t k = 0; k < rows_.size(); ++k) {
    const double* now = state.states.row(rows_[k]);
    double* first = state.carried.row(2 * k);
    double* last = state.carried.row(2 * k + 1);
    for (std::size_t i = 0; i < filter_.local_particles(); ++i) {
      if (state.index == 1) first[i] = last[i] = now[i];
      squares[i] += (now[i] - last[i]) * (now[i] - last[i]);
      last[i] = now[i];
    }
  }
}

double Discriminant::value() {
  const Block& carried = filter_.state().carried;
  Block ratio(1, filter_.local_particles());
  for (std::size_t i = 0; i < filter_.local_particles(); ++i) {
    for (std::size_t k = 0; k < rows_.size(); ++k) {
      const double sum = carried.row(2 * k + 1)[i] - carried.row(2 * k)[i];
      ratio.row(0)[i] += sum * sum / carried.row(2 * rows_.size())[i];
    }
  }
  return filter_.moments(ratio).mean[0];
}

double increment_correlation(Filter& filter, std::span<const Observation> observations,
                             const std::vector<std::size_t>& rows, std::size_t segment) {
  std::vector<LagSums> sums(rows.size());
  while (!observations.empty()) {
    const auto part = observations.first(segment > 0 ? std::min(segment, observations.size()) : observations.size());
    observations = observations.subspan(part.size());
    std::vector<std::vector<double>> means;
    if (segment > 0) means = plain_means(filter, part);
    for (const Observation& observation : part) {
      Report report = filter.assimilate(observation);
      if (segment == 0 && !observation.rows.empty()) means.push_back(std::move(report.estimate.mean));
    }
    for (std::size_t k = 0; k < rows.size(); ++k) sums[k].add(means, rows[k]);
  }
  double total = 0;
  for (const LagSums& sum : sums) total += sum.across / std::sqrt(sum.earlier * sum.later);
  return total / static_cast<double>(rows.size());
}

}  // namespace ipf::impl

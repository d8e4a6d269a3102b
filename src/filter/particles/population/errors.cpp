#include "filter/particles/population/errors.hpp"

namespace ipf::impl {
namespace {

constexpr const char* prior_errors_name = "anchor_errors";

/// The variance that a rise in the sum of squared shares stands for (Lee and Whiteley 2018).
double variance_between(double before, double after) {
  constexpr double most = 0.98;  // one group is left: the error is large, and cannot be told
  return apply(Op::log, (1 - std::min(before, most)) / (1 - std::min(after, most)));
}

bool is_static(const Unrolled& model, std::size_t row) {
  std::uint32_t id = model.transition(false).next[row].id;
  while ((*model.graph)[id].kind == Graph::Kind::bound) id = (*model.graph)[id].operands[0];
  return id == model.states[row].id;
}

double concentration_of(const std::vector<double>& bounds) {
  double sum = 0;
  for (std::size_t k = 1; k < bounds.size(); ++k) sum += (bounds[k] - bounds[k - 1]) * (bounds[k] - bounds[k - 1]);
  return sum / (bounds.back() * bounds.back());
}

}  // namespace

void MonteCarloErrors::start(double variance) {
  Totals totals{variance, variance};
  cut_evenly(totals);
  parts_.state.remember(totals);
}

std::vector<double>& MonteCarloErrors::bounds() {
  if (!parts_.state.shared.contains("groups")) start(0);  // a checkpoint of format version 1
  return parts_.state.shared["groups"];
}

void MonteCarloErrors::cut_evenly(Totals& totals) {
  const std::size_t total = partition_.total;
  constexpr std::size_t large_ensemble = 512, many_groups = 32, few_groups = 16;
  const Partition groups{total, total >= large_ensemble ? many_groups : std::min(total, few_groups)};
  std::vector<double>& edges = parts_.state.shared["groups"] = {};
  for (std::size_t k = 0; k <= groups.ranks; ++k) edges.push_back(static_cast<double>(groups.first(k)));
  totals.concentration = totals.first_concentration = concentration_of(edges);
}

void MonteCarloErrors::measure(const Weights& weights, View values, const Moments& moments,
                               std::vector<double>* errors) {
  const auto first = static_cast<double>(partition_.first(parts_.communicator.rank()));
  local_bounds_.clear();
  for (const double edge : bounds())
    local_bounds_.push_back(
        static_cast<std::uint32_t>(std::clamp(edge - first, 0.0, static_cast<double>(weights.local().size()))));
  const std::size_t groups = local_bounds_.size() - 1;
  const std::size_t rows = moments.mean.size();
  // Row `rows` is the weights themselves. A large state is taken in parts, which bounds the memory.
  constexpr std::size_t rows_at_once = 1U << 15U;
  std::vector<double> squares;
  for (std::size_t begin = 0; begin <= rows; begin += rows_at_once) {
    sums_.resize(std::min(rows_at_once, rows + 1 - begin) * groups);
    for (std::size_t i = begin; i < begin + sums_.size() / groups; ++i) {
      const double range = i < rows ? moments.highest[i] - moments.lowest[i] : 0.5;
      kernels().group_sums(weights.local().data(), i < rows ? values.row(i) : nullptr, i < rows ? moments.mean[i] : 0,
                           weights.grid_for(range).coarse, local_bounds_.data(), groups, &sums_[(i - begin) * groups]);
    }
    parts_.communicator.sum(sums_);
    for (std::size_t k = 0; k < sums_.size(); k += groups)
      squares.push_back(dot_product(&sums_[k], &sums_[k], groups) / (weights.coarse_total() * weights.coarse_total()));
  }

  auto totals = parts_.state.recall<Totals>();
  totals.concentration = squares[rows];
  totals.groups_since = variance_between(totals.first_concentration, totals.concentration);
  totals.particles_since = variance_between(1 / static_cast<double>(partition_.total), 1 / weights.effective_size());
  parts_.state.remember(totals);
  if (errors == nullptr) return;

  const auto from_priors = parts_.state.shared.find(prior_errors_name);
  constexpr double least_outside = 0.02;  // of the weight, outside one group that has taken over
  errors->resize(rows);
  for (std::size_t i = 0; i < rows; ++i) {
    const double spread = moments.sd[i] * moments.sd[i];
    const double inherited = from_priors != parts_.state.shared.end() ? from_priors->second[i] * spread * spread : 0;
    const double own =
        std::max(squares[i] / std::max(1 - totals.concentration, least_outside), spread / weights.effective_size());
    (*errors)[i] = spread < infinity ? std::sqrt(std::min(own + inherited, spread)) : infinity;
  }
}

void MonteCarloErrors::follow(const OffspringBounds& offspring, double distinct) {
  const std::size_t first = partition_.first(parts_.communicator.rank());
  std::vector<double>& edges = bounds();
  const std::span<double> inner = std::span(edges).subspan(1, edges.size() - 2);
  for (double& edge : inner) {  // each by the rank that holds the particle before it
    const auto place = static_cast<std::size_t>(edge);
    edge = place > first && place < first + offspring.size() ? offspring[place - first] : 0;
  }
  parts_.communicator.sum(inner);

  auto totals = parts_.state.recall<Totals>();
  totals.by_copying += std::max(0.0, 1 / distinct - 1 / static_cast<double>(partition_.total) - totals.particles_since);
  totals.by_groups += std::exchange(totals.groups_since, 0);
  totals.by_particles += std::exchange(totals.particles_since, 0);
  if (parts_.settings.subset >= partition_.total) totals.concentration = concentration_of(edges);
  totals.first_concentration = totals.concentration;
  constexpr double most_uneven = 3;  // the groups, over their effective number
  if (totals.concentration * static_cast<double>(inner.size() + 1) > most_uneven) cut_evenly(totals);
  parts_.state.remember(totals);
}

void MonteCarloErrors::add_fitted_prior(const Sample& sample) {
  const Gaussian shape = sample.gaussian();
  const double count = effective_size(sample.weights);
  std::vector<double>& inherited = parts_.state.shared[prior_errors_name];
  inherited.resize(shape.dimensions());
  double free = 0;
  for (std::size_t i = 0; i < shape.dimensions(); ++i) {
    free += shape.root[i][i] > 0 ? 1 : 0;
    // The error in a static state's mean fades only as later data narrow it.
    if (is_static(parts_.stepper.unrolled().form(), i) && shape.variance(i) > 0)
      inherited[i] += 1 / (count * shape.variance(i));
  }
  // Later data can tell of the errors in the fitted means, and of about a quarter of those in the covariance.
  const double added = (free + free * (free + 1) / 8) / count;
  auto totals = parts_.state.recall<Totals>();
  totals.by_groups += added;
  totals.by_particles += added;
  totals.by_copying -= added;
  parts_.state.remember(totals);
}

double MonteCarloErrors::variance() const {
  const auto totals = parts_.state.recall<Totals>();
  return std::max({0.0, totals.by_groups + totals.groups_since, totals.by_particles + totals.particles_since});
}

double MonteCarloErrors::selection() const { return variance() + parts_.state.recall<Totals>().by_copying; }

}  // namespace ipf::impl

#include "filter/particles/population/resampler.hpp"

#include "core/stopwatch.hpp"
#include "filter/particles/population/sample.hpp"

namespace ipf::impl {

bool Resampler::is_due(const Weights& weights, const FilterState& state) {
  if (settings_.resample_below >= 1 ||
      weights.effective_size() < settings_.resample_below * static_cast<double>(partition_.total))
    return true;
  if (settings_.resample_ratio == infinity) return false;
  std::array<double, 2> extremes{-infinity, -infinity};
  for (const double log_weight : std::span(state.log_weights.row(0), weights.local().size())) {
    extremes = {std::max(extremes[0], log_weight), std::max(extremes[1], -log_weight)};
  }
  communicator_.max(extremes);
  return extremes[0] + extremes[1] > apply(Op::log, settings_.resample_ratio);
}

// A rank's work in this plan does not grow with the whole ensemble.
void Resampler::plan_from_partial_sums(const Weights& weights, const RandomStream& stream) {
  const Comb comb(settings_.resample, stream, 0, partition_.total, weights.coarse_total());
  double cumulative = communicator_.sum_before(weights.local_coarse_total());
  bounds_.resize(weights.local().size() + 1);
  bounds_[0] = comb.below(cumulative);
  for (std::size_t i = 0; const double weight : weights.local())
    bounds_[++i] = comb.below(cumulative += weights.coarse(weight));
}

// Each subset keeps its total weight, shared equally among its offspring.
void Resampler::plan_from_all_weights(FilterState& state, const RandomStream& stream) {
  const std::size_t first = partition_.first(communicator_.rank());
  const std::size_t end = first + partition_.count(communicator_.rank());
  const std::vector<double> all = communicator_.gather_everywhere({state.log_weights.row(0), end - first});
  const std::size_t size = std::min(settings_.subset, all.size());
  bounds_.assign(end - first + 1, static_cast<std::uint32_t>(first));
  Block weights;
  for (std::size_t begin = first - first % size; begin < end; begin += size) {
    const std::span<const double> group = std::span(all).subspan(begin, std::min(size, all.size() - begin));
    const double largest = *std::ranges::max_element(group);
    weights = Block(1, group.size(), largest > -infinity ? -infinity : 0);  // a dead subset copies itself
    if (largest > -infinity) std::ranges::copy(group, weights.row(0));
    std::array<double, 4> unused{};
    kernels().exponentiate(weights.row(0), largest > -infinity ? largest : 0, {}, weights.row(0), padded(group.size()),
                           unused.data());
    const std::span<const double> relative(weights.row(0), group.size());
    const OffspringBounds local = plan_group(settings_.resample, relative, stream, begin / size);
    const double log_mean = largest + apply(Op::log, sum_of(relative) / static_cast<double>(group.size()));
    for (std::size_t i = std::max(begin, first); i <= std::min(begin + group.size(), end); ++i) {
      bounds_[i - first] = static_cast<std::uint32_t>(begin + local[i - begin]);
      if (i < end) state.log_weights.row(0)[i - first] = log_mean;
    }
  }
}

double Resampler::run(const Weights& weights, const RandomStream& stream, FilterState& state, PhaseTimes& times) {
  Stopwatch watch;
  const bool is_comb = settings_.resample == Resampling::systematic || settings_.resample == Resampling::stratified;
  if (is_comb && settings_.subset >= partition_.total) {
    plan_from_partial_sums(weights, stream);
    std::fill_n(state.log_weights.row(0), weights.local().size(), 0);
    state.log_total = apply(Op::log, static_cast<double>(partition_.total));
  } else {
    plan_from_all_weights(state, stream);
  }
  std::size_t distinct = 0;
  for (std::size_t i = 1; i < bounds_.size(); ++i) distinct += bounds_[i] != bounds_[i - 1] ? 1 : 0;
  const double all_distinct = communicator_.sum(static_cast<double>(distinct));
  times.plan += watch.lap();

  std::vector<Block*> blocks{&state.states, &state.carried};
  for (PastWindow& window : state.history) blocks.insert(blocks.end(), {&window.start, &window.noises});
  for (auto& [name, block] : state.blocks) blocks.push_back(&block);
  migration_.run(bounds_, blocks);
  times.migrate += watch.lap();
  return all_distinct;
}

}  // namespace ipf::impl

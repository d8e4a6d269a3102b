#include "filter/analysis/ownership.hpp"

#include <utility>

namespace ipf::impl {
namespace {

Communicator& this_rank_alone() {
  static Communicator alone;
  return alone;
}

constexpr std::size_t parts_by_state = 4;
constexpr std::array shared_parts{&Estimate::mean,           &Estimate::sd,
                                  &Estimate::mean_se,        &Estimate::quantiles,
                                  &Estimate::observed,       &Estimate::predicted,
                                  &Estimate::predicted_sd,   &Estimate::observed_rows,
                                  &Estimate::predicted_rows, &Estimate::predicted_sd_rows};

}  // namespace

Ownership::Ownership(const Model& model)
    : model_(&model),
      communicator_(&this_rank_alone()),
      states_{{0, model.state_count()}},
      channels_{0, model.channel_count()},
      positions_(model.positions()),
      state_count_(model.state_count()) {}

Ownership::Ownership(const Model& model, std::vector<Range> states, Communicator& communicator)
    : model_(&model), communicator_(&communicator), is_split_(true), states_(std::move(states)) {
  const Partition channels{model.channel_count(), communicator.size()};
  channels_ = {channels.first(communicator.rank()), channels.count(communicator.rank())};
  positions_ = model.positions().part(channels_.first, channels_.count);
  for (const Range& range : states_) state_count_ += range.count;
}

std::size_t Ownership::row_at(std::size_t own) const {
  auto range = states_.begin();
  while (own >= range->count) own -= range++->count;
  return range->first + own;
}

std::size_t Ownership::values_in(const Observation& observation) const {
  return static_cast<std::size_t>(communicator_->sum(static_cast<double>(observation.count_at(positions_))));
}

void Ownership::send(std::span<const double> own, bool of_states, std::size_t levels, const Chosen* chosen,
                     Range entries, std::size_t first, Scatter& scatter) const {
  const auto numbers = chosen != nullptr ? chosen->all.part(entries.first, entries.count)
                                         : Sequence<std::size_t>::counting(entries.count);
  for (const Range& range : of_states ? std::span(states_) : std::span(&channels_, 1)) {
    std::size_t k = numbers.count_below(range.first);
    for (const std::size_t number : numbers.part(k, numbers.count_below(range.first + range.count) - k)) {
      for (std::size_t level = 0; level < levels; ++level)
        scatter.put(first + k * levels + level, own[(number - range.first) * levels + level]);
      ++k;
    }
    own = own.subspan(range.count * levels);
  }
}

Estimate Ownership::gathered(Estimate own, Wanted states, Wanted channels, bool everywhere) const {
  // A state's levels lie together, and so do a row's channels. A rank that has none must be told how many there are.
  std::array<double, shared_parts.size()> repeats{};
  for (std::size_t k = 0; k < repeats.size(); ++k) {
    const std::size_t count = k < parts_by_state ? state_count_ : channels_.count;
    const std::size_t each = count > 0 ? (own.*shared_parts[k]).size() / count : 0;
    repeats[k] = static_cast<double>(each);
  }
  communicator_->max(repeats);
  std::array<std::size_t, shared_parts.size() + 1> starts{};
  for (std::size_t k = 0; k < repeats.size(); ++k)
    starts[k + 1] = starts[k] + static_cast<std::size_t>(repeats[k]) * (k < parts_by_state ? states : channels).count;

  std::vector<double> all(communicator_->is_root() ? starts.back() : 0);
  Scatter scatter({starts.back(), 1}, all, *communicator_);
  for (std::size_t k = 0; k < repeats.size(); ++k) {
    const bool of_states = k < parts_by_state;
    const auto [chosen, count] = of_states ? states : channels;
    const auto repeat = static_cast<std::size_t>(repeats[k]);
    const std::size_t levels = of_states ? repeat : 1;
    const std::size_t listed = chosen != nullptr ? chosen->listed : count;
    const std::vector<double> numbers = std::exchange(own.*shared_parts[k], {});
    for (std::size_t row = 0; row < (of_states ? 1 : repeat); ++row) {
      for (const Range entries : {Range{0, listed}, Range{listed, count - listed}}) {
        if (entries.count > 0)
          send(std::span(numbers).subspan(row * channels_.count), of_states, levels, chosen, entries,
               starts[k] + row * count + entries.first * levels, scatter);
      }
    }
  }
  scatter.finish();
  if (everywhere) communicator_->broadcast(all);
  for (std::size_t k = 0; k < repeats.size() && !all.empty(); ++k)
    (own.*shared_parts[k]).assign(all.data() + starts[k], all.data() + starts[k + 1]);
  return own;
}

Estimate Ownership::on_root(Estimate own, const Chosen& states, const Chosen& channels, bool only_listed) const {
  return gathered(std::move(own), {&states, only_listed ? states.listed : states.all.size()},
                  {&channels, only_listed ? channels.listed : channels.all.size()}, false);
}

Estimate Ownership::whole(Estimate own) const {
  if (communicator_->size() == 1 && std::ranges::is_sorted(states_, {}, &Range::first)) return own;
  return gathered(std::move(own), {nullptr, model_->state_count()}, {nullptr, model_->channel_count()}, true);
}

}  // namespace ipf::impl

#include "model/evaluation/parts.hpp"

#include <algorithm>
#include <boost/pending/disjoint_sets.hpp>
#include <set>

#include "model/graph/peaks.hpp"

namespace ipf::impl {
namespace {

using Rows = std::vector<std::size_t>;

/// Finds which of some variables expressions use.
class VariableIndex {
 public:
  explicit VariableIndex(const Exprs& variables) {
    for (std::size_t row = 0; row < variables.size(); ++row) rows_[variables[row].id] = row;
  }

  [[nodiscard]] Rows used_by(const Exprs& exprs) const {
    Rows found;
    if (exprs.empty()) return found;
    for (const std::uint32_t id : exprs[0].graph->reachable(exprs)) {
      if (const auto row = rows_.find(id); row != rows_.end()) found.push_back(row->second);
    }
    std::ranges::sort(found);
    return found;
  }

 private:
  std::unordered_map<std::uint32_t, std::size_t> rows_;
};

Exprs picked(const Exprs& all, const Rows& rows) {
  Exprs result;
  for (const std::size_t row : rows) result.push_back(all[row]);
  return result;
}

Exprs neg_log_densities_of(const std::vector<Channel>& channels) {
  Exprs result;
  for (const Channel& channel : channels) result.push_back(channel.neg_log_density());
  return result;
}

class Separator {
 public:
  Separator(const Unrolled& model, StretchKind kind)
      : model_(model),
        kind_(kind),
        repeats_(kind.steps + (kind.initial ? 1 : 0) > 1),
        states_(model.states),
        noises_{VariableIndex(model.transition(false).noises), VariableIndex(model.transition(true).noises)},
        sets_(model.transition(false).noises.size() + model.transition(true).noises.size()),
        labels_(model.state_count()) {}

  /// The channels of each part. Those that no noise reaches go with the first.
  std::vector<std::vector<Channel>> group_channels(std::size_t most) {
    const Rows computed = needs(model_.channels).computed;
    if (kind_.initial) label_next(true, computed);
    for (bool again = kind_.steps > 0; again;) again = label_next(false, computed) && repeats_;
    const std::vector<Label> labels = label(neg_log_densities_of(model_.channels), {}, 0);
    std::map<std::size_t, std::size_t> part_of_root;
    std::vector<std::vector<Channel>> groups;
    for (std::size_t k = 0; k < labels.size(); ++k) {
      const Label own = labels[k];
      const std::size_t part =
          own ? part_of_root.emplace(sets_.find_set(*own), part_of_root.size() % most).first->second : 0;
      groups.resize(std::max(groups.size(), part + 1));
      groups[part].push_back(model_.channels[k]);
    }
    return groups;
  }

  ModelPart build(std::vector<Channel> channels) {
    const auto [computed, read] = needs(channels);
    std::array<Rows, 2> noises;
    std::array<Transition, 2> transitions;
    for (const std::size_t which : {0U, 1U}) {
      const Transition& whole = model_.transition(which == 1);
      Transition& own = transitions[which];
      for (const std::size_t row : read) {
        const bool moves = takes(which == 1) && std::ranges::binary_search(computed, row);
        own.next.push_back(moves ? whole.next[row] : model_.states[row]);
      }
      noises[which] = noises_[which].used_by(own.next);
      own.noises = picked(whole.noises, noises[which]);
    }
    return {model_.with(picked(model_.states, read), std::move(transitions[1]), std::move(transitions[0]),
                        std::move(channels)),
            read, noises};
  }

 private:
  /// One of the noises that reach a value, if any does. All of them are in one set.
  using Label = std::optional<std::size_t>;

  struct Needs {
    Rows computed;  ///< the states whose next values matter
    Rows read;      ///< those, and the states from which they are computed
  };

  [[nodiscard]] bool takes(bool initial) const { return initial ? kind_.initial : kind_.steps > 0; }

  [[nodiscard]] Needs needs(const std::vector<Channel>& channels) const {
    const Rows observed = states_.used_by(neg_log_densities_of(channels));
    std::set<std::size_t> read(observed.begin(), observed.end());
    for (Rows newest = observed; !newest.empty();) {
      Rows added;
      for (const bool initial : {false, true}) {
        if (!takes(initial)) continue;
        for (const std::size_t row : states_.used_by(picked(model_.transition(initial).next, newest))) {
          if (read.insert(row).second) added.push_back(row);
        }
      }
      newest = repeats_ ? added : Rows{};
    }
    const Rows all(read.begin(), read.end());
    return {repeats_ ? all : observed, all};
  }

  Label joined(Label a, Label b) {
    if (a && b) sets_.union_set(*a, *b);
    return a ? a : b;
  }

  std::vector<Label> label(const Exprs& outputs, const Exprs& noises, std::size_t first_label) {
    const Graph& graph = *model_.graph;
    std::vector<Label> of_node(graph.size());
    for (std::size_t row = 0; row < labels_.size(); ++row) of_node[model_.states[row].id] = labels_[row];
    for (std::size_t k = 0; k < noises.size(); ++k) of_node[noises[k].id] = first_label + k;
    for (const std::uint32_t id : graph.reachable(outputs)) {
      for (const std::uint32_t operand : graph[id].arguments()) of_node[id] = joined(of_node[id], of_node[operand]);
    }
    std::vector<Label> result;
    for (const Expr output : outputs) result.push_back(of_node[output.id]);
    return result;
  }

  /// Carries the labels over one transition. Returns whether a state was reached for the first time.
  bool label_next(bool initial, const Rows& computed) {
    const Transition& transition = model_.transition(initial);
    const std::vector<Label> next = label(picked(transition.next, computed), transition.noises,
                                          initial ? model_.transition(false).noises.size() : 0);
    bool spread = false;
    for (std::size_t k = 0; k < computed.size(); ++k) {
      Label& own = labels_[computed[k]];
      spread |= next[k] && !own;
      own = joined(own, next[k]);
    }
    return spread;
  }

  const Unrolled& model_;
  StretchKind kind_;
  bool repeats_;
  VariableIndex states_;
  std::array<VariableIndex, 2> noises_;
  boost::disjoint_sets_with_storage<> sets_;
  std::vector<Label> labels_;  ///< of the states
};

}  // namespace

std::vector<ModelPart> separate(const Unrolled& model, StretchKind kind, std::size_t most) {
  std::vector<ModelPart> parts;
  if (!model.external.empty() || model.channels.size() < 2 || most < 2) return parts;
  Separator separator(model, kind);
  std::vector<std::vector<Channel>> groups = separator.group_channels(most);
  if (groups.size() < 2) return parts;
  for (std::vector<Channel>& channels : groups) parts.push_back(separator.build(std::move(channels)));
  return parts;
}

std::optional<Distribution> normal_at_peak(const Channel& channel) {
  const Exprs& given = channel.distribution.arguments;
  if (channel.distribution.family == Family::student_t && given[1].varies())
    return Distribution{Family::normal, {given[1], given[2]}};
  if (channel.distribution.family != Family::log_density) return std::nullopt;
  const Exprs differences = differences_in(given[0], channel.value);
  if (differences.empty()) return std::nullopt;
  // Of several peaks, the sharpest is the one that a free run would miss.
  Expr sharpest = differences[0];
  Expr precision = precision_at_peak(given[0], sharpest);
  for (const Expr difference : std::span(differences).subspan(1)) {
    const Expr rival = precision_at_peak(given[0], difference);
    sharpest = select(less(precision, rival), difference, sharpest);
    precision = select(less(precision, rival), rival, precision);
  }
  return Distribution{Family::normal, {channel.value - sharpest, 1 / sqrt(precision)}};
}

Unrolled without_heavy_tails(const Unrolled& model) {
  std::vector<Channel> channels = model.channels;
  for (Channel& channel : channels) channel.distribution = normal_at_peak(channel).value_or(channel.distribution);
  return model.with(model.states, model.transition(true), model.transition(false), std::move(channels));
}

}  // namespace ipf::impl

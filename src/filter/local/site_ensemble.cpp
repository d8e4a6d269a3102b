#include "filter/local/site_ensemble.hpp"

#include <cmath>
#include <numeric>

#include "ensemble/weights.hpp"

namespace ipf::impl {
namespace {

constexpr const char* unplaced_name = "unplaced_members";
constexpr std::size_t columns_at_once = 256;

std::string name_of_group(std::size_t group) { return fmt::format("members_{}", group); }

/// One more draw would fall below the k-th lowest of N members with the chance k / (N + 1).
void column_quantiles(View members, std::size_t count, std::size_t columns, double* quantiles) {
  std::vector<double> sorted(count);
  for (std::size_t column = 0; column < columns; ++column) {
    for (std::size_t n = 0; n < count; ++n) sorted[n] = members.row(n)[column];
    std::ranges::sort(sorted);
    for (const double level : quantile_levels) {
      const double place = std::clamp(level * static_cast<double>(count + 1) - 1, 0.0, static_cast<double>(count - 1));
      const std::size_t below = std::min(static_cast<std::size_t>(place), count - 2);
      *quantiles++ = sorted[below] + (place - static_cast<double>(below)) * (sorted[below + 1] - sorted[below]);
    }
  }
}

}  // namespace

// About the first member, so that equal members have exactly their value as the mean.
void column_means(View members, std::size_t count, std::size_t columns, double* means) {
  std::fill_n(means, columns, 0);
  for (std::size_t n = 1; n < count; ++n) {
    for (std::size_t k = 0; k < columns; ++k) means[k] += members.row(n)[k] - members.row(0)[k];
  }
  for (std::size_t k = 0; k < columns; ++k) means[k] = members.row(0)[k] + means[k] / static_cast<double>(count);
}

void column_sds(View members, std::size_t count, std::size_t columns, double* sds) {
  std::array<double, columns_at_once> means;
  for (std::size_t first = 0; first < columns; first += columns_at_once) {
    const std::size_t some = std::min(columns_at_once, columns - first);
    column_means({members.data + first, members.pitch}, count, some, means.data());
    std::fill_n(sds + first, some, 0);
    for (std::size_t n = 0; n < count; ++n) {
      for (std::size_t k = 0; k < some; ++k)
        sds[first + k] += (members.row(n)[first + k] - means[k]) * (members.row(n)[first + k] - means[k]);
    }
  }
  for (double& sd : std::span(sds, columns)) sd = std::sqrt(sd / static_cast<double>(count - 1));
}

double unwrap_column(View members, std::size_t count, double period) {
  double centre = members.data[0];
  for (std::size_t round = 0; round < 2; ++round) {
    for (std::size_t n = 0; n < count; ++n) *members.row(n) -= period * std::round((*members.row(n) - centre) / period);
    column_means(members, count, 1, &centre);
  }
  return centre;
}

void scale_anomalies(View members, std::size_t count, std::size_t columns, const double* factors) {
  for (std::size_t column = 0; column < columns; ++column) {
    if (factors[column] == 1) continue;
    double mean = 0;
    column_means({members.data + column, members.pitch}, count, 1, &mean);
    for (std::size_t n = 0; n < count; ++n)
      members.row(n)[column] = mean + factors[column] * (members.row(n)[column] - mean);
  }
}

EnsembleLayout::EnsembleLayout(const Geometry& geometry, const FilterParts& parts)
    : geometry_(geometry),
      communicator_(parts.communicator),
      members_(parts.settings.particles),
      state_count_(parts.model.state_count()),
      transposer_(members_, communicator_) {}

SiteEnsemble EnsembleLayout::blank() const {
  SiteEnsemble ensemble;
  communicator_.collectively([&] {
    for (const SiteGroup& group : geometry_.groups())
      ensemble.groups.emplace_back(group.fields.size() * members_, site_count(ensemble.groups.size()));
    ensemble.unplaced.resize(geometry_.unplaced().size() * members_);
  });
  return ensemble;
}

SiteEnsemble EnsembleLayout::take_from(FilterState& state) const {
  SiteEnsemble ensemble{{}, std::move(state.shared.at(unplaced_name))};
  for (std::size_t k = 0; k < geometry_.groups().size(); ++k)
    ensemble.groups.push_back(std::move(state.by_site.at(name_of_group(k)).block));
  return ensemble;
}

void EnsembleLayout::put_in(FilterState& state, SiteEnsemble ensemble) const {
  state.shared[unplaced_name] = std::move(ensemble.unplaced);
  for (std::size_t k = 0; k < ensemble.groups.size(); ++k)
    state.by_site[name_of_group(k)] = {std::move(ensemble.groups[k]), geometry_.groups()[k].sites};
}

std::vector<Strip> EnsembleLayout::strips_of(const SiteEnsemble& ensemble) const {
  std::vector<Strip> strips;
  for (std::size_t k = 0; const SiteGroup& group : geometry_.groups()) {
    for (std::size_t field = 0; field < group.fields.size(); ++field)
      strips.push_back({ensemble.groups[k].view(field * members_), group.sites, group.fields[field]});
    ++k;
  }
  return strips;
}

void EnsembleLayout::collect(const SiteEnsemble& ensemble, std::size_t round, std::vector<double>& member) const {
  const std::optional<std::size_t> own = transposer_.member_in(round);
  if (own) member.resize(state_count_);
  transposer_.collect(strips_of(ensemble), round, member.data());
  for (std::size_t k = 0; own && k < geometry_.unplaced().size(); ++k)
    member[geometry_.unplaced()[k]] = ensemble.unplaced[k * members_ + *own];
}

void EnsembleLayout::deliver(SiteEnsemble& ensemble, std::size_t round, std::vector<double>& member) const {
  transposer_.deliver(strips_of(ensemble), round, member.data());
  const std::vector<std::size_t>& rows = geometry_.unplaced();
  if (rows.empty()) return;
  std::vector<double> own;
  if (const std::optional<std::size_t> number = transposer_.member_in(round)) {
    own.push_back(static_cast<double>(*number));
    for (const std::size_t row : rows) own.push_back(member[row]);
  }
  const std::vector<double> all = communicator_.gather_everywhere(own);
  for (std::size_t first = 0; first < all.size(); first += rows.size() + 1) {
    for (std::size_t k = 0; k < rows.size(); ++k)
      ensemble.unplaced[k * members_ + static_cast<std::size_t>(all[first])] = all[first + 1 + k];
  }
}

void EnsembleLayout::for_each_field(SiteEnsemble& ensemble, const std::function<void(View, std::size_t)>& visit) const {
  for (const Strip& strip : strips_of(ensemble))
    visit(strip.members, Partition{strip.total, communicator_.size()}.count(communicator_.rank()));
  for (std::size_t first = 0; first < ensemble.unplaced.size(); first += members_)
    visit({&ensemble.unplaced[first], 1}, 1);
}

void EnsembleLayout::unwrap_angles(SiteEnsemble& ensemble, const Model& model) const {
  const auto unwrap = [&](View members, std::size_t columns, std::size_t row) {
    const auto first_row = [&](const StateSpec& state) { return model.symbols()[state.name].first; };
    const std::optional<double> period = std::ranges::upper_bound(model.spec().states, row, {}, first_row)[-1].period;
    for (std::size_t column = 0; period && column < columns; ++column)
      unwrap_column(from_lane(members, column), members_, *period);
  };
  for (const Strip& strip : strips_of(ensemble))
    unwrap(strip.members, Partition{strip.total, communicator_.size()}.count(communicator_.rank()), strip.offset);
  for (std::size_t k = 0; const std::size_t row : geometry_.unplaced())
    unwrap({&ensemble.unplaced[members_ * k++], 1}, 1, row);
}

std::vector<Ownership::Range> EnsembleLayout::own_states() const {
  std::vector<Ownership::Range> ranges;
  for (std::size_t k = 0; k < geometry_.groups().size(); ++k) {
    for (const std::size_t row : geometry_.groups()[k].fields) {
      if (site_count(k) > 0) ranges.push_back({row + first_site(k), site_count(k)});
    }
  }
  for (const std::size_t row : geometry_.unplaced()) {
    if (!communicator_.is_root()) break;
    if (ranges.empty() || ranges.back().first + ranges.back().count != row) ranges.push_back({row, 0});
    ++ranges.back().count;
  }
  return ranges;
}

std::vector<double> EnsembleLayout::of_own_states(const SiteEnsemble& ensemble, std::size_t width,
                                                  const Summary& summary) const {
  std::size_t count = 0;
  for (const Ownership::Range& range : own_states()) count += range.count;
  std::vector<double> results(count * width);
  double* next = results.data();
  const auto add = [&](View members, std::size_t columns) {
    summary(members, columns, next);
    next += columns * width;
  };
  for (const Strip& strip : strips_of(ensemble))
    add(strip.members, Partition{strip.total, communicator_.size()}.count(communicator_.rank()));
  for (std::size_t first = 0; communicator_.is_root() && first < ensemble.unplaced.size(); first += members_)
    add({const_cast<double*>(&ensemble.unplaced[first]), 1}, 1);
  return results;
}

std::vector<double> EnsembleLayout::own_means(const SiteEnsemble& ensemble) const {
  return of_own_states(ensemble, 1, [this](View members, std::size_t columns, double* to) {
    column_means(members, members_, columns, to);
  });
}

std::vector<double> EnsembleLayout::mean(const SiteEnsemble& ensemble, const Ownership& ownership) const {
  std::vector<double> all(communicator_.is_root() ? state_count_ : 0);
  Scatter scatter({state_count_, 1}, all, communicator_);
  ownership.send(own_means(ensemble), true, 1, nullptr, {0, state_count_}, 0, scatter);
  scatter.finish();
  return all;
}

void EnsembleLayout::summarise(const SiteEnsemble& ensemble, bool with_quantiles, Estimate& estimate) const {
  estimate.mean = own_means(ensemble);
  estimate.sd = of_own_states(ensemble, 1, [this](View members, std::size_t columns, double* to) {
    column_sds(members, members_, columns, to);
  });
  if (!with_quantiles) return;
  estimate.quantiles = of_own_states(
      ensemble, quantile_levels.size(),
      [this](View members, std::size_t columns, double* to) { column_quantiles(members, members_, columns, to); });
}

Rotation::Rotation(std::size_t members, const RandomStream& stream) {
  constexpr std::size_t reflections = 4;
  Block drawn(reflections, members);
  stream.normals(0, reflections, 0, members, drawn.view());
  for (std::size_t k = 0; k < reflections; ++k) {
    std::vector<double>& direction = directions_.emplace_back(drawn.row(k), drawn.row(k) + members);
    const double mean = std::accumulate(direction.begin(), direction.end(), 0.0) / static_cast<double>(members);
    for (double& entry : direction) entry -= mean;
    const double length = std::sqrt(std::inner_product(direction.begin(), direction.end(), direction.begin(), 0.0) / 2);
    for (double& entry : direction) entry /= length;
  }
}

void Rotation::operator()(View members, std::size_t columns) const {
  std::array<double, columns_at_once> along{};
  for (std::size_t first = 0; first < columns; first += columns_at_once) {
    const std::size_t some = std::min(columns_at_once, columns - first);
    for (const std::vector<double>& direction : directions_) {
      along.fill(0);
      const double* reference = members.row(0) + first;
      for (std::size_t n = 1; n < direction.size(); ++n) {
        const double* row = members.row(n) + first;
        for (std::size_t k = 0; k < some; ++k) along[k] += direction[n] * (row[k] - reference[k]);
      }
      for (std::size_t n = 0; n < direction.size(); ++n) {
        double* row = members.row(n) + first;
        const double share = direction[n];
        for (std::size_t k = 0; k < some; ++k) row[k] -= share * along[k];
      }
    }
  }
}

}  // namespace ipf::impl

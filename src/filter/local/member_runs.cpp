#include "filter/local/member_runs.hpp"

#include <cmath>
#include <numeric>

namespace ipf::impl {
namespace {

bool is_finite(const std::vector<double>& numbers) {
  constexpr double largest = 1e150;  // whose square is still finite
  return std::ranges::all_of(numbers, [](double x) { return std::abs(x) < largest; });
}

}  // namespace

MemberRuns::MemberRuns(FilterParts& parts, const EnsembleLayout& layout,
                       const std::vector<ObservationOperator>& operators)
    : parts_(parts), model_(parts.model), layout_(layout), operators_(operators) {
  for (const ObservationOperator& each : operators)
    most_quantities_ = std::max(most_quantities_, each.quantities.size());
  if (parts.stepper.program() != nullptr) program_.emplace(parts);
}

void MemberRuns::start() {
  if (program_) program_->start();
}

void MemberRuns::aim(const Window& window) {
  if (program_) program_->aim(window);
  first_restarts_ = parts_.state.restarts;
}

bool MemberRuns::run_program(std::size_t number, std::vector<double>& member, SharedFile& restart) {
  const bool is_done = program()->run(number, member, restart);
  if (!is_done) std::ranges::fill(member, not_a_number);
  return is_done;
}

/// Where there are more members than noises, these have exactly the mean 0 and the covariance I. Otherwise none.
Block MemberRuns::balanced_noises() const {
  const std::size_t count = model_.noise_count(true);
  const std::size_t members = layout_.members();
  if (count >= members || count * count * members > 1'000'000'000) return {};
  Block noises(count + 1, members, 1);
  parts_.stream(Purpose::sample).normals(0, count, 0, members, noises.view(1));
  for (std::size_t k = 1; k <= count; ++k) {
    double* row = noises.row(k);
    for (std::size_t earlier = 0; earlier < 2 * k; ++earlier) {  // twice, for the rounding
      const double* other = noises.row(earlier % k);
      const double share = std::inner_product(row, row + members, other, 0.0) /
                           static_cast<double>(earlier % k == 0 ? members : members - 1);
      for (std::size_t n = 0; n < members; ++n) row[n] -= share * other[n];
    }
    const double sd = std::sqrt(std::inner_product(row, row + members, row, 0.0) / static_cast<double>(members - 1));
    for (double& noise : std::span(row, members)) noise /= sd;
  }
  return noises;
}

SiteEnsemble MemberRuns::draw_initial(const Step& step) {
  SiteEnsemble ensemble = layout_.blank();
  const Block balanced = balanced_noises();
  Block given;
  for (std::size_t round = 0; round < layout_.transposer().rounds(); ++round) {
    parts_.communicator.collectively([&] {
      const std::optional<std::size_t> own = layout_.transposer().member_in(round);
      if (!own) return;
      given.reshape(parts_.initial ? model_.state_count() : 0, 1);
      if (parts_.initial) parts_.initial(given, *own, 1, layout_.members());
      noises_.resize(padded(model_.noise_count(true)));
      parts_.stream(Purpose::pilot).normals(0, 1, 0, model_.noise_count(true), {noises_.data()}, *own);
      member_.resize(model_.state_count());
      parts_.stepper.advance_one(step, lane_of(given.view(), 0),
                                 balanced.rows() > 1 ? lane_of(balanced.view(1), *own) : Strided{noises_.data()},
                                 {member_.data()});
      if (!is_finite(member_)) throw RunError("an initial value is NaN or infinite; check the states' `initial`");
    });
    layout_.deliver(ensemble, round, member_);
  }
  noises_ = {};
  return ensemble;
}

// The random numbers run along the state, so a member costs the same on any rank.
void MemberRuns::advance(std::span<const Step> steps, std::optional<std::size_t> noisy_member,
                         std::vector<double>& member) {
  const std::size_t count = model_.noise_count(false);
  noises_.assign(padded(count), 0);
  next_.resize(member.size());
  for (std::size_t k = 0; k < steps.size(); ++k) {
    if (noisy_member) parts_.stream(Purpose::reference).normals(k, 1, 0, count, {noises_.data()}, *noisy_member);
    parts_.stepper.advance_one(steps[k], {member.data()}, {noises_.data()}, {next_.data()});
    std::swap(member, next_);
  }
}

void MemberRuns::keep_within_bounds(std::vector<double>& member) {
  if (model_.bounded_states().empty()) return;
  next_.resize(member.size());
  Loops& loops = parts_.evaluator.loops({member.data()});
  for (std::size_t row = 0; const ArrayId array : model_.bounded_states()) {
    loops.evaluate(array, {&next_[row]});
    row += model_.symbols().arrays.length(array);
  }
  std::swap(member, next_);
}

void MemberRuns::observe(const Observation& observation, std::size_t total) {
  seen_.resize(most_quantities_ * total);

  for (std::size_t first = 0; const Row& row : observation.rows) {
    parts_.evaluator.enter_row(observation.time, row);
    Loops& loops = parts_.evaluator.loops({member_.data()});
    for (const ObservationOperator& each : operators_) {
      const Observed& observed = *each.observed;
      if (observed.size() == 1 && std::isnan(row[observed.values.positions[0]])) continue;
      for (std::size_t k = 0; k < each.quantities.size(); ++k)
        loops.evaluate(each.quantities[k], observed.indices, {&seen_[k * total + first + observed.first]}, 0,
                       observed.size());
    }
    first += model_.channel_count();
  }
}

/// For a step that is quicker on all of this rank's members at once.
Block MemberRuns::run_together(const SiteEnsemble& from, const Plan& plan) {
  const Transposer& transposer = layout_.transposer();
  const std::size_t lanes = Partition{layout_.members(), parts_.communicator.size()}.count(parts_.communicator.rank());
  Block states(model_.state_count(), lanes);
  for (std::size_t round = 0; round < transposer.rounds(); ++round) {
    layout_.collect(from, round, member_);
    if (round >= lanes) continue;
    parts_.evaluator.enter_step(plan.steps[0]);
    keep_within_bounds(member_);
    for (std::size_t row = 0; row < states.rows(); ++row) states.row(row)[round] = member_[row];
  }
  Block next(states.rows(), lanes);
  Block noises(model_.noise_count(false), lanes);
  noises_.resize(padded(noises.rows()));
  for (std::size_t k = 0; k < plan.steps.size() && lanes > 0; ++k) {
    for (std::size_t lane = 0; lane < lanes && plan.with_noise; ++lane) {
      parts_.stream(Purpose::reference)
          .normals(k, 1, 0, noises.rows(), {noises_.data()}, transposer.member_in(lane).value_or(0));
      for (std::size_t row = 0; row < noises.rows(); ++row) noises.row(row)[lane] = noises_[row];
    }
    parts_.stepper.advance(plan.steps[k], states.view(), noises.view(), next.view(), lanes);
    std::swap(states, next);
  }
  return states;
}

bool MemberRuns::run_member(std::size_t round, const Plan& plan, const Block& together) {
  const std::size_t own = layout_.transposer().member_in(round).value_or(0);
  bool is_sound = true;
  if (!plan.steps.empty()) parts_.evaluator.enter_step(plan.steps[0]);
  if (together.rows() > 0) {
    for (std::size_t row = 0; row < together.rows(); ++row) member_[row] = together.row(row)[round];
  } else {
    keep_within_bounds(member_);
    if (program_ && plan.with_program && !plan.steps.empty())
      is_sound = run_program(own, member_, parts_.state.restarts[round] = first_restarts_[round]);
    advance(plan.steps, plan.with_noise ? std::optional(own) : std::nullopt, member_);
  }
  if (plan.added != nullptr) {
    parts_.evaluator.enter_step(plan.steps.back());
    std::ranges::transform(member_, added_, member_.begin(), std::plus<>());
    keep_within_bounds(member_);
  }
  return is_sound && is_finite(member_);
}

std::size_t MemberRuns::run(const SiteEnsemble& from, const Plan& plan, SiteEnsemble& to,
                            ObservedEnsemble& observed_ensemble) {
  Communicator& communicator = parts_.communicator;
  const std::size_t members = layout_.members();
  std::vector<Strip> strips;
  if (plan.observation != nullptr) {
    const Partition values{plan.observation->rows.size() * model_.channel_count(), communicator.size()};
    observed_ensemble = {values.total, values.first(communicator.rank()), values.count(communicator.rank()),
                         std::move(observed_ensemble.quantities)};
    communicator.collectively(
        [&] { observed_ensemble.quantities.reshape(most_quantities_ * members, observed_ensemble.count); });
    for (std::size_t k = 0; k < most_quantities_; ++k)
      strips.push_back({observed_ensemble.quantities.view(k * members), values.total, k * values.total});
  }
  std::vector<double> failed(members);
  const bool calls_program = program_ && plan.with_program && !plan.steps.empty();
  if (calls_program) program_->begin(members);
  const Block together =
      parts_.stepper.traits().prefers_batches && !plan.steps.empty() ? run_together(from, plan) : Block();
  for (std::size_t round = 0; round < layout_.transposer().rounds(); ++round) {
    if (together.rows() == 0) layout_.collect(from, round, member_);
    if (plan.added != nullptr) layout_.collect(*plan.added, round, added_);
    if (const std::optional<std::size_t> own = layout_.transposer().member_in(round)) {
      failed[*own] = run_member(round, plan, together) ? 0 : 1;
      if (failed[*own] == 0 && !plan.steps.empty()) wild_.note(*own, member_);
      if (plan.observation != nullptr) observe(*plan.observation, observed_ensemble.total);
    }
    if (calls_program) program_->muster();
    layout_.deliver(to, round, member_);
    layout_.transposer().deliver(strips, round, seen_.data());
  }
  communicator.sum(failed);
  const auto count = static_cast<std::size_t>(std::ranges::count(failed, 1));
  if (count > 0 && count < members) replace(failed, to, plan.observation != nullptr ? &observed_ensemble : nullptr);
  if (count > 0 && count < members && calls_program) replace_restarts(failed);
  return count;
}

/// Each by that of the next sound member.
void MemberRuns::replace_restarts(const std::vector<double>& failed) {
  std::vector<std::size_t> ancestors(failed.size());
  for (std::size_t n = 0; n < failed.size(); ++n) {
    for (ancestors[n] = n; failed[ancestors[n]] != 0;) ancestors[n] = (ancestors[n] + 1) % failed.size();
  }
  parts_.state.restarts = program()->inherit(parts_.state.restarts, ancestors);
}

void MemberRuns::replace(const std::vector<double>& failed, SiteEnsemble& ensemble,
                         ObservedEnsemble* observed_ensemble) const {
  const auto sound = static_cast<double>(std::ranges::count(failed, 0));
  const auto mend = [&](View members, std::size_t columns) {
    for (std::size_t column = 0; column < columns; ++column) {
      double sum = 0;
      for (std::size_t n = 0; n < failed.size(); ++n) sum += failed[n] == 0 ? members.row(n)[column] : 0;
      for (std::size_t n = 0; n < failed.size(); ++n)
        members.row(n)[column] = failed[n] == 0 ? members.row(n)[column] : sum / sound;
    }
  };
  layout_.for_each_field(ensemble, mend);
  for (std::size_t k = 0; observed_ensemble != nullptr && k < most_quantities_; ++k)
    mend(observed_ensemble->quantities.view(k * failed.size()), observed_ensemble->count);
}

/// The root's probes are shared out over the ranks, and run without noise, as the first member.
void MemberRuns::run_probes(std::array<std::vector<double>, 3>& probes, std::span<const Step> steps) {
  Communicator& communicator = parts_.communicator;
  const Partition probe_ranks{probes.size(), communicator.size()};
  std::vector<Transfer> at_root;
  std::vector<Transfer> elsewhere;
  for (std::size_t k = probe_ranks.count(0); k < probes.size(); ++k) {
    if (probe_ranks.owner(k) == communicator.rank()) probes[k].resize(model_.state_count());
    if (probe_ranks.owner(k) == communicator.rank()) elsewhere.push_back({0, probes[k]});
    if (communicator.is_root()) at_root.push_back({probe_ranks.owner(k), probes[k]});
  }
  communicator.transfer(at_root, elsewhere);
  std::vector<SharedFile> restarts =
      program_ ? program_->inherit(first_restarts_, std::array<std::size_t, 3>{}) : std::vector<SharedFile>();
  if (program_) program_->begin(probes.size(), true);
  for (std::size_t own = 0; own < probe_ranks.count(communicator.rank()); ++own) {
    std::vector<double>& probe = probes.at(probe_ranks.first(communicator.rank()) + own);
    parts_.evaluator.enter_step(steps[0]);
    keep_within_bounds(member_ = probe);
    if (program_) run_program(0, member_, restarts[own]);
    advance(steps, std::nullopt, member_);
    std::ranges::copy(member_, probe.begin());
  }
  if (program_) program_->muster();
  communicator.transfer(elsewhere, at_root);
}

// It runs the mean, the first member and its mirror image. The state that bends most counts.
double MemberRuns::bending(const SiteEnsemble& start, std::span<const Step> steps) {
  std::array<std::vector<double>, 3> probes{layout_.mean(start, parts_.ownership)};
  auto& [middle, first, mirrored] = probes;
  layout_.collect(start, 0, member_);
  if (parts_.communicator.is_root()) {
    mirrored = first = member_;
    std::ranges::transform(middle, first, mirrored.begin(),
                           [](double mean, double own) { return mean - (own - mean); });
  }
  run_probes(probes, steps);
  double most = 0;
  if (parts_.communicator.is_root()) {
    for (std::size_t row = 0; const StateSpec& state : model_.spec().states) {
      double bend = 0;
      double stretch = 0;
      for (const std::size_t end = row + state.size(); row < end; ++row) {
        const double curve = (first[row] - middle[row]) + (mirrored[row] - middle[row]);
        bend += curve * curve;
        stretch += (first[row] - mirrored[row]) * (first[row] - mirrored[row]) + 1e-20 * middle[row] * middle[row];
      }
      if (stretch > 0) most = std::max(most, std::min(1.0, std::sqrt(bend / stretch)));
    }
  }
  return parts_.communicator.max(most);
}

Block MemberRuns::whole_members(const SiteEnsemble& ensemble) {
  Block result;
  const Partition members{layout_.members(), parts_.communicator.size()};
  parts_.communicator.collectively(
      [&] { result = Block(model_.state_count(), members.count(parts_.communicator.rank())); });
  for (std::size_t round = 0; round < layout_.transposer().rounds(); ++round) {
    layout_.collect(ensemble, round, member_);
    for (std::size_t row = 0; layout_.transposer().member_in(round) && row < result.rows(); ++row)
      result.row(row)[round] = member_[row];
  }
  return result;
}

}  // namespace ipf::impl

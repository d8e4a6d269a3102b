#include "storage/checkpoints/record.hpp"

#include <cmath>

#include "core/numbers.hpp"
#include "core/text.hpp"
#include "storage/checkpoints/fingerprint.hpp"

namespace ipf::impl {
namespace {

// A list in the journal begins with its kind, and the halves of a digest.
constexpr double estimate_entry = 0;
constexpr double file_entry = 1;
constexpr long head_size = 3;

std::vector<double> entry_head(double kind, std::uint64_t digest) {
  return {kind, static_cast<double>(digest >> 32U), static_cast<double>(digest & 0xffffffffU)};
}

std::uint64_t digest_in(std::span<const double> entry) {
  return static_cast<std::uint64_t>(entry[1]) << 32U | static_cast<std::uint64_t>(entry[2]);
}

std::vector<double> entry_of(const Estimate& estimate, std::uint64_t digest) {
  std::vector<double> entry = entry_head(estimate_entry, digest);
  append_list(estimate.stored_scalars(), entry);
  for (const auto field : Estimate::vectors) append_list(estimate.*field, entry);
  return entry;
}

Estimate estimate_in(std::span<const double> entry) {
  Estimate estimate;
  entry = entry.subspan(head_size);
  estimate.restore_scalars(take_list(entry));
  for (std::size_t k = 0; !entry.empty(); ++k) {
    const std::span<const double> list = take_list(entry);
    (estimate.*Estimate::vectors.at(k)).assign(list.begin(), list.end());
  }
  return estimate;
}

/// Passes on where each row that has a value begins, among an estimate's observed values.
template <class Visit>
void for_each_row(const Estimate& estimate, Visit visit) {
  const std::span<const double> values = estimate.observed_rows.empty() ? estimate.observed : estimate.observed_rows;
  for (std::size_t first = 0; first < values.size(); first += estimate.observed.size()) {
    if (!std::ranges::all_of(values.subspan(first, estimate.observed.size()), [](double x) { return std::isnan(x); }))
      visit(first);
  }
}

std::string what_changed(const Estimate& then, const Observation& now, const Model& model) {
  for (std::size_t k = 0;
       k < model.channel_count() && now.rows.size() <= 1 && then.observed.size() == model.channel_count(); ++k) {
    const std::string before = round_trip(then.observed[k]);
    const std::string after = round_trip(now.rows.empty() ? not_a_number : now.rows[0][model.positions()[k]]);
    if (before != after) return fmt::format("{} was {} and is now {}", model.channel_name(k), before, after);
  }
  return "its rows, or the columns that its distribution uses, differ";
}

}  // namespace

std::vector<Estimate> row_by_row(std::span<const Estimate> estimates) {
  std::vector<Estimate> rows;
  for (const Estimate& estimate : estimates) {
    for_each_row(estimate, [&](std::size_t first) {
      const auto part = [&](const std::vector<double>& only, const std::vector<double>& all) {
        return all.empty() ? only : std::vector<double>(all.data() + first, all.data() + first + only.size());
      };
      const std::size_t each = estimate.places.empty()
                                   ? 0
                                   : estimate.places.size() * estimate.observed.size() / estimate.observed_rows.size();
      const double* places = estimate.places.data() + first / estimate.observed.size() * each;
      rows.push_back({.time = estimate.time,
                      .observed = part(estimate.observed, estimate.observed_rows),
                      .predicted = part(estimate.predicted, estimate.predicted_rows),
                      .predicted_sd = part(estimate.predicted_sd, estimate.predicted_sd_rows),
                      .places = {places, places + each}});
    });
  }
  return rows;
}

void RunRecord::count(const Estimate& estimate, Mark& mark) {
  ++mark.times;
  for_each_row(estimate, [&](std::size_t /*first*/) { ++mark.rows; });
  has_several_ = has_several_ || !estimate.observed_rows.empty();
}

void RunRecord::add(Estimate estimate, std::uint64_t digest) {
  count(estimate, end_);
  unsettled_.push_back(std::move(estimate));
  unsettled_digests_.push_back(digest);
}

void RunRecord::set_smoothed(std::vector<Smoothed> smoothed) {
  for (Smoothed& past : smoothed) {
    Estimate& estimate = unsettled_.at(past.index - settled_.times);
    estimate.smoothed_mean = std::move(past.mean);
    estimate.smoothed_sd = std::move(past.sd);
  }
}

void RunRecord::settle(std::size_t left) {
  const std::size_t leaving = unsettled_.size() - left;
  for (std::size_t k = 0; k < leaving; ++k) {
    count(unsettled_[k], settled_);
    journal_.append(entry_of(unsettled_[k], unsettled_digests_[k]));
  }
  unsettled_.erase(unsettled_.begin(), unsettled_.begin() + static_cast<long>(leaving));
  unsettled_digests_.erase(unsettled_digests_.begin(), unsettled_digests_.begin() + static_cast<long>(leaving));
}

void RunRecord::add_file(std::uint64_t digest, std::span<const double> forcing_rows) {
  files_.insert(digest);
  std::vector<double> entry = entry_head(file_entry, digest);
  entry.insert(entry.end(), forcing_rows.begin(), forcing_rows.end());
  journal_.append(entry);
}

std::vector<double> RunRecord::forcing_rows() const {
  std::vector<double> rows;
  journal_.read(0, [&](std::span<const double> entry) {
    if (entry[0] == file_entry) rows.insert(rows.end(), entry.begin() + head_size, entry.end());
  });
  return rows;
}

void RunRecord::read_settled(const Mark& from, const std::function<void(std::span<const Estimate>)>& visit) const {
  // A batch is written with a call for each variable, so it holds many times unless they are very wide.
  constexpr std::size_t enough_times = 512;
  constexpr std::size_t most_numbers = 1U << 22U;
  std::vector<Estimate> batch;
  std::size_t numbers = 0;
  journal_.read(from.place, [&](std::span<const double> entry) {
    if (entry[0] != estimate_entry) return;
    batch.push_back(estimate_in(entry));
    if ((numbers += entry.size()) < most_numbers && batch.size() < enough_times) return;
    visit(batch);
    batch.clear();
    numbers = 0;
  });
  if (!batch.empty()) visit(batch);
}

void RunRecord::read(const Mark& from, const std::function<void(std::span<const Estimate>)>& visit) const {
  read_settled(from, visit);
  if (!unsettled_.empty()) visit(unsettled_);
}

void RunRecord::require_same_data(std::span<const Observation> observations, const TableSpec& source,
                                  Evaluator& evaluator, const TimeAxis& axis) const {
  // Older versions left the rounding in times that were stored with few digits.
  std::optional<std::vector<Observation>> as_stored;
  const auto was_read_as = [&](std::size_t k, std::uint64_t digest) {
    if (k < observations.size() && digest_of(observations[k]) == digest) return true;
    TableSpec older = source;
    older.times_as_stored = true;
    try {
      if (!as_stored) as_stored = read_observations(older, evaluator, axis).observations;
    } catch (const InputError&) {
      return false;
    }
    return as_stored->size() == observations.size() && k < observations.size() && digest_of((*as_stored)[k]) == digest;
  };
  std::size_t k = 0;
  const auto check = [&](std::span<const double> entry) {
    if (entry[0] != estimate_entry) return;
    if (was_read_as(k, digest_in(entry))) return void(++k);
    const Estimate then = estimate_in(entry);
    const bool gone = k >= observations.size() || observations[k].time > then.time;
    const std::string change =
        gone
            ? "it is gone"
            : (observations[k].time < then.time ? "it is new" : what_changed(then, observations[k], evaluator.model()));
    Origin{source.file}.refuse(
        "cannot resume, because the observation at time {}, in the part already assimilated, has changed: {}; restore "
        "the data, or start a new run",
        axis.label(gone ? then.time : observations[k].time), change);
  };
  journal_.read(0, check);
  for (std::size_t j = 0; j < unsettled_.size(); ++j) check(entry_of(unsettled_[j], unsettled_digests_[j]));
}

std::pair<Journal::Extent, std::vector<double>> RunRecord::store() {
  const Journal::Extent extent = journal_.sync();
  std::vector<double> table = journal_.tail();
  for (std::size_t k = 0; k < unsettled_.size(); ++k)
    append_list(entry_of(unsettled_[k], unsettled_digests_[k]), table);
  return {extent, std::move(table)};
}

void RunRecord::restore(Journal::Extent extent, std::span<const double> table, std::size_t unsettled_count) {
  std::vector<std::span<const double>> entries;
  for (std::span<const double> rest = table; !rest.empty();) entries.push_back(take_list(rest));
  const auto newest = std::span(entries).last(std::min(unsettled_count, entries.size()));
  journal_.restore(extent, {table.data(), newest.empty() ? table.data() + table.size() : newest[0].data() - 1});
  settled_ = {};
  has_several_ = false;
  files_.clear();
  journal_.read(0, [&](std::span<const double> entry) {
    if (entry[0] == estimate_entry) return count(estimate_in(entry), settled_);
    files_.insert(digest_in(entry));
  });
  end_ = settled_;
  unsettled_.clear();
  unsettled_digests_.clear();
  for (const std::span<const double> entry : newest) add(estimate_in(entry), digest_in(entry));
}

}  // namespace ipf::impl

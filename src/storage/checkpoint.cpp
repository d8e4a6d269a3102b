#include "storage/checkpoint.hpp"

#include <cmath>

#include "core/numbers.hpp"
#include "core/text.hpp"
#include "storage/json.hpp"

namespace ipf::impl {
namespace {

using nlohmann::json;

NamedBlocks blocks_of(FilterState& state) {
  NamedBlocks blocks{{"states", &state.states}, {"log_weights", &state.log_weights}};
  for (std::size_t k = 0; k < state.history.size(); ++k) {
    blocks.emplace_back(fmt::format("history_{}_start", k), &state.history[k].start);
    blocks.emplace_back(fmt::format("history_{}_noises", k), &state.history[k].noises);
  }
  for (auto& [name, block] : state.blocks) blocks.emplace_back(name, &block);
  return blocks;
}

/// The state's shared numbers, in the order in which they are stored.
std::vector<std::vector<double>*> shared_lists_of(FilterState& state) {
  std::vector<std::vector<double>*> lists;
  for (auto& [name, numbers] : state.shared) lists.push_back(&numbers);
  for (PastWindow& window : state.history) lists.push_back(&window.shared);
  return lists;
}

void append_list(const std::vector<double>& list, std::vector<double>& table) {
  table.push_back(static_cast<double>(list.size()));
  table.insert(table.end(), list.begin(), list.end());
}

std::vector<double> take_list(std::span<const double>& table) {
  return take_numbers(table, static_cast<std::size_t>(take_numbers(table, 1)[0]));
}

// JSON has no NaN; the library writes null.
double number_in(const json& value) { return value.is_null() ? not_a_number : value.get<double>(); }

std::optional<double> time_in(const json& value) {
  return value.is_null() ? std::nullopt : std::optional(value.get<double>());
}

json forcing_digests(const ModelSpec& model, std::optional<double> time) {
  json digests = json::object();
  for (const ForcingSpec& forcing : model.forcings)
    digests[forcing.name] = digest_of(forcing, model.start, time.value_or(model.start));
  return digests;
}

std::vector<double> flattened(const std::vector<Estimate>& estimates) {
  std::vector<double> table;
  for (const Estimate& estimate : estimates) {
    for (const auto& [name, field] : Estimate::scalars) table.push_back(estimate.*field);
    for (const auto field : Estimate::vectors) append_list(estimate.*field, table);
  }
  return table;
}

/// Version 1 has 14 scalars, and lists whose lengths are the same at every time.
std::vector<Estimate> unflattened(std::span<const double> table, const json& metadata) {
  const std::size_t scalars = metadata.value("scalars", 14);
  const std::vector<std::size_t> lengths = metadata.value("lengths", std::vector<std::size_t>());
  const std::size_t lists = metadata.value("lists", lengths.size());
  std::vector<Estimate> estimates;
  while (!table.empty()) {
    Estimate& estimate = estimates.emplace_back();
    for (std::size_t k = 0; const double value : take_numbers(table, scalars))
      estimate.*Estimate::scalars.at(k++).second = value;
    for (std::size_t k = 0; k < lists; ++k)
      estimate.*Estimate::vectors.at(k) = lengths.empty() ? take_list(table) : take_numbers(table, lengths[k]);
    estimate.mean_se.resize(estimate.mean.size(), not_a_number);
  }
  return estimates;
}

std::string what_changed(const Estimate& then, const Observation& now, const Model& model) {
  for (std::size_t k = 0; k < model.channels().size() && now.rows.size() <= 1; ++k) {
    const Channel& channel = model.channels()[k];
    const std::string before = round_trip(then.observed[k]);
    const std::string after = round_trip(now.rows.empty() ? not_a_number : now.rows[0][channel.position]);
    if (before != after) return fmt::format("{} was {} and is now {}", channel.name, before, after);
  }
  return "its rows, or the columns that its distribution uses, differ";
}

}  // namespace

void RunRecord::add(const Observation& observation, Report report) {
  estimates.push_back(std::move(report.estimate));
  digests.push_back(digest_of(observation));
  set_smoothed(std::move(report.settled));
}

void RunRecord::set_smoothed(std::vector<Smoothed> smoothed) {
  for (Smoothed& past : smoothed) {
    estimates[past.index].smoothed_mean = std::move(past.mean);
    estimates[past.index].smoothed_sd = std::move(past.sd);
  }
}

void RunRecord::require_same_data(std::span<const Observation> observations, const Model& model, const TimeAxis& axis,
                                  const std::string& file) const {
  for (std::size_t k = 0; k < estimates.size(); ++k) {
    if (k < observations.size() && digest_of(observations[k]) == digests[k]) continue;
    const bool gone = k == observations.size() || observations[k].time > estimates[k].time;
    const std::string change =
        gone ? "it is gone"
             : (observations[k].time < estimates[k].time ? "it is new"
                                                         : what_changed(estimates[k], observations[k], model));
    Origin{file}.refuse(
        "cannot resume, because the observation at time {}, in the part already assimilated, has changed: {}; restore "
        "the data, or start a new run",
        axis.label(gone ? estimates[k].time : observations[k].time), change);
  }
}

void write_checkpoint(const FilePath& path, const RunIdentity& identity, FilterState& state, const RunRecord& record,
                      Communicator& communicator) {
  json metadata{{"kind", "run"},
                {"version", IPF_VERSION},
                {"setup", identity.setup.items},
                {"forcings", forcing_digests(identity.model, state.time)},
                {"index", state.index},
                {"time", state.time.value_or(not_a_number)},
                {"log_likelihood", state.log_likelihood},
                {"log_total", state.log_total},
                {"digests", record.digests},
                {"files", record.files},
                {"warnings", record.warnings.kinds},
                {"history", json::array()},
                {"scalars", Estimate::scalars.size()},
                {"lists", Estimate::vectors.size()},
                {"shared", json::array()},
                {"own_blocks", json::array()}};
  for (const PastWindow& window : state.history) {
    metadata["history"].push_back({{"previous_time", window.previous_time.value_or(not_a_number)},
                                   {"time", window.observation.time},
                                   {"rows", window.observation.rows}});
  }
  for (const auto& [name, numbers] : state.shared) metadata["shared"].push_back(name);
  for (const auto& [name, block] : state.blocks) metadata["own_blocks"].push_back(name);
  std::vector<double> shared;
  for (const std::vector<double>* list : shared_lists_of(state)) append_list(*list, shared);
  write_archive(path, to_text(metadata), flattened(record.estimates), shared, blocks_of(state), identity.particles,
                communicator);
}

void restore_checkpoint(Archive archive, const std::string& where, const RunIdentity& identity, FilterState& state,
                        RunRecord& record, Communicator& communicator) {
  json metadata;
  communicator.collectively([&] { metadata = matching_metadata(archive.metadata, "run", identity.setup, where); });
  const json forcings = forcing_digests(identity.model, time_in(metadata.at("time")));
  for (const auto& [name, digest] : forcings.items()) {
    if (metadata.at("forcings")[name] != digest)
      Origin{where}.refuse(
          "cannot resume, because forcing.{} has changed in the part already used; restore it, or start a new run",
          name);
  }

  state = {metadata.at("index"), time_in(metadata.at("time")), metadata.at("log_likelihood"), metadata.at("log_total")};
  for (const json& window : metadata.at("history")) {
    Observation& observation =
        state.history.emplace_back(PastWindow{time_in(window.at("previous_time")), {window.at("time")}}).observation;
    for (const json& row : window.at("rows"))
      std::transform(row.begin(), row.end(), std::back_inserter(observation.rows.emplace_back()), number_in);
  }
  for (const std::string name : metadata.value("shared", json::array())) state.shared[name] = {};
  for (const std::string name : metadata.value("own_blocks", json::array())) state.blocks[name] = {};
  std::span<const double> shared = archive.shared;
  for (std::vector<double>* list : shared_lists_of(state))
    *list = shared.empty() ? std::vector<double>() : take_list(shared);
  for (const auto& [name, block] : blocks_of(state)) *block = std::move(archive.blocks.at(name));
  const std::size_t count = Partition{identity.particles, communicator.size()}.count(communicator.rank());
  if (state.log_weights.rows() > 0)
    std::fill(state.log_weights.row(0) + count, state.log_weights.row(0) + padded(count), -infinity);

  if (!communicator.is_root()) return;
  record.estimates = unflattened(archive.table, metadata);
  metadata.at("digests").get_to(record.digests);
  metadata.at("files").get_to(record.files);
  metadata.at("warnings").get_to(record.warnings.kinds);
  for (auto& [name, kind] : record.warnings.kinds) {  // version 1 has no verdicts
    if (archive.version == 1 && (name == "collapse" || name == "divergence" || name == "infinite variance"))
      kind.trust = Trust::doubtful;
  }
}

}  // namespace ipf::impl

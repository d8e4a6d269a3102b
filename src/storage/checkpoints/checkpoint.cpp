#include "storage/checkpoints/checkpoint.hpp"

#include "core/numbers.hpp"
#include "storage/checkpoints/json.hpp"

namespace ipf::impl {
namespace {

using nlohmann::json;

NamedBlocks blocks_of(FilterState& state, std::size_t particles) {
  NamedBlocks blocks{{"states", &state.states, particles}, {"log_weights", &state.log_weights, particles}};
  for (std::size_t k = 0; k < state.history.size(); ++k) {
    blocks.push_back({fmt::format("history_{}_start", k), &state.history[k].start, particles});
    blocks.push_back({fmt::format("history_{}_noises", k), &state.history[k].noises, particles});
  }
  for (auto& [name, block] : state.blocks) blocks.push_back({name, &block, particles});
  for (auto& [name, each] : state.by_site) blocks.push_back({name, &each.block, each.sites});
  return blocks;
}

/// The state's shared numbers, in the order in which they are stored.
std::vector<std::vector<double>*> shared_lists_of(FilterState& state) {
  std::vector<std::vector<double>*> lists;
  for (auto& [name, numbers] : state.shared) lists.push_back(&numbers);
  for (PastWindow& window : state.history) lists.push_back(&window.shared);
  return lists;
}

std::vector<double> copy_of(std::span<const double> list) { return {list.begin(), list.end()}; }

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

/// Version 1 has 14 scalars, and lists whose lengths are the same at every time.
std::vector<Estimate> unflattened(std::span<const double> table, const json& metadata) {
  const std::size_t scalars = metadata.value("scalars", 14);
  const std::vector<std::size_t> lengths = metadata.value("lengths", std::vector<std::size_t>());
  const std::size_t lists = metadata.value("lists", lengths.size());
  std::vector<Estimate> estimates;
  while (!table.empty()) {
    Estimate& estimate = estimates.emplace_back();
    estimate.restore_scalars(take_numbers(table, scalars));
    for (std::size_t k = 0; k < lists; ++k)
      estimate.*Estimate::vectors.at(k) = lengths.empty() ? copy_of(take_list(table)) : take_numbers(table, lengths[k]);
    estimate.mean_se.resize(estimate.mean.size(), not_a_number);
  }
  return estimates;
}

/// Before version 3 a checkpoint held all the estimates, and its metadata the digests.
void migrate_record(const Archive& archive, const json& metadata, std::size_t unsettled, RunRecord& record) {
  record.restore({}, {}, 0);
  for (std::size_t k = 0; Estimate & estimate : unflattened(archive.table, metadata))
    record.add(std::move(estimate), metadata.at("digests").at(k++));
  record.settle(std::min(unsettled, record.unsettled().size()));
  for (const std::uint64_t digest : metadata.at("files")) record.add_file(digest);
}

}  // namespace

void write_checkpoint(const FilePath& path, const RunIdentity& identity, FilterState& state, RunRecord& record,
                      Communicator& communicator) {
  json metadata{{"kind", "run"},
                {"version", IPF_VERSION},
                {"setup", identity.setup.items},
                {"forcings", forcing_digests(identity.model, state.time)},
                {"index", state.index},
                {"time", state.time.value_or(not_a_number)},
                {"log_likelihood", state.log_likelihood},
                {"log_total", state.log_total},
                {"unsettled", record.unsettled().size()},
                {"warnings", record.warnings.kinds},
                {"history", json::array()},
                {"shared", json::array()},
                {"own_blocks", json::array()}};
  for (const PastWindow& window : state.history) {
    json rows = json::array();
    for (const Row& row : window.observation.rows) rows.push_back(std::vector(row.begin(), row.end()));
    metadata["history"].push_back({{"previous_time", window.previous_time.value_or(not_a_number)},
                                   {"time", window.observation.time},
                                   {"rows", rows}});
  }
  for (const auto& [name, numbers] : state.shared) metadata["shared"].push_back(name);
  for (const auto& [name, block] : state.blocks) metadata["own_blocks"].push_back(name);
  for (const auto& [name, each] : state.by_site) metadata["by_site"][name] = each.sites;
  Archive head{.metadata = to_text(metadata)};
  for (const std::vector<double>* list : shared_lists_of(state)) append_list(*list, head.shared);
  communicator.on_root([&] { std::tie(head.journal, head.table) = record.store(); });
  write_archive(path, head, blocks_of(state, identity.particles), communicator,
                identity.program != nullptr ? &state.restarts : nullptr);
}

void restore_checkpoint(Archive archive, const std::string& where, const RunIdentity& identity, FilterState& state,
                        RunRecord& record, Communicator& communicator) {
  json metadata;
  communicator.collectively([&] { metadata = matching_metadata(archive.metadata, "run", identity.setup, where); });
  communicator.on_root([&] {
    if (archive.version < 3) return migrate_record(archive, metadata, metadata.at("history").size(), record);
    record.restore(archive.journal, archive.table, metadata.at("unsettled"));
  });
  if (identity.recall_forcings) identity.recall_forcings();
  const json forcings = forcing_digests(identity.model, time_in(metadata.at("time")));
  for (const auto& [name, digest] : forcings.items()) {
    if (metadata.at("forcings")[name] != digest)
      Origin{where}.refuse(
          "cannot resume, because {}.{} has changed in the part already used; restore it, or start a new run",
          std::ranges::find(identity.model.forcings, name, &ForcingSpec::name)->is_event() ? "event" : "forcing", name);
  }

  state = {metadata.at("index"), time_in(metadata.at("time")), metadata.at("log_likelihood"), metadata.at("log_total")};
  for (const json& window : metadata.at("history")) {
    Observation& observation =
        state.history.emplace_back(PastWindow{time_in(window.at("previous_time")), {window.at("time")}}).observation;
    for (const json& row : window.at("rows")) {
      std::vector<double> numbers;
      std::transform(row.begin(), row.end(), std::back_inserter(numbers), number_in);
      observation.rows.emplace_back(std::move(numbers));
    }
  }
  for (const std::string name : metadata.value("shared", json::array())) state.shared[name] = {};
  for (const std::string name : metadata.value("own_blocks", json::array())) state.blocks[name] = {};
  const json by_site = metadata.value("by_site", json::object());
  for (const auto& [name, sites] : by_site.items()) state.by_site[name].sites = sites;
  std::span<const double> shared = archive.shared;
  for (std::vector<double>* list : shared_lists_of(state))
    *list = shared.empty() ? std::vector<double>() : copy_of(take_list(shared));
  for (const auto& [name, block, columns] : blocks_of(state, identity.particles))
    *block = std::move(archive.blocks.at(name));
  const auto new_file = [&] { return identity.program->workspace().new_file(); };
  if (identity.program != nullptr)
    communicator.collectively(
        [&] { state.restarts = read_files(Hdf5File::open(archive.path), communicator, new_file); });
  const std::size_t count = Partition{identity.particles, communicator.size()}.count(communicator.rank());
  if (state.log_weights.rows() > 0)
    std::fill(state.log_weights.row(0) + count, state.log_weights.row(0) + padded(count), -infinity);

  metadata.at("warnings").get_to(record.warnings.kinds);
  for (auto& [name, kind] : record.warnings.kinds) {  // version 1 has no verdicts
    if (archive.version == 1 && (name == "collapse" || name == "divergence" || name == "infinite variance"))
      kind.trust = Trust::doubtful;
  }
}

}  // namespace ipf::impl

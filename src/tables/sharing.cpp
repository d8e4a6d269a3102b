#include "core/numbers.hpp"
#include "tables/observations.hpp"

namespace ipf::impl {

void share(std::vector<Observation>& observations, const Model& model, const TimeAxis& axis, bool with_numbers,
           Communicator& communicator) {
  if (communicator.size() == 1) return;
  std::vector<double> flat;
  for (const Observation& observation : observations) {
    const std::size_t rows = with_numbers ? observation.rows.size() : std::min<std::size_t>(observation.rows.size(), 1);
    flat.insert(flat.end(), {observation.time, static_cast<double>(rows)});
    std::vector<double> resets;
    observation.log_resets(resets);
    append_list(resets, flat);
    if (!with_numbers) continue;
    for (const Row& row : observation.rows) flat.insert(flat.end(), row.begin(), row.end());
  }
  communicator.broadcast(flat);
  if (communicator.is_root()) return;
  observations.clear();
  const std::size_t width = with_numbers ? model.row_size() : 0;
  for (std::span<const double> rest = flat; !rest.empty();) {
    const std::vector<double> head = take_numbers(rest, 2);
    Observation& observation = observations.emplace_back(
        Observation{head[0], axis.label(head[0]), std::vector<Row>(static_cast<std::size_t>(head[1]))});
    for (std::span<const double> resets = take_list(rest); !resets.empty(); resets = resets.subspan(2))
      observation.resets.push_back({resets[0], static_cast<std::size_t>(resets[1])});
    for (Row& row : observation.rows) row = Row(take_numbers(rest, width));
  }
}

}  // namespace ipf::impl

#include "tables/sharing.hpp"

namespace ipf::impl {

void share(std::vector<Observation>& observations, const Model& model, const TimeAxis& axis, bool with_numbers,
           Communicator& communicator) {
  if (communicator.size() == 1) return;
  std::vector<double> flat;
  for (const Observation& observation : observations) {
    const std::size_t rows = with_numbers ? observation.rows.size() : std::min<std::size_t>(observation.rows.size(), 1);
    flat.insert(flat.end(), {observation.time, static_cast<double>(rows)});
    if (!with_numbers) continue;
    for (const Row& row : observation.rows) flat.insert(flat.end(), row.begin(), row.end());
  }
  communicator.broadcast(flat);
  if (communicator.is_root()) return;
  observations.clear();
  const auto width = static_cast<long>(with_numbers ? model.row_size() : 0);
  for (auto next = flat.begin(); next != flat.end();) {
    Observation& observation = observations.emplace_back(
        Observation{next[0], axis.label(next[0]), std::vector<Row>(static_cast<std::size_t>(next[1]))});
    next += 2;
    for (Row& row : observation.rows) {
      row = Row(std::vector(next, next + width));
      next += width;
    }
  }
}

}  // namespace ipf::impl

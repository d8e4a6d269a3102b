#include "tables/sharing.hpp"

#include "ensemble/scatter.hpp"

namespace ipf::impl {

void share(std::vector<Observation>& observations, const Model& model, const TimeAxis& axis, bool with_numbers,
           Communicator& communicator) {
  if (communicator.size() == 1) return;
  std::vector<double> flat;
  for (const Observation& observation : observations) {
    flat.insert(flat.end(), {observation.time, static_cast<double>(observation.rows.size())});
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
      row.assign(next, next + width);
      next += width;
    }
  }
}

Dealer::Dealer(const Model& model, Communicator& communicator) : model_(model), communicator_(communicator) {
  if (communicator.size() == 1) return;
  std::vector<bool> is_private(model.row_size());
  for (const Observed& observed : model.observed()) {
    // What is worked out for a member may depend on the value, as an angle's nearest turn does.
    if (observed.size() == 1 || observed.family() == Family::log_density || observed.covariance ||
        observed.element.period)
      continue;
    for (const std::size_t position : observed.values.positions) is_private[position] = true;
  }
  for (std::uint32_t position = 0; position < is_private.size(); ++position) {
    if (!is_private[position]) common_.push_back(position);
  }
}

const Observation& Dealer::deal(const Observation& observation) {
  if (communicator_.size() == 1 || observation.rows.empty()) return observation;
  const bool is_alone = observation.rows.size() == 1;
  std::vector<double> common;
  for (const Row& row : observation.rows) {
    if (!communicator_.is_root()) break;
    if (!is_alone) common.insert(common.end(), row.begin(), row.end());
    for (std::size_t k = 0; is_alone && k < common_.size(); ++k) common.push_back(row[common_[k]]);
  }
  communicator_.broadcast(common);
  if (!communicator_.is_root()) {
    dealt_ = observation;
    for (const double* next = common.data(); Row & row : dealt_.rows) {
      row.assign(model_.row_size(), not_a_number);
      for (std::size_t k = 0; k < (is_alone ? common_.size() : row.size()); ++k)
        row[is_alone ? common_[k] : k] = *next++;
    }
  }
  if (is_alone) deal_channels(observation);
  return communicator_.is_root() ? observation : dealt_;
}

void Dealer::deal_channels(const Observation& observation) {
  const std::vector<std::uint32_t>& positions = model_.positions();
  const Partition channels{positions.size(), communicator_.size()};
  std::vector<double> own(channels.count(communicator_.rank()));
  Scatter scatter(channels, own, communicator_);
  for (std::size_t k = own.size(); communicator_.is_root() && k < positions.size(); ++k)
    scatter.put(k, observation.rows[0][positions[k]]);
  scatter.finish();
  for (std::size_t k = 0; !communicator_.is_root() && k < own.size(); ++k)
    dealt_.rows[0][positions[channels.first(communicator_.rank()) + k]] = own[k];
}

}  // namespace ipf::impl

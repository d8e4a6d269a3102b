#include "filter/pilot.hpp"

#include <cmath>

namespace ipf::impl {

Pilot::Subsample::Subsample(std::size_t wanted, std::size_t particles, std::size_t first_particle,
                            std::size_t particle_count)
    : total(std::min(wanted, particles)), stride(particles / total) {
  const auto members_before = [this](std::size_t particle) {
    return std::min(total, (particle + stride - 1) / stride);
  };
  first = members_before(first_particle);
  count = members_before(first_particle + particle_count) - first;
  first_lane = first * stride - first_particle;
}

void Pilot::Subsample::copy(const Block& from, Block& to, double padding) const {
  to.reshape(from.rows(), count);
  for (std::size_t row = 0; row < from.rows(); ++row) {
    for (std::size_t k = 0; k < count; ++k) to.row(row)[k] = from.row(row)[first_lane + k * stride];
    std::fill(to.row(row) + count, to.row(row) + padded(count), padding);
  }
}

Pilot::Pilot(Proposer& proposer, Communicator& communicator, std::size_t particles, std::size_t first,
             std::size_t count)
    : proposer_(proposer),
      communicator_(communicator),
      runners_(std::clamp<std::size_t>(particles / 16, 64, 1024), particles, first, count),
      probes_(std::clamp<std::size_t>(particles / 10, 1, Probe::most_particles), particles, first, count),
      weights_(communicator) {}

bool Pilot::weigh(const double* increments) {
  const WeighResult local =
      kernels().weigh(log_weights_.row(0), increments, 0, states_.view(), states_.rows(), padded(runners_.count));
  const double largest = communicator_.max(local.largest);
  if (largest > -infinity)
    weights_.assign(log_weights_.row(0), largest, runners_.first, runners_.count, runners_.total);
  return largest > -infinity;
}

void Pilot::run(const FilterState& state, std::span<const Step> steps, const RandomStream& stream) {
  runners_.copy(state.states, states_, 0);
  runners_.copy(state.log_weights, log_weights_, -infinity);
  increments_.reshape(2, runners_.count);
  increments_.fill(0);
  proposer_.prepare({steps}, 0);
  for (std::size_t lane = 0; lane < runners_.count; lane += proposer_.batch_lanes()) {
    const Batch batch{states_.view(0, lane), runners_.first + lane,
                      std::min(proposer_.batch_lanes(), runners_.count - lane)};
    proposer_.propose(batch, stream, {}, increments_.row(1) + lane);
  }
  alive_ = weigh(increments_.row(0));
}

std::optional<Observation> Pilot::judge(const Observation& observation, double threshold, bool reject, Report& report) {
  if (!alive_) return std::nullopt;
  Model& model = proposer_.model();
  const std::vector<Channel>& channels = model.channels();
  Estimate& estimate = report.estimate;
  constexpr double fewest_to_judge_by = 5;
  const bool can_judge = weights_.effective_size() >= fewest_to_judge_by;
  std::optional<Observation> kept;
  moments_.reshape(2 * channels.size(), runners_.count);

  // Backward, so that the first of several values is the one that stays in the estimate.
  for (std::size_t r = observation.rows.size(); r-- > 0;) {
    const Row& row = observation.rows[r];
    model.predict(observation.time, row, states_.view(), moments_.view(), runners_.count);
    weights_.moments(moments_.view(), moments_.rows(), summary_);
    for (std::size_t k = 0; k < channels.size(); ++k) {
      const double value = row[channels[k].position];
      if (std::isnan(value) || !std::isfinite(summary_.highest[k] - summary_.lowest[k])) continue;
      const Family family = channels[k].distribution.family;
      const bool in_logs = family == Family::lognormal;
      const double sd = std::sqrt(summary_.sd[k] * summary_.sd[k] + summary_.mean[channels.size() + k]);
      estimate.predicted[k] = in_logs ? apply(Op::exp, summary_.mean[k]) : summary_.mean[k];
      estimate.predicted_sd[k] = in_logs ? estimate.predicted[k] * sd : sd;
      // One event is no outlier, however rare events are.
      const double unit = family == Family::poisson || family == Family::negative_binomial ? std::max(sd, 1.0) : sd;
      const double deviations = std::abs((in_logs ? apply(Op::log, value) : value) - summary_.mean[k]) / unit;
      if (!can_judge || !(deviations > threshold)) continue;
      report.outliers.push_back({k, value, estimate.predicted[k], deviations, reject});
      if (!reject) continue;
      if (!kept) kept = observation;
      kept->rows[r][channels[k].position] = not_a_number;
    }
  }
  if (kept) std::erase_if(kept->rows, [&](const Row& row) { return !model.observes(row); });
  return kept;
}

double Pilot::surviving_share() {
  const double before = weights_.effective_size();
  // One effective particle is what any weights leave, so it is no evidence.
  return alive_ && weigh(increments_.row(1)) ? (weights_.effective_size() - 1) / before : 0;
}

ProbeFindings Pilot::probe(const FilterState& state, const RandomStream& stream) {
  probes_.copy(state.states, states_, 0);
  const ProbeFindings local =
      probes_.count > 0 ? proposer_.probe({states_.view(), probes_.first, probes_.count}, stream) : ProbeFindings{};
  std::array sums{local.other_minima, local.draws, local.squared_errors};
  communicator_.sum(sums);
  return {sums[0], sums[1], sums[2]};
}

}  // namespace ipf::impl

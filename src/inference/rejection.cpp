#include "inference/rejection.hpp"

#include "core/text.hpp"

namespace ipf::impl {

std::size_t count_values(std::span<const Observation> observations, const Model& model) {
  std::size_t count = 0;
  for (const Observation& observation : observations) count += model.values_in(observation);
  return count;
}

bool Rejection::is_too_many(const Places& places) const {
  constexpr std::size_t one_in = 4;  // if more are rejected, the parameters are wrong rather than the data
  return one_in * places.size() > count_values(all_, model_);
}

void Rejection::leave_out(const Places& places) {
  tried_.push_back(left_out_ = places);
  kept_.assign(all_.begin(), all_.end());
  Digest digest;
  for (const auto& [time, row, channel] : places) {
    kept_[time].rows[row][model_.positions()[channel]] = not_a_number;
    digest.add(std::uint64_t{time}).add(std::uint64_t{row}).add(std::uint64_t{channel});
  }
  for (Observation& observation : kept_)
    std::erase_if(observation.rows, [&](const Row& row) { return !model_.observes(row); });
  digest_ = digest.value() | 1U;
}

void Rejection::begin(const Inspection& at_start) {
  leave_out(is_too_many(at_start.rejected) ? Places{} : at_start.rejected);
}

bool Rejection::revise(const Inspection& at_maximum) {
  constexpr std::size_t most_fits = 8;  // each costs a whole search
  // A set that comes round again differs by values on the very threshold.
  if (!at_maximum.failure.empty() || std::ranges::count(tried_, at_maximum.rejected) > 0) return false;
  if (is_too_many(at_maximum.rejected)) {
    doubt_ = fmt::format("with the fitted values it would reject {}, which is too many to be outliers",
                         at_maximum.rejected.size());
  } else if (tried_.size() == most_fits) {
    doubt_ = fmt::format("the rejected values were still changing after {} fits", most_fits);
  } else {
    leave_out(at_maximum.rejected);
  }
  return doubt_.empty();
}

std::optional<Diagnostic> Rejection::account() const {
  if (left_out_.empty() && doubt_.empty()) return std::nullopt;
  constexpr std::size_t most_named = 20;
  std::string message = fmt::format("filter.reject_above rejected {} of {} values, which the whole fit leaves out",
                                    left_out_.size(), count_values(all_, model_));
  for (std::size_t k = 0; k < std::min(left_out_.size(), most_named); ++k) {
    const auto& [time, row, index] = left_out_[k];
    message += fmt::format("{} {} = {} at time {}", k == 0 ? ":" : ",", model_.channel_name(index),
                           round_trip(all_[time].rows[row][model_.positions()[index]]), all_[time].label);
  }
  if (left_out_.size() > most_named) message += fmt::format(" and {} more", left_out_.size() - most_named);
  if (doubt_.empty()) return Diagnostic{"rejected values", message};
  return Diagnostic{
      "rejected values",
      fmt::format("{}; but {}. Raise filter.reject_above, or use student_t errors in its place", message, doubt_),
      Trust::doubtful};
}

}  // namespace ipf::impl

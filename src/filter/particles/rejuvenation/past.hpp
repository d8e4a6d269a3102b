#pragma once

#include "filter/analysis/analysis.hpp"
#include "filter/particles/rejuvenation/fitted_prior.hpp"
#include "sampling/free_run.hpp"

namespace ipf::impl {

/// The windows since the model's initial draw, or since the anchor, laid out from what the state stores.
///
/// While the particles keep their pasts, `unknowns` holds all that decides each one's path: the anchor's coordinates,
/// then the noises of every step in order. The first rows, up to the noises of the initial draw, are the *origin*.
class Past {
 public:
  /// What is known of the past without laying it out.
  struct Extent {
    static constexpr const char* name = "past";
std::size_t first_index = 0;  ///< of its first window
double time_before = not_a_number;  ///< NaN if it begins with the initial draw
double log_likelihood = 0;          ///< of the data before it
double log_likelihood_variance = 0;
double steps = 0, noises = 0, rows = 0;  ///< rows of data
auto fields() { return std::tie(first_index, time_before, log_likelihood, log_likelihood_variance, steps, noises, rows); }
};

  // The names under which the state keeps the past.
  static constexpr const char* data_name = "past_data";
  static constexpr const char* anchor_name = "past_anchor";
  static constexpr const char* unknowns_name = "past_unknowns";
  static constexpr const char* start_name = "past_start";  ///< the states at the anchor

  /// Appends a window's data.
  static void record(FilterState& state, const Model& model, const Window& window);

  /// Lays out the windows up to the one numbered `last_index`.
  Past(FilterParts& parts, std::size_t last_index);

  [[nodiscard]] std::size_t windows() const { return observations_.size(); }
  /// The steps, noises and rows that are laid out.
  [[nodiscard]] Extent size() const;
  /// A copy whose last step points to its own observation.
  void copy_window(std::size_t index, Window& window) const;

  [[nodiscard]] std::span<const Step> all_steps() const { return steps_; }
  /// The steps after the initial draw, if that is part of the past.
  [[nodiscard]] std::span<const Step> steps() const {
    return std::span(steps_).subspan(initial_step() != nullptr ? 1 : 0);
  }
  [[nodiscard]] const Step* initial_step() const { return steps_[0].initial ? steps_.data() : nullptr; }
  [[nodiscard]] std::size_t origin_rows() const;

  /// Follows each particle's unknowns from its start. `visit` gets each window's number, the states before it, and
  /// its noises with their count, for one batch of lanes after another.
  using Visitor = std::function<void(std::size_t window, std::size_t first_lane, std::size_t lanes, View before,
                                     View noises, std::size_t rows)>;
  void retrace(std::size_t particles, const Visitor& visit) const;

  /// Forgets all before the window numbered `extent.first_index`, for which `stored_anchor` now stands.
  void cut(Extent extent, std::vector<double> stored_anchor, std::size_t particles);

  FittedPrior anchor;

 private:
  [[nodiscard]] std::span<const Step> steps_of(std::size_t window) const;

  FilterParts& parts_;
  std::vector<Observation> observations_;
  std::vector<Step> steps_;
  std::vector<std::size_t> window_ends_;
};

}  // namespace ipf::impl

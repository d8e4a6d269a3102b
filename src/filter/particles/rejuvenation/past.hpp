#pragma once

#include "filter/particles/population/population.hpp"
#include "filter/particles/rejuvenation/fitted_prior.hpp"
#include "sampling/free_run.hpp"

namespace ipf::impl {

/// The windows since the model's initial draw, or since the fitted prior, laid out from what the state stores.
///
/// While the particles keep their pasts, `unknowns` holds all that decides each one's path: the prior's coordinates,
/// then the noises of every step in order. The first rows, up to the noises of the initial draw, are the *origin*.
class Past {
 public:
  /// What is known of the past without laying it out.
  struct Extent {
    static constexpr const char* name = "past";
    std::size_t first_index = 0;        ///< of its first window
    double time_before = not_a_number;  ///< NaN if it begins with the initial draw
    double log_likelihood = 0;          ///< of the data before it
    double log_likelihood_variance = 0;
    double steps = 0, noises = 0, rows = 0;  ///< rows of data
    auto fields() {
      return std::tie(first_index, time_before, log_likelihood, log_likelihood_variance, steps, noises, rows);
    }
  };

  // The names under which the state keeps the past.
  static constexpr const char* data_name = "past_data";
  static constexpr const char* prior_name = "past_anchor";
  static constexpr const char* unknowns_name = "past_unknowns";
  static constexpr const char* start_name = "past_start";  ///< the states before the first window

  /// Appends a window's data.
  static void record(FilterState& state, const Model& model, const Window& window);

  /// Lays out the windows up to the one numbered `last_index`.
  Past(FilterParts& parts, std::size_t last_index);

  [[nodiscard]] std::size_t windows() const { return observations_.size(); }
  /// Counts the steps, noises and rows that are laid out.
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
  /// A weighted sample of the particles' first `rows` unknowns, large enough to fit a shape to. Collective.
  [[nodiscard]] Sample sample(Population& population, std::size_t rows) const {
    constexpr std::size_t most_points = 1024;
    return population.sample(parts_.state.blocks[unknowns_name], rows, most_points, true);
  }

  /// Takes a batch's `states` through some steps by the given noises, and returns the noises that follow those.
  /// `log_likelihoods`, if given, gain those of what is observed on the way.
  View replay(std::span<const Step> steps, View noises, Block& states, Block& scratch, std::size_t lanes,
              double* log_likelihoods = nullptr) const;

  /// Follows each particle's unknowns from its start. `visit` gets each window's number, the states before it, and
  /// its noises, for one batch of lanes after another; and last the present states, as window `windows()`.
  using Visitor =
      std::function<void(std::size_t window, std::size_t first_lane, std::size_t lanes, View before, View noises)>;
  void retrace(const Population& population, const Visitor& visit) const;

  /// Forgets all before the window numbered `extent.first_index`, for which `stored_prior` now stands.
  void cut(Extent extent, std::vector<double> stored_prior, const Population& population);

  FittedPrior prior;

 private:
  [[nodiscard]] std::span<const Step> steps_of(std::size_t window) const;

  FilterParts& parts_;
  std::vector<Observation> observations_;
  std::vector<Step> steps_;
  std::vector<std::size_t> window_ends_;
};

}  // namespace ipf::impl

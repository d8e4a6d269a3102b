#pragma once

#include "filter/analysis/analysis.hpp"
#include "filter/kalman/reflections.hpp"
#include "model/graph/affine_map.hpp"

namespace ipf::impl {

/// The sources at a window's beginning, given the data up to its end: `carried`, which is over the sources at the end,
/// plus `forgotten` times sources on which nothing later depends. A smoother follows these links backward.
struct SourceLink {
  Gaussian carried;
  Matrix forgotten;
};

/// The square-root Kalman filter across one window. It throws RunError if a number overflows or is NaN.
class KalmanRecursion {
 public:
  explicit KalmanRecursion(UnrolledStepper& stepper);

  /// Moves `state` to the window's end. With `keep_link`, this and `observe` fill `link`.
  void cross(const Window& window, bool keep_link);

  /// Predicts the values that are present, each given the earlier times alone.
  void predict(const Observation& observation, Predictions& predictions);

  /// Conditions `state` on the values, and returns their log-density.
  double observe(const Observation& observation);

  Gaussian state;
  SourceLink link;

 private:
  AffineMap& enter(const Step& step);
  void gather_noise(const AffineMap& map);
  void drop_spare_sources();
  void enter(const Observation& observation, const Row& row);
  void require_sound_channel(std::size_t channel, const Observation& observation) const;
  double observe_batch(std::span<const std::size_t> channels, const Row& row);
  void require_finite(const Observation& observation) const;
  [[noreturn]] void refuse_overflow(std::size_t row, const Observation& observation) const;

  UnrolledStepper& stepper_;
  Evaluator& evaluator_ = stepper_.evaluator();
  const Model& model_ = stepper_.model();
  const Unrolled& form_ = stepper_.form();
  AffineMap initial_, step_;
  AffineMap channels_;  ///< each channel's mean, then each one's spread
  Reflections reflections_;
  bool keeps_link_ = false;
  Matrix moved_, noise_covariance_, stacked_;
  Gaussian expected_;
  std::vector<double> entered_mean_;  ///< where `channels_` was evaluated
  std::vector<std::size_t> present_;
  /// For each channel, the outputs that are its mean and sd before any value of the row is seen.
  std::vector<std::pair<std::size_t, std::size_t>> predicted_by_;
};

}  // namespace ipf::impl

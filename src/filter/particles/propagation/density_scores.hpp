#pragma once

#include "model/evaluation/stepper.hpp"

namespace ipf::impl {

/// Finds the normal scores of a value that has a user's own density, by integrating that over the other values.
class DensityScores {
 public:
  DensityScores(UnrolledStepper& stepper, std::size_t channel);

  /// The score given each lane's states, on the row last entered. NaN where the density has no peak.
  void find(double value, View states, std::size_t lanes, double* scores);

 private:
  Evaluator& evaluator_;
  Tape density_;
  Block trial_;  ///< a row of values, and one of their log-densities
};

}  // namespace ipf::impl

#pragma once

#include "ensemble/exact_sum.hpp"
#include "filter/local/member_runs.hpp"
#include "filter/local/tilted.hpp"

namespace ipf::impl {

/// What one observed value says of its carrier u, as exp(pull d - precision d^2 / 2), where d is u less its forecast
/// mean. In a list of numbers this head is followed by the members' values of d, over the root of one less than their
/// number.
struct Factor {
  Position position;
  double extent;  ///< how far from there the states lie that it reads; its taper begins at that distance
  double precision, pull;
  /// The slope of the value's predictive log-density by the log of the forecast variance, and that slope's expected
  /// square.
  double slope, information;
  double is_at_home;  ///< 1 on the one rank that counts it in the likelihood

  static constexpr std::size_t head = 9;
  static Factor at(const double* numbers) {
    Factor factor;
    std::memcpy(&factor, numbers, sizeof factor);
    return factor;
  }
  /// The kernels read four members at least.
  static std::size_t length(std::size_t members) { return head + std::max<std::size_t>(members, 4); }
};
static_assert(sizeof(Factor) == Factor::head * sizeof(double));

struct Factors {
  std::vector<double> list;  ///< in the order of the values
  ExactSum log_density;      ///< of the values, each by itself
  double unusable = 0;       ///< values that were NaN for some member, or impossible for all
};

/// Turns this rank's share of the values into normal factors. Each gives the mean and variance that the true likelihood
/// would, as in expectation propagation (Minka 2001).
class FactorMaker {
 public:
  FactorMaker(FilterParts& parts, const Geometry& geometry, const std::vector<ObservationOperator>& operators);

  /// The factors of the likelihood to a tempering `power`. The slopes are those of the whole likelihood, or else zero.
  Factors make(const Observation& observation, const ObservedEnsemble& observed_ensemble, double power,
               bool with_slopes);

  /// A mean and an sd for each of this rank's values.
  std::vector<double> predict(const Observation& observation, const ObservedEnsemble& observed_ensemble);

 private:
  /// Some neighbouring elements of one observation on one row.
  struct Piece {
    const ObservationOperator& op;
    const Row& row;
    std::size_t first, count;
    View quantities;

    [[nodiscard]] double value(std::size_t k) const { return row[op.observed->values.positions[first + k]]; }
  };

  /// A carrier is mean + along_first * z1 + along_second * z2, where z1 and z2 are independent standard normals.
  struct Line {
    double mean, along_first, along_second;
  };
  struct Outcome {
    double log_mass;
    std::array<double, 2> precisions, pulls;  ///< along two axes at right angles
    std::array<double, 2> direction{1, 0};    ///< of the first axis, in z1 and z2
  };

  void for_each_piece(const Observation& observation, const ObservedEnsemble& observed_ensemble,
                      const std::function<void(const Piece&)>& visit);
  /// The carriers are what `inputs_` holds.
  void evaluate(const Piece& piece, Expr formula, std::size_t first, std::size_t count, double* result);
  double& input(const Piece& piece, std::size_t carrier, std::size_t k) {
    return inputs_[carrier * piece.op.observed->size() + piece.first + k];
  }
  std::vector<double> of_each_member(const Piece& piece, Expr formula);
  /// Moves angles by whole turns, to lie together with their mean nearest the value.
  void gather_angles(const Piece& piece, View members);

  /// Only their positions and extents are filled.
  [[nodiscard]] std::vector<Factor> placed(const Piece& piece) const;
  void standardise(const Piece& piece);
  void enter(const Piece& piece, std::size_t k, double first, double second);
  double log_likelihood_at(const Piece& piece, std::size_t k, double first, double second);
  std::vector<Outcome> outcomes(const Piece& piece, double power);
  std::vector<Outcome> normal_outcomes(const Piece& piece, double power);
  static Outcome outcome_of(const TiltedPair& pair);
  std::vector<Tilted> tilted_along_first(const Piece& piece, double power, double second);
  void append(const Piece& piece, double power, bool with_slopes, Factors& factors);

  const Model& model_;
  Evaluator& evaluator_;
  const Geometry& geometry_;
  const std::vector<ObservationOperator>& operators_;
  std::size_t members_;
  double reach_;
  LazyZeros inputs_;         ///< other ranks' elements are never written
  std::vector<Line> lines_;  ///< by carrier, then by element
  Block standard_;           ///< each member's z1, then each one's z2
};

}  // namespace ipf::impl

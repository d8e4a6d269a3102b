#pragma once

#include "inference/rejection.hpp"

namespace ipf::impl {

struct FitResult {
  /// For each parameter: "estimate" first, then whatever else the method knows.
  std::vector<std::vector<std::pair<std::string, double>>> parameters;
  std::vector<std::pair<std::string, double>> figures;  ///< of the fit as a whole
  std::string doubt;                                    ///< why it did not converge; empty if it did
  std::vector<Diagnostic> diagnostics;
  std::vector<double> best;                 ///< the values at which the filter's health is judged
  double log_likelihood_se = not_a_number;  ///< of one run at `best`
  bool approximate = false;

  struct TraceRow {
    std::size_t iteration, chain;
    std::vector<double> values;
    double outcome;
  };
  std::vector<TraceRow> trace;
  std::string outcome_name = "log_likelihood";
};

/// What every method of fitting is given.
struct FitProblem {
  /// Refuses a fit that cannot start.
  FitProblem(Setup& setup, std::span<const Observation> data, Trials& runner);

  const FitSettings& settings;
  const Model& model;
  std::span<const Observation> observations;
  Trials& trials;
  std::vector<double> start;
  std::uint64_t seed;
  Rejection rejection;

  /// The random numbers for one use; `use` keeps them apart.
  [[nodiscard]] RandomStream stream(std::size_t use) const { return {seed, Purpose::search, use}; }
};

FitResult fit(FitProblem& problem);

// The methods.
FitResult maximise_likelihood(FitProblem& problem);
FitResult sample_posterior(FitProblem& problem);
FitResult approximate_stochastically(FitProblem& problem);

}  // namespace ipf::impl

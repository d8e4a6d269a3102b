#pragma once

// The moments of a standard normal times a likelihood: what is called the *tilted* distribution.

#include <array>
#include <functional>
#include <optional>
#include <span>

#include "core/block.hpp"

namespace ipf::impl {

struct Tilted {
  double log_mass = -infinity;  ///< the log of the likelihood's mean
  double mean = 0, variance = 1;
};

/// Evenly spaced standard normal values, on which the trapezoid rule is all but exact for a smooth likelihood.
constexpr std::size_t even_nodes = 17;
constexpr double even_node(std::size_t k) { return 0.75 * (static_cast<double>(k) - 8); }

/// From the log-likelihood at those nodes, or nothing if they do not resolve it.
std::optional<Tilted> tilted_on_even_nodes(std::span<const double, even_nodes> log_likelihoods);

/// Adds nodes round each peak, corner and edge that holds any mass, and further out if the mass lies there.
Tilted tilted_by_refining(std::span<const double, even_nodes> log_likelihoods,
                          const std::function<double(double)>& log_likelihood);

/// The tilted moments of two independent standard normals.
struct TiltedPair {
  double log_mass;
  std::array<double, 2> means, variances;
  double covariance;
};

/// Gauss-Hermite nodes, which serve for the second if the likelihood changes little along it.
constexpr std::array second_nodes{-2.8569700138728056, -1.355626179974266, 0.0, 1.355626179974266, 2.8569700138728056};

/// From the first's moments at those nodes, or else by refining along both.
TiltedPair tilted_pair(std::span<const Tilted, second_nodes.size()> slices,
                       const std::function<double(double, double)>& log_likelihood);

}  // namespace ipf::impl

#include "model/observations/channel.hpp"

#include "model/graph/elimination.hpp"
#include "model/graph/peaks.hpp"
#include "model/graph/special.hpp"

namespace ipf::impl {
namespace {

Expr impossible_if(Expr condition, Expr neg_log_density) {
  return select(condition, neg_log_density.graph->constant(infinity), neg_log_density);
}

Expr is_negative(Expr x) { return less(x, x.graph->constant(0)); }

Expr impossible_unless_positive(const Exprs& both, Expr neg_log_density) {
  return impossible_if(call(Op::less_equal, call(Op::min, both[0], both[1]), neg_log_density.graph->constant(0)),
                       neg_log_density);
}

/// -log of the binomial probability of `hits` and `misses`, where the hits' mean is `excess` above their number.
Expr binomial_neg_log_density(Expr hits, Expr misses, Expr mean_hits, Expr mean_misses, Expr excess) {
  return (stirling_remainder(hits) + stirling_remainder(misses) - stirling_remainder(hits + misses)) -
         (count_times_log_ratio(hits, mean_hits, excess) + count_times_log_ratio(misses, mean_misses, -excess));
}

/// So that a count may be certain.
Expr usable_sd(Expr sd) { return call(Op::max, sd, sd.graph->constant(1e-30)); }

/// The interval round the value is reflected into the lower tail, where the probabilities keep their digits.
Expr rounded_normal_neg_log_density(Expr value, Expr mean, Expr sd) {
  const Expr centre = select(value, -call(Op::abs, value - mean), -mean);
  const Expr to_top = log_normal_cdf((0.5 + centre) / usable_sd(sd));
  const Expr to_bottom = log_normal_cdf((-0.5 + centre) / usable_sd(sd));
  const Expr result = -select(value, to_top + log(-exp_minus_one(to_bottom - to_top)), to_top);
  const Expr is_out_of_reach = less(to_top, sd.graph->constant(-1e40));
  return select(call(Op::equal, sd, sd), impossible_if(is_negative(sd) + is_out_of_reach, result), sd);
}

/// A narrow one is summed over its likely counts. For a wide one, Euler and Maclaurin's formula does that.
std::pair<Expr, Expr> rounded_normal_moments(Expr mean, Expr given_sd) {
  Graph& graph = *mean.graph;
  const Expr sd = usable_sd(given_sd);
  const Expr lowest = call(Op::max, -3 + call(Op::round, mean), graph.constant(0));
  Expr first = graph.constant(0);
  Expr second = first;
  for (int k = 1; k <= 6; ++k) {
    const Expr reaches = normal_cdf((mean - (k - 0.5 + lowest)) / sd);
    first = first + reaches;
    second = second + (2 * k - 1) * reaches;
  }
  const Expr z = mean / sd;
  const Expr positive = normal_cdf(z);
  const Expr density = exp(-log_root_two_pi - 0.5 * (z * z));
  const Expr shift = sd * density - mean * normal_cdf(-z) - density / (24 * sd);  // of the mean
  const Expr variance = (1.0 / 12 + sd * sd) * positive - shift * (mean + shift) + mean * density / (24 * sd);
  const Expr is_narrow = less(sd, graph.constant(0.8));
  return {select(is_narrow, lowest + first, call(Op::max, mean + shift, graph.constant(0))),
          call(Op::max, select(is_narrow, second - first * first, variance), graph.constant(0))};
}

Expr log_beta(Expr a, Expr b) { return call(Op::lgamma, a) + call(Op::lgamma, b) - call(Op::lgamma, a + b); }

std::vector<CurvatureTerm> clipped_hessian(Expr neg_log_density, const Exprs& states) {
  const SparseVector gradient = RoughSlopes({&neg_log_density, 1}, states)[0];
  Exprs slopes;
  Exprs involved;
  for (const auto& [index, value] : gradient) {
    slopes.push_back(value);
    involved.push_back(states[index]);
  }
  Graph& graph = *neg_log_density.graph;
  SymmetricMatrix hessian(slopes.size());
  for (std::size_t k = 0; const SparseVector& row : RoughSlopes(slopes, involved))
    hessian.add_to_row(k++, graph.constant(1), row);
  std::vector<CurvatureTerm> terms;
  for (const SymmetricMatrix::Pivot& pivot : hessian.eliminate(graph, slopes.size(), true)) {
    SparseVector direction{{gradient[terms.size()].index, graph.constant(1)}};
    for (const auto& [column, value] : pivot.multipliers) direction.push_back({gradient[column].index, value});
    terms.push_back({std::move(direction), pivot.value});
  }
  return terms;
}

}  // namespace

Channel Channel::mapped(const std::function<Expr(Expr)>& image) const {
  Channel result = *this;
  result.value = image(value);
  for (Expr& argument : result.distribution.arguments) argument = image(argument);
  for (std::optional<Expr>* part : {&result.period, &result.below, &result.above}) {
    if (*part) *part = image(**part);
  }
  if (marginal) result.marginal = {image(marginal->first), image(marginal->second)};
  return result;
}

Expr Channel::when_present(Expr expr) const {
  return select(call(Op::equal, value, value), expr, value.graph->constant(0));
}

Expr Channel::residual() const {
  const Family family = distribution.family;
  const Expr plain =
      (family == Family::lognormal ? log(value) : value) - distribution.arguments[family == Family::student_t ? 1 : 0];
  return period ? plain - *period * call(Op::round, plain / *period) : plain;
}

Expr Channel::neg_log_density() const {
  Expr result = uncensored_neg_log_density();
  if (below)
    result = select(call(Op::less_equal, value, *below), -log_probability_past(distribution, value, false), result);
  if (above)
    result = select(call(Op::less_equal, *above, value), -log_probability_past(distribution, value, true), result);
  return when_present(result);
}

Expr Channel::uncensored_neg_log_density() const {
  const Exprs& given = distribution.arguments;
  Graph& graph = *value.graph;
  Expr result;
  switch (distribution.family) {
    case Family::normal:
    case Family::lognormal: {
      const Expr z = residual() / given[1];
      const Expr normaliser =
          log_root_two_pi + (distribution.family == Family::lognormal ? log(value) : graph.constant(0));
      result = (0.5 * z) * z + (normaliser + log(given[1]));
      if (period) result = wrapped_normal_neg_log_density(result, residual(), given[1], *period);
      break;
    }
    case Family::student_t:
      result = period ? wrapped_student_neg_log_density(given[0], residual(), given[2], *period)
                      : student_neg_log_density(given[0], residual(), given[2]);
      break;
    case Family::poisson: {
      const Expr excess = given[0] - value;
      result = impossible_if(is_negative(given[0]),
                             excess - count_times_log_ratio(value, given[0], excess) + stirling_remainder(value));
      break;
    }
    case Family::negative_binomial: {  // a binomial of `value` hits and `size` misses that ends with a miss
      const Expr size = given[1];
      const Expr inverse = 1 / (size + given[0]);
      const Expr scale = (size + value) * inverse;
      result =
          impossible_if(is_negative(given[0]), log_one_plus(value / size) +
                                                   binomial_neg_log_density(value, size, given[0] * scale, size * scale,
                                                                            (given[0] - value) * (size * inverse)));
      break;
    }
    case Family::binomial: {
      const Expr mean = given[0] * given[1];
      const Expr misses = given[0] - value;
      result = impossible_if(is_negative(given[1]) + is_negative(1 - given[1]) + is_negative(misses),
                             binomial_neg_log_density(value, misses, mean, given[0] * (1 - given[1]), mean - value));
      break;
    }
    case Family::beta_binomial: {
      const Expr misses = given[0] - value;
      result = impossible_if(
          is_negative(misses),
          impossible_unless_positive({given[1], given[2]}, log(1 + given[0]) + log_beta(1 + value, 1 + misses) +
                                                               log_beta(given[1], given[2]) -
                                                               log_beta(value + given[1], misses + given[2])));
      break;
    }
    case Family::rounded_normal: result = rounded_normal_neg_log_density(value, given[0], given[1]); break;
    case Family::categorical:
      result = graph.constant(0);
      for (double k = 0; const Expr share : class_shares(given))
        result = select(call(Op::equal, value, graph.constant(k++)), share, result);
      result = -log(result);
      break;
    case Family::inverse_gamma:
    case Family::gamma: {  // a Poisson probability of the shape, but for a factor
      const Expr scaled = distribution.family == Family::gamma ? value / given[1] : given[1] / value;
      const Expr excess = scaled - given[0];
      result = impossible_unless_positive(given, excess - count_times_log_ratio(given[0], scaled, excess) +
                                                     stirling_remainder(given[0]) + log(value / given[0]));
      break;
    }
    case Family::beta: {  // as a binomial density
      const Expr total = given[0] + given[1];
      result = impossible_unless_positive(
          given,
          binomial_neg_log_density(given[0], given[1], total * value, total * (1 - value), total * value - given[0]) +
              log(value * (1 - value) * total / (given[0] * given[1])));
      break;
    }
    case Family::laplace: result = call(Op::abs, residual()) / given[1] + log(2 * given[1]); break;
    default: result = -given[0];
  }
  return result;
}

std::pair<Expr, Expr> Channel::moments() const {
  if (marginal) return *marginal;
  const Exprs& given = distribution.arguments;
  Graph& graph = *value.graph;
  // Of an angle's equivalent means, the one nearest the observed value.
  const auto centre = [&](Expr location) {
    return period ? select(call(Op::equal, value, value), value - residual(), location) : location;
  };
  switch (distribution.family) {
    case Family::normal:
    case Family::lognormal: return {centre(given[0]), given[1] * given[1]};
    case Family::student_t:  // the scale stands in for a variance that is known to be infinite
      return {centre(given[1]), given[2] * given[2] *
                                    select(less(graph.constant(2), given[0]), given[0] / (-2 + given[0]),
                                           graph.constant(given[0].varies() ? not_a_number : 1))};
    case Family::poisson: return {given[0], given[0]};
    case Family::negative_binomial: return {given[0], given[0] + given[0] * given[0] / given[1]};
    case Family::binomial: return {given[0] * given[1], given[0] * given[1] * (1 - given[1])};
    case Family::gamma: return {given[0] * given[1], given[0] * given[1] * given[1]};
    case Family::beta: {
      const Expr mean = given[0] / (given[0] + given[1]);
      return {mean, mean * (1 - mean) / (1 + given[0] + given[1])};
    }
    case Family::beta_binomial: {
      const Expr total = given[1] + given[2];
      const Expr mean = given[0] * given[1] / total;
      return {mean, mean * given[2] * (total + given[0]) / (total * (1 + total))};
    }
    case Family::rounded_normal: return rounded_normal_moments(given[0], given[1]);
    case Family::categorical: {
      Expr mean = graph.constant(0);
      Expr variance = mean;
      for (double k = 0; const Expr share : class_shares(given)) mean = mean + k++ * share;
      for (double k = 0; const Expr share : class_shares(given)) {
        const Expr miss = k++ - mean;
        variance = variance + share * (miss * miss);
      }
      return {mean, variance};
    }
    case Family::inverse_gamma: {
      const auto beyond = [&](double least) {
        return select(less(graph.constant(least), given[0]), -least + given[0], graph.constant(not_a_number));
      };
      const Expr mean = given[1] / beyond(1);
      return {mean, mean * mean / beyond(2)};
    }
    case Family::laplace: return {given[0], 2 * given[1] * given[1]};
    default: return {graph.constant(not_a_number), graph.constant(not_a_number)};
  }
}

std::vector<Channel::Information> Channel::information() const {
  const Exprs& given = distribution.arguments;
  Graph& graph = *value.graph;
  switch (distribution.family) {
    case Family::normal:
    case Family::lognormal: {
      const Expr share = period ? wrapped_information_share(given[1], *period) : graph.constant(1);
      return {{given[0], share * (1 / (given[1] * given[1])), -residual()},
              {given[1], share * (2 / (given[1] * given[1])), 0.5 * (given[1] - residual() * residual() / given[1])}};
    }
    case Family::student_t: {
      // The reweighted form: unlike the Fisher information, it fades for an outlier, as the true curvature does.
      const Expr variance = given[2] * given[2];
      const Expr of_location = (1 + given[0]) / (given[0] * variance + residual() * residual());
      const Expr of_scale = 2 * given[0] / ((3 + given[0]) * variance);
      return {{given[1], of_location, -residual()},
              {given[2], of_scale, (1 - of_location * residual() * residual()) / (given[2] * of_scale)}};
    }
    case Family::laplace: {  // as if the peak were rounded off, within a scale of it
      const Expr distance = call(Op::abs, residual());
      return {{given[0], 1 / (given[1] * call(Op::max, distance, given[1])), -residual()},
              {given[1], 1 / (given[1] * given[1]), given[1] - distance}};
    }
    case Family::gamma:
    case Family::beta: return {{moments().first, 1 / moments().second, std::nullopt}};
    case Family::inverse_gamma:
      return {{given[1] / given[0], given[0] * (given[0] * given[0]) / (given[1] * given[1]), std::nullopt}};
    case Family::rounded_normal: {
      const Expr precision = 1 / (1.0 / 12 + given[1] * given[1]);
      return {{given[0], precision, std::nullopt}, {given[1], 2 * precision, std::nullopt}};
    }
    case Family::categorical: {  // as if each class were a Poisson count
      std::vector<Information> all;
      for (double k = 0; const Expr share : class_shares(given))
        all.push_back({share, select(share, 1 / share, share), share - call(Op::equal, value, graph.constant(k++))});
      return all;
    }
    default: {
      const auto [mean, variance] = moments();
      const Expr zero = graph.constant(0);
      const Expr weight = select(less(zero, variance), 1 / variance, zero);  // a count may be certain
      return {
          {mean, weight, distribution.family == Family::beta_binomial ? std::nullopt : std::optional(mean - value)}};
    }
  }
}

std::vector<CurvatureTerm> curvature(const std::vector<Channel>& channels, const Exprs& states) {
  std::vector<CurvatureTerm> terms;
  const auto add = [&](const Channel& channel, CurvatureTerm term) {
    for (SparseEntry& entry : term.direction) {
      if (!entry.value.constant()) entry.value = channel.when_present(entry.value);
    }
    term.weight = channel.when_present(term.weight);
    if (term.offset) term.offset = channel.when_present(*term.offset);
    if (!term.direction.empty()) terms.push_back(std::move(term));
  };
  Exprs arguments;
  std::vector<std::pair<const Channel*, Channel::Information>> sources;
  for (const Channel& channel : channels) {
    if (channel.below || channel.above) {
      for (CurvatureTerm& term : clipped_hessian(channel.neg_log_density(), states)) add(channel, std::move(term));
      continue;
    }
    if (channel.distribution.family == Family::log_density) {
      for (CurvatureTerm& term : clipped_hessian(-channel.distribution.arguments[0], states))
        add(channel, std::move(term));
      const Expr density = channel.distribution.arguments[0];
      if (const Exprs differences = differences_in(density, channel.value); differences.size() == 1)
        add(channel, {RoughSlopes(differences, states)[0], missing_curvature(density, differences[0])});
      continue;
    }
    for (const Channel::Information& information : channel.information()) {
      arguments.push_back(information.argument);
      sources.emplace_back(&channel, information);
    }
  }
  const RoughSlopes directions(arguments, states);
  for (std::size_t k = 0; k < sources.size(); ++k)
    add(*sources[k].first, {directions[k], sources[k].second.weight, sources[k].second.offset});
  return terms;
}

}  // namespace ipf::impl

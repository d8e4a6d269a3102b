#pragma once

#include "model/distributions/covariance.hpp"
#include "model/observations/channel.hpp"
#include "model/observations/row_layout.hpp"

namespace ipf::impl {

/// One of the model's observations, with all its elements. Each element is a *channel*.
struct Observed {
  const ObserveSpec* spec;
  Cells values;       ///< its axes are those of the arrays that it covers
  Axes axes;          ///< with only the elements that the stride and offset leave
  Exprs indices;      ///< over those
  std::size_t first;  ///< among all the channels
  Channel element;
  Expr neg_log_density;
  std::pair<Expr, Expr> moments;
  std::optional<Expr> source;  ///< the `value` expression
  /// Not 0 where the distribution, or the source, needs a column that the row lacks.
  Expr lacks_input, lacks_source;
  Expr is_left_out;  ///< not 0 where its `where` is false; `lacks_input` includes this
  std::vector<std::size_t> input_columns, source_columns;
  std::vector<Requirement> requirements;  ///< those that depend on time and data
  std::optional<std::size_t> covariance;  ///< its place in the model's list

  [[nodiscard]] std::size_t size() const { return values.size(); }
  /// The first of its channels among `count` from `from`, and how many it has there.
  [[nodiscard]] std::pair<std::size_t, std::size_t> overlap(std::size_t from, std::size_t count) const {
    const std::size_t begin = std::max(from, first);
    return {begin, std::max(begin, std::min(from + count, first + size())) - begin};
  }
  [[nodiscard]] Family family() const { return element.distribution.family; }
};

/// Also checks the definitions that nothing uses; any undeclared name in one must turn out to be a column.
std::vector<Observed> lower_observations(Symbols& symbols, std::vector<Covariance>& covariances, RowLayout& layout);

}  // namespace ipf::impl

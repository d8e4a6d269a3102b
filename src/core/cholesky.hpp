#pragma once

#include <functional>
#include <vector>

namespace ipf::impl {

/// Rows R with R R' equal to a symmetric matrix, and no more columns than its rank needs.
struct MatrixRoot {
  std::vector<std::vector<double>> rows;
  std::size_t columns = 0;
};

/// Cholesky's method, taking next the row that has the largest share of its variance left. It stops when all shares
/// are below `negligible`. Plain loops, so that every processor gives the same bits.
MatrixRoot pivoted_root(std::size_t size, const std::function<double(std::size_t, std::size_t)>& entry,
                        double negligible);

}  // namespace ipf::impl

#include "core/cholesky.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace ipf::impl {

MatrixRoot pivoted_root(std::size_t size, const std::function<double(std::size_t, std::size_t)>& entry,
                        double negligible) {
  MatrixRoot root{std::vector<std::vector<double>>(size)};
  std::vector<double> variances(size);
  std::vector<double> shares(size);
  for (std::size_t i = 0; i < size; ++i) shares[i] = (variances[i] = entry(i, i)) > 0 ? 1 : 0;
  for (; root.columns < size; ++root.columns) {
    const auto pivot = static_cast<std::size_t>(std::ranges::max_element(shares) - shares.begin());
    if (!(shares[pivot] > negligible)) break;
    const double sd = std::sqrt(shares[pivot] * variances[pivot]);
    shares[pivot] = -1;
    const std::vector<double>& taken = root.rows[pivot];
    for (std::size_t i = 0; i < size; ++i) {
      if (shares[i] == -1 || !(variances[i] > 0)) continue;
      std::vector<double>& row = root.rows[i];
      row.push_back((entry(i, pivot) - std::inner_product(row.begin(), row.end(), taken.begin(), 0.0)) / sd);
      shares[i] = std::max(0.0, shares[i] - row.back() * row.back() / variances[i]);
    }
    root.rows[pivot].push_back(sd);
  }
  return root;
}

}  // namespace ipf::impl

// A yardstick: the LETKF on Lorenz-96 with an eigen-decomposition for each site, as PDAF has it (Hunt et al. 2007).
// Arguments: states, members, radius, cycles. Prints the seconds for each cycle, and the last error.

#include <Eigen/Dense>
#include <chrono>
#include <iostream>
#include <random>

// NOLINTNEXTLINE(readability-identifier-naming)
extern "C" void dsyev_(const char* job, const char* half, const int* size, double* matrix, const int* pitch,
                       double* values, double* work, const int* work_size, int* failure);

namespace {

using Members = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;  // a row for each state

Members slope(const Members& x) {
  Members result(x.rows(), x.cols());
  const auto at = [&](long i) { return x.row((i + x.rows()) % x.rows()).array(); };
  for (long i = 0; i < x.rows(); ++i) result.row(i) = (at(i + 1) - at(i - 2)) * at(i - 1) - at(i) + 8;
  return result;
}

void advance(Members& x) {
  constexpr double step = 0.05;
  const Members first = slope(x);
  const Members second = slope(x + step / 2 * first);
  const Members third = slope(x + step / 2 * second);
  x += step / 6 * (first + 2 * (second + third) + slope(x + step * third));
}

double taper(double z) {
  if (z <= 1) return 1 + z * z * (-5.0 / 3 + z * (0.625 + z * (0.5 - 0.25 * z)));
  return std::pow(2 - z, 4) * (z * (z + 2) - 0.5) / (12 * z);
}

// The neighbours are known in advance, which favours this over a general program.
void analyse(Members& x, const Eigen::VectorXd& observed, long radius) {
  const auto members = static_cast<int>(x.cols());
  const Eigen::VectorXd mean = x.rowwise().mean();
  const Members anomalies = 1.02 * (x.colwise() - mean);
  Eigen::VectorXd roots(2 * radius - 1);
  for (long k = 0; k < roots.size(); ++k)
    roots[k] = std::sqrt(taper(2 * std::abs(static_cast<double>(k + 1 - radius)) / static_cast<double>(radius)));
  Members near(roots.size(), members);
  Eigen::VectorXd misses(roots.size());
  Eigen::MatrixXd vectors(members, members);
  Eigen::VectorXd values(members);
  const int work_size = 64 * members;
  std::vector<double> work(work_size);
  for (long site = 0; site < x.rows(); ++site) {
    for (long k = 0; k < roots.size(); ++k) {
      const long other = (site + k + 1 - radius + x.rows()) % x.rows();
      near.row(k) = roots[k] * anomalies.row(other);
      misses[k] = roots[k] * (observed[other] - mean[other]);
    }
    vectors.noalias() = near.transpose() * near;
    vectors.diagonal().array() += members - 1;
    int failure = 0;
    dsyev_("V", "L", &members, vectors.data(), &members, values.data(), work.data(), &work_size, &failure);
    const Eigen::VectorXd own = vectors.transpose() * anomalies.row(site).transpose();
    const double shift = own.cwiseQuotient(values).dot(vectors.transpose() * (near.transpose() * misses));
    x.row(site) = (vectors * (own.array() * ((members - 1) / values.array()).sqrt()).matrix()).transpose();
    x.row(site).array() += mean[site] + shift;
  }
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 5) return 2;
  const long states = std::stol(argv[1]);
  const long cycles = std::stol(argv[4]);
  std::mt19937_64 engine(1);
  std::normal_distribution<double> normal;
  const auto noise = [&](long columns) -> Members {
    return Members::NullaryExpr(states, columns, [&] { return normal(engine); });
  };
  Members truth = 3 * noise(1);
  for (int k = 0; k < 300; ++k) advance(truth);
  Members x = (0.5 * noise(std::stol(argv[2]))).colwise() + Eigen::VectorXd(truth + 0.5 * noise(1));
  std::chrono::duration<double> seconds{};
  for (long cycle = 0; cycle < cycles; ++cycle) {
    advance(truth);
    const Eigen::VectorXd observed = truth + noise(1);
    const auto start = std::chrono::steady_clock::now();
    advance(x);
    analyse(x, observed, std::stol(argv[3]));
    seconds += std::chrono::steady_clock::now() - start;
  }
  std::cout << seconds.count() / static_cast<double>(cycles) << ' '
            << std::sqrt((x.rowwise().mean() - truth).squaredNorm() / static_cast<double>(states)) << '\n';
}

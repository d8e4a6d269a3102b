#include <gtest/gtest.h>

#include <Eigen/Dense>
#include <random>

#include "core/gaussian.hpp"

namespace ipf::impl {
namespace {

constexpr std::array every_pivoting{Pivoting::none, Pivoting::by_share, Pivoting::by_variance};

Eigen::MatrixXd cholesky_root(const Eigen::MatrixXd& given, Pivoting pivoting,
                              std::vector<std::size_t>* pivots = nullptr) {
  Matrix root;
  const auto entry = [&](std::size_t i, std::size_t j) { return given(static_cast<long>(i), static_cast<long>(j)); };
  const std::vector<std::size_t> order = cholesky(static_cast<std::size_t>(given.rows()), entry, pivoting, 1e-10, root);
  if (pivots != nullptr) *pivots = order;
  return Eigen::Map<Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>>(
      root.values().data(), static_cast<long>(root.rows()), static_cast<long>(root.columns()));
}

Eigen::MatrixXd covariance_of_rank(long size, long rank) {
  std::mt19937_64 engine(1);
  Eigen::MatrixXd factor(size, rank);
  for (double& entry : factor.reshaped()) entry = std::normal_distribution()(engine);
  return factor * factor.transpose();
}

TEST(Cholesky, WithoutPivotingItGivesTheTriangleThatMadeTheMatrix) {
  const Eigen::MatrixXd triangle{{2, 0, 0}, {6, 1, 0}, {-8, 5, 3}};
  EXPECT_EQ(cholesky_root(Eigen::MatrixXd{{4, 12, -16}, {12, 37, -43}, {-16, -43, 98}}, Pivoting::none), triangle);
}

TEST(Cholesky, EachRuleAgreesWithEigenOnTheRowsInItsOwnOrder) {
  const Eigen::MatrixXd given = covariance_of_rank(70, 140);  // large enough for the vector loops, and to grow the root
  for (const Pivoting pivoting : every_pivoting) {
    std::vector<std::size_t> pivots;
    const Eigen::MatrixXd root = cholesky_root(given, pivoting, &pivots);
    ASSERT_EQ(root.cols(), 70);
    const Eigen::MatrixXd expected = Eigen::MatrixXd(given(pivots, pivots)).llt().matrixL();
    EXPECT_LT((root(pivots, Eigen::all) - expected).cwiseAbs().maxCoeff(), 1e-12);
  }
}

TEST(Cholesky, PivotingKeepsAsManyColumnsAsTheRank) {
  Eigen::MatrixXd given = covariance_of_rank(40, 5);
  given.row(0).setZero();
  given.col(0).setZero();
  for (const Pivoting pivoting : every_pivoting) {
    const Eigen::MatrixXd root = cholesky_root(given, pivoting);
    EXPECT_EQ(root.cols(), pivoting == Pivoting::none ? 40 : 5);
    EXPECT_EQ((root.colwise().norm().array() > 0).count(), 5);
    EXPECT_LT((root * root.transpose() - given).cwiseAbs().maxCoeff(), 1e-9);
  }
}

TEST(Cholesky, TheRulesChooseTheirOwnPivots) {
  const Eigen::MatrixXd given{{1, 9, 0}, {9, 100, 0}, {0, 0, 1e-20}};
  std::vector<std::size_t> pivots;
  cholesky_root(given, Pivoting::by_variance, &pivots);
  EXPECT_EQ(pivots, (std::vector<std::size_t>{1, 0, 2}));
  cholesky_root(given, Pivoting::by_share, &pivots);
  EXPECT_EQ(pivots, (std::vector<std::size_t>{0, 2, 1}));
}

TEST(Gaussian, AFitHasTheWeightedMomentsAndWhiteningUndoesColouring) {
  Block points(2, 3);
  std::ranges::copy(std::array{0.0, 4.0, 0.0}, points.row(0));
  std::ranges::copy(std::array{0.0, 4.0, 6.0}, points.row(1));
  const Gaussian fitted = Gaussian::fit(points.view(), 2, std::array{1.0, 2.0, 1.0});
  EXPECT_EQ(fitted.mean, (std::vector{2.0, 3.5}));
  EXPECT_DOUBLE_EQ(fitted.variance(0), 4);
  EXPECT_DOUBLE_EQ(fitted.variance(1), 4.75);
  EXPECT_DOUBLE_EQ(fitted.root[1][0] * fitted.root[0][0], 1);
  EXPECT_NEAR(fitted.divergence(), (4 + 4.75 + 4 + 12.25 - 2 - std::log(18.0)) / 2, 1e-12);
  Block standard(2, 3);
  Block again(2, 3);
  fitted.whiten(points.view(), standard.view(), 3);
  fitted.colour(standard.view(), again.view(), 3);
  EXPECT_EQ(standard.row(0)[1], 1);
  for (std::size_t k = 0; k < 6; ++k) EXPECT_NEAR(again.row(k / 3)[k % 3], points.row(k / 3)[k % 3], 1e-14);
}

}  // namespace
}  // namespace ipf::impl

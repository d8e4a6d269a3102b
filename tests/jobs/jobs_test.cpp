#include "jobs/jobs.hpp"

#include <numbers>

#include "support/models.hpp"

namespace ipf::impl {
namespace {

const std::vector<double> walk_values{0.3, 1.4, 0.9, 2.6, 2.2, 4.1, 3.0, 1.7, 2.4, 0.6, -1.1, 0.2};

/// The scalar Kalman filter and smoother of a random walk from N(0, 1) at time 0, seen with unit errors from time 1.
struct WalkAnswer {
  explicit WalkAnswer(double noise) {
    std::vector<double> variances;
    double mean = 0;
    double variance = 1;
    for (const double value : walk_values) {
      const double spread = (variance += noise * noise) + 1;
      log_likelihood -= 0.5 * ((value - mean) * (value - mean) / spread + std::log(2 * std::numbers::pi * spread));
      filtered.push_back(mean += variance / spread * (value - mean));
      variances.push_back(variance /= spread);
    }
    smoothed = filtered;
    for (std::size_t k = filtered.size() - 1; k-- > 0;)
      smoothed[k] += variances[k] / (variances[k] + noise * noise) * (smoothed[k + 1] - filtered[k]);
  }

  double log_likelihood = 0;
  std::vector<double> filtered, smoothed;
};

struct Listener : Observer {
  void warn(const std::string& message) override { warnings.push_back(message); }
  void progress(std::size_t done, std::size_t /*total*/, const char* /*unit*/) override { last_done = done; }
  bool wants_stop() override { return last_done >= stop_at; }

  std::vector<std::string> warnings;
  std::size_t last_done = 0;
  std::size_t stop_at = FilterSettings::unlimited;
};

/// Each test runs in an empty folder with the standard streams caught, and must leave all three empty.
class JobsInMemory : public testing::Test {
 protected:
  void SetUp() override {
    std::string name = std::filesystem::temp_directory_path() / "ipf-jobs-XXXXXX";
    ASSERT_NE(mkdtemp(name.data()), nullptr);
    std::filesystem::current_path(folder_ = name);
    testing::internal::CaptureStdout();
    testing::internal::CaptureStderr();
  }

  void TearDown() override {
    const std::string printed = testing::internal::GetCapturedStdout() + testing::internal::GetCapturedStderr();
    EXPECT_EQ(printed, "");
    EXPECT_TRUE(std::filesystem::is_empty(folder_));
    std::filesystem::current_path(home_);
    std::filesystem::remove_all(folder_);
  }

  Job walk(std::vector<std::string> overrides, const std::vector<double>& values = walk_values) {
    std::string rows = "time,y\n";
    for (std::size_t k = 0; k < values.size(); ++k) rows += fmt::format("{},{}\n", k + 1, values[k]);
    return {
        alone_,
        listener,
        {.text = "time = {start = 0, step = 1}\nparameters.q = 1\nstate.x = {initial = 'normal(0, 1)', noise = 'q'}\n"
                 "observe.y.distribution = 'normal(x, 1)'",
         .overrides = std::move(overrides),
         .data = std::make_shared<std::string>(rows)}};
  }

  Listener listener;

 private:
  Communicator alone_;
  FilePath home_ = std::filesystem::current_path();
  FilePath folder_;
};

// With 20,000 particles a mean's standard error is about 0.01, and the log-likelihood's 0.02.
TEST_F(JobsInMemory, AFilterASmootherAndAForecastMatchKalman) {
  const RunOutcome outcome =
      run_job(walk({"filter.method=implicit", "filter.particles=20000", "smoother.lag=12", "forecast.count=2"}));
  const WalkAnswer exact(1);
  EXPECT_NEAR(outcome.summary["log_likelihood"].get<double>(), exact.log_likelihood, 0.08);
  ASSERT_EQ(outcome.estimates.size(), walk_values.size());
  for (std::size_t k = 0; k < walk_values.size(); ++k) {
    EXPECT_NEAR(outcome.estimates[k].mean[0], exact.filtered[k], 0.04);
    EXPECT_NEAR(outcome.estimates[k].smoothed_mean[0], exact.smoothed[k], 0.04);
  }
  ASSERT_EQ(outcome.forecast.size(), 2U);
  EXPECT_NEAR(outcome.forecast[1].mean[0], exact.filtered.back(), 0.06);
  EXPECT_EQ(listener.last_done, walk_values.size());
}

TEST_F(JobsInMemory, AFitReachesTheTop) {
  const FitOutcome outcome = fit_job(walk({"filter.method=implicit", "fit.q=[0.05, 10]"}));
  double top = -infinity;
  for (int k = 1; k < 300; ++k) top = std::max(top, WalkAnswer(0.01 * k).log_likelihood);
  EXPECT_GT(WalkAnswer(outcome.summary["parameters"]["q"].get<double>()).log_likelihood, top - 0.05);
}

TEST_F(JobsInMemory, TheObserverHearsWarningsAndCanStopTheJob) {
  std::vector<double> values = walk_values;
  values[1] = 500;
  listener.stop_at = 3;
  const RunOutcome outcome = run_job(walk({}, values));
  EXPECT_EQ(outcome.ending, Ending::asked_to_stop);
  EXPECT_EQ(outcome.estimates.size(), 3U);
  ASSERT_FALSE(listener.warnings.empty());
  EXPECT_TRUE(listener.warnings[0].starts_with("outlier at time 2")) << listener.warnings[0];
}

TEST_F(JobsInMemory, AFitHeedsAStopAfterItsLastRun) {
  struct Late : Listener {
    bool wants_stop() override { return last_done >= stop_at && ++asked > 1; }
    int asked = 0;
  } late;
  const Job job = walk({"fit.q=[0.05, 10]", "fit.method=metropolis", "fit.iterations=20"});
  late.stop_at = fit_job(job).summary["filter_runs"];
  EXPECT_EQ(fit_job({job.communicator, late, job.problem}).ending, Ending::asked_to_stop);
}

TEST_F(JobsInMemory, FaultsAreThrown) {
  EXPECT_TRUE(refuses([&] { run_job(walk({"data.time=year"})); }, "year"));
  Job job = walk({});
  job.destination.resume = true;
  EXPECT_TRUE(refuses([&] { run_job(job); }, "no folder"));
}

}  // namespace
}  // namespace ipf::impl

// Lorenz-63 through the C++ API: lorenz DATA.csv [CHECKPOINT.h5]
// It prints a line for each row of time,x,y,z, and with a checkpoint goes on from where it last was.
#include <array>
#include <cstdio>
#include <filesystem>
#include <fstream>
#include <ipf/ipf.hpp>

template <class Number>
std::array<Number, 3> lorenz(const Number& x, const Number& y, const Number& z) {
  return {10 * (y - x), x * (28 - z) - y, x * y - 8.0 / 3 * z};
}

ipf::Model make_model() {
  ipf::Model model(0, 0.01, "rk4");
  const std::array states{model.state("x", -5.91652), model.state("y", -5.52332), model.state("z", 24.5723)};
  const std::array drifts = lorenz(states[0], states[1], states[2]);
  const std::array names{"x_obs", "y_obs", "z_obs"};
  for (std::size_t i = 0; i < 3; ++i) {
    model.set_drift(states[i], drifts[i]);
    model.add_noise(states[i], ipf::sqrt(2));
    model.observe(names[i], ipf::Distribution::normal(states[i], ipf::sqrt(0.1)));
  }
  return model;
}

void filter_file(const std::string& data, const std::string& checkpoint, bool speaks) {
  ipf::Filter filter(make_model(), MPI_COMM_WORLD, {"filter.particles=100"});
  if (std::filesystem::exists(checkpoint)) filter.load(checkpoint);
  std::ifstream file(data);
  for (std::string line; std::getline(file, line);) {
    double time = 0, x = 0, y = 0, z = 0;
    if (std::sscanf(line.c_str(), "%lf,%lf,%lf,%lf", &time, &x, &y, &z) != 4 || time <= filter.time()) continue;
    const ipf::Estimate estimate = filter.assimilate(time, {{"x_obs", x}, {"y_obs", y}, {"z_obs", z}});
    if (speaks) std::printf("time %g x %.17g log_likelihood %.17g\n", time, estimate.mean[0], estimate.log_likelihood);
  }
  if (!checkpoint.empty()) filter.save(checkpoint);
}

int main(int argc, char** argv) {
  if (argc < 2) return std::puts("usage: lorenz DATA.csv [CHECKPOINT.h5]"), 2;
  MPI_Init(&argc, &argv);
  int rank = 0;
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  filter_file(argv[1], argc > 2 ? argv[2] : "", rank == 0);
  MPI_Finalize();
}

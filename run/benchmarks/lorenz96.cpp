// Lorenz-96 by Runge-Kutta as plain loops. Prints the seconds that one step of all the members takes.
#include <chrono>
#include <cmath>
#include <cstdio>
#include <string>
#include <vector>

namespace {

using Field = std::vector<double>;

void slope(const Field& x, Field& result) {
  const std::size_t n = x.size();
  for (const std::size_t i : {std::size_t{0}, std::size_t{1}, n - 1})
    result[i] = (x[(i + 1) % n] - x[(i + n - 2) % n]) * x[(i + n - 1) % n] - x[i] + 8;
  for (std::size_t i = 2; i + 1 < n; ++i) result[i] = (x[i + 1] - x[i - 2]) * x[i - 1] - x[i] + 8;
}

void step(Field& x, double dt, Field& trial, Field& rate, Field& total) {
  slope(x, total);
  for (std::size_t i = 0; i < x.size(); ++i) trial[i] = x[i] + 0.5 * dt * total[i];
  for (const double reach : {0.5 * dt, dt}) {
    slope(trial, rate);
    for (std::size_t i = 0; i < x.size(); ++i) {
      total[i] += 2 * rate[i];
      trial[i] = x[i] + reach * rate[i];
    }
  }
  slope(trial, rate);
  for (std::size_t i = 0; i < x.size(); ++i) x[i] += dt / 6 * (total[i] + rate[i]);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 4) return std::fputs("usage: hand_written_lorenz96 STATES MEMBERS STEPS\n", stderr), 2;
  Field trial(std::stoul(argv[1]));
  Field rate = trial;
  Field total = trial;
  for (std::size_t i = 0; i < trial.size(); ++i) trial[i] = 2 + 3 * std::sin(static_cast<double>(i));
  std::vector<Field> members(std::stoul(argv[2]), trial);
  const int steps = std::stoi(argv[3]);
  const auto began = std::chrono::steady_clock::now();
  for (int k = 0; k < steps; ++k) {
    for (Field& member : members) step(member, 0.05, trial, rate, total);
  }
  const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - began;
  std::printf("%g %g\n", seconds.count() / steps, members.back()[0]);
}

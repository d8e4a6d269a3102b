// Lorenz-63 compiled for this processor, with its exact Jacobian: the yardstick for models given as equations.
#include <array>

#include "ipf/plugin.h"

namespace {

/// A value with its three partial derivatives.
struct Dual {
  double value;
  std::array<double, 3> slopes;
};

Dual combined(double value, double by_a, const Dual& a, double by_b, const Dual& b) {
  return {value,
          {by_a * a.slopes[0] + by_b * b.slopes[0], by_a * a.slopes[1] + by_b * b.slopes[1],
           by_a * a.slopes[2] + by_b * b.slopes[2]}};
}
Dual operator+(const Dual& a, const Dual& b) { return combined(a.value + b.value, 1, a, 1, b); }
Dual operator-(const Dual& a, const Dual& b) { return combined(a.value - b.value, 1, a, -1, b); }
Dual operator*(const Dual& a, const Dual& b) { return combined(a.value * b.value, b.value, a, a.value, b); }
Dual operator*(double a, const Dual& b) { return {a * b.value, {a * b.slopes[0], a * b.slopes[1], a * b.slopes[2]}}; }

template <class Number>
struct Point {
  Number x, y, z;

  [[nodiscard]] Point slope(const double* p) const { return {p[0] * (y - x), p[1] * x - x * z - y, x * y - p[2] * z}; }
  [[nodiscard]] Point moved(double by, const Point& way) const {
    return {x + by * way.x, y + by * way.y, z + by * way.z};
  }

  [[nodiscard]] [[gnu::flatten, gnu::always_inline]] Point stepped(double dt, const double* p) const {
    const Point k1 = slope(p);
    const Point k2 = moved(dt / 2, k1).slope(p);
    const Point k3 = moved(dt / 2, k2).slope(p);
    return moved(dt / 6, k1.moved(2, k2).moved(2, k3).moved(1, moved(dt, k3).slope(p)));
  }
};

}  // namespace

int ipf_step_batch(int /*state_count*/, int count, long pitch, double* states, double /*t*/, double dt,
                   const double* parameters) {
  const std::array p{parameters[0], parameters[1], parameters[2]};
  for (long k = 0; k < count; ++k) {
    const Point next = Point<double>{states[k], states[pitch + k], states[2 * pitch + k]}.stepped(dt, p.data());
    states[k] = next.x;
    states[pitch + k] = next.y;
    states[2 * pitch + k] = next.z;
  }
  return 0;
}

int ipf_step(int state_count, double* state, double t, double dt, const double* parameters) {
  return ipf_step_batch(state_count, 1, 1, state, t, dt, parameters);
}

int ipf_step_jacobian(int /*state_count*/, const double* state, double /*t*/, double dt, const double* parameters,
                      double* jacobian) {
  const Point next =
      Point<Dual>{{state[0], {1, 0, 0}}, {state[1], {0, 1, 0}}, {state[2], {0, 0, 1}}}.stepped(dt, parameters);
  for (std::size_t j = 0; j < 3; ++j) {
    jacobian[3 * j] = next.x.slopes[j];
    jacobian[3 * j + 1] = next.y.slopes[j];
    jacobian[3 * j + 2] = next.z.slopes[j];
  }
  return 0;
}

/* x' = x - dt x^2, with the fault that its one parameter selects. */
#include "ipf/plugin.h"

enum Fault { sound, wrong_derivative, unrepeatable, fails_above_one, crashes };

int ipf_step(int state_count, double* state, double t, double dt, const double* parameters) {
  static int calls = 0;
  const int fault = (int)parameters[0];
  if (fault == crashes && t > 2 && state[0] > 1) __builtin_trap();
  if (state_count != 1 || (fault == fails_above_one && state[0] > 1)) return 1;
  state[0] += -dt * state[0] * state[0] + (fault == unrepeatable ? 1e-9 * ++calls : 0);
  return 0;
}

int ipf_step_jacobian(int state_count, const double* state, double t, double dt, const double* parameters,
                      double* jacobian) {
  (void)t;
  jacobian[0] = 1 - ((int)parameters[0] == wrong_derivative ? 1 : 2) * dt * state[0];
  return state_count != 1;
}

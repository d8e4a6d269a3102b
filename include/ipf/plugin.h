/* The C interface for compiled models. Build a shared library that defines ipf_step, and name it under [plugin].
 * The library supplies the deterministic step; initial values, noise, floors and observations stay in the config.
 *
 * Every function must depend on its arguments alone, and returns 0 on success. Any other status gives the particles
 * concerned weight zero. States are in the config's order; parameters in the order of plugin.parameters. */
#ifndef IPF_PLUGIN_H
#define IPF_PLUGIN_H

#ifdef __cplusplus
extern "C" {
#endif

/* Required. Advances one state vector in place from time t to t + dt. */
int ipf_step(int state_count, double* state, double t, double dt, const double* parameters);

/* Optional. jacobian[i + j * state_count] = d new state i / d state j (Fortran's order). With it the filter steers
 * every step between observations; without it, the last one. */
int ipf_step_jacobian(int state_count, const double* state, double t, double dt, const double* parameters,
                      double* jacobian);

/* Optional, for speed. As ipf_step for `count` particles; state i of particle k is states[i * pitch + k]. */
int ipf_step_batch(int state_count, int count, long pitch, double* states, double t, double dt,
                   const double* parameters);

/* Optional. The sizes that the code expects, so that a config that disagrees is refused. */
int ipf_sizes(int* state_count, int* parameter_count);

#ifdef __cplusplus
}
#endif

#endif

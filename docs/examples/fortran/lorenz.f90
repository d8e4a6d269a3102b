! Lorenz-63 as an ipf plug-in:  gfortran -O2 -shared -fPIC lorenz.f90 -o lorenz.so
module lorenz_model
  use iso_c_binding
  implicit none
  private
  public :: ipf_step, ipf_step_jacobian, ipf_sizes
contains

  ! Column 0 is the state. Any further columns are small changes of it, and follow the linearised equations.
  pure function slope(v, p)
    real(c_double), intent(in) :: v(:, 0:), p(3)
    real(c_double) :: slope(3, 0:ubound(v, 2))
    associate (x => v(1, 0), y => v(2, 0), z => v(3, 0))
      slope(:, 0) = [p(1) * (y - x), x * (p(2) - z) - y, x * y - p(3) * z]
      slope(1, 1:) = p(1) * (v(2, 1:) - v(1, 1:))
      slope(2, 1:) = (p(2) - z) * v(1, 1:) - v(2, 1:) - x * v(3, 1:)
      slope(3, 1:) = y * v(1, 1:) + x * v(2, 1:) - p(3) * v(3, 1:)
    end associate
  end function

  pure subroutine runge_kutta(v, dt, p)
    real(c_double), intent(inout) :: v(:, :)
    real(c_double), intent(in) :: dt, p(3)
    real(c_double), dimension(3, size(v, 2)) :: k1, k2, k3, k4
    k1 = slope(v, p)
    k2 = slope(v + dt / 2 * k1, p)
    k3 = slope(v + dt / 2 * k2, p)
    k4 = slope(v + dt * k3, p)
    v = v + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
  end subroutine

  integer(c_int) function ipf_step(n, state, t, dt, p) bind(C, name="ipf_step")
    integer(c_int), value :: n
    real(c_double), intent(inout) :: state(n, 1)
    real(c_double), value :: t, dt
    real(c_double), intent(in) :: p(3)
    call runge_kutta(state, dt, p)
    ipf_step = 0
  end function

  ! Optional: without it, only the last step before each observation is steered.
  integer(c_int) function ipf_step_jacobian(n, state, t, dt, p, jacobian) bind(C, name="ipf_step_jacobian")
    integer(c_int), value :: n
    real(c_double), intent(in) :: state(n), p(3)
    real(c_double), value :: t, dt
    real(c_double), intent(out) :: jacobian(n, n)
    real(c_double) :: v(3, 0:3)
    v(:, 0) = state
    v(:, 1:) = reshape([1, 0, 0, 0, 1, 0, 0, 0, 1], [3, 3])
    call runge_kutta(v, dt, p)
    jacobian = v(:, 1:)
    ipf_step_jacobian = 0
  end function

  ! Optional.
  integer(c_int) function ipf_sizes(states, parameters) bind(C, name="ipf_sizes")
    integer(c_int), intent(out) :: states, parameters
    states = 3
    parameters = 3
    ipf_sizes = 0
  end function
end module

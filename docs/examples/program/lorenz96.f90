! Lorenz-96, as a model program that knows nothing of ipf. It reads settings.nml and restart.nc, steps, and writes
! restart.nc again. If there is no restart.nc, it makes a first one.
program lorenz96
  use netcdf
  implicit none
  real(8) :: forcing = 8, dt = 0.05d0, time = 0
  integer :: points = 40, steps = 0
  namelist /settings/ forcing, dt, points, steps
  real(8), allocatable :: x(:), k1(:), k2(:), k3(:), k4(:)
  integer :: unit, file, axis, x_id, time_id, i
  logical :: exists

  inquire (file='restart.nc', exist=exists)
  if (exists) then
    open (newunit=unit, file='settings.nml', status='old')
    read (unit, nml=settings)
    allocate (x(points))
    call check(nf90_open('restart.nc', nf90_write, file))
    call check(nf90_inq_varid(file, 'x', x_id))
    call check(nf90_inq_varid(file, 'time', time_id))
    call check(nf90_get_var(file, x_id, x))
    call check(nf90_get_var(file, time_id, time))
  else
    x = [(2 + 3*sin(real(i, 8)), i=0, points - 1)]
    call check(nf90_create('restart.nc', nf90_clobber, file))
    call check(nf90_def_dim(file, 'point', points, axis))
    call check(nf90_def_var(file, 'x', nf90_double, [axis], x_id))
    call check(nf90_def_var(file, 'time', nf90_double, time_id))
    call check(nf90_enddef(file))
  end if

  do i = 1, steps
    k1 = slope(x)
    k2 = slope(x + dt/2*k1)
    k3 = slope(x + dt/2*k2)
    k4 = slope(x + dt*k3)
    x = x + dt/6*(k1 + 2*k2 + 2*k3 + k4)
  end do

  call check(nf90_put_var(file, x_id, x))
  call check(nf90_put_var(file, time_id, time + steps*dt))
  call check(nf90_close(file))

contains

  function slope(x)
    real(8), intent(in) :: x(:)
    real(8) :: slope(size(x))
    slope = (cshift(x, 1) - cshift(x, -2))*cshift(x, -1) - x + forcing
  end function

  subroutine check(status)
    integer, intent(in) :: status
    if (status /= nf90_noerr) error stop trim(nf90_strerror(status))
  end subroutine

end program

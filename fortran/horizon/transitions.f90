!> The transition matrix of a sweep's closed loop over a piece, and its Gramian.
!>
!> They have shorter steps of their own within each step of X. So X is the same with them and
!> without, and a sweep that nobody rolls out need not resolve the loop's fast poles.
module transitions
   use collocation, only: lagrange, nodes, points, share_at_end
   use dense_dp, only: add_to_diagonal, all_finite, identity, multiply, times
   use interrupts, only: stop_requested
   use kinds, only: dp
   use lapack, only: dgetrf, dgetrs
   use multifold, only: add_matrix, widened
   use products, only: multifold_product
   use sweep_steps, only: is_too_slow, progress, stepper
   use varying_equations, only: closed_loop, find_slope, instant, instant_at, varying_equation
   use vocabulary, only: interrupted, no_convergence, singular_r, success
   implicit none
   private
   public :: begin_transition, extend_transition

   type, public :: transition
      !> Phi', from now to the end of the piece, and the integral of Phi B R^-1 B' Phi'.
      real(dp), allocatable :: phi_t(:, :), gramian(:, :)
      !> The length that the next step should try.
      real(dp) :: next_h
      type(progress) :: so_far
      type(instant) :: at(points)
   end type transition

contains

   subroutine begin_transition(loop, n)
      type(transition), intent(inout) :: loop
      integer, intent(in) :: n

      loop%phi_t = identity(n)
      loop%gramian = 0*loop%phi_t
      loop%next_h = huge(1.0_dp)
      loop%so_far = progress()
   end subroutine begin_transition

   !> Solves dPhi/dt = Phi (A - BK) over the step that `s` has found, before that is accepted.
   subroutine extend_transition(loop, s, eq, status)
      type(transition), intent(inout) :: loop
      type(stepper), intent(in) :: s
      type(varying_equation), intent(in) :: eq
      integer, intent(out) :: status
      real(dp), parameter :: safety = 0.8_dp, most_change = 5
      real(dp), parameter :: most_tries = 4e5_dp, most_foreseen = 3e6_dp
      real(dp), allocatable :: y(:, :, :), moved(:, :)
      real(dp) :: done, h, error_ratio, change
      integer :: i

      done = 0
      do while (loop%so_far%tries < most_tries/size(s%x, 3)**3)
         if (is_too_slow(loop%so_far, s%done + done, s%length, most_foreseen/size(s%x, 3)**3, &
                         norm=0.0_dp)) exit
         h = merge(s%h - done, loop%next_h, s%h - done <= loop%next_h/safety)
         call find_gains(loop, s, eq, done + h*nodes(1:), status)
         if (stop_requested()) status = interrupted
         if (status /= success) return
         call collocate(loop, s, h, y, error_ratio)
         change = safety/max(error_ratio, tiny(h))**(1.0_dp/points)
         if (error_ratio > 1 .or. h >= loop%next_h) then
            loop%next_h = h*max(1/most_change, min(change, most_change))
         end if
         if (error_ratio > 1 .and. h > 8*spacing(done)) cycle
         do i = 1, points
            moved = times("TN", y(:, i, :), loop%at(i)%b(:, :, 1))
            call multiply("NT", times("NN", moved, loop%at(i)%r_inverse(:, :, 1)), moved, &
                          loop%gramian, h*s%rule%integration(i, points, 1), 1.0_dp)
         end do
         loop%phi_t = y(:, points, :)
         if (h == s%h - done) return
         done = done + h
      end do
      status = no_convergence
   end subroutine extend_transition

   !> The data and the gain at these `offsets` into the step of X, in the precision of X.
   subroutine find_gains(loop, s, eq, offsets, status)
      type(transition), intent(inout) :: loop
      type(stepper), intent(in) :: s
      type(varying_equation), intent(in) :: eq
      real(dp), intent(in) :: offsets(points)
      integer, intent(out) :: status
      real(dp), allocatable :: z(:, :, :), x(:, :, :), slope(:, :, :)
      real(dp) :: shares(0:points, points)
      integer :: i
      logical :: ok

      do i = 1, points
         shares(:, i) = lagrange(nodes, s%rule%barycentric, offsets(i)/s%h)
      end do
      z = multifold_product("NN", s%z, widened(shares(1:, :), 1))
      allocate (slope, mold=s%x)
      do i = 1, points
         call instant_at(eq, s%piece, (s%done + offsets(i))/s%length, size(z, 3), loop%at(i), ok)
         status = merge(success, singular_r, ok)
         if (.not. ok) return
         x = s%x
         call add_matrix(x, reshape(z(:, i, :), shape(x)))
         call find_slope(loop%at(i), x, slope)
      end do
   end subroutine find_gains

   !> Phi' at each point i of a step, as y(:, i, :), and the step's error over what is allowed. The
   !> equation is linear, so one linear system gives them all.
   subroutine collocate(loop, s, h, y, error_ratio)
      type(transition), intent(in) :: loop
      type(stepper), intent(in) :: s
      real(dp), intent(in) :: h
      real(dp), allocatable, intent(out) :: y(:, :, :)
      real(dp), intent(out) :: error_ratio
      ! A row of Phi is followed relative to its own size, until that is this far below the others
      ! or the whole has died out.
      real(dp), parameter :: minor = 1e-3_dp, died_out = 1e-30_dp, roundings = 16
      real(dp), allocatable :: system(:, :), a(:, :), noise(:, :), last_term(:, :), sizes(:)
      integer :: pivots(points*size(s%x, 1)), n, i, j, info

      n = size(s%x, 1)
      allocate (system(n*points, n*points), a(n, n), y(n, points, n))
      do j = 1, points
         call closed_loop(loop%at(j), a)
         do i = 1, points
            system(n*i - n + 1:n*i, n*j - n + 1:n*j) = -h*s%rule%integration(j, i, 1)*transpose(a)
         end do
         y(:, j, :) = loop%phi_t
      end do
      call add_to_diagonal(system, 1.0_dp)
      call dgetrf(n*points, n*points, system, n*points, pivots, info)
      call dgetrs("N", n*points, n, system, n*points, pivots, y, n*points, info)
      last_term = 0*a
      do i = 1, points
         last_term = last_term + s%rule%highest(i, 1)*(y(:, i, :) - loop%phi_t)
      end do
      ! The rounding of the loop counts, and that of the gain as far as B passes it on.
      associate (now => loop%at(points))
         noise = times("NN", times("NN", abs(s%x(:, :, 1)), abs(s%b_r_inverse)), &
                       abs(times("TN", now%b(:, :, 1), loop%phi_t)))*epsilon(h)**(size(s%x, 3) - 1)
         noise = noise + times("TN", abs(a) + abs(now%a(:, :, 1)), abs(loop%phi_t))
      end associate
      sizes = maxval(abs(loop%phi_t), 1)
      sizes = max(sizes, minor*min(1.0_dp, maxval(sizes)), died_out)
      error_ratio = maxval(share_at_end(h*maxval(sum(abs(a), 1)))*maxval(abs(last_term), 1) &
                           /(s%tolerance*sizes + roundings*epsilon(h)*(sizes + h*maxval(noise, 1))))
      if (.not. all_finite(last_term)) error_ratio = huge(h)
      ! What has overflowed stays so, and shorter steps would not help.
      if (.not. all(sizes < huge(h)*epsilon(h))) error_ratio = 0
   end subroutine collocate
end module transitions

!> QZ on the extended pencil (Van Dooren 1981), which inverts none of A, R and E.
module qz_method
   use, intrinsic :: iso_c_binding, only: c_null_funptr
   use choices, only: choice
   use dense_dp, only: all_finite, identity, times
   use kinds, only: dp
   use lapack, only: dgeqrf, dgges, dormqr, dtgsen, workspace
   use problem_dp, only: riccati_problem
   use schur_method, only: graph_of
   use schur_stages, only: lapack_stages
   use statuses, only: breakdown, exchange_failed, qr_failed, success
   implicit none
   private
   public :: compressed_pencil, deflating_graph

contains

   !> The 2n x 2n pencil (M, L) that is left when the inputs are eliminated, orthogonally, from
   !>
   !>   continuous: [A, G, B; -Q, -A', -S; S', B', R] - s [E, 0, 0; 0, E', 0; 0, 0, 0]
   !>   discrete:   [A, 0, B; -Q, E', -S; S', 0, R] - z [E, 0, 0; 0, A', 0; 0, -B', 0]
   !>
   !> Its deflating subspace for the poles is spanned by [I; XE].
   subroutine compressed_pencil(p, m, l, ok)
      type(riccati_problem), intent(in) :: p
      real(dp), allocatable, intent(out) :: m(:, :), l(:, :)
      logical, intent(out) :: ok
      real(dp), allocatable :: both(:, :), inputs(:, :), e(:, :)
      real(dp) :: tau(p%m), work(workspace(4*p%n + p%m))
      integer :: n, rows, info

      n = p%n
      rows = 2*n + p%m
      allocate (both(rows, 4*n), inputs(rows, p%m), source=0.0_dp)
      e = identity(n)
      if (allocated(p%e)) e = p%e
      ! The rows of R come first, so that a dominant R disturbs the others least.
      associate (input => both(:p%m, :), state => both(p%m + 1:p%m + n, :), &
                 costate => both(p%m + n + 1:, :))
         state(:, :n) = p%a
         state(:, 2*n + 1:3*n) = e
         costate(:, :n) = -p%q
         if (allocated(p%g)) state(:, n + 1:2*n) = p%g
         if (allocated(p%s)) input(:, :n) = transpose(p%s)
         if (p%discrete) then
            costate(:, n + 1:2*n) = transpose(e)
            costate(:, 3*n + 1:) = transpose(p%a)
            input(:, 3*n + 1:) = -transpose(p%b)
         else
            costate(:, n + 1:2*n) = -transpose(p%a)
            costate(:, 3*n + 1:) = transpose(e)
            input(:, n + 1:2*n) = transpose(p%b)
         end if
      end associate
      inputs(:p%m, :) = p%r
      inputs(p%m + 1:p%m + n, :) = p%b
      if (allocated(p%s)) inputs(p%m + n + 1:, :) = -p%s
      ok = all_finite(both) .and. all_finite(inputs)
      if (ok .and. p%m > 0) then
         call dgeqrf(rows, p%m, inputs, rows, tau, work, size(work), info)
         call dormqr("L", "T", rows, 4*n, p%m, inputs, rows, tau, both, rows, work, size(work), &
                     info)
         ok = all_finite(both)
      end if
      m = both(p%m + 1:, :2*n)
      l = both(p%m + 1:, 2*n + 1:)
   end subroutine compressed_pencil

   !> X = U21 (E U11)^-1 for the wanted deflating subspace.
   subroutine deflating_graph(p, wanted, x, rcond, status)
      type(riccati_problem), intent(in) :: p
      type(choice), intent(in) :: wanted
      real(dp), allocatable, intent(out) :: x(:, :)
      real(dp), intent(out) :: rcond
      integer, intent(out) :: status
      real(dp), allocatable :: m(:, :), l(:, :), u(:, :)
      real(dp) :: re(2*p%n), im(2*p%n), beta(2*p%n), work(workspace(2*p%n)), no_q(1, 1), unused(4)
      logical :: chosen(2*p%n), ok
      integer :: order, leading, iwork(1), info

      order = 2*p%n
      rcond = 0
      status = breakdown
      call compressed_pencil(p, m, l, ok)
      if (.not. ok) return
      allocate (u(order, order))
      call dgges("N", "V", "N", c_null_funptr, order, m, order, l, order, leading, re, im, beta, &
                 no_q, 1, u, order, work, size(work), chosen, info)
      beta = max(beta, (abs(re) + abs(im))/sqrt(huge(beta)), tiny(beta))
      status = qr_failed
      if (info == 0) call wanted%pick(cmplx(re/beta, im/beta, dp), chosen, status)
      if (status /= success) return
      call dtgsen(0, .false., .true., chosen, order, m, order, l, order, re, im, beta, no_q, 1, u, &
                  order, leading, unused(1), unused(2), unused(3:), work, size(work), iwork, 1, &
                  info)
      status = exchange_failed
      if (info /= 0) return
      if (allocated(p%e)) u(:p%n, :p%n) = times("NN", p%e, u(:p%n, :p%n))
      call graph_of(u(:p%n, :p%n), u(p%n + 1:, :p%n), lapack_stages(), x, rcond, status)
   end subroutine deflating_graph
end module qz_method

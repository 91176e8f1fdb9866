!> Chooses the diagonal scaling of an equation. It is by powers of two, so nothing is rounded.
module balancing
   use dense_dp, only: times
   use inverse_dp, only: invert, invert_if_regular
   use kinds, only: dp
   use magnitudes, only: balance_states, equilibrate, is_something, magnitude, nothing, &
                         row_maxima, symmetric_bound
   use multifold, only: widened
   use multifold_inverse, only: invert_multifold
   use problems, only: riccati_problem, unpack_problem
   use requests, only: request
   use rescaling, only: diagonal_scaling, rescale, scale_problem, set_no_scaling
   use schur_forms, only: harmless_condition, typical_condition
   implicit none
   private
   public :: load_scaled, balance_problem, neglect_q, balance_pencil

contains

   !> Unpacks the problem and scales it, or without `balance` leaves it as it was given.
   subroutine load_scaled(packed, options, balance, p, scaling)
      real(dp), intent(in), contiguous :: packed(:)
      type(request), intent(in) :: options
      logical, intent(in) :: balance
      type(riccati_problem), intent(out) :: p
      type(diagonal_scaling), intent(out) :: scaling

      call unpack_problem(packed, options, p)
      call balance_problem(p, balance, options%embedded, scaling)
   end subroutine load_scaled

   !> Scales the problem, unless `balance` is false, and inverts its E.
   subroutine balance_problem(p, balance, embedded, scaling)
      type(riccati_problem), intent(inout) :: p
      logical, intent(in) :: balance, embedded
      type(diagonal_scaling), intent(out) :: scaling
      real(dp), allocatable :: accurate(:, :, :)
      logical :: ok

      if (balance) then
         call choose_scaling(p, scaling)
         if (embedded) then
            ! The real and the imaginary part of a variable are scaled alike.
            scaling%row(p%n/2 + 1:) = scaling%row(:p%n/2)
            scaling%column(p%n/2 + 1:) = scaling%column(:p%n/2)
            scaling%input(p%m/2 + 1:) = scaling%input(:p%m/2)
         end if
         call scale_problem(p, scaling)
      else
         call set_no_scaling(p%n, p%m, scaling)
      end if
      if (.not. allocated(p%e)) return
      call invert_if_regular(p%e, p%e_inverse, ok)
      if (.not. ok) deallocate (p%e_inverse)
      if (.not. ok) return
      ! Else the errors of the inverse would swamp the slow poles of E^-1 A.
      if (typical_condition(p%e, p%e_inverse) <= harmless_condition) return
      accurate = widened(p%e, 2)
      call invert_multifold(accurate, ok)
      if (ok) p%e_inverse = accurate(:, :, 1)
   end subroutine balance_problem

   !> If G and Q are both tiny beside A, the scaling keeps Q clear of underflow, as the X of a
   !> stable A needs. The X of an unstable A may then overflow. This scales such a problem again,
   !> so that G is as large as A.
   subroutine neglect_q(p, scaling, is_rescaled)
      type(riccati_problem), intent(inout) :: p
      type(diagonal_scaling), intent(inout) :: scaling
      logical, intent(out) :: is_rescaled
      ! In bits of the root of G.
      integer, parameter :: far_apart = 60
      type(diagonal_scaling) :: change

      call set_no_scaling(p%n, p%m, change)
      if (size(p%b) > 0) change%row = maxval(magnitude(p%b)) - max(0, maxval(magnitude(p%a)))/2
      is_rescaled = change%row(1) < -far_apart .and. is_something(change%row(1))
      if (.not. is_rescaled) return
      change%column = change%row
      call scale_problem(p, change)
      scaling%row = scaling%row + change%row
      scaling%column = scaling%column + change%row
   end subroutine neglect_q

   !> The scaling that balances the Hamiltonian, and makes R and E of order one, and, in continuous
   !> time, the fastest pole too.
   subroutine choose_scaling(p, scaling)
      type(riccati_problem), intent(in) :: p
      type(diagonal_scaling), intent(out) :: scaling
      integer, allocatable :: a(:, :), b(:, :)
      integer :: g(p%n), q(p%n), j, a_size

      allocate (a(p%n, p%n), b(p%n, p%m))
      call set_no_scaling(p%n, p%m, scaling)
      g = nothing
      if (allocated(p%g)) call symmetric_bound(p%g, g)
      call explicit_magnitudes(p, a, b, g)
      call symmetric_bound(p%q, q)
      call symmetric_bound(p%r, scaling%input)
      do j = 1, p%m
         ! In discrete time an input costs R + B'XB, and X is at least Q.
         if (p%discrete) scaling%input(j) = max(scaling%input(j), maxval(b(:, j) + q))
         if (.not. is_something(scaling%input(j))) scaling%input(j) = maxval(b(:, j))
         scaling%input(j) = merge(-scaling%input(j), 0, is_something(scaling%input(j)))
         g = max(g, b(:, j) + scaling%input(j))
      end do
      if (allocated(p%s)) q = max(q, row_maxima(magnitude(p%s), scaling%input))

      call balance_states(a, g, q, scaling%column, a_size)
      scaling%row = scaling%column
      if (allocated(p%e)) then
         scaling%row = row_maxima(magnitude(p%e), scaling%column)
         where (.not. is_something(scaling%row)) scaling%row = 0
      end if
      a_size = max(a_size, maxval(g - scaling%column) + maxval(q + scaling%column))
      if (.not. p%discrete .and. is_something(a_size)) scaling%time = -2*(a_size/2)
   end subroutine choose_scaling

   !> The magnitudes of E^-1 A, E^-1 B and E^-1 g. In discrete time A - E stands for A, since the
   !> distance from the identity is what a short sample time leaves of the dynamics.
   subroutine explicit_magnitudes(p, a, b, g)
      type(riccati_problem), intent(in) :: p
      integer, intent(out) :: a(p%n, p%n), b(p%n, p%m)
      integer, intent(inout) :: g(p%n)
      real(dp), allocatable :: e_inverse(:, :)
      integer :: i
      logical :: ok

      a = magnitude(p%a)
      b = magnitude(p%b)
      if (.not. allocated(p%e)) then
         if (.not. p%discrete) return
         do i = 1, p%n
            a(i, i) = magnitude(p%a(i, i) - 1)
         end do
         return
      end if
      block
         integer :: row(p%n), column(p%n)

         call equilibrate(magnitude(p%e), row, column)
         e_inverse = p%e
         call rescale(e_inverse, -row, column)
         call invert(e_inverse, ok)
         if (.not. ok) return
         a = solved(merge(p%a/2 - p%e/2, p%a, p%discrete), row, column) + merge(1, 0, p%discrete)
         b = solved(p%b, row, column)
         g = row_maxima(magnitude(e_inverse), g - row) + column
      end block

   contains

      !> The magnitudes of E^-1 times the matrix, found so that nothing overflows.
      function solved(matrix, row, column) result(sizes)
         real(dp), intent(in) :: matrix(:, :)
         integer, intent(in) :: row(:), column(:)
         integer, allocatable :: sizes(:, :)
         integer :: peak(size(matrix, 2)), j
         real(dp), allocatable :: scaled(:, :)

         allocate (sizes(size(matrix, 1), size(matrix, 2)))
         do j = 1, size(peak)
            peak(j) = maxval(magnitude(matrix(:, j)) - row)
         end do
         where (.not. is_something(peak)) peak = 0
         scaled = matrix
         call rescale(scaled, -row, -peak)
         sizes = magnitude(times("NN", e_inverse, scaled))
         do j = 1, size(peak)
            sizes(:, j) = sizes(:, j) + column + peak(j)
         end do
      end function solved
   end subroutine explicit_magnitudes

   !> Shifts that balance 2^-row (A, E) 2^column, where E may be singular; `a_size` is the
   !> magnitude of A then, and that of E is at most zero. Without E, row = column, and for a
   !> Stein equation entries below one are left alone, as in `decompose`.
   subroutine balance_pencil(a, e, is_stein, row, column, a_size)
      real(dp), intent(in) :: a(:, :)
      real(dp), intent(in), optional :: e(:, :)
      logical, intent(in) :: is_stein
      integer, intent(out), contiguous :: row(:), column(:)
      integer, intent(out) :: a_size
      integer, allocatable :: sizes(:, :)
      integer :: none(size(a, 1)), ratio, i

      sizes = magnitude(a)
      if (present(e)) then
         associate (both => a /= 0 .and. e /= 0)
            ratio = sum(sizes - magnitude(e), mask=both)/max(1, count(both))
         end associate
         call equilibrate(max(sizes - ratio, magnitude(e)), row, column)
         a_size = maxval(row_maxima(sizes, column) - row)
      else
         none = nothing
         do i = 1, merge(size(a, 1), 0, is_stein)
            sizes(i, i) = max(sizes(i, i), magnitude(1.0_dp))
         end do
         call balance_states(sizes, none, none, column, a_size)
         row = column
      end if
   end subroutine balance_pencil
end module balancing

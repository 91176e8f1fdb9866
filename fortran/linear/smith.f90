!> The squared Smith iteration (1968) for F'Y + YF + C = 0 or F'YF - Y + C = 0, with F stable.
!>
!> It is all matrix products, and that the powers of F die out is proof that F is stable. The
!> arguments are always double; `wp` is the precision of the work.
module smith_dp
   use backend_dp, only: wp
   use dense_dp, only: add_to_diagonal, frobenius, multiply, multiply_symmetric, trace_of_product
   use interrupts, only: stop_requested
   use inverse_dp, only: invert
   use kinds, only: dp
   implicit none
   private

   type, public :: smith_operator
      !> Planes 1..count are P, P^2, P^4, ..., where P is F or its Cayley transform. In continuous
      !> time, plane 0 is the transformation of the right-hand side.
      real(wp), allocatable :: powers(:, :, :)
      integer :: count = 0
      logical :: discrete = .false.
      !> To save memory, the higher powers take turns in two planes, and a solve makes them again.
      logical :: lean = .false.
      !> About the norm of the inverse operator, and the relative error of a solve.
      real(dp) :: gain = 0, error = 0
   contains
      procedure :: factor, solve
   end type smith_operator

contains

   !> Not `ok` unless the powers are below `cutoff`, in squared norm, within `max_powers` squarings.
   subroutine factor(op, f, discrete, max_powers, cutoff, ok)
      class(smith_operator), intent(inout) :: op
      real(dp), intent(in), contiguous :: f(:, :)
      logical, intent(in) :: discrete
      integer, intent(in) :: max_powers
      real(dp), intent(in) :: cutoff
      logical, intent(out) :: ok
      real(dp) :: squared, total, entry_gain, span
      integer :: n, k

      n = size(f, 1)
      op%discrete = discrete
      ! Planes that are never reached are never touched, and so take no memory.
      if (.not. allocated(op%powers)) allocate (op%powers(n, n, 0:max_powers + 1))
      op%powers(:, :, 1) = real(f, wp)
      entry_gain = 1
      if (.not. discrete) then
         call cayley_transform(op%powers(:, :, 1), op%powers(:, :, 0), ok)
         if (.not. ok) return
         entry_gain = real(frobenius(op%powers(:, :, 0)), dp)**2/n
      end if

      ! The sum of |P^j|^2 over all j is the trace of the solution for C = I.
      total = n
      span = 1
      ok = .false.
      do k = 1, max_powers + 1
         squared = real(frobenius(op%powers(:, :, plane(op, k))), dp)**2
         total = total + span*squared
         span = 2*span
         op%count = k - 1
         ok = squared <= cutoff
         if (ok .or. k > max_powers .or. .not. total*epsilon(1.0_wp) < n) exit
         if (squared**2 <= cutoff) then
            squared = squared**2
            op%count = k
            ok = .true.
            exit
         end if
         if (stop_requested()) exit
         call square(op, k)
      end do
      op%gain = total*entry_gain
      op%error = squared + 10*total*max(1.0_dp, entry_gain)*epsilon(1.0_wp)
   end subroutine factor

   pure integer function plane(op, k)
      class(smith_operator), intent(in) :: op
      integer, intent(in) :: k

      plane = merge(2 + mod(k, 2), k, op%lean .and. k > 1)
   end function plane

   !> Power k + 1 from power k.
   subroutine square(op, k)
      class(smith_operator), intent(inout) :: op
      integer, intent(in) :: k

      call multiply("NN", op%powers(:, :, plane(op, k)), op%powers(:, :, plane(op, k)), &
                    op%powers(:, :, plane(op, k + 1)))
   end subroutine square

   !> F = (shift + F)(shift - F)^-1, and `entry` = sqrt(2 shift) (shift - F)^-1.
   subroutine cayley_transform(f, entry, ok)
      real(wp), intent(inout), contiguous :: f(:, :)
      real(wp), intent(out), contiguous :: entry(:, :)
      logical, intent(out) :: ok
      real(wp) :: mean, mean_square, shift
      integer :: i

      ! The best shift is the geometric mean of the extreme poles. Their first two moments cost
      ! nothing, and tell real poles far apart from lightly damped ones.
      mean = 0
      do i = 1, size(f, 1)
         mean = mean - f(i, i)/size(f, 1)
      end do
      ok = mean > 0
      if (.not. ok) return
      mean_square = trace_of_product(f, f)/size(f, 1)
      if (mean_square > mean**2) then
         shift = mean*(mean**2/mean_square)**0.75_wp
      else
         shift = sqrt(2*mean**2 - mean_square)
      end if
      entry = -f
      call add_to_diagonal(entry, shift)
      call invert(entry, ok)
      f = (2*shift)*entry
      call add_to_diagonal(f, -1.0_wp)
      entry = sqrt(2*shift)*entry
   end subroutine cayley_transform

   !> Overwrites the symmetric C with Y.
   subroutine solve(op, c)
      class(smith_operator), intent(inout) :: op
      real(dp), intent(inout), contiguous :: c(:, :)
      real(wp), allocatable :: work(:, :, :)
      real(dp) :: unit
      integer :: k, at

      ! A residual may be far below the range of single precision.
      unit = tiny(unit)
      do k = 1, size(c, 2)
         unit = max(unit, sum(abs(c(:, k))))
      end do
      allocate (work(size(c, 1), size(c, 1), 2))
      work(:, :, 1) = real(c*(1/unit), wp)
      do k = merge(1, 0, op%discrete), op%count
         if (op%lean .and. k > 1) call square(op, k - 1)
         at = plane(op, k)
         call multiply("NN", work(:, :, 1), op%powers(:, :, at), work(:, :, 2))
         call multiply_symmetric("TN", op%powers(:, :, at), work(:, :, 2), work(:, :, 1), &
                                 beta=merge(0.0_wp, 1.0_wp, k == 0))
      end do
      c = unit*real(work(:, :, 1), dp)
   end subroutine solve
end module smith_dp

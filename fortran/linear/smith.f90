!> The squared Smith iteration (1968) for F'Y + YF + C = 0 or F'YF - Y + C = 0, with F stable.
!>
!> It is all matrix products, and that the powers of F die out is proof that F is stable. The
!> arguments are always double; `wp` is the precision of the work.
module smith_dp
   use backend_dp, only: wp
   use dense_dp, only: add_to_diagonal, flush_negligible, frobenius, multiply, multiply_symmetric, &
                       trace_of_product
   use interrupts, only: stop_requested
   use inverse_dp, only: invert
   use kinds, only: dp
   use magnitudes, only: magnitude, power_of_two
   use moebius_maps, only: centred_on, moebius_map
   use operators, only: linear_operator
   implicit none
   private

   type, public, extends(linear_operator) :: smith_operator
      !> Planes 1..count are P, P^2, P^4, ..., where P is F or its image under a Moebius map. If it
      !> is `mapped`, plane 0 is the transformation of the right-hand side.
      real(wp), allocatable :: powers(:, :, :)
      integer :: count = 0
      logical :: mapped = .false.
      type(moebius_map) :: map
   contains
      procedure :: factor, solve
   end type smith_operator

contains

   !> `speed` is that of the middle poles, or zero if unknown. Not `ok` unless the powers die out
   !> within `max_powers` squarings, to a squared norm of `left_out`.
   subroutine factor(op, f, discrete, speed, max_powers, ok, left_out)
      class(smith_operator), intent(out) :: op
      real(dp), intent(in), contiguous :: f(:, :)
      logical, intent(in) :: discrete
      real(dp), intent(in) :: speed
      integer, intent(in) :: max_powers
      logical, intent(out) :: ok
      real(dp), intent(in), optional :: left_out
      ! A correction needs about half the digits.
      real(dp), parameter :: usual_cutoff = sqrt(real(epsilon(1.0_wp), dp))/2
      ! Rounding errors in a solve, in units of eps times the gain.
      real(dp), parameter :: roundings = 10
      real(dp) :: squared, total, hump, entry_gain, span, centre, cutoff
      integer :: n, k

      n = size(f, 1)
      cutoff = usual_cutoff
      if (present(left_out)) cutoff = left_out
      op%rows = n
      ! Planes that are never reached are never touched, and so take no memory.
      allocate (op%powers(n, n, 0:max_powers + 1))
      op%powers(:, :, 1) = real(f, wp)
      centre = speed
      if (centre == 0 .and. .not. discrete) centre = speed_by_moments(op%powers(:, :, 1))
      op%mapped = centre /= 0 .or. .not. discrete
      entry_gain = 1
      if (op%mapped) then
         ok = centre > 0
         if (ok) op%map = centred_on(centre, discrete)
         if (ok) call transform(op%map, f, op%powers(:, :, 1), op%powers(:, :, 0), ok)
         if (.not. ok) return
         entry_gain = op%map%factor*real(frobenius(op%powers(:, :, 0)), dp)**2/n
      end if

      ! The sum of |P^j|^2 over all j is the trace of the solution for C = I.
      total = n
      span = 1
      hump = 1
      do k = 1, max_powers + 1
         squared = real(frobenius(op%powers(:, :, k)), dp)**2
         total = total + span*squared
         hump = max(hump, squared/n)
         span = 2*span
         op%count = k - 1
         ok = squared <= cutoff
         if (ok .or. k > max_powers .or. .not. total*epsilon(1.0_wp) < n) exit
         ok = squared**2 <= cutoff
         if (ok) then
            squared = squared**2
            op%count = k
         end if
         if (ok .or. stop_requested()) exit
         call flush_negligible(op%powers(:, :, k))
         call multiply("NN", op%powers(:, :, k), op%powers(:, :, k), op%powers(:, :, k + 1))
      end do
      op%gain = total*entry_gain
      ! The sum of the first j terms is Y - (P^j)'Y P^j. Where the powers grow before they die out,
      ! that is far larger than Y, and so are its rounding errors.
      op%error = squared + roundings*total*hump*epsilon(1.0_wp)
      if (op%mapped) op%error = max(op%error, roundings*op%gain*centre*epsilon(1.0_wp))
      ! However near to I a sampled loop lies, it was rounded as a whole.
      if (discrete) op%error = max(op%error, op%gain*epsilon(1.0_dp))
   end subroutine factor

   !> The best centre is the geometric mean of the extreme poles. Their first two moments cost
   !> nothing, and tell real poles far apart from lightly damped ones.
   real(dp) function speed_by_moments(f) result(speed)
      real(wp), intent(in), contiguous :: f(:, :)
      real(dp) :: mean, mean_square
      integer :: i

      mean = 0
      do i = 1, size(f, 1)
         mean = mean - f(i, i)/size(f, 1)
      end do
      mean_square = trace_of_product(f, f)/size(f, 1)
      if (.not. mean > 0) then
         speed = -1
      else if (mean_square > mean**2) then
         speed = mean*sqrt(sqrt(mean**2/mean_square))**3
      else
         speed = sqrt(2*mean**2 - mean_square)
      end if
   end function speed_by_moments

   !> P = map(F), and `entry` = (F - shift)^-1.
   subroutine transform(map, f, p, entry, ok)
      type(moebius_map), intent(in) :: map
      real(dp), intent(in), contiguous :: f(:, :)
      real(wp), intent(out), contiguous :: p(:, :), entry(:, :)
      logical, intent(out) :: ok
      integer :: i

      entry = real(f, wp)
      ! Shifted before it is rounded, since the two may agree to more digits than `wp` has.
      do i = 1, size(f, 1)
         entry(i, i) = real(f(i, i) - map%shift, wp)
      end do
      call invert(entry, ok)
      p = real(map%factor, wp)*entry
      call add_to_diagonal(p, real(map%offset, wp))
   end subroutine transform

   !> Overwrites C with Y, the sum of (P^j)' C P^j over all j.
   subroutine solve(op, c, symmetric)
      class(smith_operator), intent(inout) :: op
      real(dp), intent(inout), contiguous :: c(:, :)
      logical, intent(in) :: symmetric
      real(wp), allocatable :: work(:, :, :)
      real(dp) :: divisor
      integer :: k
      procedure(multiply), pointer :: finish

      finish => multiply
      if (symmetric) finish => multiply_symmetric
      ! A residual may be far below the range of single precision.
      divisor = tiny(divisor)
      do k = 1, size(c, 2)
         divisor = max(divisor, sum(abs(c(:, k))))
      end do
      divisor = power_of_two(min(magnitude(divisor), 1000))
      allocate (work(size(c, 1), size(c, 1), 2))
      work(:, :, 1) = real(c*(1/divisor), wp)
      do k = merge(0, 1, op%mapped), op%count
         call multiply("NN", work(:, :, 1), op%powers(:, :, k), work(:, :, 2))
         call finish("TN", op%powers(:, :, k), work(:, :, 2), work(:, :, 1), &
                     beta=merge(0.0_wp, 1.0_wp, k == 0))
      end do
      if (op%mapped) divisor = divisor*op%map%factor
      c = divisor*real(work(:, :, 1), dp)
   end subroutine solve
end module smith_dp

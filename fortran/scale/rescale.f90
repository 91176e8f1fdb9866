!> Applies a change of units.
module rescale_dp
   use backend_dp, only: wp
   use dense_dp, only: frobenius
   use magnitudes, only: power_of_two
   use problem_dp, only: riccati_problem
   use unit_systems, only: units
   implicit none
   private
   public :: rescale, rescaled, scale_problem, scaled_solution, given_solution, given_gain
   public :: given_residual_norm, norm_weights

contains

   !> A(i, j) = A(i, j) 2^(row(i) + column(j)).
   pure subroutine rescale(a, row, column)
      real(wp), intent(inout), contiguous :: a(:, :)
      integer, intent(in), contiguous :: row(:), column(:)

      call shift(a, 1, row, 1, column, 0)
   end subroutine rescale

   pure function rescaled(a, row, column) result(b)
      real(wp), intent(in) :: a(:, :)
      integer, intent(in), contiguous :: row(:), column(:)
      real(wp), allocatable :: b(:, :)

      b = a
      call rescale(b, row, column)
   end function rescaled

   pure subroutine scale_problem(p, u)
      type(riccati_problem), intent(inout) :: p
      type(units), intent(in) :: u

      call shift(p%a, -1, u%row, 1, u%column, u%time)
      call shift(p%b, -1, u%row, 1, u%input, u%time/2)
      call shift(p%q, 1, u%column, 1, u%column, u%time)
      call shift(p%r, 1, u%input, 1, u%input, 0)
      if (allocated(p%s)) call shift(p%s, 1, u%column, 1, u%input, u%time/2)
      if (allocated(p%e)) call shift(p%e, -1, u%row, 1, u%column, 0)
      if (allocated(p%g)) call shift(p%g, -1, u%row, -1, u%row, u%time)
   end subroutine scale_problem

   !> X, from the caller's units to the scaled ones.
   pure subroutine scaled_solution(x, u)
      real(wp), intent(inout), contiguous :: x(:, :)
      type(units), intent(in) :: u

      call shift(x, 1, u%row, 1, u%row, 0)
   end subroutine scaled_solution

   !> X, back to the caller's units.
   pure subroutine given_solution(x, u)
      real(wp), intent(inout), contiguous :: x(:, :)
      type(units), intent(in) :: u

      call shift(x, -1, u%row, -1, u%row, 0)
   end subroutine given_solution

   !> K, back to the caller's units.
   pure subroutine given_gain(k, u)
      real(wp), intent(inout), contiguous :: k(:, :)
      type(units), intent(in) :: u

      call shift(k, 1, u%input, -1, u%column, -u%time/2)
   end subroutine given_gain

   !> The Frobenius norm, in the caller's units, of a residual or of one of its terms.
   real(wp) function given_residual_norm(residual, u)
      real(wp), intent(in) :: residual(:, :)
      type(units), intent(in) :: u

      given_residual_norm = frobenius(rescaled(residual, -u%column, -u%column - u%time))
   end function given_residual_norm

   !> 2^-shifts, divided by the largest: the weights that measure a scaled X as the caller would.
   pure subroutine norm_weights(shifts, weights)
      integer, intent(in), contiguous :: shifts(:)
      real(wp), allocatable, intent(out) :: weights(:)
      integer :: least

      least = minval(shifts)
      weights = real(power_of_two(max(least - shifts, -240)), wp)
   end subroutine norm_weights

   !> A(i, j) = A(i, j) 2^(row_sign row(i) + column_sign column(j) + offset).
   pure subroutine shift(a, row_sign, row, column_sign, column, offset)
      real(wp), intent(inout), contiguous :: a(:, :)
      integer, intent(in) :: row_sign, column_sign, offset
      integer, intent(in), contiguous :: row(:), column(:)
      integer :: reach, j, power

      if (size(a) == 0) return
      reach = maxval(abs(row))
      do j = 1, size(a, 2)
         power = column_sign*column(j) + offset
         if (reach + abs(power) < 1023) then
            a(:, j) = a(:, j)*real(power_of_two(row_sign*row + power), wp)
         else
            a(:, j) = scale(a(:, j), row_sign*row + power)
         end if
      end do
   end subroutine shift
end module rescale_dp

!> Newton steps by the Smith iteration, for a stabilizing solution well clear of the boundary.
module fast_equation
   use dense_dp, only: congruence, frobenius, times
   use inverse_dp, only: invert
   use kinds, only: dp
   use riccati_equation_dp, only: riccati_equation
   use smith_dp, only: double_smith => smith_operator
   use smith_sp, only: single_smith => smith_operator
   implicit none
   private

   type, public, extends(riccati_equation) :: fast_riccati_equation
      !> Whether the Smith iteration runs in single precision.
      logical :: single = .false.
      type(single_smith) :: single_derivative
      type(double_smith) :: double_derivative
      real(dp), allocatable :: e_inverse(:, :)
      !> What the last correction added to K.
      real(dp), allocatable :: dk(:, :)
      !> The size of changes in the closed loop, as a fraction of one that is sure to keep it
      !> stable: that of the last correction, and their sum since the last factorization.
      real(dp) :: last_move = 0, total_move = 0
      real(dp) :: gain = 0, solve_error = 0
   contains
      procedure :: linearize, correct
   end type fast_riccati_equation

contains

   subroutine linearize(eq, ok)
      class(fast_riccati_equation), intent(inout) :: eq
      logical, intent(out) :: ok

      if (.not. allocated(eq%p%e)) then
         call factor(eq%f%closed_loop)
      else
         eq%e_inverse = eq%p%e
         call invert(eq%e_inverse, ok)
         if (.not. ok) return
         call factor(times("NN", eq%e_inverse, eq%f%closed_loop))
         associate (condition => frobenius(eq%e_inverse)*frobenius(eq%p%e)/eq%p%n)
            eq%gain = eq%gain*condition**2
            eq%solve_error = eq%solve_error*condition**2
         end associate
      end if
      ! Rounding errors spread over all directions, and few of those are amplified much.
      eq%noise_gain = eq%gain/eq%p%n
      eq%total_move = 0

   contains

      subroutine factor(f)
         real(dp), intent(in), contiguous :: f(:, :)
         integer, parameter :: powers_in_single = 14

         if (eq%single) then
            call eq%single_derivative%factor(f, eq%p%discrete, powers_in_single, 1e-5_dp, ok)
            eq%gain = eq%single_derivative%gain
            eq%solve_error = eq%single_derivative%error
         else
            ! Large problems get only as many powers as fit in the memory that is promised.
            call eq%double_derivative%factor(f, eq%p%discrete, merge(36, 8, eq%p%n <= 1000), &
                                             1e-7_dp, ok)
            eq%gain = eq%double_derivative%gain
            eq%solve_error = eq%double_derivative%error
            ok = ok .and. eq%solve_error < 1e-3_dp
         end if
      end subroutine factor
   end subroutine linearize

   subroutine correct(eq, d)
      class(fast_riccati_equation), intent(inout) :: eq
      real(dp), intent(inout), contiguous :: d(:, :)
      real(dp) :: move

      if (eq%single) then
         call eq%single_derivative%solve(d)
      else
         call eq%double_derivative%solve(d)
      end if
      if (allocated(eq%e_inverse)) d = congruence("T", eq%e_inverse, d)
      call eq%gain_change(d, eq%dk)
      move = frobenius(eq%p%b)*frobenius(eq%dk)
      if (allocated(eq%p%g)) move = move + frobenius(eq%p%g)*frobenius(d)
      if (eq%p%discrete) move = move*max(1.0_dp, frobenius(eq%f%closed_loop))
      eq%last_move = 2*eq%gain*move
      eq%total_move = eq%total_move + eq%last_move
      eq%contraction = eq%solve_error + eq%total_move
   end subroutine correct
end module fast_equation

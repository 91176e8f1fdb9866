!> Newton steps by the Smith iteration, for a stabilizing solution well clear of the boundary.
module fast_equation
   use dense_dp, only: add_to_diagonal, congruence, frobenius, multiply, multiply_symmetric, &
                       symmetrize, times
   use inverse_dp, only: invert
   use kinds, only: dp
   use refinement_dp, only: goal
   use residual_dp, only: times_e
   use riccati_equation_dp, only: riccati_equation
   use smith_dp, only: double_smith => smith_operator
   use smith_sp, only: single_smith => smith_operator
   use twofold_dp, only: add_matrix, compensated, plain
   implicit none
   private

   type, public, extends(riccati_equation) :: fast_riccati_equation
      !> Whether the Smith iteration runs in single precision.
      logical :: single = .false.
      type(single_smith) :: single_derivative
      type(double_smith) :: double_derivative
      real(dp), allocatable :: e_inverse(:, :)
      !> What the last correction added to K, and took from the closed loop.
      real(dp), allocatable :: dk(:, :), b_dk(:, :)
      !> The last residual and its level, and the correction that followed.
      real(dp), allocatable :: last_residual(:, :), last_d(:, :)
      integer :: last_level = plain
      !> The size of changes in the closed loop, as a fraction of one that is sure to keep it
      !> stable: that of the last correction, and their sum since the last factorization.
      real(dp) :: last_move = 0, total_move = 0
      real(dp) :: gain = 0, solve_error = 0
   contains
      procedure :: residual => residual_of
      procedure :: linearize, correct
   end type fast_riccati_equation

contains

   !> After a small correction D, the residual changes by so little that working precision is
   !> enough for the change. With F and F+ the closed loops before and after, it is exactly
   !> F+'DF - E'DE in discrete time, and else the symmetric part of (F + F+)'DE.
   subroutine residual_of(eq, x, level, residual, ok)
      class(fast_riccati_equation), intent(inout) :: eq
      real(dp), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: level
      real(dp), intent(out), contiguous :: residual(:, :)
      logical, intent(out) :: ok
      real(dp), allocatable :: d_loop(:, :), growth(:, :)

      if (level > eq%last_level .or. eq%update_noise > goal/8 .or. .not. allocated(eq%last_d)) then
         if (allocated(eq%last_d)) deallocate (eq%last_d, eq%last_residual)
         if (allocated(eq%b_dk)) deallocate (eq%b_dk)
         call eq%riccati_equation%residual(x, level, residual, ok)
         eq%last_level = level
         return
      end if
      ok = .true.
      associate (p => eq%p, f => eq%f, d => eq%last_d)
         if (p%discrete) then
            ! R + B'XB has changed too.
            growth = times("NN", f%weight_inverse, congruence("T", p%b, d))
            call add_to_diagonal(growth, 1.0_dp)
            call invert(growth, ok)
            f%weight_inverse = times("NN", growth, f%weight_inverse)
            eq%dk = times("NN", growth, eq%dk)
            d_loop = times("NN", d, f%closed_loop)
            call multiply("NN", p%b, eq%dk, f%closed_loop, -1.0_dp, 1.0_dp)
            call multiply_symmetric("TN", f%closed_loop, d_loop, residual)
            if (allocated(p%e)) d = congruence("T", p%e, d)
            residual = residual - d
         else
            f%closed_loop = f%closed_loop - eq%b_dk/2
            if (allocated(p%e)) d = times_e(p, d)
            call multiply("TN", f%closed_loop, d, residual, 2.0_dp)
            call symmetrize(residual)
            f%closed_loop = f%closed_loop - eq%b_dk/2
         end if
         call add_matrix(f%k, eq%dk)
      end associate
      residual = residual + eq%last_residual
   end subroutine residual_of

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
            call eq%single_derivative%factor(f, eq%p%discrete, powers_in_single, 1e-4_dp, ok)
            eq%gain = eq%single_derivative%gain
            eq%solve_error = eq%single_derivative%error
         else
            ! Large problems get only as many powers as fit in the memory that is promised.
            call eq%double_derivative%factor(f, eq%p%discrete, merge(36, 8, eq%p%n <= 1000), &
                                             3e-8_dp, ok)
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
      logical :: updating

      updating = eq%last_level /= plain .and. eq%last_level /= compensated
      if (updating) eq%last_residual = d
      if (eq%single) then
         call eq%single_derivative%solve(d)
      else
         call eq%double_derivative%solve(d)
      end if
      if (allocated(eq%e_inverse)) d = congruence("T", eq%e_inverse, d)
      call eq%gain_change(d, eq%dk)
      if (updating) eq%last_d = d
      if (.not. allocated(eq%b_dk)) allocate (eq%b_dk, mold=d)
      call multiply("NN", eq%p%b, eq%dk, eq%b_dk)
      if (allocated(eq%p%g)) eq%b_dk = eq%b_dk - times("NN", eq%p%g, times_e(eq%p, d))
      move = frobenius(eq%b_dk)
      if (eq%p%discrete) move = move*max(1.0_dp, frobenius(eq%f%closed_loop))
      eq%last_move = 2*eq%gain*move
      eq%total_move = eq%total_move + eq%last_move
      eq%contraction = eq%solve_error + eq%total_move
   end subroutine correct
end module fast_equation

!> Newton's method in defect-correction form: the one refinement loop of every equation.
!>
!> X is held in twice the working precision and so is its residual. The correction needs only a few
!> digits, so one factorization serves as many steps as it can.
module refinement_dp
   use backend_dp, only: wp
   use dense_dp, only: frobenius
   use interrupts, only: stop_requested
   use twofold_dp, only: add_matrix, compensated, one_slice, product_error
   implicit none
   private
   public :: refine

   !> Refinement ends when the error left is this small: about a hundredth of the last bit.
   real(wp), parameter, public :: goal = 2.0_wp**(-59)
   !> The noise of a residual is overestimated, by a factor of 25 or more, and may be larger.
   real(wp), parameter, public :: noise_goal = 16*goal

   type, public, abstract :: equation
      !> Rows and columns times these are in the caller's units, but for a common factor.
      real(wp), allocatable :: row_weight(:), column_weight(:)
      !> The size of the terms of the last residual, and by how much their errors grow in X.
      real(wp) :: terms = 0, noise_gain = huge(1.0_wp)
      !> A bound on the relative error of the last correction; 1 if none is known.
      real(wp) :: contraction = 1
      !> How many times less precise the last correction was than the one before.
      real(wp) :: roughness = 1
      !> The error that the rounding of the last correction's effect would put into X.
      real(wp) :: update_noise = huge(1.0_wp)
      !> The size of corrections beyond which the derivative is factored anew.
      real(wp) :: max_drift = huge(1.0_wp)
      integer :: max_steps = 50
      !> Whether to judge the error left by the rate of convergence, and give up when that is poor.
      logical :: hasty = .false.
   contains
      procedure(residual_of), deferred :: residual
      procedure(linearize_at_last), deferred :: linearize
      procedure(correction_for), deferred :: correct
      procedure :: relative_size, level_for
   end type equation

   abstract interface
      !> The residual of the twofold X, computed at the given level of accuracy and then rounded.
      subroutine residual_of(eq, x, level, residual, ok)
         import :: equation, wp
         implicit none
         class(equation), intent(inout) :: eq
         real(wp), intent(in), contiguous :: x(:, :, :)
         integer, intent(in) :: level
         real(wp), intent(out), contiguous :: residual(:, :)
         logical, intent(out) :: ok
      end subroutine residual_of

      !> Factors the derivative at the X of the last residual.
      subroutine linearize_at_last(eq, ok)
         import :: equation
         implicit none
         class(equation), intent(inout) :: eq
         logical, intent(out) :: ok
      end subroutine linearize_at_last

      !> Overwrites a residual with the Newton correction that removes it.
      subroutine correction_for(eq, d)
         import :: equation, wp
         implicit none
         class(equation), intent(inout) :: eq
         real(wp), intent(inout), contiguous :: d(:, :)
      end subroutine correction_for
   end interface

contains

   !> Improves the twofold X and estimates its relative `error`, which is `huge` if no step could
   !> be made. The first residual is taken at `first_level`, which may be low for a rough X.
   subroutine refine(eq, x, first_level, error)
      class(equation), intent(inout) :: eq
      real(wp), intent(inout), contiguous :: x(:, :, :)
      integer, intent(in) :: first_level
      real(wp), intent(out) :: error
      real(wp), allocatable :: d(:, :), best(:, :, :)
      real(wp) :: change, previous, least, drift, rate, reach, noise, first_norm, x_norm
      integer :: step, level, stalls
      logical :: ok

      allocate (d(size(x, 1), size(x, 2)))
      error = huge(error)
      least = huge(least)
      previous = 0
      drift = huge(drift)
      first_norm = frobenius(x(:, :, 1))
      level = first_level
      stalls = 0
      do step = 1, eq%max_steps
         call eq%residual(x, level, d, ok)
         if (ok .and. drift >= eq%max_drift) then
            call eq%linearize(ok)
            drift = 0
         end if
         if (.not. ok) exit
         call eq%correct(d)
         if (.not. frobenius(d) <= huge(d)) exit

         call add_matrix(x, d)
         x_norm = frobenius(x(:, :, 1))
         change = eq%relative_size(d, x(:, :, 1), reach)
         if (change >= least .and. .not. allocated(best)) then
            best = x
            call add_matrix(best, -d)
         end if
         drift = drift + min(change, 1.0_wp)
         if (x_norm > 0 .and. x_norm < 1e-10_wp*first_norm) then
            ! No relative test is ever met on the way to X = 0, so go there and look.
            x = 0
            first_norm = 0
            change = 1
         end if

         reach = min(eq%noise_gain, sqrt(huge(x)))*reach*eq%terms/max(x_norm, sqrt(tiny(x)))
         eq%update_noise = merge(reach*change*epsilon(x), huge(x), change < 1e-3_wp)
         noise = 0
         if (level /= compensated .or. eq%hasty) then
            noise = reach*product_error(level, max(size(x, 1), size(x, 2)))
         end if
         rate = min(1.0_wp, eq%contraction)
         if (eq%hasty .and. step > 1 .and. change <= 1e-11_wp) rate = min(rate, 2*change/previous)
         rate = min(1.0_wp, rate*eq%roughness)
         if (change < least) then
            stalls = merge(0, stalls + 1, change < 0.95_wp*least)
            least = change
            error = change*rate + noise
            if (allocated(best)) deallocate (best)
            ! A step that is expected to be lost in the noise of the residual is not worth taking.
            if (change*rate <= max(goal, min(2*noise, noise_goal))) then
               if (noise <= noise_goal .or. level == compensated) exit
            end if
         else if (least < 1e-3_wp) then
            stalls = stalls + 1
            error = max(error, min(change, 100*least))
         end if
         if (stalls >= 3 .or. (eq%hasty .and. step > 2 .and. change > previous/4)) exit
         if (stop_requested()) exit
         if (change <= noise) least = huge(least)
         previous = change
         level = eq%level_for(reach)
      end do
      if (allocated(best)) x = best
   end subroutine refine

   !> The cheapest level at which a residual's error, grown by `reach`, is below the goal.
   pure integer function level_for(eq, reach) result(level)
      class(equation), intent(in) :: eq
      real(wp), intent(in) :: reach
      integer, parameter :: smallest_sliced = 13
      integer :: n

      n = max(size(eq%row_weight), size(eq%column_weight))
      do level = merge(compensated, one_slice, n < smallest_sliced), compensated - 1
         if (reach*product_error(level, n) <= noise_goal) return
      end do
   end function level_for

   !> |D|/|X| in the scaled units or in the caller's, whichever is larger. `exposure` is the most
   !> by which the second can exceed the first.
   real(wp) function relative_size(eq, d, x, exposure)
      class(equation), intent(in) :: eq
      real(wp), intent(in), contiguous :: d(:, :), x(:, :)
      real(wp), intent(out), optional :: exposure
      real(wp) :: x_norm, weighted

      x_norm = frobenius(x)
      relative_size = frobenius(d)/max(x_norm, tiny(x))
      if (present(exposure)) exposure = 1
      if (x_norm == 0 .or. (all(eq%row_weight == 1) .and. all(eq%column_weight == 1))) return
      weighted = max(weighted_norm(x), tiny(x))
      relative_size = max(relative_size, weighted_norm(d)/weighted)
      if (present(exposure)) exposure = 1/weighted

   contains

      !> In units of |X|, so that squares stay in range.
      real(wp) function weighted_norm(a)
         real(wp), intent(in), contiguous :: a(:, :)
         real(wp) :: factor, total
         integer :: i, j

         total = 0
         do j = 1, size(a, 2)
            factor = eq%column_weight(j)/x_norm
            !$omp simd reduction(+:total)
            do i = 1, size(a, 1)
               total = total + (a(i, j)*factor*eq%row_weight(i))**2
            end do
         end do
         weighted_norm = sqrt(total)
      end function weighted_norm
   end function relative_size
end module refinement_dp
